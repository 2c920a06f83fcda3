// Convolutions in 8-bit integers. Each lane is a pixel, so that a layer of few channels wastes none.
#include <algorithm>

#include "kernels.h"
#include "simd.h"

namespace {

// The block of sums that is held in registers.
constexpr int CHANNELS = LANES == 16 ? 8 : 4, VECTORS = LANES == 16 ? 3 : 2, RUN = VECTORS * LANES;
constexpr int BAND_PIXELS = 480;  // so that a band's input stays in the first-level cache

// Four channels of LANES pixels, ready to be multiplied by the WORDS words that hold their weights.
#if defined(__AVX512VNNI__)
constexpr int WORDS = 1;
struct Quads {
    Ints bytes;
    INLINE void set(Ints words) { bytes = words; }
    INLINE Ints added_to(Ints sum, const int32_t* weights) const { return add_byte_products(sum, bytes, *weights - Ints{}); }
};
#else
constexpr int WORDS = 2;
struct Quads {
    Ints even, odd;
    INLINE void set(Ints words) { even = words & 0x00ff00ff, odd = words >> 8 & 0x00ff00ff; }
    INLINE Ints added_to(Ints sum, const int32_t* weights) const {
        return add_short_products(add_short_products(sum, even, weights[0] - Ints{}), odd, weights[1] - Ints{});
    }
};
#endif

const int32_t* as_words(const int8_t* weights, size_t quads) {
    if (WORDS == 1) return reinterpret_cast<const int32_t*>(weights);
    thread_local std::vector<int32_t> wide;
    wide.resize(2 * quads);
    for (size_t i = 0; i < quads; i++)
        for (int odd = 0; odd < 2; odd++)
            wide[2 * i + odd] = uint16_t(weights[4 * i + odd]) | uint32_t(weights[4 * i + 2 + odd]) << 16;
    return wide.data();
}

INLINE Ints packed(const Floats* channels) {
    using Bits = uint32_t __attribute__((vector_size(4 * LANES)));
    Bits word{};
    UNROLL for (int i = 0; i < 4; i++)
        word |= Bits(__builtin_convertvector(clamped(channels[i] + 0.5f, all(0), all(255)), Ints)) << 8 * i;
    return Ints(word);
}

// Some rows of the output, and a padded copy of the input under them. With a stride of 2 the copy has a plane
// for each parity of row and column. Every tap is then one offset from the output pixel, across line ends too.
template <int STRIDE>
struct Band {
    int pitch, length;
    std::vector<uint32_t> input;
    std::vector<int> offsets;  // for each tap and group

    void fill(Activations<const uint32_t> in, int side, int top, int rows) {
        const int reach = (side - 1) / STRIDE, pad = side / 2, lines = rows + reach;
        pitch = in.width / STRIDE + reach, length = rows * pitch;
        const int plane = lines * pitch;
        input.assign(size_t(in.groups) * STRIDE * STRIDE * plane + RUN + reach, 0);
        uint32_t* to = input.data();
        for (int group = 0; group < in.groups; group++)
            for (int phase = 0; phase < STRIDE * STRIDE; phase++)
                for (int line = 0; line < lines; line++, to += pitch) {
                    const int y = STRIDE * (top + line) + phase / STRIDE - pad, left = phase % STRIDE - pad;
                    if (y < 0 || y >= in.height) continue;
                    const uint32_t* from = in.words + (size_t(group) * in.height + y) * in.width;
                    const int end = (in.width - left + STRIDE - 1) / STRIDE;
#pragma omp simd
                    for (int x = left < 0; x < end; x++) to[x] = from[STRIDE * x + left];
                }
        offsets.clear();
        for (int dy = 0; dy < side; dy++)
            for (int dx = 0; dx < side; dx++)
                for (int group = 0; group < in.groups; group++)
                    offsets.push_back(((group * STRIDE + dy % STRIDE) * STRIDE + dx % STRIDE) * plane +
                                      dy / STRIDE * pitch + dx / STRIDE);
    }

    // Calls use(first channel, first pixel, values of CHANNELS channels) for every vector of pixels.
    template <class Use>
    INLINE void each_result(const Layer& layer, const int32_t* words, Use use) const {
        for (int first = 0; first < length; first += RUN)
            for (int channel = 0; channel < layer.outputs; channel += CHANNELS) {
                const int32_t* weights = words + (channel / OCTET * offsets.size() * OCTET + channel % OCTET) * WORDS;
                Ints sums[CHANNELS][VECTORS] = {};
                for (int offset : offsets) {
                    Quads quads[VECTORS];
                    UNROLL for (int v = 0; v < VECTORS; v++) quads[v].set(load<Ints>(&input[first + offset + v * LANES]));
                    UNROLL for (int c = 0; c < CHANNELS; c++)
                        UNROLL for (int v = 0; v < VECTORS; v++) sums[c][v] = quads[v].added_to(sums[c][v], weights + c * WORDS);
                    weights += OCTET * WORDS;
                }
                UNROLL for (int v = 0; v < VECTORS; v++) {
                    Floats values[CHANNELS];
                    UNROLL for (int c = 0; c < CHANNELS; c++)
                        values[c] = __builtin_convertvector(sums[c][v], Floats) * layer.scales[channel + c] + layer.biases[channel + c];
                    use(channel, first + v * LANES, values);
                }
            }
    }
};

template <int STRIDE>
void convolve_bands(Activations<const uint32_t> in, const Layer& layer, uint32_t* words, float* values, int threads) {
    const int height = in.height / STRIDE, width = in.width / STRIDE;
    const int step = std::clamp(BAND_PIXELS / width, 1, (height + threads - 1) / threads);
    const int32_t* weights = as_words(layer.weights, size_t(layer.outputs) * layer.side * layer.side * in.groups);
#pragma omp parallel for schedule(dynamic) num_threads(threads)
    for (int top = 0; top < height; top += step) {
        thread_local Band<STRIDE> own_band;
        thread_local AlignedFloats scratch;
        Band<STRIDE>& band = own_band;
        const int rows = std::min(step, height - top);
        band.fill(in, layer.side, top, rows);
        const int plane = (band.length + RUN - 1) / RUN * RUN, pitch = band.pitch;
        float* results = scratch.resized(size_t(layer.outputs) * plane);
        band.each_result(layer, weights, [&](int channel, int pixel, const Floats* found) __attribute__((always_inline)) {
            if (words) {
                UNROLL for (int c = 0; c < CHANNELS; c += 4) store(results + (channel + c) / 4 * plane + pixel, packed(found + c));
            } else {
                UNROLL for (int c = 0; c < CHANNELS; c++) store(results + (channel + c) * plane + pixel, found[c]);
            }
        });
        for (int row = 0; row < rows; row++) {
            for (int group = 0; words && group < layer.outputs / 4; group++)
                std::memcpy(words + (size_t(group) * height + top + row) * width, results + group * plane + row * pitch, 4 * width);
            for (int channel = 0; values && channel < layer.outputs; channel += OCTET)
                for (int x = 0; x < width; x++) {
                    float* to = values + (size_t(top + row) * width + x) * layer.outputs + channel;
                    UNROLL for (int c = 0; c < OCTET; c++) to[c] = results[(channel + c) * plane + row * pitch + x];
                }
        }
    }
}

}  // namespace

void convolve(Activations<const uint32_t> in, const Layer& layer, uint32_t* words, float* values, int threads) {
    (layer.stride == 1 ? convolve_bands<1> : convolve_bands<2>)(in, layer, words, values, threads);
}

void convolve_plane(Plane padded, const float* weights, const float* biases, uint32_t* words, int threads) {
    const int width = padded.width - 2;
#pragma omp parallel for schedule(dynamic, 32) num_threads(threads)
    for (int y = 0; y < padded.height - 2; y++)
        for (int x = 0; x < width; x += LANES) {
            Floats sums[4];
            UNROLL for (int c = 0; c < 4; c++) sums[c] = all(biases[c]);
            UNROLL for (int tap = 0; tap < 9; tap++) {
                const Floats pixels = load(padded.pixels + size_t(y + tap / 3) * padded.width + x + tap % 3);
                UNROLL for (int c = 0; c < 4; c++) sums[c] += weights[9 * c + tap] * pixels;
            }
            store(words + size_t(y) * width + x, packed(sums));
        }
}
