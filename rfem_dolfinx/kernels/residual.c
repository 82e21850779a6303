/* Products with matrices on a `linalg.pattern.Pattern`, a matrix to a lane, in float64. */

/* The last three say where those values start. `sums` is ZERO or UNKNOWN if none are stored. */
struct pattern {
  int64_t size, block;
  const int64_t *starts;
  const int32_t *columns;
  int64_t diagonal, sums, above;
};
enum { ZERO = -1, UNKNOWN = -2 };

#define ENTRIES(k, row) FOR(k, pattern->starts[row], pattern->starts[(row) + 1])

#if SIDES == 1
/* Take A x off `out`. The energies are x' A x and the sum of its terms' magnitudes, times a scale.

If the row sums are known, this loses no digits to the level of x: it takes a[i, j] (x[j] - x[i])
for each j, and the row's sum times x[i]. The diagonal, a rounded sum of the other entries, takes no
part. With several components, x[i] is the value at i's node of j's component. */
APART void subtract_symmetric(const struct pattern *pattern, const wide *values, const wide *x,
                              const wide *scale, wide *out, wide energies[2]) {
  uint32_t block = pattern->block;
  wide energy = {0}, gross = {0};
  FOR(row, 0, pattern->size) {
    int64_t mine = block == 1 ? 0 : (uint32_t)row % block;
    wide here = x[row], force = {0}, term;
#define PULL(pull, along) \
  force += (pull), term = (pull) * ((along) * *scale), energy += term, gross += MAGNITUDE(term)
    if (pattern->sums == UNKNOWN) {
      PULL(values[pattern->diagonal + row] * here, here);
      ENTRIES(k, row) {
        out[pattern->columns[k]] -= values[k] * here;
        PULL(values[k] * x[pattern->columns[k]], 2 * here);
      }
    } else {
      ENTRIES(k, row) {
        int64_t column = pattern->columns[k], other = block == 1 ? 0 : (uint32_t)column % block;
        wide back = here - x[column - other + mine];
        out[column] -= values[k] * back;
        PULL(values[k] * (x[column] - x[row - mine + other]), back);
      }
      if (pattern->sums != ZERO) FOR(other, 0, block)
        PULL(values[pattern->sums + row * block + other] * x[row - mine + other], here);
    }
    out[row] -= force;
  }
  energies[0] = energy, energies[1] = gross;
}
#else
/* Take A x, or A' x, off `out`. `terms` gets the weighted sum of all the terms' magnitudes. */
APART void subtract_general(const struct pattern *pattern, const wide *values, int64_t transpose,
                            const wide *x, const double *weights, wide *out, wide *terms) {
  const wide *below = values + transpose * pattern->above;
  const wide *above = values + !transpose * pattern->above;
  wide gross = {0};
  FOR(row, 0, pattern->size) {
    wide force = values[pattern->diagonal + row] * x[row], own = MAGNITUDE(force), others = {0};
    ENTRIES(k, row) {
      int64_t column = pattern->columns[k];
      wide pull = below[k] * x[column], back = above[k] * x[row];
      force += pull;
      out[column] -= back;
      own += MAGNITUDE(pull);
      others += MAGNITUDE(back) * weights[column];
    }
    out[row] -= force;
    gross += own * weights[row] + others;
  }
  *terms = gross;
}

/* Write |A| x, or |A'| x, for one vector x. */
APART void magnitude_product(const struct pattern *pattern, const wide *values, int64_t transpose,
                             const double *x, wide *out) {
  const wide *below = values + transpose * pattern->above;
  const wide *above = values + !transpose * pattern->above;
  FOR(row, 0, pattern->size) {
    wide sum = MAGNITUDE(values[pattern->diagonal + row]) * x[row];
    ENTRIES(k, row) {
      sum += MAGNITUDE(below[k]) * x[pattern->columns[k]];
      out[pattern->columns[k]] += MAGNITUDE(above[k]) * x[row];
    }
    out[row] = sum;
  }
}
#endif
