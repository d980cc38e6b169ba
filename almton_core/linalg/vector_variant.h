/* The loops for one TARGET, whose vectors have so many LANES. vector_loops.h includes this once for each. */

#define LOOP TARGET static
#define Lanes OWN(Lanes)
#ifdef __GNUC__
typedef double Lanes __attribute__((vector_size(8 * LANES), may_alias));
#else
#undef LANES
#define LANES 1
typedef double Lanes;
#endif
#define AT(strip, i) (*(const Lanes *)((strip) + (i)))
#define EACH_BLOCK(width) for (ptrdiff_t block = 0; block < (width); block += BLOCK)
#define EACH_IN_BLOCK SIMD for (ptrdiff_t i = block; i < block + BLOCK; i++)

/* The sum of a vector's lanes, by halves. */
TARGET FORMULA OWN(total)(Lanes sums) {
#if LANES == 1
    return sums;
#else
    typedef double Two __attribute__((vector_size(16)));
    typedef double Four __attribute__((vector_size(32)));
    union { Lanes whole; Four fours[2]; Two twos[4]; } parts = {sums};
    if (LANES == 8) parts.fours[0] += parts.fours[1];
    Two two = LANES == 2 ? parts.twos[0] : parts.twos[0] + parts.twos[1];
    return two[0] + two[1];
#endif
}

LOOP double OWN(dot)(const double *a, const double *b, ptrdiff_t width) {
    Lanes sum = {0};
    for (ptrdiff_t i = 0; i < width; i += LANES) sum += AT(a, i) * AT(b, i);
    return OWN(total)(sum);
}

LOOP double OWN(strong_dot)(const double *a, const double *b, ptrdiff_t width) {
    Lanes sum = {0}, products[BLOCK / LANES];
    EACH_BLOCK(width) {
        EACH_IN_BLOCK ((double *)products)[i - block] = strong(a[i], b[i]);
        for (int k = 0; k < BLOCK / LANES; k++) sum += products[k];
    }
    return OWN(total)(sum);
}

/* The products of n strips with each other, in a symmetric matrix, and with r, which counts as row -1. */
#define ROW(k) ((k) >= 0 ? rows + (k) * stride : r)
#define KEEP(j, k, sum) \
    if ((k) >= 0 && (k) <= (j)) squares[(j) * n + (k)] = squares[(k) * n + (j)] = OWN(total)(sum); \
    else if ((k) == -1 && (j) >= 0) with_r[j] = OWN(total)(sum)
LOOP void OWN(gram)(const double *rows, ptrdiff_t stride, ptrdiff_t n, const double *r, ptrdiff_t width,
                    double *squares, double *with_r) {
    /* Two rows at a time meet three partners, so that the six sums share their loads. */
    for (ptrdiff_t j = n - 1; j >= 0; j -= 2) {
        for (ptrdiff_t k = j; k >= -1; k -= 3) {
            const double *strips[5] = {ROW(j), ROW(j - 1), ROW(k), ROW(k - 1), ROW(k - 2)};
            Lanes ua = {0}, ub = {0}, uc = {0}, va = {0}, vb = {0}, vc = {0};
            for (ptrdiff_t i = 0; i < width; i += LANES) {
                Lanes u = AT(strips[0], i), v = AT(strips[1], i);
                Lanes a = AT(strips[2], i), b = AT(strips[3], i), c = AT(strips[4], i);
#if LANES > 2
                /* GCC would load each of them again for its second product. */
                __asm__("" : "+x"(u), "+x"(v), "+x"(a), "+x"(b), "+x"(c));
#endif
                ua += u * a, ub += u * b, uc += u * c;
                va += v * a, vb += v * b, vc += v * c;
            }
            KEEP(j, k, ua); KEEP(j, k - 1, ub); KEEP(j, k - 2, uc);
            KEEP(j - 1, k, va); KEEP(j - 1, k - 1, vb); KEEP(j - 1, k - 2, vc);
        }
    }
}

/* out = s a + t b. It may be either input. */
LOOP void OWN(combine)(double *out, double s, const double *a, double t, const double *b, ptrdiff_t width) {
    EACH_BLOCK(width) EACH_IN_BLOCK out[i] = s * a[i] + t * b[i];
}

/* Each number fills a block of its own. One wide store lets the wide load that follows it go ahead at once. */
LOOP void OWN(spread)(double **blocks, const double *numbers, ptrdiff_t count) {
    for (ptrdiff_t j = 0; j < count; j++) {
        double *block = blocks[j], number = numbers[j];
        SIMD for (int i = 0; i < BLOCK; i++) block[i] = number;
    }
}

/* out = weights (f - y), with its sum of squares. A weight of zero also clears the padding. */
LOOP double OWN(weighted_misfit)(double *out, const double *weights, const double *f, const double *y,
                                 ptrdiff_t width) {
    Lanes squares = {0};
    EACH_BLOCK(width) {
        EACH_IN_BLOCK {
            double misfit = weights[i] * (f[i] - y[i]);
            out[i] = weights[i] == 0.0 ? 0.0 : misfit;
        }
        for (ptrdiff_t i = block; i < block + BLOCK; i += LANES) squares += AT(out, i) * AT(out, i);
    }
    return OWN(total)(squares);
}

/* out = weights number a. */
LOOP void OWN(weighted_multiple)(double *out, const double *weights, double number, const double *a,
                                 ptrdiff_t width) {
    EACH_BLOCK(width) EACH_IN_BLOCK out[i] = strong(strong(weights[i], number), a[i]);
}

/* out[i] = the sum over k of taps[k] signal[first + i - k]. The signal has a SPAN of zeros on each side. */
LOOP void OWN(convolve)(double *out, ptrdiff_t first, ptrdiff_t width, const double *taps, ptrdiff_t count,
                        const double *signal, ptrdiff_t length) {
    for (ptrdiff_t done = 0; done < width; done += SPAN) {
        ptrdiff_t at = first + done, stop = at + SPAN < count ? at + SPAN : count;
        Lanes sums[SPAN / LANES] = {0}, part;
        for (ptrdiff_t k = at < length ? 0 : at - length + 1; k < stop; k++) {
            _Pragma("GCC unroll 16") for (int i = 0; i < SPAN / LANES; i++) {
                memcpy(&part, signal + at - k + i * LANES, sizeof part);
                sums[i] += taps[k] * part;
            }
        }
        memcpy(out + done, sums, (width - done < SPAN ? width - done : SPAN) * sizeof(double));
    }
}

/* The next two take any arrays, with no alignment and no padding. */
LOOP double OWN(inner)(const double *a, const double *b, ptrdiff_t count) {
    Lanes sums = {0}, u, v;
    ptrdiff_t i = 0;
    for (; i + LANES <= count; i += LANES) {
        memcpy(&u, a + i, sizeof u);
        memcpy(&v, b + i, sizeof v);
        sums += u * v;
    }
    double sum = OWN(total)(sums);
    for (; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* out = a + t b. It may be either input. */
LOOP void OWN(add_multiple)(double *out, const double *a, double t, const double *b, ptrdiff_t count) {
    SIMD for (ptrdiff_t i = 0; i < count; i++) out[i] = a[i] + t * b[i];
}

/* Block k is filled with the number at positions[k]. */
LOOP void OWN(widen)(double *out, const double *numbers, const ptrdiff_t *positions, ptrdiff_t count) {
    for (ptrdiff_t k = 0; k < count; k++, out += BLOCK) {
        double number = numbers[positions[k]];
        SIMD for (int i = 0; i < BLOCK; i++) out[i] = number;
    }
}

/* Block k is a copy of the block at positions[k]. */
LOOP void OWN(gather_blocks)(double *out, const double *blocks, const ptrdiff_t *positions, ptrdiff_t count) {
    for (ptrdiff_t k = 0; k < count; k++, out += BLOCK) {
        const double *block = blocks + positions[k] * BLOCK;
        SIMD for (int i = 0; i < BLOCK; i++) out[i] = block[i];
    }
}

/* Block k is added to the block of `out` at targets[k]. A run with one target is summed in registers. */
LOOP void OWN(add_blocks)(double *out, const double *blocks, const ptrdiff_t *targets, ptrdiff_t count) {
    for (int i = 0; i < BLOCK; i += LANES) {
        for (ptrdiff_t k = 0; k < count;) {
            ptrdiff_t target = targets[k];
            Lanes sum = AT(out, target * BLOCK + i);
            for (; k < count && targets[k] == target; k++) sum += AT(blocks, k * BLOCK + i);
            *(Lanes *)(out + target * BLOCK + i) = sum;
        }
    }
}

#define EACH_ENTRY(simd, statement) do { \
    const double *first = op->inputs[0], *second = op->inputs[1], *third = op->inputs[2]; \
    const ptrdiff_t advance[3] = {op->advance[0], op->advance[1], op->advance[2]}; \
    for (double *out = op->out, *end = out + op->width; out < end; out += BLOCK) { \
        simd for (int i = 0; i < BLOCK; i++) { \
            double a = first[i], b = second[i], c = third[i]; \
            (void)a, (void)b, (void)c; \
            statement; \
        } \
        first += advance[0], second += advance[1], third += advance[2]; \
    } } while (0)

#define PLAIN(name, formula) LOOP int OWN(run_##name)(const Operation *op) { \
    EACH_ENTRY(SIMD, out[i] = formula); \
    return 0; }

#define MENDED(name, formula, holds, exact) LOOP int OWN(run_##name)(const Operation *op) { \
    Lanes failures[BLOCK / LANES] = {0}; \
    EACH_ENTRY(SIMD, out[i] = formula; ((double *)failures)[i] += holds ? 0.0 : 1.0); \
    for (int k = 1; k < BLOCK / LANES; k++) failures[0] += failures[k]; \
    if (OWN(total)(failures[0]) > 0.0) EACH_ENTRY(, if (!(holds)) out[i] = exact); \
    return 0; }

#define LISTED(name, ...) {#name, OWN(run_##name)},
#define QUOTED(name) #name
#define NAME_OF(variant) QUOTED(variant)

EACH_PLAIN(PLAIN)
EACH_MENDED(MENDED)

static const NamedLoop OWN(elementwise)[] = {EACH_PLAIN(LISTED) EACH_MENDED(LISTED) {NULL, NULL}};
static const Loops OWN(loops) = {
    NAME_OF(OWN(loops)), OWN(dot), OWN(strong_dot), OWN(gram), OWN(combine), OWN(spread), OWN(weighted_misfit),
    OWN(weighted_multiple), OWN(convolve), OWN(inner), OWN(add_multiple), OWN(widen), OWN(gather_blocks),
    OWN(add_blocks), OWN(elementwise),
};

#undef OWN
#undef TARGET
#undef LANES
