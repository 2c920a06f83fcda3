// Mutual nearest neighbours of unit vectors in 8-bit integers, without storing the similarity matrix.
#include <algorithm>
#include <climits>

#include "kernels.h"
#include "simd.h"

namespace {

constexpr int INDEX_BITS = 13;  // a score takes 18 bits, and the vector that it came from the rest
constexpr int LAST_INDEX = (1 << INDEX_BITS) - 1;  // indices count down from it, so the first of equals wins
constexpr int ROWS = LANES == 16 ? 8 : 4, VECTORS = 2;  // the block of scores held in registers

// Each 32-bit lane multiplies and adds several neighbouring channels.
#if defined(__AVX512VNNI__)
using Component = int8_t;
constexpr int OFFSET = 128;  // VNNI wants one side unsigned
INLINE Ints multiply_add(Ints sum, Ints a, Ints b) { return add_byte_products(sum, a, b); }
#else
using Component = int16_t;
constexpr int OFFSET = 0;
INLINE Ints multiply_add(Ints sum, Ints a, Ints b) { return add_short_products(sum, a, b); }
#endif
constexpr int PER_LANE = 4 / sizeof(Component);

// Writes one vector as `words` 32-bit words, `stride` apart, and returns the sum of its components.
INLINE int pack(const int8_t* vector, int channels, int words, int offset, int32_t* to, int stride) {
    Component components[MAX_MATCH_CHANNELS];
    int sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < channels; i++) components[i] = Component(vector[i] + offset), sum += vector[i];
    std::fill(components + channels, components + words * PER_LANE, Component(offset));
    for (int word = 0; word < words; word++) std::memcpy(to + word * stride, components + word * PER_LANE, 4);
    return sum;
}

}  // namespace

void quantise(const float* components, size_t count, int8_t* bytes) {
#pragma omp simd
    for (size_t i = 0; i < count; i++) bytes[i] = int(clamped(components[i] * MATCH_STEPS, -127.0f, 127.0f) + 127.5f) - 127;
}

void mutual_nearest(const int8_t* a, size_t a_count, const int8_t* b, size_t b_count, int channels,
                    int32_t* partners, int threads) {
    std::fill_n(partners, a_count, -1);
    if (!a_count || !b_count) return;
    // Both sets are padded with copies of their last vector, which changes no maximum.
    const int words = (channels + PER_LANE - 1) / PER_LANE;
    const size_t vectors = (b_count + VECTORS * LANES - 1) / (VECTORS * LANES) * VECTORS;
    std::vector<Ints> packed(vectors * words), corrections(vectors), column_best(vectors, INT_MIN - Ints{});
    std::vector<int32_t> row_best(a_count);

#pragma omp parallel num_threads(threads)
    {
#pragma omp for
        for (size_t v = 0; v < vectors; v++)
            for (int lane = 0; lane < LANES; lane++)
                corrections[v][lane] = -OFFSET * pack(b + std::min(v * LANES + lane, b_count - 1) * channels, channels,
                                                      words, 0, (int32_t*)&packed[v * words] + lane, LANES);
        std::vector<Ints> own_best(vectors, INT_MIN - Ints{});
#pragma omp for schedule(dynamic, 8) nowait
        for (size_t first = 0; first < a_count; first += ROWS) {
            int32_t rows[MAX_MATCH_CHANNELS / PER_LANE][ROWS];
            Ints best[ROWS];
            for (int r = 0; r < ROWS; r++) {
                pack(a + std::min(first + r, a_count - 1) * channels, channels, words, OFFSET, &rows[0][r], ROWS);
                best[r] = INT_MIN - Ints{};
            }
            for (size_t v = 0; v < vectors; v += VECTORS) {
                Ints scores[ROWS][VECTORS];
                UNROLL for (int r = 0; r < ROWS; r++)
                    UNROLL for (int k = 0; k < VECTORS; k++) scores[r][k] = corrections[v + k];
                for (int word = 0; word < words; word++)
                    UNROLL for (int r = 0; r < ROWS; r++)
                        UNROLL for (int k = 0; k < VECTORS; k++)
                            scores[r][k] = multiply_add(scores[r][k], rows[word][r] - Ints{}, packed[(v + k) * words + word]);
                UNROLL for (int k = 0; k < VECTORS; k++) {
                    Ints column = own_best[v + k];
                    UNROLL for (int r = 0; r < ROWS; r++) {
                        column = greater(column, scores[r][k]);
                        best[r] = greater(best[r], scores[r][k] << INDEX_BITS | int32_t(LAST_INDEX - v - k));
                    }
                    own_best[v + k] = column;
                }
            }
            for (size_t r = 0; r < std::min<size_t>(ROWS, a_count - first); r++) {
                int lane = 0;
                for (int other = 1; other < LANES; other++) lane = best[r][other] > best[r][lane] ? other : lane;
                const size_t vector = LAST_INDEX - (best[r][lane] & LAST_INDEX);
                partners[first + r] = vector * LANES + lane;
                row_best[first + r] = best[r][lane] >> INDEX_BITS;
            }
        }
#pragma omp critical
        for (size_t v = 0; v < vectors; v++) column_best[v] = greater(column_best[v], own_best[v]);
    }
    for (size_t i = 0; i < a_count; i++) {
        const int32_t j = partners[i];
        if (column_best[j / LANES][j % LANES] == row_best[i]) column_best[j / LANES][j % LANES] = INT_MAX;  // first come
        else partners[i] = -1;
    }
}
