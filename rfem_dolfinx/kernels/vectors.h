/* The vector types of the factorisation's kernels, in the extensions that GCC and Clang share.

The loader defines REGISTER, the bytes of a register; PRECISION, the bytes of a number; and LANES,
the number of matrices, which is one or a register's worth. A register thus holds one entry of many
matrices, or TALL rows of one matrix, and the same loops serve both. */

#include <stdint.h>

#if PRECISION == 8
typedef double real;
#define SQRT_INSTRUCTION "vsqrtpd"
#else
typedef float real;
#define SQRT_INSTRUCTION "vsqrtps"
#endif

#define WIDTH (REGISTER / PRECISION)
#define TALL (WIDTH / LANES)
#define VECTOR(type, count) type __attribute__((vector_size(sizeof(type) * (count))))
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline, unused))
/* For a loop of constant length, so that the arrays that it indexes stay in registers. */
#define UNROLLED(i, first, end) _Pragma("GCC unroll 16") for (int i = (first); i < (end); i++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))

typedef VECTOR(real, WIDTH) reg;
typedef VECTOR(int32_t, REGISTER / 4) words;

/* An entry is a number for each matrix. A wide one is in float64, whatever the precision, and is
cut into parts that fit a register, since GCC would keep a longer vector in memory. */
#if LANES == 1
#define PARTS 1
typedef real entry, narrow_part;
typedef double part;
#define CONVERT(value, type) ((type)(value))
#define MAGNITUDE(value) __builtin_fabs(value)
#else
#define PARTS (8 / PRECISION)
typedef reg entry;
typedef VECTOR(real, LANES / PARTS) narrow_part;
typedef VECTOR(double, LANES / PARTS) part;
typedef VECTOR(int64_t, LANES / PARTS) part_bits;
#define CONVERT(value, type) __builtin_convertvector(value, type)
#define MAGNITUDE(value) ((part)((part_bits)(value) & INT64_MAX))
#endif
typedef part wide[PARTS];
#define EACH_PART(h) UNROLLED(h, 0, PARTS)
#define LANE(value, lane) ((double *)(value))[lane]

/* The TALL entries that start here. Any other vector in memory must be aligned. */
struct __attribute__((packed, may_alias)) unaligned {
  reg value;
};
#define REG(pointer) (((struct unaligned *)(pointer))->value)

INLINE void narrow(entry *target, const wide source) {
  EACH_PART(h) ((narrow_part *)target)[h] = CONVERT(source[h], narrow_part);
}

INLINE void widen(wide target, const entry *source) {
  EACH_PART(h) target[h] = CONVERT(((const narrow_part *)source)[h], part);
}

#if defined(__AVX512F__) || (defined(__AVX__) && REGISTER == 32)
#define IS_AVX
#endif

/* Keep a value in a register. GCC would load it again for each use, and loads set the pace. */
INLINE reg kept(reg x) {
#ifdef IS_AVX
  __asm__("" : "+v"(x));
#endif
  return x;
}

/* An entry in each row of a register. */
INLINE reg spread(entry x) { return kept(x - (reg){0}); }

INLINE entry square_root(entry x) {
#if LANES > 1 && defined(IS_AVX)
  __asm__(SQRT_INSTRUCTION " %1, %0" : "=v"(x) : "v"(x));
#else
  UNROLLED(lane, 0, LANES) ((real *)&x)[lane] = __builtin_sqrt(((real *)&x)[lane]);
#endif
  return x;
}

/* Each word of the result is the one that `from` names, or zero where that is negative. */
INLINE reg rearranged(reg x, words from) {
#ifdef __clang__
  words moved;
  UNROLLED(i, 0, REGISTER / 4) moved[i] = ((words)x)[from[i] & (REGISTER / 4 - 1)];
#else
  words moved = __builtin_shuffle((words)x, from);
#endif
  return (reg)(moved & ~(from >> 31));
}

/* Clear the first numbers of a register, from none to all of them. */
INLINE reg cleared(reg x, int64_t count) {
  words place;
  UNROLLED(i, 0, REGISTER / 4) place[i] = i * 4 / PRECISION;
  return (reg)((words)x & (place >= (int32_t)count));
}
