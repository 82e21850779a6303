"""Electrical impedance tomography: image objects in a water tank from its 32 electrodes.

For currents I into the electrodes, the potential u in the water and U on the electrodes solve

    -div(s grad u) = 0,    u + z s du/dn = U  on each electrode,    its integral of s du/dn = I.

The conductivity s is a lognormal random field in coordinates xi. Gauss-Newton steps minimise

    |(F(xi) - F(0) - (V - V_empty)) / noise|^2 + |xi|^2,

with F the model's voltages and V the measured ones. Most of the model's error is the same in every
frame, so only the change from the empty tank is fitted.

Without a path, the data are simulated on a finer mesh. With one, they are the measurements of the
Kuopio Tomography Challenge 2023 (Räsänen et al., doi:10.5281/zenodo.10986692, CC BY 4.0).
"""

import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

import numpy as np
import tank_data
from common import command_line, require_one_rank
from dolfinx import fem
from matplotlib.figure import Figure
from matplotlib.tri import LinearTriInterpolator, Triangulation
from tank_data import ELECTRODES, RADIUS, Measurements

import rfem_dolfinx as rfem

parser = command_line(__doc__)
parser.add_argument("path", nargs="?", type=Path, help="the challenge's folder, or an .npz of it")
options = parser.parse_args()
require_one_rank()
refinement, modes, steps = (1, 250, 4) if options.quick else (2, 500, 6)


def make_tank(refinement: int) -> tuple[rfem.tomography.ElectrodeModel, fem.FunctionSpace]:
    """Return the model, and the space of its conductivity."""
    domain, tags = tank_data.tank_mesh(refinement)
    V = fem.functionspace(domain, ("Lagrange", 1))
    return rfem.tomography.ElectrodeModel(V, fem.Function(V), tags, range(ELECTRODES), 1e-6), V


def simulate() -> Measurements:
    """Measure a resistive disc and a conductive bar, with noise."""

    def labels(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        bar = (np.abs(x - 0.045) < 0.015) & (np.abs(y + 0.02) < 0.035)
        return (np.hypot(x + 0.04, y - 0.04) < 0.025) + 2 * bar

    fine, space = make_tank(2 * refinement)
    objects = np.array([0.8, 0.1, 6.0])[labels(*space.tabulate_dof_coordinates().T[:2])]
    unit = np.eye(ELECTRODES)
    currents = np.vstack([(unit - np.roll(unit, gap, axis=1))[::2] for gap in (2, 8, 14)])
    measure = (unit - np.roll(unit, 1, axis=1))[:-1]
    frames = fine.voltages(currents, [np.full_like(objects, 0.8), objects]) @ measure.T
    frames += np.random.default_rng(0).normal(0, 1e-3, frames.shape)
    return Measurements(
        currents, measure, frames[0], frames[1:], [labels(*tank_data.pixel_centres())]
    )


data = tank_data.read_measurements(options.path) if options.path else simulate()
tank, V = make_tank(refinement)


def forward(conductivity: np.ndarray) -> np.ndarray:
    """Return the voltages of every pattern and channel."""
    return tank.voltages(data.currents, conductivity) @ data.measure.T


# With so good a contact, voltages are inversely proportional to a uniform conductivity.
nodes = V.tabulate_dof_coordinates()
known = np.isfinite(data.empty)
unit = forward(np.ones(len(nodes)))[known]
water = unit @ unit / (unit @ data.empty[known])
empty = forward(np.full(len(nodes), water))
noise = 0.01 * np.abs(empty) + 0.001 * np.abs(empty).max()
print(f"The water's conductivity is {water:.3f}")

log_prior = rfem.RandomField(V, length=0.03, std=0.5, nu=1.5, modes=modes)
basis = log_prior.expand(np.eye(log_prior.size))


def gauss_newton(change: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Return log(s / water), and the misfit after each step as a share of the change."""
    weights = np.isfinite(change) / noise
    target = empty + np.nan_to_num(change)

    def residual_at(xi: np.ndarray) -> np.ndarray:
        return (weights * (target - forward(water * np.exp(xi @ basis)))).ravel()

    xi = np.zeros(modes)
    residual = residual_at(xi)
    misfits = [np.linalg.norm(residual)]
    for _ in range(steps):
        conductivity = water * np.exp(xi @ basis)
        jacobian = tank.jacobian(data.currents, data.measure, conductivity)
        slopes = weights.reshape(-1, 1) * (
            jacobian.reshape(len(residual), -1) @ (basis * conductivity).T
        )
        step = np.linalg.solve(slopes.T @ slopes + np.eye(modes), slopes.T @ residual - xi)
        # A step is halved until it lowers the objective.
        for trial in xi + np.outer(0.5 ** np.arange(6), step):
            new = residual_at(trial)
            if new @ new + trial @ trial < residual @ residual + xi @ xi:
                xi, residual = trial, new
                break
        misfits.append(np.linalg.norm(residual))
    return xi @ basis, [100 * misfit / misfits[0] for misfit in misfits]


count = len(data.voltages)
figure = Figure(figsize=(2.7 * count + 1, 8), layout="constrained")
axes = figure.subplots(3, count, squeeze=False, sharey="row", height_ratios=[3, 3, 2])
triangles = Triangulation(nodes[:, 0], nodes[:, 1], V.dofmap.list)
x, y = tank_data.pixel_centres()
style = {"cmap": "RdBu_r", "vmin": -2.5, "vmax": 2.5, "extent": RADIUS * np.array([-1, 1, -1, 1])}
sites = 1.03j * RADIUS * np.exp(2j * np.pi * np.arange(ELECTRODES) / ELECTRODES)
found = []
for number, (voltages, truth) in enumerate(zip(data.voltages, data.truth), start=1):
    start = time.perf_counter()
    logarithm, misfits = gauss_newton(voltages - data.empty)
    rate = steps / (time.perf_counter() - start)
    image = LinearTriInterpolator(triangles, logarithm)(x, y)
    # An object is where the conductivity is under half the water's, or over twice it.
    found.append((image.filled(0) < -np.log(2)) + 2 * (image.filled(0) > np.log(2)))
    text = f"Target {number}: misfit {misfits[-1]:.1f}% of the signal, {rate:.1f} steps a second"
    print(text + ("" if truth is None else f", score {tank_data.score(truth, found[-1]):.2f}"))

    above, middle, below = axes[:, number - 1]
    above.set_title(f"Target {number}" + (": truth not given" if truth is None else ": truth"))
    if truth is not None:
        above.imshow(np.ma.array(np.array([0, -2, 2])[truth], mask=image.mask), **style)
        middle.contour(x, y, truth > 0, [0.5], colors="k", linewidths=0.7)
    picture = middle.imshow(image, **style)
    middle.set_title("Image")
    for each in (above, middle):
        each.plot(sites.real, sites.imag, "k.", markersize=4)
        each.set(xlim=(-1.07 * RADIUS, 1.07 * RADIUS), ylim=(-1.07 * RADIUS, 1.07 * RADIUS))
        each.set(aspect="equal")
        each.set_axis_off()
    below.plot(misfits, "o-")
    below.set(xlabel="Gauss-Newton step", xticks=range(steps + 1), ylim=(0, 105))
axes[2, 0].set_ylabel("Misfit, % of the signal")
bar = figure.colorbar(picture, ax=axes[:2], shrink=0.7, label="Conductivity over the water's")
bar.set_ticks(np.log([0.1, 0.3, 1, 3, 10]), labels=["0.1", "0.3", "1", "3", "10"])
source = tank_data.CREDIT if options.path else "Simulated data"
figure.supxlabel(f"In the truth, blue is resistive and red conductive. {source}", size=8, wrap=True)
figure.savefig(options.output / "tank.png")
print(f"Wrote {options.output / 'tank.png'}")
