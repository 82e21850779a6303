/* The passes of BiCGStab. A matrix is L + D + U: the entries below, on and above the diagonal. */

#include "multigrid.h"

/* Set `out` to A x. */
void multiply(const Grid *grid, const entry *below, const entry *diagonal, const entry *above,
              const lanes *x, lanes *out) {
  const Grid g = *grid;
  EACH(row, g.size) {
    const lanes here = x[row];
    lanes total = diagonal[row] * here;
    ROW(k, g, row) {
      FETCH(below + k, 1), FETCH(above + k, 1);
      total += below[k] * x[g.columns[k]];
      out[g.columns[k]] += above[k] * here;
    }
    out[row] = total;
  }
}

/* Turn D into the inverse of the P for which (L + P) inv(P) (P + U) has that diagonal.

No pivot falls below the share `least` of its entry of D. Held dofs and ghosts get zero. */
void factorise(const Grid *grid, const entry *below, entry *pivots, const entry *above,
               double least) {
  const Grid g = *grid;
  const entry zero = {0};
  EACH(row, g.size) {
    entry pivot = pivots[row];
    ROW(k, g, row) pivot -= below[k] * pivots[g.columns[k]] * above[k];
    pivots[row] = row < g.owned && g.unknown[row] ? 1 / greater(pivot, least * pivots[row]) : zero;
  }
}

/* Solve with those incomplete factors. */
void substitute(const Grid *grid, const entry *below, const entry *pivots, const entry *above,
                const lanes *right, lanes *x, lanes *upper) {
  const Grid g = *grid;
  const lanes zero = {0};
  EACH(row, g.owned) {
    lanes rest = right[row];
    ROW(k, g, row) {
      FETCH(below + k, 1);
      rest -= below[k] * x[g.columns[k]];
    }
    x[row] = rest * pivots[row];
    upper[row] = zero;
  }
  for (int64_t row = g.owned - 1; row >= 0; row--) {
    const lanes solved = x[row] -= upper[row] * pivots[row];
    ROW_BACKWARD(k, g, row) {
      FETCH(above + k, -1);
      upper[g.columns[k]] += above[k] * solved;
    }
  }
}

/* Set the two sums to x' y and x' x. */
void products(int64_t size, const lanes *x, const lanes *y, lanes *sums) {
  lanes across = {0}, own = {0};
  EACH(i, size) across += x[i] * y[i], own += x[i] * x[i];
  sums[0] = across, sums[1] = own;
}

/* Set `out` to x plus each lane's multiple of y. */
void add(int64_t size, const lanes *x, const lanes *multiple, const lanes *y, lanes *out) {
  const lanes factor = *multiple;
  EACH(i, size) out[i] = x[i] + factor * y[i];
}
