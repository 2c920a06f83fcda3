// Where in the image a pose is supported. kernels/evidence.py describes it.
#include <numeric>

#include "linear_system.h"
#include "refinement.h"

namespace {

constexpr double NEAR = 1.5;         // pixels of its own level, across a patch's edges
constexpr double MIN_TEXTURE = 0.5;  // well-textured patches that it takes to test a tile
constexpr double WELL_TEXTURED = 0.7;  // the quantile of contrast from which a patch counts in full
constexpr size_t STRONGEST = 1024;   // keypoints, which mark where the image has texture
constexpr int PATCHES_TO_HOLD = 3, KEYPOINTS_TO_HOLD = 2;  // a region

// Sums over a grid on the unit square. What lands outside counts at the nearest edge.
template <int SIDE>
struct Grid {
    Affine to_unit_square;
    std::array<double, SIDE * SIDE> sums{};

    void add(const double* pixel, double weight = 1) {
        auto cell = [&](const auto& row) { return int(clamped(SIDE * (row[0] * pixel[0] + row[1] * pixel[1] + row[2]), 0.0, SIDE - 1.0)); };
        sums[cell(to_unit_square[1]) * SIDE + cell(to_unit_square[0])] += weight;
    }
    double total() const { return std::accumulate(sums.begin(), sums.end(), 0.0); }
    double share_with(double enough) const {
        return std::count_if(sums.begin(), sums.end(), [&](double sum) { return sum >= enough; }) / double(SIDE * SIDE);
    }
};

Grid<REGIONS> regions_of(const Framing& framing) { return {{{{1.0 / framing.width, 0, 0}, {0, 1.0 / framing.height, 0}}}}; }

// Weights from 0 to 1. A patch that is blank in either image says nothing.
std::vector<double> texture_of(const Alignment& level) {
    std::vector<double> weights(level.found.count, 1), sorted(level.found.count);
    for (float PatchFit::*contrast : {&PatchFit::from_contrast, &PatchFit::to_contrast}) {
        for (size_t i = 0; i < sorted.size(); i++) sorted[i] = level.fits[i].*contrast;
        const double full = at_rank(sorted, size_t(WELL_TEXTURED * sorted.size()), 0) + 1e-9;
        for (size_t i = 0; i < weights.size(); i++) weights[i] = lesser(weights[i], level.fits[i].*contrast / full);
    }
    for (double& weight : weights) weight *= weight;
    return weights;
}

}  // namespace

Gathered Alignment::usable(size_t room_for_more) const {
    Gathered chosen;
    chosen.reserve(found.count + room_for_more);
    for (size_t i = 0; i < found.count; i++)
        if (alike(i)) chosen.append(found, i);
    return chosen;
}

std::vector<double> Alignment::errors(const Camera& at) const {
    std::vector<double> errors(found.count);
    errors_across_edges(found, at, errors.data());
    for (double& error : errors) error /= size;
    return errors;
}

Support patch_support(const std::vector<Alignment>& levels, const Camera& at, const Framing& framing) {
    // Half size forgives blur, noise and the map's small faults.
    const Alignment &finest = levels[0], &halved = levels[finest.size == 1 && levels.size() > 1];
    std::vector<double> errors = finest.errors(at), of_alike, of_inliers;
    for (size_t i = 0; i < errors.size(); i++) {
        if (finest.alike(i)) of_alike.push_back(errors[i]);
        if (finest.alike(i) && errors[i] < NEAR) of_inliers.push_back(errors[i]);
    }
    if (&halved != &finest) errors = halved.errors(at);
    const std::vector<double> texture = texture_of(halved);
    Grid<TILES> tested{framing.to_photo}, confirmed{framing.to_photo};
    Grid<REGIONS> regions = regions_of(framing);
    for (size_t i = 0; i < errors.size(); i++) {
        const double* pixel = halved.found.pixels + 2 * i;
        tested.add(pixel, texture[i]);
        if (halved.alike(i) && errors[i] < NEAR) confirmed.add(pixel, texture[i]), regions.add(pixel);
    }
    Support support{};
    support.inliers = of_inliers.size(), support.inlier_ratio = support.inliers / std::max<size_t>(1, of_alike.size());
    support.agreement = confirmed.total() / (tested.total() + 1e-9), support.spread = regions.share_with(PATCHES_TO_HOLD);
    support.error = middle(of_inliers) * finest.size, support.typical_error = middle(of_alike) * finest.size;
    for (int tile = 0; tile < TILES * TILES; tile++)
        support.tiles[tile] = tested.sums[tile] > MIN_TEXTURE ? confirmed.sums[tile] / tested.sums[tile] : NAN;
    return support;
}

Support keypoint_support(const KeypointMatches& matches, const double* detected, size_t detected_count, const Camera& at, const Framing& framing) {
    std::vector<double> errors(matches.count), of_inliers;
    reprojection_errors(matches.pixels, matches.points, matches.count, at, errors.data());
    std::vector<bool> matched(matches.keypoint_count), fitting(matches.keypoint_count);
    Grid<TILES> confirmed{framing.to_photo}, tested{framing.to_photo};
    Grid<REGIONS> regions = regions_of(framing);
    for (size_t i = 0; i < matches.count; i++) {
        const int64_t keypoint = matches.keypoints[i];
        matched[keypoint] = true;
        if (!(errors[i] < matches.inlier)) continue;
        if (!fitting[keypoint]) confirmed.add(matches.pixels + 2 * i), regions.add(matches.pixels + 2 * i);
        fitting[keypoint] = true, of_inliers.push_back(errors[i]);
    }
    const size_t strongest = std::min({STRONGEST, detected_count / 2 + 1, detected_count});
    for (size_t i = 0; i < strongest; i++) tested.add(detected + 2 * i);
    Support support{};
    for (int tile = 0; tile < TILES * TILES; tile++)
        support.tiles[tile] = confirmed.sums[tile] > 0, support.agreement += support.tiles[tile] * tested.sums[tile];
    support.agreement /= std::max<size_t>(1, strongest), support.spread = regions.share_with(KEYPOINTS_TO_HOLD);
    support.inliers = confirmed.total();
    support.inlier_ratio = support.inliers / std::max<size_t>(1, std::count(matched.begin(), matched.end(), true));
    support.error = middle(of_inliers), support.score = msac_score(matches, at);
    return support;
}
