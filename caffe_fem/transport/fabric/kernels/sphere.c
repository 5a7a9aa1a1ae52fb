/* Solves one cell's distributions: Newton's method around a preconditioned GMRES. */

#include "sweep.h"

#include "sphere_operator.h"

enum { MOST_STEPS = 25 };
static const double WILD_SIZE = 10; /* the integral of |f|, which should be 1 */

static double dot(int64_t n, const lanes *a, const lanes *b) {
  lanes even = ZERO, odd = n & 1 ? a[n - 1] * b[n - 1] : ZERO;
  for (int64_t i = 0; i + 1 < n; i += 2) even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
  return total(even + odd) / (n * POINTS);
}

/* Sets `gain` to the positive part of f, normalised, and returns the rate at which it grows. */
static lanes set_gain(const Problem *p, const Cell *cell, Workspace *w) {
  lanes lost = ZERO, mass = ZERO + 1e-300;
  for (int64_t i = 0; i < p->size; i++) {
    lost += p->weights[i] * w->loss[i] * cell->values[i];
    mass += p->weights[i] * positive(cell->values[i]);
  }
  const lanes scale = 1 / mass;
  for (int64_t i = 0; i < p->size; i++) w->gain[i] = positive(cell->values[i]) * scale;
  return lost * scale;
}

static void set_residual(const Problem *p, const Cell *cell, Workspace *w, lanes *residual) {
  const lanes *f = cell->values, growth = w->migrates ? set_gain(p, cell, w) : ZERO;
  for (int64_t i = 0; i < p->size; i++) {
    const lanes migration = w->loss[i] * f[i] - growth * positive(f[i]);
    residual[i] = p->weights[i] * (times(cell->advection, f[i]) - cell->known[i] + migration);
  }
  add_divergence(p, w, f, residual);
  for (int64_t i = 0; i < p->size; i++) residual[i] = -residual[i];
}

static void cell_residual(const Problem *p, const Cell *cell, Workspace *w, lanes *residual) {
  set_operator(p, cell, w, upwind_share(p, cell));
  set_residual(p, cell, w, residual);
  for (int64_t i = 0; i < p->size; i++) residual[i] /= p->weights[i];
}

/* With caution 0 this is Newton's linearisation of migration. With caution 1 it is inverse
   iteration, which is slower but cannot be drawn to a solution that is not positive. */
static void linearise(const Problem *p, const Cell *cell, Workspace *w, double caution) {
  const lanes growth = (1 - caution) * positive(set_gain(p, cell, w));
  for (int64_t i = 0; i < p->size; i++)
    w->decay[i] = w->loss[i] - where(cell->values[i] > 0, growth);
}

static void apply_jacobian(const Problem *p, const Cell *cell, Workspace *w, const lanes *x,
                           lanes *out) {
  for (int64_t i = 0; i < p->size; i++)
    out[i] = p->weights[i] * (times(cell->advection, x[i]) + w->damping * x[i]);
  if (w->migrates) {
    lanes lost = ZERO;
    for (int64_t i = 0; i < p->size; i++) lost += p->weights[i] * w->decay[i] * x[i];
    for (int64_t i = 0; i < p->size; i++)
      out[i] += p->weights[i] * (w->decay[i] * x[i] - lost * w->gain[i]);
  }
  add_divergence(p, w, x, out);
}

/* GMRES from the preconditioned residual in krylov[0], of size `norm`. Sets `step`, and returns
   the size of the preconditioned residual that is left. */
static double gmres(const Problem *p, const Cell *cell, Workspace *w, double norm, double target,
                    Tally *tally) {
  const int64_t n = p->size;
  double h[KRYLOV][KRYLOV + 1], cosines[KRYLOV], sines[KRYLOV], g[KRYLOV + 1] = {norm};
  int k = 0;
  while (k < KRYLOV && fabs(g[k]) > target) {
    lanes *v = w->krylov + k * n, *next = v + n;
    for (int64_t i = 0; i < n; i++) v[i] *= 1 / norm;
    apply_jacobian(p, cell, w, v, w->residual);
    precondition(p, w, w->residual, next);
    for (int j = 0; j <= k; j++) {
      const lanes *earlier = w->krylov + j * n;
      const double overlap = h[k][j] = dot(n, earlier, next);
      for (int64_t i = 0; i < n; i++) next[i] -= overlap * earlier[i];
    }
    norm = sqrt(dot(n, next, next));
    for (int j = 0; j < k; j++) {
      const double upper = cosines[j] * h[k][j] + sines[j] * h[k][j + 1];
      h[k][j + 1] = cosines[j] * h[k][j + 1] - sines[j] * h[k][j];
      h[k][j] = upper;
    }
    const double length = hypot(h[k][k], norm);
    cosines[k] = h[k][k] / length, sines[k] = norm / length, h[k][k] = length;
    g[k + 1] = -sines[k] * g[k];
    g[k] *= cosines[k];
    k++;
  }
  tally->iterations += k;
  memset(w->step, 0, n * sizeof(lanes));
  for (int j = k - 1; j >= 0; j--) {
    for (int m = j + 1; m < k; m++) g[j] -= h[m][j] * g[m];
    g[j] /= h[j][j];
    for (int64_t i = 0; i < n; i++) w->step[i] += g[j] * w->krylov[j * n + i];
  }
  return fabs(g[k]);
}

/* Returns the largest integral of |step| among the points. */
static double take_step(const Problem *p, Cell *cell, const Workspace *w) {
  lanes mass = ZERO, moved = ZERO;
  for (int64_t i = 0; i < p->size; i++) {
    cell->values[i] += w->step[i];
    mass += p->weights[i] * cell->values[i];
    moved += p->weights[i] * (positive(w->step[i]) + positive(-w->step[i]));
  }
  /* Every point's mass is 1 in the solution. Restore it without changing the sign of f. */
  lanes scale = ZERO;
  double most = 0;
  for (int q = 0; q < POINTS; q++) {
    scale[q] = 1 / fmax(mass[q], 0.5);
    most = fmax(most, moved[q]);
  }
  const lanes missing = 1 - mass * scale;
  for (int64_t i = 0; i < p->size; i++) cell->values[i] = cell->values[i] * scale + missing;
  return most;
}

/* The error if advection alone had to absorb the residual; cheap, as it needs no factors. */
static double rough_error(const Problem *p, const Cell *cell, const Workspace *w) {
  lanes sum = ZERO;
  for (int64_t i = 0; i < p->size; i++) sum += w->residual[i] * w->residual[i];
  double squared = 0;
  for (int q = 0; q < POINTS; q++)
    squared += sum[q] / (cell->advection[q][q] * cell->advection[q][q] + 1e-300);
  return sqrt(squared * p->size / POINTS);
}

static double newton(const Problem *p, Cell *cell, Workspace *w, double tolerance, int may_skip,
                     Tally *tally) {
  /* A long pseudo-time step, in the Jacobian only, so that still ice leaves it regular. */
  w->damping = cell->volume * (1e-3 * turning_rate(cell) + 1e-13);
  double caution = 1, error = 0, last = INFINITY;
  for (int step = 0; step < MOST_STEPS; step++) {
    set_residual(p, cell, w, w->residual);
    if (step == 0) {
      error = rough_error(p, cell, w);
      if (may_skip && error < 0.3 * tolerance) return error;
      caution = fmin(1, error);
    }
    if (w->migrates) linearise(p, cell, w, caution);
    if (step == 0) factorise(p, cell, w);
    precondition(p, w, w->residual, w->krylov);
    error = sqrt(dot(p->size, w->krylov, w->krylov));
    if (!(error > (step ? tolerance : 0.3 * tolerance))) break;
    const double target = fmax(fmin(0.7 * tolerance, 0.3 * error), w->migrates ? 0.03 * error : 0);
    const double left = gmres(p, cell, w, error, target, tally);
    const double moved = take_step(p, cell, w);
    if (!w->migrates && left <= tolerance && moved < 100 * tolerance) return left;
    caution = fmin(1, error < 0.9 * last ? moved : 4 * caution + 0.1);
    last = error;
  }
  return error;
}

static double solve_cell(const Problem *p, Cell *cell, Workspace *w, double tolerance,
                         int may_skip, Tally *tally) {
  set_operator(p, cell, w, upwind_share(p, cell));
  const double error = newton(p, cell, w, tolerance, may_skip, tally);
  lanes size = ZERO;
  for (int64_t i = 0; i < p->size; i++)
    size += p->weights[i] * (2 * positive(cell->values[i]) - cell->values[i]);
  if (!p->guards_peaks || total(size) < WILD_SIZE * POINTS) return error;
  /* Ice that stays long in the cell lets the third-order scheme's modes grow there,
     whatever arrives. */
  for (int64_t i = 0; i < p->size; i++)
    for (int q = 0; q < LANES; q++) cell->values[i][q] = q < POINTS;
  set_operator(p, cell, w, 1);
  return newton(p, cell, w, tolerance, 0, tally);
}
