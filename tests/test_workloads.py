"""Scripts in the shape of public ones give what their LinearProblem twins give."""

from functools import partial

import numpy as np
import pytest

import rfem_dolfinx as rfem
from benchmarks.peers.twin import Twin
from benchmarks.workloads import WORKLOADS, differences, inversion, simp, thermal_block

pytestmark = pytest.mark.usefixtures("quick_compiles")


def compared(run, *size, **options):
    ours = run(partial(rfem.SketchedProblem, **options), *size, 0)
    return {name: rows.max() for name, rows in differences(ours, run(Twin, *size, 0)).items()}


@pytest.mark.parametrize(
    "name", [name for name in WORKLOADS if name not in ("inversion", "SIMP, 200 by 60")]
)
def test_a_script_agrees_with_its_twin_to_the_tolerance(name):
    workload = WORKLOADS[name]
    for result, difference in compared(workload.run, *workload.quick, rtol=1e-8).items():
        assert difference < 1e-8, result


def test_topology_optimisation_reaches_the_twins_compliance_by_default():
    assert compared(simp.run, 60, 60)["compliance"] < 1e-3


def test_a_script_with_its_own_sensitivities_finds_the_twins_design_by_default():
    assert compared(simp.run_with_solve, 160, 8)["design"] < 1e-6


def test_an_inversion_ends_at_the_twins_estimate_by_default():
    # Both run until they converge: on the way, L-BFGS magnifies any difference in rounding.
    assert compared(inversion.run, 12, 2000)["estimate"] < 0.01


@pytest.mark.parametrize("name", ["subsurface", "photoacoustic", "SIMP, 60 by 20"])
def test_the_twins_gradient_is_that_of_its_differences(name):
    class Checked(Twin):
        def gradient(self, *, weights):
            gradient = super().gradient(weights=weights)
            p = self._coefficient.x.array.copy()
            step = 1e-5 * np.random.default_rng(0).normal(size=len(p))
            change = weights @ (self.output(p + step) - self.output(p - step)) / 2
            checks.append(gradient @ step / change)
            self.solve(p)
            return gradient

    checks = []
    WORKLOADS[name].run(Checked, WORKLOADS[name].quick[0], 1, 0)
    assert checks == pytest.approx([1], rel=1e-6)


def test_the_twin_conducts_through_layers_in_series():
    arguments = thermal_block.arguments(6)
    fields = np.repeat([[1.0, 2.0, 8.0]], 3, axis=1)
    found = Twin(**arguments).output(fields, parameters={arguments["parameters"][0]: [3.0]})
    assert found == pytest.approx(1 + 1 / 2 + 1 / 8)
