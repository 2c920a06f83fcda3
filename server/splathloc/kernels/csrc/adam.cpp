// Adam for the Gaussians that a view touched. Most are out of sight or hidden, and cost one load.
#include <algorithm>

#include "kernels.h"
#include "parallel.h"
#include "simd.h"

void adam_step(float* values, const float* gradient, float* mean, float* square, size_t count,
               const float* rates, int period, float beta1, float beta2, int threads) {
    const size_t stretch = size_t(period) * LANES;  // whole rows and whole vectors
    std::vector<float> repeated(stretch);
    for (size_t i = 0; i < stretch; i++) repeated[i] = rates[i % period];

    auto update = [=](float* value, const float* by, float* first, float* second, const float* rate) {
        Floats g = load(by);
        Ints touched = g != 0;
        if (!any(touched)) return;
        Floats m = beta1 * load(first) + (1 - beta1) * g, v = beta2 * load(second) + (1 - beta2) * g * g;
        store(first, touched ? m : load(first));
        store(second, touched ? v : load(second));
        store(value, load(value) - (touched ? load(rate) * m / (root(v) + 1e-15f) : Floats{}));
    };
    const size_t whole = count / LANES * LANES;
    in_parallel(whole, stretch, 256, threads, [=, own_rates = repeated.data()](size_t start) {
        for (size_t i = start; i < std::min(start + stretch, whole); i += LANES)
            update(values + i, gradient + i, mean + i, square + i, own_rates + i - start);
    });

    float tail[4][LANES] = {};
    const float* const sources[4] = {values, gradient, mean, square};
    for (int i = 0; i < 4; i++) std::copy(sources[i] + whole, sources[i] + count, tail[i]);
    update(tail[0], tail[1], tail[2], tail[3], &repeated[whole % stretch]);
    std::copy_n(tail[0], count - whole, values + whole);
    std::copy_n(tail[2], count - whole, mean + whole), std::copy_n(tail[3], count - whole, square + whole);
}
