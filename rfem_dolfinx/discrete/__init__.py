"""``A(p) u = b(p)``, as arrays."""
