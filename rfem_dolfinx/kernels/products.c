/* The products of residual.c for one matrix in float64, as `linalg.products` calls them. */

#define REGISTER 32
#define PRECISION 8
#define LANES 1

#include "plan.h"
#include "vectors.h"
#include "residual.c"

/* Take each row's product off `out`. `sums` gets its energy, and that of the terms' magnitudes. */
void symmetric_forces(const struct pattern *pattern, const wide *values, int64_t count,
                      const wide *rows, wide *out, wide *sums) {
  FOR(k, 0, count) {
    int64_t first = k * pattern->size;
    subtract_symmetric(pattern, values, rows + first, (wide){1}, out + first, sums + 2 * k);
  }
}

/* The same, but for the energies. It needs the rows' magnitudes. */
void general_forces(const struct pattern *pattern, const double *values, int64_t transpose,
                    int64_t count, const double *rows, const double *magnitudes, double *out,
                    double *sums) {
  FOR(k, 0, count) {
    int64_t first = k * pattern->size;
    subtract_general(pattern, values, transpose, rows + first, magnitudes + first, out + first,
                     sums + 2 * k + 1);
  }
}
