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

}  // namespace

void solve_step(const Correspondences& found, const Camera& at, const double* ridge, int unknowns, const double* scales,
                size_t solves, double* step) {
    const LinearSystem system(found, at, found.count, [](size_t i) { return i; });
    std::fill_n(step, TERMS - 1, 0.0);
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
