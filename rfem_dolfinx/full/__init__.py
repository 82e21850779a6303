"""The full finite element model: an assembler and a solver."""
