/* The choice of an LU's pivots, by factorising one matrix with threshold pivoting.

Pivots come from the rows and columns that a front has fully summed, and those that will not do are
delayed to its parent. See Duff and Reid, "The multifrontal solution of unsymmetric sets of linear
equations", SIAM J. Sci. Stat. Comput. 5 (1984). The factor itself is not kept. */

#include <stdlib.h>

#include "plan.h"

/* Scale rows and columns in turn, by Sinkhorn and Knopp's method, until the magnitudes in each add
up to one within the `slack`. Both scales come as one. */
void equilibrate(int64_t size, int64_t count, const int32_t *rows, const int32_t *columns,
                 const double *magnitudes, int64_t sweeps, double slack, double *scales,
                 double *sums) {
  FOR(sweep, 0, 2 * sweeps) {
    int64_t side = sweep % 2, settled = sweep > 0;
    const int32_t *own = side ? columns : rows, *other = side ? rows : columns;
    double *mine = scales + side * size, *theirs = scales + !side * size;
    FOR(i, 0, size) sums[i] = 0;
    FOR(k, 0, count) sums[own[k]] += magnitudes[k] * theirs[other[k]];
    FOR(i, 0, size)
      if (sums[i] > __DBL_MIN__) {
        settled &= __builtin_fabs(sums[i] * mine[i] - 1) < slack;
        mine[i] = 1 / sums[i];
      }
    if (settled) return;
  }
}

/* A front by columns. Its first rows and columns are `summed`, and the first of those `done`. */
struct dense {
  int64_t size, summed, done;
  double *numbers;
  int32_t *labels; /* The unknown of each summed row, and then of each summed column. */
};

#define AT(front, i, j) (front)->numbers[(j) * (front)->size + (i)]
#define SWAP(type, a, b) \
  ({                     \
    type kept = a;       \
    a = b, b = kept;     \
  })

/* Find a pivot on the diagonal that is a `good` share of its column, or the best that is not below
the `least`, or a good one off the diagonal. Failing those, a root takes what it has. */
static int choose(const struct dense *front, double good, double least, int is_root,
                  int64_t at[2]) {
  double best = 0, best_off = 0;
  int64_t off[2] = {front->done, front->done};
  FOR(j, front->done, front->summed) {
    double top = 0, top_summed = 0, own = __builtin_fabs(AT(front, j, j));
    int64_t row = j;
    FOR(i, front->done, front->size) {
      double size = __builtin_fabs(AT(front, i, j));
      top = size > top ? size : top;
      if (i < front->summed && size > top_summed) top_summed = size, row = i;
    }
    if (own >= good * top) return at[0] = at[1] = j, 1;
    if (own > best * top) best = own / top, at[0] = at[1] = j;
    if (top_summed > best_off * top) best_off = top_summed / top, off[0] = row, off[1] = j;
  }
  if (best >= least) return 1;
  at[0] = off[0], at[1] = off[1];
  return best_off >= good || is_root;
}

static void subtract(double *restrict target, const double *restrict source, double factor,
                     int64_t first, int64_t end) {
  if (factor != 0)
    FOR(i, first, end) target[i] -= factor * source[i];
}

/* Eliminate as many pivots as will do. The columns that are not summed are updated at the end. */
static void eliminate(struct dense *front, double good, double least, int is_root) {
  int64_t size = front->size, summed = front->summed, at[2];
  for (int64_t k = 0; k < summed && choose(front, good, least, is_root, at); k = ++front->done) {
    FOR(j, 0, size) SWAP(double, AT(front, k, j), AT(front, at[0], j));
    FOR(i, 0, size) SWAP(double, AT(front, i, k), AT(front, i, at[1]));
    FOR(side, 0, 2)
      SWAP(int32_t, front->labels[side * summed + k], front->labels[side * summed + at[side]]);
    double inverse = AT(front, k, k) == 0 ? 0 : 1 / AT(front, k, k);
    FOR(i, k + 1, size) AT(front, i, k) *= inverse;
    FOR(j, k + 1, summed)
      subtract(&AT(front, 0, j), &AT(front, 0, k), AT(front, k, j), k + 1, size);
  }
  FOR(j, summed, size)
    FOR(k, 0, front->done)
      subtract(&AT(front, 0, j), &AT(front, 0, k), AT(front, k, j), k + 1, size);
}

/* Add what is left of a child to its parent, its delayed pivots `from` a row on, and free it. */
static void hand_on(struct dense *child, const int32_t *in_parent, struct dense *front,
                    int64_t delayed, int64_t from) {
#define PLACE(i) \
  ((i) < child->summed ? from + (i) - child->done : delayed + in_parent[(i) - child->summed])
  FOR(j, child->done, child->size)
    FOR(i, child->done, child->size) AT(front, PLACE(i), PLACE(j)) += AT(child, i, j);
  FOR(side, 0, 2)
    FOR(i, child->done, child->summed)
      front->labels[side * front->summed + PLACE(i)] = child->labels[side * child->summed + i];
  free(child->numbers);
  child->numbers = 0;
}

/* Write the `order` of the rows, and then of the columns, for a plan with two sides.

Returns 0 on giving up: at a front of over the `most` entries, or for want of memory. */
int64_t choose_pivots(const struct plan *plan, const double *values, double good, double least,
                      int64_t most, int32_t *order) {
  struct dense *all = calloc(plan->count, sizeof *all);
  if (!all) return 0;
  int64_t chosen = 0;
  FOR(f, 0, plan->count) {
    const struct front *shape = plan->fronts + f;
    struct dense *front = all + f;
    int64_t delayed = 0, from = 0;
    FOR(k, shape->children, shape[1].children)
      delayed += all[plan->children[k]].summed - all[plan->children[k]].done;
    int64_t size = front->size = delayed + shape->height;
    front->summed = delayed + shape->pivots;
    if (size * size > most || !(front->numbers = calloc(size * (size + 1), sizeof(double)))) break;
    front->labels = (int32_t *)(front->numbers + size * size);
    FOR(side, 0, 2)
      FOR(k, 0, shape->pivots) front->labels[side * front->summed + delayed + k] = shape->first + k;
    FOR(k, shape->entries, shape[1].entries) {
      int64_t is_above = plan->targets[k] >= plan->stack_length;
      int64_t place = plan->targets[k] % plan->stack_length - shape->corner;
      int64_t i = delayed + place % shape->stride, j = delayed + place / shape->stride;
      AT(front, is_above ? j : i, is_above ? i : j) = values[plan->sources[k]];
    }
    FOR(k, shape->children, shape[1].children) {
      const struct front *below = plan->fronts + plan->children[k];
      struct dense *child = all + plan->children[k];
      hand_on(child, plan->in_parent + below->rows + below->pivots, front, delayed, from);
      from += child->summed - child->done;
    }
    eliminate(front, good, least, shape->height == shape->pivots);
    FOR(side, 0, 2)
      FOR(k, 0, front->done)
        order[side * plan->unknowns + chosen + k] = front->labels[side * front->summed + k];
    chosen += front->done;
  }
  FOR(f, 0, plan->count) free(all[f].numbers);
  free(all);
  return chosen == plan->unknowns;
}
