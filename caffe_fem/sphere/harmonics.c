/* The equation of harmonics.py for LANES parcels at once, one to each lane of a vector. */

#include <string.h>

#include "lanes.h"

/* The rates: the turning's eight parts, the diffusion, and migration's 15 harmonics. */
enum { DIFFUSION = 8, MIGRATION = 9, RATES = 24, MOMENTS = 15 };
static const float STABLE_STEP = 2.7f; /* times the fastest rate */
static const float TINY = 1e-20f;      /* added to the state, to keep it from subnormal numbers */

/* Each entry of the operator's matrix is a sum of terms, each a weight times one rate. */
typedef struct { int32_t entry, rate; float weight; } Term;
/* A row's entries end at `end`, and those in the check's columns at `check_end`. */
typedef struct { int32_t check_end, end; } Row;
/* One harmonic's coefficient in the answer, and in the check. */
typedef struct { lanes answer, check; } Pair;
typedef struct { lanes turning[DIFFUSION], strain_rate[9], diffusion, migration; } Segment;

/* Returns the steps that the stiffest parcel needs. */
static int set_rates(int degree, const float migration_table[MOMENTS][9][9],
                     const Segment *segment, lanes *rates) {
  const lanes *D = segment->strain_rate;
  lanes turning = ZERO, straining = ZERO + TINY;
  for (int k = 0; k < DIFFUSION; k++) {
    rates[k] = segment->turning[k];
    turning += rates[k] * rates[k];
  }
  for (int k = 0; k < 9; k++) straining += D[k] * D[k];
  rates[DIFFUSION] = segment->diffusion;
  for (int m = 0; m < MOMENTS; m++) {
    lanes sum = ZERO;
    for (int k = 0; k < 9; k++) {
      lanes row = ZERO;
      for (int l = 0; l < 9; l++) row += migration_table[m][k][l] * D[l];
      sum += row * D[k];
    }
    rates[MIGRATION + m] = sum * (segment->migration / straining);
  }
  const lanes decay = (float)(degree * (degree + 1)) * segment->diffusion + 2 * segment->migration;
  const lanes squared = (float)(degree * degree) / 2 * turning + decay * decay;
  return (int)ceilf(sqrtf(largest(squared)) / STABLE_STEP);
}

static void multiply(int size, int check_size, const Row *rows, const int32_t *columns,
                     const lanes *matrix, const Pair *restrict x, Pair *restrict product) {
  for (int row = 0, k = 0; row < size; row++) {
    lanes even = ZERO, odd = ZERO, check_even = ZERO, check_odd = ZERO;
    for (; row < check_size && k + 1 < rows[row].check_end; k += 2) {
      const Pair *first = x + columns[k], *second = x + columns[k + 1];
      even += matrix[k] * first->answer, check_even += matrix[k] * first->check;
      odd += matrix[k + 1] * second->answer, check_odd += matrix[k + 1] * second->check;
    }
    if (row < check_size && k < rows[row].check_end) check_even += matrix[k] * x[columns[k]].check;
    lanes third = ZERO, fourth = ZERO;
    for (; k + 3 < rows[row].end; k += 4) {
      even += matrix[k] * x[columns[k]].answer, odd += matrix[k + 1] * x[columns[k + 1]].answer;
      third += matrix[k + 2] * x[columns[k + 2]].answer;
      fourth += matrix[k + 3] * x[columns[k + 3]].answer;
    }
    for (; k < rows[row].end; k++) even += matrix[k] * x[columns[k]].answer;
    product[row] = (Pair){even + odd + third + fourth, check_even + check_odd};
  }
}

/* A step by Taylor's series: of fourth order for the answer, and of third for the check. Migration
   is linear but for a factor, which the mass fixes. Its growth is taken out, for small terms. */
static void take_step(int size, int check_size, const Row *rows, const int32_t *columns,
                      const lanes *matrix, float length, Pair *f, Pair *term, Pair *product) {
  Pair growth = {0};
  memcpy(term, f, size * sizeof(Pair));
  for (int order = 1; order <= 4; order++) {
    const int checked = order < 4 ? check_size : 0;
    multiply(size, checked, rows, columns, matrix, term, product);
    if (order == 1) growth = product[0];
    const float share = length / (float)order;
    for (int i = 0; i < size; i++)
      f[i].answer += term[i].answer = share * (product[i].answer - growth.answer * term[i].answer);
    for (int i = 0; i < checked; i++)
      f[i].check += term[i].check = share * (product[i].check - growth.check * term[i].check);
  }
  const Pair scale = {1 / f[0].answer, 1 / f[0].check};
  for (int i = 0; i < size; i++)
    f[i] = (Pair){scale.answer * f[i].answer + TINY, scale.check * f[i].check + TINY};
}

/* Each kept segment fills one record with the first coefficients. `doubt` becomes the square of the
   check's greatest distance; once that is past `limit` for every parcel, the rest is left undone.
   `work` is room for the matrix, and two more states. */
void advance(int degree, int size, int check_size, int term_count, int count, float limit,
             const Row *rows, const int32_t *columns, const Term *terms,
             const float migration_table[MOMENTS][9][9], const float *importance,
             const Segment *segments, const uint8_t *kept, Pair *f, lanes *work,
             lanes records[][MOMENTS], lanes *doubt) {
  const int entries = rows[size - 1].end;
  lanes rates[RATES], *matrix = work;
  Pair *spare = (Pair *)(work + entries);
  for (int segment = 0; segment < count; segment++) {
    const int steps = set_rates(degree, migration_table, segments + segment, rates);
    for (int k = 0; k < entries; k++) matrix[k] = terms[k].weight * rates[terms[k].rate];
    for (int k = entries; k < term_count; k++)
      matrix[terms[k].entry] += terms[k].weight * rates[terms[k].rate];
    for (int step = 0; step < steps; step++)
      take_step(size, check_size, rows, columns, matrix, 1 / (float)steps, f, spare, spare + size);
    lanes distance = ZERO;
    for (int m = 0; m < MOMENTS; m++) {
      const lanes apart = f[m].answer - f[m].check;
      distance += importance[m] * apart * apart;
      if (kept[segment]) records[0][m] = f[m].answer;
    }
    records += kept[segment];
    *doubt = larger(*doubt, distance); /* which keeps a state that is no longer a number */
    int is_hopeful = 0;
    for (int lane = 0; lane < LANES; lane++) is_hopeful |= (*doubt)[lane] <= limit;
    if (!is_hopeful) return;
  }
}
