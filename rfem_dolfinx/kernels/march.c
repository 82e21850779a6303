/* Time steps with one factor, for `full.march`. Between the steps all stays in the lanes.

Each step solves A x = fixed + B z, and the next one's z takes some of its entries from x. */

#include <stdlib.h>

#include "load_matrix.c"

/* Strides go from one query's row to the next. `walls` are rows that hold the Dirichlet values.
The solution rides on so many `levels`: none, or one for each component. */
struct recurrence {
  const struct load_matrix *matrix;
  const double *fixed, *walls;
  int64_t fixed_stride, levels;
  double rtol, least_variation;
};

/* See `March.take`. There are `count` moves. */
struct call {
  double *data, *solutions;
  int64_t steps;
  const int32_t (*moves)[2];
  int64_t count;
};

/* Bring the unknowns into x. Write its squared norm, and that of its variation about the mean,
which is the least about any level. */
APART void take_state(const struct system *system, const part *steps, int64_t levels, part *x,
                      part *norm, part *variation) {
  int64_t size = system->pattern->size, apart = levels ? levels : 1;
  const int32_t *places = system->places + size;
  const uint8_t *free = system->free;
  const double *masses = system->mass;
  part whole = {0}, varying = {0};
  if (SIDES == 1 && !levels) { /* The error needs no size then, only a finite x. */
    DOFS(dof) whole += MAGNITUDE(x[dof] = *(free[dof] ? steps + places[dof] : x + dof));
    *norm = *variation = whole - whole + 1;
    return;
  }
  FOR(first, 0, apart) {
    part sum = {0}, squares = {0}, origin = free[first] ? steps[places[first]] : x[first];
    double mass = 0;
    for (int64_t dof = first; dof < size; dof += apart) {
      part value = x[dof] = *(free[dof] ? steps + places[dof] : x + dof);
      part rise = value - origin, weighted = rise * masses[dof];
      sum += weighted, squares += weighted * rise, mass += masses[dof];
    }
    part level = origin + sum / mass, own = MAGNITUDE(squares - sum * (sum / mass));
    whole += own + level * level * mass, varying += own;
  }
  *norm = whole, *variation = levels ? varying : whole;
}

/* Take some steps, and write each lane's worst error, relative to its solution's size. If all are
within rtol, write the last step's solutions and data.

An LU's solutions must answer for their residuals too. One product serves for all the steps, as in
Freivalds's check: a random sum of their solutions has that sum of their residuals, and each weight
is at least one over the step's size. */
void march(const struct block *block, struct scratch *work, const struct recurrence *job,
           const struct call *call) {
  const struct system *system = block->system;
  const struct load_matrix *b = job->matrix;
  const int64_t size = system->pattern->size, *rows = block->rows;
  const int32_t *places = system->places, (*moves)[2] = call->moves;
  const struct task task = {.slots = 1};
  double *errors = (double *)work->errors, bounds[LANES] = {0};
  if (!block->contractions[0]) solve(block, work, &task);
  part *z = aligned_alloc(sizeof(part), (b->width + 3 * size) * sizeof(part));
  FOR(lane, 0, LANES) errors[lane] = __builtin_inf();
  if (!z) return;
  part *x = z + b->width, *fixed = x + size, *load = fixed + size, *steps = work->steps;
  part *solutions = *work->state, *loads = *work->vector, squares = {0};
  part spoiled = pack(b, call->data, rows, z);
  int is_within = 1;
  FOR(lane, 0, LANES) {
    errors[lane] = block->contractions[lane] + LANE(&spoiled, lane);
    is_within &= errors[lane] <= job->rtol;
  }
  gather(block, job->fixed, job->fixed_stride, (wide *)fixed);
  gather(block, job->walls, size, (wide *)x);
  if (SIDES == 2)
    DOFS(dof) solutions[dof] = loads[dof] = (part){0};
  unsigned short seed[3] = {1, 2, 3};
  for (int64_t step = 0; is_within && step < call->steps; step++) {
    FOR(k, 0, step ? call->count : 0) z[moves[k][0]] = z[moves[k][1]];
    add_product(*b, rows[0], fixed, z, load);
    DOFS(dof) steps[places[dof]] = load[dof];
    FOR(k, 0, system->couplings) {
      const int32_t *coupled = system->coupled + 4 * k;
      steps[places[coupled[0]]] -= *block->values[coupled[2]] * x[coupled[1]];
    }
    solve_slots(block, work, &task, 1);
    part norm, variation, weight;
    take_state(system, steps, job->levels, x, &norm, &variation);
    double random = 2 * erand48(seed) - 1;
    FOR(lane, 0, LANES) {
      double whole = __builtin_sqrt(LANE(&norm, lane)), least = job->least_variation * whole;
      double varying = __builtin_sqrt(LANE(&variation, lane));
      double scale = whole == 0 ? 1 : 1 / (varying > least ? varying : least);
      double error = whole * scale * (block->contractions[lane] + __DBL_EPSILON__ / 2);
      LANE(&weight, lane) = (random + (random < 0 ? -1 : 1)) * scale;
      if (!(error <= errors[lane])) errors[lane] = error;
      is_within &= error <= job->rtol;
    }
    if (SIDES == 2)
      DOFS(dof) solutions[dof] += weight * x[dof], loads[dof] += weight * load[dof];
  }
  if (SIDES == 2 && is_within) {
    DOFS(dof) squares += solutions[dof] * solutions[dof] * system->mass[dof];
    bound_by_residual(block, work, &task, bounds);
    FOR(lane, 0, LANES) {
      errors[lane] += bounds[lane] < 1 ? bounds[lane] * __builtin_sqrt(LANE(&squares, lane)) : 1;
      is_within &= errors[lane] <= job->rtol;
    }
  }
  if (is_within) {
    double *restrict targets[LANES];
    FOR(lane, 0, LANES) targets[lane] = call->solutions + rows[lane] * size;
    if (LANES == 1)
      __builtin_memcpy(*targets, x, size * sizeof(part));
    else
      DOFS(dof)
        UNROLLED(lane, 0, LANES) targets[lane][dof] = LANE(x + dof, lane);
    FOR(j, 0, call->steps > 1 ? b->width : 0)
      UNROLLED(lane, 0, LANES)
        call->data[rows[lane] * b->stride + b->places[j]] = LANE(z + j, lane);
  }
  free(z);
}
