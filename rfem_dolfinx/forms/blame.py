"""Finds the term to name when a form is not symmetric or not definite."""

import numpy as np
import ufl

from rfem_dolfinx.errors import UnsupportedFormError
from rfem_dolfinx.forms.definiteness import pack_symmetric, survey
from rfem_dolfinx.forms.element_tensors import CellTensors
from rfem_dolfinx.forms.leaf_tables import Setting
from rfem_dolfinx.forms.naming import quote, summands
from rfem_dolfinx.forms.variables import StandIns

# A value for every variable that suits most weights: a fraction, a modulus or Poisson's ratio.
_PLAIN_VALUE = 0.3
_REASONS = {
    "symmetric": "is not symmetric, as with convection",
    "definite": "is negative or indefinite in some cells, so the operator is not positive definite "
    "for every field",
}


def blame(setting: Setting, quality: str) -> UnsupportedFormError:
    """Return the error that names the first term, as the user wrote it, that lacks a quality."""
    a, space, sources = setting.forms.a, setting.forms.space, setting.sources
    terms = [
        integral.reconstruct(integrand=summand)
        for integral in a.integrals()
        for summand in summands(integral.integrand())
    ]
    stand_ins = StandIns(sources, np.full(sources.starts[-1], _PLAIN_VALUE), space.mesh)
    parts = [stand_ins.put_in(ufl.Form([term])).integrals() for term in terms]
    tensors = CellTensors(parts, setting)
    culprit = a
    for index, term in enumerate(terms):
        matrices = tensors.of(index)
        packed, skew = pack_symmetric(matrices)
        negative = survey(packed, matrices.shape[1], space.dofmap.bs)[1][0]
        if setting.ranks.any(skew if quality == "symmetric" else negative):
            culprit = term
            break
    return UnsupportedFormError(f"the term {quote(culprit, sources)} of a {_REASONS[quality]}")
