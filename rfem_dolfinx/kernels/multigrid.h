/* The types of the multigrid's kernels.

The loader defines REAL, the type of a number, and BITS, an unsigned one as large; LANES, the number
of systems; WIDTH, the number of their matrices, which is one or LANES; BLOCK and MOTIONS, the dofs
of a fine node and of a coarse one; and REACH, the coarse dofs that a dof draws on.

A matrix is L + D + L', and its values are the rows of L and then D. */

#include <stdint.h>
#include <string.h>

typedef REAL real;

#define VECTOR(type, count) type __attribute__((vector_size(sizeof(type) * (count))))
#define EACH(i, end) for (int64_t i = 0; i < (end); i++)
#define UNROLL(i, end) _Pragma("GCC unroll 16") EACH(i, end)
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define ROW(k, grid, row) \
  for (int64_t k = (grid).starts[row], last = (grid).starts[(row) + 1]; k < last; k++)
#define ROW_BACKWARD(k, grid, row) \
  for (int64_t k = (grid).starts[(row) + 1] - 1, last = (grid).starts[row]; k >= last; k--)
#define LANE(value, lane) ((real *)&(value))[lane]
/* A pass waits on memory, unless it asks for the matrix a page before it needs it. */
#define FETCH(pointer, sign) __builtin_prefetch((const char *)(pointer) + (sign) * 4096)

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

/* See `linalg.aggregation.Grid`, and there `HEAD`. */
#define HEAD 8
typedef struct {
  int64_t size, owned;
  const int64_t *starts;
  const int32_t *columns, *heads;
  const uint8_t *unknown;
  const double *mass;
  const int32_t *targets;
  const float *factors;
} Grid;

/* The magnitude of each number, which is all its bits but the first. */
#define MAGNITUDE(x) ({ \
  union { __typeof__((x) + 0) number; VECTOR(BITS, sizeof(x) / sizeof(real)) bits; } each = {x}; \
  each.bits &= (BITS)-1 >> 1; \
  each.number; })

/* The greater of two, to rounding, if neither is negative. With NaN it is NaN. */
static inline entry greater(entry x, entry y) { return (x + y + MAGNITUDE(x - y)) / 2; }

/* Sums over the rows are kept in registers for so many rows, and then added in float64. */
#define RUN 64
static inline void flush(lanes *parts, int count, double *sums) {
  EACH(i, count * LANES) sums[i] += ((real *)parts)[i];
  memset(parts, 0, count * sizeof(lanes));
}
