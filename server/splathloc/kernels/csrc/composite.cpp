// Blends splats, forwards and backwards. Each row of tiles is one task from its binning on, so its data
// stays in one core's cache and no stage is serial.
#include <algorithm>

#include "kernels.h"
#include "parallel.h"
#include "simd.h"

namespace {

constexpr float MAX_ALPHA = 0.999f, MIN_TRANSMITTANCE = 1e-4f;
constexpr float OPAQUE_ENOUGH = 0.01f;  // a transmittance, for a render that is only aligned with
constexpr int PIXELS = TILE * TILE, VECTORS = PIXELS / LANES;
constexpr int ACROSS = LANES < TILE ? TILE / LANES : 1;  // vectors in one line of a tile
constexpr int DOWN = VECTORS / ACROSS, LINES = TILE / DOWN;  // vectors from its top to its bottom; lines in each
constexpr int CENTRE_BEGIN = 2 / LINES, CENTRE_END = 6 / LINES;  // downwards, the vectors of lines 2 to 5

// Pixel centres within a tile, and each pixel's weight in the cell's feature.
struct Layout {
    Floats x[ACROSS], y[VECTORS], centre[VECTORS];

    INLINE Layout() {
        UNROLL for (int v = 0; v < VECTORS; v++) {
            UNROLL for (int lane = 0; lane < LANES; lane++) {
                const int column = (v * LANES + lane) % TILE, line = (v * LANES + lane) / TILE;
                x[v % ACROSS][lane] = column + 0.5f, y[v][lane] = line + 0.5f;
                centre[v][lane] = column >= 2 && column < 6 && line >= 2 && line < 6 ? 1 / 16.0f : 0;
            }
        }
    }
};
const Layout LAYOUT;

struct Tile {
    const Viewpoint& view;
    const TileRow& row;
    int left, top;
    const uint32_t *begin, *end;

    Tile(const Workspace& work, int row_index, int column)
        : view(work.view), row(work.rows[row_index]), left(column * TILE), top(row_index * TILE),
          begin(row.lists.data() + row.tile_starts[column]), end(row.lists.data() + row.tile_starts[column + 1]) {}

    size_t cell() const { return size_t(top / TILE) * view.columns() + left / TILE; }

    // Calls copy(offset in the tile, offset in an image, length) for each line inside the image.
    template <class Copy>
    INLINE void each_line(Copy copy) const {
        const int width = std::min(TILE, view.width - left), height = std::min(TILE, view.height - top);
        for (int y = 0; y < height; y++) {
            size_t offset = size_t(top + y) * view.width + left;
            width == TILE ? copy(y * TILE, offset, TILE * sizeof(float)) : copy(y * TILE, offset, width * sizeof(float));
        }
    }
    INLINE void write(float* image, const Floats* values) const {
        Floats copy[VECTORS];
        UNROLL for (int v = 0; v < VECTORS; v++) copy[v] = values[v];
        each_line([&](int from, size_t to, size_t bytes) { std::memcpy(image + to, (float*)copy + from, bytes); });
    }
    INLINE void read(const float* image, Floats* values) const {
        UNROLL for (int v = 0; v < VECTORS; v++) values[v] = Floats{};
        if (image) each_line([&](int to, size_t from, size_t bytes) { std::memcpy((float*)values + to, image + from, bytes); });
    }
};

// One splat over the vectors of a tile that lie one below the other, from BEGIN down to END.
// each_vector calls visit(vector, dy, alpha).
#if defined(__AVX512F__)
// The whole tile is four registers, so none is skipped.
template <int BEGIN, int END>
struct Coverage {
    Floats dx;
    const Splat* splat;
    int top;

    INLINE void set(const Splat& own, const Tile& tile, int) { dx = (own.x - tile.left) - LAYOUT.x[0], splat = &own, top = tile.top; }

    template <class Visit>
    INLINE void each_vector(Visit visit) const {
        const Floats level = splat->log_opacity + splat->xx * dx * dx, slope = splat->xy * dx;
        UNROLL for (int v = BEGIN; v < END; v++) {
            const Floats dy = (splat->y - top) - LAYOUT.y[v], power = level + dy * (slope + splat->yy * dy);
            visit(v, dy, power >= LOG2_MIN_ALPHA ? lesser(exp2_of(power), all(MAX_ALPHA)) : Floats{});
        }
    }

    // To 0.2%, and not cut off at the top, in two thirds of the time.
    template <class Visit>
    INLINE void each_vector_roughly(Visit visit) const {
        const Floats level = splat->log_opacity + splat->xx * dx * dx, slope = splat->xy * dx;
        UNROLL for (int v = BEGIN; v < END; v++) {
            const Floats dy = (splat->y - top) - LAYOUT.y[v], power = level + dy * (slope + splat->yy * dy);
            const Floats f = _mm512_maskz_reduce_ps(-1, power, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
            const __mmask16 visible = _mm512_cmp_ps_mask(power, all(LOG2_MIN_ALPHA), _CMP_GE_OQ);
            visit(v, dy, _mm512_maskz_scalef_ps(visible, 1.00172476f + f * (0.65763628f + f * 0.33718944f), power));
        }
    }
};
#else
// Only the lines that the splat reaches. From each to the next, alpha changes by a ratio, and that by a constant factor.
template <int BEGIN, int END>
struct Coverage {
    // The blur keeps a pixel above 2^-190 if it is visible seven lines on. Scaled by 2^HEADROOM, a float holds that.
    static constexpr float HEADROOM = 100, SCALE = 0x1p100f;
    Floats dx, first_dy, first_alpha, first_ratio, factor;
    int first, end;

    INLINE void set(const Splat& splat, const Tile& tile, int across) {
        const int line = std::max(BEGIN, splat.first_line - tile.top);
        first = line * ACROSS + across, end = std::min(END, splat.end_line - tile.top) * ACROSS;
        dx = (splat.x - tile.left) - LAYOUT.x[across], first_dy = all(splat.y - (tile.top + line + 0.5f));
        const Floats slope = splat.xy * dx + splat.yy * first_dy;
        const Floats power = (splat.log_opacity + HEADROOM + splat.xx * dx * dx) + first_dy * slope;
        first_alpha = power > -HEADROOM ? exp2_of(power) : Floats{};
        first_ratio = exp2_of(lesser(splat.yy * (1 - first_dy) - slope, all(HEADROOM))), factor = exp2_of(all(2 * splat.yy));
    }

    template <class Visit>
    INLINE void each_vector(Visit visit) const {
        Floats dy = first_dy, alpha = first_alpha, ratio = first_ratio;
        _Pragma("GCC unroll 1") for (int v = first; v < end; v += ACROSS, dy -= 1, alpha *= ratio, ratio *= factor)
            visit(v, dy, (alpha >= SCALE / 255 ? lesser(alpha, all(SCALE * MAX_ALPHA)) : Floats{}) * (1 / SCALE));
    }

    template <class Visit>
    INLINE void each_vector_roughly(Visit visit) const { each_vector(visit); }
};
#endif

// Takes a splat's weight out of the transmittance. A pixel that it would close leaves it out, and takes no more.
INLINE Floats blended(Floats alpha, Floats& transmittance) {
    const Floats weight = alpha * transmittance, after = transmittance - weight;
    transmittance = after > MIN_TRANSMITTANCE ? after : Floats{};
    return after > MIN_TRANSMITTANCE ? weight : Floats{};
}

// Calls visit(member, its ACROSS coverages) from front to back, until no pixel of the vectors from BEGIN
// down to END lets more than `opaque` through.
template <int BEGIN = 0, int END = DOWN, class Visit>
INLINE void front_to_back(const Tile& tile, Floats* transmittance, float opaque, Visit visit) {
    constexpr int BATCH = 8;
    constexpr bool AHEAD = LANES < 16;  // whether a batch is set up first, so that its exponentials overlap
    UNROLL for (int v = 0; v < VECTORS; v++) transmittance[v] = all(1);
    for (const uint32_t* batch = tile.begin; batch < tile.end; batch += BATCH) {
        const int count = std::min<ptrdiff_t>(BATCH, tile.end - batch);
        Coverage<BEGIN, END> coverages[AHEAD ? BATCH : 1][ACROSS];
        for (int i = 0; i < count; i++) {
            if (tile.end - batch > i + BATCH) __builtin_prefetch(tile.row.members[batch[i + BATCH]]);
            UNROLL for (int across = 0; across < ACROSS; across++) coverages[AHEAD * i][across].set(*tile.row.members[batch[i]], tile, across);
            if constexpr (!AHEAD) visit(batch[i], coverages[0]);
        }
        if constexpr (AHEAD)
            for (int i = 0; i < count; i++) visit(batch[i], coverages[i]);
        Floats open{};
        UNROLL for (int v = BEGIN * ACROSS; v < END * ACROSS; v++) open = greater(open, transmittance[v]);
        if (!any(open > opaque)) break;
    }
}

INLINE void add_scaled(float* __restrict to, const float* __restrict from, float factor, int count) {
    int i = 0;
    for (; i + LANES <= count; i += LANES) store(to + i, load(to + i) + factor * load(from + i));
    for (; i < count; i++) to[i] += factor * from[i];
}

template <bool FEATURES>
void blend_tile(const Gaussians& gaussians, const Tile& tile, Images<float> out) {
    Floats sums[4][VECTORS] = {}, alpha[VECTORS] = {}, transmittance[VECTORS];
    const size_t channels = gaussians.channels;
    float* feature = FEATURES ? out.features + tile.cell() * channels : nullptr;
    if (FEATURES) std::fill_n(feature, channels, 0.0f);
    front_to_back(tile, transmittance, 0, [&](uint32_t member, const auto* coverages) __attribute__((always_inline)) {
        const Splat& splat = *tile.row.members[member];
        Floats in_centre{};
        const Floats value[4] = {all(splat.value[0]), all(splat.value[1]), all(splat.value[2]), all(splat.value[3])};
        UNROLL for (int across = 0; across < ACROSS; across++)
            coverages[across].each_vector([&](int v, Floats, Floats own) __attribute__((always_inline)) {
                const Floats weight = blended(own, transmittance[v]);
                UNROLL for (int i = 0; i < 4; i++) sums[i][v] += weight * value[i];
                alpha[v] += weight;
                if (FEATURES) in_centre += weight * LAYOUT.centre[v];
            });
        if (FEATURES) add_scaled(feature, gaussians.features + splat.gaussian * channels, sum_of(in_centre), channels);
    });
    UNROLL for (int v = 0; v < VECTORS; v++) sums[3][v] /= greater(alpha[v], all(1e-10f));
    UNROLL for (int i = 0; i < 3; i++) tile.write(out.colour + i * size_t(tile.view.width) * tile.view.height, sums[i]);
    tile.write(out.depth, sums[3]);
    tile.write(out.alpha, alpha);
}

// With no gradient to match, a pixel need not close exactly, and alpha is what the transmittance leaves.
void blend_grey_tile(const Tile& tile, float* planes) {
    Floats grey[VECTORS] = {}, depth[VECTORS] = {}, transmittance[VECTORS];
    front_to_back(tile, transmittance, OPAQUE_ENOUGH, [&](uint32_t member, const auto* coverages) __attribute__((always_inline)) {
        const Splat& splat = *tile.row.members[member];
        const Floats brightness = all(splat.value[0] + splat.value[1] + splat.value[2]), z = all(splat.value[3]);
        UNROLL for (int across = 0; across < ACROSS; across++)
            coverages[across].each_vector_roughly([&](int v, Floats, Floats alpha) __attribute__((always_inline)) {
                const Floats weight = alpha * transmittance[v];
                grey[v] += weight * brightness, depth[v] += weight * z, transmittance[v] -= weight;
            });
    });
    Floats alpha[VECTORS];
    UNROLL for (int v = 0; v < VECTORS; v++)
        alpha[v] = 1 - transmittance[v], grey[v] *= 1 / 3.0f, depth[v] /= greater(alpha[v], all(1e-10f));
    const size_t plane = size_t(tile.view.width) * tile.view.height;
    tile.write(planes, grey), tile.write(planes + plane, depth), tile.write(planes + 2 * plane, alpha);
}

// The gradient of the loss by one splat's weight at a pixel is its `worth` there: the upstream
// gradient dotted with what it carries. `behind` starts as the sum of weight * worth over all splats.
struct TileBackward {
    const Gaussians& gaussians;
    const Tile& tile;
    float* gradients;
    size_t stride;
    Floats behind[VECTORS] = {};

    // Also leaves each member's worth in the cell's centre in `worths`.
    void features(const float* by_feature, float* worths) {
        const size_t channels = gaussians.channels;
        Floats transmittance[VECTORS];
        front_to_back<CENTRE_BEGIN, CENTRE_END>(tile, transmittance, 0, [&](uint32_t member, const auto* coverages) {
            const Splat& splat = *tile.row.members[member];
            const float* feature = gaussians.features + splat.gaussian * channels;
            float worth = 0;
#pragma omp simd reduction(+ : worth)
            for (size_t i = 0; i < channels; i++) worth += by_feature[i] * feature[i];
            worths[member] = worth;
            Floats in_centre{};
            UNROLL for (int across = 0; across < ACROSS; across++)
                coverages[across].each_vector([&](int v, Floats, Floats alpha) {
                    const Floats share = blended(alpha, transmittance[v]) * LAYOUT.centre[v];
                    in_centre += share, behind[v] += share * worth;
                });
            add_scaled(gradients + member * stride + MOMENTS, by_feature, sum_of(in_centre), channels);
        });
    }

    template <bool FEATURES>
    void geometry(Images<const float> out, Images<const float> upstream, const float* worths) {
        const size_t plane = size_t(tile.view.width) * tile.view.height;
        Floats by[4][VECTORS], by_alpha[VECTORS], value[VECTORS], alpha[VECTORS], rest[VECTORS];
        for (int i = 0; i < 3; i++) {
            tile.read(upstream.colour + i * plane, by[i]), tile.read(out.colour + i * plane, value);
            for (int v = 0; v < VECTORS; v++) behind[v] += by[i][v] * value[v];
        }
        tile.read(upstream.depth, by[3]), tile.read(upstream.alpha, by_alpha);
        tile.read(out.depth, value), tile.read(out.alpha, alpha);
        UNROLL for (int v = 0; v < VECTORS; v++) {
            rest[v] = behind[v] + by_alpha[v] * alpha[v];  // the two terms of depth / alpha cancel here
            by[3][v] = alpha[v] > 0 ? by[3][v] / alpha[v] : Floats{};
            by_alpha[v] -= by[3][v] * value[v];
        }
        Floats transmittance[VECTORS];
        front_to_back(tile, transmittance, 0, [&](uint32_t member, const auto* coverages) __attribute__((always_inline)) {
            const Splat& splat = *tile.row.members[member];
            Floats m[G_VALUE + 4] = {};
            UNROLL for (int across = 0; across < ACROSS; across++) {  // pixels in a column share dx
                Floats g{}, g_dy{}, dx = coverages[across].dx;
                coverages[across].each_vector([&](int v, Floats dy, Floats alpha) __attribute__((always_inline)) {
                    const Floats weight = blended(alpha, transmittance[v]);
                    Floats worth = by_alpha[v];
                    if (FEATURES) worth += LAYOUT.centre[v] * worths[member];
                    UNROLL for (int i = 0; i < 4; i++) worth += by[i][v] * splat.value[i], m[G_VALUE + i] += by[i][v] * weight;
                    rest[v] -= weight * worth;
                    // More alpha gives this splat more weight, and takes it from those behind.
                    Floats here = weight * (worth - rest[v] * reciprocal(greater(transmittance[v], all(MIN_TRANSMITTANCE))));
                    here = alpha < MAX_ALPHA ? here : Floats{};
                    g += here, g_dy += here * dy, m[G_DYDY] += here * dy * dy;
                });
                m[G] += g, m[G_DX] += g * dx, m[G_DXDX] += g * dx * dx, m[G_DY] += g_dy, m[G_DXDY] += g_dy * dx;
            }
            sum_each<G_VALUE + 4>(m);
            float* to = gradients + member * stride;
            UNROLL for (int i = 0; i * LANES < G_VALUE + 4; i++) store(to + i * LANES, load(to + i * LANES) + m[i]);
        });
    }
};

}  // namespace

void composite(const Gaussians& gaussians, Workspace& work, Images<float> out, int threads) {
    work.rows.resize(work.view.rows());
    in_parallel(work.view.rows(), 1, 1, threads, [&](int row) {
        bin_row(work, row);
        for (int column = 0; column < work.view.columns(); column++)
            (out.features ? blend_tile<true> : blend_tile<false>)(gaussians, Tile(work, row, column), out);
    });
}

void composite_grey(Workspace& work, float* planes, int threads) {
    work.rows.resize(work.view.rows());
    in_parallel(work.view.rows(), 1, 1, threads, [&](int row) {
        bin_row(work, row);
        for (int column = 0; column < work.view.columns(); column++) blend_grey_tile(Tile(work, row, column), planes);
    });
}

void composite_backward(const Gaussians& gaussians, Workspace& work, Images<const float> out,
                        Images<const float> upstream, int threads) {
    const size_t channels = upstream.features ? gaussians.channels : 0, stride = MOMENTS + channels;
    in_parallel(work.view.rows(), 1, 1, threads, [&](int index) {
        TileRow& row = work.rows[index];
        row.gradients.zeroed(row.members.size() * stride);
        thread_local std::vector<float> worths;
        worths.assign(channels ? row.members.size() : 0, 0);
        for (int column = 0; column < work.view.columns(); column++) {
            const Tile tile(work, index, column);
            TileBackward backward{gaussians, tile, row.gradients.data(), stride};
            if (channels) backward.features(upstream.features + tile.cell() * channels, worths.data());
            if (!upstream.colour) continue;
            channels ? backward.geometry<true>(out, upstream, worths.data()) : backward.geometry<false>(out, upstream, nullptr);
        }
    });
}
