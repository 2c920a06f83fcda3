// A round of refinement: aligns a render's patches from coarse to fine, solves after each level, and weighs the pose.
#include <chrono>
#include <cmath>

#include "refinement.h"

namespace {

class Stopwatch {
    using Clock = std::chrono::steady_clock;
    double& seconds;
    Clock::time_point start = Clock::now();

public:
    explicit Stopwatch(double& total) : seconds(total) {}
    ~Stopwatch() { seconds += std::chrono::duration<double>(Clock::now() - start).count(); }
};

// The plane at successive half sizes. They last until this thread's next call.
std::vector<Plane> halvings(Plane grey, size_t count, int threads) {
    thread_local AlignedFloats storage;
    float* room = storage.resized(size_t(grey.width) * grey.height / 3);
    std::vector<Plane> planes{grey};
    while (planes.size() < count) {
        shrink(planes.back(), 0, 2, room, threads);
        planes.push_back({room, planes.back().width / 2, planes.back().height / 2});
        room += size_t(planes.back().width) * planes.back().height;
    }
    return planes;
}

Alignment aligned(const RoundPlan& plan, size_t level, Plane grey, const Camera& at, bool wary, int threads) {
    thread_local AlignedFloats storage;
    float* filtered = storage.resized(size_t(grey.width) * grey.height);
    band_pass(grey, filtered, threads);
    RenderedLevel render = plan.render;
    render.grey = {filtered, grey.width, grey.height}, render.size = 1 << level;
    const LevelPlan& own = plan.levels[level];
    QueryLevel query = own.query;
    query.camera = at;
    const size_t count = align_level(render, query, own.stride, plan.iterations, wary ? plan.alike_from : 0, own.out, threads);
    return {{own.out.pixels, own.out.points, own.out.whitening, own.out.weights, count}, own.out.fits, query.size, plan.alike_from};
}

void weigh(const RoundPlan& plan, Round& round) {
    const Gathered patches = round.levels[0].usable(), keypoints = near_correspondences(plan.matches, round.camera);
    const WeighedView view{patches, keypoints, round.camera, plan.warp, nullptr};
    round.certainty = pose_certainty({view}, plan.levels[0].loss_scales.back(), plan.ridge);
    round.patches = patch_support(round.levels, round.camera, plan.framing);
    if (plan.matches.count) round.keypoints = keypoint_support(plan.matches, plan.detected, plan.detected_count, round.camera, plan.framing);
}

}  // namespace

Round align_and_weigh(const RoundPlan& plan, const Camera& start, int threads) {
    Round round{start, start, std::vector<Alignment>(plan.levels.size())};
    Gathered anchors = near_correspondences(plan.matches, start);
    for (double& weight : anchors.weights) weight *= plan.keypoint_weight;
    const Correspondences keypoints = anchors;
    const std::vector<Plane> greys = halvings(plan.render.grey, plan.levels.size(), threads);
    for (size_t level = plan.levels.size(); level--;) {
        round.before_finest = round.camera;
        round.levels[level] = aligned(plan, level, greys[level], round.camera, keypoints.count > 0, threads);
        const Stopwatch timed(round.solving_seconds);
        Gathered found = round.levels[level].usable(keypoints.count);
        for (size_t i = 0; i < keypoints.count; i++) found.append(keypoints, i);
        const std::vector<double>& scales = plan.levels[level].loss_scales;
        polish(found, INFINITY, plan.fewest, plan.ridge, scales.data(), scales.size(), round.camera);
    }
    if (plan.held) round.camera = start;
    round.anchored = keypoints.count > 0;
    {
        const Stopwatch timed(round.solving_seconds);
        weigh(plan, round);
    }
    return round;
}
