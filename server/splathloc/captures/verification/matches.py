"""Matches between photos, found without their poses, and how far they lie from where poses allow them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.images.panorama import PANORAMA, view_of
from splathloc.captures.images.photos import fit_grid, oriented, read_photo, shrunk
from splathloc.geometry.camera import resized, to_colmap
from splathloc.geometry.rectify import is_straight
from splathloc.networks.sift import root_sift

_SIDE = 400  # pixels
_KEYPOINTS = 700
_STRIDES = (1, 2, 5, 15)  # a video's next frame matches best, and later ones have the motion
_SIMILAR = 3  # for photos whose names say nothing of their order
_WORDS = 32
_RATIO = 0.8
_MIN_INLIERS = 25
_KEPT = 25  # matches of each pair
_STILL = 1.5  # pixels; what stays put in the picture is a caption, a bonnet or the wall behind a turntable
_MAX_THREADS = 8
_MIN_RESIDUAL = 0.7  # degrees
_NOISE = 10.0  # median residuals
_MIN_WITNESSES = 2
# Of a photo's matches. Repeats in a scene give false pairs too, but with fewer matches than the true ones.
_MIN_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of photos whose matches agree on some epipolar geometry."""

    photos: np.ndarray  # (P, 2) indices
    rays: np.ndarray  # (P, 2, M, 3) unit vectors, each in its own camera
    inliers: np.ndarray  # (P,)

    def __len__(self) -> int:
        return len(self.photos)

    def __getitem__(self, chosen: np.ndarray) -> "Pairs":
        return Pairs(self.photos[chosen], self.rays[chosen], self.inliers[chosen])


class _Features(NamedTuple):
    pixels: np.ndarray  # (K, 2), undistorted
    rays: np.ndarray  # (K, 3)
    descriptors: np.ndarray  # (K, 128) RootSIFT


def match_photos(photos: Sequence[PosedPhoto]) -> Pairs:
    """`photos` are in the order in which they were probably taken."""
    from splathloc.threads import in_parallel  # here, because reading a capture must not load torch

    features = in_parallel(_features, photos, "Testing the poses", _MAX_THREADS)
    tried = _partners(features)
    matched = in_parallel(lambda pair: _inliers(features[pair[0]], features[pair[1]]), tried, None)
    found = [(pair, rays) for pair, rays in zip(tried, matched, strict=True) if rays is not None]
    samples = [rays[:, np.linspace(0, rays.shape[1] - 1, _KEPT).astype(int)] for _, rays in found]
    return Pairs(
        np.array([pair for pair, _ in found], int).reshape(-1, 2),
        np.array(samples).reshape(-1, 2, _KEPT, 3),
        np.array([rays.shape[1] for _, rays in found], int),
    )


def _features(posed: PosedPhoto) -> _Features:
    photo = read_photo(posed.path)
    orientation, camera = fit_grid(photo, posed.camera, str(posed.path))
    pixels, camera = view_of(photo.pixels, 0) if posed.camera == PANORAMA else (photo.pixels, camera)
    grey = cv2.cvtColor(oriented(shrunk(pixels, _SIDE), orientation), cv2.COLOR_RGB2GRAY)
    size, mask = grey.shape[::-1], None
    if posed.mask:
        stored = oriented(read_photo(posed.mask).pixels, orientation).max(2)
        stored = view_of(stored, 0)[0] if posed.camera == PANORAMA else stored
        mask = cv2.resize(stored, size, interpolation=cv2.INTER_NEAREST_EXACT)
    camera, (pixels, _, descriptors) = resized(camera, *size), root_sift(grey, mask, _KEYPOINTS)
    slopes = camera.pinhole.slopes(pixels) if is_straight(camera) else to_colmap(camera).cam_from_img(pixels)
    seen = np.isfinite(slopes).all(1)
    rays = np.c_[slopes, np.ones(len(slopes))][seen]
    return _Features(
        slopes[seen] * (camera.pinhole.fx + camera.pinhole.fy) / 2,
        rays / np.linalg.norm(rays, axis=1, keepdims=True),
        descriptors[seen].astype(np.float32),
    )


def _partners(features: Sequence[_Features]) -> list[tuple[int, int]]:
    """Photos that follow each other, and those most alike by VLAD over a random vocabulary."""
    count = len(features)
    pairs = {(a, a + stride) for stride in _STRIDES for a in range(count - stride)}
    sample = np.concatenate([each.descriptors[::10] for each in features])
    if len(sample) >= _WORDS:
        words = np.random.default_rng(0).permutation(sample)[:_WORDS]
        centre = sample.mean(0)
        places = np.zeros((count, _WORDS, 128), np.float32)
        for place, (_, _, descriptors) in zip(places, features, strict=True):
            nearest = np.eye(_WORDS, dtype=np.float32)[(descriptors @ words.T).argmax(1)]
            place[:] = nearest.T @ (descriptors - centre)
        places /= np.linalg.norm(places, axis=2, keepdims=True).clip(1e-6)
        flat = (places - places.mean(0)).reshape(count, -1)
        similar = np.argsort(-flat @ flat.T, axis=1)[:, : _SIMILAR + 1].tolist()
        pairs |= {(min(a, b), max(a, b)) for a, row in enumerate(similar) for b in row if a != b}
    return sorted(pairs)


def _inliers(first: _Features, second: _Features) -> np.ndarray | None:
    """(2, M, 3) rays."""
    if min(len(first.rays), len(second.rays)) < _MIN_INLIERS:
        return None
    similarity = first.descriptors @ second.descriptors.T
    own, other = np.arange(len(similarity)), similarity.argmax(1)
    best = similarity[own, other]
    mutual = best >= similarity.max(0)[other]
    similarity[own, other] = 0
    distinct = 1 - best < _RATIO**2 * (1 - similarity.max(1))
    moved = np.linalg.norm(first.pixels - second.pixels[other], axis=1) > _STILL
    own = own[mutual & distinct & moved]
    if len(own) < _MIN_INLIERS:
        return None
    pixels = first.pixels[own], second.pixels[other[own]]
    _, agreeing = cv2.findFundamentalMat(*pixels, cv2.FM_RANSAC, 1.5, 0.99, 300)
    if agreeing is None or np.count_nonzero(agreeing) < max(_MIN_INLIERS, len(own) / 2):
        return None
    own = own[agreeing.ravel() > 0]
    return np.stack([first.rays[own], second.rays[other[own]]])


def residuals(pairs: Pairs, world_from_camera: np.ndarray) -> np.ndarray:
    """(P,) degrees for (N, 4, 4) poses: the median over a pair's matches, or NaN if it lacks a pose.

    A match must lie in the epipolar plane, and its rays must meet in front of both cameras. Rays that part
    are at best a point at infinity, and count by the angle between them. Unlike the essential matrix, this
    tells forwards from backwards, and holds for cameras at one spot.
    """
    poses = world_from_camera[pairs.photos]  # (P, 2, 4, 4)
    first, second = (pairs.rays @ poses[..., :3, :3].mT).swapaxes(0, 1)  # (P, M, 3) in the world's axes
    baseline = (poses[:, 1, :3, 3] - poses[:, 0, :3, 3])[:, None]
    baseline /= np.linalg.norm(baseline, axis=2, keepdims=True).clip(1e-300)
    cosine, (along_first, along_second) = np.vecdot(first, second), np.vecdot([first, second], baseline)
    meeting = (along_first > along_second) & (cosine > along_first * along_second)
    widest = np.sqrt((1 - np.minimum(along_first**2, along_second**2)).clip(1e-12))
    off_plane = np.arcsin((np.abs(np.vecdot(np.cross(baseline, first), second)) / widest).clip(0, 1))
    return np.degrees(np.median(np.where(meeting, off_plane, np.arccos(cosine.clip(-1, 1))), axis=1))


def motion(pairs: Pairs) -> np.ndarray:
    """(P,) degrees by which the picture moves from one photo of a pair to the other."""
    return np.degrees(np.median(np.arccos(np.vecdot(*pairs.rays.swapaxes(0, 1)).clip(-1, 1)), axis=1))


def find_strays(pairs: Pairs, misses: np.ndarray) -> list[int]:
    """The worst goes first and takes its pairs along, which clears the photos that it was matched with."""
    counted = np.isfinite(misses)
    wrong = misses > max(_MIN_RESIDUAL, _NOISE * np.nanmedian(misses))

    def per_photo(values: np.ndarray) -> np.ndarray:
        return np.bincount(pairs.photos.ravel(), np.repeat(values * counted, 2))

    strays: list[int] = []
    while True:
        witnesses = per_photo(wrong)
        share = per_photo(wrong * pairs.inliers) / per_photo(pairs.inliers).clip(1)
        blame = np.where((witnesses >= _MIN_WITNESSES) & (share > _MIN_SHARE), share * witnesses, 0)
        if not blame.any():
            return sorted(strays)
        strays.append(int(blame.argmax()))
        counted &= (pairs.photos != strays[-1]).all(1)
