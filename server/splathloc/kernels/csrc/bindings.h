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

template <class Double>
std::array<Double*, 4> correspondence_arrays(const std::array<Array<Double>, 4>& a, size_t count) {
    return {checked(a[0], {count, 2}, "pixels"), checked(a[1], {count, 3}, "points"), checked(a[2], {count, 3}, "whitening"),
            checked(a[3], {count}, "weights")};
}

void bind_matching(nb::module_&);
void bind_solver(nb::module_&);
