// Grey planes, and their filter: a 3x3 binomial blur, less its own 9x9 mean. Both reflect at the image's edges.
#include <algorithm>

#include "kernels.h"
#include "parallel.h"
#include "simd.h"

namespace {

constexpr int RADIUS = 4, SIDE = 2 * RADIUS + 1, BAND = 48;

INLINE int reflected(int i, int size) { return std::clamp(i < 0 ? -i : i >= size ? 2 * size - 2 - i : i, 0, size - 1); }

INLINE void reflect_ends(float* line, int width, int count) {
    for (int i = 1; i <= count; i++) line[-i] = line[reflected(-i, width)], line[width - 1 + i] = line[reflected(width - 1 + i, width)];
}

}  // namespace

void mean_of_channels(const uint8_t* pixels, size_t count, uint8_t* grey) {
#pragma omp simd
    for (size_t i = 0; i < count; i++) grey[i] = uint16_t(pixels[3 * i] + pixels[3 * i + 1] + pixels[3 * i + 2] + 1) / 3;
}

void band_pass(Plane in, float* out, int threads) {
    const int width = in.width, pitch = (width + 2 * LANES + 15) / 16 * 16;
    in_parallel(in.height, BAND, 1, width * in.height > WORTH_A_TEAM ? threads : 1, [=](int top) {
        thread_local AlignedFloats scratch;
        float* const line = scratch.resized(size_t(SIDE + 2) * pitch) + 16;
        auto smooth = [&](int y) { return line + (1 + (y + SIDE) % SIDE) * pitch; };  // a ring of lines
        for (int y = top - RADIUS; y < std::min(top + BAND, in.height) + RADIUS; y++) {
            auto source = [&](int dy) { return in.pixels + size_t(reflected(reflected(y, in.height) + dy, in.height)) * width; };
            const float *above = source(-1), *middle = source(0), *below = source(1);
#pragma omp simd
            for (int x = 0; x < width; x++) line[x] = above[x] + 2 * middle[x] + below[x];
            reflect_ends(line, width, 1);
            float* newest = smooth(y);
#pragma omp simd
            for (int x = 0; x < width; x++) newest[x] = (line[x - 1] + 2 * line[x] + line[x + 1]) * (1 / 16.0f);
            if (y < top + RADIUS) continue;
#pragma omp simd
            for (int x = 0; x < width; x++) {
                float sum = 0;
                UNROLL for (int i = 1; i <= SIDE; i++) sum += line[i * pitch + x];
                line[x] = sum;
            }
            reflect_ends(line, width, RADIUS);
            const float* centre = smooth(y - RADIUS);
            float* to = out + size_t(y - RADIUS) * width;
#pragma omp simd
            for (int x = 0; x < width; x++) {
                float sum = 0;
                UNROLL for (int i = -RADIUS; i <= RADIUS; i++) sum += line[x + i];
                to[x] = centre[x] - sum * (1.0f / (SIDE * SIDE));
            }
        }
    });
}
