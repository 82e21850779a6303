"""The complete electrode model, with 76 current patterns on smooth fields.

Errors are against the model that keeps the electrodes' potentials as unknowns. pyEIT has point
electrodes and its own protocol of 32 patterns, so only its times on the same mesh are given.
"""

import time
from collections.abc import Iterable
from functools import partial

import numpy as np
import scipy.linalg
from dolfinx import fem, mesh

import rfem_dolfinx as rfem
from benchmarks import ours
from benchmarks.fields import smooth
from benchmarks.peers.electrodes import AssembledLU, TunedElectrodes
from benchmarks.report import Report
from benchmarks.scale import QUICK, Scale
from benchmarks.tank import CONTACT_IMPEDANCE, CURRENTS, ELECTRODES, MEASURE, Tank, make_tank
from benchmarks.timing import Run, time_each

_MODES = 200  # the unknowns of a Gauss-Newton step


def run(report: Report, scale: Scale) -> None:
    """Time voltages on the disc and the cylinder, and derivatives on the disc."""
    sizes = (0.09, 0.16) if scale is QUICK else (0.0325, 0.0565)
    disc = make_tank(2, sizes[0])
    model, batch, tuned, scipy_lu = _voltages(report, "disc", disc, scale.batch, scale)
    report.speedup("disc, voltages", batch, tuned, at_least=6)
    report.speedup("disc, voltages", batch, scipy_lu, at_least=15)
    fields = smooth(disc.body.midpoints, 7, ours.SINGLE_SEED)
    _derivatives(report, disc, model, fields)
    _pyeit(report, disc, fields)
    _, batch, tuned, _ = _voltages(report, "cylinder", make_tank(3, sizes[1]), 16, scale)
    report.speedup("cylinder, voltages", batch, tuned, at_least=3)


def _voltages(
    report: Report, name: str, tank: Tank, count: int, scale: Scale
) -> tuple[rfem.tomography.ElectrodeModel, Run, Run, Run]:
    body = tank.body
    start = time.perf_counter()
    model = rfem.tomography.ElectrodeModel(
        body.space, body.coefficient, tank.tags, range(ELECTRODES), CONTACT_IMPEDANCE
    )
    report.figure(f"{name}: cells", len(body.midpoints))
    report.figure(f"{name}: set-up, compiling included", time.perf_counter() - start, "s")
    fields = smooth(body.midpoints, scale.sample, ours.SAMPLE_SEED)
    exact: list[np.ndarray] = []
    plain = AssembledLU(tank)
    times = time_each(lambda field: exact.append(plain.voltages(field)), fields, scale.budget, 2)
    scipy_lu = Run(plain.name, "splu", times)

    def errors(voltages: Iterable[np.ndarray]) -> np.ndarray:
        return np.array(
            [np.linalg.norm(v - e) / np.linalg.norm(e) for v, e in zip(voltages, exact)]
        )

    batches = ours.new_batches(body, smooth, count, scale.repeats)
    (times,) = ours.time_batches([partial(model.voltages, CURRENTS)], batches)
    batch = ours.run("batch", times, errors(model.voltages(CURRENTS, fields[: len(exact)])))
    peer = TunedElectrodes(tank)
    runs = []
    found: list[np.ndarray] = []
    for setting, options in peer.settings.items():
        peer.use(options)
        found.clear()
        times = time_each(lambda field: found.append(peer.voltages(field)), fields, scale.budget, 1)
        runs.append(Run(peer.name, setting, times, float(errors(found).mean())))
    tuned = min(runs, key=lambda each: each.seconds)
    report.record(name, batch, tuned, scipy_lu)
    report.details[f"{name}: tuned settings"] = {each.setting: each.seconds for each in runs}
    return model, batch, tuned, scipy_lu


def _derivatives(
    report: Report, tank: Tank, model: rfem.tomography.ElectrodeModel, fields: np.ndarray
) -> None:
    shape = len(CURRENTS), len(MEASURE), fields.shape[1]
    space: fem.FunctionSpace = tank.body.coefficient.function_space
    modes = rfem.RandomField(space, length=0.2, modes=_MODES).expand(np.eye(_MODES))
    data = model.voltages(CURRENTS) @ MEASURE.T

    def step(field: np.ndarray) -> np.ndarray:
        residual = (data - model.voltages(CURRENTS, field) @ MEASURE.T).ravel()
        slopes = model.jacobian(CURRENTS, MEASURE, field).reshape(data.size, -1) @ (modes * field).T
        normal = slopes.T @ slopes + np.eye(_MODES)
        return scipy.linalg.solve(normal, slopes.T @ residual, assume_a="pos")

    jacobian, fill, newton = (
        Run(solver, setting, time_each(call, fields, np.inf, least=1)[1:])
        for solver, setting, call in [
            (ours.NAME, "Jacobian", partial(model.jacobian, CURRENTS, MEASURE)),
            ("limit", "fill an array of its size", lambda field: np.full(shape, field[0])),
            (ours.NAME, "Gauss-Newton step", step),
        ]
    )
    report.record("disc", jacobian, fill, newton)
    ratio = jacobian.seconds / fill.seconds
    report.figure("disc, Jacobian: time over filling its array", ratio, "x", at_most=3)
    report.figure(f"disc: Gauss-Newton steps a second, in {_MODES} modes", 1 / newton.seconds)


def _pyeit(report: Report, tank: Tank, fields: np.ndarray) -> None:
    try:
        from pyeit.eit import protocol
        from pyeit.eit.fem import EITForward
        from pyeit.mesh import PyEITMesh
    except ImportError:
        report.details["pyEIT"] = "not installed: it is in the extra `bench`"
        return
    domain = tank.body.mesh
    facets = np.array([tank.tags.find(tag)[0] for tag in range(ELECTRODES)])
    x = domain.geometry.x[:, :2]
    sites = mesh.compute_midpoints(domain, 1, facets)[:, None, :2]
    cells = domain.geometry.dofmaps[0].copy()
    clockwise = np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]) < 0
    cells[clockwise] = cells[clockwise, ::-1]
    grid = PyEITMesh(
        node=x.copy(),
        element=cells,
        el_pos=np.linalg.norm(x - sites, axis=2).argmin(axis=1),
        ref_node=int(np.linalg.norm(x, axis=1).argmin()),
    )
    forward = EITForward(grid, protocol.create(ELECTRODES))
    for setting, call in [("voltages", forward.solve_eit), ("Jacobian", forward.compute_jac)]:
        timed = Run("pyEIT", setting, time_each(call, fields, 3.0, least=1))
        report.record("disc", timed)
        report.figure(f"disc, pyEIT: {setting}", timed.seconds, "s")
