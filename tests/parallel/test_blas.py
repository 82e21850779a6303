"""BLAS's threads, among the user's threads and among ranks."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from rfem_dolfinx.parallel.comm import Ranks
from rfem_dolfinx.parallel.threads import limited_blas, thread_count


@pytest.mark.parametrize("order", sorted(set(permutations((0, 0, 1, 1)))))
def test_threads_leave_blas_as_they_found_it_in_any_order(order):
    def limits():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    def steps():
        with limited_blas(Ranks(), fields=16):
            yield thread_count(Ranks())
        yield thread_count(Ranks())

    # The limit is set from a thread that ends, since threadpoolctl lets one thread hold it.
    before = limits()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(threadpool_limits, 2, "blas").result()
    try:
        found, allowed, walks = limits(), thread_count(Ranks()), [steps(), steps()]
        with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
            for thread in order:
                assert (first, second)[thread].submit(next, walks[thread]).result() == allowed
        assert limits() == found and max(found) == 2
    finally:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, max(before), "blas").result()


@pytest.mark.parametrize(
    ("name", "value"), [("MPI_LOCALNRANKS", "4096"), ("SLURM_STEP_TASKS_PER_NODE", "4096(x2),7")]
)
def test_a_rank_with_a_mesh_of_its_own_takes_only_its_share_of_cores(name, value, monkeypatch):
    monkeypatch.setenv(name, value)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    code = (
        "from rfem_dolfinx.parallel import comm, threads; import threadpoolctl\n"
        "with threads.limited_blas(ranks := comm.Ranks()):\n"
        "    print(threads.thread_count(ranks), threadpoolctl.threadpool_info()[0]['num_threads'])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["1", "1"]
