// The loop over cells or facets around one of FFCx's kernels, a query or a cell to a lane.
//
// The file that includes this defines `tabulate`, and:
//   SIDES, NODES        the cells of an entity, and the geometry's nodes in each
//   ROWS, COLUMNS       the shape of one cell's tensor; an entity's is SIDES times that each way
//   HEIGHT, WIDTH       the shape of an entity's tensor
//   VALUES, CONSTANTS   the lengths of w and c
//   EACH_FUNCTION(DO)   DO(index among the terminals, place in w, dofs in a cell) for each
//   EACH_CONSTANT(DO)   the same, with the place in c and the size
//   ENTRIES             the entries of the tensor that the kernel writes
//   ACROSS_CELLS        whether the lanes are cells of one query. No dof is then transformed.
#include <stdlib.h>
#include <string.h>

// Dof transformations less the identity, sparse: cell c's entries are from starts[kinds[c]] on.
typedef struct {
  int64_t length;
  const int32_t *dofs, *kinds, *starts, *rows, *columns;
  const double *factors;
} Space;

typedef struct {
  int64_t count;
  const int32_t (*entities)[SIDES][3];  // The cell, the entity's index in it, its permutation.
  const int32_t (*nodes)[NODES];
  const double (*points)[3];
  const int32_t *slots;  // For each entity, where each written entry goes, or -1.
  Space spaces[];        // The test space, the trial space, then the terminals'.
} Job;

typedef double loose __attribute__((vector_size(8 * LANES), aligned(8)));
const int lane_count = LANES;
// A dof transformation mixes only entries that are written together: those of one element.
const int written[] = {ENTRIES}, written_count = sizeof written / sizeof *written;

static inline lanes gather(const double *const *rows, int64_t at) {
  lanes x;
#pragma GCC unroll 8
  EACH_LANE x[l] = rows[l][at];
  return x;
}

// Multiply a vector, whose entries lie `step` apart, by a cell's transformation or its transpose.
static inline void transform(const Space *s, int cell, bool transposed, lanes *x, int step) {
  const int first = s->starts[s->kinds[cell]], count = s->starts[s->kinds[cell] + 1] - first;
  if (!count) return;
  const int32_t *to = transposed ? s->columns : s->rows, *from = transposed ? s->rows : s->columns;
  lanes old[count];
  for (int k = 0; k < count; k++) old[k] = x[from[first + k] * step];
  for (int k = 0; k < count; k++) x[to[first + k] * step] += s->factors[first + k] * old[k];
}

#define READ_CONSTANT(t, place, n) \
  for (int i = 0; i < n; i++) c[place + i] = gather(rows[t], i);

// Add lane l of entry k to out[its slot * stride + l], for the first `used` lanes.
// Terminal t of lane l reads rows[t][l]. Returns 1 if there was no memory.
int assemble(const Job *job, const double *const (*rows)[LANES], double *out, int64_t stride,
             int used) {
  const Space *spaces = job->spaces + 2;
  // Values that are read again and again are first set side by side, and then take one load.
#define IS_REREAD(t, n) (!ACROSS_CELLS && job->count * SIDES * n >= 2 * spaces[t].length)
#define ROOM(t, place, n) +(IS_REREAD(t, n) ? spaces[t].length : 0)
  const size_t own = HEIGHT * WIDTH + VALUES + CONSTANTS + 1;
  lanes *A = aligned_alloc(sizeof(lanes), (own EACH_FUNCTION(ROOM)) * sizeof(lanes));
  if (!A) return 1;
  memset(A, 0, own * sizeof(lanes));
  lanes *w = A + HEIGHT * WIDTH, *c = w + VALUES;
  double *sink = (double *)(c + CONSTANTS);
  const int count = sizeof written / sizeof *written;
  EACH_CONSTANT(READ_CONSTANT)

#if ACROSS_CELLS
  for (int64_t e = 0; e < job->count; e += LANES) {
    used = job->count - e < LANES ? job->count - e : LANES;
    int64_t cell[LANES];
    EACH_LANE cell[l] = job->entities[e + (l < used ? l : 0)][0][0];
    lanes x[NODES][3];
    for (int i = 0; i < NODES; i++) {
      const double *point[LANES];
      EACH_LANE point[l] = job->points[job->nodes[cell[l]][i]];
      for (int axis = 0; axis < 3; axis++) x[i][axis] = gather(point, axis);
    }
#define READ_FUNCTION(t, place, n)                                   \
  for (int i = 0; i < n; i++) {                                      \
    const double *value[LANES];                                      \
    EACH_LANE value[l] = rows[t][0] + spaces[t].dofs[cell[l] * n + i]; \
    w[place + i] = gather(value, 0);                                 \
  }
    EACH_FUNCTION(READ_FUNCTION)
    tabulate(A, w, c, &x[0][0], NULL, NULL);
    for (int l = 0; l < used; l++)
      for (int i = 0; i < count; i++) {
        const int slot = job->slots[(e + l) * count + i];
        *(slot < 0 ? sink : out + slot * stride) += A[written[i]][l];
      }
    for (int i = 0; i < count; i++) A[written[i]] = SPREAD(0);
  }
#else
  const Space *test = job->spaces, *trial = test + 1;
  lanes *room = A + own;
#define SET_SIDE_BY_SIDE(t, place, n)                 \
  const lanes *copy##t = IS_REREAD(t, n) ? room : NULL; \
  for (int64_t i = 0; copy##t && i < spaces[t].length; i++) *room++ = gather(rows[t], i);
  EACH_FUNCTION(SET_SIDE_BY_SIDE)
  for (int64_t e = 0; e < job->count; e++) {
    double x[SIDES][NODES][3];
    int local[SIDES];
    uint8_t permutation[SIDES];
    for (int side = 0; side < SIDES; side++) {
      const int64_t cell = job->entities[e][side][0];
      local[side] = job->entities[e][side][1], permutation[side] = job->entities[e][side][2];
      for (int i = 0; i < NODES; i++) memcpy(x[side][i], job->points[job->nodes[cell][i]], 24);
#define READ_FUNCTION(t, place, n)                                                     \
  {                                                                                    \
    const int32_t *dofs = spaces[t].dofs + cell * n;                                   \
    lanes *to = w + place + side * n;                                                  \
    for (int i = 0; i < n; i++) to[i] = copy##t ? copy##t[dofs[i]] : gather(rows[t], dofs[i]); \
    if (spaces[t].kinds) transform(spaces + t, cell, true, to, 1);                     \
  }
      EACH_FUNCTION(READ_FUNCTION)
    }
    tabulate(A, w, c, &x[0][0][0], local, permutation);
    for (int side = 0; side < SIDES; side++) {
      const int cell = job->entities[e][side][0];
      for (int j = 0; test->kinds && j < WIDTH; j++)
        transform(test, cell, false, A + side * ROWS * WIDTH + j, WIDTH);
      for (int i = 0; trial->kinds && i < HEIGHT; i++)
        transform(trial, cell, false, A + i * WIDTH + side * COLUMNS, 1);
    }
    for (int i = 0; i < count; i++) {
      const int k = written[i], slot = job->slots[e * count + i];
      double *to = slot < 0 ? sink : out + slot * stride;
      if (used == LANES) {
        *(loose *)to += A[k];
      } else {
        for (int l = 0; l < used; l++) to[l] += A[k][l];
      }
      A[k] = SPREAD(0);
    }
  }
#endif
  free(A);
  return 0;
}
