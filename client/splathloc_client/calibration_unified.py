"""The unified model of Mei and Rives (ICRA 2007), which VINS calls MEI and Kalibr omni, in COLMAP's terms."""

from collections.abc import Sequence

import numpy as np

_MAX_ANGLE = np.radians(80)  # from the axis; rays beyond it are lost when an image is undistorted
_MAX_ERROR = 1.0  # pixels


def fit_fisheye(
    xi: float, lens: Sequence[float], distortion: Sequence[float], size: tuple[int, int]
) -> tuple[tuple[float, ...], float]:
    """The params of the nearest THIN_PRISM_FISHEYE, and its largest error in pixels. Raises ValueError.

    `lens` is gamma1, gamma2, u0 and v0, and `distortion` is k1, k2, p1 and p2.
    """
    if xi < 0 or min(lens[:2]) <= 0 or max(map(abs, (xi, *lens, *distortion))) > 1e6:
        raise ValueError("the unified model's parameters are negative or out of range")
    gamma, centre = np.array(lens[:2]), np.add(lens[2:], 0.5)
    angles = np.linspace(0, _MAX_ANGLE, 81)[1:, None, None]
    turns = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    directions = np.c_[np.cos(turns), np.sin(turns)]
    plane = directions * np.sin(angles) / (np.cos(angles) + xi)  # (angles, turns, 2)
    pixels = gamma * (plane + _terms(plane)[..., :4] @ np.array(distortion)) + centre
    # Outwards from the centre only, since a polynomial may fold back into the image.
    seen = np.logical_and.accumulate(((pixels >= 0) & (pixels <= size)).all(2))
    if seen.sum() < 2 * len(turns):
        raise ValueError("the unified model's parameters do not fit the image's size")

    focal, equidistant = gamma / (1 + xi), (directions * angles)[seen]
    terms = focal[:, None] * _terms(equidistant)
    wanted = pixels[seen] - centre - focal * equidistant
    fitted = np.linalg.lstsq(terms.reshape(-1, 6), wanted.ravel(), rcond=None)[0]
    error = float(np.linalg.norm(terms @ fitted - wanted, axis=1).max())
    if error > _MAX_ERROR:
        raise ValueError(
            f"no fisheye model of COLMAP's comes within {error:.1f} pixels of this unified model. "
            "Calibrate with the Kannala-Brandt (equidistant) model"
        )
    return tuple(np.r_[focal, centre, fitted, 0, 0].tolist()), error


def _terms(points: np.ndarray) -> np.ndarray:
    """(..., 2, 6): how k1, k2, p1, p2, k3 and k4 each move (..., 2) points."""
    x, y = points[..., :1], points[..., 1:]
    r2 = x**2 + y**2
    p1 = np.concatenate([2 * x * y, r2 + 2 * y**2], -1)
    p2 = np.concatenate([r2 + 2 * x**2, 2 * x * y], -1)
    return np.stack([points * r2, points * r2**2, p1, p2, points * r2**3, points * r2**4], -1)
