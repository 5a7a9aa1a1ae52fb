/* What the cell solvers share: the problem's arrays, and the loop over cells.

   POINTS, the number of quadrature points in a cell, is set when compiling. A `lanes` holds one
   number for each point, so all the points of a cell are worked on at once. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define LANES (POINTS > 4 ? 8 : 4)
typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
static const lanes ZERO = {0};

/* gcc makes slow code of vectors that are longer than the processor's. So the loops over the
   directions take a `lanes` in parts: within EACH_PART, PART(x) is the present part of x. */
#if defined(__AVX512F__)
#define WIDTH LANES
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
typedef double part __attribute__((vector_size(8 * WIDTH)));
typedef int64_t part_mask __attribute__((vector_size(8 * WIDTH)));
#define EACH_PART _Pragma("GCC unroll 4") for (int h = 0; h < LANES / WIDTH; h++)
#define PART(x) (((part *)&(x))[h])

/* The rows of a cell's coefficients: W - iota D, then D, then the two recrystallisation rates. */
enum { ROTATION = 0, STRAIN_RATE = 9, DIFFUSIVITY = 15, MIGRATION = 16, COEFFICIENTS = 17 };

/* Mirrors _Problem in kernel.py. */
typedef struct {
  int64_t size, faces, edges, guards_peaks;
  double hardness_offset; /* 0 for the constant hardness */
  const double *weights, *directions, *flux_table, *conductance, *face_weights;
  const int32_t *edge_ends, *rings;
  const double *own, *upwind, *volumes, *coefficients, *source;
  const int32_t *neighbours, *source_rows; /* a cell without a source has the row -1 */
  double *values;
} Problem;

typedef struct {
  double squared_change, squared_error, iterations;
} Tally;

/* One cell's equation: advection x - volume x (the fabric's rate of change) = known. */
typedef struct {
  lanes advection[POINTS]; /* by columns */
  lanes volume, coefficients[COEFFICIENTS];
  lanes *known, *values;
} Cell;

typedef struct Workspace Workspace;
static Workspace *new_workspace(const Problem *);
static void free_workspace(Workspace *);
static void cell_residual(const Problem *, const Cell *, Workspace *, lanes *residual);
/* Returns an estimate of the error that is left. */
static double solve_cell(const Problem *, Cell *, Workspace *, double tolerance, int may_skip,
                         Tally *);

/* Part h of the numbers that an array holds for a cell's points. */
static inline part load(const double *from, int h) {
  part value = {0};
  const int is_short = POINTS < LANES && h == POINTS / WIDTH; /* the last of a triangle's */
  memcpy(&value, from + h * WIDTH, 8 * (is_short ? POINTS % WIDTH : WIDTH));
  return value;
}

static inline void store(double *to, const lanes *value) {
  if (POINTS < LANES) memcpy(to, value, 8 * POINTS);
  else EACH_PART memcpy(to + h * WIDTH, &PART(*value), sizeof(part));
}

static inline double total(lanes value) {
  double sum = 0;
  for (int q = 0; q < POINTS; q++) sum += value[q];
  return sum;
}

static inline lanes where(mask condition, lanes value) { return (lanes)(condition & (mask)value); }
static inline part magnitude(part value) { return (part)((part_mask)value & INT64_MAX); }
static inline part positive(part value) { return (part)((value > 0) & (part_mask)value); }

static inline part times(const lanes *columns, const double *value, int h) {
  part even = PART(columns[0]) * value[0], odd = PART(columns[1]) * value[1];
  for (int q = 2; q < POINTS; q += 2) even += PART(columns[q]) * value[q];
  for (int q = 3; q < POINTS; q += 2) odd += PART(columns[q]) * value[q];
  return even + odd;
}

static inline part advected(const Cell *cell, int64_t i, int h) {
  return times(cell->advection, (const double *)(cell->values + i), h);
}

static inline size_t whole_vectors(size_t bytes) {
  return (bytes + sizeof(lanes) - 1) / sizeof(lanes) * sizeof(lanes);
}

/* macOS refuses a size that is no multiple of the alignment, as a struct's need not be. */
static inline void *new_aligned(size_t bytes) {
  return aligned_alloc(sizeof(lanes), whole_vectors(bytes));
}

static inline lanes *new_lanes(int64_t count) { return new_aligned(count * sizeof(lanes)); }

static void load_columns(const double *block, lanes *columns) {
  for (int j = 0; j < POINTS; j++) {
    columns[j] = ZERO;
    for (int i = 0; i < POINTS; i++) columns[j][i] = block[i * POINTS + j];
  }
}

static double sum_of(const lanes *columns) {
  lanes sum = ZERO;
  for (int q = 0; q < POINTS; q++) sum += columns[q];
  return total(sum);
}

/* How fast the fabric turns, roughly. */
static lanes turning_rate(const Cell *cell) {
  lanes rate = ZERO;
  for (int k = 0; k < 9; k++)
    rate += cell->coefficients[ROTATION + k] * cell->coefficients[ROTATION + k];
  for (int q = 0; q < POINTS; q++) rate[q] = sqrt(rate[q]);
  return rate;
}

static void load_cell(const Problem *p, int64_t c, Cell *cell) {
  const int64_t n = p->size, stride = n * POINTS;
  load_columns(p->own + c * POINTS * POINTS, cell->advection);
  const int64_t row = p->source_rows[c];
  EACH_PART {
    PART(cell->volume) = load(p->volumes + c * POINTS, h);
    for (int k = 0; k < COEFFICIENTS; k++)
      PART(cell->coefficients[k]) = load(p->coefficients + (c * COEFFICIENTS + k) * POINTS, h);
  }
  for (int64_t i = 0; i < n; i++) EACH_PART {
    PART(cell->known[i]) = row < 0 ? (part){0} : load(p->source + row * stride + i * POINTS, h);
    PART(cell->values[i]) = load(p->values + c * stride + i * POINTS, h);
  }
  for (int64_t face = c * p->faces; face < (c + 1) * p->faces; face++) {
    lanes block[POINTS];
    load_columns(p->upwind + face * POINTS * POINTS, block);
    if (p->neighbours[face] < 0 || sum_of(block) == 0) continue;
    const double *upstream = p->values + p->neighbours[face] * stride;
    lanes *restrict known = cell->known;
    for (int64_t i = 0; i < n; i++)
      EACH_PART PART(known[i]) += times(block, upstream + i * POINTS, h);
  }
}

/* Without a better guess, start from the mean of what flows in. */
static void start_from_inflow(const Problem *p, Cell *cell) {
  const double inflow = sum_of(cell->advection);
  double scale = 0;
  for (int q = 0; q < POINTS; q++) scale += fabs(cell->advection[q][q]);
  if (!(inflow > 1e-6 * scale)) return;
  for (int64_t i = 0; i < p->size; i++)
    for (int q = 0; q < POINTS; q++) cell->values[i][q] = total(cell->known[i]) / inflow;
}

/* Solve the cells in turn or, if `residuals` is given, only write theirs there.
   Returns 0, or 1 if memory ran out. */
int sweep(const Problem *p, const int32_t *cells, int64_t count, double tolerance, int may_skip,
          int cold, Tally *tally, double *residuals) {
  const int64_t n = p->size;
  Workspace *work = new_workspace(p);
  lanes *buffers = new_lanes(3 * n);
  const int failed = !work || !buffers;
  for (int64_t k = 0; k < count && !failed; k++) {
    Cell cell = {.known = buffers, .values = buffers + n};
    const int64_t first = cells[k] * n * POINTS;
    load_cell(p, cells[k], &cell);
    if (residuals) {
      cell_residual(p, &cell, work, buffers + 2 * n);
      for (int64_t i = 0; i < n; i++) store(residuals + first + i * POINTS, buffers + 2 * n + i);
      continue;
    }
    if (cold) start_from_inflow(p, &cell);
    const double error = solve_cell(p, &cell, work, tolerance, may_skip, tally);
    lanes change = ZERO;
    for (int64_t i = 0; i < n; i++) {
      double *stored = p->values + first + i * POINTS;
      EACH_PART {
        const part step = PART(cell.values[i]) - load(stored, h);
        PART(change) += step * step;
      }
      store(stored, cell.values + i);
    }
    tally->squared_change += total(change) / (n * POINTS);
    tally->squared_error += error * error;
  }
  free(buffers);
  if (work) free_workspace(work);
  return failed;
}
