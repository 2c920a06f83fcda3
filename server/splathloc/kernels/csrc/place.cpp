// One level of patch alignment: lifts a grid of a render's patches, aligns them with the query, and weighs them.
#include <algorithm>

#include "kernels.h"
#include "linear_system.h"
#include "simd.h"

namespace {

constexpr int MARGIN = PATCH / 2 + 1;
constexpr double INDEPENDENT_PIXELS = 30;  // in a patch, whose neighbouring pixels share their noise
constexpr double MAP_VARIANCE = 0.2 * 0.2;  // pixels squared, of the map's own geometry, however sharp the patch
constexpr float FITS = 3;                   // pixels from where the pose put a patch
constexpr int TRUST_RADIUS = 2;             // patches

// The depth at a pixel corner: the mean of the four pixels around it, or 0 unless all show a surface.
double depth_at(const RenderedLevel& render, int x, int y) {
    const Plane& depth = render.depth;
    if (x >= depth.width || y >= depth.height) return 0;
    double sum = 0;
    for (int i = 0; i < 4; i++) {
        const size_t at = size_t(y - i / 2) * depth.width + x - i % 2;
        if (!(render.alpha[at] > render.solid && depth.pixels[at] > 0)) return 0;
        sum += depth.pixels[at];
    }
    return sum / 4;
}

// The Cholesky factor of the information (H^-1 + sigma^2 I)^-1, where H is the patch's own.
void whiten(const PatchFit& fit, double factor, double* out) {
    const double correlation = clamped(double(fit.correlation), 0.0, 0.99), squared = correlation * correlation;
    const double gain = INDEPENDENT_PIXELS * squared / (1 - squared), xx = fit.xx * gain, xy = fit.xy * gain, yy = fit.yy * gain;
    const double coupled = MAP_VARIANCE * greater(xx * yy - xy * xy, 0.0), scale = 1 / (1 + MAP_VARIANCE * (xx + yy + coupled));
    const double a = std::sqrt(greater((xx + coupled) * scale, 1e-9)), b = xy * scale / a;
    out[0] = factor * a, out[1] = factor * b, out[2] = factor * std::sqrt(greater((yy + coupled) * scale - b * b, 0.0));
}

// A lone fit among misfits is chance: the squared share of fitting patches around a place in the grid.
double local_trust(const std::vector<uint8_t>& fitting, int rows, int columns, int row, int column) {
    auto reflected = [](int i, int size) { return std::clamp(i < 0 ? -i : i >= size ? 2 * size - 2 - i : i, 0, size - 1); };
    int sum = 0;
    for (int y = row - TRUST_RADIUS; y <= row + TRUST_RADIUS; y++)
        for (int x = column - TRUST_RADIUS; x <= column + TRUST_RADIUS; x++) sum += fitting[reflected(y, rows) * columns + reflected(x, columns)];
    const double share = double(sum) / ((2 * TRUST_RADIUS + 1) * (2 * TRUST_RADIUS + 1));
    return share * share;
}

}  // namespace

int grid_length(int side, int stride) { return side < 2 * MARGIN ? 0 : (side - 2 * MARGIN) / stride + 1; }

size_t align_level(const RenderedLevel& render, const QueryLevel& query, int stride, int iterations, float trusted_from,
                   AlignedPatches out, int threads) {
    const int rows = grid_length(render.grey.height, stride), columns = grid_length(render.grey.width, stride);
    const Camera &from = render.camera, &at = query.camera;
    std::vector<int32_t> centres, cells;
    std::vector<float> guesses;
    std::vector<double> depths;
    for (int cell = 0; cell < rows * columns; cell++) {
        const int x = MARGIN + cell % columns * stride, y = MARGIN + cell / columns * stride;
        const double z = depth_at(render, x * render.size, y * render.size);
        if (!z) continue;
        const double seen[3] = {(x * render.size - from.cx) / from.fx * z, (y * render.size - from.cy) / from.fy * z, z};
        double point[3] = {}, there[3];
        for (int i = 0; i < 3; i++)
            for (int j = 0; j < 3; j++) point[i] += from.pose[j][i] * (seen[j] - from.pose[j][3]);
        for (int i = 0; i < 3; i++) there[i] = at.pose[i][0] * point[0] + at.pose[i][1] * point[1] + at.pose[i][2] * point[2] + at.pose[i][3];
        const double u = (there[0] / there[2] * at.fx + at.cx) / query.size, v = (there[1] / there[2] * at.fy + at.cy) / query.size;
        if (!(there[2] > 0 && u >= MARGIN && v >= MARGIN && u <= query.grey.width - MARGIN && v <= query.grey.height - MARGIN)) continue;
        if (query.covered && !query.covered[size_t(v * query.size) * query.covered_width + size_t(u * query.size)]) continue;
        std::copy_n(point, 3, out.points + 3 * cells.size());
        centres.insert(centres.end(), {x, y}), guesses.insert(guesses.end(), {float(u), float(v)});
        cells.push_back(cell), depths.push_back(there[2]);
    }
    const size_t count = cells.size();
    if (!count) return 0;
    align_patches(render.grey, query.grey, centres.data(), guesses.data(), count, iterations, out.fits, threads);

    // The map's errors are lengths, so they cover more pixels the nearer a surface is.
    std::vector<double> sorted = depths;
    const double typical_depth = middle(sorted);
    std::vector<uint8_t> fitting(rows * columns);
    for (size_t i = 0; i < count; i++) {
        const PatchFit& fit = out.fits[i];
        const float dx = fit.x - guesses[2 * i], dy = fit.y - guesses[2 * i + 1];
        fitting[cells[i]] = fit.correlation > trusted_from && dx * dx + dy * dy < FITS * FITS;
        out.pixels[2 * i] = double(fit.x) * query.size, out.pixels[2 * i + 1] = double(fit.y) * query.size;
        whiten(fit, lesser(depths[i] / typical_depth, 1.0) / query.size, out.whitening + 3 * i);
    }
    for (size_t i = 0; i < count; i++)
        out.weights[i] = trusted_from > 0 ? local_trust(fitting, rows, columns, cells[i] / columns, cells[i] % columns) : 1;
    return count;
}
