/* Adds cell tensors, under a weight for each lane, to the values of some matrices.

The loader defines REAL and WEIGHT, the types of the values and of the weights; LANES, and PART, how
many of them a register takes; TERMS; and ENTRIES, a tensor's, as a number or as the member. */

#include <stdint.h>

#define FOR(i, end) for (int64_t i = 0; i < (end); i++)
#define UNROLLED(i, end) _Pragma("GCC unroll 16") FOR(i, end)
#define PARTS (LANES / PART)
/* The weights are read for so many cells at once: the cache cannot follow every row together. */
#define CHUNK (LANES * TERMS > 4 ? 16 : 1)

#if PART == 1
typedef REAL part;
#define LANE(value, lane) (value)
#else
typedef REAL part __attribute__((vector_size(sizeof(REAL) * PART), aligned(sizeof(REAL))));
#define LANE(value, lane) (value)[lane]
#endif

/* See `assembly.scatter.Scatter`. */
struct scatter {
  int64_t count, entries, ahead;
  const int32_t *cells, *slots; /* There are no cells if they are all, in order. */
  const double *tensors[TERMS];
};

/* `rows` has the address of each lane's weights, for one term after another. */
void add_cells(const struct scatter *given, const WEIGHT *const *rows, part *restrict out) {
  const struct scatter scatter = *given;
  part weights[CHUNK][PARTS][TERMS];
  for (int64_t first = 0; first < scatter.count; first += CHUNK) {
    int64_t count = scatter.count - first < CHUNK ? scatter.count - first : CHUNK;
    FOR(t, TERMS)
      FOR(h, PARTS)
        FOR(c, count) {
          int64_t cell = scatter.cells ? scatter.cells[first + c] : first + c;
          part each = {0};
          UNROLLED(lane, PART) LANE(each, lane) = rows[t * LANES + h * PART + lane][cell];
          weights[c][h][t] = each;
        }
    if (CHUNK > 1 && !scatter.cells)
      FOR(row, TERMS * LANES)
        UNROLLED(line, CHUNK / 8)
          __builtin_prefetch(rows[row] + first + 2 * CHUNK + 8 * line, 0, 2);
    FOR(c, count)
      FOR(h, PARTS) {
        int64_t at = (first + c) * ENTRIES;
        if (scatter.ahead && first + c + scatter.ahead < scatter.count) {
          const int32_t *soon = scatter.slots + at + scatter.ahead * ENTRIES;
          UNROLLED(k, ENTRIES) __builtin_prefetch(out + (int64_t)soon[k] * PARTS + h, 1);
        }
        UNROLLED(k, ENTRIES) {
          part sum = weights[c][h][0] * (REAL)scatter.tensors[0][at + k];
          UNROLLED(t, TERMS - 1) sum += weights[c][h][t + 1] * (REAL)scatter.tensors[t + 1][at + k];
          out[(int64_t)scatter.slots[at + k] * PARTS + h] += sum;
        }
      }
  }
}
