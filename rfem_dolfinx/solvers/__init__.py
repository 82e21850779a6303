"""Full solves: batched Cholesky, conjugate gradients and PETSc."""
