"""Where in the image a pose is supported, and how certain it is. It always runs on the host."""

import numpy as np

from splathloc.geometry.solver import RIDGE
from splathloc.kernels import loader as kernels


def sum_by_cell(
    pixels: np.ndarray,
    to_unit_square: np.ndarray,
    side: int,
    weights: np.ndarray | None = None,
    isa: str | None = None,
) -> np.ndarray:
    """(side * side,) counts or sums of weights, row by row, over a grid on the unit square.

    The (2, 3) affine map takes the (M, 2) pixels there. Those that land outside count at the nearest edge.
    """
    sums = np.empty((side, side))
    kernels.load(isa).sum_by_cell(pixels, weights, side * to_unit_square, sums)
    return sums.ravel()


def pose_covariance(normals: np.ndarray, noise: np.ndarray, isa: str | None = None) -> np.ndarray:
    """The sum of two (U, U) terms, for (regions, 8, 8) normal matrices and their first U unknowns.

    One is the scatter of the solutions that leave out one region each. The other is what a gradient with the
    (U, U) covariance `noise` does to the solution.
    """
    covariance = np.empty(noise.shape)
    kernels.load(isa).pose_covariance(normals, noise, RIDGE.diagonal()[: len(noise)], covariance)
    return covariance
