/* Triangular solves with the two sides of a factor of multifrontal.c.

The vectors have a row for each unknown, in the order of elimination: the matrices' first loads,
then their second ones, and so on. One pass over the factor serves them all. A load's result does
not depend on its place in the row, nor on the number of registers that the row fills. */

/* The most registers in a row. */
#define SPAN 4

struct side {
  const entry *panels, *inverses;
};

/* Some columns of one side, and the rows from their diagonal down. */
struct panel {
  const entry *numbers, *inverses;
  const int32_t *rows;
  int64_t first, count, height;
};

INLINE struct panel panel_of(const struct plan *plan, const struct front *front, struct side side,
                             int64_t first) {
  int64_t before = first * registers(front->height) * TALL - first * (first - PANEL) / 2;
  return (struct panel){side.panels + front->panel + before, side.inverses + front->first + first,
                        plan->rows + front->rows + first,    front->first + first,
                        MIN(PANEL, front->pivots - first),   front->height - first};
}

/* Take a panel's solved unknowns off one row, or off two, which then share their traffic. */
INLINE void forward_rows(int span, int rows, struct panel p, int64_t i, reg *x) {
  const entry *row[2];
  reg *solved = x + p.first * span, value[2][SPAN];
  UNROLLED(r, 0, rows) {
    row[r] = p.numbers + row_of(i + r, p.count);
    UNROLLED(n, 0, span) value[r][n] = x[p.rows[i + r] * span + n];
  }
  FOR(k, 0, MIN(i, p.count)) {
    fetch(row[0] + rows * k * TALL + AHEAD, rows);
    reg along[2];
    UNROLLED(r, 0, rows) along[r] = spread(row[r][k * TALL]);
    UNROLLED(n, 0, span) {
      reg known = kept(solved[k * span + n]);
      UNROLLED(r, 0, rows) value[r][n] -= known * along[r];
    }
  }
  UNROLLED(r, 0, rows)
    UNROLLED(n, 0, span)
      x[p.rows[i + r] * span + n] =
          rows == 1 && i < p.count ? value[r][n] * p.inverses[i] : value[r][n];
}

/* Add what one row or two contribute to the sums of a panel's unknowns. */
INLINE void backward_rows(int span, int rows, struct panel p, int64_t i, reg *x, reg *sums) {
  const entry *row[2];
  reg value[2][SPAN];
  UNROLLED(r, 0, rows) {
    row[r] = p.numbers + row_of(i + r, p.count);
    UNROLLED(n, 0, span) {
      reg *at = x + p.rows[i + r] * span + n;
      if (rows == 1 && i < p.count) *at = (*at - sums[i * span + n]) * p.inverses[i];
      value[r][n] = *at;
    }
  }
  FOR(k, 0, MIN(i, p.count)) {
    fetch(row[0] - rows * k * TALL - AHEAD, rows);
    reg along[2];
    UNROLLED(r, 0, rows) along[r] = spread(row[r][k * TALL]);
    UNROLLED(n, 0, span) {
      reg sum = sums[k * span + n];
      UNROLLED(r, 0, rows) sum += value[r][n] * along[r];
      sums[k * span + n] = sum;
    }
  }
}

INLINE void forward_across(int span, struct panel p, reg *x) {
  int64_t paired = p.count + (p.height - p.count) % 2;
  FOR(i, 0, paired) forward_rows(span, 1, p, i, x);
  for (int64_t i = paired; i < p.height; i += 2) forward_rows(span, 2, p, i, x);
}

INLINE void backward_across(int span, struct panel p, reg *x) {
  reg sums[PANEL * SPAN];
  int64_t paired = p.count + (p.height - p.count) % 2;
  FOR(k, 0, p.count * span) {
    sums[k] = (reg){0};
    __asm__("");
  }
  for (int64_t i = p.height - 2; i >= paired; i -= 2) backward_rows(span, 2, p, i, x, sums);
  for (int64_t i = paired - 1; i >= 0; i--) backward_rows(span, 1, p, i, x, sums);
}

#if TALL > 1
/* A load or two of one matrix do not fill a register, so these go down the columns instead. */

INLINE void forward_down(int loads, struct panel p, real *x) {
  real *solved = x + p.first * loads;
  for (int64_t i = 0; i < p.height; i += TALL) {
    const real *rows = p.numbers + i * p.count;
    reg sums[2] = {0};
    FOR(k, 0, MIN(i, p.count)) {
      reg column = kept(REG(rows + k * TALL));
      fetch(rows + k * TALL + AHEAD, 1);
      UNROLLED(n, 0, loads) sums[n] += column * solved[k * loads + n];
    }
    if (i < p.count)
      UNROLLED(r, 0, TALL)
        if (i + r < p.count)
          UNROLLED(n, 0, loads) {
            real *at = solved + (i + r) * loads + n;
            fetch(rows + (i + r) * TALL + AHEAD, !n);
            *at = (*at - sums[n][r]) * p.inverses[i + r];
            sums[n] += REG(rows + (i + r) * TALL) * *at;
          }
    if (i + TALL <= p.count) continue;
    real parts[2][TALL];
    UNROLLED(n, 0, loads) REG(parts[n]) = sums[n];
    FOR(r, i < p.count ? p.count - i : 0, MIN(TALL, p.height - i))
      UNROLLED(n, 0, loads) x[p.rows[i + r] * loads + n] -= parts[n][r];
  }
}

INLINE real total(reg x) {
  typedef VECTOR(real, WIDTH / 2) half;
  union {
    reg whole;
    half halves[2];
  } both = {x};
  half sum = both.halves[0] + both.halves[1];
  return WIDTH == 4 ? sum[0] + sum[1] : (sum[0] + sum[WIDTH / 4]) + (sum[1] + sum[WIDTH / 2 - 1]);
}

/* `near` has room for each load's rows of the panel. */
INLINE void backward_down(int loads, struct panel p, real *x, real *near) {
  int64_t padded = registers(p.height) * TALL, last = (uint64_t)(p.count - 1) / TALL * TALL;
  UNROLLED(n, 0, loads)
    REG(near + n * padded + last) = REG(near + (n + 1) * padded - TALL) = (reg){0};
  FOR(i, p.count, p.height)
    UNROLLED(n, 0, loads) near[n * padded + i] = x[p.rows[i] * loads + n];
  const real *ahead = p.numbers + padded * p.count - AHEAD;
  for (int64_t j = last; j >= 0; j -= TALL) {
    const real *columns = p.numbers + j * TALL, *corner = columns + j * p.count;
    reg sums[2][TALL];
    UNROLLED(n, 0, loads)
      UNROLLED(c, 0, TALL) sums[n][c] = (reg){0};
    for (int64_t i = padded - TALL; i >= (j == last ? j : j + TALL); i -= TALL) {
      reg known[2];
      fetch(ahead -= MIN(TALL, p.count - j) * TALL, TALL);
      UNROLLED(n, 0, loads) known[n] = kept(REG(near + n * padded + i));
      UNROLLED(c, 0, TALL) {
        reg column = kept(REG(columns + i * p.count + c * TALL));
        UNROLLED(n, 0, loads) sums[n][c] += column * known[n];
      }
    }
    real found[2][TALL];
    UNROLLED(back, 0, TALL)
      UNROLLED(n, 0, loads) {
        int c = TALL - 1 - back;
        found[n][c] = 0;
        if (j + c >= p.count) continue;
        real *at = x + (p.first + j + c) * loads + n, value = *at - total(sums[n][c]);
        UNROLLED(r, 0, back) value -= corner[c * TALL + TALL - 1 - r] * found[n][TALL - 1 - r];
        *at = near[n * padded + j + c] = found[n][c] = value * p.inverses[j + c];
      }
  }
}
#endif

INLINE void forward_fronts(int slots, const struct plan *plan, int64_t start, int64_t end,
                           struct side lower, entry *x) {
  FOR(f, start, end)
    for (int64_t first = 0; first < plan->fronts[f].pivots; first += PANEL) {
      struct panel p = panel_of(plan, plan->fronts + f, lower, first);
#if TALL > 1
      if (slots < TALL) forward_down(slots, p, x);
#endif
      if (slots >= TALL) forward_across(slots / TALL, p, (reg *)x);
    }
}

INLINE void backward_fronts(int slots, const struct plan *plan, struct side upper, entry *x,
                            entry *near) {
  for (int64_t f = plan->count - 1; f >= 0; f--)
    for (int64_t first = (plan->fronts[f].pivots - 1) / PANEL * PANEL; first >= 0; first -= PANEL) {
      struct panel p = panel_of(plan, plan->fronts + f, upper, first);
#if TALL > 1
      if (slots < TALL) backward_down(slots, p, x, near);
#endif
      if (slots >= TALL) backward_across(slots / TALL, p, (reg *)x);
    }
}

/* The rows of x have one slot, two, or fill SPAN registers. Each number gets its own loops. */
#define BY_SLOTS(function, ...)             \
  (slots == 1   ? function(1, __VA_ARGS__) \
   : slots == 2 ? function(2, __VA_ARGS__) \
                : function(SPAN * TALL, __VA_ARGS__))

/* Take x through the lower side's columns in some of the fronts. After all, it is inv(lower) x. */
APART void forward(int64_t slots, const struct plan *plan, int64_t start, int64_t end,
                   struct side lower, entry *x) {
  BY_SLOTS(forward_fronts, plan, start, end, lower, x);
}

/* Overwrite x with inv(upper') x. */
APART void backward(int64_t slots, const struct plan *plan, struct side upper, entry *x,
                    entry *near) {
  BY_SLOTS(backward_fronts, plan, upper, x, near);
}
