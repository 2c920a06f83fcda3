"""Patch alignment as the fine stage of hybrid matching."""

import numpy as np
from torch import Tensor

from splathloc.kernels.patches import align_patches
from splathloc.kernels.pyramid import Pyramid, grey_plane
from splathloc.networks.interfaces import Encoding, Matches

_MIN_CORRELATION = 0.5
_MAX_TRAVEL = 8.0  # pixels from the coarse match: beyond its cell, the patch has found something else


class AlignmentRefiner:
    def refine(self, query: Encoding, render: Tensor, coarse: Matches) -> Matches:
        source, target = Pyramid(grey_plane(render)), Pyramid(grey_plane(query.image))
        guesses = 2 * align_patches(source[1], target[1], coarse.in_render / 2, coarse.in_query / 2).pixels
        fits = align_patches(source[0], target[0], coarse.in_render, guesses)
        near = np.abs(fits.pixels - coarse.in_query).max(1) < _MAX_TRAVEL
        good = near & (fits.correlation > _MIN_CORRELATION)
        return Matches(fits.pixels[good].astype(float), coarse.in_render[good])
