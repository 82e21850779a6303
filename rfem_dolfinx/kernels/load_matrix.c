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

INLINE void pack(const struct load_matrix *b, const double *data, const int64_t *queries, part *z) {
  const double *rows[LANES];
  FOR(lane, 0, LANES) rows[lane] = data + queries[lane] * b->stride;
  const int32_t *places = b->places;
  int64_t width = b->width;
  FOR(j, 0, width)
    UNROLLED(lane, 0, LANES) LANE(z + j, lane) = rows[lane][places[j]];
}

/* Write `fixed + B z` for the queries from the `first` on. */
APART void add_product(const struct load_matrix *b, int64_t first, const part *fixed, const part *z,
                       part *out) {
  const int64_t *starts = b->starts, height = b->height, lanes = b->lanes, lane = first % lanes;
  const int32_t *columns = b->columns;
  const double *values = b->values + (lanes > 1) * (first - lane) * starts[height] + lane;
#define TERM(k) (lanes == 1 ? values[k] * z[columns[k]] : *(const part *)(values + (k) * lanes) * z[columns[k]])
  FOR(row, 0, height) {
    part sum = fixed ? fixed[row] : (part){0}, other = {0};
    int64_t k = starts[row], end = starts[row + 1];
    for (; k + 3 < end; k += 4) sum += TERM(k) + TERM(k + 1), other += TERM(k + 2) + TERM(k + 3);
    if (lanes > 1)
      FOR(j, starts[row], end) __builtin_prefetch(values + (j + 64) * lanes);
    if (k + 1 < end) sum += TERM(k), other += TERM(k + 1), k += 2;
    if (k < end) other += TERM(k);
    out[row] = sum + other;
  }
}

/* Write `fixed + B data` for so many queries. `z` has room for a part for each column and row. */
void multiply(const struct load_matrix *b, int64_t count, const double *data, const double *fixed,
              int64_t fixed_stride, part *z, double *out) {
  for (int64_t first = 0; first < count; first += LANES) {
    int64_t queries[LANES];
    FOR(lane, 0, LANES) queries[lane] = MIN(first + lane, count - 1);
    pack(b, data, queries, z);
    add_product(b, first, 0, z, z + b->width);
    FOR(row, 0, b->height)
      UNROLLED(lane, 0, LANES)
        out[queries[lane] * b->height + row] =
            fixed[queries[lane] * fixed_stride + row] + LANE(z + b->width + row, lane);
  }
}
