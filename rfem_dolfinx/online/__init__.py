"""Once per query: sketches, the reduced solve and refinement. NumPy and Numba only."""
