"""The problem that the tests of saving share."""

import numpy as np
import ufl
from cases import Case

import rfem_dolfinx as rfem


def plate(**options):
    case = Case(**{"n": 6} | options)
    case.rate, case.film, case.level = map(case.constant, (1.0, 2.0, 0.25))
    case.a = ufl.exp(case.rate * case.p) * case.stiffness * case.dx
    case.a += case.film * case.u * case.v * case.ds(2)
    case.bcs = [case.held(0, 0.0, case.level)]
    case.outputs = [case.L, rfem.PointValues(np.array([0.3, 0.6]) * case.length)]
    return case
