// The kernels' entry points. Arrays are C-contiguous, and bindings.cpp has checked their shapes.
// Any float may be NaN or infinite. Results do not depend on the number of threads.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

constexpr int TILE = 8;     // pixels along a tile's side; a tile is one cell of the feature map
constexpr int BLOCK = 256;  // Gaussians that are culled together, as in gaussians.py

constexpr float LOG2_MIN_ALPHA = -7.99435344f;  // of 1 / 255, under which a splat does not count

// Floats that start on a cache line, so that no whole vector straddles two.
class AlignedFloats {
    struct alignas(64) Line { float values[16]; };
    std::vector<Line> lines;

public:
    float* resized(size_t count) { return lines.resize(std::max(lines.size(), (count + 15) / 16)), data(); }
    float* zeroed(size_t count) { return lines.assign((count + 15) / 16, Line{}), data(); }
    float* data() { return reinterpret_cast<float*>(lines.data()); }
    const float* data() const { return reinterpret_cast<const float*>(lines.data()); }
};

template <class Float>
struct GaussianArrays {
    Float *means, *quats, *log_scales, *opacity_logits, *sh, *features;
};

struct Gaussians : GaussianArrays<const float> {
    size_t count;
    int coefficients, channels;  // of the spherical harmonics, and of the features
    const float* block_bounds;   // (blocks, 7), or null
};

struct Viewpoint {
    float rotation[3][3], translation[3];  // camera_from_map
    float fx, fy, cx, cy, near, far;
    float faintest;  // a splat is left out of the tiles in which its alpha stays below this
    int width, height;

    int columns() const { return (width + TILE - 1) / TILE; }
    int rows() const { return (height + TILE - 1) / TILE; }
};

template <class Float>
struct Images {
    Float *colour, *depth, *alpha, *features;  // (3, H, W), (H, W), (H, W), (rows, columns, F) or null
};

// A Gaussian on the screen: log2(alpha) = log_opacity + xx dx^2 + xy dx dy + yy dy^2.
struct alignas(64) Splat {
    float x, y, xx, xy, yy, log_opacity;
    float value[4];  // red, green, blue, depth
    // Its outline at a height dy is x + slope dy +- sqrt(reach - taper dy^2), rightmost at dy = widest.
    float slope, reach, taper, widest;
    uint32_t gaussian;
    uint16_t first_line, end_line;  // of the image, in which its alpha counts
};
constexpr int SPLAT_FIELDS = sizeof(Splat) / sizeof(float);

// What compositing passes back to each splat. G is the gradient by ln(alpha), summed over pixels
// with these weights, where d is the splat's centre less the pixel's.
enum Moment { G, G_DX, G_DY, G_DXDX, G_DXDY, G_DYDY, G_VALUE, MOMENTS = 16 };

// The splats of a run of blocks, and those of them that touch each row of tiles.
struct Part {
    struct Entry { uint32_t depth_bits, splat; };
    std::vector<Splat> splats;
    std::vector<std::vector<Entry>> rows;
};

// One row of tiles. Its members are the parts' entries, in the parts' order.
struct TileRow {
    std::vector<const Splat*> members;
    std::vector<uint32_t> part_starts;  // into members
    std::vector<uint32_t> lists;        // for each tile, its members from front to back
    std::vector<uint32_t> tile_starts;  // into lists
    AlignedFloats gradients;            // for each member, its moments and then its features' gradient
};

// What one render leaves for its backward pass. Reusing it saves every allocation.
struct Workspace {
    Viewpoint view{};
    size_t count = 0;              // of the Gaussians
    std::vector<uint32_t> blocks;  // those that may be in view
    std::vector<Part> parts;
    std::vector<TileRow> rows;
};

void project(const Gaussians&, Workspace&, int threads);
void bin_row(Workspace&, int index);  // fills that row, once the splats are projected
void composite(const Gaussians&, Workspace&, Images<float> out, int threads);
// (3, H, W) grey, depth and alpha. It leaves out what lies behind a tile that is 99% opaque.
void composite_grey(Workspace&, float* planes, int threads);
// With `upstream.colour` null, only the features get a gradient.
void composite_backward(const Gaussians&, Workspace&, Images<const float> out, Images<const float> upstream,
                        int threads);
// `gradients` and `screen_gradient` (N, 2) start at zero; those that composite_backward skipped are null.
void project_backward(const Gaussians&, const Workspace&, GaussianArrays<float> gradients,
                      float* screen_gradient, int threads);

// (1 - ssim_share) L1 + ssim_share (1 - SSIM) between gain * render + bias and the photo, both times
// the mask. `exposure` is (2, 3): gains, then biases.
float photometric_loss(const float* render, const uint8_t* photo, const uint8_t* mask, const float* exposure,
                       int width, int height, float ssim_share, float* render_gradient,
                       float* exposure_gradient, int threads);

// Leaves alone the values whose gradient is exactly zero. Value i has the rate rates[i % period].
void adam_step(float* values, const float* gradient, float* mean, float* square, size_t count,
               const float* rates, int period, float beta1, float beta2, int threads);

constexpr int MAX_MATCH_CHANNELS = 512;
constexpr size_t MAX_MATCH_TARGETS = 1 << 15;
constexpr float MATCH_STEPS = 254;  // as a map stores its landmarks. Components beyond a half are rare, and are clipped
// For each row of `a`, the row of `b` that is its mutual nearest neighbour, or -1. Bytes count MATCH_STEPS.
// `margins` may be null. It gets how much more similar each row is to its nearest neighbour than to the next.
void mutual_nearest(const int8_t* a, size_t a_count, const int8_t* b, size_t b_count, int channels,
                    int32_t* partners, float* margins, int threads);
void quantise(const float* components, size_t count, int8_t* bytes);

constexpr int PATCH = 16;
struct Plane { const float* pixels; int width, height; };
// Where a patch went, its structure tensor, and its standard deviation in the two planes.
struct PatchFit { float x, y, correlation, xx, xy, yy, from_contrast, to_contrast; };
// Moves the patch of `from` around each of `centres` (whole pixels) to where it fits `to`.
void align_patches(Plane from, Plane to, const int32_t* centres, const float* guesses, size_t count,
                   int iterations, PatchFit* fits, int threads);

template <class Byte>
struct Bytes { Byte* pixels; int width, height; };
constexpr int WARP_STEP = 4;  // as in rectify.py
constexpr int warp_samples(int side) { return side / WARP_STEP + 3; }
// `sources` holds an x and a y for each of warp_samples rows and columns. `in` is at least 2x2.
void warp(Bytes<const uint8_t> in, const float* sources, Bytes<uint8_t> out, bool* covered, int threads);
// By a factor of 2 or 4, and without the border.
void shrink(Plane in, int border, int factor, float* out, int threads);
void band_pass(Plane in, float* out, int threads);
// The rounded mean of each pixel's three channels.
void mean_of_channels(const uint8_t* pixels, size_t count, uint8_t* grey);

struct Camera { double pose[3][4], fx, fy, cx, cy; };  // camera_from_map, and a pinhole
// One level of an image's pyramid. Its pixels are `size` of those that the camera and the other planes have.
struct RenderedLevel { Plane grey; int size; Camera camera; Plane depth; const float* alpha; float solid; };
struct QueryLevel { Plane grey; int size; Camera camera; const bool* covered; int covered_width; };
struct AlignedPatches { double *pixels, *points, *whitening, *weights; PatchFit* fits; };
int grid_length(int side, int stride);
// Returns how many of the grid's patches show a surface and fall inside the query. If `trusted_from` is above 0,
// a patch counts only as far as those around it reach that correlation, near where they were put.
size_t align_level(const RenderedLevel&, const QueryLevel&, int stride, int iterations, float trusted_from,
                   AlignedPatches out, int threads);

struct Correspondences { const double *pixels, *points, *whitening, *weights; size_t count; };
void reprojection_errors(const double* pixels, const double* points, size_t count, const Camera&, double* errors);
// Likewise, but a slide along a patch's own edge does not count.
void errors_across_edges(const Correspondences&, const Camera&, double* errors);
// Moves the camera by one reweighted solve for each scale of the loss, over the correspondences within `reach`
// pixels of it, unless they are fewer than `fewest`.
void polish(const Correspondences&, double reach, size_t fewest, const double* ridge, const double* scales, size_t solves, Camera&);
// What a pinhole leaves out: a radial term, and the rate of turn while the rows are read. `readout` takes a pixel to its time.
struct Warp { double readout[3], terms[4]; };
// The camera's are a zoom less 1, a shift of the principal point in focal lengths, and the warp's terms.
constexpr int POSE_UNKNOWNS = 6, CAMERA_UNKNOWNS = 7, UNKNOWNS = POSE_UNKNOWNS + CAMERA_UNKNOWNS;
// The step of all the unknowns, after one reweighted solve for each scale. A prior of this `information` draws each to its `target`.
// Returns the sum of the weights in the last solve.
double camera_step(const Correspondences&, const Camera&, const Warp&, const double* information, const double* target,
                   const std::vector<double>& scales, double* step);
// Keypoints whose points may each be off by a normal times their vector of `slack`.
struct UncertainPoints { const double *pixels, *points, *slack; size_t count; };
// In pixels, for keypoints that err by `sigma` themselves. kernels/matches.py describes them.
void errors_with_slack(const UncertainPoints&, const Camera&, double sigma, double* errors);

// RANSAC's threshold in pixels, and the most points and hypotheses that it tries.
struct Sampling { double threshold; size_t points; int hypotheses; };
// Sets the camera's pose to the hypothesis with most inliers, and returns their number. The slack may be null.
// It may miss a pose that fits less than `least_share` of the points.
int search_pose(const UncertainPoints&, const double* viewpoint, Sampling, double least_share, Camera&, int threads);
// Searches and polishes a pose for each camera's lens. Returns their inliers, or -1 where the search found under `fewest`.
std::vector<int> find_consensus(const Correspondences&, const double* viewpoint, Sampling, size_t fewest, const double* ridge,
                                std::vector<Camera>& cameras, int threads);
// Without `features`, it has been matched already.
struct Keyframe { const int8_t* features; const float* points; size_t count; Camera camera; };
// Fills each keyframe's row of `partners` as mutual_nearest does, and then unmatches those that lack supporters.
void match_keyframes(const int8_t* descriptors, const double* pixels, size_t count, int channels, const std::vector<Keyframe>&,
                     float reach, int32_t* partners, int threads);

// (words, channels) the weighted residuals of the features nearest each word. Each row is normalised, and then the whole.
void vlad(const float* features, const float* weights, size_t count, int channels, const float* words, int word_count,
          float* descriptor, int threads);

constexpr int WORTH_A_TEAM = 200000;  // pixels of a light filter. Fewer take less time than waking a thread

constexpr int OCTET = 8;  // output channels whose weights are stored together
// (groups, height, width) words, each of which holds four unsigned channels.
template <class Word>
struct Activations { Word* words; int groups, height, width; };
#if defined(__AVX512VNNI__)
using Weight = int8_t;
#else
using Weight = int16_t;  // each four in the order 0, 2, 1, 3
#endif
// The weights are (outputs / OCTET, side * side, groups, OCTET, 4). An output is sum * scale + bias.
// A side of 4 stands for a 3x3 filter after Winograd's transform, which kernels/convolution.py applies.
struct Layer { const Weight* weights; const float *scales, *biases; int outputs, side, stride; };
// Pads with zeros. Fills either `words`, rounded and clamped to bytes, or (height, width, outputs) `values`.
void convolve(Activations<const uint32_t> in, const Layer&, uint32_t* words, float* values, int threads);
// Four 3x3 filters, from a plane with a border of one pixel to words. Their width is a multiple of 16.
void convolve_plane(Plane padded, const float* weights, const float* biases, uint32_t* words, int threads);
// Adds activations of half and a quarter the size, enlarged bilinearly. The sums stop at 255.
void add_enlarged(Activations<uint32_t> total, const uint32_t* half, const uint32_t* quarter, int threads);
// Scales each vector to unit length.
void normalise(float* vectors, size_t count, int channels, int threads);

// A cell has a logit for each of its pixels and one for none, `stride` after those of the cell before.
void likeliest_pixels(const float* logits, size_t cells, int stride, float* shares, int32_t* pixels, int threads);
// Bicubic, with zeros beyond the edges, and scaled to unit length. Positions are in cells.
void sample_descriptors(const float* features, int rows, int columns, int channels, const float* positions, size_t count,
                        float* descriptors, int threads);

// Each pixel holds four greys: its own, and those to its right, below it, and below to the right.
struct StereoImage { const uint32_t* quads; int width, height; };
struct StereoSource : StereoImage { float from_reference[3][4]; };  // (x, y, 1, 1 / z) -> its own pixels
// Improves the inverse depths of a grid of cells, `step` pixels wide. A cell's gain is about the number
// of sources that agree with it.
void patch_match(StereoImage reference, const std::vector<StereoSource>& sources, int rows, int columns, float step,
                 int sweeps, float* inverse_depths, float* gains);
