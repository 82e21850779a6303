"""The suites. Each module has `run(report, scale)`, and holds the targets that it measures."""

SUITES = {
    "ball": "the default path and the paper's, on the paper's problem",
    "accuracy": "the fastest way to 1% on smooth fields",
    "errors": "the plain sketch's errors and their estimates, from mild fields to wild",
    "tolerance": "solving to rtol 1e-2 and 1e-4",
    "spe10": "layers of the SPE10 reservoir (needs RFEM_TEST_DATA)",
    "direct": "tight tolerances in the plane",
    "repair": "how well max_error holds, and what it costs",
    "workloads": "whole scripts, beside their LinearProblem twins",
    "constants": "the thermal block and the cookies, beside pyMOR's reduced basis",
    "forms": "P2 elements, elasticity and exp(m)",
    "any_form": "convection, Helmholtz, mixed Darcy, interior penalty and Stokes",
    "outputs": "point outputs, gradients and saved problems",
    "montecarlo": "the mean of an output to 0.5%",
    "prior": "queries in the coordinates of a random field",
    "tank": "voltages and Jacobians of the complete electrode model",
    "startup": "a small script's first run on a machine, and its later ones",
    "pymor": "pyMOR's POD with DEIM",
    "large": "ten times the cells",
    "parallel": "two ranks, and two threads",
    "dataset": "writing a data set, on one rank and on two",
}
