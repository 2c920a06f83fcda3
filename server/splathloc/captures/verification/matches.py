"""Matches between photos, found without the help of their poses."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.images.panorama import PANORAMA, view_of
from splathloc.captures.images.photos import fit_grid, oriented, read_photo, shrunk
from splathloc.geometry.camera import resized, to_colmap
from splathloc.geometry.rectify import is_straight
from splathloc.progress import track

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
    import torch  # here, because reading a capture must not load it

    pool = ThreadPoolExecutor(min(_MAX_THREADS, torch.get_num_threads()))
    try:
        features = list(track(pool.map(_features, photos), "Testing the poses", len(photos)))
        tried = _partners(features)
        matched = list(pool.map(lambda pair: _inliers(features[pair[0]], features[pair[1]]), tried))
    finally:
        pool.shutdown(cancel_futures=True)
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
    keypoints, histograms = cv2.SIFT_create(_KEYPOINTS, contrastThreshold=0.02).detectAndCompute(grey, mask)
    if not keypoints:
        return _Features(np.zeros((0, 2)), np.zeros((0, 3)), np.zeros((0, 128), np.float32))
    camera = resized(camera, *size)
    pixels = np.array([keypoint.pt for keypoint in keypoints]) + 0.5
    slopes = camera.pinhole.slopes(pixels) if is_straight(camera) else to_colmap(camera).cam_from_img(pixels)
    seen = np.isfinite(slopes).all(1)
    rays = np.c_[slopes, np.ones(len(slopes))][seen]
    return _Features(
        slopes[seen] * (camera.pinhole.fx + camera.pinhole.fy) / 2,
        rays / np.linalg.norm(rays, axis=1, keepdims=True),
        np.sqrt(histograms / histograms.sum(1, keepdims=True).clip(1))[seen],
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
