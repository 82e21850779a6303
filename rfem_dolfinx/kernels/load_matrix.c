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

INLINE const double *values_of(const struct load_matrix *b, int64_t query) {
  int64_t lane = query % b->lanes;
  return b->values + (b->lanes > 1) * (query - lane) * b->starts[b->height] + lane;
}

INLINE void pack(const struct load_matrix *b, const double *data, const int64_t *queries, part *z) {
  const double *rows[LANES];
  FOR(lane, 0, LANES) rows[lane] = data + queries[lane] * b->stride;
  FOR(j, 0, b->width)
    UNROLLED(lane, 0, LANES) LANE(z + j, lane) = rows[lane][b->places[j]];
}

INLINE part row_times(const struct load_matrix *b, const double *values, int64_t row,
                      const part *z) {
  part sum = {0};
  if (b->lanes == 1)
    FOR(k, b->starts[row], b->starts[row + 1]) sum += values[k] * z[b->columns[k]];
  else
    FOR(k, b->starts[row], b->starts[row + 1]) {
      sum += *(const part *)(values + k * b->lanes) * z[b->columns[k]];
      __builtin_prefetch(values + (k + 64) * b->lanes);
    }
  return sum;
}

/* Write `fixed + B data` for so many queries. `z` has room for a part for each column. */
void multiply(const struct load_matrix *b, int64_t count, const double *data, const double *fixed,
              int64_t fixed_stride, part *z, double *out) {
  for (int64_t first = 0; first < count; first += LANES) {
    int64_t queries[LANES];
    FOR(lane, 0, LANES) queries[lane] = MIN(first + lane, count - 1);
    const double *values = values_of(b, first);
    pack(b, data, queries, z);
    FOR(row, 0, b->height) {
      part sum = row_times(b, values, row, z);
      UNROLLED(lane, 0, LANES)
        out[queries[lane] * b->height + row] =
            fixed[queries[lane] * fixed_stride + row] + LANE(&sum, lane);
    }
  }
}
