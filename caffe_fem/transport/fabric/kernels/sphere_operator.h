/* The fabric equation on the sphere meshes of one cell.

   Every row is scaled by its direction's weight. Migration is split into a loss Gamma (5/2 - a*) f
   and a gain in proportion to the positive part of f, which restores the lost mass. Where f >= 0
   that is the model's Gamma (a* - a) f; negative wiggles decay instead of growing. */

enum { RING = 7, FORWARD = 1, BACKWARD = 2 };

/* What crosses one edge from one side. Where the points disagree on the side, there are two. */
typedef struct {
  int32_t end; /* twice the edge, plus the side */
  int32_t from, to, diffuses; /* only one crossing of an edge does */
} Crossing;

typedef struct {
  int crossing_count, diffuses, migrates;
  double upwind; /* the share of plain upwinding in the faces' values */
  Crossing *crossings;
  lanes *flux; /* of each crossing */
  lanes *hardness, *loss, *gain, *diffused, *residual;
} Operator;

static void set_recrystallisation(const Problem *p, const Cell *cell, Operator *o) {
  const lanes diffusivity = cell->volume * cell->coefficients[DIFFUSIVITY];
  const lanes migration = cell->volume * cell->coefficients[MIGRATION];
  o->diffuses = total(diffusivity) > 0;
  o->migrates = total(migration) > 0;
  const lanes *D = cell->coefficients + STRAIN_RATE;
  lanes size = ZERO;
  for (int k = 0; k < 6; k++) size += (k < 3 ? 1.0 : 2.0) * D[k] * D[k];
  const mask strained = size > 1e-200;
  const lanes factor = where(strained, 5 / (size + 1e-300)), at_rest = where(~strained, ZERO + 1);
  for (int64_t i = 0; i < p->size; i++) EACH_PART {
    PART(o->hardness[i]) = PART(diffusivity);
    if (!o->migrates && !(p->hardness_offset > 0)) continue;
    const double *n = p->directions + 3 * i;
    const part x = PART(D[0]) * n[0] + PART(D[3]) * n[1] + PART(D[4]) * n[2];
    const part y = PART(D[3]) * n[0] + PART(D[1]) * n[1] + PART(D[5]) * n[2];
    const part z = PART(D[4]) * n[0] + PART(D[5]) * n[1] + PART(D[2]) * n[2];
    const part normal = x * n[0] + y * n[1] + z * n[2];
    const part shear = positive(x * x + y * y + z * z - normal * normal);
    const part deformability = PART(at_rest) + PART(factor) * shear;
    if (p->hardness_offset > 0) PART(o->hardness[i]) /= deformability + p->hardness_offset;
    PART(o->loss[i]) = PART(migration) * positive(2.5 - deformability);
  }
}

/* Once a peak is far sharper than the mesh, the third-order scheme has modes that grow. So where
   the arriving ice has much negative mass, the faces go over to plain upwinding. */
static double upwind_share(const Problem *p, const Cell *cell) {
  double mass = 1e-300, negative = 0;
  for (int64_t i = 0; p->guards_peaks && i < p->size; i++) {
    const double arriving = p->weights[i] * total(cell->known[i]);
    mass += arriving, negative += (fabs(arriving) - arriving) / 2;
  }
  const double excess = fmin(fmax((negative / mass - 0.2) / 0.6, 0), 1);
  return excess * excess * (3 - 2 * excess);
}

static void set_operator(const Problem *p, const Cell *cell, Operator *o, double upwind) {
  set_recrystallisation(p, cell, o);
  o->upwind = upwind;
  lanes rotation[9];
  for (int k = 0; k < 9; k++) rotation[k] = cell->volume * cell->coefficients[ROTATION + k];
  lanes *restrict fluxes = o->flux;
  Crossing *restrict crossings = o->crossings;
  int count = 0;
  for (int32_t edge = 0; edge < p->edges; edge++) {
    const double *table = p->flux_table + 9 * edge;
    part flux[LANES / WIDTH];
    part_mask sides = {0};
    EACH_PART {
      flux[h] = (part){0};
      for (int k = 0; k < 9; k += 3)
        flux[h] += table[k] * PART(rotation[k]) + table[k + 1] * PART(rotation[k + 1]) +
                   table[k + 2] * PART(rotation[k + 2]);
      sides |= ((flux[h] > 0) & FORWARD) | ((flux[h] < 0) & BACKWARD);
    }
    int used = 0;
    for (int q = 0; q < WIDTH; q++) used |= sides[q];
    /* Both sides are written, to save a branch, and kept if some point sends ice that way. */
    const int32_t first = p->edge_ends[2 * edge], second = p->edge_ends[2 * edge + 1];
    EACH_PART PART(fluxes[count]) = positive(flux[h]);
    crossings[count] = (Crossing){2 * edge, first, second, used < BACKWARD};
    count += used != BACKWARD;
    EACH_PART PART(fluxes[count]) = positive(-flux[h]);
    crossings[count] = (Crossing){2 * edge + 1, second, first, 1};
    count += used >= BACKWARD;
  }
  o->crossing_count = count;
}

/* Sets `gain` to the positive part of f, normalised, and returns the rate at which it grows. */
static lanes set_gain(const Problem *p, const Cell *cell, Operator *o) {
  lanes lost = ZERO, mass = ZERO + 1e-300;
  for (int64_t i = 0; i < p->size; i++) EACH_PART {
    PART(lost) += p->weights[i] * PART(o->loss[i]) * PART(cell->values[i]);
    PART(mass) += p->weights[i] * positive(PART(cell->values[i]));
  }
  const lanes scale = 1 / mass;
  for (int64_t i = 0; i < p->size; i++)
    EACH_PART PART(o->gain[i]) = positive(PART(cell->values[i])) * PART(scale);
  return lost * scale;
}

static void set_residual(const Problem *p, const Cell *cell, Operator *o) {
  const lanes *restrict f = cell->values, growth = o->migrates ? set_gain(p, cell, o) : ZERO;
  lanes *restrict residual = o->residual, *restrict diffused = o->diffused;
  for (int64_t i = 0; i < p->size; i++) EACH_PART {
    part gained = PART(cell->known[i]) - advected(cell, i, h);
    if (o->migrates) gained += PART(growth) * positive(PART(f[i])) - PART(o->loss[i]) * PART(f[i]);
    PART(residual[i]) = p->weights[i] * gained;
    PART(diffused[i]) = PART(o->hardness[i]) * PART(f[i]);
  }
  for (int k = 0; k < o->crossing_count; k++) {
    const Crossing c = o->crossings[k];
    const int32_t *ring = p->rings + RING * c.from;
    const double *weights = p->face_weights + RING * c.end;
    const double conductance = c.diffuses ? p->conductance[c.end >> 1] : 0;
    part moved[LANES / WIDTH];
    EACH_PART {
      part face = weights[0] * PART(f[c.from]);
      for (int r = 1; r < RING; r++) face += weights[r] * PART(f[ring[r]]);
      if (o->upwind > 0) face += o->upwind * (PART(f[c.from]) - face);
      const part fall = PART(diffused[c.from]) - PART(diffused[c.to]);
      moved[h] = PART(o->flux[k]) * face + conductance * fall;
    }
    EACH_PART PART(residual[c.from]) -= moved[h], PART(residual[c.to]) += moved[h];
  }
}
