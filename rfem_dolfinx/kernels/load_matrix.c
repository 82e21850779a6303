/* Products of sparse matrices with rows of data, for `assembly.load_matrix`. */

#include <stdint.h>

#define LANES 8
#define FOR(i, first, end) for (int64_t i = (first); i < (end); i++)
#define EACH_LANE _Pragma("GCC unroll 8") for (int lane = 0; lane < LANES; lane++)

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));

/* Column j reads entry `places[j]` of a row of data. `packed` has room for a vector for each. */
struct matrix {
  int64_t height, width;
  const int64_t *starts;
  const int32_t *columns, *places, *entries;
  lanes *packed;
};

/* Write `fixed + B data` for one query. `entries` holds `places[columns]`. */
void multiply_one(const struct matrix *b, const double *values, const double *data,
                  const double *fixed, double *out) {
  FOR(row, 0, b->height) {
    double sum = fixed[row];
    FOR(k, b->starts[row], b->starts[row + 1]) sum += values[k] * data[b->entries[k]];
    out[row] = sum;
  }
}

/* The same for up to LANES queries, which have a matrix each, in lanes, unless it is `shared`.

The strides go from one query's row to the next. Spare lanes repeat the last query. */
void multiply_lanes(const struct matrix *b, const double *values, int64_t shared, int64_t count,
                    const double *data, int64_t data_stride, const double *fixed,
                    int64_t fixed_stride, double *out) {
  const double *sources[LANES], *bases[LANES];
  double *targets[LANES];
  EACH_LANE {
    int64_t query = lane < count ? lane : count - 1;
    sources[lane] = data + query * data_stride;
    bases[lane] = fixed + query * fixed_stride;
    targets[lane] = out + query * b->height;
  }
  FOR(j, 0, b->width) {
    lanes column;
    EACH_LANE column[lane] = sources[lane][b->places[j]];
    b->packed[j] = column;
  }
  FOR(row, 0, b->height) {
    lanes sum = {0};
    int64_t first = b->starts[row], end = b->starts[row + 1];
    if (shared)
      FOR(k, first, end) sum += values[k] * b->packed[b->columns[k]];
    else
      FOR(k, first, end) sum += ((const lanes *)values)[k] * b->packed[b->columns[k]];
    EACH_LANE targets[lane][row] = bases[lane][row] + sum[lane];
  }
}
