"""UFL and DOLFINx in, plain arrays out: operator, boundary data, ordering, exact solver."""

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.

# isort: split
import dolfinx

_OLDEST_DOLFINX = (0, 11)

if tuple(map(int, dolfinx.__version__.split(".")[:2])) < _OLDEST_DOLFINX:
    raise ImportError(
        f"rfem_dolfinx needs DOLFINx {'.'.join(map(str, _OLDEST_DOLFINX))} or newer, but this is "
        f"{dolfinx.__version__}, in {dolfinx.__path__[0]}. Upgrade it; with conda: "
        "conda install -c conda-forge fenics-dolfinx=0.11"
    )
