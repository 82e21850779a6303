"""A problem whose weights, load and output read a parameter with oriented dofs."""

import numpy as np
import ufl
from cases import Case
from dolfinx import fem, mesh

import rfem_dolfinx as rfem


def flow(element=("RT", 1), cell="triangle", n=3, refined=False, **options):
    """Return the forms, the other arguments, and a function that sets the flow."""
    domain = Case(cell, n, **options).mesh
    if refined:
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    V, Q, W = (fem.functionspace(domain, each) for each in (("P", 1), ("DG", 0), element))
    u, v, p, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(Q), fem.Function(W)
    dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": 2})

    def set_flow(speed):
        w.interpolate(lambda x: 1 + speed * x[[1, 0, 2][: len(w)]] ** 2)
        w.x.scatter_forward()
        return w.x.array.copy()

    p.x.array[:] = 1.0
    set_flow(0.5)
    a = (p * ufl.inner(ufl.grad(u), ufl.grad(v)) + (1 + w[0] ** 2) * u * v) * dx
    outputs = [w[1] * v * dx, rfem.PointValues(np.full(len(w), 0.4))]
    arguments = {"coefficient": p, "parameters": [w], "outputs": outputs, "max_error": None}
    return (a, w[1] * v * dx), arguments, set_flow
