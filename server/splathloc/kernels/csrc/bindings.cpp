// The Python side of the kernels that render and build maps.
#include "bindings.h"

namespace {

template <class Float, class Holder>
GaussianArrays<Float> gaussian_arrays(const std::array<Holder, 6>& a, size_t n, size_t coefficients, size_t channels) {
    return {checked(a[0], {n, 3}, "means"), checked(a[1], {n, 4}, "quats"), checked(a[2], {n, 3}, "log_scales"),
            checked(a[3], {n}, "opacity_logits"), checked(a[4], {n, coefficients, 3}, "sh"),
            checked(a[5], {n, channels}, "features")};
}

Gaussians gaussians_from(const std::array<In, 6>& a, const Optional<const float>& bounds) {
    const size_t n = extent(a[0], 0, "means"), coefficients = extent(a[4], 1, "sh"), channels = extent(a[5], 1, "features");
    require(n < 1u << 31, "means");
    require(coefficients == 1 || coefficients == 4 || coefficients == 9 || coefficients == 16, "sh");
    require(channels <= 4096, "features");
    return {gaussian_arrays<const float>(a, n, coefficients, channels), n, int(coefficients), int(channels),
            checked(bounds, {(n + BLOCK - 1) / BLOCK, 7}, "block_bounds")};
}

template <class Float>
Images<Float> images_from(const std::array<Optional<Float>, 4>& a, const Viewpoint& view, size_t channels) {
    const size_t height = view.height, width = view.width;
    return {checked(a[0], {3, height, width}, "colour"), checked(a[1], {height, width}, "depth"),
            checked(a[2], {height, width}, "alpha"),
            checked(a[3], {size_t(view.rows()), size_t(view.columns()), channels}, "feature map")};
}

Viewpoint viewpoint_from(const In& camera_from_map, std::array<float, 7> lens, size_t width, size_t height) {
    require(width > 0 && height > 0 && width <= MAX_SIDE && height <= MAX_SIDE, "the image");
    require(lens[4] > 0, "near");
    require(lens[6] >= 1e-3f, "faintest");
    Viewpoint view{{}, {}, lens[0], lens[1], lens[2], lens[3], lens[4], lens[5], lens[6], int(width), int(height)};
    const float* pose = checked(camera_from_map, {4, 4}, "camera_from_map");
    for (int i = 0; i < 3; i++) std::copy_n(pose + 4 * i, 3, view.rotation[i]), view.translation[i] = pose[4 * i + 3];
    return view;
}

void render(Workspace& work, std::array<In, 6> arrays, Optional<const float> bounds, In camera_from_map,
            std::array<float, 7> lens, size_t width, size_t height, std::array<Optional<float>, 4> outputs, int threads) {
    const Gaussians gaussians = gaussians_from(arrays, bounds);
    const Viewpoint view = viewpoint_from(camera_from_map, lens, width, height);
    require(outputs[0] && outputs[1] && outputs[2], "an output");
    const Images<float> out = images_from(outputs, view, gaussians.channels);
    nb::gil_scoped_release unlocked;
    work.view = view;
    project(gaussians, work, team(threads));
    composite(gaussians, work, out, team(threads));
}

void render_grey(Workspace& work, std::array<In, 6> arrays, Optional<const float> bounds, In camera_from_map,
                 std::array<float, 7> lens, size_t width, size_t height, Out planes, int threads) {
    const Gaussians gaussians = gaussians_from(arrays, bounds);
    const Viewpoint view = viewpoint_from(camera_from_map, lens, width, height);
    float* out = checked(planes, {3, height, width}, "planes");
    nb::gil_scoped_release unlocked;
    work.view = view;
    project(gaussians, work, team(threads));
    composite_grey(work, out, team(threads));
}

void mark_drawn(const Workspace& work, Array<bool> drawn) {
    bool* flags = checked(drawn, {work.count}, "drawn");
    for (const Part& part : work.parts)
        for (const Splat& splat : part.splats) flags[splat.gaussian] = true;
}

size_t tile_splat_pairs(const Workspace& work) {
    size_t pairs = 0;
    for (const TileRow& row : work.rows) pairs += row.lists.size();
    return pairs;
}

// Summed over those pairs, the lines of the tile that the splat reaches.
size_t lines_reached(const Workspace& work) {
    size_t lines = 0;
    for (size_t row = 0; row < work.rows.size(); row++)
        for (uint32_t member : work.rows[row].lists) {
            const Splat& splat = *work.rows[row].members[member];
            lines += std::max(0, std::min<int>(splat.end_line, (row + 1) * TILE) - std::max<int>(splat.first_line, row * TILE));
        }
    return lines;
}

void render_backward(Workspace& work, std::array<In, 6> arrays, std::array<Optional<const float>, 4> outputs,
                     std::array<Optional<const float>, 4> upstreams, std::array<Optional<float>, 6> gradients,
                     Optional<float> screen_gradient, int threads) {
    const Gaussians gaussians = gaussians_from(arrays, std::nullopt);
    require(gaussians.count == work.count && !work.parts.empty(), "the workspace");
    const auto out = images_from(outputs, work.view, gaussians.channels);
    const auto upstream = images_from(upstreams, work.view, gaussians.channels);
    const auto by = gaussian_arrays<float>(gradients, gaussians.count, gaussians.coefficients, gaussians.channels);
    float* by_centre = checked(screen_gradient, {gaussians.count, 2}, "screen_gradient");
    require(outputs[0] && outputs[1] && outputs[2], "an output");
    for (int i = 0; i < 5; i++) require(bool(gradients[i]) == bool(upstreams[0]), "a gradient");
    require(bool(screen_gradient) == bool(upstreams[0]) && bool(gradients[5]) == bool(upstreams[3]), "a gradient");
    nb::gil_scoped_release unlocked;
    composite_backward(gaussians, work, out, upstream, team(threads));
    project_backward(gaussians, work, by, by_centre, team(threads));
}

float loss(In rendered, Array<const uint8_t> photo, Optional<const uint8_t> mask, In exposure, float ssim_share,
           Out by_render, Out by_exposure, int threads) {
    const size_t height = extent(rendered, 1, "render"), width = extent(rendered, 2, "render");
    require(width > 0 && height > 0 && width <= MAX_SIDE && height <= MAX_SIDE, "render");
    nb::gil_scoped_release unlocked;
    return photometric_loss(checked(rendered, {3, height, width}, "render"), checked(photo, {3, height, width}, "photo"),
                            checked(mask, {height, width}, "mask"), checked(exposure, {2, 3}, "exposure"), width, height,
                            ssim_share, checked(by_render, {3, height, width}, "by_render"),
                            checked(by_exposure, {2, 3}, "by_exposure"), team(threads));
}

void adam(Out values, In gradient, Out mean, Out square, In rates, float beta1, float beta2, int threads) {
    const size_t count = values.size();
    require(gradient.size() == count && mean.size() == count && square.size() == count, "a moment or gradient");
    require(rates.size() > 0 && rates.size() <= 4096, "rates");
    nb::gil_scoped_release unlocked;
    adam_step(values.data(), gradient.data(), mean.data(), square.data(), count, rates.data(), rates.size(), beta1,
              beta2, team(threads));
}

StereoImage stereo_image(const Array<const uint32_t>& quads) {
    const size_t height = extent(quads, 0, "an image"), width = extent(quads, 1, "an image");
    require(width > 0 && height > 0 && width <= MAX_SIDE && height <= MAX_SIDE, "an image");
    return {checked(quads, {height, width}, "an image"), int(width), int(height)};
}

void stereo(Array<const uint32_t> reference, std::vector<Array<const uint32_t>> images, In from_reference, float step,
            int sweeps, Out inverse_depths, Out gains) {
    const size_t rows = extent(gains, 0, "gains"), columns = extent(gains, 1, "gains");
    require(rows <= MAX_SIDE && columns <= MAX_SIDE, "gains");
    const float* matrices = checked(from_reference, {images.size(), 3, 4}, "from_reference");
    std::vector<StereoSource> sources;
    for (const auto& image : images) {
        sources.push_back({stereo_image(image), {}});
        std::copy_n(matrices + 12 * (sources.size() - 1), 12, &sources.back().from_reference[0][0]);
    }
    nb::gil_scoped_release unlocked;
    patch_match(stereo_image(reference), sources, rows, columns, step, sweeps,
                checked(inverse_depths, {rows, columns}, "inverse_depths"), checked(gains, {rows, columns}, "gains"));
}

nb::list supported() {
    nb::list names;
#if defined(__x86_64__)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512vnni"))
        names.append("avx512");
    if (avx2) names.append("avx2");
#endif
    names.append("portable");
    return names;
}

}  // namespace

#define DEFINE_MODULE(name) NB_MODULE(name, m)  // expands MODULE first
DEFINE_MODULE(MODULE) {
    nb::class_<Workspace>(m, "Workspace").def(nb::init<>()).def_prop_ro("pairs", tile_splat_pairs).def_prop_ro("lines", lines_reached);
    nb::set_leak_warnings(false);  // idle workspaces live until the process ends
    m.def("supported", supported);
    m.def("render", render, arg("workspace"), arg("gaussians"), arg("bounds").none(), arg("camera_from_map"),
          nb::arg("lens"), arg("width"), arg("height"), arg("outputs"), arg("threads"));
    m.def("render_grey", render_grey, arg("workspace"), arg("gaussians"), arg("bounds").none(), arg("camera_from_map"),
          nb::arg("lens"), arg("width"), arg("height"), arg("planes"), arg("threads"));
    m.def("mark_drawn", mark_drawn, arg("workspace"), arg("drawn"));
    m.def("render_backward", render_backward, arg("workspace"), arg("gaussians"), arg("outputs"), arg("upstream"),
          arg("gradients"), arg("screen_gradient").none(), arg("threads"));
    m.def("photometric_loss", loss, arg("render"), arg("photo"), arg("mask").none(), arg("exposure"),
          nb::arg("ssim_share"), arg("by_render"), arg("by_exposure"), arg("threads"));
    m.def("adam_step", adam, arg("values"), arg("gradient"), arg("mean"), arg("square"), arg("rates"), nb::arg("beta1"),
          nb::arg("beta2"), arg("threads"));
    bind_matching(m), bind_solver(m), bind_refinement(m);
    m.def("patch_match", stereo, arg("reference"), arg("sources"), arg("from_reference"), nb::arg("step"),
          arg("sweeps"), arg("inverse_depths"), arg("gains"));
}
