"""Electrical impedance tomography."""

from rfem_dolfinx.tomography.electrode_model import ElectrodeModel

__all__ = ["ElectrodeModel"]
