"""The suites. Each module has `run(report, scale)`, and holds the targets that it measures."""

SUITES = {
    "ball": "the default path and the paper's, on the paper's problem",
    "accuracy": "the fastest way to 1% on smooth fields",
    "errors": "errors, their estimates and the warnings, from mild fields to wild ones",
    "tolerance": "solving to rtol 1e-2 and 1e-4",
    "spe10": "layers of the SPE10 reservoir (needs RFEM_TEST_DATA)",
    "forms": "P2 elements, elasticity and exp(m)",
    "outputs": "point outputs, gradients and saved problems",
    "montecarlo": "the mean of an output to 0.5%",
    "prior": "queries in the coordinates of a random field",
    "tank": "voltages and Jacobians of the complete electrode model",
    "pymor": "pyMOR's POD with DEIM",
    "large": "ten times the cells",
    "parallel": "two ranks, and two threads",
}
