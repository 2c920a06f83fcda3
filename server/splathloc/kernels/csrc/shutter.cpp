// A pose, solved together with the rate at which the camera turned while its rows were read.
#include "linear_system.h"

double fit_rolling_shutter(const Correspondences& found, const double* times, bool free_focal, const std::vector<std::vector<double>>& scales,
                           double max_zoom, Camera& camera, double* rate) {
    constexpr int TERMS = LinearSystem<true>::TERMS, UNKNOWNS = TERMS - 1, ZOOM = 6, RATE = 7;
    double ridge[UNKNOWNS], step[UNKNOWNS] = {}, m[TERMS][TERMS], before = 0, after = 0;
    std::fill_n(ridge, UNKNOWNS, 1.0);
    if (!free_focal) ridge[ZOOM] = 1e100;
    for (const auto& own : scales) {
        const LinearSystem<true> system(found, camera, found.count, [](size_t i) { return i; }, times);
        if (&own == &scales.front()) before = system.normal_matrix(step, scales.back().back(), m);
        for (double scale : own) after = system.normal_matrix(step, scale, m), solve_normal(m, ridge, UNKNOWNS, step);
        move(camera, step, max_zoom);
        std::fill_n(step, RATE, 0.0);
    }
    std::copy_n(step + RATE, 3, rate);
    return after / (before + 1e-9);
}
