/* Vectors that hold one number for each of LANES parcels. */

#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
int lane_count(void) { return LANES; }

typedef float lanes __attribute__((vector_size(4 * LANES)));
typedef int32_t lane_mask __attribute__((vector_size(4 * LANES)));
static const lanes ZERO = {0};

/* Of each pair; the second, if either is not a number. */
static inline lanes larger(lanes a, lanes b) {
  lane_mask first = a > b;
  return (lanes)((first & (lane_mask)a) | (~first & (lane_mask)b));
}

static inline float largest(lanes values) {
  float most = 0;
  for (int lane = 0; lane < LANES; lane++) most = fmaxf(most, values[lane]);
  return most;
}
