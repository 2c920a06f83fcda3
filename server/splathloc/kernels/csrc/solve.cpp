// Robust weighted least squares for a camera. geometry/solver.py's LinearSystem states the same in NumPy.
#include <algorithm>

#include "kernels.h"
#include "simd.h"

namespace {

constexpr int WIDTH = LANES / 2, TERMS = 8;  // seven derivatives, and then the error itself
constexpr double MAX_SMEAR = 1e3, MAX_SLIDE = 0.3;  // pixels; of a point's depth
using Doubles = double __attribute__((vector_size(8 * WIDTH)));

INLINE double total(Doubles v) {
    double sum = 0;
    UNROLL for (int lane = 0; lane < WIDTH; lane++) sum += v[lane];
    return sum;
}

class LinearSystem {
    struct Group { Doubles rows[2][TERMS], weight; };
    std::vector<Group> groups;

public:
    // Of the correspondences index(0) to index(count - 1).
    template <class Index>
    LinearSystem(const Correspondences& found, const Camera& at, size_t count, Index index) {
        groups.reserve((count + WIDTH - 1) / WIDTH);
        for (size_t first = 0; first < count; first += WIDTH) {
            auto read = [&](const double* array, int stride, int offset) {
                Doubles v;
                UNROLL for (int lane = 0; lane < WIDTH; lane++) v[lane] = array[index(std::min(first + lane, count - 1)) * stride + offset];
                return v;
            };
            const Doubles point[3] = {read(found.points, 3, 0), read(found.points, 3, 1), read(found.points, 3, 2)};
            auto along = [&](int axis) {
                const double* row = at.pose[axis];
                return row[0] * point[0] + row[1] * point[1] + row[2] * point[2] + row[3];
            };
            const Doubles zero{}, inverse = 1 / greater(along(2), zero + 1e-3), x = along(0) * inverse, y = along(1) * inverse;
            const Doubles u = (read(found.pixels, 2, 0) - at.cx) * (1 / at.fx), v = (read(found.pixels, 2, 1) - at.cy) * (1 / at.fy);
            const Doubles by_x[TERMS] = {inverse, zero, -x * inverse, -x * y, 1 + x * x, -y, x, u - x};
            const Doubles by_y[TERMS] = {zero, inverse, -y * inverse, -1 - y * y, x * y, x, y, v - y};
            const Doubles a = read(found.whitening, 3, 0) * at.fx, b = read(found.whitening, 3, 1) * at.fy, c = read(found.whitening, 3, 2) * at.fy;
            Group group;
            UNROLL for (int i = 0; i < TERMS; i++) group.rows[0][i] = a * by_x[i] + b * by_y[i], group.rows[1][i] = c * by_y[i];
            group.weight = read(found.weights, 1, 0);
            for (int lane = 0; lane < WIDTH; lane++) group.weight[lane] *= first + lane < count;
            groups.push_back(group);
        }
    }

    // The Hessian bordered by the gradient, with the Cauchy weights after `step`. Returns the sum of those.
    double normal_matrix(const double* step, double scale, double (*matrix)[TERMS]) const {
        Doubles sums[TERMS][TERMS] = {}, weights{};
        for (const Group& group : groups) {
            Doubles x = group.rows[0][TERMS - 1], y = group.rows[1][TERMS - 1];
            UNROLL for (int i = 0; i < TERMS - 1; i++) x -= step[i] * group.rows[0][i], y -= step[i] * group.rows[1][i];
            const Doubles weight = group.weight / (1 + (x * x + y * y) * (1 / (scale * scale)));
            weights += weight;
            UNROLL for (int i = 0; i < TERMS; i++) {
                const Doubles a = weight * group.rows[0][i], b = weight * group.rows[1][i];
                UNROLL for (int j = i; j < TERMS; j++) sums[i][j] += a * group.rows[0][j] + b * group.rows[1][j];
            }
        }
        for (int i = 0; i < TERMS; i++)
            for (int j = i; j < TERMS; j++) matrix[i][j] = matrix[j][i] = total(sums[i][j]);
        return total(weights);
    }
};

INLINE double along(const double* row, const double* vector) { return row[0] * vector[0] + row[1] * vector[1] + row[2] * vector[2]; }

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

// By a translation and a rotation vector in the camera's frame, with Rodrigues' formula.
void move(Camera& camera, const double* step) {
    const double angle = std::sqrt(along(step + 3, step + 3)), sine = std::sin(angle), versine = 1 - std::cos(angle);
    double axis[3];
    for (int i = 0; i < 3; i++) axis[i] = angle ? step[3 + i] / angle : 0;
    for (int column = 0; column < 4; column++) {
        const double v[3] = {camera.pose[0][column], camera.pose[1][column], camera.pose[2][column]};
        for (int i = 0; i < 3; i++) {
            const int j = (i + 1) % 3, k = (i + 2) % 3;
            camera.pose[i][column] += sine * (axis[j] * v[k] - axis[k] * v[j]) + versine * (axis[i] * along(axis, v) - v[i]) +
                                      (column == 3 ? step[i] : 0);
        }
    }
}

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
    const LinearSystem system(found, camera, count, [&](size_t i) { return chosen[i]; });
    double step[TERMS - 1] = {};
    for (size_t solve = 0; solve < solves; solve++) {
        double m[TERMS][TERMS];
        system.normal_matrix(step, scales[solve], m);
        for (int i = 0; i < unknowns; i++) m[i][i] += ridge[i];
        for (int i = 0; i < unknowns; i++)  // positive definite, so it needs no pivoting
            for (int row = 0; row < unknowns; row++) {
                const double factor = row == i ? 0 : m[row][i] / m[i][i];
                for (int j = 0; j < TERMS; j++) m[row][j] -= factor * m[i][j];
            }
        for (int i = 0; i < unknowns; i++) step[i] = m[i][TERMS - 1] / m[i][i];
    }
    move(camera, step);
    const double zoom = std::exp(clamped(step[6], -max_zoom, max_zoom));
    camera.fx *= zoom, camera.fy *= zoom;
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
        const LinearSystem system(found, at, own.size(), [&](size_t i) { return own[i]; });
        weights += system.normal_matrix(no_step, scale, reinterpret_cast<double(*)[TERMS]>(matrices));
        matrices += TERMS * TERMS;
    }
    return weights;
}
