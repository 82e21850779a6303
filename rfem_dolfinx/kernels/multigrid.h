/* The types of the multigrid's kernels.

The loader defines REAL, the type of a number; LANES, the number of systems; WIDTH, the number of
their matrices, which is one or LANES; BLOCK, the components at a node; and REACH, the coarse dofs
that a dof draws on. A matrix is L + D + L', and its values are the rows of L and then D. */

#include <stdint.h>
#include <string.h>

typedef REAL real;

#define VECTOR(type, count) type __attribute__((vector_size(sizeof(type) * (count))))
#define EACH(i, end) for (int64_t i = 0; i < (end); i++)
#define ROW(k, grid, row) \
  for (int64_t k = (grid).starts[row], last = (grid).starts[(row) + 1]; k < last; k++)
#define LANE(value, lane) ((real *)&(value))[lane]
/* The bytes by which a sweep fetches the matrix ahead of its use. */
#define AHEAD 1024

/* A number for each system, and one for each matrix. */
#if LANES == 1
typedef real lanes;
#else
typedef VECTOR(real, LANES) lanes;
#endif
#if WIDTH == 1
typedef real entry;
#else
typedef lanes entry;
#endif

/* See `linalg.aggregation.Grid`. */
typedef struct {
  int64_t size, owned;
  const int64_t *starts;
  const int32_t *columns;
  const uint8_t *unknown;
  const double *mass;
  const int32_t *targets;
  const double *factors;
} Grid;

/* The compiler turns these loops into single instructions. The greater of x and NaN is NaN. */
#define ABSOLUTE(x) _Generic(x, float: __builtin_fabsf, double: __builtin_fabs)(x)
#define ELEMENTWISE(name, type, formula)                        \
  static inline type name(type left, type right) {              \
    _Pragma("GCC unroll 16") EACH(lane, sizeof(type) / sizeof(real)) { \
      real x = LANE(left, lane), y = LANE(right, lane);         \
      LANE(left, lane) = formula;                               \
    }                                                           \
    return left;                                                \
  }
ELEMENTWISE(greater, entry, x > y ? x : y)
ELEMENTWISE(plus_magnitude, entry, x + ABSOLUTE(y))
ELEMENTWISE(lanes_plus_magnitude, lanes, x + ABSOLUTE(y))

/* Sums over the rows are kept in registers for so many rows, and then added in float64. */
#define RUN 64
static inline void flush(lanes *parts, int count, double *sums) {
  EACH(i, count * LANES) sums[i] += ((real *)parts)[i];
  memset(parts, 0, count * sizeof(lanes));
}
