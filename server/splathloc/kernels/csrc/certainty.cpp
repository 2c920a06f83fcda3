// How certain a pose is. kernels/evidence.py describes it.
#include "linear_system.h"
#include "refinement.h"

namespace {

constexpr int TERMS = LinearSystem<true>::TERMS, ERROR = TERMS - 1;
constexpr double MIN_SCATTER = 0.5;
constexpr double SHARED_BY_PATCHES = 25, SHARED_BY_KEYPOINTS = 3;  // how many of a kind have one error between them

struct Matrix {
    double at[TERMS][TERMS] = {};

    void add(const Matrix& other, double factor = 1) {
        for (int i = 0; i < TERMS; i++)
            for (int j = 0; j < TERMS; j++) at[i][j] += factor * other.at[i][j];
    }
    // M^T (this) M
    Matrix between(const double* m) const {
        Matrix right, both;
        for (int i = 0; i < TERMS; i++)
            for (int k = 0; k < TERMS; k++)
                for (int j = 0; j < TERMS; j++) right.at[i][j] += at[i][k] * m[k * TERMS + j];
        for (int i = 0; i < TERMS; i++)
            for (int k = 0; k < TERMS; k++)
                for (int j = 0; j < TERMS; j++) both.at[i][j] += m[k * TERMS + i] * right.at[k][j];
        return both;
    }
};
using Regions = std::array<Matrix, REGIONS * REGIONS>;
using Cuts = std::array<std::array<double, REGIONS - 1>, 2>;

// The x and the y that part the pixels evenly, however little of the image they cover.
Cuts even_cuts(const WeighedView& view) {
    Cuts cuts;
    for (int axis = 0; axis < 2; axis++) {
        std::vector<double> values;
        for (const Correspondences& found : {view.patches, view.keypoints})
            for (size_t i = 0; i < found.count; i += 4) values.push_back(found.pixels[2 * i + axis]);
        for (int cut = 1; cut < REGIONS; cut++) cuts[axis][cut - 1] = at_rank(values, cut * values.size() / REGIONS, 0);
    }
    return cuts;
}

// Adds each region's normal matrix, and to `noise` their sum, scaled by how far the errors scatter and are shared.
void add_normals(const Correspondences& found, double shared, const WeighedView& view, double scale, const Cuts& cuts, Regions& regions, Matrix& noise) {
    std::vector<size_t> members[REGIONS * REGIONS];
    for (size_t i = 0; i < found.count; i++) {
        int column = 0, row = 0;
        for (int cut = 0; cut < REGIONS - 1; cut++) column += cuts[0][cut] < found.pixels[2 * i], row += cuts[1][cut] < found.pixels[2 * i + 1];
        members[row * REGIONS + column].push_back(i);
    }
    const double no_step[TERMS] = {};
    double weights = 0;
    Matrix total, own;
    for (size_t region = 0; region < regions.size(); region++) {
        const LinearSystem<true> system(found, view.camera, members[region].size(), [&](size_t i) { return members[region][i]; }, view.warp);
        weights += system.normal_matrix(no_step, scale, own.at);
        regions[region].add(own), total.add(own);
    }
    noise.add(total, shared * (total.at[ERROR][ERROR] / (weights + 1e-9) + MIN_SCATTER));
}

// Of the Hessian's first `unknowns` rows and columns, with zeros beyond.
Matrix inverse_of(const Matrix& hessian, const double* ridge, int unknowns) {
    double beside[TERMS][2 * TERMS] = {};  // the Hessian, beside the identity
    for (int i = 0; i < unknowns; i++) std::copy_n(hessian.at[i], unknowns, beside[i]), beside[i][TERMS + i] = 1;
    eliminate(beside, ridge, unknowns);
    Matrix inverse;
    for (int i = 0; i < unknowns; i++)
        for (int j = 0; j < unknowns; j++) inverse.at[i][j] = beside[i][TERMS + j] / beside[i][i];
    return inverse;
}

// What the noise does to the solution, plus the scatter of the solutions that leave out one region each.
Matrix covariance_of(const std::vector<Matrix>& regions, const Matrix& total, const Matrix& noise, const double* ridge, int unknowns) {
    std::vector<std::array<double, TERMS>> steps(regions.size());
    double mean[TERMS] = {};
    for (size_t region = 0; region < regions.size(); region++) {
        Matrix rest = total;
        rest.add(regions[region], -1);
        solve_normal(rest.at, ridge, unknowns, steps[region].data());
        for (int i = 0; i < unknowns; i++) mean[i] += steps[region][i] / regions.size();
    }
    const Matrix inverse = inverse_of(total, ridge, unknowns);
    Matrix covariance = noise.between(&inverse.at[0][0]);
    for (int i = 0; i < unknowns; i++)
        for (int j = i; j < unknowns; j++) {
            for (const auto& step : steps) covariance.at[i][j] += (step[i] - mean[i]) * (step[j] - mean[j]);
            covariance.at[j][i] = covariance.at[i][j];
        }
    return covariance;
}

}  // namespace

Certainty pose_certainty(const std::vector<WeighedView>& views, double loss_scale, const double* ridge) {
    std::vector<Matrix> regions;
    std::vector<double> depths;
    Matrix total, noise;
    for (int i = 0; i < UNKNOWNS; i++) noise.at[i][i] = SHARED_BY_PATCHES * ridge[i];  // for what nothing constrains
    for (const WeighedView& view : views) {
        const Cuts cuts = even_cuts(view);
        Regions own;
        Matrix own_noise, change;
        for (const auto& [found, shared] : {std::pair{view.patches, SHARED_BY_PATCHES}, std::pair{view.keypoints, SHARED_BY_KEYPOINTS}}) {
            if (found.count) add_normals(found, shared, view, loss_scale, cuts, own, own_noise);
            for (size_t i = 0; i < found.count; i += 8) depths.push_back(along(view.camera.pose[2], found.points + 3 * i) + view.camera.pose[2][3]);
        }
        change.at[ERROR][ERROR] = 1;
        for (int i = 0; view.steps && i < POSE_UNKNOWNS; i++) std::copy_n(view.steps + POSE_UNKNOWNS * i, POSE_UNKNOWNS, change.at[i]);
        auto in_first = [&](const Matrix& matrix) { return view.steps ? matrix.between(&change.at[0][0]) : matrix; };
        noise.add(in_first(own_noise));
        for (const Matrix& region : own) total.add(regions.emplace_back(in_first(region)));
    }
    const Matrix of_all = covariance_of(regions, total, noise, ridge, UNKNOWNS), of_pose = covariance_of(regions, total, noise, ridge, POSE_UNKNOWNS);
    const Matrix inverse = inverse_of(total, ridge, POSE_UNKNOWNS);
    Certainty certainty{middle(depths, 1)};
    for (int i = 0; i < POSE_UNKNOWNS; i++) {
        std::copy_n(of_pose.at[i], POSE_UNKNOWNS, certainty.covariance[i]);
        for (int j = 0; j < POSE_UNKNOWNS; j++)
            for (int k = 0; k < CAMERA_UNKNOWNS; k++) certainty.step_per_camera[i][k] -= inverse.at[i][j] * total.at[j][POSE_UNKNOWNS + k];
    }
    double step[TERMS];
    solve_normal(total.at, ridge, UNKNOWNS, step);
    std::copy_n(step + POSE_UNKNOWNS, CAMERA_UNKNOWNS, certainty.camera_step);
    for (int i = 0; i < CAMERA_UNKNOWNS; i++) std::copy_n(of_all.at[POSE_UNKNOWNS + i] + POSE_UNKNOWNS, CAMERA_UNKNOWNS, certainty.camera_covariance[i]);
    return certainty;
}
