"""Groups of ranks that share samples give what one rank gives."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from cases import Case

import rfem_dolfinx as rfem

WORLD = MPI.COMM_WORLD


def start(comm, **options):
    case = Case(n=5, degree=2, comm=comm)
    case.prior = rfem.RandomField(case.Q, length=0.4, std=0.5, log=True)
    outputs, loads = [case.v * case.dx, rfem.PointValues([0.3, 0.6])], [case.L, case.v * case.dx(1)]
    case.problem = case.sketched(outputs=outputs, loads=loads, **options)
    return case


def on_ranks(folder, groups):
    """Rank r is in group r % groups. Each group's ranks run backwards."""
    comm = WORLD.Split(WORLD.rank % groups, -WORLD.rank)
    alone, shared = start(MPI.COMM_SELF), start(comm)
    sketched = start(comm, basis=rfem.EnrichedBasis(6))
    for case, samples, options in [
        (shared, 2, {}),
        (shared, 21, {}),
        (sketched, 9, {"corrections": 9}),
    ]:
        one = rfem.monte_carlo(alone.problem, alone.prior, samples, seed=5)
        many = rfem.monte_carlo(case.problem, case.prior, samples, seed=5, comm=WORLD, **options)
        for name in ("mean", "variance", "mean_interval"):
            expected = rfem.from_input_order(
                case.V, rfem.to_input_order(alone.V, getattr(one.solution, name))
            )
            np.testing.assert_allclose(getattr(many.solution, name), expected, 1e-3, 1e-7)
            np.testing.assert_allclose(
                getattr(many.outputs, name), getattr(one.outputs, name), 1e-3
            )

    def broken(rng):
        if WORLD.rank == 0 and rng.bit_generator.seed_seq.spawn_key[0] >= 8 * groups:
            raise KeyError("no such rock")
        return shared.prior.expand(rng.standard_normal(shared.prior.size))

    with pytest.raises(KeyError, match="no such rock"):
        rfem.monte_carlo(shared.problem, broken, 40, comm=WORLD)
    everywhere = start(WORLD)
    with pytest.raises(ValueError, match="same comm"):
        rfem.monte_carlo(
            everywhere.problem, everywhere.prior, 4, comm=WORLD if WORLD.rank else None
        )
    if find_spec("zarr") is None:
        return
    from test_dataset import assert_same, read

    def whole(rng):
        return alone.prior.expand(rng.standard_normal(alone.prior.size))

    own, path, samples = folder / f"alone{WORLD.rank}", folder / "shared", 16 * groups + 3
    rfem.write_dataset(alone.problem, whole, samples, own, seed=5)
    with pytest.raises(KeyError, match="no such rock"):
        rfem.write_dataset(shared.problem, broken, samples, path, seed=5, comm=WORLD)
    assert_same(read(path), read(own), unfinished=True)
    # Other groups finish it: every rank by itself.
    rfem.write_dataset(alone.problem, whole, samples, path, seed=5, comm=WORLD)
    assert_same(read(path), read(own))
    alone.f.value = 1.0 + (WORLD.rank == 1)
    alone.problem.rebuild()
    with pytest.raises(ValueError, match="another problem"):
        rfem.write_dataset(alone.problem, alone.prior, 9, folder / "mixed", seed=5, comm=WORLD)


def test_a_group_of_two_ranks_and_one_of_one_give_what_one_rank_gives(tmp_path):
    command = ["mpiexec", "-n", "3", sys.executable, "-m", "mpi4py", __file__, tmp_path, "2"]
    paths = os.pathsep.join(str(each) for each in Path(__file__).parents[:3])
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr


if __name__ == "__main__":
    on_ranks(Path(sys.argv[1]), int(sys.argv[2]))
