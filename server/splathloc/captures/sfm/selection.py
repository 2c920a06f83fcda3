"""Picks sharp frames from a sequence, as many as it takes for each to overlap the next."""

from collections.abc import Iterable

import cv2
import numpy as np

PREVIEW_SIDE = 480
MAX_UNTHINNED = 300  # a longer run of photos is taken for a video's frames

# From one pick to the next, the picture moves by this much of its longer side...
_SHIFT = 0.07
# ...or loses this share of its corners. Forward motion barely moves the middle of the picture.
_LOSS = 0.3
_STEADY_LOSS = 0.03  # to noise, between two frames of a camera that stands still
_MIN_FRAMES = 20
_MIN_CORNERS = 100  # by FAST. A bare corridor has about 400
_BLANK_STEP = 0.2  # blank frames cannot be tracked, and a few of them show that as well as all


def pick_frames(previews: Iterable[np.ndarray]) -> list[int]:
    """The indices of the sharpest frame in each stretch of equal change, from small RGB previews."""
    sharp, steps, previous = [], [], None
    for preview in previews:
        grey = cv2.cvtColor(preview, cv2.COLOR_RGB2GRAY)
        sharp.append(sharpness(grey))
        steps.append(0.0 if previous is None else _step(previous, grey))
        previous = grey
    if not len(travelled := np.cumsum(steps)):
        return []
    stretches = np.floor(travelled / np.clip(travelled[-1] / _MIN_FRAMES, 0.015, 1) + 0.5)
    members = np.split(np.arange(len(steps)), np.flatnonzero(np.diff(stretches)) + 1)
    return [int(max(frames, key=sharp.__getitem__)) for frames in members]


def sharpness(grey: np.ndarray) -> float:
    return float(cv2.Laplacian(grey, cv2.CV_32F).var())


def is_blank(grey: np.ndarray) -> bool:
    """Whether a preview has too little texture to be matched."""
    return len(cv2.FastFeatureDetector_create(10).detect(grey)) < _MIN_CORNERS * grey.size / PREVIEW_SIDE**2


def _step(before: np.ndarray, after: np.ndarray) -> float:
    """The change between two frames, from 0 to 1, which is the change from one pick to the next."""
    corners = cv2.goodFeaturesToTrack(before, 100, 0.01, 8) if before.shape == after.shape else None
    step = 1.0
    if corners is not None:
        moved, found, _ = cv2.calcOpticalFlowPyrLK(before, after, corners, None)
        back, returned, _ = cv2.calcOpticalFlowPyrLK(after, before, moved, None)
        flow, miss = (np.linalg.norm((each - corners)[:, 0], axis=1) for each in (moved, back))
        kept = (found & returned).ravel().astype(bool) & (miss < 1)
        if kept.any():
            shift = float(np.median(flow[kept])) / max(before.shape)
            step = min(1.0, max(shift / _SHIFT, (1 - kept.mean() - _STEADY_LOSS) / _LOSS))
    return _BLANK_STEP if step > _BLANK_STEP and is_blank(before) and is_blank(after) else step
