"""Runs the tests that are marked ``ranks`` under mpiexec."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(shutil.which("mpiexec") is None, reason="mpiexec is not on the path")
@pytest.mark.parametrize(
    ("ranks", "partition", "chosen"),
    [
        (2, "ghosts", ""),
        # Three ranks may have to share two cores, which makes each exchange slow.
        (3, "idle", "all_at_once or two_ranks or input_order or test_fields or neumann or rigid"),
        (
            3,
            "ghosts",
            "degree_3 or two_ranks or few_unknowns or mixed_stream or those_of_linear",
        ),
        (2, "idle", "test_loads or test_parameters or test_prior or test_routes"),
    ],
)
def test_marked_tests_pass(ranks, partition, chosen):
    folder = Path(__file__).parent
    # Only the files that use the mark, so that no rank imports more than it needs.
    files = [
        path for path in folder.rglob("test_*.py") if re.search(r"mark\.ranks", path.read_text())
    ]
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "mpi4py", "-m", "pytest"]
    command += ["-qx", "-p", "no:cacheprovider", "-m", "ranks", "-k", chosen, *sorted(files)]
    settings = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    with subprocess.Popen(
        command,
        env=settings | {"RFEM_TEST_PARTITION": partition},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as run:
        try:
            output = run.communicate(timeout=1500)[0]
        except subprocess.TimeoutExpired:
            run.send_signal(signal.SIGTERM)  # mpiexec passes it on to the ranks.
            pytest.fail(f"the ranks hung:\n{run.communicate(timeout=60)[0]}")
    assert run.returncode == 0, output
    assert len(re.findall(r"\d+ passed", output)) == ranks, output
