/* The numbers of a multigrid: coarse matrices, the coarsest one's factor, and local eigenvalues. */

#include "multigrid.h"

/* How many scattered entries to ask for before they are needed. */
#define LOOK_AHEAD 64

/* Set `coarse` to P' A P, as the sum of P' (L + D / 2) P and its transpose.

Where entry k joins coarse dofs i > j, their own entry is at `starts[i] + shifts[k] + j`. */
void galerkin(const Grid *fine, const Grid *next, const int32_t *shifts, const entry *values,
              entry *coarse) {
  const Grid g = *fine, c = *next;
  const int64_t diagonal = c.starts[c.size];
  memset(coarse, 0, (diagonal + c.size) * sizeof(entry));
  EACH(row, g.size) {
    int64_t mine[REACH];
    real factors[REACH];
    UNROLL(s, REACH) mine[s] = g.targets[row * REACH + s], factors[s] = g.factors[row * REACH + s];
    if (factors[0] == 0) continue;
    const int64_t home = mine[0] - (uint64_t)mine[0] % MOTIONS;
    entry own[MOTIONS] = {0}; /* The row of (L + D / 2) P, within the dof's own aggregate. */
    UNROLL(s, REACH) own[mine[s] - home] += values[g.starts[g.size] + row] * (factors[s] / 2);
    ROW(k, g, row) {
      const int64_t at = g.columns[k] * (int64_t)REACH, shift = shifts[k], first = g.targets[at];
      const entry value = values[k];
      FETCH(values + k, 1);
      if (shift == INT32_MIN) continue;
      if (MOTIONS == 1) { /* A branch would cost more than the sum. */
        const int64_t high = MAX(home, first), within = -(home == first);
        const int64_t across = c.starts[high] + shift + home + first - high;
        coarse[(across & ~within) | ((diagonal + home) & within)] += value;
      } else if (first < home) {
        entry *rows[REACH];
        UNROLL(s, REACH) rows[s] = coarse + c.starts[mine[s]] + shift;
        UNROLL(t, REACH) {
          const int64_t other = g.targets[at + t];
          const entry part = value * g.factors[at + t];
          UNROLL(s, REACH) rows[s][other] += part * factors[s];
        }
      } else if (first >= home + MOTIONS) UNROLL(t, REACH) {
        entry *other = coarse + c.starts[g.targets[at + t]] + shift;
        const entry part = value * g.factors[at + t];
        UNROLL(s, REACH) other[mine[s]] += part * factors[s];
      } else UNROLL(t, REACH) own[g.targets[at + t] - home] += value * g.factors[at + t];
    }
    UNROLL(s, REACH) UNROLL(j, MOTIONS) {
      const int64_t high = MAX(mine[s], home + j), low = mine[s] + home + j - high;
      const int64_t place = high == low ? diagonal + high : c.starts[high + 1] - high + low;
      coarse[place] += own[j] * factors[s];
    }
  }
  EACH(i, c.size) coarse[diagonal + i] *= 2;
}

/* Invert a diagonal on the unknowns, and give the greatest of the inverse and of its ratios. */
void invert(const Grid *grid, const entry *diagonal, const entry *weights, entry *inverse,
            entry *greatest) {
  entry plain = {0}, by_mass = {0}, by_weight = {0}, zero = {0};
  EACH(row, grid->owned) {
    const entry value = inverse[row] = grid->unknown[row] ? 1 / diagonal[row] : zero;
    plain = greater(plain, value);
    by_mass = greater(by_mass, value * (real)grid->mass[row]);
    by_weight = greater(by_weight, value * weights[row]);
  }
  greatest[0] = plain, greatest[1] = by_mass, greatest[2] = by_weight;
}

/* Set `coarse` to the diagonal of P' W P, for a diagonal W. */
void lump(const Grid *grid, int64_t count, const entry *weights, entry *coarse) {
  memset(coarse, 0, count * sizeof(entry));
  EACH(at, grid->owned * REACH)
    coarse[grid->targets[at]] += weights[at / REACH] * grid->factors[at] * grid->factors[at];
}

/* Factorise as L D L' within the envelope. Row i ends with 1 / D[i], just before `ends[i + 1]`. */
void factorise(const Grid *grid, const int64_t *ends, const entry *values, entry *factor) {
  const Grid g = *grid;
  const entry zero = {0};
  memset(factor, 0, ends[g.size] * sizeof(entry));
  EACH(i, g.size) {
    if (!g.unknown[i]) continue;
    entry *row = factor + ends[i + 1] - 1 - i, pivot = values[g.starts[g.size] + i];
    const int64_t first = i + 1 - (ends[i + 1] - ends[i]);
    ROW(k, g, i) row[g.columns[k]] = values[k];
    for (int64_t j = first; j < i; j++) {
      const entry *other = factor + ends[j + 1] - 1 - j;
      int64_t k = j + 1 - (ends[j + 1] - ends[j]);
      entry sums[4] = {row[j], zero, zero, zero};
      for (k = MAX(k, first); k + 4 <= j; k += 4)
        UNROLL(part, 4) sums[part] -= row[k + part] * other[k + part];
      for (; k < j; k++) sums[0] -= row[k] * other[k];
      row[j] = sums[0] + sums[1] + sums[2] + sums[3];
    }
    for (int64_t j = first; j < i; j++) {
      const entry scaled = row[j] * factor[ends[j + 1] - 1];
      pivot -= scaled * row[j];
      row[j] = scaled;
    }
    row[i] = 1 / pivot;
    EACH(lane, WIDTH) if (!(LANE(pivot, lane) > 0)) LANE(row[i], lane) = __builtin_nan("");
  }
}

/* Estimate each aggregate's Poincare constant: see `linalg.networks`.

The nodes are eliminated from the last to the first. Each passes its weight on to the others, and
the conductance that it has left is all that holds that weight to the rest. Nothing is subtracted,
so a weak link loses no digits. `work` has room for the largest aggregate's triangle. */
void poincare(int64_t count, const int32_t *sizes, const int64_t *starts, const int32_t *places,
              const int32_t *slots, const entry *values, entry *work, entry *constants) {
  const real least = sizeof(real) == 4 ? 1e-12 : 1e-30;
  EACH(each, count) {
    const int64_t size = sizes[each];
    entry worst = {0};
    memset(work, 0, size * (size + 1) / 2 * sizeof(entry));
    for (int64_t k = starts[each], end = starts[each + 1]; k < end; k++) {
      __builtin_prefetch(values + places[k + LOOK_AHEAD < starts[count] ? k + LOOK_AHEAD : k]);
      work[slots[k]] += MAGNITUDE(values[places[k]]);
    }
    for (int64_t i = size - 1; i > 0; i--) {
      const entry *links = work + i * (i + 1) / 2, weight = links[i];
      entry conductance = least * weight, rest = {0};
      EACH(j, i) conductance += links[j], rest += work[j * (j + 3) / 2];
      const entry resistance = 1 / conductance;
      worst = greater(worst, weight * resistance * (rest / (rest + weight)));
      EACH(j, i) {
        entry *other = work + j * (j + 1) / 2;
        const entry share = links[j] * resistance;
        other[j] += share * weight;
        EACH(l, j) other[l] += share * links[l];
      }
    }
    constants[each] = worst;
  }
}
