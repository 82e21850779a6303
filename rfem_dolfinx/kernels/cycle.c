/* The passes of a V-cycle, fused with those of conjugate gradients to read the matrix twice.

`inverse` is that of the diagonal. It is zero on held dofs, which the sweeps then leave at zero. */

#include "multigrid.h"

/* Do something for each entry of a row, given its place, its column, and 0 or 1 in turn. */
#define ENTRIES(DO) {                                                                  \
  int64_t k = g.starts[row];                                                           \
  const int64_t end = g.starts[row + 1];                                               \
  if (g.heads) {                                                                       \
    UNROLL(j, HEAD) { DO(k + j, g.heads[row * HEAD + j], j % 2) }                      \
    k += HEAD;                                                                         \
  }                                                                                    \
  for (; k + 1 < end; k += 2) { DO(k, g.columns[k], 0) DO(k + 1, g.columns[k + 1], 1) } \
  if (k < end) { DO(k, g.columns[k], 1) }                                              \
}

/* Solve (L + D) x = right, and leave the residual in `upper` and x' D x in `sum`.

If there are `steps`, alpha and beta, first finish the step of conjugate gradients whose cycle gave
z and `upper`: product = A z + beta * product, and right -= alpha * product. */
void sweep_down(const Grid *grid, const entry *values, const entry *inverse, lanes *right, lanes *x,
                lanes *upper, const lanes *z, lanes *product, const lanes *steps, double *sum) {
  const Grid g = *grid;
  const lanes zero = {0};
  lanes part = zero;
  memset(sum, 0, LANES * sizeof(double));
  EACH(row, g.owned) {
    /* Two of each sum, so that an addition need not wait for the one before it. */
    lanes rest = right[row], below[2] = {0}, total[2] = {0};
#define GATHER(k, column, half)           \
  if (!(half)) FETCH(values + (k), 1);    \
  below[half] += values[k] * x[column];   \
  if (steps) total[half] += values[k] * z[column];
    ENTRIES(GATHER)
    if (steps) {
      product[row] = upper[row] + steps[1] * product[row] + total[0] + total[1];
      right[row] = rest -= steps[0] * product[row];
    }
    rest -= below[0] + below[1];
    const lanes solved = x[row] = rest * inverse[row];
    part += solved * rest;
    if (row % RUN == 0) flush(&part, 1, sum);
    upper[row] = zero;
#define TAKE_OFF(k, column, half) upper[column] -= values[k] * solved;
    ENTRIES(TAKE_OFF)
  }
  flush(&part, 1, sum);
}

/* Set `coarse` to P' fine. */
void restrict_to(const Grid *grid, int64_t count, const lanes *fine, lanes *coarse) {
  const Grid g = *grid;
  memset(coarse, 0, count * sizeof(lanes));
  EACH(row, g.owned) UNROLL(s, REACH)
    coarse[g.targets[row * REACH + s]] += fine[row] * g.factors[row * REACH + s];
}

/* Add weight * P coarse to x, and clear `upper`. */
void prolong(const Grid *grid, double weight, const lanes *coarse, lanes *x, lanes *upper) {
  const Grid g = *grid;
  EACH(row, g.size) {
    lanes total = {0};
    upper[row] = total;
    UNROLL(s, REACH) total += coarse[g.targets[row * REACH + s]] * g.factors[row * REACH + s];
    x[row] += total * (real)weight;
  }
}

/* Sweep backward over x, and leave (D + L') x in `upper`.

The two sums get the products of the new x with A x and D x. */
void sweep_up(const Grid *grid, const entry *values, const entry *inverse, const lanes *right,
              lanes *x, lanes *upper, double *sums) {
  const Grid g = *grid;
  lanes parts[2] = {0};
  memset(sums, 0, 2 * LANES * sizeof(double));
  for (int64_t row = g.owned - 1; row >= 0; row--) {
    lanes below[2] = {0};
    FETCH(right + row, -1), FETCH(inverse + row, -1);
    FETCH(g.heads ? g.heads + row * HEAD : g.columns + g.starts[row], -1);
#define GATHER_OLD(k, column, half)     \
  if (!(half)) FETCH(values + (k), -1); \
  below[half] += values[k] * x[column];
    ENTRIES(GATHER_OLD)
    const lanes rest = right[row] - below[0] - below[1];
    const lanes above = upper[row], solved = x[row] = (rest - above) * inverse[row];
    upper[row] = rest;
#define PASS_ON(k, column, half) upper[column] += values[k] * solved;
    ENTRIES(PASS_ON)
    parts[0] += solved * (rest + above);
    parts[1] += solved * (rest - above);
    if (row % RUN == 0) flush(parts, 2, sums);
  }
}

/* Add to `out` the product with x of the entries in ghosts' rows, which the sweeps leave out. */
void add_across(const Grid *grid, const entry *values, const lanes *x, lanes *out) {
  const Grid g = *grid;
  for (int64_t row = g.owned; row < g.size; row++) ROW(k, g, row) {
    out[row] += values[k] * x[g.columns[k]];
    out[g.columns[k]] += values[k] * x[row];
  }
}

/* Solve in place with what `factorise` has left. */
void substitute(int64_t size, const int64_t *ends, const entry *factor, lanes *x) {
  EACH(i, size) {
    const entry *row = factor + ends[i + 1] - 1 - i;
    lanes even = x[i], odd = {0};
    int64_t j = i + 1 - (ends[i + 1] - ends[i]);
    for (; j + 1 < i; j += 2) even -= row[j] * x[j], odd -= row[j + 1] * x[j + 1];
    x[i] = j < i ? even + odd - row[j] * x[j] : even + odd;
  }
  EACH(i, size) x[i] *= factor[ends[i + 1] - 1];
  for (int64_t i = size - 1; i > 0; i--) {
    const entry *row = factor + ends[i + 1] - 1 - i;
    const lanes solved = x[i];
    for (int64_t j = i + 1 - (ends[i + 1] - ends[i]); j < i; j++) x[j] -= row[j] * solved;
  }
}

/* Solve roughly on the first of `count` coarse grids, and leave right' x in `sum`.

Each grid has two `matrices`, its values and their inverse diagonal or on the last its factor, and
three `vectors`: right, x and upper. */
void descend(int64_t count, const Grid *const *grids, const int64_t *ends, double weight,
             const entry *const *matrices, lanes *const *vectors, double *sum) {
  const Grid *grid = grids[0];
  lanes *right = vectors[0], *x = vectors[1], *upper = vectors[2], part = {0};
  double unused[2 * LANES];
  if (count == 1) {
    memcpy(x, right, grid->size * sizeof(lanes));
    substitute(grid->size, ends, matrices[1], x);
  } else {
    sweep_down(grid, matrices[0], matrices[1], right, x, upper, 0, 0, 0, unused);
    restrict_to(grid, grids[1]->size, upper, vectors[3]);
    descend(count - 1, grids + 1, ends, weight, matrices + 2, vectors + 3, unused);
    prolong(grid, weight, vectors[4], x, upper);
    sweep_up(grid, matrices[0], matrices[1], right, x, upper, unused);
  }
  memset(sum, 0, LANES * sizeof(double));
  EACH(row, grid->size) {
    part += right[row] * x[row];
    if (row % RUN == 0) flush(&part, 1, sum);
  }
  flush(&part, 1, sum);
}
