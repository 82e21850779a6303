/* The symbolic phase of a sparse factorisation: which entries fill in, and where.

A pattern is given by rows, as `starts` and `columns`, and holds the lower triangle. See Liu, "The
role of elimination trees in sparse factorization", SIMAX 11 (1990). */

#include "plan.h"

#define EACH_BIT(i, w, words, set)                         \
  FOR(w, 0, words)                                         \
    for (uint64_t left = (set), i; left; left &= left - 1) \
      if (i = 64 * w + __builtin_ctzll(left), 1)
#define FLIP(a, b) graph[(a) * words + (b) / 64] ^= 1ull << (b) % 64

/* Link two unknowns. Each one's `fill` counts the pairs of its neighbours that are not linked. */
static void join(uint64_t a, uint64_t b, int64_t words, uint64_t *graph, int32_t *degree,
                 int32_t *fill) {
  int32_t common = 0;
  EACH_BIT(both, w, words, graph[a * words + w] & graph[b * words + w]) fill[both]--, common++;
  fill[a] += degree[a]++ - common, fill[b] += degree[b]++ - common;
  FLIP(a, b), FLIP(b, a);
}

/* Order the unknowns so that each pivot fills in as few entries as any would, given `count` pairs.

See Tinney and Walker, Proc. IEEE 55 (1967), scheme 3. The `graph` has a row of bits for each
unknown. It and the next two come as zero. Returns 0 on giving up, past the `most` entries. */
int64_t least_fill(int64_t size, int64_t count, const int32_t *rows, const int32_t *columns,
                   int64_t most, uint64_t *graph, int32_t *degree, int32_t *fill, int32_t *order) {
  int64_t words = (size + 63) / 64;
  FOR(k, 0, count) join(rows[k], columns[k], words, graph, degree, fill);
  FOR(step, 0, size) {
    int32_t least = INT32_MAX, pivot = 0;
    FOR(i, 0, size) least = fill[i] < least ? fill[i] : least;
    while (fill[pivot] != least) pivot++;
    if ((most -= degree[pivot]) < 0) return 0;
    const uint64_t *near = graph + pivot * words;
    if (least)
      EACH_BIT(a, v, words, near[v])
        EACH_BIT(b, w, words, near[w] & ~graph[a * words + w])
          if (a != b) join(a, b, words, graph, degree, fill);
    EACH_BIT(a, w, words, near[w]) fill[a] -= degree[a]-- - degree[pivot], FLIP(a, pivot);
    order[step] = pivot, fill[pivot] = INT32_MAX;
  }
  return 1;
}

/* Find the elimination tree, and how many entries the factor has below each pivot.

`parent` comes as -1, and `below` as zero. Returns 0 on giving up, past the `most` entries. */
int64_t count_columns(int64_t size, const int32_t *starts, const int32_t *columns, int64_t most,
                      int32_t *parent, int32_t *below, int32_t *seen) {
  int64_t entries = 0;
  FOR(row, 0, size) {
    seen[row] = row;
    FOR(k, starts[row], starts[row + 1])
      for (int32_t column = columns[k]; seen[column] != row; column = parent[column]) {
        seen[column] = row;
        below[column]++;
        entries++;
        if (parent[column] < 0) parent[column] = row;
      }
    if (entries > most) return 0;
  }
  return 1;
}

/* Join columns into relaxed supernodes, wherever the zeros cost less than a front saves.

The costs are in multiply-adds: of a front, of each entry that it hands to its parent, and of each
that it keeps. `pivots` and `span` are work space, which comes as one. `label` leaves equal within a
supernode, and rising in postorder. */
void amalgamate(int64_t size, const int32_t *parent, const int32_t *below, int64_t front_cost,
                int64_t update_cost, int64_t entry_cost, int32_t *pivots, int32_t *span,
                int32_t *label) {
  FOR(column, 0, size) {
    int64_t above = parent[column], rest = below[column], mine = pivots[column];
    if (above < 0) continue;
    span[above] += span[column];
    int64_t height = pivots[above] + below[above], zeros = mine * (height - rest);
    int64_t cost = zeros * (entry_cost + (height + rest + mine) / 2);
    if (cost <= front_cost + update_cost * rest * (rest + 1) / 2) {
      pivots[above] += mine;
      pivots[column] = 0;
    }
  }
  /* Each subtree takes a range of labels from the end of its parent's. `span` then holds the end of
  what is left of that range. */
  int32_t end = size;
  for (int64_t column = size - 1; column >= 0; column--) {
    int32_t above = parent[column], *left = above < 0 ? &end : span + above, last = *left - 1;
    *left -= span[column];
    span[column] = last;
    label[column] = pivots[column] ? last : label[above];
  }
}

/* List the rows of each front, in rising order.

Given are the front that eliminates each column, and each front's first column, parent, and start in
`rows`. `filled` comes as the numbers of pivots, and `rows` as -1. `in_parent` gets the place of
each row below the pivots in the parent's front, and `in_front` that of each entry's row in its own.
*/
void list_rows(int64_t size, const int32_t *starts, const int32_t *columns, const int64_t *front_of,
               const int64_t *first, const int64_t *parent, const int64_t *row_starts,
               int64_t *filled, int32_t *rows, int32_t *in_parent, int32_t *in_front) {
  FOR(row, 0, size) {
    int64_t home = front_of[row], own = row - first[home];
    rows[row_starts[home] + own] = row;
    FOR(k, starts[row], starts[row + 1]) {
      int32_t *place = in_front + k;
      for (int64_t front = front_of[columns[k]];; front = parent[front]) {
        int64_t next = row_starts[front] + filled[front];
        *place = front == home ? own : filled[front] - 1;
        if (front == home || rows[next - 1] == row) break;
        *place = filled[front]++;
        rows[next] = row;
        place = in_parent + next;
      }
    }
  }
}

/* Place each front, from its start to its parent's, and return the length of it all.

Odd and even generations have a stack each, so a front never lies on top of its children and nothing
is moved. The two grow towards each other. `side` and `held` are work space, which comes as zero. */
int64_t place_fronts(int64_t count, const int64_t *parent, const int64_t *sizes, int64_t *side,
                     int64_t *held, int64_t *places) {
  int64_t tops[2] = {0, 0}, length = 0;
  for (int64_t front = count - 1; front >= 0; front--)
    side[front] = parent[front] < 0 || !side[parent[front]];
  FOR(front, 0, count) {
    int64_t mine = side[front], size = sizes[front];
    places[front] = mine ? -tops[1] - size : tops[0];
    if (tops[0] + tops[1] + size > length) length = tops[0] + tops[1] + size;
    tops[!mine] -= held[front];
    if (parent[front] >= 0) tops[mine] += size, held[parent[front]] += size;
  }
  FOR(front, 0, count) places[front] += length * side[front];
  return length;
}
