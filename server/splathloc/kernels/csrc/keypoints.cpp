// XFeat's keypoints from its logits, and their descriptors. networks/xfeat.py states the same in torch.
#include <algorithm>

#include "kernels.h"
#include "parallel.h"
#include "simd.h"

namespace {

constexpr int PIXELS = TILE * TILE;
constexpr float CUBIC = -0.75f;

INLINE float cubic_weight(float gap) {
    return gap <= 1 ? ((CUBIC + 2) * gap - (CUBIC + 3)) * gap * gap + 1 : CUBIC * (gap - 1) * (gap - 2) * (gap - 2);
}

}  // namespace

void likeliest_pixels(const float* logits, size_t cells, int stride, float* shares, int32_t* pixels, int threads) {
    in_parallel(cells, 1, 256, threads, [=](size_t cell) {
        const float* own = logits + cell * stride;
        float largest = -INFINITY;
#pragma omp simd reduction(max : largest)
        for (int i = 0; i < PIXELS; i++) largest = greater(own[i], largest);
        int first = PIXELS - 1;
#pragma omp simd reduction(min : first)
        for (int i = 0; i < PIXELS; i++) first = lesser(own[i] == largest ? i : PIXELS - 1, first);
        Floats sum{};
        UNROLL for (int i = 0; i < PIXELS; i += LANES) sum += exp_of(load(own + i) - largest);
        shares[cell] = 1 / (sum_of(sum) + exp_of(all(own[PIXELS] - largest))[0]), pixels[cell] = first;
    });
}

void sample_descriptors(const float* features, int rows, int columns, int channels, const float* positions, size_t count,
                        float* descriptors, int threads) {
    in_parallel(count, 1, 256, threads, [=](size_t k) {
        const float x = clamped(positions[2 * k], 0.0f, float(columns)) - 0.5f, y = clamped(positions[2 * k + 1], 0.0f, float(rows)) - 0.5f;
        const int left = int(std::floor(x)) - 1, top = int(std::floor(y)) - 1;
        float* __restrict out = descriptors + k * channels;
        const float* cells[16];
        float weights[16];
        UNROLL for (int tap = 0; tap < 16; tap++) {
            const int row = top + tap / 4, column = left + tap % 4;
            const bool inside = row >= 0 && row < rows && column >= 0 && column < columns;
            cells[tap] = features + (inside ? (size_t(row) * columns + column) * channels : 0);
            weights[tap] = inside ? cubic_weight(std::abs(row - y)) * cubic_weight(std::abs(column - x)) : 0;
        }
        float squared = 1e-24f;
#pragma omp simd reduction(+ : squared)
        for (int i = 0; i < channels; i++) {
            float sum = 0;
            UNROLL for (int tap = 0; tap < 16; tap++) sum += weights[tap] * cells[tap][i];
            out[i] = sum, squared += sum * sum;
        }
        const float scale = 1 / std::sqrt(squared);
        for (int i = 0; i < channels; i++) out[i] *= scale;
    });
}

void normalise(float* vectors, size_t count, int channels, int threads) {
    in_parallel(count, 1, 512, threads, [=](size_t index) {
        float *vector = vectors + index * channels, sum = 1e-20f;
#pragma omp simd reduction(+ : sum)
        for (int i = 0; i < channels; i++) sum += vector[i] * vector[i];
        const float factor = 1 / std::sqrt(sum);
#pragma omp simd
        for (int i = 0; i < channels; i++) vector[i] *= factor;
    });
}
