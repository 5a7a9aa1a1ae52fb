/* The fabric equation on the sphere meshes of one cell, and an approximate inverse of it.

   Every row is scaled by its direction's weight. Migration is split into a loss Gamma (5/2 - a*) f
   and a gain in proportion to the positive part of f, which restores the lost mass. Where f >= 0
   that is the model's Gamma (a* - a) f; negative wiggles decay instead of growing. */

enum { RING = 7, KRYLOV = 30 };

/* What crosses one edge from one side. Where the points disagree on the side, there are two. */
typedef struct {
  lanes flux;
  double conductance, weights[RING];
  int32_t from, to, ring[RING];
} Crossing;

struct Workspace {
  int crossing_count, diffuses, migrates;
  Crossing *crossings;
  lanes *flux, *hardness, *loss, *decay, *gain, *diffused, *residual, *step, *krylov;
  lanes *coupling, *inverse, *diagonal, damping;
  int32_t *slots, *order, *position, *stack, *next_slot;
};

static void free_workspace(Workspace *w) {
  free(w->crossings);
  free(w->flux);
  free(w->slots);
  free(w);
}

static int slot_of(const Problem *p, int vertex, int neighbour) {
  int slot = 1;
  while (p->rings[vertex * RING + slot] != neighbour) slot++;
  return vertex * RING + slot;
}

static Workspace *new_workspace(const Problem *p) {
  const int64_t n = p->size;
  Workspace *w = new_aligned(sizeof(Workspace));
  if (!w) return NULL;
  w->crossings = new_aligned(2 * p->edges * sizeof(Crossing));
  w->flux = new_lanes(p->edges + (8 + RING + POINTS + KRYLOV + 1) * n);
  w->slots = malloc((2 * p->edges + 4 * n) * sizeof(int32_t));
  if (!w->crossings || !w->flux || !w->slots) return free_workspace(w), NULL;
  lanes **vectors[] = {&w->hardness, &w->loss, &w->decay,    &w->gain,    &w->diffused,
                       &w->residual, &w->step, &w->diagonal, &w->coupling};
  for (int k = 0; k < 9; k++) *vectors[k] = w->flux + p->edges + k * n;
  w->inverse = w->coupling + RING * n;
  w->krylov = w->inverse + POINTS * n;
  w->order = w->slots + 2 * p->edges;
  w->position = w->order + n;
  w->stack = w->position + n;
  w->next_slot = w->stack + n;
  for (int64_t end = 0; end < 2 * p->edges; end++)
    w->slots[end] = slot_of(p, p->edge_ends[end], p->edge_ends[end ^ 1]);
  return w;
}

static void set_recrystallisation(const Problem *p, const Cell *cell, Workspace *w) {
  const lanes diffusivity = cell->volume * cell->coefficients[DIFFUSIVITY];
  const lanes migration = cell->volume * cell->coefficients[MIGRATION];
  w->diffuses = total(diffusivity) > 0;
  w->migrates = total(migration) > 0;
  const lanes *D = cell->coefficients + STRAIN_RATE;
  lanes size = ZERO;
  for (int k = 0; k < 6; k++) size += (k < 3 ? 1.0 : 2.0) * D[k] * D[k];
  const mask strained = size > 1e-200;
  const lanes factor = where(strained, 5 / (size + 1e-300)), at_rest = where(~strained, ZERO + 1);
  for (int64_t i = 0; i < p->size; i++) {
    lanes deformability = ZERO;
    if (w->migrates || p->hardness_offset > 0) {
      const double *n = p->directions + 3 * i;
      const lanes x = D[0] * n[0] + D[3] * n[1] + D[4] * n[2];
      const lanes y = D[3] * n[0] + D[1] * n[1] + D[5] * n[2];
      const lanes z = D[4] * n[0] + D[5] * n[1] + D[2] * n[2];
      const lanes normal = x * n[0] + y * n[1] + z * n[2];
      deformability = at_rest + factor * positive(x * x + y * y + z * z - normal * normal);
    }
    w->hardness[i] =
        p->hardness_offset > 0 ? diffusivity / (deformability + p->hardness_offset) : diffusivity;
    w->loss[i] = migration * positive(2.5 - deformability);
  }
}

/* Once a peak is far sharper than the mesh, the third-order scheme has modes that grow. So where
   the arriving ice has much negative mass, the faces go over to plain upwinding. */
static double upwind_share(const Problem *p, const Cell *cell) {
  double mass = 1e-300, negative = 0;
  for (int64_t i = 0; p->guards_peaks && i < p->size; i++) {
    const double arriving = p->weights[i] * total(cell->known[i]);
    mass += arriving, negative += fmax(-arriving, 0);
  }
  const double excess = fmin(fmax((negative / mass - 0.2) / 0.6, 0), 1);
  return excess * excess * (3 - 2 * excess);
}

static void set_operator(const Problem *p, const Cell *cell, Workspace *w, double upwind) {
  set_recrystallisation(p, cell, w);
  lanes rotation[9];
  for (int k = 0; k < 9; k++) rotation[k] = cell->volume * cell->coefficients[ROTATION + k];
  Crossing *crossing = w->crossings;
  for (int64_t edge = 0; edge < p->edges; edge++) {
    lanes flux = ZERO;
    for (int k = 0; k < 9; k++) flux += p->flux_table[9 * edge + k] * rotation[k];
    w->flux[edge] = flux;
    const lanes sides[2] = {positive(flux), positive(-flux)};
    const int backward = total(sides[1]) > 0, forward = !backward || total(sides[0]) > 0;
    for (int side = !forward; side <= backward; side++, crossing++) {
      crossing->flux = sides[side];
      crossing->conductance = side == backward ? p->conductance[edge] : 0;
      crossing->from = p->edge_ends[2 * edge + side];
      crossing->to = p->edge_ends[2 * edge + !side];
      memcpy(crossing->ring, p->rings + RING * crossing->from, sizeof crossing->ring);
      const double *weights = p->face_weights + RING * (2 * edge + side);
      for (int k = 0; k < RING; k++) crossing->weights[k] = (1 - upwind) * weights[k];
      crossing->weights[0] += upwind;
    }
  }
  w->crossing_count = crossing - w->crossings;
}

/* out += what grain rotation and diffusion take from each direction */
static void add_divergence(const Problem *p, Workspace *w, const lanes *f, lanes *out) {
  const int diffuses = w->diffuses;
  lanes *diffused = w->diffused;
  if (diffuses)
    for (int64_t i = 0; i < p->size; i++) diffused[i] = w->hardness[i] * f[i];
  for (const Crossing *c = w->crossings, *end = c + w->crossing_count; c < end; c++) {
    lanes face = c->weights[0] * f[c->ring[0]];
    for (int k = 1; k < RING; k++) face += c->weights[k] * f[c->ring[k]];
    lanes moved = c->flux * face;
    if (diffuses) moved += c->conductance * (diffused[c->from] - diffused[c->to]);
    out[c->from] += moved;
    out[c->to] -= moved;
  }
}

/* Depth first, so that each direction follows those upstream of it on the sphere. */
static void order_directions(const Problem *p, Workspace *w) {
  const int n = p->size;
  char inflow[RING * n];
  memset(inflow, 0, sizeof inflow);
  for (int64_t edge = 0; edge < p->edges; edge++) {
    const double flux = total(w->flux[edge]);
    inflow[w->slots[2 * edge + (flux > 0)]] = flux != 0;
  }
  memset(w->next_slot, 0, n * sizeof(int32_t));
  for (int root = 0, done = 0; root < n; root++) {
    if (w->next_slot[root]) continue;
    int depth = 0;
    w->stack[0] = root;
    while (depth >= 0) {
      const int i = w->stack[depth], slot = ++w->next_slot[i];
      if (slot == RING) {
        w->position[i] = done;
        w->order[done++] = i;
        depth--;
      } else if (inflow[i * RING + slot] && !w->next_slot[p->rings[i * RING + slot]]) {
        w->stack[++depth] = p->rings[i * RING + slot];
      }
    }
  }
}

/* Gauss-Jordan in place. The blocks' symmetric parts are positive, so no pivots are needed. */
static inline void invert(lanes *columns) {
#pragma GCC unroll 8
  for (int k = 0; k < POINTS; k++) {
    const double scale = 1 / columns[k][k];
    columns[k][k] = 1;
    const lanes pivot = columns[k] * scale;
    lanes others = ZERO + 1;
    others[k] = 0;
#pragma GCC unroll 8
    for (int j = 0; j < POINTS; j++)
      if (j != k) columns[j] = columns[j] * others - pivot * columns[j][k];
    columns[k] = pivot;
  }
}

/* Block incomplete LU (diagonal variant) of the first-order upwind scheme. */
static void factorise(const Problem *p, const Cell *cell, Workspace *w) {
  const int n = p->size;
  order_directions(p, w);
  memset(w->coupling, 0, RING * n * sizeof(lanes));
  int32_t opposite[RING * n];
  for (int i = 0; i < n; i++) {
    w->diagonal[i] = p->weights[i] * (w->damping + (w->migrates ? positive(w->decay[i]) : ZERO));
    for (int k = 0; k < RING; k++) opposite[i * RING + k] = i * RING;
  }
  for (int64_t end = 0; end < 2 * p->edges; end++) {
    const int from = p->edge_ends[end];
    const lanes flux = end & 1 ? -w->flux[end / 2] : w->flux[end / 2];
    const lanes leaving = positive(flux) + p->conductance[end / 2] * w->hardness[from];
    w->diagonal[from] += leaving;
    w->coupling[w->slots[end ^ 1]] = leaving;
    opposite[w->slots[end]] = w->slots[end ^ 1];
  }
  for (int done = 0; done < n; done++) {
    const int i = w->order[done];
    lanes block[POINTS];
    for (int q = 0; q < POINTS; q++) {
      block[q] = p->weights[i] * cell->advection[q];
      block[q][q] += w->diagonal[i][q];
    }
    for (int slot = i * RING + 1; w->diffuses && slot < (i + 1) * RING; slot++) {
      const int j = p->rings[slot];
      if (w->position[j] >= done) continue;
      const lanes back = w->coupling[opposite[slot]];
      for (int q = 0; q < POINTS; q++)
        block[q] -= w->coupling[slot] * w->inverse[j * POINTS + q] * back[q];
    }
    invert(block);
    memcpy(w->inverse + i * POINTS, block, sizeof block);
  }
}

/* `residual` is used as scratch. */
static void precondition(const Problem *p, const Workspace *w, lanes *residual, lanes *out) {
  const int n = p->size;
  memset(out, 0, n * sizeof(lanes));
  for (int done = 0; done < n; done++) {
    const int i = w->order[done];
    lanes sum = residual[i];
    for (int slot = i * RING + 1; slot < (i + 1) * RING; slot++)
      sum += w->coupling[slot] * out[p->rings[slot]];
    out[i] = times(w->inverse + i * POINTS, sum);
  }
  lanes *later = residual;
  memset(later, 0, n * sizeof(lanes));
  for (int done = n - 1; done >= 0; done--) {
    const int i = w->order[done];
    lanes sum = ZERO;
    for (int slot = i * RING + 1; slot < (i + 1) * RING; slot++)
      sum += w->coupling[slot] * later[p->rings[slot]];
    later[i] = out[i] += times(w->inverse + i * POINTS, sum);
  }
}
