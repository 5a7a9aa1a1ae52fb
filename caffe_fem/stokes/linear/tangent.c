/* The viscous block of the linearised Stokes equations: its product, and its matrices.
 *
 * Set when compiling: DIM, NODES, VERTICES and POINTS of a cell; TUBE (1 in a flow tube, whose
 * tensors are 3 x 3 with y across the section); and GROUP, the nodes that one matrix couples.
 * A `strip` holds a number for several points, or for several nodes.
 */
#include <stdint.h>
#include <string.h>

#define SIZE (GROUP * DIM)
#define GROUPS (NODES / GROUP)
#define COARSE (VERTICES * DIM)
#define RANK (DIM + TUBE)
#define TERMS (DIM + TUBE) /* of a shape function: a derivative by axis, and the spreading */

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#define STRIPS ((POINTS + LANES - 1) / LANES)
#define NODE_STRIPS ((NODES + LANES - 1) / LANES)
#define AT_ONCE (NODE_STRIPS < 4 ? NODE_STRIPS : 4) /* as many as have their sums in registers */
#define UNROLLED _Pragma("GCC unroll 9")
typedef double pair __attribute__((vector_size(16)));
typedef double strip __attribute__((vector_size(8 * LANES)));

/* Strains are vectors, with the shears doubled. STRAIN[a][k] is the entry that the term k of the
 * velocity's component a adds to, and each entry stands for a ROW and COLUMN of the tensor. */
#if DIM == 3
enum { STRAINS = 6 };
static const int STRAIN[3][3] = {{0, 3, 4}, {3, 1, 5}, {4, 5, 2}};
static const int ROW[] = {0, 1, 2, 0, 0, 1}, COLUMN[] = {0, 1, 2, 1, 2, 2};
#else
enum { STRAINS = 3 + TUBE };
static const int STRAIN[2][3] = {{0, 2, 3}, {2, 1}};
static const int ROW[] = {0, RANK - 1, 0, 1}, COLUMN[] = {0, RANK - 1, RANK - 1, 1};
#endif
#define TERMS_OF(a) (DIM + TUBE * ((a) == 0))

/* All that a cell's equations depend on. Newton's method does not mind the rounding. */
typedef struct {
    float inverse_jacobian[DIM][DIM][STRIPS * LANES], widening[STRIPS * LANES];
    float stiffness[STRAINS][STRAINS][STRIPS * LANES]; /* times the points' weights */
} Cell;

/* The shape functions' derivatives along the reference axes, and then their values. */
typedef double Shapes[POINTS][NODES][DIM + 1];

int cell_bytes(void) { return sizeof(Cell); }

static void lay_out(const Shapes shapes, strip table[STRIPS][NODES][TERMS])
{
    memset(table, 0, sizeof(strip[STRIPS][NODES][TERMS]));
    for (int q = 0; q < POINTS; q++)
        for (int n = 0; n < NODES; n++)
            for (int r = 0; r < TERMS; r++)
                table[q / LANES][n][r][q % LANES] = shapes[q][n][r];
}

static inline strip widened(const float *values, int s)
{
    strip wide;
    for (int lane = 0; lane < LANES; lane++)
        wide[lane] = values[s * LANES + lane];
    return wide;
}

/* `softening` is (1 - 1/n) / 2. Unless `tangent` is null, it stands in for the power law. */
void linearise(int64_t count, double softening, const double inverse_jacobian[][POINTS][DIM][DIM],
               const double widening[][POINTS], const double weight[][POINTS],
               const double viscosity[][POINTS], const double tau[][POINTS][RANK][RANK],
               const double direction[][POINTS][RANK][RANK],
               const double tangent[][POINTS][RANK][RANK][RANK][RANK], Cell cells[])
{
    for (int64_t c = 0; c < count; c++)
        for (int q = 0; q < POINTS; q++) {
            cells[c].widening[q] = widening[c][q];
            for (int r = 0; r < DIM; r++)
                for (int k = 0; k < DIM; k++)
                    cells[c].inverse_jacobian[r][k][q] = inverse_jacobian[c][q][r][k];
            UNROLLED for (int m = 0; m < STRAINS; m++) UNROLLED for (int n = 0; n < STRAINS; n++) {
                const int i = ROW[m], j = COLUMN[m], k = ROW[n], l = COLUMN[n];
                double slope;
                if (tangent) {
                    slope = tangent[c][q][i][j][k][l];
                } else {
                    const double along = tau[c][q][i][j] * direction[c][q][k][l] +
                                         direction[c][q][i][j] * tau[c][q][k][l];
                    slope = viscosity[c][q] * ((m == n) * (1 + (i == j)) - softening * along);
                }
                cells[c].stiffness[m][n][q] = weight[c][q] * slope;
            }
        }
}

/* From terms along the reference axes to those along the mesh's, or back. */
static inline void map(const Cell *cell, int s, int back, const strip from[TERMS], strip to[TERMS])
{
    UNROLLED for (int k = 0; k < DIM; k++) {
        to[k] = (strip){0};
        UNROLLED for (int r = 0; r < DIM; r++)
            to[k] += from[r] * widened(cell->inverse_jacobian[back ? k : r][back ? r : k], s);
    }
    if (TUBE)
        to[TERMS - 1] = from[TERMS - 1] * widened(cell->widening, s);
}

/* The stress of a velocity, as what multiplies each term of a test function. */
static void set_loads(const Cell *cell, strip table[STRIPS][NODES][TERMS],
                      double velocity[NODES][DIM], strip loads[DIM][TERMS][STRIPS])
{
    for (int s = 0; s < STRIPS; s++) {
        strip terms[DIM][TERMS] = {0}, strain[STRAINS] = {0}, stress[STRAINS] = {0}, mapped[TERMS];
        for (int n = 0; n < NODES; n++)
            UNROLLED for (int a = 0; a < DIM; a++) UNROLLED for (int r = 0; r < TERMS; r++)
                terms[a][r] += velocity[n][a] * table[s][n][r];
        UNROLLED for (int a = 0; a < DIM; a++) {
            map(cell, s, 0, terms[a], mapped);
            for (int k = 0; k < TERMS_OF(a); k++) strain[STRAIN[a][k]] += mapped[k];
        }
        UNROLLED for (int m = 0; m < STRAINS; m++) UNROLLED for (int n = 0; n < STRAINS; n++)
            stress[m] += widened(cell->stiffness[m][n], s) * strain[n];
        UNROLLED for (int a = 0; a < DIM; a++) {
            strip row[TERMS] = {0};
            for (int k = 0; k < TERMS_OF(a); k++) row[k] = stress[STRAIN[a][k]];
            map(cell, s, 1, row, mapped);
            UNROLLED for (int r = 0; r < TERMS; r++) loads[a][r][s] = mapped[r];
        }
    }
}

/* Add the cells' forces under this velocity. No matrix is made, so little memory is read. */
void multiply(int64_t count, const Cell cells[], const int32_t nodes[][NODES], const Shapes shapes,
              const double velocity[][DIM], double force[][DIM])
{
    strip table[STRIPS][NODES][TERMS], tests[TERMS][POINTS][NODE_STRIPS] = {0};
    lay_out(shapes, table);
    for (int q = 0; q < POINTS; q++)
        for (int n = 0; n < NODES; n++)
            for (int r = 0; r < TERMS; r++)
                tests[r][q][n / LANES][n % LANES] = shapes[q][n][r];
    for (int64_t c = 0; c < count; c++) {
        double own[NODES][DIM];
        strip loads[DIM][TERMS][STRIPS], found[DIM][NODE_STRIPS + AT_ONCE];
        for (int n = 0; n < NODES; n++)
            memcpy(own[n], velocity[nodes[c][n]], sizeof own[n]);
        for (size_t ahead = 0; c + 1 < count && ahead < sizeof(Cell); ahead += 64)
            __builtin_prefetch((const char *)(cells + c + 1) + ahead, 0, 2);
        set_loads(cells + c, table, own, loads);
        UNROLLED for (int first = 0; first < NODE_STRIPS; first += AT_ONCE) {
            strip sums[DIM][AT_ONCE] = {0};
            for (int r = 0; r < TERMS; r++)
                for (int q = 0; q < POINTS; q++)
                    UNROLLED for (int s = 0; s < AT_ONCE; s++)
                        UNROLLED for (int a = 0; a < DIM; a++)
                            if (first + s < NODE_STRIPS)
                                sums[a][s] += ((double *)loads[a][r])[q] * tests[r][q][first + s];
            UNROLLED for (int s = 0; s < AT_ONCE; s++) UNROLLED for (int a = 0; a < DIM; a++)
                found[a][first + s] = sums[a][s];
        }
        for (int n = 0; n < NODES; n++)
            for (int a = 0; a < DIM; a++)
                force[nodes[c][n]][a] += ((const double *)found[a])[n];
    }
}

/* The same for boundary facets, whose matrices have a block for each pair of their nodes. */
void multiply_facets(int64_t facets, int64_t size, const int32_t nodes[][size],
                     const double blocks[][size][size][DIM][DIM], const double velocity[][DIM],
                     double force[][DIM])
{
    for (int64_t f = 0; f < facets; f++)
        for (int i = 0; i < size; i++)
            for (int j = 0; j < size; j++)
                for (int a = 0; a < DIM; a++)
                    for (int b = 0; b < DIM; b++)
                        force[nodes[f][i]][a] += blocks[f][i][j][a][b] * velocity[nodes[f][j]][b];
}

/* The column of the component b at one node down to the diagonal, and its mirror image. */
static inline void set_column(strip stiffness[STRAINS][STRAINS][STRIPS],
                              strip gradient[GROUP][TERMS][STRIPS], int node, int b,
                              double matrix[SIZE][SIZE])
{
    strip stress[STRAINS][STRIPS] = {0};
    for (int m = 0; m < STRAINS; m++)
        for (int k = 0; k < TERMS_OF(b); k++) UNROLLED for (int s = 0; s < STRIPS; s++)
            stress[m][s] += stiffness[m][STRAIN[b][k]][s] * gradient[node][k][s];
    for (int i = 0; i <= node; i++)
        UNROLLED for (int a = 0; a < DIM; a++) {
            strip work = {0};
            for (int k = 0; k < TERMS_OF(a); k++) {
                strip part = {0};
                UNROLLED for (int s = 0; s < STRIPS; s++)
                    part += gradient[i][k][s] * stress[STRAIN[a][k]][s];
                work += part;
            }
            pair sum = {0};
            UNROLLED for (int lane = 0; lane < LANES; lane += 2)
                sum += (pair){work[lane], work[lane + 1]};
            const int row = i * DIM + a, column = node * DIM + b;
            matrix[row][column] = matrix[column][row] = sum[0] + sum[1];
        }
}

/* The symmetric part's matrix for each group of each cell. `shapes` goes group by group. */
void assemble(int64_t count, const Cell cells[], const Shapes shapes,
              double matrix[][GROUPS][SIZE][SIZE])
{
    strip stiffness[STRAINS][STRAINS][STRIPS], gradient[GROUP][TERMS][STRIPS];
    strip table[STRIPS][NODES][TERMS];
    lay_out(shapes, table);
    for (int64_t c = 0; c < count; c++) {
        for (int m = 0; m < STRAINS; m++)
            for (int n = 0; n < STRAINS; n++)
                for (int s = 0; s < STRIPS; s++)
                    stiffness[m][n][s] = (widened(cells[c].stiffness[m][n], s) +
                                          widened(cells[c].stiffness[n][m], s)) / 2;
        for (int g = 0; g < GROUPS; g++) {
            for (int i = 0; i < GROUP; i++)
                for (int s = 0; s < STRIPS; s++) {
                    strip mapped[TERMS];
                    map(cells + c, s, 0, table[s][g * GROUP + i], mapped);
                    UNROLLED for (int k = 0; k < TERMS; k++) gradient[i][k][s] = mapped[k];
                }
            for (int node = 0; node < GROUP; node++)
                UNROLLED for (int b = 0; b < DIM; b++)
                    set_column(stiffness, gradient, node, b, matrix[c][g]);
        }
    }
}

/* Add that of the facets. `place` is that of each of their nodes among the cell's groups. */
void add_facets(int64_t facets, int64_t size, const int64_t cell[], const int64_t place[][size],
                const double blocks[][size][size][DIM][DIM], double matrix[][GROUPS][SIZE][SIZE])
{
    for (int64_t f = 0; f < facets; f++)
        for (int i = 0; i < size; i++)
            for (int j = 0; j < size; j++) {
                const int g = place[f][i] / GROUP;
                const int row = place[f][i] % GROUP * DIM, column = place[f][j] % GROUP * DIM;
                for (int a = 0; a < DIM && place[f][j] / GROUP == g; a++)
                    for (int b = 0; b < DIM; b++)
                        matrix[cell[f]][g][row + a][column + b] +=
                            (blocks[f][i][j][a][b] + blocks[f][j][i][b][a]) / 2;
            }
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
static void coarsen(double matrix[SIZE][SIZE], const double linear[GROUP][VERTICES],
                    double coarse[COARSE][COARSE])
{
    double half[COARSE][SIZE] = {0};
    for (int i = 0; i < GROUP; i++)
        for (int v = 0; v < VERTICES; v++)
            for (int a = 0; a < DIM && linear[i][v] != 0; a++)
                for (int m = 0; m < SIZE; m++)
                    half[v * DIM + a][m] += linear[i][v] * matrix[i * DIM + a][m];
    memset(coarse, 0, sizeof(double[COARSE][COARSE]));
    for (int i = 0; i < GROUP; i++)
        for (int v = 0; v < VERTICES; v++)
            for (int a = 0; a < DIM && linear[i][v] != 0; a++)
                for (int m = 0; m < COARSE; m++)
                    coarse[v * DIM + a][m] += linear[i][v] * half[m][i * DIM + a];
}

/* Apply the constraints. Unless `coarse` is null, also fill that, for which a group must be a whole
 * cell. Vertices are its first nodes. */
void constrain(int64_t groups, const double projector[][GROUP][DIM][DIM],
               const double linear[GROUP][VERTICES], double matrix[][SIZE][SIZE],
               double coarse[][COARSE][COARSE])
{
    double scale[NODES], coarse_scale[VERTICES];
    for (int64_t g = 0; g < groups; g++) {
        project(GROUP, matrix[g], projector[g], scale);
        if (GROUPS == 1 && coarse) {
            coarsen(matrix[g], linear, coarse[g]);
            project(VERTICES, coarse[g], projector[g], coarse_scale);
            hold(VERTICES, coarse[g], projector[g], scale);
        }
        hold(GROUP, matrix[g], projector[g], scale);
    }
}
