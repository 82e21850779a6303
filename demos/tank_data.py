"""The water tank of the Kuopio Tomography Challenge 2023: its mesh, its files and its score.

The measurements are by M. Räsänen, P. Kuusela, J. Jauhiainen, M. Arif, K. Scheel, T. Savolainen and
A. Seppänen: doi:10.5281/zenodo.10986692, CC BY 4.0. They are not part of this project.
"""

import zipfile
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh
from scipy.io import loadmat
from scipy.io.matlab import MatReadError
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay

RADIUS = 0.115
ELECTRODES = 32
PIXELS = 256
CREDIT = (
    "Data: Räsänen et al., Kuopio Tomography Challenge 2023, doi:10.5281/zenodo.10986692, CC BY 4.0"
)


@dataclass(frozen=True)
class Measurements:
    """An experiment with P current patterns, Q channels and T targets.

    Attributes:
        currents: Shape (P, E).
        measure: Each channel's weights on the electrodes' potentials, shape (Q, E).
        empty: The voltages with water alone, shape (P, Q). NaN marks one that is missing.
        voltages: Those with objects in it, shape (T, P, Q).
        truth: For each target its picture, or None: 0 is water, 1 resistive and 2 conductive.
    """

    currents: np.ndarray
    measure: np.ndarray
    empty: np.ndarray
    voltages: np.ndarray
    truth: list[np.ndarray | None]


def tank_mesh(refinement: int) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """Return the disc, and tags 0 to 31 for its electrodes, anticlockwise from the top.

    Each electrode, and each gap, spans `2 * refinement` facets. Cells grow towards the centre.
    """
    step = 2 * np.pi / (4 * ELECTRODES * refinement)
    rings = [np.zeros(1)]
    radius = 1.0
    while radius > 1.5 * step:
        size = step * min(1 + 6 * (1 - radius), 2)
        count = round(2 * np.pi * radius / size)
        turns = (np.arange(count) + (len(rings) - 1) / 2) / count
        rings.append(RADIUS * radius * np.exp(2j * np.pi * turns))
        radius -= 0.87 * size
    nodes = np.concatenate(rings).view(float).reshape(-1, 2)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    domain = mesh.create_mesh(MPI.COMM_SELF, Delaunay(nodes).simplices, element, nodes)
    domain.topology.create_connectivity(1, 2)
    wall = mesh.exterior_facet_indices(domain.topology)
    x, y, _ = mesh.compute_midpoints(domain, 1, wall).T
    place = np.arctan2(-x, y) * ELECTRODES / (2 * np.pi)
    covered = np.abs(place - place.round()) < 0.25
    tags = place.round().astype(np.int32) % ELECTRODES
    return domain, mesh.meshtags(domain, 1, wall[covered], tags[covered])


def pixel_centres() -> tuple[np.ndarray, np.ndarray]:
    """Return x and y for a picture of the tank's bounding square, with row 0 at the top."""
    ticks = RADIUS * ((2 * np.arange(PIXELS) + 1) / PIXELS - 1)
    return np.meshgrid(ticks, -ticks)


def score(truth: np.ndarray, labels: np.ndarray) -> float:
    """Return the challenge's score: the mean structural similarity of labels 1 and 2."""

    def local_mean(image: np.ndarray) -> np.ndarray:
        blurred = gaussian_filter(
            [image, image * 0 + 1], 80, mode="constant", radius=160, axes=(1, 2)
        )
        return blurred[0] / blurred[1]

    total = 0.0
    for label in (1, 2):
        x, y = 1.0 * (truth == label), 1.0 * (labels == label)
        mx, my, mxy = local_mean(x), local_mean(y), local_mean(x * y)
        brightness = (2 * mx * my + 1e-4) / (mx**2 + my**2 + 1e-4)
        structure = (2 * (mxy - mx * my) + 9e-4) / (mx - mx**2 + my - my**2 + 9e-4)
        total += np.mean(brightness * structure) / 2
    return total


def read_measurements(path: Path) -> Measurements:
    """Read the challenge's folder of MAT files, or an .npz of the arrays of `Measurements`."""
    if not path.exists():
        raise SystemExit(f"there is no file or folder {path}")
    try:
        data = _from_npz(path) if path.suffix.lower() == ".npz" else _from_mat_files(path)
    except KeyError as error:
        raise SystemExit(f"cannot read {path}: an array is missing: {error.args[0]}") from error
    except (OSError, EOFError, IndexError, ValueError, MatReadError, zipfile.BadZipFile) as error:
        raise SystemExit(f"cannot read {path}: {error}") from error
    shape = len(data.currents), len(data.measure)
    if (data.empty.shape, data.voltages.shape[1:]) != (shape, shape):
        raise SystemExit(
            f"{path} must hold {shape[0]} patterns of {shape[1]} voltages in each frame"
        )
    if any(truth is not None and truth.shape != (PIXELS, PIXELS) for truth in data.truth):
        raise SystemExit(f"the true pictures in {path} must be {PIXELS} by {PIXELS}")
    return data


def _from_npz(path: Path) -> Measurements:
    with np.load(path) as file:
        arrays = [file[name] for name in ("currents", "measure", "empty", "voltages")]
        return Measurements(*arrays, list(file.get("truth", [None] * len(arrays[-1]))))


def _from_mat_files(path: Path) -> Measurements:
    """Read ref.mat, the data<i>.mat beside it, and GroundTruths/true<i>.mat if they are there."""
    folder = path if path.is_dir() else path.parent
    found = sorted(folder.glob("ref.mat")) or sorted(folder.glob("**/TrainingData/ref.mat"))
    if not found:
        raise ValueError("it is not an .npz file, or a folder with ref.mat or TrainingData/ref.mat")
    folder = found[0].resolve().parent
    reference = loadmat(found[0])
    currents, measure = reference["Injref"].T, reference["Mpat"].T
    frames = sorted(folder.glob("data*.mat"), key=lambda file: (len(file.name), file.name))
    if not frames:
        raise ValueError("there is no data1.mat beside ref.mat")
    voltages = [loadmat(file)["Uel"].reshape(len(currents), -1) for file in frames]
    pictures = [folder.parent / "GroundTruths" / f"true{file.name[4:]}" for file in frames]
    truth = [loadmat(file)["truth"] if file.exists() else None for file in pictures]
    empty = reference["Uelref"].reshape(len(currents), -1)
    return Measurements(currents, measure, empty, np.array(voltages), truth)
