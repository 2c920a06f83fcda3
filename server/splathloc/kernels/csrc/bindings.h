// What the bindings share. They check every shape, and release the GIL for the work.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "kernels.h"

namespace nb = nanobind;

template <class T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T>
using Optional = std::optional<Array<T>>;
using In = Array<const float>;
using Out = Array<float>;
using Doubles = Array<const double>;
using Lens = std::array<double, 4>;  // fx, fy, cx, cy

constexpr size_t MAX_SIDE = 1 << 14;

inline void require(bool condition, const char* what) {
    if (!condition) throw std::invalid_argument(std::string(what) + " has a shape or value that the kernel cannot take");
}

template <class T>
size_t extent(const Array<T>& array, size_t axis, const char* name) {
    require(axis < array.ndim(), name);
    return array.shape(axis);
}

template <class T>
T* checked(const Array<T>& array, std::initializer_list<size_t> shape, const char* name) {
    require(array.ndim() == shape.size() && std::equal(shape.begin(), shape.end(), array.shape_ptr(),
                                                       [](size_t a, int64_t b) { return a == size_t(b); }), name);
    return array.data();
}

template <class T>
T* checked(const Optional<T>& array, std::initializer_list<size_t> shape, const char* name) {
    return array ? checked(*array, shape, name) : nullptr;
}

inline int team(int threads) { return std::clamp(threads, 1, 256); }

inline auto arg(const char* name) { return nb::arg(name).noconvert(); }

inline Camera camera_from(const Doubles& pose, Lens lens) {
    Camera camera{{}, lens[0], lens[1], lens[2], lens[3]};
    std::copy_n(checked(pose, {4, 4}, "a pose"), 12, &camera.pose[0][0]);
    return camera;
}

// Returns the factor on the focal length.
inline void write_pose(const Camera& camera, const Array<double>& pose) { std::copy_n(&camera.pose[0][0], 12, checked(pose, {3, 4}, "a pose")); }

// The readout, and then the terms.
using WarpValues = std::array<double, 7>;
inline Warp warp_from(const WarpValues& v) { return {{v[0], v[1], v[2]}, {v[3], v[4], v[5], v[6]}}; }

template <class Double>
std::array<Double*, 4> correspondence_arrays(const std::array<Array<Double>, 4>& a, size_t count) {
    return {checked(a[0], {count, 2}, "pixels"), checked(a[1], {count, 3}, "points"), checked(a[2], {count, 3}, "whitening"),
            checked(a[3], {count}, "weights")};
}

inline Correspondences correspondences_from(const std::array<Doubles, 4>& arrays) {
    const size_t count = extent(arrays[0], 0, "pixels");
    const auto [pixels, points, whitening, weights] = correspondence_arrays(arrays, count);
    return {pixels, points, whitening, weights, count};
}

inline Plane plane_from(const In& image, const char* name) {
    const size_t height = extent(image, 0, name), width = extent(image, 1, name);
    require(width <= MAX_SIDE && height <= MAX_SIDE, name);
    return {checked(image, {height, width}, name), int(width), int(height)};
}

// From its grey, depth and alpha.
inline RenderedLevel rendered_level(const std::array<In, 3>& planes, int size, const Camera& camera, float solid) {
    require(size > 0 && size <= 64, "a size");
    const Plane depth = plane_from(planes[1], "depth");
    return {plane_from(planes[0], "grey"), size, camera, depth, checked(planes[2], {size_t(depth.height), size_t(depth.width)}, "alpha"), solid};
}

inline QueryLevel query_level(const In& grey, int size, const Camera& camera, const Optional<const bool>& covered) {
    require(size > 0 && size <= 64, "a size");
    QueryLevel level{plane_from(grey, "query"), size, camera, nullptr, 0};
    if (covered) {
        const size_t height = extent(*covered, 0, "covered"), width = extent(*covered, 1, "covered");
        require(height >= size_t(level.grey.height) * size && width >= size_t(level.grey.width) * size && width <= MAX_SIDE, "covered");
        level.covered = checked(covered, {height, width}, "covered"), level.covered_width = width;
    }
    return level;
}

inline AlignedPatches room_for_patches(const std::array<Array<double>, 4>& found, const Out& fits, int width, int height, int stride) {
    require(stride > 0, "stride");
    const size_t room = size_t(grid_length(height, stride)) * grid_length(width, stride);
    const auto [pixels, points, whitening, weights] = correspondence_arrays(found, room);
    return {pixels, points, whitening, weights, reinterpret_cast<PatchFit*>(checked(fits, {room, 8}, "fits"))};
}

void bind_matching(nb::module_&);
void bind_solver(nb::module_&);
void bind_refinement(nb::module_&);
