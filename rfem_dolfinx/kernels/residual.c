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

/* Take A x off `out`. The energies are x' A x and the sum of its terms' magnitudes, times a scale.

If the row sums are known, this loses no digits to the level of x: it takes a[i, j] (x[j] - x[i])
for each j, and the row's sum times x[i]. The diagonal, a rounded sum of the other entries, takes no
part. With several components, x[i] is the value at i's node of j's component. */
APART void subtract_symmetric(const struct pattern *pattern, const wide *values, const wide *x,
                              const wide scale, wide *out, wide energies[2]) {
  uint32_t block = pattern->block;
  wide energy = {0}, gross = {0};
  FOR(row, 0, pattern->size)
    EACH_PART(h) {
      int64_t mine = block == 1 ? 0 : (uint32_t)row % block;
      part here = x[row][h], force = {0}, term;
#define PULL(pull, along)                                                   \
  force += (pull), term = (pull) * ((along) * scale[h]), energy[h] += term, \
                   gross[h] += MAGNITUDE(term)
      if (pattern->sums == UNKNOWN) {
        PULL(values[pattern->diagonal + row][h] * here, here);
        ENTRIES(k, row) {
          part pull = values[k][h] * x[pattern->columns[k]][h];
          out[pattern->columns[k]][h] -= values[k][h] * here;
          PULL(pull, 2 * here);
        }
      } else {
        ENTRIES(k, row) {
          int64_t column = pattern->columns[k], other = block == 1 ? 0 : (uint32_t)column % block;
          part pull = values[k][h] * (x[column][h] - x[row - mine + other][h]);
          part back = here - x[column - other + mine][h];
          out[column][h] -= values[k][h] * back;
          PULL(pull, back);
          /* The pair's part of the energy is only that product if the two forces are opposite. */
          if (block > 1)
            energy[h] +=
                (here * scale[h]) * pull + (x[column][h] * scale[h]) * (values[k][h] * back) - term;
        }
        if (pattern->sums != ZERO)
          FOR(other, 0, block)
            PULL(values[pattern->sums + row * block + other][h] * x[row - mine + other][h], here);
      }
      out[row][h] -= force;
    }
  EACH_PART(h) energies[0][h] = energy[h], energies[1][h] = gross[h];
}

#if PARTS == 1
/* Take A x, or A' x, off `out`. `terms` gets the weighted sum of all the terms' magnitudes. */
APART void subtract_general(const struct pattern *pattern, const part *values, int64_t transpose,
                            const part *x, const double *weights, part *out, part *terms) {
  const part *below = values + transpose * pattern->above;
  const part *above = values + !transpose * pattern->above;
  part gross = {0};
  FOR(row, 0, pattern->size) {
    part force = values[pattern->diagonal + row] * x[row], own = MAGNITUDE(force), others = {0};
    ENTRIES(k, row) {
      int64_t column = pattern->columns[k];
      part pull = below[k] * x[column], back = above[k] * x[row];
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
APART void magnitude_product(const struct pattern *pattern, const part *values, int64_t transpose,
                             const double *x, part *out) {
  const part *below = values + transpose * pattern->above;
  const part *above = values + !transpose * pattern->above;
  FOR(row, 0, pattern->size) {
    part sum = MAGNITUDE(values[pattern->diagonal + row]) * x[row];
    ENTRIES(k, row) {
      sum += MAGNITUDE(below[k]) * x[pattern->columns[k]];
      out[pattern->columns[k]] += MAGNITUDE(above[k]) * x[row];
    }
    out[row] = sum;
  }
}
#endif
