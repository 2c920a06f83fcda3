"""Smears a render as the query is smeared. A sharp patch fits either end of a streak, never its middle."""

from functools import cache

import cv2
import numpy as np

from splathloc.kernels.pyramid import Pyramid

# Lengths in pixels at full size, and angles. The first is no streak.
_STREAKS = [(0, 0.0)] + [
    (length, angle)
    for length in (6, 9, 12, 16, 20, 25, 32)
    for angle in np.radians(range(0, 180, 6)).tolist()
]
_REACH = 8  # pixels at half size, of the longest streak from its middle
_CLEARLY_LESS = 0.95  # of what the sharp render leaves unexplained


def smeared_like(grey: np.ndarray, query: Pyramid, level: int = 0) -> np.ndarray:
    """`grey` is an aligned render at the query's `level`, 0 or 1. If no streak helps, it is returned."""
    correlations = _correlations(Pyramid(grey)[1 - level], query[1])
    best = int(correlations.argmax())
    if not 1 - correlations[best] < _CLEARLY_LESS * (1 - correlations[0]):
        return grey
    length, angle = _STREAKS[best]
    return cv2.filter2D(grey, -1, _streak(length / 2**level, angle))


def _correlations(rendered: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Of `seen` with `rendered` under each streak, both at half size.

    Smearing is linear, so all follow from the two images' correlation at each shift, and the render's own.
    """
    size = [cv2.getOptimalDFTSize(side + 4 * _REACH) for side in seen.shape]
    own, other = (
        cv2.dft(
            cv2.copyMakeBorder(
                plane, 0, size[0] - len(plane), 0, size[1] - plane.shape[1], cv2.BORDER_CONSTANT
            )
        )
        for plane in (rendered, seen)
    )

    def at_shifts(spectrum: np.ndarray, reach: int) -> np.ndarray:
        products = cv2.idft(
            cv2.mulSpectrums(own, spectrum, 0, conjB=True), flags=cv2.DFT_SCALE | cv2.DFT_REAL_OUTPUT
        )
        shifts = np.arange(-reach, reach + 1)
        return products[np.ix_(shifts, shifts)].ravel()

    streaks, overlaps = _bank()
    energies = (overlaps @ at_shifts(own, 2 * _REACH)).clip(0) * np.vdot(seen, seen)
    return streaks @ at_shifts(other, _REACH) / (np.sqrt(energies) + 1e-12)


@cache
def _bank() -> tuple[np.ndarray, np.ndarray]:
    """A row for each streak at half size: its kernel, and that kernel's correlation with itself."""
    kernels = [_streak(length / 2, angle) for length, angle in _STREAKS]
    kernels = [np.pad(kernel, _REACH - len(kernel) // 2) for kernel in kernels]
    overlaps = [
        cv2.filter2D(np.pad(each, _REACH), -1, each, borderType=cv2.BORDER_CONSTANT) for each in kernels
    ]
    return np.reshape(kernels, (len(kernels), -1)), np.reshape(overlaps, (len(kernels), -1))


def _streak(length: float, angle: float) -> np.ndarray:
    """A line through the kernel's centre, drawn bilinearly."""
    taps = np.arange(-np.ceil(length / 2), np.ceil(length / 2) + 1)
    along = np.linspace(-length / 2, length / 2, 8 * len(taps))
    x, y = ((1 - np.abs(taps[:, None] - along * turn(angle))).clip(0) for turn in (np.cos, np.sin))
    return (y @ x.T / len(along)).astype(np.float32)
