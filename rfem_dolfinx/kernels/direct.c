/* What `linalg.block` calls: a solve, which factorises if it must, and a step of refinement.

The caller's loads and solutions are rows, one for each matrix. Here they become columns with a
matrix to a lane, and then a slot of the vectors of substitution.c. */

#include "multifrontal.c"
#include "substitution.c"
#include "residual.c"

/* These mirror the records in `linalg.analysis` and `linalg.block`. */
struct system {
  const struct plan *plan;
  const struct pattern *pattern;
  int64_t couplings, nulls;
  const uint8_t *free;
  const int32_t *coupled, *places;
  const double *mass, *shares, *scales, *null_vectors, *null_weights;
  int64_t tallest;
};
struct block {
  const struct system *system;
  double rounding;
  const int64_t *rows;
  const wide *values;
  entry *factor, *inverses;
  double *contractions, *least;
  part *row_weights; /* Of an LU: one over the size of each row, and then of each column. */
};
struct scratch {
  entry *stack, *steps, *near;
  wide *state, *vector, *errors, *sizes, *measures;
};
struct task {
  const double *loads;
  double *solutions;
  int64_t load_stride, stride, count, slots, transpose, way, energy, pinned;
};

#define DOFS(dof) for (int64_t dof = 0, end = system->pattern->size; dof < end; dof++)
/* A random probe excites a nearly singular mode so many times less than is typical, once in as many
tries. Only then, and with a residual that excites it fully, can an LU's bound fall short. */
#define LUCK 100

/* `start` is the first matrix's row, and the others' are `stride` apart. */
APART void gather(const struct block *block, const double *start, int64_t stride, wide *columns) {
  const double *rows[LANES];
  FOR(lane, 0, LANES) rows[lane] = start + block->rows[lane] * stride;
  int64_t size = block->system->pattern->size;
  if (LANES == 1) return (void)__builtin_memcpy(columns, rows[0], size * sizeof(wide));
  FOR(dof, 0, size)
    UNROLLED(lane, 0, LANES) LANE(columns[dof], lane) = rows[lane][dof];
}

/* Take `along (across' columns)` off the columns. */
APART void project(const struct system *system, const double *across, const double *along,
                   wide *columns) {
  int64_t size = system->pattern->size;
  FOR(k, 0, system->nulls) {
    wide share = {0};
    DOFS(dof)
      if (system->free[dof])
        EACH_PART(h) share[h] += columns[dof][h] * across[k * size + dof];
    DOFS(dof)
      EACH_PART(h) columns[dof][h] -= share[h] * along[k * size + dof];
  }
}

/* Make the scratch's vector solvable, and put it in a slot. */
APART void put(const struct system *system, struct scratch *work, const struct task *task,
               int64_t slot) {
  const int32_t *places = system->places + task->transpose * system->pattern->size;
  entry *steps = work->steps + slot;
  wide *vector = work->vector;
  int64_t slots = task->slots;
  if (!task->pinned) project(system, system->null_vectors, system->null_weights, vector);
  DOFS(dof) narrow(steps + places[dof] * slots, vector[dof]);
}

/* Solve for the first slots. The dofs that are not unknowns share a last row, and get zero.

New matrices, whose contractions are all zero, are factorised on the way, so that the forward pass
finds each front in the cache. */
static void solve_slots(const struct block *block, struct scratch *work, const struct task *task,
                        int64_t used) {
  const struct plan *plan = block->system->plan;
  int64_t first = SIDES == 2 && task->transpose, slots = task->slots;
  struct side sides[2];
  FOR(s, 0, SIDES)
    sides[s] = (struct side){block->factor + s * plan->factor_length,
                             block->inverses + s * plan->unknowns};
  /* Leftovers would shrink with each pass, into subnormal numbers, which are slow. */
  if (used < slots)
    FOR(i, 0, plan->unknowns)
      FOR(n, used, slots) work->steps[i * slots + n] = (entry){0};
  int is_new = 1;
  FOR(way, 0, 4) is_new &= block->contractions[way * LANES] == 0;
  FOR(f, 0, is_new ? plan->count : 0) {
    factorise_front(plan, plan->fronts + f, block->values, work->stack, block->factor,
                    block->inverses);
    forward(slots, plan, f, f + 1, sides[first], work->steps);
  }
  if (!is_new) forward(slots, plan, 0, plan->count, sides[first], work->steps);
  backward(slots, plan, sides[OTHER(first)], work->steps, work->near);
  FOR(slot, 0, slots) work->steps[plan->unknowns * slots + slot] = (entry){0};
}

/* Bring a slot into the scratch's vector, and write or add it to the solutions' free dofs. */
INLINE void take(const struct block *block, struct scratch *work, const struct task *task,
                 int64_t slot, int add) {
  const struct system *system = block->system;
  const int32_t *places = system->places + !task->transpose * system->pattern->size;
  const entry *steps = work->steps + slot;
  wide *vector = work->vector, size = {0};
  int64_t slots = task->slots, dofs = system->pattern->size;
  DOFS(dof) {
    widen(vector[dof], steps + places[dof] * slots);
    EACH_PART(h) size[h] += MAGNITUDE(vector[dof][h]);
  }
  if (!add)
    EACH_PART(h) work->sizes[slot][h] = size[h] / (double)dofs;
  if (!task->pinned) project(system, system->null_weights, system->null_vectors, vector);
  const uint8_t *free = system->free;
  double *rows[LANES], totals[LANES];
  FOR(lane, 0, LANES) rows[lane] = task->solutions + block->rows[lane] * task->stride + slot * dofs;
  /* Spare lanes repeat the last row, so all are read before any is written. */
  DOFS(dof)
    if (free[dof]) {
      UNROLLED(lane, 0, LANES) totals[lane] = LANE(vector[dof], lane);
      if (add)
        UNROLLED(lane, 0, LANES) totals[lane] += rows[lane][dof];
      UNROLLED(lane, 0, LANES) rows[lane][dof] = totals[lane];
    }
}

/* Write the probe, the load whose solution shows what rounding can do. See `linalg.refinement`. */
void probe(const struct block *block, int64_t transpose, wide *out) {
  const struct system *system = block->system;
#if SIDES == 1
  const wide *diagonal = block->values + system->pattern->diagonal;
  double *restrict least = block->least;
  FOR(lane, 0, LANES) least[lane] = __builtin_inf();
  DOFS(dof) {
    EACH_PART(h) out[dof][h] = diagonal[dof][h] * system->shares[dof];
    if (PRECISION == 4)
      FOR(lane, 0, LANES) least[lane] = MIN(LANE(diagonal[dof], lane), least[lane]);
  }
#else
  const double *scales = system->scales + !transpose * system->pattern->size;
  magnitude_product(system->pattern, *block->values, transpose, scales, *out);
  part *weights = block->row_weights + transpose * system->pattern->size;
  DOFS(dof) {
    weights[dof] = scales[dof] ? 1 / *out[dof] : (part){0};
    *out[dof] *= system->shares[dof];
  }
#endif
}

/* Bound the contraction by the peak of the probe's solution. It is NaN if that is not finite. */
static void bound_contraction(const struct block *block, struct scratch *work,
                              const struct task *task) {
  const struct system *system = block->system;
  int64_t side = !task->transpose * system->pattern->size;
  real peaks[LANES], spoiled[LANES];
  FOR(lane, 0, LANES) peaks[lane] = 1, spoiled[lane] = 0;
  DOFS(dof) {
    entry value = work->steps[system->places[side + dof] * task->slots + task->count];
    if (SIDES == 2 && system->scales[side + dof]) value *= (real)(1 / system->scales[side + dof]);
    FOR(lane, 0, LANES) {
      real each = ((real *)&value)[lane], size = each < 0 ? -each : each;
      peaks[lane] = size > peaks[lane] ? size : peaks[lane];
      spoiled[lane] += each - each;
    }
  }
  FOR(lane, 0, LANES)
    block->contractions[task->way * LANES + lane] = block->rounding * peaks[lane] + spoiled[lane];
}

/* Bound the errors of an LU's solutions by their true residuals. If each row's is at most a share
of the row's size, the error is at most that share of the probe's peak, in the columns' scales.
The scratch's state holds the solutions, and its vector their loads. */
APART void bound_by_residual(const struct block *block, struct scratch *work,
                             const struct task *task, double *restrict bounds) {
#if SIDES == 2
  const struct system *system = block->system;
  int64_t size = system->pattern->size;
  const double *scales = system->scales + !task->transpose * size;
  const part *weights = block->row_weights + task->transpose * size;
  part *state = *work->state, *left = *work->vector, terms, squares = {0};
  subtract_general(system->pattern, *block->values, task->transpose, state, scales, left, &terms);
  project(system, system->null_vectors, system->null_weights, work->vector);
  double reach = 0, shares[LANES] = {0};
  DOFS(dof) {
    squares += state[dof] * state[dof] * system->mass[dof];
    if (!scales[dof]) continue;
    reach += scales[dof] * scales[dof] * system->mass[dof];
    /* The residual is itself rounded. */
    part share = MAGNITUDE(left[dof]) * weights[dof] +
                 MAGNITUDE(state[dof]) * (__DBL_EPSILON__ / scales[dof]);
    FOR(lane, 0, LANES)
      shares[lane] = LANE(&share, lane) > shares[lane] ? LANE(&share, lane) : shares[lane];
  }
  FOR(lane, 0, LANES) {
    double peak = block->contractions[task->way * LANES + lane] / block->rounding;
    double bound = LUCK * shares[lane] * peak * __builtin_sqrt(reach / LANE(&squares, lane));
    int is_in_range = LANE(&squares, lane) + LANE(&terms, lane) < __builtin_inf();
    if (shares[lane] == 0) bound = 0; /* A zero load has the solution zero. */
    bounds[lane] = is_in_range && bound < 1 ? bound : 1;
  }
#endif
}

/* Solve, bound each error, and return the worst. A failure's is infinite.

If the contraction is not known yet, the probe takes the slot after the loads. */
double solve(const struct block *block, struct scratch *work, const struct task *task) {
  const struct system *system = block->system;
  const double *contractions = block->contractions + task->way * LANES;
  int64_t size = system->pattern->size, probing = contractions[0] == 0;
  FOR(slot, 0, task->count) {
    gather(block, task->loads + slot * size, task->load_stride, work->vector);
    FOR(k, 0, system->couplings) {
      const int32_t *coupled = system->coupled + 4 * k;
      const double *held = task->solutions + slot * size + coupled[1];
      wide given;
      FOR(lane, 0, LANES) LANE(given, lane) = held[block->rows[lane] * task->stride];
      const part *entries = block->values[coupled[2 + task->transpose]];
      EACH_PART(h) work->vector[coupled[0]][h] -= entries[h] * given[h];
    }
    put(system, work, task, slot);
  }
  if (probing) {
    struct task plain = *task;
    plain.pinned = 1;
    probe(block, task->transpose, work->vector);
    put(system, work, &plain, task->count);
  }
  solve_slots(block, work, task, task->count + probing);
  if (probing) bound_contraction(block, work, task);
  double worst = 0;
  FOR(slot, 0, task->count) {
    double bounds[LANES] = {0};
    take(block, work, task, slot, 0);
    if (SIDES == 2) {
      gather(block, task->solutions + slot * size, task->stride, work->state);
      gather(block, task->loads + slot * size, task->load_stride, work->vector);
    }
    bound_by_residual(block, work, task, bounds);
    FOR(lane, 0, LANES) {
      double error = contractions[lane] + bounds[lane] + __DBL_EPSILON__ / 2;
      if (!(error + LANE(work->sizes[slot], lane) < __builtin_inf())) error = __builtin_inf();
      LANE(work->errors[slot], lane) = error;
      worst = error > worst ? error : worst;
    }
  }
  return worst;
}

/* Write the squared norm of x, times a power of the scale. It may overwrite the `spare` vector. */
APART void norm_of(const struct block *block, const struct task *task, const wide *x,
                   const wide scale, wide *spare, wide out) {
  const struct system *system = block->system;
  wide sums[2] = {0};
  if (SIDES == 1 && task->energy)
    subtract_symmetric(system->pattern, block->values, x, scale, spare, sums);
  else {
    wide sum = {0};
    DOFS(dof)
      EACH_PART(h) sum[h] += (x[dof][h] * scale[h]) * (x[dof][h] * scale[h]) * system->mass[dof];
    EACH_PART(h) sums[0][h] = sum[h];
  }
  EACH_PART(h) out[h] = MAGNITUDE(sums[0][h]);
}

/* Take a step of refinement, and write the parts of a `linalg.refinement.Step` for each slot. */
void refine(const struct block *block, struct scratch *work, const struct task *task) {
  enum { MOVED, SOLVED, ENERGY, GROSS, BACKWARD, MEASURES };
  const struct system *system = block->system;
  const struct pattern *pattern = system->pattern;
  wide *state = work->state, *vector = work->vector, scales[SPAN * TALL];
  FOR(slot, 0, task->count) {
    wide *measures = work->measures + slot * MEASURES, size = {0};
    gather(block, task->solutions + slot * pattern->size, task->stride, state);
    gather(block, task->loads + slot * pattern->size, task->load_stride, vector);
    /* This keeps the squares in range. */
    DOFS(dof)
      EACH_PART(h) size[h] += MAGNITUDE(state[dof][h]);
    FOR(lane, 0, LANES)
      LANE(scales[slot], lane) = LANE(size, lane) > 1e-290 ? 1 / LANE(size, lane) : 1;
#if SIDES == 1
    subtract_symmetric(pattern, block->values, state, scales[slot], vector, measures + ENERGY);
    put(system, work, task, slot);
    EACH_PART(h) measures[BACKWARD][h] = (part){0};
#else
    const double *weights = system->scales + task->transpose * pattern->size;
    part terms, left = {0};
    subtract_general(pattern, *block->values, task->transpose, *state, weights, *vector, &terms);
    put(system, work, task, slot);
    DOFS(dof) left += MAGNITUDE(*vector[dof]) * weights[dof];
    *measures[ENERGY] = *measures[GROSS] = (part){0};
    *measures[BACKWARD] = left / (terms + __DBL_MIN__);
#endif
    norm_of(block, task, state, scales[slot], vector, measures[SOLVED]);
  }
  solve_slots(block, work, task, task->count);
  FOR(slot, 0, task->count) {
    wide *measures = work->measures + slot * MEASURES;
    take(block, work, task, slot, 1);
    norm_of(block, task, vector, scales[slot], state, measures[MOVED]);
  }
}

#if PRECISION == 8
#include "march.c"
#endif
