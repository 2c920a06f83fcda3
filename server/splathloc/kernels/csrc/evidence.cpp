// Where in the image a pose is supported, and how certain it is. kernels/evidence.py describes both.
#include <array>

#include "linear_system.h"

void sum_by_cell(const double* pixels, const double* weights, size_t count, const double* to_cells, int side, double* sums) {
    std::fill_n(sums, side * side, 0.0);
    for (size_t i = 0; i < count; i++) {
        auto cell = [&](const double* row) { return int(clamped(row[0] * pixels[2 * i] + row[1] * pixels[2 * i + 1] + row[2], 0.0, side - 1.0)); };
        sums[cell(to_cells + 3) * side + cell(to_cells)] += weights ? weights[i] : 1;
    }
}

void pose_covariance(const double* normals, size_t regions, const double* noise, const double* ridge, int unknowns, double* covariance) {
    constexpr int TERMS = LinearSystem<>::TERMS, SIZE = TERMS * TERMS;
    double total[SIZE] = {}, mean[TERMS] = {};
    for (size_t i = 0; i < regions * SIZE; i++) total[i % SIZE] += normals[i];
    std::vector<std::array<double, TERMS>> steps(regions);
    for (size_t region = 0; region < regions; region++) {
        double rest[TERMS][TERMS];
        for (int i = 0; i < SIZE; i++) rest[i / TERMS][i % TERMS] = total[i] - normals[region * SIZE + i];
        solve_normal(rest, ridge, unknowns, steps[region].data());
        for (int i = 0; i < unknowns; i++) mean[i] += steps[region][i] / regions;
    }
    double beside[TERMS][2 * TERMS] = {}, inverse[TERMS][TERMS];  // the Hessian, beside the identity
    for (int i = 0; i < unknowns; i++) std::copy_n(total + i * TERMS, unknowns, beside[i]), beside[i][TERMS + i] = 1;
    eliminate(beside, ridge, unknowns);
    for (int i = 0; i < unknowns; i++)
        for (int j = 0; j < unknowns; j++) inverse[i][j] = beside[i][TERMS + j] / beside[i][i];
    for (int i = 0; i < unknowns; i++)
        for (int j = i; j < unknowns; j++) {
            double sum = 0;
            for (const auto& step : steps) sum += (step[i] - mean[i]) * (step[j] - mean[j]);
            for (int k = 0; k < unknowns; k++)
                for (int l = 0; l < unknowns; l++) sum += inverse[i][k] * noise[k * unknowns + l] * inverse[l][j];
            covariance[i * unknowns + j] = covariance[j * unknowns + i] = sum;
        }
}
