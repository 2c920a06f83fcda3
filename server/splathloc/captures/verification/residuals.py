"""How far matches lie from where two poses allow them, and which single photos' poses that contradicts."""

import numpy as np

from splathloc.captures.verification.matches import Pairs

_MIN_RESIDUAL = 0.7  # degrees
_NOISE = 10.0  # median residuals
_MIN_WITNESSES = 2
# Of a photo's matches. Repeats in a scene give false pairs too, but with fewer matches than the true ones.
_MIN_SHARE = 0.5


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
    cosine, along_first, along_second = _dot(first, second), _dot(first, baseline), _dot(second, baseline)
    meeting = (along_first > along_second) & (cosine > along_first * along_second)
    widest = np.sqrt((1 - np.minimum(along_first**2, along_second**2)).clip(1e-12))
    off_plane = np.arcsin((np.abs(_dot(np.cross(baseline, first), second)) / widest).clip(0, 1))
    return np.degrees(np.median(np.where(meeting, off_plane, np.arccos(cosine.clip(-1, 1))), axis=1))


def motion(pairs: Pairs) -> np.ndarray:
    """(P,) degrees by which the picture moves from one photo of a pair to the other."""
    return np.degrees(np.median(np.arccos(_dot(pairs.rays[:, 0], pairs.rays[:, 1]).clip(-1, 1)), axis=1))


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", first, second)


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
