/* Solves one cell of the exact model, whose fabric follows from B, with dB/dt = A B + B A^T.

   What is carried is the stretch V = sqrt(B) (Balci et al. 2011), scaled to unit trace. It stays
   bounded and lies close to a2, so where the mesh cannot resolve it, it blurs as a fabric would.
   ln B stays sharp there instead, and makes the Picard loop cycle.
   Symmetric tensors are stored as xx, yy, zz, xy, xz, yz. */

#include "sweep.h"

enum { ENTRIES = 6, UNKNOWNS = ENTRIES * POINTS, MOST_STEPS = 80 };
static const int ROW[] = {0, 1, 2, 0, 0, 1}, COLUMN[] = {0, 1, 2, 1, 2, 2};
/* Stretches are kept positive by rounding off max(v, 0) over this width, as in representations.py. */
static const double ROUNDING = 2e-4;
static const double LONGEST_STEP = 0.15;

struct Workspace {
  double jacobian[UNKNOWNS][UNKNOWNS], system[UNKNOWNS][UNKNOWNS + 1];
};

static Workspace *new_workspace(const Problem *p) {
  (void)p;
  return new_aligned(sizeof(Workspace));
}
static void free_workspace(Workspace *w) { free(w); }

/* Jacobi rotations. `axes` holds a guess at the eigenvectors, by columns, and is improved. */
static void diagonalise(const double *entries, double axes[3][3], double *values) {
  double full[3][3], half[3][3], a[3][3];
  for (int k = 0; k < ENTRIES; k++) full[ROW[k]][COLUMN[k]] = full[COLUMN[k]][ROW[k]] = entries[k];
  for (int i = 0; i < 3; i++)
    for (int j = 0; j < 3; j++)
      half[i][j] = full[i][0] * axes[0][j] + full[i][1] * axes[1][j] + full[i][2] * axes[2][j];
  for (int i = 0; i < 3; i++)
    for (int j = 0; j < 3; j++)
      a[i][j] = axes[0][i] * half[0][j] + axes[1][i] * half[1][j] + axes[2][i] * half[2][j];
  for (int pass = 0, turned = 1; pass < 12 && turned; pass++) {
    turned = 0;
    for (int k = 3; k < ENTRIES; k++) {
      const int i = ROW[k], j = COLUMN[k], m = 3 - i - j;
      if (!(fabs(a[i][j]) > 1e-15)) continue;
      const double ratio = (a[j][j] - a[i][i]) / (2 * a[i][j]);
      const double t = copysign(1, ratio) / (fabs(ratio) + sqrt(ratio * ratio + 1));
      const double c = 1 / sqrt(t * t + 1), s = t * c, mi = a[m][i], mj = a[m][j];
      a[i][i] -= t * a[i][j], a[j][j] += t * a[i][j], a[i][j] = a[j][i] = 0;
      a[m][i] = a[i][m] = c * mi - s * mj, a[m][j] = a[j][m] = s * mi + c * mj;
      for (int r = 0; r < 3; r++) {
        const double ri = axes[r][i], rj = axes[r][j];
        axes[r][i] = c * ri - s * rj, axes[r][j] = s * ri + c * rj;
      }
      turned = 1;
    }
  }
  for (int i = 0; i < 3; i++) values[i] = a[i][i];
}

/* dV/dt. A negative stretch, which only overshoot can cause, relaxes to zero. */
static void rate_of(const double *stretch, const double *rotation, double speed, double axes[3][3],
                    double *rate) {
  double values[3], half[3][3], turned[3][3], inner[3][3];
  diagonalise(stretch, axes, values);
  for (int i = 0; i < 3; i++)
    for (int j = 0; j < 3; j++) {
      const double *row = rotation + 3 * i;
      half[i][j] = row[0] * axes[0][j] + row[1] * axes[1][j] + row[2] * axes[2][j];
    }
  for (int i = 0; i < 3; i++)
    for (int j = 0; j < 3; j++)
      turned[i][j] = axes[0][i] * half[0][j] + axes[1][i] * half[1][j] + axes[2][i] * half[2][j];
  double kept[3], growth = 0;
  for (int i = 0; i < 3; i++) {
    kept[i] = (values[i] + sqrt(values[i] * values[i] + ROUNDING * ROUNDING)) / 2;
    growth += inner[i][i] = turned[i][i] * kept[i] + speed * (kept[i] - values[i]);
  }
  growth /= kept[0] + kept[1] + kept[2];
  for (int i = 0; i < 3; i++) inner[i][i] -= growth * kept[i];
  for (int k = 3; k < ENTRIES; k++) {
    const int i = ROW[k], j = COLUMN[k];
    const double spin = (turned[i][j] - turned[j][i]) / 2, strain = turned[i][j] - spin;
    const double mean = (kept[i] * kept[i] + kept[j] * kept[j]) / (kept[i] + kept[j]);
    inner[i][j] = inner[j][i] = spin * (values[j] - values[i]) + strain * mean;
  }
  for (int i = 0; i < 3; i++)
    for (int j = 0; j < 3; j++)
      half[i][j] = axes[i][0] * inner[0][j] + axes[i][1] * inner[1][j] + axes[i][2] * inner[2][j];
  for (int k = 0; k < ENTRIES; k++) {
    const double *left = half[ROW[k]], *right = axes[COLUMN[k]];
    rate[k] = left[0] * right[0] + left[1] * right[1] + left[2] * right[2];
  }
}

/* The residual and, if asked for, the Jacobian by differences. */
static void linearise(const Cell *cell, lanes *residual, double (*jacobian)[UNKNOWNS]) {
  const lanes speed = turning_rate(cell);
  for (int k = 0; k < ENTRIES; k++)
    EACH_PART PART(residual[k]) = PART(cell->known[k]) - advected(cell, k, h);
  if (jacobian) memset(jacobian, 0, sizeof(double) * UNKNOWNS * UNKNOWNS);
  for (int q = 0; q < POINTS; q++) {
    double stretch[ENTRIES], rotation[9], rate[ENTRIES], nudged[ENTRIES];
    double axes[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
    for (int k = 0; k < ENTRIES; k++) stretch[k] = cell->values[k][q];
    for (int k = 0; k < 9; k++) rotation[k] = cell->coefficients[ROTATION + k][q];
    rate_of(stretch, rotation, speed[q], axes, rate);
    /* Only trapped ice has a diffusivity here. V then fades as a2 would. */
    const double fading = 6 * cell->volume[q] * cell->coefficients[DIFFUSIVITY][q];
    for (int k = 0; k < ENTRIES; k++)
      residual[k][q] += cell->volume[q] * rate[k] - fading * (stretch[k] - (k < 3) / 3.0);
    for (int k = 0; jacobian && k < ENTRIES; k++) {
      stretch[k] += 1e-8;
      rate_of(stretch, rotation, speed[q], axes, nudged);
      stretch[k] = cell->values[k][q];
      for (int m = 0; m < ENTRIES; m++)
        jacobian[q * ENTRIES + m][q * ENTRIES + k] -= cell->volume[q] * (nudged[m] - rate[m]) / 1e-8;
      jacobian[q * ENTRIES + k][q * ENTRIES + k] += fading;
      for (int r = 0; r < POINTS; r++)
        jacobian[r * ENTRIES + k][q * ENTRIES + k] += cell->advection[q][r];
    }
  }
}

static void cell_residual(const Problem *p, const Cell *cell, Workspace *w, lanes *residual) {
  (void)p, (void)w;
  linearise(cell, residual, NULL);
}

/* Gaussian elimination with row pivots; the last column is the right side, then the solution.
   Returns the sign of the determinant. */
static int eliminate(double (*a)[UNKNOWNS + 1]) {
  int sign = 1;
  for (int k = 0; k < UNKNOWNS; k++) {
    int best = k;
    for (int i = k + 1; i < UNKNOWNS; i++)
      if (fabs(a[i][k]) > fabs(a[best][k])) best = i;
    double pivot[UNKNOWNS + 1];
    memcpy(pivot, a[best], sizeof pivot);
    memmove(a[best], a[k], sizeof pivot);
    memcpy(a[k], pivot, sizeof pivot);
    if ((best != k) != (pivot[k] < 0)) sign = -sign;
    for (int i = k + 1; i < UNKNOWNS; i++) {
      if (a[i][k] == 0) continue;
      const double factor = a[i][k] / pivot[k];
      for (int j = k + 1; j <= UNKNOWNS; j++) a[i][j] -= factor * pivot[j];
    }
  }
  for (int k = UNKNOWNS - 1; k >= 0; k--) {
    for (int j = k + 1; j < UNKNOWNS; j++) a[k][UNKNOWNS] -= a[k][j] * a[j][UNKNOWNS];
    a[k][UNKNOWNS] /= a[k][k];
  }
  return sign;
}

/* Newton's method in pseudo-time. The time step shrinks until the change is moderate and the
   determinant positive, which keeps it away from fabrics that balance on an unstable axis. */
static double solve_cell(const Problem *p, Cell *cell, Workspace *w, double tolerance,
                         int may_skip, Tally *tally) {
  (void)p, (void)may_skip;
  const lanes rate = turning_rate(cell);
  const double least = 1e-3;
  double damping = least, size = 0;
  lanes residual[ENTRIES];
  for (int step = 0, moved = 1; step < MOST_STEPS; step++) {
    if (moved) linearise(cell, residual, w->jacobian);
    for (int i = 0; i < UNKNOWNS; i++) {
      const int q = i / ENTRIES;
      memcpy(w->system[i], w->jacobian[i], sizeof w->jacobian[i]);
      w->system[i][i] += damping * cell->volume[q] * (rate[q] + 1e-10);
      w->system[i][UNKNOWNS] = residual[i % ENTRIES][q];
    }
    const int sign = eliminate(w->system);
    tally->iterations++;
    size = 0;
    for (int i = 0; i < UNKNOWNS; i++) size += w->system[i][UNKNOWNS] * w->system[i][UNKNOWNS];
    size = sqrt(size / UNKNOWNS);
    moved = sign > 0 && size <= LONGEST_STEP;
    if (!moved) {
      damping = fmax(4 * damping, 0.25);
      continue;
    }
    for (int i = 0; i < UNKNOWNS; i++)
      cell->values[i % ENTRIES][i / ENTRIES] += w->system[i][UNKNOWNS];
    /* What is left after a Newton step is of second order, bar the damping's share. */
    size *= fmin(1, 100 * size + 30 * damping) * (1 + damping);
    if (size < tolerance) break;
    damping = fmax(least, damping / 3);
  }
  return size;
}
