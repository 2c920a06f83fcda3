// Matches with landmarks whose depths are uncertain. kernels/matches.py describes them.
#include <numeric>

#include "linear_system.h"
#include "refinement.h"

namespace {

constexpr double MAX_SMEAR = 1e3, MAX_SLIDE = 0.3;  // pixels; of a point's depth

// A keypoint's residual, and how far one deviation of its point's slack would move it. Both are in pixels.
struct Smeared {
    double x, y, smear_x, smear_y, depth;

    INLINE Smeared(const UncertainPoints& found, size_t i, const Camera& at) {
        double point[3], slack[3];
        UNROLL for (int axis = 0; axis < 3; axis++)
            point[axis] = along(at.pose[axis], found.points + 3 * i) + at.pose[axis][3], slack[axis] = along(at.pose[axis], found.slack + 3 * i);
        depth = greater(point[2], 1e-9);
        const double inverse = 1 / depth, u = point[0] * inverse, v = point[1] * inverse;
        x = found.pixels[2 * i] - at.cx - at.fx * u, y = found.pixels[2 * i + 1] - at.cy - at.fy * v;
        smear_x = clamped(at.fx * inverse * (slack[0] - u * slack[2]), -MAX_SMEAR, MAX_SMEAR);
        smear_y = clamped(at.fy * inverse * (slack[1] - v * slack[2]), -MAX_SMEAR, MAX_SMEAR);
    }

    INLINE double toward() const { return x * smear_x + y * smear_y; }
    INLINE double smear_squared() const { return smear_x * smear_x + smear_y * smear_y; }
    // The likeliest multiple of the slack by which the point is off.
    INLINE double slide(double variance) const { return toward() / (variance + smear_squared()); }
};

// Between the two cameras' centres.
double distance(const Camera& a, const Camera& b) {
    double gap[3] = {};
    for (int axis = 0; axis < 3; axis++)
        for (int row = 0; row < 3; row++) gap[axis] += a.pose[row][axis] * a.pose[row][3] - b.pose[row][axis] * b.pose[row][3];
    return std::sqrt(along(gap, gap));
}

// The matches for which `chosen` holds, with each point at its likeliest place along its slack.
template <class Choice>
Gathered slid(const KeypointMatches& matches, const Camera& at, Choice chosen) {
    const double variance = matches.sigma * matches.sigma;
    std::vector<int> repeats(matches.keypoint_count);
    std::vector<int64_t> keypoints;
    Gathered found;
    found.reserve(matches.count);
    for (size_t i = 0; i < matches.count; i++) {
        if (!chosen(i)) continue;
        const Smeared s(matches, i, at);
        const double *slack = matches.slack + 3 * i, *seen = matches.pixels + 2 * i, weight = 1;
        const double most = MAX_SLIDE * s.depth / (std::sqrt(along(slack, slack)) + 1e-12), slide = clamped(s.slide(variance), -most, most);
        double point[3];
        for (int axis = 0; axis < 3; axis++) point[axis] = matches.points[3 * i + axis] + slide * slack[axis];
        const auto [dx, dy] = offset(at, seen, point);
        const double pixel[2] = {seen[0] + dx + s.x, seen[1] + dy + s.y};
        const double upright = variance + s.smear_y * s.smear_y, determinant = variance * (upright + s.smear_x * s.smear_x);
        const double a = std::sqrt(upright / determinant), whitening[3] = {a, -s.smear_x * s.smear_y / (determinant * a), 1 / std::sqrt(upright)};
        found.append({pixel, point, whitening, &weight, 1}, 0);
        repeats[keypoints.emplace_back(matches.keypoints[i])]++;
    }
    for (size_t i = 0; i < keypoints.size(); i++) found.weights[i] = 2.0 / (1 + repeats[keypoints[i]]);
    return found;
}

std::vector<double> misfits_of(const KeypointMatches& matches, const Camera& at) {
    std::vector<double> misfits(matches.count);
    errors_with_slack(matches, at, matches.sigma, misfits.data());
    return misfits;
}

}  // namespace

void errors_with_slack(const UncertainPoints& found, const Camera& at, double sigma, double* errors) {
    const double variance = sigma * sigma;
    std::vector<float> widenings(found.count + LANES, 1);
#pragma omp simd
    for (size_t i = 0; i < found.count; i++) {
        const Smeared s(found, i, at);
        errors[i] = greater(s.x * s.x + s.y * s.y - s.toward() * s.slide(variance), 0.0), widenings[i] = 1 + s.smear_squared() / variance;
    }
    for (size_t i = 0; i < found.count; i += LANES) store(&widenings[i], log2_of(load(&widenings[i])));
#pragma omp simd
    for (size_t i = 0; i < found.count; i++) errors[i] = std::sqrt(errors[i] + variance / LOG2E * widenings[i]);
}

double msac_score(const KeypointMatches& matches, const Camera& at) {
    const std::vector<double> misfits = misfits_of(matches, at);
    std::vector<double> best(matches.keypoint_count);
    for (size_t i = 0; i < matches.count; i++) {
        double& own = best[matches.keypoints[i]];
        if (matches.measured[i]) own = greater(1 - misfits[i] * misfits[i] / (matches.near * matches.near), own);
    }
    return std::accumulate(best.begin(), best.end(), 0.0);
}

Gathered near_correspondences(const KeypointMatches& matches, const Camera& at) {
    const std::vector<double> misfits = misfits_of(matches, at);
    return slid(matches, at, [&](size_t i) {
        return misfits[i] < matches.near || squared_error(at, matches.pixels + 2 * i, matches.points + 3 * i) < matches.displaced * matches.displaced;
    });
}

void solve_with_slack(const KeypointMatches& matches, const Descent& descent, Camera& camera) {
    for (size_t step = 0; step < descent.steps; step++) {
        const double scale = descent.scales[step], scales[2] = {scale, scale};
        const std::vector<double> misfits = misfits_of(matches, camera);
        const Gathered found = slid(matches, camera, [&](size_t i) { return misfits[i] < descent.reaches[step]; });
        const Camera before = camera;
        polish(found, INFINITY, descent.fewest, descent.ridge, scales, 2, camera);
        if (scale == descent.scales[descent.steps - 1] && distance(before, camera) < descent.settled) return;
    }
}
