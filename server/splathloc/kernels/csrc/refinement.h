// A round of refinement and its parts. kernels/{matches,evidence,round}.py describe them.
#pragma once

#include <array>

#include "kernels.h"

// Correspondences that own their arrays.
struct Gathered {
    std::vector<double> pixels, points, whitening, weights;

    void append(const Correspondences& from, size_t i) {
        for (int k = 0; k < 2; k++) pixels.push_back(from.pixels[2 * i + k]);
        for (int k = 0; k < 3; k++) points.push_back(from.points[3 * i + k]), whitening.push_back(from.whitening[3 * i + k]);
        weights.push_back(from.weights[i]);
    }
    void reserve(size_t count) { pixels.reserve(2 * count), points.reserve(3 * count), whitening.reserve(3 * count), weights.reserve(count); }
    operator Correspondences() const { return {pixels.data(), points.data(), whitening.data(), weights.data(), weights.size()}; }
};

struct Tolerances { double sigma, inlier, near, displaced; };  // pixels
struct KeypointMatches : UncertainPoints, Tolerances {
    const int64_t* keypoints;  // each under keypoint_count
    const bool* measured;
    size_t keypoint_count;
};
double msac_score(const KeypointMatches&, const Camera&);
Gathered near_correspondences(const KeypointMatches&, const Camera&);
// A scale of the loss and a reach for each step. At the last scale, a step that moves the camera by under `settled` ends it.
struct Descent { const double *scales, *reaches; size_t steps; double settled; size_t fewest; const double* ridge; };
// Slides the points and polishes, in turn.
void solve_with_slack(const KeypointMatches&, const Descent&, Camera&);

// One level's patches. Its pixels are `size` of those that the correspondences are in.
struct Alignment {
    Correspondences found;
    const PatchFit* fits;
    int size;
    float alike_from;  // the correlation

    bool alike(size_t i) const { return fits[i].correlation > alike_from; }
    Gathered usable(size_t room_for_more = 0) const;
    // In its own pixels. A slide along a patch's own edge does not count.
    std::vector<double> errors(const Camera&) const;
};

constexpr int REGIONS = 4, TILES = 14;  // along each side of the image
using Affine = std::array<std::array<double, 3>, 2>;
struct Framing { int width, height; Affine to_photo; };  // from pixels to shares of the photo's sides
struct Support { double inliers, inlier_ratio, agreement, spread, error, typical_error, score, tiles[TILES * TILES]; };
// The levels are those of one render, finest first.
Support patch_support(const std::vector<Alignment>&, const Camera&, const Framing&);
// `detected` are the pixels of all the query's keypoints, strongest first.
Support keypoint_support(const KeypointMatches&, const double* detected, size_t detected_count, const Camera&, const Framing&);

// `steps` is 6x6, and turns a step of the first view into one of this view. It is null for the first, whose camera alone is weighed.
struct WeighedView { Correspondences patches, keypoints; Camera camera; Warp warp; const double* steps; };
struct Certainty {
    double depth, covariance[POSE_UNKNOWNS][POSE_UNKNOWNS];
    double camera_step[CAMERA_UNKNOWNS], camera_covariance[CAMERA_UNKNOWNS][CAMERA_UNKNOWNS], step_per_camera[POSE_UNKNOWNS][CAMERA_UNKNOWNS];
};
// `ridge` has an entry for each of the UNKNOWNS.
Certainty pose_certainty(const std::vector<WeighedView>&, double loss_scale, const double* ridge);

struct LevelPlan { QueryLevel query; int stride; std::vector<double> loss_scales; AlignedPatches out; };
struct RoundPlan {
    RenderedLevel render;           // at the finest level's size, and not yet filtered
    std::vector<LevelPlan> levels;  // finest first, each half the size of the one before
    Framing framing;
    KeypointMatches matches;  // may be empty
    const double* detected;
    size_t detected_count;
    double keypoint_weight;
    Warp warp;
    bool held;
    int iterations;
    float alike_from;
    size_t fewest;
    const double* ridge;
};
struct Round {
    Camera camera, before_finest;
    std::vector<Alignment> levels;
    Support patches, keypoints;
    Certainty certainty;
    bool anchored;  // whether keypoints lay near the start
    double solving_seconds;
};
Round align_and_weigh(const RoundPlan&, const Camera& start, int threads);
