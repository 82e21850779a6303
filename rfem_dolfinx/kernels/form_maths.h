// The functions that FFCx's kernels call, on a register of doubles.
#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

#define EACH_LANE for (int l = 0; l < LANES; l++)
#define SPREAD(x) ((double)(x) - (lanes){0})
#define SPREAD_TRUTH(x) ((mask){0} - (int64_t)(bool)(x))

static inline lanes choose(mask m, lanes a, lanes b) {
  return (lanes)((m & (mask)a) | (~m & (mask)b));
}

static inline bool all(mask m) {
  int64_t every = -1;
  EACH_LANE every &= m[l];
  return every;
}

static inline lanes lanes_fabs(lanes x) { return (lanes)((mask)x & INT64_MAX); }
static inline lanes lanes_fmin(lanes a, lanes b) { return choose((a < b) | (b != b), a, b); }
static inline lanes lanes_fmax(lanes a, lanes b) { return choose((a > b) | (b != b), a, b); }

static inline lanes lanes_sqrt(lanes x) {
  lanes y;
  EACH_LANE y[l] = sqrt(x[l]);
  return y;
}

// One call of the C library for each lane, or one for all if they agree, as in a fixed Function.
#define BY_LANE(agree, call)            \
  lanes y = {0};                        \
  if (all(agree)) {                     \
    int l = 0;                          \
    return SPREAD(call);                \
  }                                     \
  EACH_LANE y[l] = call;                \
  return y;
#define UNARY(f) \
  static lanes lanes_##f(lanes x) { BY_LANE(x == x[0], f(x[l])) }
#define BINARY(f) \
  static lanes lanes_##f(lanes a, lanes b) { BY_LANE((a == a[0]) & (b == b[0]), f(a[l], b[l])) }

UNARY(cos) UNARY(sin) UNARY(tan) UNARY(acos) UNARY(asin) UNARY(atan) UNARY(erf)
UNARY(cosh) UNARY(sinh) BINARY(pow) BINARY(atan2) BINARY(jn) BINARY(yn)

static inline lanes whole_power(lanes x, int n) {
  lanes y = SPREAD(1);
  for (int k = n < 0 ? -n : n; k; k >>= 1, x *= x)
    if (k & 1) y *= x;
  return n < 0 ? 1.0 / y : y;
}

// Adding this rounds to an integer, which is left in the lowest bits.
#define ROUNDER 0x1.8p52
// ln 2 in two parts. The first has so few bits that its product with an exponent is exact.
#define LN2_HIGH 0x1.62e42ffp-1
#define LN2_LOW (-4.2009150726810846e-11)

// For |x| < 700, return the y and the power of 2 for which exp(x) = power (1 + y).
static inline lanes reduced_exp(lanes x, lanes *power) {
  lanes rounded = x * M_LOG2E + ROUNDER, k = rounded - ROUNDER;
  // |r| < 0.35, so the Taylor series' 14th term is below rounding.
  lanes r = (x - k * LN2_HIGH) - k * LN2_LOW;
  double term = 1.0 / 6227020800.0;
  lanes series = SPREAD(term);
#pragma GCC unroll 12
  for (int n = 13; n > 1; n--) series = series * r + (term *= n);
  *power = (lanes)(((bits)rounded + 1023) << 52);
  return series * r;
}

static inline lanes lanes_exp(lanes x) {
  if (!all(lanes_fabs(x) < 700.0)) {
    EACH_LANE x[l] = exp(x[l]);
    return x;
  }
  lanes power, y = reduced_exp(x, &power);
  return power + power * y;
}

// tanh(x) = e / (e + 2), where e = exp(2 x) - 1. Past 20 it is 1 to rounding.
static inline lanes lanes_tanh(lanes x) {
  lanes size = lanes_fabs(x), power;
  lanes y = reduced_exp(2.0 * choose(size > 20.0, SPREAD(20), size), &power);
  lanes e = power * y + (power - 1.0);
  return (lanes)((mask)(e / (e + 2.0)) | ((mask)x & INT64_MIN));
}

// log(2**k m) = k ln 2 + 2 atanh(s), where s = (m - 1) / (m + 1) and |s| < 0.18.
static inline lanes lanes_log(lanes x) {
  if (!all((x > 1e-300) & (x < 1e300))) {
    EACH_LANE x[l] = log(x[l]);
    return x;
  }
  bits exponent = (bits)(x * M_SQRT2) >> 52;
  lanes m = (lanes)((bits)x - ((exponent - 1023) << 52)), s = (m - 1.0) / (m + 1.0);
  lanes k = (lanes)(exponent + (bits)SPREAD(ROUNDER)) - (ROUNDER + 1023), series = SPREAD(0);
#pragma GCC unroll 11
  for (int n = 21; n > 0; n -= 2) series = series * (s * s) + 2.0 / n;
  return k * LN2_HIGH + (k * LN2_LOW + s * series);
}
