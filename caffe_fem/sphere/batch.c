/* The equation of equation.py for LANES parcels at once, one to each lane of a vector. */

#include "lanes.h"

typedef struct {
  int32_t ring[7], target[6];
  float flux_table[6][9], conductance[6], face_weights[6][7];
  float crystal_moments[15], weight, diffusive_loss;
} Direction;

typedef struct {
  float rotation_stiffness, diffusion_stiffness, migration_stiffness;
  float blend_start, blend_end, hardness_offset; /* the last is 0 for constant hardness */
} Constants;

typedef struct { lanes turning[9], form[15], diffusion, migration; } Segment;
typedef struct { lanes moments[15], negative_mass; } Record;
typedef struct { lanes flux[6], spread, decay; } Coefficients;

static const float TINY = 1e-25f; /* added to f, to keep it from the slow subnormal numbers */

/* Fill a segment's coefficients, and return the steps that its stiffest parcel needs. */
static int prepare(int size, const Direction *mesh, const Constants *given,
                   const Segment *restrict segment, Coefficients *restrict filled) {
  lanes loss = ZERO;
  for (int v = 0; v < size; v++) {
    const Direction *at = &mesh[v];
    lanes total = ZERO, crystal = ZERO, spread = segment->diffusion;
    for (int k = 0; k < 6; k++) {
      lanes flux = ZERO;
      for (int entry = 0; entry < 9; entry++)
        flux += at->flux_table[k][entry] * segment->turning[entry];
      total += filled[v].flux[k] = larger(flux, ZERO);
    }
    for (int m = 0; m < 15; m++) crystal += at->crystal_moments[m] * segment->form[m];
    if (given->hardness_offset > 0) spread /= larger(crystal, ZERO) + given->hardness_offset;
    filled[v].spread = spread;
    filled[v].decay = segment->migration * (crystal - 2.5f);
    loss = larger(loss, given->rotation_stiffness / at->weight * total +
                            given->diffusion_stiffness * at->diffusive_loss * spread);
  }
  loss = larger(loss + segment->migration, given->migration_stiffness * segment->migration);
  return (int)ceilf(largest(loss));
}

/* Scale f to unit mass, and find what its sums decide: 1 less the faces' blend, and Gamma s. */
static void normalise(int size, const Direction *mesh, const Constants *given,
                      const Coefficients *rates, lanes *f, lanes *sharpness, lanes *regrowth) {
  lanes mass = ZERO, positive = ZERO, lost = ZERO;
  for (int v = 0; v < size; v++) {
    lanes share = mesh[v].weight * f[v];
    mass += share;
    positive += larger(share, ZERO);
    lost -= share * rates[v].decay;
  }
  lanes scale = 1.0f / mass;
  for (int v = 0; v < size; v++) f[v] = scale * f[v] + TINY;
  lanes excess = larger(positive * scale - 1.0f - given->blend_start, ZERO);
  *sharpness = larger(1.0f - excess / (given->blend_end - given->blend_start), ZERO);
  *regrowth = lost / positive;
}

/* Add to `gain` the mass that rotation and diffusion bring to each direction. */
static void exchange(int size, const Direction *mesh, const Coefficients *rates,
                     const lanes *sharpness, const lanes *restrict f, lanes *restrict gain) {
  for (int v = 0; v < size; v++) {
    const Direction *at = &mesh[v];
    lanes own = f[v], diffusing = rates[v].spread * own, total = ZERO, rises[6];
    /* A face's weights sum to 1, so only the differences from f itself need them. */
    for (int r = 0; r < 6; r++) rises[r] = *sharpness * (f[at->ring[r + 1]] - own);
    for (int k = 0; k < 6; k++) {
      lanes face = own;
      for (int r = 0; r < 6; r++) face += at->face_weights[k][r + 1] * rises[r];
      lanes leaving = rates[v].flux[k] * face + at->conductance[k] * diffusing;
      gain[at->target[k]] += leaving;
      total += leaving;
    }
    gain[v] -= total;
  }
}

/* `work` is zeroed room for two more distributions. Each kept segment fills one zeroed record. */
void advance(int size, int count, const Direction *mesh, const Constants *given,
             const Segment *segments, const uint8_t *kept, lanes *f, lanes *work,
             Coefficients *rates, Record *record) {
  lanes *trial = work, *gain = work + size, sharpness, regrowth;
  for (int segment = 0; segment < count; segment++) {
    int steps = prepare(size, mesh, given, &segments[segment], rates);
    for (int step = 0; step < steps; step++) {
      normalise(size, mesh, given, rates, f, &sharpness, &regrowth);
      /* Horner's form of a third-order step, as the equation is linear within it. */
      for (int divisor = 3; divisor > 0; divisor--) {
        lanes *source = divisor == 3 ? f : trial, *result = divisor == 1 ? f : trial;
        float length = 1.0f / ((float)divisor * (float)steps);
        exchange(size, mesh, rates, &sharpness, source, gain);
        for (int v = 0; v < size; v++) {
          lanes growth = rates[v].decay * source[v] + regrowth * larger(source[v], ZERO);
          result[v] = f[v] + length * (1.0f / mesh[v].weight * gain[v] + growth);
          gain[v] = ZERO;
        }
      }
    }
    if (!kept[segment]) continue;
    normalise(size, mesh, given, rates, f, &sharpness, &regrowth);
    for (int v = 0; v < size; v++) {
      lanes mass = mesh[v].weight * f[v];
      for (int m = 0; m < 15; m++) record->moments[m] += mesh[v].crystal_moments[m] * mass;
      record->negative_mass += larger(-mass, ZERO);
    }
    record++;
  }
}
