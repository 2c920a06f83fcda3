"""Tells true matches from false ones by their neighbours, with no pose. It always runs on the host."""

import numpy as np

from splathloc.kernels import loader as kernels

NEIGHBOURHOOD = 0.1  # of an image's diagonal: the reach that suits keypoints
_SUPPORTERS = 3


def supported(here: np.ndarray, there: np.ndarray, reach: float, isa: str | None = None) -> np.ndarray:
    """Which of the matches between two sets of (M, 2) pixels have enough supporters.

    Two matches support each other if they lie within `reach` here, and keep their offset there. The idea is
    that of GMS (Bian et al., 2017). The images may differ in scale, for which the most common ratio of
    offsets stands.
    """
    supporters = np.empty(len(here), np.int32)
    kernels.load(isa).count_supporters(here, there, reach, supporters)
    return supporters >= _SUPPORTERS
