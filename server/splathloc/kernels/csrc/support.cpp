// Which matches keep their offsets to their neighbours. networks/support.py says why.
#include <algorithm>
#include <numeric>

#include "kernels.h"
#include "simd.h"

namespace {

constexpr float NEAREST = 14;                // pixels, under which cells look alike anyway
constexpr float STRETCH = 0.3f, NOISE = 4;   // of the offset; pixels
constexpr float PARALLEL = 0.95f;            // a cosine
constexpr int BINS = 15, SUPPORTERS = 3;
constexpr float FIRST_BIN = -1.5f, BIN = 0.2f;  // logs of the ratio between the two images' offsets

struct Offsets { Floats x, y, there_x, there_y, squared; Ints near; };

void count_supporters(const double* here, const double* there, size_t count, float reach, int32_t* supporters) {
    std::vector<size_t> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(), [&](size_t a, size_t b) { return greater(here[2 * a], -1e9) < greater(here[2 * b], -1e9); });
    std::vector<float> planes[4];
    for (int i = 0; i < 4; i++) {
        planes[i].assign(count + LANES, NAN);
        for (size_t m = 0; m < count; m++) planes[i][m] = (i < 2 ? here : there)[2 * order[m] + i % 2];
    }
    auto each_pair = [&](auto visit) {
        for (size_t a = 0; a < count; a++)
            for (size_t b = a + 1; planes[0][b] - planes[0][a] <= reach; b += LANES) {
                auto offset = [&](int i) { return load(&planes[i][b]) - planes[i][a]; };
                const Floats x = offset(0), y = offset(1), squared = x * x + y * y;
                visit(a, b, Offsets{x, y, offset(2), offset(3), squared, (squared > NEAREST * NEAREST) & (squared <= reach * reach)});
                if (b + LANES >= count) break;
            }
    };

    Ints histogram[BINS + 2] = {};
    each_pair([&](size_t, size_t, const Offsets& o) {
        const Floats theirs = o.there_x * o.there_x + o.there_y * o.there_y;
        const Ints parallel = o.near & (o.x * o.there_x + o.y * o.there_y > PARALLEL * root(theirs * o.squared));
        if (!any(parallel)) return;
        const Floats place = (0.5f / LOG2E * log2_of(parallel ? theirs / o.squared : all(1)) - FIRST_BIN) / BIN + 1;
        const Ints bin = __builtin_convertvector(clamped(place, all(0), all(BINS + 1)), Ints) & parallel;
        UNROLL for (int i = 1; i <= BINS; i++) histogram[i] -= bin == i;
    });
    int peak = 1, most = -1;
    for (int i = 1; i <= BINS; i++) {
        const int votes = sum_of(__builtin_convertvector(histogram[i - 1] + 2 * histogram[i] + histogram[i + 1], Floats));
        if (votes > most) most = votes, peak = i;
    }
    const float shrink = std::exp(-FIRST_BIN - BIN * (peak - 0.5f));

    std::vector<int32_t> votes(count + LANES);
    each_pair([&](size_t a, size_t b, const Offsets& o) {
        const Floats dx = o.x - shrink * o.there_x, dy = o.y - shrink * o.there_y, allowed = STRETCH * root(o.squared) + NOISE;
        const Ints agrees = o.near & (dx * dx + dy * dy < allowed * allowed);
        if (!any(agrees)) return;
        store(&votes[b], load<Ints>(&votes[b]) - agrees);
        votes[a] -= sum_of(__builtin_convertvector(agrees, Floats));
    });
    for (size_t m = 0; m < count; m++) supporters[order[m]] = votes[m];
}

void drop_unsupported(const double* pixels, size_t count, const Keyframe& keyframe, float reach, int32_t* partners) {
    std::vector<size_t> matched;
    std::vector<double> here, there;
    for (size_t i = 0; i < count; i++) {
        if (partners[i] < 0) continue;
        const float* point = keyframe.points + 3 * size_t(partners[i]);
        auto along = [&](const double* row) { return row[0] * point[0] + row[1] * point[1] + row[2] * point[2] + row[3]; };
        const Camera& camera = keyframe.camera;
        const double depth = std::max(along(camera.pose[2]), 1e-9);
        matched.push_back(i), here.push_back(pixels[2 * i]), here.push_back(pixels[2 * i + 1]);
        there.push_back(camera.fx * along(camera.pose[0]) / depth), there.push_back(camera.fy * along(camera.pose[1]) / depth);
    }
    std::vector<int32_t> supporters(matched.size());
    count_supporters(here.data(), there.data(), matched.size(), reach, supporters.data());
    for (size_t m = 0; m < matched.size(); m++)
        if (supporters[m] < SUPPORTERS) partners[matched[m]] = -1;
}

}  // namespace

void match_keyframes(const int8_t* descriptors, const double* pixels, size_t count, int channels, const std::vector<Keyframe>& keyframes,
                     float reach, int32_t* partners, int threads) {
    auto match = [&](size_t k, int team) {
        const Keyframe& keyframe = keyframes[k];
        if (keyframe.features) mutual_nearest(descriptors, count, keyframe.features, keyframe.count, channels, partners + k * count, nullptr, team);
    };
    // Each thread takes whole keyframes, and they share those that are left over.
    const size_t whole = keyframes.size() / threads * threads;
    for (size_t k = whole; k < keyframes.size(); k++) match(k, threads);
#pragma omp parallel for schedule(dynamic) num_threads(threads) if (keyframes.size() > 1)
    for (size_t k = 0; k < keyframes.size(); k++) {
        if (k < whole) match(k, 1);
        drop_unsupported(pixels, count, keyframes[k], reach, partners + k * count);
    }
}
