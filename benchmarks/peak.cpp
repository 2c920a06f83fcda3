// The processor's limits on one core: independent multiply-adds that never leave their registers.
#include "simd.h"

extern "C" int lanes() { return LANES; }

// Each runs 12 vector instructions a round.
extern "C" float float_rounds(long rounds) {
    Floats sums[12], factor = all(1 - 1.0f / rounds), total{};
    UNROLL for (int i = 0; i < 12; i++) sums[i] = all(i);
    while (rounds--) UNROLL for (int i = 0; i < 12; i++) sums[i] = sums[i] * factor + factor;
    UNROLL for (int i = 0; i < 12; i++) total += sums[i];
    return total[0];
}

// The integer multiply-add that the convolutions use, and the products in each of its lanes.
#if defined(__AVX512VNNI__)
constexpr int PRODUCTS = 4;
INLINE Ints add_products(Ints sum, Ints a, Ints b) { return add_byte_products(sum, a, b); }
#else
constexpr int PRODUCTS = 2;
INLINE Ints add_products(Ints sum, Ints a, Ints b) { return add_short_products(sum, a, b); }
#endif

extern "C" int products() { return PRODUCTS * LANES; }

extern "C" int integer_rounds(long rounds) {
    Ints sums[12] = {}, factor = int(rounds) - Ints{}, total{};
    while (rounds--)
        UNROLL for (int i = 0; i < 12; i++) {
#if defined(__SSE2__)
            asm volatile("" : "+v"(factor));  // so that each product is worked out
#endif
            sums[i] = add_products(sums[i], factor, factor);
        }
    UNROLL for (int i = 0; i < 12; i++) total += sums[i];
    return total[0];
}
