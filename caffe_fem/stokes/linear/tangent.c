/* Each cell's matrix for Newton's method on stress and velocity (Rudi, Shih and Stadler 2020).
 *
 * With N = D/d and tau the running estimate of it, a change dD changes the stress by
 *
 *     dS = 2 eta [dD - (1 - 1/n) (tau (N:dD) + N (tau:dD)) / 4].
 *
 * Written as a product of dense matrices, this runs many times faster than generated code. It
 * only steers the iteration: the equations that are solved are those of forms.py.
 *
 * Defined by the caller: DIM, NODES, VERTICES, POINTS, and TUBE (1 in a flow tube, whose tensors
 * are 3 x 3 with y across the section).
 */
#include <stdint.h>
#include <string.h>

#define SIZE (NODES * DIM)
#define COARSE (VERTICES * DIM)
#define RANK (DIM + TUBE)
#define AXIS(k) (TUBE ? 2 * (k) : (k))
#define TERMS (DIM + TUBE) /* what a point adds to a row: a derivative by axis, and the spreading */

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#define STRIPS ((SIZE + LANES - 1) / LANES)
#define ROWS (NODES == 27 ? 9 : NODES) /* as many sums as stay in registers */
typedef double strip __attribute__((vector_size(8 * LANES)));
typedef union {
    strip strips[STRIPS];
    double entries[STRIPS * LANES];
} row;

/* The stress that each unknown causes at one point, times the point's weight. */
static void stresses(double gradient[NODES][TERMS], double viscosity, double softening,
                     const double tau[RANK][RANK], const double direction[RANK][RANK],
                     row stress[DIM][TERMS])
{
    row with_tau = {0}, with_direction = {0};
    for (int j = 0; j < NODES; j++)
        for (int b = 0; b < DIM; b++) {
            double t = 0, n = 0;
            for (int k = 0; k < DIM; k++) {
                t += tau[AXIS(b)][AXIS(k)] * gradient[j][k];
                n += direction[AXIS(b)][AXIS(k)] * gradient[j][k];
            }
            if (TUBE && b == 0) {
                t += tau[1][1] * gradient[j][TERMS - 1];
                n += direction[1][1] * gradient[j][TERMS - 1];
            }
            with_tau.entries[j * DIM + b] = -softening * viscosity * t;
            with_direction.entries[j * DIM + b] = -softening * viscosity * n;
        }
    for (int a = 0; a < DIM; a++)
        for (int k = 0; k < TERMS; k++) {
            const int across = k == DIM, i = across ? 1 : AXIS(a), m = across ? 1 : AXIS(k);
            const double acts = !across || a == 0;
            row *out = &stress[a][k];
            for (int s = 0; s < STRIPS; s++)
                out->strips[s] = acts * tau[i][m] * with_direction.strips[s] +
                                 acts * direction[i][m] * with_tau.strips[s];
            for (int j = 0; j < NODES; j++)
                if (across) {
                    out->entries[j * DIM] += acts * 2 * viscosity * gradient[j][k];
                } else {
                    out->entries[j * DIM + a] += viscosity * gradient[j][k];
                    out->entries[j * DIM + k] += viscosity * gradient[j][a];
                }
        }
}

/* The same for any law, from its derivative dS/dD. */
static void derived_stresses(double gradient[NODES][TERMS], double weight,
                             const double tangent[RANK][RANK][RANK][RANK], row stress[DIM][TERMS])
{
    memset(stress, 0, sizeof(row[DIM][TERMS]));
    for (int a = 0; a < DIM; a++)
        for (int k = 0; k < (a == 0 ? TERMS : DIM); k++) {
            const double (*slope)[RANK] = k == DIM ? tangent[1][1] : tangent[AXIS(a)][AXIS(k)];
            for (int j = 0; j < NODES; j++)
                for (int b = 0; b < DIM; b++) {
                    double sum = TUBE && b == 0 ? slope[1][1] * gradient[j][TERMS - 1] : 0;
                    for (int m = 0; m < DIM; m++)
                        sum += slope[AXIS(b)][AXIS(m)] * gradient[j][m];
                    stress[a][k].entries[j * DIM + b] = weight * sum;
                }
        }
}

/* `softening` is (1 - 1/n) / 2. Unless `tangent` is null, it stands in for the power law. */
void viscous(int64_t cells, double softening, const double shapes[POINTS][NODES],
             const double derivatives[POINTS][NODES][DIM],
             const double inverse_jacobian[][POINTS][DIM][DIM], const double widening[][POINTS],
             const double weight[][POINTS], const double viscosity[][POINTS],
             const double tau[][POINTS][RANK][RANK], const double direction[][POINTS][RANK][RANK],
             const double tangent[][POINTS][RANK][RANK][RANK][RANK], double matrix[][SIZE][SIZE])
{
    double gradient[POINTS][NODES][TERMS];
    row stress[POINTS][DIM][TERMS];
    for (int64_t c = 0; c < cells; c++) {
        for (int q = 0; q < POINTS; q++) {
            for (int i = 0; i < NODES; i++) {
                for (int k = 0; k < DIM; k++) {
                    double sum = 0;
                    for (int r = 0; r < DIM; r++)
                        sum += derivatives[q][i][r] * inverse_jacobian[c][q][r][k];
                    gradient[q][i][k] = sum;
                }
                if (TUBE)
                    gradient[q][i][TERMS - 1] = shapes[q][i] * widening[c][q];
            }
            if (tangent)
                derived_stresses(gradient[q], weight[c][q], tangent[c][q], stress[q]);
            else
                stresses(gradient[q], viscosity[c][q] * weight[c][q], softening, tau[c][q],
                         direction[c][q], stress[q]);
        }
        for (int a = 0; a < DIM; a++)
            for (int first = 0; first < NODES; first += ROWS) {
                row out[ROWS];
                for (int s = 0; s < STRIPS; s++) {
                    strip sums[ROWS] = {0};
                    for (int q = 0; q < POINTS; q++)
                        for (int k = 0; k < TERMS; k++)
                            for (int i = 0; i < ROWS; i++)
                                sums[i] += gradient[q][first + i][k] * stress[q][a][k].strips[s];
                    for (int i = 0; i < ROWS; i++)
                        out[i].strips[s] = sums[i];
                }
                for (int i = 0; i < ROWS; i++)
                    memcpy(matrix[c][(first + i) * DIM + a], out[i].entries, sizeof(double[SIZE]));
            }
    }
}

/* Add the matrices of boundary facets, given as a block for each pair of their nodes. */
void add_facets(int64_t facets, int64_t size, const int64_t cell[], const int64_t node[][size],
                const double blocks[][size][size][DIM][DIM], double matrix[][SIZE][SIZE])
{
    for (int64_t f = 0; f < facets; f++)
        for (int i = 0; i < size; i++)
            for (int j = 0; j < size; j++)
                for (int a = 0; a < DIM; a++)
                    for (int b = 0; b < DIM; b++)
                        matrix[cell[f]][node[f][i] * DIM + a][node[f][j] * DIM + b] +=
                            blocks[f][i][j][a][b];
}

/* Replace the matrix by Q A Q, where Q projects out the fixed components. Keeps in `scale` the
 * mean of each node's former diagonal, or 0 for a free node. */
static inline void project(int nodes, double matrix[][nodes * DIM], const double q[][DIM][DIM],
                           double scale[])
{
    for (int i = 0; i < nodes; i++) {
        double trace = 0, diagonal = 0, old[DIM];
        for (int a = 0; a < DIM; a++) {
            trace += q[i][a][a];
            diagonal += matrix[i * DIM + a][i * DIM + a];
        }
        scale[i] = trace == DIM ? 0 : diagonal / DIM;
        for (int side = 0; side < 2 && trace != DIM; side++)
            for (int m = 0; m < nodes * DIM; m++) {
                double *entry = side ? &matrix[m][i * DIM] : &matrix[i * DIM][m];
                const int step = side ? 1 : nodes * DIM;
                for (int a = 0; a < DIM; a++)
                    old[a] = entry[a * step];
                for (int a = 0; a < DIM; a++) {
                    double sum = 0;
                    for (int b = 0; b < DIM; b++)
                        sum += q[i][a][b] * old[b];
                    entry[a * step] = sum;
                }
            }
    }
}

/* Give each fixed component an equation of its own, which says that it does not change. */
static inline void hold(int nodes, double matrix[][nodes * DIM], const double q[][DIM][DIM],
                        const double scale[])
{
    for (int i = 0; i < nodes; i++)
        for (int a = 0; a < DIM; a++)
            for (int b = 0; b < DIM; b++)
                matrix[i * DIM + a][i * DIM + b] += scale[i] * ((a == b) - q[i][a][b]);
}

/* The Galerkin matrix of the velocities of degree 1. */
static void coarsen(double matrix[SIZE][SIZE], const double linear[NODES][VERTICES],
                    double coarse[COARSE][COARSE])
{
    double half[COARSE][SIZE] = {0};
    for (int i = 0; i < NODES; i++)
        for (int v = 0; v < VERTICES; v++)
            for (int a = 0; a < DIM && linear[i][v] != 0; a++)
                for (int m = 0; m < SIZE; m++)
                    half[v * DIM + a][m] += linear[i][v] * matrix[i * DIM + a][m];
    memset(coarse, 0, sizeof(double[COARSE][COARSE]));
    for (int i = 0; i < NODES; i++)
        for (int v = 0; v < VERTICES; v++)
            for (int a = 0; a < DIM && linear[i][v] != 0; a++)
                for (int m = 0; m < COARSE; m++)
                    coarse[v * DIM + a][m] += linear[i][v] * half[m][i * DIM + a];
}

/* Apply the constraints. Unless `coarse` is null, also fill that. Vertices are the first nodes. */
void constrain(int64_t cells, const double projector[][NODES][DIM][DIM],
               const double linear[NODES][VERTICES], double matrix[][SIZE][SIZE],
               double coarse[][COARSE][COARSE])
{
    double scale[NODES], coarse_scale[VERTICES];
    for (int64_t c = 0; c < cells; c++) {
        project(NODES, matrix[c], projector[c], scale);
        if (coarse) {
            coarsen(matrix[c], linear, coarse[c]);
            project(VERTICES, coarse[c], projector[c], coarse_scale);
            hold(VERTICES, coarse[c], projector[c], scale);
        }
        hold(NODES, matrix[c], projector[c], scale);
    }
}
