// Errors of correspondences, and robust weighted least squares for a camera.
#include <algorithm>

#include "linear_system.h"

namespace {

constexpr int TERMS = LinearSystem<>::TERMS;
constexpr double MAX_SMEAR = 1e3, MAX_SLIDE = 0.3;  // pixels; of a point's depth

struct Offset { double dx, dy; };

INLINE Offset offset(const Camera& at, const double* pixel, const double* point) {
    const double inverse = 1 / greater(along(at.pose[2], point) + at.pose[2][3], 1e-9);
    return {(along(at.pose[0], point) + at.pose[0][3]) * inverse * at.fx + at.cx - pixel[0],
            (along(at.pose[1], point) + at.pose[1][3]) * inverse * at.fy + at.cy - pixel[1]};
}

INLINE double squared_error(const Camera& at, const double* pixel, const double* point) {
    const auto [dx, dy] = offset(at, pixel, point);
    return dx * dx + dy * dy;
}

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

}  // namespace

void reprojection_errors(const double* pixels, const double* points, size_t count, const Camera& at, double* errors) {
#pragma omp simd
    for (size_t i = 0; i < count; i++) errors[i] = std::sqrt(squared_error(at, pixels + 2 * i, points + 3 * i));
}

void errors_across_edges(const Correspondences& found, const Camera& at, double* errors) {
#pragma omp simd
    for (size_t i = 0; i < found.count; i++) {
        const auto [dx, dy] = offset(at, found.pixels + 2 * i, found.points + 3 * i);
        const double a = found.whitening[3 * i], b = found.whitening[3 * i + 1], c = found.whitening[3 * i + 2];
        errors[i] = std::sqrt(2 * ((a * dx + b * dy) * (a * dx + b * dy) + c * dy * c * dy) / (a * a + b * b + c * c));
    }
}

void errors_with_slack(const UncertainPoints& found, const Camera& at, double sigma, double* errors) {
    const double variance = sigma * sigma;
    for (size_t i = 0; i < found.count; i++) {
        const Smeared s(found, i, at);
        const double widening = variance * std::log(float(1 + s.smear_squared() / variance));
        errors[i] = std::sqrt(greater(s.x * s.x + s.y * s.y - s.toward() * s.slide(variance), 0.0) + widening);
    }
}

void slide_points(const UncertainPoints& found, const Camera& at, double sigma, double* pixels, double* points, double* whitening) {
    const double variance = sigma * sigma;
    for (size_t i = 0; i < found.count; i++) {
        const Smeared s(found, i, at);
        const double* slack = found.slack + 3 * i;
        const double most = MAX_SLIDE * s.depth / (std::sqrt(along(slack, slack)) + 1e-12), slide = clamped(s.slide(variance), -most, most);
        for (int axis = 0; axis < 3; axis++) points[3 * i + axis] = found.points[3 * i + axis] + slide * slack[axis];
        const auto [dx, dy] = offset(at, found.pixels + 2 * i, points + 3 * i);
        pixels[2 * i] = found.pixels[2 * i] + dx + s.x, pixels[2 * i + 1] = found.pixels[2 * i + 1] + dy + s.y;
        const double upright = variance + s.smear_y * s.smear_y, determinant = variance * (upright + s.smear_x * s.smear_x);
        const double a = std::sqrt(upright / determinant);
        whitening[3 * i] = a, whitening[3 * i + 1] = -s.smear_x * s.smear_y / (determinant * a), whitening[3 * i + 2] = 1 / std::sqrt(upright);
    }
}

void polish(const Correspondences& found, double reach, size_t fewest, const double* ridge, int unknowns, const double* scales,
            size_t solves, double max_zoom, Camera& camera) {
    std::vector<size_t> chosen(found.count);
    size_t count = 0;
    for (size_t i = 0; i < found.count; i++)
        chosen[count] = i, count += std::isinf(reach) || squared_error(camera, found.pixels + 2 * i, found.points + 3 * i) < reach * reach;
    if (count < fewest) return;
    const LinearSystem<> system(found, camera, count, [&](size_t i) { return chosen[i]; });
    double step[TERMS - 1] = {};
    for (size_t solve = 0; solve < solves; solve++) {
        double m[TERMS][TERMS];
        system.normal_matrix(step, scales[solve], m);
        solve_normal(m, ridge, unknowns, step);
    }
    move(camera, step, max_zoom);
}

void solve_with_slack(const UncertainPoints& found, const int64_t* keypoints, size_t keypoint_count, double sigma,
                      const Descent& descent, Camera& camera) {
    std::vector<double> errors(found.count), pixels(2 * found.count), points(3 * found.count), whitening(3 * found.count), weights(found.count);
    std::vector<size_t> chosen(found.count);
    std::vector<int> repeats(keypoint_count);
    for (size_t step = 0; step < descent.steps; step++) {
        const double scale = descent.scales[step], scales[2] = {scale, scale};
        errors_with_slack(found, camera, sigma, errors.data());
        std::fill(repeats.begin(), repeats.end(), 0);
        size_t count = 0;
        for (size_t i = 0; i < found.count; i++) {
            if (!(errors[i] < descent.reaches[step])) continue;
            slide_points({found.pixels + 2 * i, found.points + 3 * i, found.slack + 3 * i, 1}, camera, sigma, &pixels[2 * count], &points[3 * count],
                         &whitening[3 * count]);
            chosen[count++] = i, repeats[keypoints[i]]++;
        }
        for (size_t i = 0; i < count; i++) weights[i] = 2.0 / (1 + repeats[keypoints[chosen[i]]]);
        const Camera before = camera;
        polish({pixels.data(), points.data(), whitening.data(), weights.data(), count}, INFINITY, descent.fewest, descent.ridge, descent.unknowns,
               scales, 2, descent.max_zoom, camera);
        if (scale == descent.scales[descent.steps - 1] && distance(before, camera) < descent.settled) return;
    }
}

double normal_matrices(const Correspondences& found, const Camera& at, double scale, const double* cuts, int grid, double* matrices) {
    std::vector<std::vector<size_t>> members(grid * grid);
    for (size_t i = 0; i < found.count; i++) {
        int column = 0, row = 0;
        for (int cut = 0; cut < grid - 1; cut++)
            column += cuts[cut] < found.pixels[2 * i], row += cuts[grid - 1 + cut] < found.pixels[2 * i + 1];
        members[row * grid + column].push_back(i);
    }
    const double no_step[TERMS] = {};
    double weights = 0;
    for (const auto& own : members) {
        const LinearSystem<> system(found, at, own.size(), [&](size_t i) { return own[i]; });
        weights += system.normal_matrix(no_step, scale, reinterpret_cast<double(*)[TERMS]>(matrices));
        matrices += TERMS * TERMS;
    }
    return weights;
}
