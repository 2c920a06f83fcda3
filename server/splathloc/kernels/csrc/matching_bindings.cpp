// The Python side of the kernels that encode and match.
#include "bindings.h"

namespace {

void to_bytes(In vectors, Array<int8_t> bytes) {
    const size_t count = extent(vectors, 0, "vectors"), channels = extent(vectors, 1, "vectors");
    nb::gil_scoped_release unlocked;
    quantise(checked(vectors, {count, channels}, "vectors"), count * channels, checked(bytes, {count, channels}, "bytes"));
}

void match(Array<const int8_t> a, Array<const int8_t> b, Array<int32_t> partners, Optional<float> margins, int threads) {
    const size_t a_count = extent(a, 0, "a"), b_count = extent(b, 0, "b"), channels = extent(a, 1, "a");
    require(channels > 0 && channels <= MAX_MATCH_CHANNELS && b_count <= MAX_MATCH_TARGETS, "b");
    nb::gil_scoped_release unlocked;
    mutual_nearest(checked(a, {a_count, channels}, "a"), a_count, checked(b, {b_count, channels}, "b"), b_count,
                   channels, checked(partners, {a_count}, "partners"), checked(margins, {a_count}, "margins"), team(threads));
}

void align(In from, In to, Array<const int32_t> centres, In guesses, int iterations, Out fits, int threads) {
    const size_t count = extent(centres, 0, "centres");
    nb::gil_scoped_release unlocked;
    align_patches(plane_from(from, "from"), plane_from(to, "to"), checked(centres, {count, 2}, "centres"),
                  checked(guesses, {count, 2}, "guesses"), count, iterations,
                  reinterpret_cast<PatchFit*>(checked(fits, {count, 8}, "fits")), team(threads));
}

void filter(In grey, Out filtered, int threads) {
    const Plane plane = plane_from(grey, "grey");
    float* out = checked(filtered, {size_t(plane.height), size_t(plane.width)}, "filtered");
    nb::gil_scoped_release unlocked;
    if (plane.width) band_pass(plane, out, team(threads));
}

void mean(Array<const uint8_t> pixels, Array<uint8_t> grey) {
    const size_t height = extent(grey, 0, "grey"), width = extent(grey, 1, "grey");
    nb::gil_scoped_release unlocked;
    mean_of_channels(checked(pixels, {height, width, 3}, "pixels"), height * width, checked(grey, {height, width}, "grey"));
}

template <class Byte>
Bytes<Byte> bytes_from(const Array<Byte>& image, const char* name) {
    const size_t height = extent(image, 0, name), width = extent(image, 1, name);
    require(width <= 2 * MAX_SIDE && height <= 2 * MAX_SIDE, name);
    return {checked(image, {height, width}, name), int(width), int(height)};
}

void warp_bytes(Array<const uint8_t> grey, In sources, Array<uint8_t> warped, Array<bool> covered, int threads) {
    const auto in = bytes_from(grey, "grey");
    const auto out = bytes_from(warped, "warped");
    require(in.width >= 2 && in.height >= 2, "grey");
    nb::gil_scoped_release unlocked;
    warp(in, checked(sources, {size_t(warp_samples(out.height)), size_t(warp_samples(out.width)), 2}, "sources"), out,
         checked(covered, {size_t(out.height), size_t(out.width)}, "covered"), team(threads));
}

void shrink_plane(In plane, int border, int factor, Out small, int threads) {
    const Plane in = plane_from(plane, "plane");
    require((factor == 2 || factor == 4) && border >= 0 && border <= std::min(in.width, in.height) / 2, "factor or border");
    auto side = [&](int whole) { return size_t((whole - 2 * border) / factor); };
    nb::gil_scoped_release unlocked;
    shrink(in, border, factor, checked(small, {side(in.height), side(in.width)}, "small"), team(threads));
}

void fuse(Array<uint32_t> total, Array<const uint32_t> half, Array<const uint32_t> quarter, int threads) {
    const size_t groups = extent(total, 0, "total"), height = extent(total, 1, "total"), width = extent(total, 2, "total");
    require(groups <= 256 && width > 0 && height % 4 == 0 && width % 4 == 0 && height <= MAX_SIDE && width <= MAX_SIDE, "total");
    nb::gil_scoped_release unlocked;
    add_enlarged({checked(total, {groups, height, width}, "total"), int(groups), int(height), int(width)},
                 checked(half, {groups, height / 2, width / 2}, "half"), checked(quarter, {groups, height / 4, width / 4}, "quarter"), team(threads));
}

void to_unit_length(Out vectors, int threads) {
    const size_t count = extent(vectors, 0, "vectors"), channels = extent(vectors, 1, "vectors");
    require(channels <= 4096, "vectors");
    nb::gil_scoped_release unlocked;
    normalise(checked(vectors, {count, channels}, "vectors"), count, channels, team(threads));
}

size_t level(std::array<In, 3> render, int render_size, Doubles render_pose, Lens render_lens, float solid, In query,
             int query_size, Doubles query_pose, Lens query_lens, Optional<const bool> covered, int stride, int iterations,
             float trusted_from, std::array<Array<double>, 4> found, Out fits, int threads) {
    const RenderedLevel rendered = rendered_level(render, render_size, camera_from(render_pose, render_lens), solid);
    const QueryLevel seen = query_level(query, query_size, camera_from(query_pose, query_lens), covered);
    const AlignedPatches out = room_for_patches(found, fits, rendered.grey.width, rendered.grey.height, stride);
    nb::gil_scoped_release unlocked;
    return align_level(rendered, seen, stride, iterations, trusted_from, out, team(threads));
}

void keyframe_matches(Optional<const int8_t> descriptors, Doubles pixels, std::vector<Array<const int8_t>> features, std::vector<In> points,
                      std::vector<Doubles> poses, std::vector<Lens> lenses, float reach, Array<int32_t> partners, int threads) {
    const size_t count = extent(pixels, 0, "pixels"), channels = descriptors ? extent(*descriptors, 1, "descriptors") : 1, size = points.size();
    require(channels > 0 && channels <= MAX_MATCH_CHANNELS, "descriptors");
    require(features.size() == (descriptors ? size : 0) && poses.size() == size && lenses.size() == size, "a list");
    int32_t* out = checked(partners, {size, count}, "partners");
    std::vector<Keyframe> keyframes;
    for (size_t k = 0; k < size; k++) {
        const size_t own = extent(points[k], 0, "points");
        require(own <= MAX_MATCH_TARGETS && std::all_of(out + k * count, out + (k + 1) * count, [&](int32_t i) { return i < int32_t(own); }), "partners");
        keyframes.push_back({descriptors ? checked(features[k], {own, channels}, "features") : nullptr, checked(points[k], {own, 3}, "points"), own,
                             camera_from(poses[k], lenses[k])});
    }
    nb::gil_scoped_release unlocked;
    match_keyframes(checked(descriptors, {count, channels}, "descriptors"), checked(pixels, {count, 2}, "pixels"), count, channels, keyframes,
                    reach, out, team(threads));
}

void aggregate(In features, In weights, In words, Out descriptor, int threads) {
    const size_t count = extent(features, 0, "features"), channels = extent(features, 1, "features"), size = extent(words, 0, "words");
    require(channels <= 4096 && size > 0 && size <= 4096, "words");
    nb::gil_scoped_release unlocked;
    vlad(checked(features, {count, channels}, "features"), checked(weights, {count}, "weights"), count, channels,
         checked(words, {size, channels}, "words"), size, checked(descriptor, {size, channels}, "descriptor"), team(threads));
}

void convolution(Array<const uint32_t> input, Array<const Weight> weights, In scales, In biases, size_t stride,
                 Optional<uint32_t> words, Optional<float> values, int threads) {
    const size_t groups = extent(input, 0, "input"), height = extent(input, 1, "input"), width = extent(input, 2, "input");
    const size_t outputs = extent(weights, 0, "weights") * OCTET, taps = extent(weights, 1, "weights");
    const size_t side = taps == 1 ? 1 : taps == 16 && sizeof(Weight) == 2 ? 4 : 3;
    require(stride == 1 || (stride == 2 && side == 3), "stride");
    require(height > 0 && width > 0 && height % stride == 0 && width % stride == 0 && height <= MAX_SIDE && width <= MAX_SIDE, "input");
    require(groups <= 256 && outputs <= 1024 && bool(words) != bool(values), "an output");
    const Layer layer{checked(weights, {outputs / OCTET, side * side, groups, OCTET, 4}, "weights"), checked(scales, {outputs}, "scales"),
                      checked(biases, {outputs}, "biases"), int(outputs), int(side), int(stride)};
    nb::gil_scoped_release unlocked;
    convolve({checked(input, {groups, height, width}, "input"), int(groups), int(height), int(width)}, layer,
             checked(words, {outputs / 4, height / stride, width / stride}, "words"),
             checked(values, {height / stride, width / stride, outputs}, "values"), team(threads));
}

void plane_convolution(In padded, In weights, In biases, Array<uint32_t> words, int threads) {
    const Plane plane = plane_from(padded, "padded");
    require(plane.height > 2 && plane.width % 16 == 2, "padded");
    nb::gil_scoped_release unlocked;
    convolve_plane(plane, checked(weights, {4, 9}, "weights"), checked(biases, {4}, "biases"),
                   checked(words, {1, size_t(plane.height - 2), size_t(plane.width - 2)}, "words"), team(threads));
}

void detect(In logits, Out shares, Array<int32_t> pixels, int threads) {
    const size_t cells = extent(logits, 0, "logits"), stride = extent(logits, 1, "logits");
    require(stride > TILE * TILE && stride <= 4096, "logits");
    nb::gil_scoped_release unlocked;
    likeliest_pixels(checked(logits, {cells, stride}, "logits"), cells, stride, checked(shares, {cells}, "shares"),
                     checked(pixels, {cells}, "pixels"), team(threads));
}

void describe(In features, In positions, Out descriptors, int threads) {
    const size_t rows = extent(features, 0, "features"), columns = extent(features, 1, "features");
    const size_t channels = extent(features, 2, "features"), count = extent(positions, 0, "positions");
    require(rows && columns && rows <= MAX_SIDE && columns <= MAX_SIDE && channels <= 4096, "features");
    nb::gil_scoped_release unlocked;
    sample_descriptors(checked(features, {rows, columns, channels}, "features"), rows, columns, channels,
                       checked(positions, {count, 2}, "positions"), count, checked(descriptors, {count, channels}, "descriptors"), team(threads));
}

}  // namespace

void bind_matching(nb::module_& m) {
    m.def("quantise", to_bytes, arg("vectors"), arg("bytes"));
    m.def("mutual_nearest", match, arg("a"), arg("b"), arg("partners"), arg("margins").none(), arg("threads"));
    m.def("align_patches", align, arg("from"), arg("to"), arg("centres"), arg("guesses"), arg("iterations"),
          arg("fits"), arg("threads"));
    m.def("band_pass", filter, arg("grey"), arg("filtered"), arg("threads"));
    m.def("mean_of_channels", mean, arg("pixels"), arg("grey"));
    m.def("warp", warp_bytes, arg("grey"), arg("sources"), arg("warped"), arg("covered"), arg("threads"));
    m.def("shrink", shrink_plane, arg("plane"), arg("border"), arg("factor"), arg("small"), arg("threads"));
    m.def("add_enlarged", fuse, arg("total"), arg("half"), arg("quarter"), arg("threads"));
    m.def("normalise", to_unit_length, arg("vectors"), arg("threads"));
    m.def("grid_length", [](int side, int stride) { return grid_length(side, std::max(1, stride)); });
    m.def("align_level", level, arg("render"), arg("render_size"), arg("render_pose"), nb::arg("render_lens"), nb::arg("solid"),
          arg("query"), arg("query_size"), arg("query_pose"), nb::arg("query_lens"), arg("covered").none(), arg("stride"),
          arg("iterations"), nb::arg("trusted_from"), arg("found"), arg("fits"), arg("threads"));
    m.def("match_keyframes", keyframe_matches, arg("descriptors").none(), arg("pixels"), arg("features"), arg("points"), arg("poses"),
          nb::arg("lenses"), nb::arg("reach"), arg("partners"), arg("threads"));
    m.def("vlad", aggregate, arg("features"), arg("weights"), arg("words"), arg("descriptor"), arg("threads"));
    m.attr("weight_bytes") = sizeof(Weight);
    m.def("convolve", convolution, arg("input"), arg("weights"), arg("scales"), arg("biases"), arg("stride"), arg("words").none(),
          arg("values").none(), arg("threads"));
    m.def("likeliest_pixels", detect, arg("logits"), arg("shares"), arg("pixels"), arg("threads"));
    m.def("sample_descriptors", describe, arg("features"), arg("positions"), arg("descriptors"), arg("threads"));
    m.def("convolve_plane", plane_convolution, arg("padded"), arg("weights"), arg("biases"), arg("words"), arg("threads"));
}
