// The Python side of the kernels that solve for a pose.
#include "bindings.h"

namespace {

void solve(std::array<Doubles, 4> arrays, Doubles pose, Lens lens, double reach, size_t fewest, Doubles ridge, std::vector<double> scales,
           Array<double> solved) {
    nb::gil_scoped_release unlocked;
    Camera camera = camera_from(pose, lens);
    polish(correspondences_from(arrays), reach, fewest, checked(ridge, {UNKNOWNS}, "ridge"), scales.data(), scales.size(), camera);
    write_pose(camera, solved);
}

void reproject(Doubles pixels, Doubles points, Doubles pose, Lens lens, Array<double> errors) {
    const size_t count = extent(pixels, 0, "pixels");
    reprojection_errors(checked(pixels, {count, 2}, "pixels"), checked(points, {count, 3}, "points"), count, camera_from(pose, lens),
                        checked(errors, {count}, "errors"));
}

UncertainPoints uncertain_from(const Doubles& pixels, const Doubles& points, const Doubles& slack) {
    const size_t count = extent(pixels, 0, "pixels");
    return {checked(pixels, {count, 2}, "pixels"), checked(points, {count, 3}, "points"),
            slack.is_valid() ? checked(slack, {count, 3}, "slack") : nullptr, count};
}

void with_slack(Doubles pixels, Doubles points, Doubles slack, Doubles pose, Lens lens, double sigma, Array<double> errors) {
    const UncertainPoints found = uncertain_from(pixels, points, slack);
    errors_with_slack(found, camera_from(pose, lens), sigma, checked(errors, {found.count}, "errors"));
}

Sampling sampling_from(size_t count, double threshold, size_t points, int hypotheses) {
    require(count < 1u << 31 && points > 0 && hypotheses < 1 << 24, "a count");
    return {threshold, points, hypotheses};
}

int search(Doubles pixels, Doubles points, Doubles slack, Doubles viewpoint, Lens lens, double threshold, size_t most_points,
           int hypotheses, double least_share, Array<double> pose, int threads) {
    const UncertainPoints found = uncertain_from(pixels, points, slack);
    Camera camera{{}, lens[0], lens[1], lens[2], lens[3]};
    nb::gil_scoped_release unlocked;
    const int inliers = search_pose(found, checked(viewpoint, {3}, "viewpoint"), sampling_from(found.count, threshold, most_points, hypotheses),
                                    least_share, camera, team(threads));
    std::copy_n(&camera.pose[0][0], 12, checked(pose, {3, 4}, "pose"));
    return inliers;
}

// For each lens, the number of inliers.
std::vector<int> consensus(std::array<Doubles, 4> arrays, Doubles viewpoint, std::vector<Lens> lenses, double threshold, size_t most_points,
                           int hypotheses, size_t fewest, Doubles ridge, Array<double> poses, int threads) {
    const Correspondences found = correspondences_from(arrays);
    double* out = checked(poses, {lenses.size(), 3, 4}, "poses");
    std::vector<Camera> cameras;
    for (const Lens& lens : lenses) cameras.push_back({{}, lens[0], lens[1], lens[2], lens[3]});
    nb::gil_scoped_release unlocked;
    const auto inliers = find_consensus(found, checked(viewpoint, {3}, "viewpoint"), sampling_from(found.count, threshold, most_points, hypotheses),
                                        fewest, checked(ridge, {UNKNOWNS}, "ridge"), cameras, team(threads));
    for (const Camera& camera : cameras) out = std::copy_n(&camera.pose[0][0], 12, out);
    return inliers;
}

double with_camera(std::array<Doubles, 4> arrays, Doubles pose, Lens lens, WarpValues warp, Doubles information, Doubles target,
                   std::vector<double> scales, Array<double> step) {
    nb::gil_scoped_release unlocked;
    return camera_step(correspondences_from(arrays), camera_from(pose, lens), warp_from(warp), checked(information, {UNKNOWNS}, "information"),
                       checked(target, {UNKNOWNS}, "target"), scales, checked(step, {UNKNOWNS}, "step"));
}

}  // namespace

void bind_solver(nb::module_& m) {
    m.def("polish", solve, nb::arg("found"), arg("pose"), nb::arg("lens"), nb::arg("reach"), nb::arg("fewest"), arg("ridge"),
          nb::arg("scales"), arg("solved"));
    m.def("reprojection_errors", reproject, nb::arg("pixels"), nb::arg("points"), arg("pose"), nb::arg("lens"), arg("errors"));
    m.def("errors_with_slack", with_slack, nb::arg("pixels"), nb::arg("points"), nb::arg("slack"), arg("pose"), nb::arg("lens"),
          nb::arg("sigma"), arg("errors"));
    m.def("search_pose", search, nb::arg("pixels"), nb::arg("points"), nb::arg("slack").none(), nb::arg("viewpoint"), nb::arg("lens"),
          nb::arg("threshold"), arg("most_points"), arg("hypotheses"), nb::arg("least_share"), arg("pose"), arg("threads"));
    m.def("find_consensus", consensus, nb::arg("found"), nb::arg("viewpoint"), nb::arg("lenses"), nb::arg("threshold"), arg("most_points"),
          arg("hypotheses"), arg("fewest"), arg("ridge"), arg("poses"), arg("threads"));
    m.def("camera_step", with_camera, nb::arg("found"), arg("pose"), nb::arg("lens"), nb::arg("warp"), arg("information"), arg("target"),
          nb::arg("scales"), arg("step"));
}
