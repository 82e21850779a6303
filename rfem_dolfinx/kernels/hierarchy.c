/* The numbers of a multigrid: coarse matrices, the coarsest one's factor, and local eigenvalues. */

#include "multigrid.h"

/* Set `coarse` to P' A P. Entry k joins coarse dofs i > j at `starts[i] + shifts[k] + j`. */
void galerkin(const Grid *fine, const Grid *next, const int32_t *shifts, const entry *values,
              entry *coarse) {
  const Grid g = *fine, c = *next;
  const entry *diagonal = values + g.starts[g.size];
  const int64_t first = c.starts[c.size];
  memset(coarse, 0, (first + c.size) * sizeof(entry));
  EACH(row, g.size) {
    const int32_t *mine = g.targets + row * REACH;
    const double *factors = g.factors + row * REACH;
    if (factors[0] == 0) continue;
    entry own[REACH];
    EACH(s, REACH) own[s] = diagonal[row] * (real)(factors[s] * factors[s]);
    ROW(k, g, row) {
      __builtin_prefetch((char *)(values + k) + AHEAD);
      const int64_t column = g.columns[k];
      if (shifts[k] == INT32_MIN) continue;
      _Pragma("GCC unroll 3") EACH(t, REACH) {
        const entry part = values[k] * (real)g.factors[column * REACH + t];
        _Pragma("GCC unroll 3") EACH(s, REACH) {
          const int64_t i = mine[s], j = g.targets[column * REACH + t];
          const int64_t high = i > j ? i : j, low = i > j ? j : i;
          if (i == j) own[s] += part * (real)(2 * factors[s]);
          else coarse[c.starts[high] + shifts[k] + low] += part * (real)factors[s];
        }
      }
    }
    EACH(s, REACH) {
      coarse[first + mine[s]] += own[s];
      EACH(t, s) {
        const int64_t high = mine[s] > mine[t] ? mine[s] : mine[t], low = mine[s] + mine[t] - high;
        if (high != low)
          coarse[c.starts[high + 1] - high + low] += diagonal[row] * (real)(factors[s] * factors[t]);
      }
    }
  }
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
    coarse[grid->targets[at]] += weights[at / REACH] * (real)(grid->factors[at] * grid->factors[at]);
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
      for (k = k > first ? k : first; k + 4 <= j; k += 4)
        _Pragma("GCC unroll 4") EACH(part, 4) sums[part] -= row[k + part] * other[k + part];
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
    for (int64_t k = starts[each]; k < starts[each + 1]; k++)
      work[slots[k]] = plus_magnitude(work[slots[k]], values[places[k]]);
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
