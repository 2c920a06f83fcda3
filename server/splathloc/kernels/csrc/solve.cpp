// Errors of correspondences, and robust weighted least squares for a camera.
#include <algorithm>

#include "linear_system.h"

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

void polish(const Correspondences& found, double reach, size_t fewest, const double* ridge, const double* scales, size_t solves, Camera& camera) {
    std::vector<size_t> chosen(found.count);
    size_t count = 0;
    for (size_t i = 0; i < found.count; i++)
        chosen[count] = i, count += std::isinf(reach) || squared_error(camera, found.pixels + 2 * i, found.points + 3 * i) < reach * reach;
    if (count < fewest) return;
    const LinearSystem<> system(found, camera, count, [&](size_t i) { return chosen[i]; });
    constexpr int TERMS = LinearSystem<>::TERMS;
    double step[TERMS - 1] = {};
    for (size_t solve = 0; solve < solves; solve++) {
        double m[TERMS][TERMS];
        system.normal_matrix(step, scales[solve], m);
        solve_normal(m, ridge, POSE_UNKNOWNS, step);
    }
    move(camera, step);
}

double camera_step(const Correspondences& found, const Camera& at, const Warp& warp, const double* information, const double* target,
                   const std::vector<double>& scales, double* step) {
    const LinearSystem<true> system(found, at, found.count, [](size_t i) { return i; }, warp);
    std::fill_n(step, UNKNOWNS, 0.0);
    double weights = 0;
    for (double scale : scales) {
        double m[UNKNOWNS + 1][UNKNOWNS + 1];
        weights = system.normal_matrix(step, scale, m);
        for (int i = 0; i < UNKNOWNS; i++) m[i][UNKNOWNS] += information[i] * target[i];
        solve_normal(m, information, UNKNOWNS, step);
    }
    return weights;
}
