// Mutual nearest neighbours of unit vectors in 8-bit integers, without storing the similarity matrix.
// One side is cut to seven bits. The product of two unit vectors then fits 16, which doubles AVX2's speed.
#include <algorithm>
#include <limits>

#include "kernels.h"
#include "simd.h"

namespace {

constexpr int ROWS = LANES == 16 ? 8 : 4, VECTORS = 2;  // the block of scores held in registers

// Each score multiplies and adds several neighbouring channels. A product of bytes wants one side unsigned.
#if defined(__AVX512VNNI__)
using Component = int8_t;
using Score = int32_t;
INLINE Ints multiply_add(Ints sum, Ints a, Ints b) { return add_byte_products(sum, a, b); }
#elif defined(__AVX2__)
using Component = int8_t;
using Score = int16_t;
INLINE Ints multiply_add(Ints sum, Ints a, Ints b) {  // the sum may wrap round on its way
    asm("vpaddw %1, %0, %0" : "+x"(sum) : "x"(_mm256_maddubs_epi16(__m256i(a), __m256i(b))));
    return sum;
}
#else
using Component = int16_t;
using Score = int32_t;
INLINE Ints multiply_add(Ints sum, Ints a, Ints b) { return add_short_products(sum, a, b); }
#endif
using Scores = Score __attribute__((vector_size(sizeof(Ints))));
constexpr int COLUMNS = sizeof(Scores) / sizeof(Score), PER_SCORE = sizeof(Score) / sizeof(Component), OFFSET = 64;
constexpr int MARGIN = 500;  // taken off every score, since rounding can lift that of two equal vectors
constexpr Score LOWEST = std::numeric_limits<Score>::min();

// Writes one vector of `b` into a lane of `words` vectors, and returns the sum of its components.
INLINE int pack_column(const int8_t* vector, int channels, int words, Ints* to, int lane) {
    Component components[MAX_MATCH_CHANNELS];
    int sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int i = 0; i < channels; i++) components[i] = vector[i], sum += vector[i];
    std::fill(components + channels, components + words * PER_SCORE, 0);
    for (int word = 0; word < words; word++)
        std::memcpy(reinterpret_cast<char*>(to + word) + lane * sizeof(Score), components + word * PER_SCORE, sizeof(Score));
    return sum;
}

// Writes one vector of `a` as words that are ready to be broadcast. Halves are rounded down and up in turn.
INLINE void pack_row(const int8_t* vector, int channels, int words, uint32_t* to) {
    Component components[MAX_MATCH_CHANNELS];
#pragma omp simd
    for (int i = 0; i < channels; i++) components[i] = Component(((vector[i] + i % 2) >> 1) + OFFSET);
    std::fill(components + channels, components + words * PER_SCORE, 0);
    for (int word = 0; word < words; word++)
        to[word] = load<std::make_unsigned_t<Score>>(components + word * PER_SCORE) * (sizeof(Score) == 2 ? 0x10001u : 1u);
}

template <bool MARGINS>
void match(const int8_t* a, size_t a_count, const int8_t* b, size_t b_count, int channels, int32_t* partners, float* margins, int threads) {
    std::fill_n(partners, a_count, -1);
    if (!a_count || !b_count) return;
    // Both sets are padded with copies of their last vector, which changes no maximum, but may take that vector's margin.
    const int words = (channels + PER_SCORE - 1) / PER_SCORE;
    const size_t vectors = (b_count + VECTORS * COLUMNS - 1) / (VECTORS * COLUMNS) * VECTORS;
    std::vector<Ints> packed(vectors * words);
    std::vector<Scores> corrections(vectors), column_best(vectors, LOWEST - Scores{});
    std::vector<Score> row_best(a_count);

#pragma omp parallel num_threads(threads)
    {
#pragma omp for
        for (size_t v = 0; v < vectors; v++)
            for (int lane = 0; lane < COLUMNS; lane++)
                corrections[v][lane] = Score(-MARGIN - OFFSET * pack_column(b + std::min(v * COLUMNS + lane, b_count - 1) * channels, channels,
                                                                            words, &packed[v * words], lane));
        std::vector<Scores> own_best(vectors, LOWEST - Scores{});
#pragma omp for schedule(dynamic, 8) nowait
        for (size_t first = 0; first < a_count; first += ROWS) {
            uint32_t rows[ROWS][MAX_MATCH_CHANNELS / PER_SCORE];
            Scores best[ROWS], second[ROWS], best_vector[ROWS] = {};
            for (int r = 0; r < ROWS; r++)
                pack_row(a + std::min(first + r, a_count - 1) * channels, channels, words, rows[r]), best[r] = second[r] = LOWEST - Scores{};
            for (size_t v = 0; v < vectors; v += VECTORS) {
                Ints sums[ROWS][VECTORS];
                UNROLL for (int r = 0; r < ROWS; r++)
                    UNROLL for (int k = 0; k < VECTORS; k++) sums[r][k] = Ints(corrections[v + k]);
                for (int word = 0; word < words; word++)
                    UNROLL for (int r = 0; r < ROWS; r++)
                        UNROLL for (int k = 0; k < VECTORS; k++)
                            sums[r][k] = multiply_add(sums[r][k], int32_t(rows[r][word]) - Ints{}, packed[(v + k) * words + word]);
                UNROLL for (int k = 0; k < VECTORS; k++) {
                    Scores column = own_best[v + k];
                    UNROLL for (int r = 0; r < ROWS; r++) {
                        const Scores scores = Scores(sums[r][k]);
                        if constexpr (MARGINS) second[r] = greater(second[r], scores > best[r] ? best[r] : scores);
                        best_vector[r] = scores > best[r] ? Score(v + k) - Scores{} : best_vector[r];
                        best[r] = greater(best[r], scores), column = greater(column, scores);
                    }
                    own_best[v + k] = column;
                }
            }
            for (size_t r = 0; r < std::min<size_t>(ROWS, a_count - first); r++) {
                int64_t key = INT64_MIN;  // the score, and then the index counted down, so that the first of equals wins
                for (int lane = 0; lane < COLUMNS; lane++)
                    key = std::max(key, best[r][lane] * (int64_t(1) << 32) + INT32_MAX - (best_vector[r][lane] * COLUMNS + lane));
                partners[first + r] = INT32_MAX - int32_t(key), row_best[first + r] = Score(key >> 32);
                if constexpr (MARGINS) {
                    Score next = LOWEST;
                    for (int lane = 0; lane < COLUMNS; lane++)
                        next = std::max(next, lane == partners[first + r] % COLUMNS ? second[r][lane] : best[r][lane]);
                    margins[first + r] = (float(row_best[first + r]) - next) * (2 / (MATCH_STEPS * MATCH_STEPS));
                }
            }
        }
#pragma omp critical
        for (size_t v = 0; v < vectors; v++) column_best[v] = greater(column_best[v], own_best[v]);
    }
    std::vector<bool> taken(b_count);
    for (size_t i = 0; i < a_count; i++) {
        const int32_t j = partners[i];
        if (column_best[j / COLUMNS][j % COLUMNS] == row_best[i] && !taken[j]) taken[j] = true;
        else partners[i] = -1;
    }
}

}  // namespace

void quantise(const float* components, size_t count, int8_t* bytes) {
#pragma omp simd
    for (size_t i = 0; i < count; i++) bytes[i] = int(clamped(components[i] * MATCH_STEPS, -127.0f, 127.0f) + 127.5f) - 127;
}

void mutual_nearest(const int8_t* a, size_t a_count, const int8_t* b, size_t b_count, int channels,
                    int32_t* partners, float* margins, int threads) {
    (margins ? match<true> : match<false>)(a, a_count, b, b_count, channels, partners, margins, threads);
}
