"""UFL and DOLFINx in, plain arrays out: operator, boundary data, ordering, exact solver."""

from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI to be loaded first.
