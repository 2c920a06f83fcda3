// The Python side of the kernels that solve for a pose and weigh it.
#include "bindings.h"

namespace {

Correspondences correspondences_from(const std::array<Doubles, 4>& arrays) {
    const size_t count = extent(arrays[0], 0, "pixels");
    const auto [pixels, points, whitening, weights] = correspondence_arrays(arrays, count);
    return {pixels, points, whitening, weights, count};
}

// Returns the factor on the focal length.
double solve(std::array<Doubles, 4> arrays, Doubles pose, Lens lens, double reach, size_t fewest, Doubles ridge,
             std::vector<double> scales, double max_zoom, Array<double> solved) {
    const size_t unknowns = extent(ridge, 0, "ridge");
    require(unknowns <= 7, "ridge");
    nb::gil_scoped_release unlocked;
    Camera camera = camera_from(pose, lens);
    polish(correspondences_from(arrays), reach, fewest, checked(ridge, {unknowns}, "ridge"), unknowns, scales.data(), scales.size(), max_zoom, camera);
    std::copy_n(&camera.pose[0][0], 12, checked(solved, {3, 4}, "solved"));
    return camera.fx / lens[0];
}

void reproject(Doubles pixels, Doubles points, Doubles pose, Lens lens, Array<double> errors) {
    const size_t count = extent(pixels, 0, "pixels");
    reprojection_errors(checked(pixels, {count, 2}, "pixels"), checked(points, {count, 3}, "points"), count, camera_from(pose, lens),
                        checked(errors, {count}, "errors"));
}

void across_edges(std::array<Doubles, 4> arrays, Doubles pose, Lens lens, Array<double> errors) {
    const Correspondences found = correspondences_from(arrays);
    errors_across_edges(found, camera_from(pose, lens), checked(errors, {found.count}, "errors"));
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

void slide(Doubles pixels, Doubles points, Doubles slack, Doubles pose, Lens lens, double sigma, Array<double> slid_pixels,
           Array<double> slid_points, Array<double> whitening) {
    const UncertainPoints found = uncertain_from(pixels, points, slack);
    slide_points(found, camera_from(pose, lens), sigma, checked(slid_pixels, {found.count, 2}, "slid_pixels"),
                 checked(slid_points, {found.count, 3}, "slid_points"), checked(whitening, {found.count, 3}, "whitening"));
}

// Returns the factor on the focal length.
double descend(Doubles pixels, Doubles points, Doubles slack, Array<const int64_t> keypoints, Doubles pose, Lens lens, double sigma,
               Doubles scales, Doubles reaches, double settled, size_t fewest, Doubles ridge, double max_zoom, Array<double> solved) {
    const UncertainPoints found = uncertain_from(pixels, points, slack);
    const size_t steps = extent(scales, 0, "scales"), unknowns = extent(ridge, 0, "ridge");
    const int64_t* indices = checked(keypoints, {found.count}, "keypoints");
    require(std::all_of(indices, indices + found.count, [](int64_t i) { return i >= 0 && i < 1 << 20; }), "keypoints");
    require(unknowns <= 7, "ridge");
    const Descent descent{checked(scales, {steps}, "scales"), checked(reaches, {steps}, "reaches"), steps, settled, fewest,
                          checked(ridge, {unknowns}, "ridge"), int(unknowns), max_zoom};
    nb::gil_scoped_release unlocked;
    Camera camera = camera_from(pose, lens);
    solve_with_slack(found, indices, found.count ? *std::max_element(indices, indices + found.count) + 1 : 0, sigma, descent, camera);
    std::copy_n(&camera.pose[0][0], 12, checked(solved, {3, 4}, "solved"));
    return camera.fx / lens[0];
}

double normals(std::array<Doubles, 4> arrays, Doubles pose, Lens lens, double scale, Doubles cuts, Array<double> matrices) {
    const size_t grid = extent(cuts, 1, "cuts") + 1;
    require(grid <= 64, "cuts");
    nb::gil_scoped_release unlocked;
    return normal_matrices(correspondences_from(arrays), camera_from(pose, lens), scale, checked(cuts, {2, grid - 1}, "cuts"), grid,
                           checked(matrices, {grid * grid, 8, 8}, "matrices"));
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
                                        fewest, checked(ridge, {6}, "ridge"), cameras, team(threads));
    for (const Camera& camera : cameras) out = std::copy_n(&camera.pose[0][0], 12, out);
    return inliers;
}

// Returns the factor on the focal length, and that on the correspondences that fit.
std::array<double, 2> shutter(std::array<Doubles, 4> arrays, Doubles times, Doubles pose, Lens lens, bool free_focal,
                              std::vector<std::vector<double>> scales, double max_zoom, Array<double> solved, Array<double> rate) {
    const Correspondences found = correspondences_from(arrays);
    require(!scales.empty() && !scales.back().empty(), "scales");
    nb::gil_scoped_release unlocked;
    Camera camera = camera_from(pose, lens);
    const double gain = fit_rolling_shutter(found, checked(times, {found.count}, "times"), free_focal, scales, max_zoom, camera, checked(rate, {3}, "rate"));
    std::copy_n(&camera.pose[0][0], 12, checked(solved, {3, 4}, "solved"));
    return {camera.fx / lens[0], gain};
}

void tally(Doubles pixels, Doubles weights, Doubles to_cells, Array<double> sums) {
    const size_t count = extent(pixels, 0, "pixels"), side = extent(sums, 0, "sums");
    require(side > 0 && side <= MAX_SIDE, "sums");
    sum_by_cell(checked(pixels, {count, 2}, "pixels"), weights.is_valid() ? checked(weights, {count}, "weights") : nullptr, count,
                checked(to_cells, {2, 3}, "to_cells"), side, checked(sums, {side, side}, "sums"));
}

void jackknife(Doubles normals, Doubles noise, Doubles ridge, Array<double> covariance) {
    const size_t regions = extent(normals, 0, "normals"), unknowns = extent(ridge, 0, "ridge");
    require(regions > 0 && unknowns <= 7, "normals or ridge");
    pose_covariance(checked(normals, {regions, 8, 8}, "normals"), regions, checked(noise, {unknowns, unknowns}, "noise"),
                    checked(ridge, {unknowns}, "ridge"), unknowns, checked(covariance, {unknowns, unknowns}, "covariance"));
}

}  // namespace

void bind_solver(nb::module_& m) {
    m.def("errors_across_edges", across_edges, nb::arg("found"), arg("pose"), nb::arg("lens"), arg("errors"));
    m.def("polish", solve, nb::arg("found"), arg("pose"), nb::arg("lens"), nb::arg("reach"), nb::arg("fewest"), arg("ridge"),
          nb::arg("scales"), nb::arg("max_zoom"), arg("solved"));
    m.def("reprojection_errors", reproject, nb::arg("pixels"), nb::arg("points"), arg("pose"), nb::arg("lens"), arg("errors"));
    m.def("errors_with_slack", with_slack, nb::arg("pixels"), nb::arg("points"), nb::arg("slack"), arg("pose"), nb::arg("lens"),
          nb::arg("sigma"), arg("errors"));
    m.def("slide_points", slide, nb::arg("pixels"), nb::arg("points"), nb::arg("slack"), arg("pose"), nb::arg("lens"), nb::arg("sigma"),
          arg("slid_pixels"), arg("slid_points"), arg("whitening"));
    m.def("solve_with_slack", descend, nb::arg("pixels"), nb::arg("points"), nb::arg("slack"), nb::arg("keypoints"), arg("pose"),
          nb::arg("lens"), nb::arg("sigma"), arg("scales"), arg("reaches"), nb::arg("settled"), nb::arg("fewest"), arg("ridge"),
          nb::arg("max_zoom"), arg("solved"));
    m.def("normal_matrices", normals, nb::arg("found"), arg("pose"), nb::arg("lens"), nb::arg("scale"), nb::arg("cuts"), arg("matrices"));
    m.def("search_pose", search, nb::arg("pixels"), nb::arg("points"), nb::arg("slack").none(), nb::arg("viewpoint"), nb::arg("lens"),
          nb::arg("threshold"), arg("most_points"), arg("hypotheses"), nb::arg("least_share"), arg("pose"), arg("threads"));
    m.def("find_consensus", consensus, nb::arg("found"), nb::arg("viewpoint"), nb::arg("lenses"), nb::arg("threshold"), arg("most_points"),
          arg("hypotheses"), arg("fewest"), arg("ridge"), arg("poses"), arg("threads"));
    m.def("fit_rolling_shutter", shutter, nb::arg("found"), nb::arg("times"), arg("pose"), nb::arg("lens"), nb::arg("free_focal"),
          nb::arg("scales"), nb::arg("max_zoom"), arg("solved"), arg("rate"));
    m.def("sum_by_cell", tally, nb::arg("pixels"), nb::arg("weights").none(), nb::arg("to_cells"), arg("sums"));
    m.def("pose_covariance", jackknife, nb::arg("normals"), nb::arg("noise"), nb::arg("ridge"), arg("covariance"));
}
