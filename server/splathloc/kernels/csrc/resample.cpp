// Warping, shrinking and enlarging. Each gives what OpenCV's bilinear or area resampling does, to one level.
#include <algorithm>

#include "kernels.h"
#include "parallel.h"
#include "simd.h"

namespace {

using Shorts = uint16_t __attribute__((vector_size(4 * LANES)));

// LANES pixels of a line that is enlarged by FACTOR. `line` points one sample before that of the first pixel.
template <int FACTOR, class Lanes = std::make_integer_sequence<int, LANES>>
struct Enlarged;
template <int FACTOR, int... LANE>
struct Enlarged<FACTOR, std::integer_sequence<int, LANE...>> {
    static constexpr int WHOLE = 2 * FACTOR;
    static INLINE Floats before(const void* line) { return shuffled<((LANE + FACTOR / 2) / FACTOR)...>(load(line), Floats{}); }
    static constexpr int share(int pixel) { return (pixel + FACTOR / 2) % FACTOR * 2 + 1; }  // of the sample after, in WHOLE
    static INLINE Ints shares() { return Ints{share(LANE)...}; }
};

// The even and the odd bytes of a line of words, blended between two rows and padded with copies of the ends.
template <int FACTOR>
class EnlargedRow {
    using Step = Enlarged<FACTOR>;
    std::vector<uint32_t> halves[2];

public:
    void set(const uint32_t* plane, int height, int width, int y) {
        const int after = (y + FACTOR / 2) / FACTOR, share = Step::share(y);
        const uint32_t *upper = plane + std::max(after - 1, 0) * width, *lower = plane + std::min(after, height - 1) * width;
        for (int odd = 0; odd < 2; odd++) {
            halves[odd].resize(width + 2 * LANES);
            uint32_t* line = halves[odd].data() + 1;
#pragma omp simd
            for (int x = 0; x < width; x++)
                line[x] = (upper[x] >> 8 * odd & 0x00ff00ff) * (Step::WHOLE - share) + (lower[x] >> 8 * odd & 0x00ff00ff) * share;
            line[-1] = line[0], line[width] = line[width - 1];
        }
    }

    INLINE Shorts at(int x, int odd) const {
        const uint32_t* line = halves[odd].data() + x / FACTOR;
        const Shorts shares = Shorts(Step::shares() * 0x10001);
        constexpr uint16_t WHOLE = Step::WHOLE, AREA = WHOLE * WHOLE;
        return (Shorts(Step::before(line)) * (WHOLE - shares) + Shorts(Step::before(line + 1)) * shares + uint16_t(AREA / 2)) / AREA;
    }
};

template <int FACTOR>
void shrink_rows(const float* in, int pitch, float* out, int width, int height, int threads) {
    in_parallel(height, 1, 32, width * height > WORTH_A_TEAM ? threads : 1, [=](int y) {
        const float* from = in + size_t(y) * FACTOR * pitch;
#pragma omp simd
        for (int x = 0; x < width; x++) {
            float sum = 0;
            UNROLL for (int i = 0; i < FACTOR * FACTOR; i++) sum += from[i / FACTOR * pitch + x * FACTOR + i % FACTOR];
            out[size_t(y) * width + x] = sum * (1.0f / (FACTOR * FACTOR));
        }
    });
}

}  // namespace

void warp(Bytes<const uint8_t> in, const float* sources, Bytes<uint8_t> out, bool* covered, int threads) {
    using Step = Enlarged<WARP_STEP>;
    const int columns = warp_samples(out.width), pitch = columns + 2 * LANES;
    const Floats shares = __builtin_convertvector(Step::shares(), Floats) / Step::WHOLE;
    in_parallel(out.height, 1, 32, threads, [=](int row) {
        thread_local AlignedFloats scratch;
        float* const line = scratch.resized(2 * pitch);
        const float *upper = sources + size_t((row + WARP_STEP / 2) / WARP_STEP) * columns * 2, *lower = upper + columns * 2;
        const float share = float(Step::share(row)) / Step::WHOLE;
#pragma omp simd
        for (int i = 0; i < columns; i++)
            UNROLL for (int axis = 0; axis < 2; axis++)
                line[axis * pitch + i] = upper[2 * i + axis] + share * (lower[2 * i + axis] - upper[2 * i + axis]);
        for (int first = 0; first < out.width; first += LANES) {
            auto position = [&](int axis) {
                const float* samples = line + axis * pitch + first / WARP_STEP;
                return Step::before(samples) + shares * (Step::before(samples + 1) - Step::before(samples));
            };
            Floats x = position(0), y = position(1);
            const Ints inside = (x >= -0.6f) & (x <= in.width - 0.4f) & (y >= -0.6f) & (y <= in.height - 0.4f);
            x = clamped(x, all(0), all(in.width - 1)), y = clamped(y, all(0), all(in.height - 1));
            const Ints left = lesser(__builtin_convertvector(x, Ints), in.width - 2 - Ints{});
            const Ints top = lesser(__builtin_convertvector(y, Ints), in.height - 2 - Ints{}), at = top * in.width + left;
            // The lower pair is the end of its word, so that no read passes the end of the image.
            const Ints above = gather<1>(in.pixels, at), below = gather<1>(in.pixels, at + in.width - 2) >> 16;
            auto between = [fx = x - __builtin_convertvector(left, Floats)](Ints pair) {
                const Floats a = __builtin_convertvector(pair & 255, Floats), b = __builtin_convertvector(pair >> 8 & 255, Floats);
                return a + fx * (b - a);
            };
            const Floats grey = between(above) + (y - __builtin_convertvector(top, Floats)) * (between(below) - between(above));
            const size_t offset = size_t(row) * out.width + first;
            auto write = [&](void* to, Ints values) {
                const Octets bytes = narrowed(values);
                first + LANES <= out.width ? std::memcpy(to, &bytes, LANES) : std::memcpy(to, &bytes, out.width - first);
            };
            write(out.pixels + offset, __builtin_convertvector(grey + 0.5f, Ints)), write(covered + offset, inside & 1);
        }
    });
}

void shrink(Plane in, int border, int factor, float* out, int threads) {
    (factor == 2 ? shrink_rows<2> : shrink_rows<4>)(in.pixels + border * (in.width + 1), in.width, out, (in.width - 2 * border) / factor,
                                                    (in.height - 2 * border) / factor, threads);
}

void add_enlarged(Activations<uint32_t> total, const uint32_t* half, const uint32_t* quarter, int threads) {
    const int height = total.height, width = total.width;
    in_parallel(total.groups, 1, 1, threads, [=](int group) {
        EnlargedRow<2> twice;
        EnlargedRow<4> four_times;
        const size_t first = size_t(group) * height * width;
        for (int y = 0; y < height; y++) {
            twice.set(half + first / 4, height / 2, width / 2, y), four_times.set(quarter + first / 16, height / 4, width / 4, y);
            for (int x = 0; x < width; x += LANES) {
                uint32_t* words = total.words + first + size_t(y) * width + x;
                Shorts own{}, sums{};
                x + LANES <= width ? std::memcpy(&own, words, sizeof own) : std::memcpy(&own, words, 4 * (width - x));
                UNROLL for (int odd = 0; odd < 2; odd++)
                    sums |= lesser((own >> 8 * odd & 255) + twice.at(x, odd) + four_times.at(x, odd), 255 - Shorts{}) << 8 * odd;
                x + LANES <= width ? std::memcpy(words, &sums, sizeof sums) : std::memcpy(words, &sums, 4 * (width - x));
            }
        }
    });
}
