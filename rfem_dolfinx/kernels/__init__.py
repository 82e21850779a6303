"""Vector code in Numba. It knows nothing of finite elements."""
