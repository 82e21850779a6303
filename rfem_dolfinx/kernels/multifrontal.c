/* A multifrontal factorisation A = L U' with no pivoting, of one matrix or of one to each lane.

See Liu, "The multifrontal method for sparse matrix solution", SIAM Review 34 (1992). L and U are
lower triangles of one shape, the two SIDES. If the loader asks for one side, U is L: Cholesky's.

A front is stored by columns: its lower triangle on one side, and its transpose's on the other. Its
part of a side is cut into panels of PANEL columns, each stored as [register of rows][column]. The
reciprocals of the diagonal are kept apart. No result depends on what the stack held before. */

#include "plan.h"
#include "vectors.h"

#define OTHER(side) (SIDES - 1 - (side))
/* The columns that are eliminated or updated at once, and the registers of rows in a tile. Twelve
sums, three rows and a multiplier fill the sixteen registers of AVX2. */
#define BLOCK 4
#define TILE 3
/* The factor and the values are too large for the cache. The first's lines are fetched so many
registers ahead, and the second's, which are scattered, so many entries. */
#define AHEAD (8192 / REGISTER * TALL)
#define SOON 32

/* Start to fetch so many registers. Any address is harmless. */
INLINE void fetch(const void *first, int count) {
  UNROLLED(line, 0, (count * REGISTER + 63) / 64) __builtin_prefetch((char *)first + 64 * line);
}

INLINE int64_t registers(int64_t rows) { return (uint64_t)(rows + TALL - 1) / TALL; }

/* Where a row of a panel starts. Its columns are TALL entries apart. */
INLINE int64_t row_of(uint64_t row, int64_t columns) {
  return row / TALL * TALL * columns + row % TALL;
}

INLINE void clear(const struct plan *plan, entry *column, int64_t first, int64_t end) {
  for (int64_t i = (uint64_t)first / TALL * TALL; i < end; i += TALL) {
    UNROLLED(s, 0, SIDES) REG(column + s * plan->stack_length + i) = (reg){0};
    __asm__(""); /* Else the compiler calls memset, which is slow to start. */
  }
}

/* How far the assembly of a front has come. */
struct assembly {
  const wide *values;
  int64_t entry, piece;
};

/* Add the matrix's entries and the children's updates to a front's columns, before the `end`.
They go so many entries past their own places. */
INLINE void assemble(const struct plan *plan, const struct front *front, struct assembly *done,
                     int64_t end, entry *stack, int64_t shift) {
  int64_t k = done->entry, p = done->piece, apart = plan->stack_length;
  int64_t last = plan->fronts[plan->count].entries - 1;
  int64_t bound = front->corner + end * front->stride;
  for (; k < front[1].entries; k++) {
    int64_t target = plan->targets[k];
    if (TALL == 1 && target - (SIDES == 2 && target >= apart) * apart >= bound) break;
    entry value;
    narrow(&value, done->values[plan->sources[k]]);
    stack[target + shift] += value;
    if (TALL == 1) fetch(done->values + plan->sources[MIN(k + SOON, last)], PARTS);
  }
#if TALL == 1
  for (; p < front[1].pieces && plan->pieces[p].column < end; p++) {
    struct piece piece = plan->pieces[p];
    entry *source = stack + piece.source, *target = stack + piece.target + shift;
    FOR(i, piece.first, piece.end) {
      int64_t row = plan->in_parent[i];
      UNROLLED(s, 0, SIDES) target[s * apart + row] += source[s * apart];
      source++;
    }
  }
#else
  for (; p < front[1].pieces; p++) {
    struct piece piece = plan->pieces[p];
    words moves = ((const words *)plan->moves)[piece.moves];
    entry *source = stack + piece.source, *target = stack + piece.target;
    FOR(j, piece.first, piece.end) {
      entry *column = target + plan->in_parent[j] * front->stride;
      UNROLLED(s, 0, SIDES) REG(column + s * apart) += rearranged(REG(source + s * apart), moves);
      source += piece.stride;
    }
  }
#endif
  done->entry = k, done->piece = p;
}

INLINE void update_tile(int height, entry *target, int64_t stride, int64_t columns,
                        const entry *own, int64_t step, const entry *other[BLOCK], int64_t depth,
                        int filled) {
  /* Summed apart from the front's entry, so that small terms are not rounded away. */
  reg sums[BLOCK][TILE];
  UNROLLED(c, 0, BLOCK)
    UNROLLED(r, 0, height) sums[c][r] = (reg){0};
  int64_t k = 0;
  do {
    reg rows[TILE];
    UNROLLED(r, 0, height) rows[r] = kept(REG(own + r * step + k));
    UNROLLED(c, 0, BLOCK) {
      reg along = spread(other[c][k]);
      UNROLLED(r, 0, height) sums[c][r] -= rows[r] * along;
    }
  } while ((k += TALL) < depth * TALL);
  UNROLLED(c, 0, BLOCK)
    if (c < columns)
      UNROLLED(r, 0, height) {
        entry *at = target + c * stride + r * TALL;
        REG(at) = filled ? REG(at) + sums[c][r] : sums[c][r];
      }
}

/* Take own[j:, :j] other[j:, :j]' off some columns from the j-th, or off zero if not filled. */
INLINE void update(entry *column, int64_t stride, int64_t j, int64_t columns, const entry *own,
                   const entry *other, int64_t count, int64_t rows, int filled) {
  int64_t step = count * TALL, depth = MIN(j, count), end = registers(rows), i = (uint64_t)j / TALL;
  const entry *across[BLOCK];
  UNROLLED(c, 0, BLOCK) across[c] = other + row_of(MIN(j + c, rows - 1), count);
#define UPDATE_TILE(height)                                                                    \
  update_tile(height, column + i * TALL, stride, columns, own + i * step, step, across, depth, \
              filled)
  for (; i + TILE <= end; i += TILE) UPDATE_TILE(TILE);
  if (end - i == 2) UPDATE_TILE(2);
  if (end - i == 1) UPDATE_TILE(1);
}

/* Turn some columns of a front from the j-th, which `update` has been over, into the factor's. */
INLINE void eliminate(int columns, const struct plan *plan, const entry *column, int64_t stride,
                      int64_t j, entry *panel, int64_t count, int64_t rows, entry *inverses) {
  /* The roots are left out of the chain from one pivot to the next, which sets the pace. */
  entry corner[SIDES][BLOCK][BLOCK], ratio[SIDES][BLOCK][BLOCK], scale[SIDES][BLOCK];
  UNROLLED(c, 0, columns) {
    UNROLLED(s, 0, SIDES)
      UNROLLED(r, c, columns) {
        corner[s][r][c] = column[s * plan->stack_length + c * stride + j + r];
        UNROLLED(k, 0, c) corner[s][r][c] -= corner[s][r][k] * ratio[OTHER(s)][c][k];
      }
    entry reciprocal = 1 / corner[0][c][c];
    UNROLLED(s, 0, SIDES)
      UNROLLED(r, c + 1, columns) ratio[s][r][c] = corner[s][r][c] * reciprocal;
    scale[SIDES - 1][c] = (entry){0} + 1;
    scale[0][c] = SIDES == 1 ? reciprocal * square_root(corner[0][c][c]) : reciprocal;
    UNROLLED(s, 0, SIDES) inverses[s * plan->unknowns + j + c] = scale[OTHER(s)][c];
  }
  UNROLLED(s, 0, SIDES) {
    const entry *source = column + s * plan->stack_length;
    entry *target = panel + s * plan->factor_length + j * TALL;
    int64_t i = TALL == 1 ? j + columns : (uint64_t)j / TALL * TALL;
    if (TALL == 1)
      UNROLLED(r, 1, columns)
        UNROLLED(c, 0, r) target[(j + r) * count + c] = corner[s][r][c] * scale[s][c];
    for (; i < rows; i += TALL) {
      reg parts[BLOCK];
      UNROLLED(c, 0, columns) {
        parts[c] = REG(source + c * stride + i);
        UNROLLED(k, 0, c) parts[c] -= parts[k] * ratio[OTHER(s)][c][k];
        if (TALL > 1 && i <= j) parts[c] = cleared(parts[c], j + c + 1 - i);
        fetch(target + i * count + c * TALL + AHEAD, 1);
        REG(target + i * count + c * TALL) = parts[c] * scale[s][c];
      }
    }
  }
}

/* Factorise the panel that starts at a front's `first` pivot, and update the rest of the front.

In lanes a front outgrows the nearest cache, so the first panel assembles each block of columns as
it comes to it. Its own columns are needed no further, and share the room at the stack's end. If
it is the only panel, the other blocks are packed: each has only the rows from its diagonal down. */
APART void factorise_panel(const struct plan *plan, const struct front *front, int64_t first,
                           struct assembly *done, entry *stack, entry *panel, entry *inverses) {
  int64_t stride = front->stride, rows = front->height - first;
  int64_t count = MIN(PANEL, front->pivots - first), filled = TALL > 1 || first;
  for (int64_t j = 0, columns, next = front->corner; j < rows; j += columns) {
    columns = MIN(BLOCK, (j < count ? count : rows) - j);
    int64_t own = front->corner + first * (stride + 1) + j * stride;
    int64_t place = filled || j >= count ? own : plan->stack_length - BLOCK * stride;
    int64_t shift = place - own, step = stride;
    if (!filled && j >= count && count == front->pivots)
      step = rows - j, place = next - j, next += columns * step;
    entry *column = stack + place;
    if (j)
      FOR(s, 0, SIDES)
        update(column + s * plan->stack_length, step, j, columns, panel + s * plan->factor_length,
               panel + OTHER(s) * plan->factor_length, count, rows, filled);
    if (!filled) {
      if (!j) clear(plan, column, 0, columns * stride);
      assemble(plan, front, done, j + columns, stack, shift);
    }
    if (j < count)
      UNROLLED(each, 1, BLOCK + 1)
        if (columns == each) eliminate(each, plan, column, stride, j, panel, count, rows, inverses);
  }
}

/* The fronts come in order. A lane with a bad pivot gets NaN or infinity in its factor. */
static void factorise_front(const struct plan *plan, const struct front *front, const wide *values,
                            entry *stack, entry *factor, entry *inverses) {
  struct assembly done = {values, front->entries, front->pieces};
  if (TALL > 1) {
    FOR(j, 0, front->height)
      clear(plan, stack + front->corner + j * front->stride, j, front->height);
    assemble(plan, front, &done, front->height, stack, 0);
  }
  entry *panel = factor + front->panel;
  for (int64_t first = 0; first < front->pivots; first += PANEL) {
    factorise_panel(plan, front, first, &done, stack, panel, inverses + front->first + first);
    panel += registers(front->height - first) * TALL * MIN(PANEL, front->pivots - first);
  }
}
