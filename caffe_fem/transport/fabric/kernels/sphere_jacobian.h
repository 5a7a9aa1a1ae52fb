/* Newton's step for the equation of `sphere_operator.h`, by a preconditioned GMRES.

   All of it is in single precision. That leaves the answer as it is, as the residual is not. */

enum { KRYLOV = 30 };
typedef float singles __attribute__((vector_size(4 * LANES)));
static const singles NONE = {0};
static const float TRACE = 1e-22f; /* keeps small numbers from the slow subnormal ones */
/* The order of the directions serves the next cell too, if it turns its fabric this much alike. */
static const double LIKE_ROTATION = 0.995;

typedef struct {
  singles advection[POINTS], damping;
  singles *flux, *hardness, *decay, *gain, *diffused, *scratch, *step, *krylov;
  singles *coupling, *inverse, *diagonal;
  float *weights, *face_weights, *conductance;
  double scale;          /* of every row, which keeps the numbers within a float's range */
  double ordered_for[9]; /* the direction of the rotation */
  int32_t *slots;        /* in the rings, of each end of an edge */
  int32_t *opposite;     /* the slot that faces each slot */
  int32_t *order, *level, *stack, *next_slot;
} Jacobian;

static inline void set_rounded(singles *to, double scale, const lanes *value) {
  typedef float rounded __attribute__((vector_size(4 * WIDTH)));
  EACH_PART((rounded *)to)[h] = __builtin_convertvector(scale * PART(*value), rounded);
}

static inline singles where_positive(singles test, singles value) {
  return (singles)((test > 0) & (__typeof__(test > 0))value);
}

static inline singles product(const singles *columns, singles value) {
  singles even = columns[0] * value[0], odd = columns[1] * value[1];
  for (int q = 2; q < POINTS; q += 2) even += columns[q] * value[q];
  for (int q = 3; q < POINTS; q += 2) odd += columns[q] * value[q];
  return even + odd;
}

static double dot(int64_t n, const singles *a, const singles *b) {
  singles sums[4] = {NONE, NONE, NONE, NONE};
  int64_t i = 0;
  for (; i + 4 <= n; i += 4)
    for (int k = 0; k < 4; k++) sums[k] += a[i + k] * b[i + k];
  for (; i < n; i++) sums[0] += a[i] * b[i];
  const singles sum = sums[0] + sums[1] + sums[2] + sums[3];
  return total(__builtin_convertvector(sum, lanes)) / (n * POINTS);
}

static void set_jacobian(const Problem *p, const Cell *cell, const Operator *o, Jacobian *j) {
  /* A long pseudo-time step, so that still ice leaves the Jacobian regular. */
  const lanes damping = cell->volume * (1e-3 * turning_rate(cell) + 1e-13);
  double size = total(damping);
  for (int q = 0; q < POINTS; q++) size += fabs(cell->advection[q][q]);
  const double scale = j->scale = 1 / size;
  set_rounded(&j->damping, scale, &damping);
  for (int q = 0; q < POINTS; q++) set_rounded(j->advection + q, scale, cell->advection + q);
  for (int k = 0; k < o->crossing_count; k++) set_rounded(j->flux + k, scale, o->flux + k);
  for (int64_t i = 0; i < p->size; i++) set_rounded(j->hardness + i, scale, o->hardness + i);
}

/* With caution 0 this is Newton's linearisation of migration. With caution 1 it is inverse
   iteration, which is slower but cannot be drawn to a solution that is not positive. */
static void linearise(const Problem *p, const Cell *cell, Operator *o, Jacobian *j,
                      double caution) {
  const lanes rate = set_gain(p, cell, o);
  singles growth;
  set_rounded(&growth, j->scale * (1 - caution), &rate);
  growth = where_positive(growth, growth);
  for (int64_t i = 0; i < p->size; i++) {
    set_rounded(j->gain + i, 1, o->gain + i);
    set_rounded(j->decay + i, j->scale, o->loss + i);
  }
  for (int64_t i = 0; i < p->size; i++) {
    j->decay[i] -= where_positive(j->gain[i], growth);
    j->gain[i] += TRACE;
  }
}

static void apply_jacobian(const Problem *p, const Operator *o, const Jacobian *j,
                           const singles *restrict x, singles *restrict out) {
  singles *restrict diffused = j->diffused;
  for (int64_t i = 0; i < p->size; i++) {
    out[i] = j->weights[i] * (product(j->advection, x[i]) + j->damping * x[i]);
    diffused[i] = j->hardness[i] * x[i];
  }
  if (o->migrates) {
    singles lost = NONE;
    for (int64_t i = 0; i < p->size; i++) lost += j->weights[i] * j->decay[i] * x[i];
    for (int64_t i = 0; i < p->size; i++)
      out[i] += j->weights[i] * (j->decay[i] * x[i] - lost * j->gain[i]);
  }
  const float upwind = o->upwind;
  for (int k = 0; k < o->crossing_count; k++) {
    const Crossing c = o->crossings[k];
    const int32_t *ring = p->rings + RING * c.from;
    const float *weights = j->face_weights + RING * c.end;
    singles face = weights[0] * x[c.from];
    for (int r = 1; r < RING; r++) face += weights[r] * x[ring[r]];
    if (upwind > 0) face += upwind * (x[c.from] - face);
    const float conductance = c.diffuses ? j->conductance[c.end >> 1] : 0;
    const singles moved = j->flux[k] * face + conductance * (diffused[c.from] - diffused[c.to]);
    out[c.from] += moved;
    out[c.to] -= moved;
  }
}

/* Each direction follows those upstream of it on the sphere, as a depth-first search finds them.
   They are then sorted by level, so that the processor can work on several at once. */
static void order_directions(const Problem *p, const Cell *cell, Jacobian *j) {
  double rotation[9], squares = 1e-300, likeness = 0;
  for (int k = 0; k < 9; k++) {
    rotation[k] = total(cell->volume * cell->coefficients[ROTATION + k]);
    squares += rotation[k] * rotation[k], likeness += rotation[k] * j->ordered_for[k];
  }
  if (likeness > LIKE_ROTATION * sqrt(squares)) return;
  for (int k = 0; k < 9; k++) j->ordered_for[k] = rotation[k] / sqrt(squares);
  const int n = p->size;
  char inflow[RING * n];
  memset(inflow, 0, sizeof inflow);
  for (int64_t edge = 0; edge < p->edges; edge++) {
    double flux = 0;
    for (int k = 0; k < 9; k++) flux += p->flux_table[9 * edge + k] * rotation[k];
    inflow[j->slots[2 * edge + (flux > 0)]] = flux != 0;
  }
  int32_t first_of[n + 2];
  memset(first_of, 0, sizeof first_of);
  memset(j->next_slot, 0, n * sizeof(int32_t));
  memset(j->level, 0, n * sizeof(int32_t));
  for (int root = 0; root < n; root++) {
    int depth = j->next_slot[root] ? -1 : 0;
    j->stack[0] = root;
    while (depth >= 0) {
      const int i = j->stack[depth], slot = ++j->next_slot[i], *ring = p->rings + i * RING;
      if (slot == RING) {
        int level = 0;
        for (int r = 1; r < RING; r++)
          if (j->level[ring[r]] > level) level = j->level[ring[r]];
        j->level[i] = level + 1;
        first_of[level + 2]++, depth--;
      } else if (inflow[i * RING + slot] && !j->next_slot[ring[slot]]) {
        j->stack[++depth] = ring[slot];
      }
    }
  }
  for (int level = 1; level <= n; level++) first_of[level] += first_of[level - 1];
  for (int i = 0; i < n; i++) j->order[first_of[j->level[i]]++] = i;
}

/* Gauss-Jordan in place. The blocks' symmetric parts are positive, so no pivots are needed. */
static inline void invert(singles *columns, const singles *identity) {
#pragma GCC unroll 8
  for (int k = 0; k < POINTS; k++) {
    const singles others = 1 - identity[k];
    const singles pivot = (columns[k] * others + identity[k]) * (1 / columns[k][k]);
#pragma GCC unroll 8
    for (int m = 0; m < POINTS; m++)
      if (m != k) columns[m] = columns[m] * others - pivot * columns[m][k];
    columns[k] = pivot;
  }
}

/* Block incomplete LU (diagonal variant) of the first-order upwind scheme. Its fill is found
   point by point, which leaves the blocks to be inverted independently. */
static void factorise(const Problem *p, const Cell *cell, const Operator *o, Jacobian *j) {
  const int n = p->size;
  order_directions(p, cell, j);
  singles identity[POINTS], own = NONE + 1;
  for (int q = 0; q < POINTS; q++)
    identity[q] = NONE, identity[q][q] = 1, own[q] = fabsf(j->advection[q][q]);
  singles *restrict coupling = j->coupling, *restrict diagonal = j->diagonal;
  for (int i = 0; i < n; i++) diagonal[i] = j->weights[i] * j->damping;
  for (int i = 0; o->migrates && i < n; i++)
    diagonal[i] += j->weights[i] * where_positive(j->decay[i], j->decay[i]);
  for (int64_t end = 0; end < 2 * p->edges; end++) {
    const int from = p->edge_ends[end];
    diagonal[from] += coupling[j->slots[end ^ 1]] = j->conductance[end / 2] * j->hardness[from];
  }
  for (int k = 0; k < o->crossing_count; k++) {
    diagonal[o->crossings[k].from] += j->flux[k];
    coupling[j->slots[o->crossings[k].end ^ 1]] += j->flux[k];
  }
  singles *restrict reciprocal = j->scratch;
  memset(reciprocal, 0, n * sizeof(singles));
  for (int done = 0; o->diffuses && done < n; done++) {
    const int i = j->order[done];
    singles fill = NONE;
    for (int slot = i * RING + 1; slot < (i + 1) * RING; slot++)
      fill += coupling[slot] * reciprocal[p->rings[slot]] * coupling[j->opposite[slot]];
    diagonal[i] -= fill;
    reciprocal[i] = 1 / (diagonal[i] + j->weights[i] * own);
  }
  for (int i = 0; i < n; i++) {
    singles block[POINTS];
    for (int q = 0; q < POINTS; q++)
      block[q] = j->weights[i] * j->advection[q] + identity[q] * diagonal[i];
    invert(block, identity);
    for (int q = 0; q < POINTS; q++) j->inverse[i * POINTS + q] = block[q];
  }
}

static inline singles from_ring(const Problem *p, const Jacobian *j, int i, const singles *x) {
  const singles *by = j->coupling + i * RING;
  const int32_t *ring = p->rings + i * RING;
  return (by[1] * x[ring[1]] + by[2] * x[ring[2]] + by[3] * x[ring[3]]) +
         (by[4] * x[ring[4]] + by[5] * x[ring[5]] + by[6] * x[ring[6]]);
}

/* From `scratch`, which it spoils, to `out`. */
static void precondition(const Problem *p, const Jacobian *j, singles *restrict out) {
  const int n = p->size;
  memset(out, 0, n * sizeof(singles));
  for (int done = 0; done < n; done++) {
    const int i = j->order[done];
    out[i] = product(j->inverse + i * POINTS, j->scratch[i] + from_ring(p, j, i, out));
  }
  singles *restrict later = j->scratch;
  memset(later, 0, n * sizeof(singles));
  for (int done = n - 1; done >= 0; done--) {
    const int i = j->order[done];
    later[i] = out[i] += product(j->inverse + i * POINTS, from_ring(p, j, i, later));
  }
}

/* Puts the preconditioned residual in krylov[0], and returns its size. */
static double start_gmres(const Problem *p, const Operator *o, const Jacobian *j) {
  for (int64_t i = 0; i < p->size; i++) set_rounded(j->scratch + i, j->scale, o->residual + i);
  for (int64_t i = 0; i < p->size; i++) j->scratch[i] += TRACE;
  precondition(p, j, j->krylov);
  return sqrt(dot(p->size, j->krylov, j->krylov));
}

/* Sets `step`, and returns the size of the preconditioned residual that is left of `norm`. */
static double gmres(const Problem *p, const Operator *o, const Jacobian *j, double norm,
                    double target, Tally *tally) {
  const int64_t n = p->size;
  double h[KRYLOV][KRYLOV + 1], cosines[KRYLOV], sines[KRYLOV], g[KRYLOV + 1] = {norm};
  target = fmax(target, 1e-5 * norm); /* as far as single precision goes */
  int k = 0;
  while (k < KRYLOV && fabs(g[k]) > target) {
    singles *v = j->krylov + k * n, *next = v + n;
    for (int64_t i = 0; i < n; i++) v[i] *= (float)(1 / norm);
    apply_jacobian(p, o, j, v, j->scratch);
    precondition(p, j, next);
    for (int m = 0; m <= k; m++) {
      const singles *earlier = j->krylov + m * n;
      const float overlap = h[k][m] = dot(n, earlier, next);
      for (int64_t i = 0; i < n; i++) next[i] -= overlap * earlier[i];
    }
    norm = sqrt(dot(n, next, next));
    for (int m = 0; m < k; m++) {
      const double upper = cosines[m] * h[k][m] + sines[m] * h[k][m + 1];
      h[k][m + 1] = cosines[m] * h[k][m + 1] - sines[m] * h[k][m];
      h[k][m] = upper;
    }
    const double length = hypot(h[k][k], norm);
    cosines[k] = h[k][k] / length, sines[k] = norm / length, h[k][k] = length;
    g[k + 1] = -sines[k] * g[k];
    g[k] *= cosines[k];
    k++;
  }
  tally->iterations += k;
  memset(j->step, 0, n * sizeof(singles));
  for (int m = k - 1; m >= 0; m--) {
    for (int later = m + 1; later < k; later++) g[m] -= h[later][m] * g[later];
    const float share = g[m] /= h[m][m];
    for (int64_t i = 0; i < n; i++) j->step[i] += share * j->krylov[m * n + i];
  }
  return fabs(g[k]);
}
