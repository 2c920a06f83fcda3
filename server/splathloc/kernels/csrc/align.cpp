// Inverse-compositional Lucas-Kanade (Baker and Matthews, 2004) for a shift, blind to gain and bias.
#include "kernels.h"
#include "parallel.h"
#include "simd.h"

namespace {

constexpr int HALF = PATCH / 2, ACROSS = PATCH / LANES, VECTORS = PATCH * ACROSS;
constexpr float AREA = PATCH * PATCH;
constexpr float DAMPING = 0.02f;  // of the tensor's trace: keeps a patch from sliding along an edge
constexpr float HOPELESS = 0.3f;  // a correlation that three steps have not improved on
constexpr float SETTLED = 0.02f, MAX_STEP = 2;  // pixels

PatchFit align_patch(Plane from, Plane to, int centre_x, int centre_y, float x, float y, int iterations) {
    PatchFit fit{x, y};
    if (centre_x <= HALF || centre_y <= HALF || centre_x >= from.width - HALF || centre_y >= from.height - HALF) return fit;

    Floats value[VECTORS], gx[VECTORS], gy[VECTORS], s[9] = {};
    for (int v = 0; v < VECTORS; v++) {
        const float* p = from.pixels + size_t(centre_y - HALF + v / ACROSS) * from.width + centre_x - HALF + v % ACROSS * LANES;
        Floats t = value[v] = load(p);
        Floats u = gx[v] = 0.5f * (load(p + 1) - load(p - 1)), w = gy[v] = 0.5f * (load(p + from.width) - load(p - from.width));
        s[0] += t, s[1] += u, s[2] += w, s[3] += t * t, s[4] += u * t, s[5] += w * t, s[6] += u * u, s[7] += u * w, s[8] += w * w;
    }
    sum_each<9>(s);
    float t[9];
    std::memcpy(t, s, sizeof t);
    const float mean = t[0] / AREA, mean_x = t[1] / AREA, mean_y = t[2] / AREA, energy = t[3] - t[0] * mean;
    if (!(energy > 1e-6f)) return fit;
    // Everything below is for the patch with zero mean and unit length, whose gradient loses the part
    // that a change of gain would explain.
    const float along_x = (t[4] - t[1] * mean) / energy, along_y = (t[5] - t[2] * mean) / energy;
    const float xx = (t[6] - t[1] * mean_x) / energy - along_x * along_x;
    const float xy = (t[7] - t[1] * mean_y) / energy - along_x * along_y;
    const float yy = (t[8] - t[2] * mean_y) / energy - along_y * along_y;
    const float damping = DAMPING * (xx + yy) + 1e-6f, a = xx + damping, c = yy + damping, inverse = 1 / (a * c - xy * xy);

    float correlation = 0, to_energy = 0;
    for (int iteration = 0; iteration < iterations; iteration++) {
        if (!(x >= HALF && y >= HALF && x < to.width - HALF && y < to.height - HALF)) return fit;
        const int left = int(x), top = int(y);
        const float fx = x - left, fy = y - top;
        Floats m[5] = {};
        UNROLL for (int across = 0; across < ACROSS; across++) {
            const float* p = to.pixels + size_t(top - HALF) * to.width + left - HALF + across * LANES;
            auto line = [&] { return load(p) + fx * (load(p + 1) - load(p)); };
            Floats above = line();
            UNROLL for (int v = across; v < VECTORS; v += ACROSS) {
                p += to.width;
                Floats below = line(), q = above + fy * (below - above);
                m[0] += q, m[1] += q * q, m[2] += q * value[v], m[3] += q * gx[v], m[4] += q * gy[v];
                above = below;
            }
        }
        sum_each<5>(m);
        float q[5];
        std::memcpy(q, m, sizeof q);
        to_energy = greater(q[1] - q[0] * q[0] / AREA, 1e-6f);
        const float scale = 1 / std::sqrt(energy * to_energy);
        correlation = (q[2] - q[0] * mean) * scale;
        const float ex = (q[3] - q[0] * mean_x) * scale - along_x * correlation;
        const float ey = (q[4] - q[0] * mean_y) * scale - along_y * correlation;
        const float step_x = clamped((c * ex - xy * ey) * inverse, -MAX_STEP, MAX_STEP);
        const float step_y = clamped((a * ey - xy * ex) * inverse, -MAX_STEP, MAX_STEP);
        x -= step_x, y -= step_y;
        if (iteration >= 2 && correlation < HOPELESS) break;
        if (step_x * step_x + step_y * step_y < SETTLED * SETTLED) break;
    }
    return {x, y, correlation, xx, xy, yy, std::sqrt(energy / AREA), std::sqrt(to_energy / AREA)};
}

}  // namespace

void align_patches(Plane from, Plane to, const int32_t* centres, const float* guesses, size_t count,
                   int iterations, PatchFit* fits, int threads) {
    in_parallel(count, 1, 64, threads, [=](size_t i) {
        fits[i] = align_patch(from, to, centres[2 * i], centres[2 * i + 1], guesses[2 * i], guesses[2 * i + 1], iterations);
    });
}
