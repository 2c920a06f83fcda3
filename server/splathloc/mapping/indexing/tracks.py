"""Triangulates a keyframe's keypoints: finds them in other keyframes, to a fraction of a pixel."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from torch import Tensor

from splathloc.kernels.patches import PATCH, align_patches
from splathloc.kernels.pyramid import band_passed
from splathloc.mapping.depth.stereo import projection_into
from splathloc.mapping.depth.triangulation import inverse_depths
from splathloc.mapping.views import MappingView
from splathloc.networks.neighbours import mutual_nearest

_TILE = 2 * PATCH  # leaves room for the band-pass filter, and for the patch to move
_REACH = 3.5  # pixels from the prediction
_MIN_CORRELATION = 0.7
_MATCHED_SIGMA, _ALIGNED_SIGMA = 2.0, 0.4  # pixels
_AGREEMENT = 2.5  # standard deviations
_RENDERED_SIGMA = 0.15  # of a depth that only the splats give
_SAME_DEPTH = 0.1  # relative
# A point's sightings share the error of its own patch, which may straddle an outline. Seen from beside the
# mapping path, depths miss by this many times what their sightings promise.
_SHARED_ERROR = 2.5
_FARTHEST = 1e3  # scene depths


@dataclass(frozen=True)
class DetectedView:
    view: MappingView
    pixels: np.ndarray  # (K, 2)
    descriptors: Tensor  # (K, C) on the host

    def grey(self) -> np.ndarray:
        return cv2.cvtColor(self.view.pixels().colour, cv2.COLOR_RGB2GRAY)


@dataclass(frozen=True)
class Tracks:
    """For each of a keyframe's K keypoints."""

    inverse: np.ndarray  # (K,) 1 / z, or 0 where nothing gives a depth
    sigmas: np.ndarray  # (K,) of the depth, relative
    sightings: np.ndarray  # (K,) how many other keyframes see it there
    aligned: np.ndarray  # (S, K, 2) where its patch lies in each source, or NaN


def triangulate_keypoints(own: DetectedView, sources: Sequence[DetectedView], rendered: np.ndarray) -> Tracks:
    """`rendered` is the splats' (K,) inverse depth. It is the first guess where descriptors give none."""
    matched = np.array([_matched(own, source) for source in sources]).reshape(-1, len(own.pixels), 2)
    inverse, _, sightings = _consensus(own, sources, matched, np.full(matched.shape[:2], _MATCHED_SIGMA))
    inverse = np.where(
        (sightings >= 2) | (rendered == 0) | ((sightings == 1) & ~_near(inverse, rendered)), inverse, rendered
    )
    grey = band_passed(own.grey().astype(np.float32) / 255)
    aligned = np.array([_aligned(own, grey, source, inverse) for source in sources]).reshape(matched.shape)
    missed = np.isnan(aligned[..., 0])
    inverse, information, sightings = _consensus(
        own,
        sources,
        np.where(missed[..., None], matched, aligned),
        np.where(missed, _MATCHED_SIGMA, _ALIGNED_SIGMA),
    )
    # One descriptor match along an epipolar line is often chance.
    found = (sightings >= 2) | ((sightings == 1) & ~missed.all(0))
    inverse = np.where(found, inverse.clip(1 / _FARTHEST), rendered)
    formal = 1 / (np.sqrt(information) * inverse).clip(1e-3)
    # The search started from the splats' depth, which bounds what a shared error can add.
    sigmas = np.where(found, np.clip(_RENDERED_SIGMA, formal, _SHARED_ERROR * formal), _RENDERED_SIGMA)
    return Tracks(inverse, sigmas, sightings * found, aligned)


def _near(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.abs(a - b) < _SAME_DEPTH * b


def _matched(own: DetectedView, source: DetectedView) -> np.ndarray:
    """(K, 2) each keypoint's mutual nearest neighbour in the source, or NaN."""
    pixels = np.full_like(own.pixels, np.nan)
    ours, theirs = mutual_nearest(own.descriptors, source.descriptors).T
    pixels[ours] = source.pixels[theirs]
    return pixels


def _aligned(own: DetectedView, grey: np.ndarray, source: DetectedView, inverse: np.ndarray) -> np.ndarray:
    """(K, 2) where each keypoint's patch lies in the source, or NaN.

    Around each prediction the source is warped into the keyframe, as if the surface faced it. The warped
    tiles are stacked into one image for the patch aligner.
    """
    projection, lens = projection_into(source.view, own.view), source.view.pinhole
    centres = np.floor(own.pixels)
    there = np.c_[centres, np.ones(len(centres)), inverse] @ projection.T
    depth_ratio = there[:, 2:].clip(1e-6)
    predicted = there[:, :2] / depth_ratio
    warps = (projection[:2, :2] - predicted[:, :, None] * projection[2, :2]) / depth_ratio[
        :, :, None
    ]  # (K, 2, 2)
    scale = np.sqrt(np.abs(np.linalg.det(warps)))
    inside = ((predicted > PATCH / 2) & (predicted < np.array([lens.width, lens.height]) - PATCH / 2)).all(1)
    chosen = np.flatnonzero(inside & (inverse > 0) & (scale > 0.4) & (scale < 2.5))
    pixels, theirs = np.full_like(own.pixels, np.nan), source.grey().astype(np.float32) / 255
    offsets = np.stack([*np.mgrid[:_TILE, :_TILE][::-1] + 0.5 - _TILE / 2, np.ones((_TILE, _TILE))], -1)
    offsets = offsets.reshape(-1, 3).astype(np.float32)
    for part in np.array_split(chosen, len(chosen) // 256 + 1) if len(chosen) else []:
        affine = np.concatenate([warps[part], predicted[part, :, None] - 0.5], 2).astype(np.float32)
        x, y = ((affine[:, axis] @ offsets.T).reshape(-1, _TILE) for axis in range(2))
        tiles = band_passed(cv2.remap(theirs, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE))
        middles = np.c_[np.full(len(part), _TILE / 2), (np.arange(len(part)) + 0.5) * _TILE]
        fits = align_patches(grey, tiles, centres[part], middles)
        shift = fits.pixels - middles
        good = (fits.correlation > _MIN_CORRELATION) & (np.abs(shift).max(1) < _REACH)
        moved = np.einsum("kij,kj->ki", warps[part], shift + own.pixels[part] - centres[part])
        pixels[part[good]] = (predicted[part] + moved)[good]
    return pixels


def _consensus(
    own: DetectedView, sources: Sequence[DetectedView], pixels: np.ndarray, sigmas: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the largest agreeing set of each keypoint's (S, K, 2) sightings: 1 / z, information, size."""
    inverse, leverage = np.zeros((2, len(own.pixels), max(1, len(sources))))
    for column, source in enumerate(sources):
        seen = ~np.isnan(pixels[column, :, 0])
        found, per_unit = inverse_depths(own.view, own.pixels[seen], source.view, pixels[column, seen])
        inverse[seen, column], leverage[seen, column] = found, per_unit / sigmas[column, seen]
    variance = 1 / leverage.clip(1e-9) ** 2
    gaps = (inverse[:, :, None] - inverse[:, None]) ** 2 / (variance[:, :, None] + variance[:, None])
    agrees = (gaps < _AGREEMENT**2) & (leverage[:, :, None] > 0) & (leverage[:, None] > 0)
    # A sighting with little parallax agrees with all the others, so the sharpest member leads each set.
    agrees &= leverage[:, :, None] >= leverage[:, None]
    chosen = agrees[np.arange(len(inverse)), agrees.sum(2).argmax(1)]
    weights = chosen * leverage**2
    information = weights.sum(1)
    return np.sum(weights * inverse, 1) / information.clip(1e-30), information, chosen.sum(1)
