// Vectors of the widest size that this build's instruction set has.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

using Floats = float __attribute__((vector_size(4 * LANES)));
using Ints = int32_t __attribute__((vector_size(4 * LANES)));  // also masks: -1 where true

constexpr float LOG2E = 1.44269504f;

template <class Vector = Floats>
INLINE Vector load(const void* from) {
    Vector v;
    std::memcpy(&v, from, sizeof v);
    return v;
}

template <class Vector>
INLINE void store(void* to, Vector v) { std::memcpy(to, &v, sizeof v); }

// The words that start `at` times STRIDE bytes after `from`.
template <int STRIDE>
INLINE Ints gather(const void* from, Ints at) {
#if defined(__AVX512F__)
    return Ints(_mm512_mask_i32gather_epi32(_mm512_setzero_si512(), -1, __m512i(at), from, STRIDE));
#else
    int32_t offsets[LANES];
    store(offsets, at);
    asm("" : "+m"(offsets));  // reading them back is quicker than taking them out of the register
    Ints v;
    UNROLL for (int lane = 0; lane < LANES; lane++) v[lane] = load<int32_t>(static_cast<const char*>(from) + ptrdiff_t(offsets[lane]) * STRIDE);
    return v;
#endif
}

using Octets = uint8_t __attribute__((vector_size(LANES)));

// For values from 0 to 255.
INLINE Octets narrowed(Ints values) {
#if defined(__AVX2__) && !defined(__AVX512F__)  // the compiler would move one lane at a time
    const __m128i shorts = _mm_packs_epi32(_mm256_castsi256_si128(__m256i(values)), _mm256_extracti128_si256(__m256i(values), 1));
    return Octets(_mm_cvtsi128_si64(_mm_packus_epi16(shorts, shorts)));
#else
    return __builtin_convertvector(values, Octets);
#endif
}

INLINE Floats all(float x) { return x - Floats{}; }

// With a NaN in `a`, these give `b`.
template <class T>
INLINE T lesser(T a, T b) { return a < b ? a : b; }
template <class T>
INLINE T greater(T a, T b) { return a > b ? a : b; }
#if defined(__AVX512F__)  // the compiler would compare and blend
INLINE Floats lesser(Floats a, Floats b) { return _mm512_maskz_min_ps(-1, a, b); }
INLINE Floats greater(Floats a, Floats b) { return _mm512_maskz_max_ps(-1, a, b); }
#elif defined(__AVX2__)
INLINE Floats lesser(Floats a, Floats b) { return _mm256_min_ps(a, b); }
INLINE Floats greater(Floats a, Floats b) { return _mm256_max_ps(a, b); }
#endif
template <class T>
INLINE T clamped(T x, T low, T high) { return lesser(greater(x, low), high); }

INLINE bool any(Ints mask) {
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask));
#elif defined(__AVX2__)
    return _mm256_movemask_ps(__m256(mask));
#else
    return mask[0] | mask[1] | mask[2] | mask[3];
#endif
}

INLINE Floats root(Floats x) {
#if defined(__AVX512F__)
    return _mm512_maskz_sqrt_ps(-1, x);
#elif defined(__AVX2__)
    return _mm256_sqrt_ps(x);
#else
    return Floats{std::sqrt(x[0]), std::sqrt(x[1]), std::sqrt(x[2]), std::sqrt(x[3])};
#endif
}

// 1 / x, to 11 bits at least.
INLINE Floats reciprocal(Floats x) {
#if defined(__AVX512F__)
    return _mm512_maskz_rcp14_ps(-1, x);
#elif defined(__AVX2__)
    return _mm256_rcp_ps(x);
#else
    return 1.0f / x;
#endif
}

// Each lane adds the products of its four unsigned bytes in `a` and its four signed bytes in `b`.
#if defined(__AVX512VNNI__)
INLINE Ints add_byte_products(Ints sum, Ints a, Ints b) {
    asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));  // with the intrinsic, GCC copies every sum twice
    return sum;
}
#else
// The same for two signed 16-bit halves.
INLINE Ints add_short_products(Ints sum, Ints a, Ints b) {
#if defined(__AVX2__)
    asm("vpaddd %1, %0, %0" : "+x"(sum) : "x"(_mm256_madd_epi16(__m256i(a), __m256i(b))));  // or GCC regroups and spills the sums
    return sum;
#elif defined(__SSE2__)
    return sum + Ints(_mm_madd_epi16(__m128i(a), __m128i(b)));
#else
    return sum + (a >> 16) * (b >> 16) + (a << 16 >> 16) * (b << 16 >> 16);
#endif
}
#endif

// 2^x for x below 128, to a relative error of 4e-6.
INLINE Floats exp2_of(Floats x) {
    auto near_zero = [](Floats f) {
        return 1.0f + f * (0.69312420f + f * (0.24022649f + f * (0.05590643f + f * 0.00966637f)));
    };
#if defined(__AVX512F__)
    Floats fraction = _mm512_maskz_reduce_ps(-1, x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC);
    return _mm512_maskz_scalef_ps(-1, near_zero(fraction), x - fraction);
#else
    constexpr float ROUNDER = 12582912.0f;  // 1.5 * 2^23: adding it leaves the integer in the low bits
    x = greater(x, all(-125));
    Floats shifted = x + ROUNDER;
    using Bits = uint32_t __attribute__((vector_size(4 * LANES)));
    return Floats(Bits(near_zero(x - (shifted - ROUNDER))) + (Bits(shifted) << 23));
#endif
}

INLINE Floats exp_of(Floats x) { return exp2_of(clamped(x, all(-80), all(80)) * LOG2E); }

// log2(x) for normal, positive x, by the series of atanh.
INLINE Floats log2_of(Floats x) {
    Ints exponent = (Ints(x) - 0x3f3504f3) >> 23;  // leaves a mantissa between sqrt(1/2) and sqrt(2)
    Floats mantissa = Floats(Ints(x) - exponent * (1 << 23));
    Floats t = (mantissa - 1.0f) / (mantissa + 1.0f), t2 = t * t;
    return __builtin_convertvector(exponent, Floats) +
           2 * LOG2E * t * (1.0f + t2 * (1.0f / 3 + t2 * (0.2f + t2 * (1.0f / 7))));
}

// Lanes from LANES up are those of `b`.
template <int... LANE>
INLINE Floats shuffled(Floats a, Floats b) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, LANE...);
#else
    return __builtin_shuffle(a, b, Ints{LANE...});
#endif
}

template <int FIRST, int... I>
INLINE Floats every_other(Floats a, Floats b, std::integer_sequence<int, I...>) {
    return shuffled<(FIRST + 2 * I)...>(a, b);
}

template <int FIRST, int... I>
INLINE Floats every_third(const Floats* v, std::integer_sequence<int, I...>) {
    const Floats most = shuffled<((FIRST + 3 * I) % (2 * LANES))...>(v[0], v[1]);
    return shuffled<(FIRST + 3 * I < 2 * LANES ? I : FIRST + 3 * I - LANES)...>(most, v[2]);
}

// From LANES records of N floats each to one vector for each of the N. N has no factor but 2 and 3.
template <int N>
INLINE void transpose(Floats* v) {
    if constexpr (N > 1) {
        constexpr auto lanes = std::make_integer_sequence<int, LANES>();
        constexpr int WAYS = N % 2 ? 3 : 2;
        static_assert(N % WAYS == 0);
        Floats parts[WAYS][N / WAYS];
        UNROLL for (int i = 0; i < N / WAYS; i++) {
            const Floats* own = v + WAYS * i;
            if constexpr (WAYS == 2) parts[0][i] = every_other<0>(own[0], own[1], lanes), parts[1][i] = every_other<1>(own[0], own[1], lanes);
            else parts[0][i] = every_third<0>(own, lanes), parts[1][i] = every_third<1>(own, lanes), parts[2][i] = every_third<2>(own, lanes);
        }
        UNROLL for (int way = 0; way < WAYS; way++) {
            transpose<N / WAYS>(parts[way]);
            UNROLL for (int i = 0; i < N / WAYS; i++) v[WAYS * i + way] = parts[way][i];
        }
    }
}

// Sums the lanes of N vectors at once. Afterwards the first N floats of `v` hold the N sums.
template <int N, int WIDTH = LANES>
INLINE void sum_each(Floats* v) {
    if constexpr (WIDTH > 1) {
        UNROLL for (int i = 0; i < N; i += 2) {
            Floats a = v[i], b = i + 1 < N ? v[i + 1] : Floats{};
#if defined(__AVX2__) && !defined(__AVX512F__)  // a shuffle across the two halves is slow, so it comes last
            v[i / 2] = WIDTH > 2 ? shuffled<0, 2, 8, 10, 4, 6, 12, 14>(a, b) + shuffled<1, 3, 9, 11, 5, 7, 13, 15>(a, b)
                                 : shuffled<0, 1, 2, 3, 12, 13, 14, 15>(a, b) + shuffled<4, 5, 6, 7, 8, 9, 10, 11>(a, b);
#else
            constexpr auto lanes = std::make_integer_sequence<int, LANES>();
            v[i / 2] = every_other<0>(a, b, lanes) + every_other<1>(a, b, lanes);
#endif
        }
        sum_each<(N + 1) / 2, WIDTH / 2>(v);
    }
}

INLINE float sum_of(Floats v) {
    sum_each<1>(&v);
    return v[0];
}
