/* The loops of programs and of linear algebra. vector_variant.h is compiled for AVX-512, for AVX2 and for any
   processor, and `choose_loops` takes the best that this one runs.

   A strip is an array of doubles that is aligned to a block and padded to whole blocks. `width` counts the
   padding too. No loop's output overlaps an input, unless it says so. */

#ifndef ALMTON_VECTOR_LOOPS_H
#define ALMTON_VECTOR_LOOPS_H

#include <stddef.h>

#define BLOCK 8
/* A convolution finds this many outputs at a time. */
#define SPAN (4 * BLOCK)

/* One operation of a program. An input that is a single number fills one block, and has an `advance` of 0. */
typedef struct Operation {
    int (*run)(const struct Operation *);
    double *out;
    const double *inputs[3];
    ptrdiff_t advance[3];
    ptrdiff_t width;
    void *data;
} Operation;

typedef struct { const char *name; int (*run)(const Operation *); } NamedLoop;

typedef struct {
    const char *name;
    double (*dot)(const double *, const double *, ptrdiff_t);
    double (*strong_dot)(const double *, const double *, ptrdiff_t);
    void (*gram)(const double *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t, double *, double *);
    void (*combine)(double *, double, const double *, double, const double *, ptrdiff_t);
    void (*spread)(double **, const double *, ptrdiff_t);
    double (*weighted_misfit)(double *, const double *, const double *, const double *, ptrdiff_t);
    void (*weighted_multiple)(double *, const double *, double, const double *, ptrdiff_t);
    void (*convolve)(double *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t, const double *, ptrdiff_t);
    double (*inner)(const double *, const double *, ptrdiff_t);
    void (*add_multiple)(double *, const double *, double, const double *, ptrdiff_t);
    void (*widen)(double *, const double *, const ptrdiff_t *, ptrdiff_t);
    void (*gather_blocks)(double *, const double *, const ptrdiff_t *, ptrdiff_t);
    void (*add_blocks)(double *, const double *, const ptrdiff_t *, ptrdiff_t);
    /* The last has no name. */
    const NamedLoop *elementwise;
} Loops;

#ifdef ALMTON_DEFINES_LOOPS

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __GNUC__
#define FORMULA static inline __attribute__((always_inline)) double
#define SIMD _Pragma("omp simd")
#else
#define FORMULA static __forceinline double
#define SIMD
#endif

/* A product in which zero wins over infinity and NaN, as it must for a branch that is not taken. */
FORMULA strong(double a, double b) { return (a == 0.0) | (b == 0.0) ? 0.0 : a * b; }

/* Elementary functions without branches, each good to about one unit in the last place. */

static inline uint64_t bits_of(double a) { uint64_t bits; memcpy(&bits, &a, 8); return bits; }
FORMULA from_bits(uint64_t bits) { double a; memcpy(&a, &bits, 8); return a; }

/* Adding this rounds a number to an integer, which is then in the low bits. */
#define ROUNDER 0x1.8p52
/* The leading parts end in zeros, so that their products with those integers are exact. */
#define LN2_HIGH 0x1.62e42fefa2p-1
#define LN2_LOW 0x1.9ef35793c7673p-41
#define HALF_PI_HIGH 0x1.921fb544p+0
#define HALF_PI_MIDDLE 0x1.0b4611a6p-34
#define HALF_PI_LOW 0x1.3198a2e037073p-69
#define LARGEST_ANGLE 1e6

FORMULA two_to_the(double rounded) { return from_bits((bits_of(rounded) + 1023) << 52); }

/* 2^k exp(r), by Taylor's series for |r| <= ln(2) / 2. Two factors let it overflow and underflow gently. */
FORMULA exponential(double a) {
    a = a < -746.0 ? -746.0 : a;
    a = a > 710.0 ? 710.0 : a;
    double k = (a * 1.4426950408889634 + ROUNDER) - ROUNDER, half = 0.5 * k + ROUNDER;
    double r = (a - k * LN2_HIGH) - k * LN2_LOW, r2 = r * r, r4 = r2 * r2;
    double low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    double middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    double high = (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
    double series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)));
    return series * two_to_the(half) * two_to_the((k - (half - ROUNDER)) + ROUNDER);
}

/* k ln(2) + 2 artanh(s), where a = 2^k (1 + f) has 1 + f within sqrt(2) of 1, and s = f / (2 + f). */
FORMULA logarithm(double a) {
    const uint64_t one = 0x3ff0000000000000, root_half = 0x3fe6a09e667f3bcd;
    uint64_t bits = bits_of(a * (a < DBL_MIN ? 0x1p54 : 1.0)) + (one - root_half);
    double k = from_bits(bits >> 52 | bits_of(0x1p52)) - 0x1p52 - (a < DBL_MIN ? 1077.0 : 1023.0);
    double f = from_bits((bits & 0xfffffffffffff) + root_half) - 1.0;
    double s = f / (2.0 + f), z = s * s, z2 = z * z, z4 = z2 * z2;
    double low = (2.0 / 3 + z * (2.0 / 5)) + z2 * (2.0 / 7 + z * (2.0 / 9));
    double middle = (2.0 / 11 + z * (2.0 / 13)) + z2 * (2.0 / 15 + z * (2.0 / 17));
    double series = z * (low + z4 * (middle + z4 * (2.0 / 19 + z * (2.0 / 21))));
    double result = k * LN2_HIGH + (f - (s * (f - series) - k * LN2_LOW));
    result = a <= DBL_MAX ? result : a;
    result = a < 0.0 ? NAN : result;
    return a == 0.0 ? -INFINITY : result;
}

/* sin(a + turns pi / 2), from the series of the sine or the cosine within pi / 4 of zero. */
FORMULA wave(double a, uint64_t turns) {
    double rounded = a * 0.6366197723675814 + ROUNDER, k = rounded - ROUNDER;
    double r = ((a - k * HALF_PI_HIGH) - k * HALF_PI_MIDDLE) - k * HALF_PI_LOW, z = r * r, z2 = z * z;
    double odd = (-1.0 / 6 + z * (1.0 / 120)) + z2 * ((-1.0 / 5040 + z * (1.0 / 362880)) + z2 * (
        (-1.0 / 39916800 + z * (1.0 / 6227020800)) + z2 * (-1.0 / 1307674368e3 + z * (1.0 / 355687428096e3))));
    double even = (1.0 / 24 - z * (1.0 / 720)) + z2 * ((1.0 / 40320 - z * (1.0 / 3628800)) + z2 * (
        (1.0 / 479001600 - z * (1.0 / 87178291200)) + z2 * (1.0 / 20922789888e3)));
    uint64_t sine = bits_of(r + r * z * odd), cosine = bits_of(1.0 + (z2 * even - 0.5 * z));
    uint64_t quadrant = bits_of(rounded) + turns, takes_cosine = -(quadrant & 1);
    return from_bits(((cosine & takes_cosine) | (sine & ~takes_cosine)) ^ (quadrant & 2) << 62);
}

/* The elementwise operations, on entries a, b and c. */
#define EACH_PLAIN(X) \
    X(copy, a) X(negative, -a) X(absolute, fabs(a)) X(square, a * a) X(reciprocal, 1.0 / a) X(sqrt, sqrt(a)) \
    X(add, a + b) X(subtract, a - b) X(multiply, a * b) X(divide, a / b) X(times, strong(a, b)) \
    X(multiply_add, a * b + c) X(multiply_subtract, a * b - c) X(subtract_product, c - a * b) \
    X(times_add, strong(a, b) + c) X(times_times, strong(strong(a, b), c)) \
    X(maximum, (a >= b) | (a != a) ? a : b) X(minimum, (a <= b) | (a != a) ? a : b) X(where, a != 0.0 ? b : c) \
    X(less, a < b ? 1.0 : 0.0) X(less_equal, a <= b ? 1.0 : 0.0) X(equal, a == b ? 1.0 : 0.0) \
    X(greater, a > b ? 1.0 : 0.0) X(greater_equal, a >= b ? 1.0 : 0.0) X(not_equal, a != b ? 1.0 : 0.0) \
    X(exp, exponential(a)) X(exp_of_product, exponential(a * b)) X(log, logarithm(a))

/* Where the third argument does not hold, the C library mends the entry. A power gets the logarithm of its base. */
#define EACH_MENDED(X) \
    X(sin, wave(a, 0), fabs(a) < LARGEST_ANGLE, sin(a)) X(cos, wave(a, 1), fabs(a) < LARGEST_ANGLE, cos(a)) \
    X(power, exponential(b * c), fabs(b * c) <= DBL_MAX, pow(a, b))

#define OWN(name) name##_baseline
#define TARGET
#define LANES 2
#include "vector_variant.h"

#if defined(__x86_64__) && defined(__GNUC__)
#define HAS_VARIANTS
#define OWN(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#include "vector_variant.h"

#define OWN(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512dq,avx512vl,fma")))
#define LANES 8
#include "vector_variant.h"
#endif

/* With at most so many numbers to a vector. */
static const Loops *choose_loops(int most_lanes) {
#ifdef HAS_VARIANTS
    if (most_lanes >= 8 && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        return &loops_avx512;
    if (most_lanes >= 4 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return &loops_avx2;
#endif
    return &loops_baseline;
}

#endif
#endif
