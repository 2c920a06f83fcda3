// RANSAC for a camera that sees the points from roughly where another did, with one hypothesis in each lane.
// That viewpoint's ranges start Newton's method on the P3P equations, and so choose among their solutions.
#include <algorithm>

#include "linear_system.h"
#include "vec3.h"

namespace {

constexpr int ROUND = 128;  // hypotheses, after which the search may stop
constexpr int WORTH_SHARING = 4, BATCH = 32;  // rounds: the fewest and the most that threads take at once
constexpr int NEWTON_STEPS = 6;
constexpr float DAMPING = 1e-4f;  // of the trace; with noise, the equations may have no exact solution
constexpr float MISS = 1e-4f;     // the accepted chance of stopping before a sample of inliers
constexpr float USEFUL = 0.3f;    // the share of such samples that are wide and exact enough
constexpr float DEVIATIONS = 2.5f;  // of a point's slack, that an inlier may be off by

struct Match { float ray[3], point[3], range, u, v, slack[3]; };  // the point is relative to the viewpoint

struct Hypotheses {
    Vec3 rows[3];  // of camera_from_map's rotation
    Floats translation[3];
};

INLINE Vec3 unit(Vec3 v) { return v * (1.0f / root(dot(v, v))); }

// The ranges along three rays at which they meet a triangle's corners. Side i joins corners i and i + 1.
INLINE void solve_ranges(const Vec3* rays, const Vec3* points, Floats* ranges) {
    Floats chords[3], sides[3], a{}, b{}, c{};  // both squared
    UNROLL for (int i = 0; i < 3; i++) {
        const int j = (i + 1) % 3;
        const Floats gap = ranges[i] - ranges[j];
        chords[i] = dot(rays[i] - rays[j], rays[i] - rays[j]), sides[i] = dot(points[i] - points[j], points[i] - points[j]);
        a += chords[i], b += chords[i] * (ranges[i] + ranges[j]), c += gap * gap + chords[i] * ranges[i] * ranges[j] - sides[i];
    }
    const Floats back = (root(greater(b * b - 4 * a * c, all(0))) - b) / (2 * a);  // how much further off the camera is
    UNROLL for (int i = 0; i < 3; i++) ranges[i] = greater(ranges[i] + back, 0.1f * ranges[i]);
    for (int step = 0; step < NEWTON_STEPS; step++) {
        Floats errors[3], by_own[3], by_next[3], diagonal[3], beside[3], gradient[3];
        UNROLL for (int i = 0; i < 3; i++) {
            const int j = (i + 1) % 3;
            const Floats gap = ranges[i] - ranges[j], weight = reciprocal(root(sides[i]));
            errors[i] = weight * (gap * gap + chords[i] * ranges[i] * ranges[j] - sides[i]);
            by_own[i] = weight * (chords[i] * ranges[j] + 2 * gap), by_next[i] = weight * (chords[i] * ranges[i] - 2 * gap);
        }
        UNROLL for (int i = 0; i < 3; i++) {
            const int h = (i + 2) % 3;
            diagonal[i] = by_own[i] * by_own[i] + by_next[h] * by_next[h], beside[i] = by_own[i] * by_next[i];
            gradient[i] = by_own[i] * errors[i] + by_next[h] * errors[h];
        }
        const Floats damping = DAMPING * (diagonal[0] + diagonal[1] + diagonal[2]);
        const Vec3 m[3] = {{diagonal[0] + damping, beside[0], beside[2]},
                           {beside[0], diagonal[1] + damping, beside[1]},
                           {beside[2], beside[1], diagonal[2] + damping}};
        const Vec3 scaled = Vec3{gradient[0], gradient[1], gradient[2]} * (1.0f / dot(m[0], cross(m[1], m[2])));
        UNROLL for (int i = 0; i < 3; i++)
            ranges[i] = greater(ranges[i] - dot(cross(m[(i + 1) % 3], m[(i + 2) % 3]), scaled), 0.3f * ranges[i]);
    }
}

INLINE void triad(const Vec3* corners, Vec3* axes) {
    axes[0] = unit(corners[1] - corners[0]), axes[2] = unit(cross(axes[0], corners[2] - corners[0]));
    axes[1] = cross(axes[2], axes[0]);
}

uint32_t hashed(uint32_t x) {
    x = (x ^ x >> 16) * 0x7feb352du, x = (x ^ x >> 15) * 0x846ca68bu;
    return x ^ x >> 16;
}

// A degenerate sample gives NaN, which no match fits.
INLINE Hypotheses drawn(const std::vector<Match>& matches, int first) {
    Vec3 rays[3], points[3], seen[3], in_map[3], in_camera[3];
    Floats ranges[3];
    for (int i = 0; i < 3; i++)
        for (int lane = 0; lane < LANES; lane++) {
            const Match& m = matches[uint64_t(hashed(3 * (first + lane) + i + 1)) * matches.size() >> 32];
            rays[i].x[lane] = m.ray[0], rays[i].y[lane] = m.ray[1], rays[i].z[lane] = m.ray[2];
            points[i].x[lane] = m.point[0], points[i].y[lane] = m.point[1], points[i].z[lane] = m.point[2];
            ranges[i][lane] = m.range;
        }
    solve_ranges(rays, points, ranges);
    UNROLL for (int i = 0; i < 3; i++) seen[i] = rays[i] * ranges[i];
    triad(points, in_map), triad(seen, in_camera);
    auto row = [&](Floats Vec3::*axis) {
        return in_map[0] * (in_camera[0].*axis) + in_map[1] * (in_camera[1].*axis) + in_map[2] * (in_camera[2].*axis);
    };
    const Vec3 x = row(&Vec3::x), y = row(&Vec3::y), z = row(&Vec3::z);
    const Vec3 from = (points[0] + points[1] + points[2]) * all(1 / 3.0f), to = (seen[0] + seen[1] + seen[2]) * all(1 / 3.0f);
    return {{x, y, z}, {to.x - dot(x, from), to.y - dot(y, from), to.z - dot(z, from)}};
}

// Both offsets are left multiplied by the depth, which saves a division.
template <bool SLACK>
INLINE Ints inliers_of(const Hypotheses& h, const std::vector<Match>& matches, float tolerance) {
    Ints inliers{};
    for (const Match& m : matches) {
        auto turned = [&](int axis, const float* v) { return h.rows[axis].x * v[0] + h.rows[axis].y * v[1] + h.rows[axis].z * v[2]; };
        auto along = [&](int axis) { return h.translation[axis] + turned(axis, m.point); };
        const Floats z = greater(along(2), all(0)), dx = along(0) - m.u * z, dy = along(1) - m.v * z;
        const Floats allowed = tolerance * z * z, excess = dx * dx + dy * dy - allowed;
        if (SLACK) {
            const Floats back = turned(2, m.slack), sx = turned(0, m.slack) - m.u * back, sy = turned(1, m.slack) - m.v * back;
            const Floats toward = dx * sx + dy * sy;
            inliers = excess * (allowed + sx * sx + sy * sy) < toward * toward ? inliers + 1 : inliers;
        } else {
            inliers = excess < 0 ? inliers + 1 : inliers;
        }
    }
    return inliers;
}

struct Best { int inliers; double pose[3][4]; };

// Of the hypotheses from `first` to `first` + ROUND.
Best best_of_round(const std::vector<Match>& matches, bool slack, float tolerance, int first) {
    Best best{};
    for (int start = first; start < first + ROUND; start += LANES) {
        const Hypotheses h = drawn(matches, start);
        const Ints inliers = slack ? inliers_of<true>(h, matches, tolerance) : inliers_of<false>(h, matches, tolerance);
        for (int lane = 0; lane < LANES; lane++) {
            if (inliers[lane] <= best.inliers) continue;
            best.inliers = inliers[lane];
            for (int axis = 0; axis < 3; axis++) {
                double* row = best.pose[axis];
                row[0] = h.rows[axis].x[lane], row[1] = h.rows[axis].y[lane], row[2] = h.rows[axis].z[lane], row[3] = h.translation[axis][lane];
            }
        }
    }
    return best;
}

// Gram-Schmidt, since the rotation was made in single precision.
void orthonormalise(double (*rows)[4]) {
    for (int axis = 0; axis < 3; axis++) {
        for (int earlier = 0; earlier < axis; earlier++) {
            const double overlap = along(rows[axis], rows[earlier]);
            for (int i = 0; i < 3; i++) rows[axis][i] -= overlap * rows[earlier][i];
        }
        const double length = std::sqrt(along(rows[axis], rows[axis]));
        for (int i = 0; i < 3; i++) rows[axis][i] /= length;
    }
}

}  // namespace

int search_pose(const UncertainPoints& found, const double* viewpoint, Sampling sampling, double least_share, Camera& camera, int threads) {
    const auto [pixels, points, slack, count] = found;
    if (!count) return 0;
    std::vector<Match> matches;
    for (size_t i = 0; i < count; i += count / sampling.points + 1) {
        const float u = (pixels[2 * i] - camera.cx) / camera.fx, v = (pixels[2 * i + 1] - camera.cy) / camera.fy;
        const float x = points[3 * i] - viewpoint[0], y = points[3 * i + 1] - viewpoint[1], z = points[3 * i + 2] - viewpoint[2];
        const float forward = 1 / std::sqrt(u * u + v * v + 1);
        matches.push_back({{u * forward, v * forward, forward}, {x, y, z}, std::sqrt(x * x + y * y + z * z), u, v, {}});
        for (int axis = 0; slack && axis < 3; axis++) matches.back().slack[axis] = DEVIATIONS * slack[3 * i + axis];
    }
    const float tolerance = sampling.threshold * sampling.threshold / (camera.fx * camera.fy);
    Best best{};
    auto wanted = [&](int round) {
        const float share = std::max<float>(float(best.inliers) / matches.size(), least_share);
        return round * ROUND < sampling.hypotheses && !(round * ROUND * USEFUL * share * share * share > -std::log(MISS));
    };
    // Threads take the rounds of a batch, and the results are read in order, so their number changes nothing.
    for (int round = 0; wanted(round);) {
        int size = 1;
        while (threads > 1 && size < std::min(8 * round, BATCH) && wanted(round + size)) size++;
        Best of_round[BATCH];
#pragma omp parallel for schedule(dynamic) num_threads(threads) if (size >= WORTH_SHARING)
        for (int i = 0; i < size; i++) of_round[i] = best_of_round(matches, slack, tolerance, (round + i) * ROUND);
        for (int i = 0; i < size && wanted(round); i++, round++)
            if (of_round[i].inliers > best.inliers) best = of_round[i];
    }
    if (!best.inliers) return 0;
    orthonormalise(best.pose);
    for (double* row : best.pose) row[3] -= along(row, viewpoint);
    std::memcpy(camera.pose, best.pose, sizeof best.pose);
    return best.inliers;
}

std::vector<int> find_consensus(const Correspondences& found, const double* viewpoint, Sampling sampling, size_t fewest, const double* ridge,
                                std::vector<Camera>& cameras, int threads) {
    std::vector<int> inliers(cameras.size(), -1);
    auto solve = [&](size_t index, int team) {
        Camera& camera = cameras[index];
        if (search_pose({found.pixels, found.points, nullptr, found.count}, viewpoint, sampling, 0, camera, team) < std::max<int>(fewest, 1)) return;
        const double scale = sampling.threshold / 2 * found.whitening[0], scales[2] = {scale, scale};
        for (double reach : {2.0, 1.5}) polish(found, reach * sampling.threshold, fewest, ridge, scales, 2, camera);
        std::vector<double> errors(found.count);
        reprojection_errors(found.pixels, found.points, found.count, camera, errors.data());
        inliers[index] = std::count_if(errors.begin(), errors.end(), [&](double error) { return error < sampling.threshold; });
    };
    if (cameras.size() == 1) return solve(0, threads), inliers;
#pragma omp parallel for schedule(dynamic) num_threads(threads)
    for (size_t index = 0; index < cameras.size(); index++) solve(index, 1);
    return inliers;
}
