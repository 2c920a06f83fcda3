// PatchMatch stereo with slanted planes (Bleyer et al., 2011), on a coarse grid of one view.
#include <algorithm>

#include "kernels.h"
#include "simd.h"

namespace {

constexpr int SIDE = 8, SPACING = 2, VECTORS = SIDE * SIDE / LANES;  // a window's samples
constexpr float LOST = 0.6f;       // the cost in a source that does not show the window
constexpr float FOUND = 0.5f;      // of the worst cost, under which a surface is only polished
constexpr float FINE = 0.02f;      // a relative change of depth that polishes
constexpr float EDGE = 1 / 25.0f;  // samples count less as their grey differs from the centre's

// Inverse depth is affine across the image of a plane.
struct Surface { float inverse_depth, along_x, along_y; };

// Bilinear, at positions that count pixel centres from 0.
INLINE Floats sample(const StereoImage& image, Floats x, Floats y) {
    x = clamped(x, all(0), all(image.width - 1)), y = clamped(y, all(0), all(image.height - 1));
    const Ints left = __builtin_convertvector(x, Ints), top = __builtin_convertvector(y, Ints);
    const Ints quad = gather<4>(image.quads, top * image.width + left);
    auto byte = [&](int i) { return __builtin_convertvector(quad >> 8 * i & 255, Floats); };
    const Floats fx = x - __builtin_convertvector(left, Floats), fy = y - __builtin_convertvector(top, Floats);
    const Floats upper = byte(0) + fx * (byte(1) - byte(0)), lower = byte(2) + fx * (byte(3) - byte(2));
    return upper + fy * (lower - upper);
}

struct Window {
    float x, y, variance;
    Floats dx[VECTORS], dy[VECTORS], weight[VECTORS], pattern[VECTORS];  // pattern: weight * (grey - mean)

    Window(const StereoImage& image, float x, float y) : x(x), y(y) {
        const float centre = sample(image, all(x - 0.5f), all(y - 0.5f))[0];
        Floats sums[3] = {};
        for (int v = 0; v < VECTORS; v++) {
            for (int lane = 0; lane < LANES; lane++) {
                dx[v][lane] = SPACING * ((v * LANES + lane) % SIDE - 3.5f);
                dy[v][lane] = SPACING * ((v * LANES + lane) / SIDE - 3.5f);
            }
            const Floats grey = pattern[v] = sample(image, x - 0.5f + dx[v], y - 0.5f + dy[v]) - centre;
            weight[v] = exp_of(-EDGE * greater(grey, -grey));
            sums[0] += weight[v], sums[1] += weight[v] * grey, sums[2] += weight[v] * grey * grey;
        }
        const float total = sum_of(sums[0]), mean = sum_of(sums[1]) / total;
        variance = sum_of(sums[2]) / total - mean * mean;
        for (int v = 0; v < VECTORS; v++) weight[v] /= total, pattern[v] = weight[v] * (pattern[v] - mean);
    }

    // 1 - the weighted correlation.
    INLINE float cost_in(const StereoSource& source, Surface s) const {
        float at[3], by_x[3], by_y[3];
        for (int i = 0; i < 3; i++) {
            const float* row = source.from_reference[i];
            at[i] = row[0] * x + row[1] * y + row[2] + row[3] * s.inverse_depth;
            by_x[i] = row[0] + row[3] * s.along_x, by_y[i] = row[1] + row[3] * s.along_y;
        }
        if (!(at[0] > 0 && at[1] > 0 && at[0] < source.width * at[2] && at[1] < source.height * at[2])) return LOST;
        Floats sums[3] = {};
        UNROLL for (int v = 0; v < VECTORS; v++) {
            auto coordinate = [&](int i) { return at[i] + by_x[i] * dx[v] + by_y[i] * dy[v]; };
            const Floats scale = 1.0f / coordinate(2);
            const Floats grey = sample(source, coordinate(0) * scale - 0.5f, coordinate(1) * scale - 0.5f) - 128;
            sums[0] += weight[v] * grey, sums[1] += weight[v] * grey * grey, sums[2] += pattern[v] * grey;
        }
        sum_each<3>(sums);
        const float spread = greater(sums[0][1] - sums[0][0] * sums[0][0], 0.5f);
        return lesser(1 - sums[0][2] / std::sqrt(variance * spread), LOST);
    }

    // The sum over the sources, given up once it cannot beat `bound`.
    float cost(const std::vector<StereoSource>& sources, Surface s, float bound) const {
        float total = 0;
        for (size_t i = 0; i < sources.size() && total < bound; i++) total += cost_in(sources[i], s);
        return total;
    }
};

}  // namespace

void patch_match(StereoImage reference, const std::vector<StereoSource>& sources, int rows, int columns, float step,
                 int sweeps, float* inverse_depths, float* gains) {
    const ptrdiff_t cells = ptrdiff_t(rows) * columns;
    const float hopeless = LOST * sources.size();
    std::vector<Surface> surfaces(cells);
    std::vector<float> costs(cells, hopeless);
    for (ptrdiff_t i = 0; i < cells; i++) surfaces[i] = {inverse_depths[i], 0, 0};
    uint32_t state = 1;
    auto random = [&] { return int32_t(state = state * 1664525u + 1013904223u) / 2147483648.0f; };

    for (int sweep = 0; sweep < sweeps; sweep++) {
        const int way = sweep % 2 ? -1 : 1;
        for (ptrdiff_t visited = 0; visited < cells; visited++) {
            const ptrdiff_t cell = way > 0 ? visited : cells - 1 - visited;
            const int row = cell / columns, column = cell % columns;
            const Window window(reference, (column + 0.5f) * step, (row + 0.5f) * step);
            if (!(window.variance > 1)) continue;  // blank
            Surface& best = surfaces[cell];
            auto attempt = [&](Surface s) {
                // Steeper than this, a surface is seen almost edge on.
                if (!(std::abs(s.along_x) + std::abs(s.along_y) < 0.02f * s.inverse_depth)) return;
                const float cost = window.cost(sources, s, costs[cell]);
                if (cost < costs[cell]) costs[cell] = cost, best = s;
            };
            auto borrow = [&](int down, int across) {
                if (row + down < 0 || row + down >= rows || column + across < 0 || column + across >= columns) return;
                const Surface s = surfaces[cell + down * columns + across];
                attempt({s.inverse_depth - step * (across * s.along_x + down * s.along_y), s.along_x, s.along_y});
            };
            if (sweep == 0) attempt(best);
            borrow(0, -way), borrow(-way, 0), borrow(-3 * way, way * (sweep - 2));
            for (float range : {0.3f / (1 + sweep), 0.03f, 0.01f / (1 + sweep)})
                if (range < FINE || costs[cell] > FOUND * hopeless)
                    attempt({best.inverse_depth * std::exp(range * random()), best.along_x, best.along_y});
            for (float range : {0.003f, 0.001f})
                attempt({best.inverse_depth, best.along_x + range * best.inverse_depth * random(),
                         best.along_y + range * best.inverse_depth * random()});
        }
    }
    for (ptrdiff_t i = 0; i < cells; i++) inverse_depths[i] = surfaces[i].inverse_depth, gains[i] = (hopeless - costs[i]) / LOST;
}
