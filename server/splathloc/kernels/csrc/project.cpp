// From Gaussians to splats and back, LANES at a time. reference.py states the same in torch.
#include <algorithm>
#include <array>

#include "kernels.h"
#include "parallel.h"
#include "vec3.h"

namespace {

constexpr float BLUR = 0.3f, MAX_SIGMAS = 3.33f;

// A run of up to LANES Gaussians. Lanes past the last one repeat it.
struct Group {
    size_t first;
    int size;

    // Of an array with N floats for each Gaussian.
    template <int N>
    INLINE std::array<Floats, N> read(const float* array) const {
        const float* from = array + first * N;
        float padded[N * LANES];
        if (size < LANES) {
            for (int lane = 0; lane < LANES; lane++) std::memcpy(padded + lane * N, from + std::min(lane, size - 1) * N, sizeof(float[N]));
            from = padded;
        }
        std::array<Floats, N> v;
        UNROLL for (int i = 0; i < N; i++) v[i] = load(from + i * LANES);
        transpose<N>(v.data());
        return v;
    }
    INLINE Vec3 read3(const float* array) const {
        const auto v = read<3>(array);
        return {v[0], v[1], v[2]};
    }
    INLINE void write(float* array, int stride, int offset, Ints where, Floats v) const {
        v = where ? v : Floats{};
        for (int lane = 0; lane < size; lane++) array[(first + lane) * stride + offset] = v[lane];
    }
    INLINE void write3(float* array, int stride, int offset, Ints where, Vec3 v) const {
        write(array, stride, offset, where, v.x);
        write(array, stride, offset + 1, where, v.y);
        write(array, stride, offset + 2, where, v.z);
    }
};

struct Lens {
    const Viewpoint& view;
    float low[2], high[2];  // the range of x / z and y / z in the Jacobian
    float eye[3], log_faintest;
    // A Gaussian at p whose largest scale is s can only be seen if normal . p + offset + slack * s >= 0.
    struct { float normal[3], offset, slack; } planes[6];

    explicit Lens(const Viewpoint& v) : view(v), log_faintest(std::log2(v.faintest)) {
        const float focal[2] = {v.fx, v.fy}, centre[2] = {v.cx, v.cy};
        const int size[2] = {v.width, v.height};
        for (int axis = 0; axis < 2; axis++) {
            low[axis] = (-centre[axis] - 0.15f * size[axis]) / focal[axis];
            high[axis] = (1.15f * size[axis] - centre[axis]) / focal[axis];
            float steepest = std::max(-low[axis], high[axis]);
            float slack = MAX_SIGMAS * std::sqrt(1 + steepest * steepest);
            // The margin covers the blur, and the pixels that complete the last tile.
            set_plane(2 * axis, axis, 1, (centre[axis] + 2) / focal[axis], 0, slack);
            set_plane(2 * axis + 1, axis, -1, (size[axis] + TILE + 2 - centre[axis]) / focal[axis], 0, slack);
        }
        set_plane(4, 0, 0, 1, 0, 0);
        set_plane(5, 0, 0, -1, v.far * 1.001f, 0);
        for (int i = 0; i < 3; i++) {
            eye[i] = 0;
            for (int j = 0; j < 3; j++) eye[i] -= v.rotation[j][i] * v.translation[j];
        }
    }

    void set_plane(int index, int axis, float along_axis, float along_z, float offset, float slack) {
        auto& plane = planes[index];
        for (int i = 0; i < 3; i++) plane.normal[i] = along_axis * view.rotation[axis][i] + along_z * view.rotation[2][i];
        plane.offset = offset + along_axis * view.translation[axis] + along_z * view.translation[2];
        plane.slack = slack;
    }

    bool may_see(const float* bounds) const {
        for (const auto& plane : planes) {
            float distance = plane.offset + plane.slack * bounds[6];
            for (int i = 0; i < 3; i++) distance += plane.normal[i] * bounds[plane.normal[i] > 0 ? 3 + i : i];
            if (distance < 0) return false;
        }
        return true;
    }

    INLINE bool may_see(Vec3 mean, Vec3 scale) const {
        Floats largest = greater(scale.x, greater(scale.y, scale.z)), worst = all(1);
        for (const auto& plane : planes)
            worst = lesser(dot(all3(plane.normal), mean) + plane.offset + plane.slack * largest, worst);
        return any(worst >= 0);
    }

    INLINE Vec3 to_camera(Vec3 v) const {
        return {dot(all3(view.rotation[0]), v), dot(all3(view.rotation[1]), v), dot(all3(view.rotation[2]), v)};
    }
    INLINE Vec3 to_map(Vec3 v) const {
        return all3(view.rotation[0]) * v.x + all3(view.rotation[1]) * v.y + all3(view.rotation[2]) * v.z;
    }
};

INLINE Vec3 read_scales(const Gaussians& gaussians, Group group) {
    Vec3 logs = group.read3(gaussians.log_scales);
    return {exp_of(logs.x), exp_of(logs.y), exp_of(logs.z)};
}

// The projection, with the intermediate values that its derivative needs.
struct Projected {
    Floats depth, slope_x, slope_y, clamped_x, clamped_y;
    Floats w, inverse_length;  // the unit quaternion is (w, axis)
    Vec3 axis;
    Vec3 mx, my, mz;  // the rows of M = camera_from_map * rotation * scale
    Vec3 px, py;      // the rows of J M; the covariance on the screen is their Gram matrix
    Floats xx, xy, yy, sharp_determinant, determinant, opacity;
    Vec3 direction;
    Floats inverse_distance;

    INLINE Projected(const Gaussians& gaussians, Group group, const Lens& lens, Vec3 mean, Vec3 scale) {
        const Viewpoint& view = lens.view;
        Vec3 centre = lens.to_camera(mean) + all3(view.translation);
        depth = centre.z;
        Floats inverse_depth = 1.0f / depth;
        slope_x = centre.x * inverse_depth, slope_y = centre.y * inverse_depth;
        clamped_x = clamped(slope_x, all(lens.low[0]), all(lens.high[0]));
        clamped_y = clamped(slope_y, all(lens.low[1]), all(lens.high[1]));

        const auto quat = group.read<4>(gaussians.quats);
        w = quat[0], axis = {quat[1], quat[2], quat[3]};
        inverse_length = 1.0f / greater(root(w * w + dot(axis, axis)), all(1e-12f));
        w *= inverse_length, axis = axis * inverse_length;
        auto row = [&](const float* r) {  // r times the rotation, which turns r by the inverse quaternion
            Vec3 twice = cross(all3(r), axis) * all(2);
            return (all3(r) + twice * w + cross(twice, axis)) * scale;
        };
        mx = row(view.rotation[0]), my = row(view.rotation[1]), mz = row(view.rotation[2]);
        px = (mx - mz * clamped_x) * (view.fx * inverse_depth);
        py = (my - mz * clamped_y) * (view.fy * inverse_depth);
        xx = dot(px, px), xy = dot(px, py), yy = dot(py, py);
        Vec3 area = cross(px, py);  // xx yy - xy^2 would cancel for a thin splat
        sharp_determinant = dot(area, area);
        determinant = sharp_determinant + BLUR * (xx + yy + BLUR);
        opacity = 1.0f / (1.0f + exp_of(-group.read<1>(gaussians.opacity_logits)[0]));

        direction = mean - all3(lens.eye);
        inverse_distance = 1.0f / root(dot(direction, direction));
        direction = direction * inverse_distance;
    }
};

// A value with its gradient by the viewing direction.
struct Dual {
    Floats value;
    Vec3 gradient;
    Dual operator*(Dual o) const { return {value * o.value, gradient * o.value + o.gradient * value}; }
    Dual operator*(float k) const { return {value * k, gradient * all(k)}; }
    Dual operator-(Dual o) const { return {value - o.value, gradient - o.gradient}; }
    Dual operator-(float k) const { return {value - k, gradient}; }
};

constexpr float SH_DC = 0.28209479f;

// Real spherical harmonics 1 to count - 1 of a unit vector, in the order and signs of 3DGS.
template <class T>
INLINE void harmonics(T x, T y, T z, int count, T* basis) {
    basis[1] = y * -0.48860251f, basis[2] = z * 0.48860251f, basis[3] = x * -0.48860251f;
    if (count <= 4) return;
    T xy = x * y, zz = z * z, cos2 = x * x - y * y;
    basis[4] = xy * 1.09254843f, basis[5] = y * z * -1.09254843f, basis[6] = zz * 0.94617470f - 0.31539157f;
    basis[7] = x * z * -1.09254843f, basis[8] = cos2 * 0.54627422f;
    if (count <= 9) return;
    T tilt = zz * -2.28522900f - -0.45704580f;
    basis[9] = (y * cos2 - x * xy * -2.0f) * -0.59004359f, basis[10] = xy * z * 2.89061144f;
    basis[11] = y * tilt, basis[12] = z * (zz * 1.86588166f - 1.11952900f), basis[13] = x * tilt;
    basis[14] = z * cos2 * 1.44530572f, basis[15] = (x * cos2 - y * xy * 2.0f) * -0.59004359f;
}

// A group's spherical harmonics.
struct Coefficients {
    Vec3 of[16];
    int count;

    INLINE Coefficients(const Gaussians& gaussians, Group group) : count(gaussians.coefficients) {
        auto take = [&](const auto& v) __attribute__((always_inline)) {
            UNROLL for (size_t k = 0; k < v.size() / 3; k++) of[k] = {v[3 * k], v[3 * k + 1], v[3 * k + 2]};
        };
        if (count == 1) take(group.read<3>(gaussians.sh));
        else if (count == 4) take(group.read<12>(gaussians.sh));
        else if (count == 9) take(group.read<27>(gaussians.sh));
        else take(group.read<48>(gaussians.sh));
    }

    INLINE Vec3 unclamped_colour(Vec3 direction) const {
        Floats basis[16];
        basis[0] = all(SH_DC);
        harmonics(direction.x, direction.y, direction.z, count, basis);
        Vec3 colour{all(0.5f), all(0.5f), all(0.5f)};
        for (int k = 0; k < count; k++) colour = colour + of[k] * basis[k];
        return colour;
    }
};

void project_group(const Gaussians& gaussians, Group group, const Lens& lens, Part& part) {
    const Viewpoint& view = lens.view;
    Vec3 mean = group.read3(gaussians.means), scale = read_scales(gaussians, group);
    if (!lens.may_see(mean, scale)) return;
    Projected p(gaussians, group, lens, mean, scale);

    Floats x = view.fx * p.slope_x + view.cx, y = view.fy * p.slope_y + view.cy;
    Floats xx = p.xx + BLUR, yy = p.yy + BLUR, inverse = 1.0f / p.determinant;
    Floats opacity = p.opacity * root(p.sharp_determinant * inverse), log_opacity = log2_of(opacity);
    Floats limit = (log_opacity - lens.log_faintest + 1e-3f) * (2 / LOG2E);  // the squared distance at which it fades out
    Floats half_width = root(limit * xx), half_height = root(limit * yy);
    // Written so that a NaN anywhere hides the Gaussian.
    Ints seen = (p.depth >= view.near) & (p.depth <= view.far) & (opacity >= view.faintest) & (p.determinant < 1e30f) &
                (x + half_width > 0.5f) & (x - half_width < float(view.columns() * TILE) - 0.5f) &
                (y + half_height > 0.5f) & (y - half_height < float(view.rows() * TILE) - 0.5f);
    if (!any(seen)) return;

    auto line_at = [&](Floats height) {
        return __builtin_convertvector(clamped(height, all(0), all(view.rows() * TILE)), Ints);
    };
    const Ints first_row = line_at(y - half_height + 0.5f) / TILE, end_row = (line_at(y + half_height + 0.5f) + TILE - 1) / TILE;
    const Floats whole_height = root((log_opacity - LOG2_MIN_ALPHA + 1e-3f) * (2 / LOG2E) * yy);
    const Ints first_line = line_at(y - whole_height + 0.5f), end_line = line_at(y + whole_height + 0.5f);
    Vec3 colour = Coefficients(gaussians, group).unclamped_colour(p.direction);
    Floats variance_along_row = p.determinant / yy;
    Ints indices;
    UNROLL for (int lane = 0; lane < LANES; lane++) indices[lane] = group.first + lane;
    Floats fields[SPLAT_FIELDS] = {
        x, y, -0.5f * LOG2E * yy * inverse, LOG2E * p.xy * inverse, -0.5f * LOG2E * xx * inverse, log_opacity,
        greater(colour.x, all(0)), greater(colour.y, all(0)), greater(colour.z, all(0)), p.depth,
        p.xy / yy, limit * variance_along_row, variance_along_row / yy, p.xy * half_width / xx, Floats(indices),
        Floats(first_line | end_line << 16)};
    UNROLL for (int i = 0; i < SPLAT_FIELDS; i += LANES) transpose<LANES>(fields + i);
    for (int lane = 0; lane < group.size; lane++) {
        if (!seen[lane]) continue;
        Part::Entry entry{uint32_t(Ints(p.depth)[lane]), uint32_t(part.splats.size())};
        float* splat = &part.splats.emplace_back().x;
        UNROLL for (int i = 0; i < SPLAT_FIELDS; i += LANES) store(splat + i, fields[i + lane]);
        for (int row = first_row[lane]; row < end_row[lane]; row++) part.rows[row].push_back(entry);
    }
}

// Returns the colour's share of the gradient by the mean.
INLINE Vec3 colour_backward(const Gaussians& gaussians, Group group, const Projected& p, Ints seen, Vec3 by_colour,
                            float* by_sh) {
    const int count = gaussians.coefficients;
    const Floats zero{}, one = all(1);
    const Coefficients sh(gaussians, group);
    Vec3 colour = sh.unclamped_colour(p.direction), by_direction{};
    by_colour = {colour.x > 0 ? by_colour.x : zero, colour.y > 0 ? by_colour.y : zero, colour.z > 0 ? by_colour.z : zero};
    Dual basis[16];
    harmonics<Dual>({p.direction.x, {one, zero, zero}}, {p.direction.y, {zero, one, zero}},
                    {p.direction.z, {zero, zero, one}}, count, basis);
    group.write3(by_sh, 3 * count, 0, seen, by_colour * all(SH_DC));
    for (int k = 1; k < count; k++) {
        group.write3(by_sh, 3 * count, 3 * k, seen, by_colour * basis[k].value);
        by_direction = by_direction + basis[k].gradient * dot(by_colour, sh.of[k]);
    }
    return (by_direction - p.direction * dot(by_direction, p.direction)) * p.inverse_distance;
}

void group_backward(const Gaussians& gaussians, Group group, const Lens& lens, Ints seen, const Floats* m,
                    GaussianArrays<float> out, float* screen_gradient) {
    const Viewpoint& view = lens.view;
    Projected p(gaussians, group, lens, group.read3(gaussians.means), read_scales(gaussians, group));

    // ln(alpha) = ln(opacity) + (ln|S| - ln|S + blur| - d' K d) / 2, with the conic K = (S + blur)^-1.
    Floats inverse = 1.0f / p.determinant, a = (p.yy + BLUR) * inverse, b = -p.xy * inverse, c = (p.xx + BLUR) * inverse;
    Floats by_x = -(a * m[G_DX] + b * m[G_DY]), by_y = -(b * m[G_DX] + c * m[G_DY]);
    group.write(screen_gradient, 2, 0, seen, by_x);
    group.write(screen_gradient, 2, 1, seen, by_y);
    group.write(out.opacity_logits, 1, 0, seen, m[G] * (1.0f - p.opacity));

    // Twice the gradient by S is K (sum of G d d') K + G (S^-1 - K).
    Floats ax = a * m[G_DXDX] + b * m[G_DXDY], ay = a * m[G_DXDY] + b * m[G_DYDY];
    Floats bx = b * m[G_DXDX] + c * m[G_DXDY], by = b * m[G_DXDY] + c * m[G_DYDY];
    Floats sharp = 1.0f / p.sharp_determinant;
    Floats by_xx = ax * a + ay * b + m[G] * (p.yy * sharp - a);
    Floats by_xy = ax * b + ay * c + m[G] * (-p.xy * sharp - b);
    Floats by_yy = bx * b + by * c + m[G] * (p.xx * sharp - c);
    Vec3 by_px = p.px * by_xx + p.py * by_xy, by_py = p.px * by_xy + p.py * by_yy;

    Floats inverse_depth = 1.0f / p.depth;
    Vec3 by_mx = by_px * (view.fx * inverse_depth), by_my = by_py * (view.fy * inverse_depth);
    Vec3 by_mz = by_mx * -p.clamped_x - by_my * p.clamped_y;
    group.write3(out.log_scales, 3, 0, seen, by_mx * p.mx + by_my * p.my + by_mz * p.mz);

    // The gradient by a small turn of the Gaussian is a torque t; by its unit quaternion q it is 2 (0, t) q.
    Vec3 torque = lens.to_map({dot(p.my, by_mz) - dot(p.mz, by_my), dot(p.mz, by_mx) - dot(p.mx, by_mz),
                               dot(p.mx, by_my) - dot(p.my, by_mx)}) * (2.0f * p.inverse_length);
    group.write(out.quats, 4, 0, seen, -dot(torque, p.axis));
    group.write3(out.quats, 4, 1, seen, torque * p.w + cross(torque, p.axis));

    Floats by_slope_x = view.fx * by_x - (p.clamped_x == p.slope_x ? dot(by_mx, p.mz) : Floats{});
    Floats by_slope_y = view.fy * by_y - (p.clamped_y == p.slope_y ? dot(by_my, p.mz) : Floats{});
    Floats shrinking = dot(by_px, p.px) + dot(by_py, p.py) + by_slope_x * p.slope_x + by_slope_y * p.slope_y;
    Vec3 by_centre{by_slope_x * inverse_depth, by_slope_y * inverse_depth, m[G_VALUE + 3] - shrinking * inverse_depth};
    Vec3 through_colour = colour_backward(gaussians, group, p, seen, {m[G_VALUE], m[G_VALUE + 1], m[G_VALUE + 2]}, out.sh);
    group.write3(out.means, 3, 0, seen, lens.to_map(by_centre) + through_colour);
}

Group group_at(size_t first, const Gaussians& gaussians) {
    return {first, int(std::min<size_t>(LANES, gaussians.count - first))};
}

}  // namespace

void project(const Gaussians& gaussians, Workspace& work, int threads) {
    const Lens lens(work.view);
    work.count = gaussians.count;
    work.blocks.clear();
    for (size_t block = 0; block * BLOCK < gaussians.count; block++)
        if (!gaussians.block_bounds || lens.may_see(gaussians.block_bounds + 7 * block)) work.blocks.push_back(block);

    const size_t parts = std::max(16, 4 * threads);
    work.parts.resize(parts);
    in_parallel(parts, 1, 1, threads, [&](size_t index) {
        Part& part = work.parts[index];
        part.splats.clear();
        part.rows.resize(work.view.rows());
        for (auto& row : part.rows) row.clear();
        for (size_t i = work.blocks.size() * index / parts; i < work.blocks.size() * (index + 1) / parts; i++) {
            size_t start = size_t(work.blocks[i]) * BLOCK, end = std::min(start + BLOCK, gaussians.count);
            for (size_t first = start; first < end; first += LANES)
                project_group(gaussians, group_at(first, gaussians), lens, part);
        }
    });
}

void project_backward(const Gaussians& gaussians, const Workspace& work, GaussianArrays<float> out,
                      float* screen_gradient, int threads) {
    const Lens lens(work.view);
    const size_t channels = out.features ? gaussians.channels : 0, stride = MOMENTS + channels;
    in_parallel(work.parts.size(), 1, 1, threads, [&](size_t index) {
        const Part& part = work.parts[index];
        thread_local AlignedFloats scratch;
        float* moments = scratch.zeroed(part.splats.size() * MOMENTS);
        for (size_t row = 0; row < part.rows.size(); row++) {
            const float* from = work.rows[row].gradients.data() + work.rows[row].part_starts[index] * stride;
            for (Part::Entry entry : part.rows[row]) {
#pragma omp simd
                for (int i = 0; i < MOMENTS; i++) moments[size_t(entry.splat) * MOMENTS + i] += from[i];
                for (size_t i = 0; i < channels; i++)
                    out.features[part.splats[entry.splat].gaussian * channels + i] += from[MOMENTS + i];
                from += stride;
            }
        }
        for (size_t splat = 0; out.means && splat < part.splats.size();) {
            const size_t first = part.splats[splat].gaussian / LANES * LANES;
            Floats gathered[G_VALUE + 4] = {};
            for (; splat < part.splats.size() && part.splats[splat].gaussian < first + LANES; splat++)
                for (int i = 0; i < G_VALUE + 4; i++)
                    gathered[i][part.splats[splat].gaussian - first] = moments[splat * MOMENTS + i];
            Ints seen{};
            for (Floats moment : gathered) seen |= moment != 0;
            if (any(seen)) group_backward(gaussians, group_at(first, gaussians), lens, seen, gathered, out, screen_gradient);
        }
    });
}
