// Robust weighted least squares for a camera. geometry/solver.py's LinearSystem states the same in NumPy.
#include <algorithm>

#include "kernels.h"
#include "simd.h"

namespace {

constexpr int WIDTH = LANES / 2, TERMS = 8;  // seven derivatives, and then the error itself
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

void whiten_keypoints(const double* points, const double* slack, size_t count, const Camera& at, double sigma, double* whitening) {
    for (size_t i = 0; i < count; i++) {
        double point[3], offset[3];
        for (int axis = 0; axis < 3; axis++)
            point[axis] = along(at.pose[axis], points + 3 * i) + at.pose[axis][3], offset[axis] = along(at.pose[axis], slack + 3 * i);
        const double inverse = 1 / greater(point[2], 1e-9), variance = sigma * sigma;
        const double dx = clamped(at.fx * inverse * (offset[0] - point[0] * inverse * offset[2]), -1e3, 1e3);
        const double dy = clamped(at.fy * inverse * (offset[1] - point[1] * inverse * offset[2]), -1e3, 1e3);
        const double determinant = variance * (variance + dx * dx + dy * dy), a = std::sqrt((variance + dy * dy) / determinant);
        whitening[3 * i] = a, whitening[3 * i + 1] = -dx * dy / (determinant * a), whitening[3 * i + 2] = 1 / std::sqrt(variance + dy * dy);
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
