// A camera's errors, linearized. geometry/solver.py's LinearSystem states the same in NumPy.
#pragma once

#include <algorithm>

#include "kernels.h"
#include "simd.h"

constexpr int WIDTH = LANES / 2;
using Doubles = double __attribute__((vector_size(8 * WIDTH)));

INLINE double total(Doubles v) {
    double sum = 0;
    UNROLL for (int lane = 0; lane < WIDTH; lane++) sum += v[lane];
    return sum;
}

// The unknowns are a translation and a turn. With CAMERA, the camera's own follow.
template <bool CAMERA = false>
struct LinearSystem {
    static constexpr int TERMS = POSE_UNKNOWNS + CAMERA * CAMERA_UNKNOWNS + 1;  // their derivatives, and then the error itself
    struct Group { Doubles rows[2][TERMS], weight; };
    std::vector<Group> groups;

    // Of the correspondences index(0) to index(count - 1).
    template <class Index>
    LinearSystem(const Correspondences& found, const Camera& at, size_t count, Index index, const Warp& warp = {}) {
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
            Doubles by_x[TERMS] = {inverse, zero, -x * inverse, -x * y, 1 + x * x, -y};
            Doubles by_y[TERMS] = {zero, inverse, -y * inverse, -1 - y * y, x * y, x};
            by_x[TERMS - 1] = u - x, by_y[TERMS - 1] = v - y;
            if constexpr (CAMERA) {
                const Doubles time = warp.readout[0] * read(found.pixels, 2, 0) + warp.readout[1] * read(found.pixels, 2, 1) + warp.readout[2];
                by_x[6] = x, by_y[6] = y, by_x[7] = by_y[8] = zero + 1;
                by_x[9] = u * (u * u + v * v), by_y[9] = v * (u * u + v * v);
                UNROLL for (int i = 0; i < 3; i++) by_x[10 + i] = time * by_x[3 + i], by_y[10 + i] = time * by_y[3 + i];
                UNROLL for (int i = 0; i < 4; i++) by_x[TERMS - 1] -= warp.terms[i] * by_x[9 + i], by_y[TERMS - 1] -= warp.terms[i] * by_y[9 + i];
            }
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

// Gauss-Jordan elimination of the first `unknowns` columns. The matrix is positive definite, so it needs no pivoting.
template <int COLUMNS>
void eliminate(double (*m)[COLUMNS], const double* ridge, int unknowns) {
    for (int i = 0; i < unknowns; i++) m[i][i] += ridge[i];
    for (int i = 0; i < unknowns; i++)
        for (int row = 0; row < unknowns; row++) {
            const double factor = row == i ? 0 : m[row][i] / m[i][i];
            for (int j = 0; j < COLUMNS; j++) m[row][j] -= factor * m[i][j];
        }
}

// The step for a Hessian that is bordered by its gradient. It overwrites the matrix.
template <int TERMS>
void solve_normal(double (*m)[TERMS], const double* ridge, int unknowns, double* step) {
    eliminate(m, ridge, unknowns);
    for (int i = 0; i < unknowns; i++) step[i] = m[i][TERMS - 1] / m[i][i];
}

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

// The value that sorting would put at `rank`, or `otherwise` if there are too few. It reorders them.
inline double at_rank(std::vector<double>& values, size_t rank, double otherwise) {
    if (rank >= values.size()) return otherwise;
    std::nth_element(values.begin(), values.begin() + rank, values.end());
    return values[rank];
}

inline double middle(std::vector<double>& values, double otherwise = INFINITY) { return at_rank(values, values.size() / 2, otherwise); }

// By a translation and a rotation vector in the camera's frame, with Rodrigues' formula.
inline void move(Camera& camera, const double* step) {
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
