/* The entries below the diagonal that cells couple. See `assembly.cell_pattern`. */

#include "plan.h"

/* `ends` and `starts` come as zero, and `latest` as -1. `places` has room for all the dofs. */
void fill_pattern(int64_t cells, int64_t corners, int64_t size, const int32_t *dofs,
                  int64_t *starts, int32_t *columns, int32_t *slots, int64_t *ends, int32_t *latest,
                  int32_t *places) {
  int64_t entries = corners * (corners + 1) / 2, count = 0, at = 0;
  /* List the places at which each dof appears. */
  FOR(k, 0, cells * corners) ends[dofs[k] + 1]++;
  FOR(dof, 0, size) ends[dof + 1] += ends[dof];
  FOR(k, 0, cells * corners) places[ends[dofs[k]]++] = k;
  FOR(row, 0, size) {
    for (; at < ends[row]; at++) {
      int64_t cell = places[at] / (int32_t)corners, i = places[at] - cell * corners;
      FOR(j, 0, corners) {
        int64_t column = dofs[cell * corners + j], high = i > j ? i : j;
        if (column >= row) continue;
        if (latest[column] < starts[row]) latest[column] = count, columns[count++] = column;
        slots[cell * entries + high * (high - 1) / 2 + i + j] = latest[column];
      }
    }
    starts[row + 1] = count;
  }
  FOR(cell, 0, cells)
    FOR(i, 0, corners) slots[cell * entries + i * (i + 3) / 2] = count + dofs[cell * corners + i];
}
