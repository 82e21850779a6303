/* The plan of a multifrontal factorisation, as `linalg.symbolic` makes it. Places count entries. */

#include <stdint.h>

#define FOR(i, first, end) for (int64_t i = (first); i < (end); i++)

struct front {
  int64_t first, pivots, height;           /* Its first pivot, and how many pivots and rows. */
  int64_t rows, children, entries, pieces; /* Where its lists start. The next front's end them. */
  int64_t corner, stride, panel; /* Its place and stride in the stack, and in the factor. */
};

/* A run of a child's update, and the places in the stack where it starts and to which it is added.
In lanes it is a column. Else it is the rows that go to one register, through all their columns. */
struct piece {
  int32_t source, target, first, end; /* The last two bound its entries of `in_parent`. */
  int32_t column, stride, moves; /* The parent's column; or the child's stride, and the rows. */
};

struct plan {
  int64_t count, unknowns, stack_length, factor_length; /* The lengths are those of one side. */
  const struct front *fronts;                           /* In postorder. */
  const int32_t *rows,
      *in_parent; /* Each row's unknown, pivots first, and its row in the parent. */
  const int32_t *children;
  const int32_t *sources, *targets; /* Each entry's place among the values, and in the stack. */
  const struct piece *pieces;
  const void *moves; /* The ways to spread a piece over its register. */
};
