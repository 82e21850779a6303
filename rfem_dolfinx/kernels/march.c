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

/* Bring the solution into the state. Return its squared norm, and that of its variation about the
mean, which is the least about any level. */
APART void take_state(const struct system *system, struct scratch *work, int64_t levels,
                       part *norm, part *variation) {
  int64_t size = system->pattern->size, apart = levels ? levels : 1;
  const int32_t *places = system->places + size;
  const uint8_t *free = system->free;
  const double *masses = system->mass;
  part *x = *work->state, *steps = work->steps, whole = {0}, varying = {0};
  FOR(first, 0, apart) {
    part sum = {0}, squares = {0}, origin = free[first] ? steps[places[first]] : x[first];
    double mass = 0;
    for (int64_t dof = first; dof < size; dof += apart) {
      if (free[dof]) x[dof] = steps[places[dof]];
      part rise = x[dof] - origin, weighted = rise * masses[dof];
      sum += weighted, squares += weighted * rise, mass += masses[dof];
    }
    part level = origin + sum / mass, own = MAGNITUDE(squares - sum * (sum / mass));
    whole += own + level * level * mass, varying += own;
  }
  *norm = whole, *variation = levels ? varying : whole;
}

/* Take some steps, and write each lane's worst error, relative to its solution's size. If all are
within rtol, write the last step's solutions and data. Else stop at once. */
void march(const struct block *block, struct scratch *work, const struct recurrence *job,
           const struct call *call) {
  const int32_t(*moves)[2] = call->moves;
  const struct system *system = block->system;
  const struct load_matrix *b = job->matrix;
  const int64_t size = system->pattern->size, *rows = block->rows;
  const struct task task = {.slots = 1};
  double *errors = (double *)work->errors;
  if (!block->contractions[0]) solve(block, work, &task);
  part *z = aligned_alloc(sizeof(part), (b->width + size) * sizeof(part));
  int is_within = z != NULL;
  FOR(lane, 0, LANES) {
    errors[lane] = z ? block->contractions[lane] : __builtin_inf();
    is_within &= errors[lane] <= job->rtol;
  }
  part *x = *work->state, *load = *work->vector, *fixed = z + b->width, *steps = work->steps;
  const int32_t *places = system->places;
  if (is_within) {
    pack(b, call->data, rows, z);
    gather(block, job->fixed, job->fixed_stride, (wide *)fixed);
    gather(block, job->walls, size, work->state);
  }
  for (int64_t step = 0; is_within && step < call->steps; step++) {
    FOR(k, 0, step ? call->count : 0)
      z[moves[k][0]] = *(moves[k][1] < 0 ? x + ~moves[k][1] : z + moves[k][1]);
    add_product(b, rows[0], fixed, z, load);
    DOFS(dof) steps[places[dof]] = load[dof];
    FOR(k, 0, system->couplings) {
      const int32_t *coupled = system->coupled + 4 * k;
      steps[places[coupled[0]]] -= *block->values[coupled[2]] * x[coupled[1]];
    }
    solve_slots(block, work, &task, 1);
    part norm, variation;
    double bounds[LANES] = {0};
    take_state(system, work, job->levels, &norm, &variation);
    bound_by_residual(block, work, &task, bounds);
    FOR(lane, 0, LANES) {
      double whole = LANE(&norm, lane), least = job->least_variation * __builtin_sqrt(whole);
      double varying = __builtin_sqrt(LANE(&variation, lane));
      double gain = whole == 0 ? 1 : __builtin_sqrt(whole) / (varying > least ? varying : least);
      double error = gain * (block->contractions[lane] + bounds[lane] + __DBL_EPSILON__ / 2);
      if (!(error <= errors[lane])) errors[lane] = error;
      is_within &= error <= job->rtol;
    }
  }
  if (is_within) {
    double *restrict targets[LANES];
    FOR(lane, 0, LANES) targets[lane] = call->solutions + rows[lane] * size;
    DOFS(dof)
      UNROLLED(lane, 0, LANES) targets[lane][dof] = LANE(x + dof, lane);
    FOR(j, 0, call->steps > 1 ? b->width : 0)
      UNROLLED(lane, 0, LANES)
        call->data[rows[lane] * b->stride + b->places[j]] = LANE(z + j, lane);
  }
  free(z);
}
