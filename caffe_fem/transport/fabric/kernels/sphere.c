/* Solves one cell's distributions by Newton's method. */

#include "sweep.h"

#include "sphere_operator.h"

#include "sphere_jacobian.h"

enum { MOST_STEPS = 25 };
static const double WILD_SIZE = 10; /* the integral of |f|, which should be 1 */

struct Workspace {
  Operator equation;
  Jacobian jacobian;
};

static void free_workspace(Workspace *w) { free(w); }

static int slot_of(const Problem *p, int vertex, int neighbour) {
  int slot = 1;
  while (p->rings[vertex * RING + slot] != neighbour) slot++;
  return vertex * RING + slot;
}

/* Points the arrays at the room after `start`, if that is given. Returns the bytes needed. */
static size_t lay_out(const Problem *p, Workspace *w, char *start) {
  const int64_t n = p->size, ends = 2 * p->edges;
  Operator *o = &w->equation;
  Jacobian *j = &w->jacobian;
  size_t used = whole_vectors(sizeof(Workspace));
#define ROOM(array, count) \
  (array = start ? (void *)(start + used) : NULL, used += whole_vectors((count) * sizeof *array))
  ROOM(o->crossings, ends + 1), ROOM(o->flux, ends + 1), ROOM(j->flux, ends);
  ROOM(o->hardness, n), ROOM(o->loss, n), ROOM(o->gain, n), ROOM(o->diffused, n);
  ROOM(j->hardness, n), ROOM(j->decay, n), ROOM(j->gain, n), ROOM(j->diffused, n);
  ROOM(o->residual, n), ROOM(j->scratch, n), ROOM(j->step, n), ROOM(j->diagonal, n);
  ROOM(j->coupling, RING * n), ROOM(j->inverse, POINTS * n), ROOM(j->krylov, (KRYLOV + 1) * n);
  ROOM(j->weights, n), ROOM(j->face_weights, RING * ends), ROOM(j->conductance, p->edges);
  ROOM(j->slots, ends), ROOM(j->opposite, RING * n);
  ROOM(j->order, n), ROOM(j->level, n), ROOM(j->stack, n), ROOM(j->next_slot, n);
  return used;
}

static Workspace *new_workspace(const Problem *p) {
  Workspace *w = new_aligned(lay_out(p, &(Workspace){0}, NULL));
  if (!w) return NULL;
  memset(w, 0, sizeof *w);
  lay_out(p, w, (char *)w);
  Jacobian *j = &w->jacobian;
  /* A ring's spare slots stay at zero. */
  memset(j->coupling, 0, RING * p->size * sizeof(singles));
  memset(j->opposite, 0, RING * p->size * sizeof(int32_t));
  for (int64_t i = 0; i < p->size; i++) j->weights[i] = p->weights[i];
  for (int64_t k = 0; k < 2 * RING * p->edges; k++) j->face_weights[k] = p->face_weights[k];
  for (int64_t edge = 0; edge < p->edges; edge++) {
    const int32_t *ends = p->edge_ends + 2 * edge;
    const int first = j->slots[2 * edge] = slot_of(p, ends[0], ends[1]);
    const int second = j->slots[2 * edge + 1] = slot_of(p, ends[1], ends[0]);
    j->opposite[first] = second, j->opposite[second] = first;
    j->conductance[edge] = p->conductance[edge];
  }
  return w;
}

static void cell_residual(const Problem *p, const Cell *cell, Workspace *w, lanes *residual) {
  set_operator(p, cell, &w->equation, upwind_share(p, cell));
  set_residual(p, cell, &w->equation);
  for (int64_t i = 0; i < p->size; i++) residual[i] = w->equation.residual[i] / p->weights[i];
}

/* Returns the largest integral of |step| among the points. */
static double take_step(const Problem *p, Cell *cell, const singles *steps) {
  lanes mass = ZERO, moved = ZERO;
  for (int64_t i = 0; i < p->size; i++) EACH_PART {
    part step;
    for (int q = 0; q < WIDTH; q++) step[q] = ((const float *)(steps + i))[h * WIDTH + q];
    PART(cell->values[i]) += step;
    PART(mass) += p->weights[i] * PART(cell->values[i]);
    PART(moved) += p->weights[i] * magnitude(step);
  }
  /* Every point's mass is 1 in the solution. Restore it without changing the sign of f. */
  lanes scale = ZERO;
  double most = 0;
  for (int q = 0; q < POINTS; q++) {
    scale[q] = 1 / fmax(mass[q], 0.5);
    most = fmax(most, moved[q]);
  }
  const lanes missing = 1 - mass * scale;
  for (int64_t i = 0; i < p->size; i++)
    EACH_PART PART(cell->values[i]) = PART(cell->values[i]) * PART(scale) + PART(missing);
  return most;
}

/* The error if advection alone had to absorb the residual; cheap, as it needs no factors. */
static double rough_error(const Problem *p, const Cell *cell, const lanes *residual) {
  lanes sum = ZERO;
  for (int64_t i = 0; i < p->size; i++)
    EACH_PART PART(sum) += PART(residual[i]) * PART(residual[i]);
  double squared = 0;
  for (int q = 0; q < POINTS; q++)
    squared += sum[q] / (cell->advection[q][q] * cell->advection[q][q] + 1e-300);
  return sqrt(squared * p->size / POINTS);
}

static double newton(const Problem *p, Cell *cell, Workspace *w, double tolerance, int may_skip,
                     Tally *tally) {
  Operator *o = &w->equation;
  Jacobian *j = &w->jacobian;
  double caution = 1, error = 0, last = INFINITY;
  for (int step = 0; step < MOST_STEPS; step++) {
    set_residual(p, cell, o);
    if (step == 0) {
      error = rough_error(p, cell, o->residual);
      if (may_skip && error < 0.3 * tolerance) return error;
      caution = fmin(1, error);
      set_jacobian(p, cell, o, j);
    }
    if (o->migrates) linearise(p, cell, o, j, caution);
    if (step == 0) factorise(p, cell, o, j);
    error = start_gmres(p, o, j);
    if (!(error > (step ? tolerance : 0.3 * tolerance))) break;
    const double target = fmax(fmin(0.7 * tolerance, 0.3 * error), o->migrates ? 0.03 * error : 0);
    const double left = gmres(p, o, j, error, target, tally);
    const double moved = take_step(p, cell, j->step);
    if (!o->migrates && left <= tolerance && moved < 100 * tolerance) return left;
    caution = fmin(1, error < 0.9 * last ? moved : 4 * caution + 0.1);
    last = error;
  }
  return error;
}

static double solve_cell(const Problem *p, Cell *cell, Workspace *w, double tolerance,
                         int may_skip, Tally *tally) {
  set_operator(p, cell, &w->equation, upwind_share(p, cell));
  const double error = newton(p, cell, w, tolerance, may_skip, tally);
  lanes size = ZERO;
  for (int64_t i = 0; i < p->size; i++)
    EACH_PART PART(size) += p->weights[i] * magnitude(PART(cell->values[i]));
  if (!p->guards_peaks || total(size) < WILD_SIZE * POINTS) return error;
  /* Ice that stays long in the cell lets the third-order scheme's modes grow there,
     whatever arrives. */
  for (int64_t i = 0; i < p->size; i++)
    for (int q = 0; q < LANES; q++) cell->values[i][q] = q < POINTS;
  set_operator(p, cell, &w->equation, 1);
  return newton(p, cell, w, tolerance, 0, tally);
}
