/* The passes of conjugate gradients that are no part of a cycle. */

#include "multigrid.h"

/* Find the greatest magnitude in each lane's row. */
void peaks(int64_t size, const double *const *rows, double *found) {
  EACH(lane, LANES) {
    uint64_t most[8] = {0};  /* Magnitudes are in the order of their bits, with NaN last. */
    const uint64_t *bits = (const uint64_t *)rows[lane];
    int64_t i = 0;
#define NOTE(at, value) most[at] = most[at] > ((value) & INT64_MAX) ? most[at] : (value) & INT64_MAX
    for (; i + 8 <= size; i += 8) EACH(j, 8) NOTE(j, bits[i + j]);
    for (; i < size; i++) NOTE(0, bits[i]);
    EACH(j, 8) NOTE(0, most[j]);
    memcpy(found + lane, most, sizeof(double));
  }
}

/* Put a row in each lane, times that lane's scale. */
void to_lanes(int64_t size, const double *const *rows, const double *scales, lanes *out) {
  EACH(i, size) {
    lanes value;
    UNROLL(lane, LANES) LANE(value, lane) = rows[lane][i] * scales[lane];
    out[i] = value;
  }
}

/* Set the free dofs of each row that is not null to its unit times guess + correction. */
void from_lanes(int64_t size, const uint8_t *free, const lanes *guess, const lanes *correction,
                const double *units, double *const *rows) {
  for (int64_t first = 0; first < size; first += RUN) EACH(lane, LANES) {
    double *row = rows[lane], unit = units[lane];
    for (int64_t i = first; row && i < first + RUN && i < size; i++)
      if (free[i]) row[i] = ((double)LANE(guess[i], lane) + LANE(correction[i], lane)) * unit;
  }
}

/* Set `force` to A x, and take it off `right`.

Given `differences`, an entry multiplies the difference between two nodes' values, and the row
`sums`, if any, take the place of the rounded diagonal. Then a stiff island at any level exerts no
force. The three totals get x' A x, the sum of its terms' magnitudes, and x' D x. */
void residual(const Grid *grid, const entry *values, int64_t differences, const entry *sums,
              const lanes *x, lanes *force, lanes *right, double *totals) {
  const Grid g = *grid;
  const entry *diagonal = values + g.starts[g.size];
  const real anchored = differences;
  lanes parts[3] = {0};
  memset(totals, 0, 3 * LANES * sizeof(double));
  EACH(row, g.size) {
    const uint64_t mine = (uint64_t)row % BLOCK;
    const lanes *node = x + row - mine, here = x[row], own = diagonal[row] * here;
    lanes total = (1 - anchored) * own, gross = total * x[row];
    ROW(k, g, row) {
      FETCH(values + k, 1);
      const uint64_t column = g.columns[k], other = column % BLOCK;
      const lanes pull = values[k] * (x[column] - anchored * node[other]);
      const lanes back = here - anchored * x[column - other + mine];
      total += pull;
      force[column] += values[k] * back;
      gross += MAGNITUDE(pull * back);
    }
    if (sums) EACH(other, BLOCK) {
      const lanes pull = sums[row * BLOCK + other] * node[other];
      total += pull;
      gross += MAGNITUDE(pull * x[row]);
    }
    force[row] = total;
    parts[1] += gross;
    parts[2] += own * x[row];
    if (row % RUN == 0) flush(parts, 3, totals);
  }
  for (int64_t row = g.size - 1; row >= 0; row--) {
    right[row] -= force[row];
    parts[0] += force[row] * x[row];
    if (row % RUN == 0) flush(parts, 3, totals);
  }
}

/* Set direction = z + beta * direction, and add alpha times that to the correction.

`total` gets force' correction if there is a force, and else the squared L2 norm of the solution. */
void advance(const Grid *grid, const lanes *z, const lanes *steps, lanes *direction,
             lanes *correction, const lanes *guess, const lanes *force, double *total) {
  const lanes alpha = steps[0], beta = steps[1];
  lanes part = {0};
  memset(total, 0, LANES * sizeof(double));
  for (int64_t row = grid->size - 1; row >= 0; row--) {
    const lanes turned = direction[row] = z[row] + beta * direction[row];
    const lanes moved = correction[row] += alpha * turned;
    if (force) part += force[row] * moved;
    else part += (guess[row] + moved) * (guess[row] + moved) * (real)grid->mass[row];
    if (row % RUN == 0) flush(&part, 1, total);
  }
}
