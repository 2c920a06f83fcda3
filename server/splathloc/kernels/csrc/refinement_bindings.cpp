// The Python side of refinement.h.
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>

#include <cstring>

#include "bindings.h"
#include "refinement.h"

namespace {

using Found = std::array<Doubles, 4>;
using Posed = std::pair<Doubles, Lens>;
using Matches = std::tuple<Array<const int64_t>, Doubles, Doubles, Doubles, Array<const bool>, std::array<double, 4>>;
using Frame = std::tuple<int, int, Affine>;

Camera camera_from(const Posed& posed) { return ::camera_from(posed.first, posed.second); }

KeypointMatches matches_from(const Matches& given) {
    const auto& [keypoints, pixels, points, slack, measured, limits] = given;
    const size_t count = extent(keypoints, 0, "keypoints");
    const int64_t* indices = checked(keypoints, {count}, "keypoints");
    require(std::all_of(indices, indices + count, [](int64_t i) { return i >= 0 && i < 1 << 20; }), "keypoints");
    return {{checked(pixels, {count, 2}, "pixels"), checked(points, {count, 3}, "points"), checked(slack, {count, 3}, "slack"), count},
            {limits[0], limits[1], limits[2], limits[3]},
            indices,
            checked(measured, {count}, "measured"),
            count ? size_t(*std::max_element(indices, indices + count)) + 1 : 0};
}

Framing framing_from(const Frame& frame) { return {std::get<0>(frame), std::get<1>(frame), std::get<2>(frame)}; }

// A struct of doubles, as a row of them.
template <class Record>
void write(const Record& record, const Array<double>& row, const char* name) {
    std::memcpy(checked(row, {sizeof record / sizeof(double)}, name), &record, sizeof record);
}

double score(Matches matches, Posed at) { return msac_score(matches_from(matches), camera_from(at)); }

size_t nearby(Matches given, Posed at, std::array<Array<double>, 4> found) {
    const KeypointMatches matches = matches_from(given);
    const auto out = correspondence_arrays(found, matches.count);
    const Gathered near = near_correspondences(matches, camera_from(at));
    int column = 0;
    for (const auto* values : {&near.pixels, &near.points, &near.whitening, &near.weights}) std::copy(values->begin(), values->end(), out[column++]);
    return near.weights.size();
}

void descend(Matches matches, Posed from, Doubles scales, Doubles reaches, double settled, size_t fewest, Doubles ridge, Array<double> solved) {
    const size_t steps = extent(scales, 0, "scales");
    const Descent descent{checked(scales, {steps}, "scales"), checked(reaches, {steps}, "reaches"), steps, settled, fewest,
                          checked(ridge, {UNKNOWNS}, "ridge")};
    nb::gil_scoped_release unlocked;
    Camera camera = camera_from(from);
    solve_with_slack(matches_from(matches), descent, camera);
    write_pose(camera, solved);
}

void of_patches(std::vector<std::tuple<Found, In, int>> given, float alike_from, Posed at, Frame frame, Array<double> support) {
    require(!given.empty(), "levels");
    std::vector<Alignment> levels;
    for (const auto& [arrays, fits, size] : given) {
        const Correspondences found = correspondences_from(arrays);
        levels.push_back({found, reinterpret_cast<const PatchFit*>(checked(fits, {found.count, 8}, "fits")), size, alike_from});
    }
    nb::gil_scoped_release unlocked;
    write(patch_support(levels, camera_from(at), framing_from(frame)), support, "support");
}

void of_keypoints(Matches matches, Doubles detected, Posed at, Frame frame, Array<double> support) {
    const size_t count = extent(detected, 0, "detected");
    nb::gil_scoped_release unlocked;
    write(keypoint_support(matches_from(matches), checked(detected, {count, 2}, "detected"), count, camera_from(at), framing_from(frame)),
          support, "support");
}

using Weighed = std::tuple<Found, std::optional<Found>, Posed, WarpValues, std::optional<Doubles>>;

void certainty(std::vector<Weighed> given, double loss_scale, Doubles ridge, Array<double> out) {
    std::vector<WeighedView> views;
    for (const auto& [patches, keypoints, at, warp, steps] : given)
        views.push_back({correspondences_from(patches), keypoints ? correspondences_from(*keypoints) : Correspondences{}, camera_from(at),
                         warp_from(warp), steps ? checked(*steps, {POSE_UNKNOWNS, POSE_UNKNOWNS}, "steps") : nullptr});
    nb::gil_scoped_release unlocked;
    write(pose_certainty(views, loss_scale, checked(ridge, {UNKNOWNS}, "ridge")), out, "certainty");
}

// The query's band-passed plane, the stride, the scales of the loss, and room for the patches.
using Level = std::tuple<In, int, std::vector<double>, std::array<Array<double>, 4>, Out>;
// Each level's count of patches, whether keypoints held the pose, and the seconds of solving.
using Summary = std::tuple<std::vector<size_t>, bool, double>;

Summary one_round(std::array<In, 3> render, Posed drawn, float solid, std::vector<Level> levels, int size, Optional<const bool> covered, Posed from,
                  Frame frame, std::optional<std::tuple<Matches, Doubles, double>> keypoints, WarpValues warp, bool held, int iterations,
                  float alike_from, size_t fewest, Doubles ridge, std::array<Array<double>, 2> poses,
                  std::array<Array<double>, 3> records, int threads) {
    RoundPlan plan{rendered_level(render, 1, camera_from(drawn), solid), {}, framing_from(frame), {}, nullptr, 0, 0,
                   warp_from(warp), held, iterations, alike_from, fewest, checked(ridge, {UNKNOWNS}, "ridge")};
    const Camera start = camera_from(from);
    require(!levels.empty() && levels.size() <= 4 && size > 0 && size <= 8, "levels");
    for (const auto& [query, stride, scales, found, fits] : levels) {
        const int above = plan.levels.size(), width = plan.render.grey.width >> above, height = plan.render.grey.height >> above;
        require(width > 0 && height > 0 && !scales.empty(), "a level");
        const AlignedPatches room = room_for_patches(found, fits, width, height, stride);
        plan.levels.push_back({query_level(query, size << above, start, covered), stride, scales, room});
    }
    if (keypoints) {
        const auto& [matches, detected, weight] = *keypoints;
        plan.matches = matches_from(matches), plan.keypoint_weight = weight, plan.detected_count = extent(detected, 0, "detected");
        plan.detected = checked(detected, {plan.detected_count, 2}, "detected");
    }
    nb::gil_scoped_release unlocked;
    const Round round = align_and_weigh(plan, start, team(threads));
    write(round.patches, records[0], "support"), write(round.keypoints, records[1], "support"), write(round.certainty, records[2], "certainty");
    std::vector<size_t> counts;
    for (const Alignment& level : round.levels) counts.push_back(level.found.count);
    write_pose(round.camera, poses[0]), write_pose(round.before_finest, poses[1]);
    return {counts, round.anchored, round.solving_seconds};
}

}  // namespace

void bind_refinement(nb::module_& m) {
    m.attr("support_size") = sizeof(Support) / sizeof(double), m.attr("certainty_size") = sizeof(Certainty) / sizeof(double);
    m.def("msac_score", score, nb::arg("matches"), nb::arg("at"));
    m.def("near_correspondences", nearby, nb::arg("matches"), nb::arg("at"), arg("found"));
    m.def("solve_with_slack", descend, nb::arg("matches"), nb::arg("start"), arg("scales"), arg("reaches"), nb::arg("settled"),
          nb::arg("fewest"), arg("ridge"), arg("solved"));
    m.def("patch_support", of_patches, nb::arg("levels"), nb::arg("alike_from"), nb::arg("at"), nb::arg("framing"), arg("support"));
    m.def("keypoint_support", of_keypoints, nb::arg("matches"), nb::arg("detected"), nb::arg("at"), nb::arg("framing"), arg("support"));
    m.def("pose_certainty", certainty, nb::arg("views"), nb::arg("loss_scale"), arg("ridge"), arg("certainty"));
    m.def("align_and_weigh", one_round, arg("render"), nb::arg("drawn"), nb::arg("solid"), arg("levels"), arg("size"), arg("covered").none(),
          nb::arg("start"), nb::arg("framing"), nb::arg("keypoints").none(), nb::arg("warp"), nb::arg("held"), arg("iterations"),
          nb::arg("alike_from"), nb::arg("fewest"), arg("ridge"), arg("poses"), arg("records"), arg("threads"));
}
