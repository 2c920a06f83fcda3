// Convolutions in 8-bit integers. Each lane is a pixel, so that a layer of few channels wastes none.
#include <algorithm>

#include "kernels.h"
#include "parallel.h"
#include "simd.h"

namespace {

// The block of sums that is held in registers.
constexpr int CHANNELS = LANES == 16 ? 8 : 4, VECTORS = LANES == 16 ? 3 : 2, RUN = VECTORS * LANES;
constexpr int BAND_PIXELS = 480;  // so that a band's input stays in the first-level cache

using Sums = Ints[CHANNELS][VECTORS];

// Four channels of LANES pixels, ready to be multiplied by the WORDS words that hold an output's weights for them.
constexpr int WORDS = sizeof(Weight);
#if defined(__AVX512VNNI__)
struct Quads {
    Ints bytes;
    static INLINE Quads of(Ints words) { return {words}; }
    static INLINE void add_products(const Quads* quads, const int32_t* weights, Sums& sums) {
        UNROLL for (int c = 0; c < CHANNELS; c++)
            UNROLL for (int v = 0; v < VECTORS; v++) sums[c][v] = add_byte_products(sums[c][v], quads[v].bytes, weights[c] - Ints{});
    }
};
#else
struct Quads {
    Ints even, odd;
    static INLINE Quads of(Ints words) { return {words & 0x00ff00ff, words >> 8 & 0x00ff00ff}; }
    static INLINE void add_products(const Quads* quads, const int32_t* weights, Sums& sums) {
        UNROLL for (int odd = 0; odd < 2; odd++)
            UNROLL for (int c = 0; c < CHANNELS; c++)
                UNROLL for (int v = 0; v < VECTORS; v++)
                    sums[c][v] = add_short_products(sums[c][v], odd ? quads[v].odd : quads[v].even, load<int32_t>(weights + 2 * c + odd) - Ints{});
    }
};
#endif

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
        const int reach = (side - 1) / STRIDE, pad = (side - 1) / 2, lines = rows + reach;
        pitch = (in.width + STRIDE - 1) / STRIDE + reach, length = rows * pitch;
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

    INLINE Ints at(int tap_and_group, int pixel) const { return load<Ints>(&input[offsets[tap_and_group] + pixel]); }
};

INLINE const int32_t* weights_of(const Layer& layer, int channel, int groups, int tap) {
    const size_t first = (size_t(channel / OCTET) * layer.side * layer.side + tap) * groups;
    return reinterpret_cast<const int32_t*>(layer.weights) + (first * OCTET + channel % OCTET) * WORDS;
}

// Over `count` groups, of which input(i, v) gives the Quads.
template <class Input>
INLINE void multiply(const int32_t* weights, int count, Input input, Sums& out) {
    Sums sums = {};
    for (int i = 0; i < count; i++, weights += OCTET * WORDS) {
        Quads quads[VECTORS];
        UNROLL for (int v = 0; v < VECTORS; v++) quads[v] = input(i, v);
        Quads::add_products(quads, weights, sums);
    }
    UNROLL for (int c = 0; c < CHANNELS; c++)
        UNROLL for (int v = 0; v < VECTORS; v++) out[c][v] = sums[c][v];
}

// Each method takes RUN tiles of SPAN x SPAN outputs, and calls use(first channel, place in the tile, sums).
template <int INPUT_STRIDE>
struct Direct {
    static constexpr int STRIDE = INPUT_STRIDE, SPAN = 1, BAND_TILES = BAND_PIXELS;
    static constexpr float GAIN = 1;

    template <class Use>
    static INLINE void run(const Band<STRIDE>& band, int first, const Layer& layer, int groups, Use use) {
        for (int channel = 0; channel < layer.outputs; channel += CHANNELS) {
            Sums sums;
            auto input = [&](int i, int v) { return Quads::of(band.at(i, first + v * LANES)); };
            multiply(weights_of(layer, channel, groups, 0), band.offsets.size(), input, sums);
            use(channel, 0, sums);
        }
    }
};

#if !defined(__AVX512VNNI__)
// F(2x2, 3x3) of Lavin and Gray (2016): 16 products for four outputs, in place of 36. The transformed values fit 16 bits,
// so the sums stay exact. It gains nothing where bytes are multiplied twice as fast as those.
struct Winograd {
    static constexpr int STRIDE = 2, SPAN = 2, BAND_TILES = 128;
    static constexpr float GAIN = 4;
    using Shorts = int16_t __attribute__((vector_size(4 * LANES)));

    static INLINE void spread(Shorts* d, int step) {
        const Shorts a = d[0], b = d[step], c = d[2 * step], e = d[3 * step];
        d[0] = a - c, d[step] = b + c, d[2 * step] = c - b, d[3 * step] = b - e;
    }

    template <class Use>
    static INLINE void run(const Band<STRIDE>& band, int first, const Layer& layer, int groups, Use use) {
        thread_local AlignedFloats scratch;
        const int blocks = layer.outputs / CHANNELS;
        Quads* inputs = reinterpret_cast<Quads*>(scratch.resized(16 * (groups * WORDS + layer.outputs) * RUN));
        Sums* products = reinterpret_cast<Sums*>(inputs + 16 * groups * VECTORS);
        for (int group = 0; group < groups; group++)
            for (int v = 0; v < VECTORS; v++)
                UNROLL for (auto half : {&Quads::even, &Quads::odd}) {
                    Shorts d[16];
                    UNROLL for (int tap = 0; tap < 16; tap++) d[tap] = Shorts(Quads::of(band.at(tap * groups + group, first + v * LANES)).*half);
                    UNROLL for (int i = 0; i < 4; i++) spread(d + 4 * i, 1);
                    UNROLL for (int i = 0; i < 4; i++) spread(d + i, 4);
                    UNROLL for (int tap = 0; tap < 16; tap++) inputs[(tap * groups + group) * VECTORS + v].*half = Ints(d[tap]);
                }
        for (int tap = 0; tap < 16; tap++)
            for (int block = 0; block < blocks; block++) {
                auto input = [own = inputs + tap * groups * VECTORS](int group, int v) { return own[group * VECTORS + v]; };
                multiply(weights_of(layer, block * CHANNELS, groups, tap), groups, input, products[block * 16 + tap]);
            }
        for (int block = 0; block < blocks; block++, products += 16) {
            Sums sums[4];
            for (int c = 0; c < CHANNELS; c++)
                UNROLL for (int v = 0; v < VECTORS; v++) {
                    Ints rows[2][4];
                    UNROLL for (int x = 0; x < 4; x++) {
                        auto m = [&](int y) { return products[4 * y + x][c][v]; };
                        rows[0][x] = m(0) + m(1) + m(2), rows[1][x] = m(1) - m(2) - m(3);
                    }
                    UNROLL for (int y = 0; y < 2; y++)
                        sums[2 * y][c][v] = rows[y][0] + rows[y][1] + rows[y][2], sums[2 * y + 1][c][v] = rows[y][1] - rows[y][2] - rows[y][3];
                }
            for (int place = 0; place < 4; place++) use(block * CHANNELS, place, sums[place]);
        }
    }
};
#endif

// From SPAN planes, which hold every SPANth pixel each.
template <int SPAN>
INLINE void copy_line(const float* from, int plane, int width, uint32_t* to) {
#pragma omp simd
    for (int tile = 0; tile < width / SPAN; tile++)
        for (int x = 0; x < SPAN; x++) to[SPAN * tile + x] = load<uint32_t>(from + x * plane + tile);
    if (width % SPAN) to[width - 1] = load<uint32_t>(from + width / SPAN);
}

template <class Method>
void convolve_bands(Activations<const uint32_t> in, const Layer& layer, uint32_t* words, float* values, int threads) {
    constexpr int SPAN = Method::SPAN, PLACES = SPAN * SPAN;
    const int height = in.height / layer.stride, width = in.width / layer.stride, tiles_down = (height + SPAN - 1) / SPAN;
    const int step = std::clamp(Method::BAND_TILES * SPAN / width, 1, (tiles_down + threads - 1) / threads);
    in_parallel(tiles_down, step, 1, threads, [=](int top) {
        thread_local Band<Method::STRIDE> own_band;
        thread_local AlignedFloats scratch;
        Band<Method::STRIDE>& band = own_band;
        band.fill(in, layer.side, top, std::min(step, tiles_down - top));
        const int plane = (band.length + RUN - 1) / RUN * RUN, pitch = band.pitch;
        float* results = scratch.resized(size_t(layer.outputs) * PLACES * plane);  // for each channel or group, and each place
        for (int first = 0; first < band.length; first += RUN)
            Method::run(band, first, layer, in.groups, [&](int channel, int place, const Sums& sums) __attribute__((always_inline)) {
                UNROLL for (int v = 0; v < VECTORS; v++) {
                    float* to = results + place * plane + first + v * LANES;
                    Floats found[CHANNELS];
                    UNROLL for (int c = 0; c < CHANNELS; c++)
                        found[c] = __builtin_convertvector(sums[c][v], Floats) * (layer.scales[channel + c] / Method::GAIN) + layer.biases[channel + c];
                    if (words) {
                        UNROLL for (int c = 0; c < CHANNELS; c += 4) store(to + (channel + c) / 4 * PLACES * plane, packed(found + c));
                    } else {
                        UNROLL for (int c = 0; c < CHANNELS; c++) store(to + (channel + c) * PLACES * plane, found[c]);
                    }
                }
            });
        for (int y = top * SPAN; y < std::min((top + step) * SPAN, height); y++) {
            const float* line = results + y % SPAN * SPAN * plane + (y / SPAN - top) * pitch;
            for (int group = 0; words && group < layer.outputs / 4; group++)
                copy_line<SPAN>(line + group * PLACES * plane, plane, width, words + (size_t(group) * height + y) * width);
            for (int channel = 0; values && channel < layer.outputs; channel += OCTET)
                for (int x = 0; x < width; x++) {
                    float* to = values + (size_t(y) * width + x) * layer.outputs + channel;
                    UNROLL for (int c = 0; c < OCTET; c++) to[c] = line[((channel + c) * PLACES + x % SPAN) * plane + x / SPAN];
                }
        }
    });
}

}  // namespace

void convolve(Activations<const uint32_t> in, const Layer& layer, uint32_t* words, float* values, int threads) {
#if !defined(__AVX512VNNI__)
    if (layer.side == 4) return convolve_bands<Winograd>(in, layer, words, values, threads);
#endif
    (layer.stride == 1 ? convolve_bands<Direct<1>> : convolve_bands<Direct<2>>)(in, layer, words, values, threads);
}

void convolve_plane(Plane padded, const float* weights, const float* biases, uint32_t* words, int threads) {
    const int width = padded.width - 2;
    in_parallel(padded.height - 2, 1, 32, threads, [=](int y) {
        for (int x = 0; x < width; x += LANES) {
            Floats sums[4];
            UNROLL for (int c = 0; c < 4; c++) sums[c] = all(biases[c]);
            UNROLL for (int tap = 0; tap < 9; tap++) {
                const Floats pixels = load(padded.pixels + size_t(y + tap / 3) * padded.width + x + tap % 3);
                UNROLL for (int c = 0; c < 4; c++) sums[c] += weights[9 * c + tap] * pixels;
            }
            store(words + size_t(y) * width + x, packed(sums));
        }
    });
}
