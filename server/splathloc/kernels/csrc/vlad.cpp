// VLAD: finds each feature's nearest word, and sums the residuals of each word.
#include <algorithm>

#include "kernels.h"
#include "parallel.h"
#include "simd.h"

namespace {

constexpr int ROWS = LANES == 16 ? 4 : 2, VECTORS = 4, WORDS = VECTORS * LANES;  // the block in registers

}  // namespace

void vlad(const float* features, const float* weights, size_t count, int channels, const float* words, int word_count,
          float* descriptor, int threads) {
    const int padded = (word_count + WORDS - 1) / WORDS * WORDS;
    AlignedFloats table;  // a row for each channel, and a last one of -|word|^2 / 2
    float* const columns = table.zeroed(size_t(channels + 1) * padded);
    float* const starts = columns + channels * padded;
    std::fill(starts + word_count, starts + padded, -INFINITY);
    for (int c = 0; c < channels; c++)
        for (int word = 0; word < word_count; word++) {
            const float value = columns[c * padded + word] = words[size_t(word) * channels + c];
            starts[word] -= value * value / 2;
        }
    Ints lanes;
    for (int lane = 0; lane < LANES; lane++) lanes[lane] = lane;
    std::vector<int> nearest(count + ROWS);
    in_parallel(count, ROWS, 64, count > 1000 ? threads : 1, [&](size_t first) {
        const float* rows[ROWS];
        Floats best[ROWS];
        Ints chosen[ROWS] = {};
        UNROLL for (int r = 0; r < ROWS; r++) rows[r] = features + std::min(first + r, count - 1) * channels, best[r] = all(-INFINITY);
        for (int word = 0; word < padded; word += WORDS) {
            Floats scores[ROWS][VECTORS];
            UNROLL for (int r = 0; r < ROWS; r++)
                UNROLL for (int v = 0; v < VECTORS; v++) scores[r][v] = load(starts + word + v * LANES);
            for (int c = 0; c < channels; c++)
                UNROLL for (int r = 0; r < ROWS; r++)
                    UNROLL for (int v = 0; v < VECTORS; v++) scores[r][v] += rows[r][c] * load(columns + c * padded + word + v * LANES);
            UNROLL for (int r = 0; r < ROWS; r++)
                UNROLL for (int v = 0; v < VECTORS; v++) {
                    chosen[r] = scores[r][v] > best[r] ? lanes + (word + v * LANES) : chosen[r];
                    best[r] = greater(scores[r][v], best[r]);
                }
        }
        for (int r = 0; r < ROWS; r++) {
            float top = best[r][0];
            int word = chosen[r][0];
            UNROLL for (int lane = 1; lane < LANES; lane++) word = best[r][lane] > top ? chosen[r][lane] : word, top = greater(best[r][lane], top);
            nearest[first + r] = word;
        }
    });
    std::fill_n(descriptor, size_t(word_count) * channels, 0.0f);
    for (size_t i = 0; i < count; i++) {
        float* to = descriptor + size_t(nearest[i]) * channels;
        const float *from = features + i * channels, *word = words + size_t(nearest[i]) * channels, weight = weights[i];
#pragma omp simd
        for (int c = 0; c < channels; c++) to[c] += weight * (from[c] - word[c]);
    }
    normalise(descriptor, word_count, channels, 1), normalise(descriptor, 1, word_count * channels, 1);
}
