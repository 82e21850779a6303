/* Products of sparse matrices with rows of data, a query to a lane, for `assembly.load_matrix`. */

#ifndef WIDTH
#include "plan.h"
#include "vectors.h"
#endif

/* Column j reads entry `places[j]` of a row of data, and the rows are `stride` apart. The `values`
are one matrix's, or else they stand in groups of so many `lanes`, a query to each. */
struct load_matrix {
  int64_t height, width, stride, lanes;
  const int64_t *starts;
  const int32_t *columns, *places;
  const double *values;
};

/* Bring some queries' data into z. Return zero, or NaN where they are not finite. */
INLINE part pack(const struct load_matrix *b, const double *data, const int64_t *queries, part *z) {
  const double *rows[LANES];
  FOR(lane, 0, LANES) rows[lane] = data + queries[lane] * b->stride;
  const int32_t *places = b->places;
  int64_t width = b->width;
  /* Two sums take turns, since one would set the pace. */
  part column, spoiled = {0}, other = {0};
  FOR(j, 0, width) {
    UNROLLED(lane, 0, LANES) LANE(&column, lane) = rows[lane][places[j]];
    part sum = other + (column - column);
    z[j] = column, other = spoiled, spoiled = sum;
  }
  return spoiled + other;
}

INLINE part term(int shared, const struct load_matrix b, int64_t k, const part *z) {
  if (shared) return b.values[k] * z[b.columns[k]];
  __builtin_prefetch(b.values + (k + 64) * b.lanes);
  return *(const part *)(b.values + k * b.lanes) * z[b.columns[k]];
}

INLINE void add_rows(int shared, const struct load_matrix b, const part *fixed, const part *z,
                     part *out) {
#define TERM(k) term(shared, b, k, z)
  FOR(row, 0, b.height) {
    part sum = fixed ? fixed[row] : (part){0}, other = {0};
    int64_t k = b.starts[row], end = b.starts[row + 1];
    for (; k + 3 < end; k += 4) sum += TERM(k) + TERM(k + 1), other += TERM(k + 2) + TERM(k + 3);
    if (k + 1 < end) sum += TERM(k), other += TERM(k + 1), k += 2;
    if (k < end) other += TERM(k);
    out[row] = sum + other;
  }
}

/* Write `fixed + B z` for the queries from the `first` on. */
APART void add_product(struct load_matrix b, int64_t first, const part *fixed, const part *z,
                       part *out) {
  if (b.lanes == 1) return add_rows(1, b, fixed, z, out);
  b.values += first / b.lanes * b.lanes * b.starts[b.height] + first % b.lanes;
  add_rows(0, b, fixed, z, out);
}

/* Write `fixed + B data` for so many queries. `z` has room for a part for each column and row. */
void multiply(const struct load_matrix *b, int64_t count, const double *data, const double *fixed,
              int64_t fixed_stride, part *z, double *out) {
  for (int64_t first = 0; first < count; first += LANES) {
    int64_t queries[LANES];
    FOR(lane, 0, LANES) queries[lane] = MIN(first + lane, count - 1);
    pack(b, data, queries, z);
    add_product(*b, first, 0, z, z + b->width);
    FOR(row, 0, b->height)
      UNROLLED(lane, 0, LANES)
        out[queries[lane] * b->height + row] =
            fixed[queries[lane] * fixed_stride + row] + LANE(z + b->width + row, lane);
  }
}
