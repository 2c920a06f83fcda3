"""The baseline's local features and their matchers: SIFT, or XFeat with LighterGlue."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

_MAX_SIDE = 1024
_SIFT_KEYPOINTS = 4096  # hloc's
_CONTRAST = 0.01  # a quarter of OpenCV's, which finds too little indoors
_RATIO = 0.85
_BLOCK = 256
_XFEAT_KEYPOINTS = 2048


@dataclass(frozen=True, eq=False)
class Features:
    pixels: np.ndarray  # (N, 2)
    descriptors: np.ndarray  # (N, C)
    size: np.ndarray  # the photo's width and height


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The grey image at the working size, and the photo's own width and height."""
    grey = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION)
    full = np.array(grey.shape[::-1])
    size = (full * min(1, _MAX_SIDE / full.max())).round().astype(int)
    return cv2.resize(grey, size, interpolation=cv2.INTER_AREA), full


class Sift:
    """RootSIFT, and mutual nearest neighbours that pass the ratio test both ways."""

    def extract(self, path: Path) -> Features:
        grey, full = _read(path)
        sift = cv2.SIFT_create(_SIFT_KEYPOINTS, contrastThreshold=_CONTRAST, enable_precise_upscale=True)
        keypoints, counts = sift.detectAndCompute(grey, None)
        if not keypoints:
            return Features(np.zeros((0, 2)), np.zeros((0, 128), np.float32), full)
        pixels = (cv2.KeyPoint_convert(keypoints) + 0.5) * full / grey.shape[::-1]
        return Features(pixels, np.sqrt(counts / counts.sum(1, keepdims=True).clip(1)), full)

    def match(self, ours: Features, theirs: Features) -> np.ndarray:
        """(M, 2) indices."""
        first, second = ours.descriptors, theirs.descriptors
        if min(len(first), len(second)) < 2:
            return np.zeros((0, 2), int)
        nearest = _clearly_nearest(first, second)
        rows = np.flatnonzero(nearest >= 0)
        rows = rows[_clearly_nearest(second[nearest[rows]], first) == rows]
        return np.column_stack([rows, nearest[rows]])


def _clearly_nearest(queries: np.ndarray, among: np.ndarray) -> np.ndarray:
    """(N,) indices, or -1. By BLAS in blocks, since faiss-cpu's exact search took four times as long."""
    found = np.empty(len(queries), int)
    for start in range(0, len(queries), _BLOCK):
        similarity = queries[start : start + _BLOCK] @ among.T
        rows, columns = np.arange(len(similarity)), similarity.argmax(1)
        best, similarity[rows, columns] = similarity[rows, columns], -1
        found[start + rows] = np.where(1 - best < _RATIO**2 * (1 - similarity.max(1)), columns, -1)
    return found


class XFeat:
    """kornia's own detector, and not splathloc's faster arrangement of it."""

    def __init__(self) -> None:
        # Imported here, so that torch has no part in the SIFT recipe's memory.
        import torch
        from kornia.feature import XFeat

        from splathloc.networks import weights
        from splathloc.networks.stack import load_sparse_matcher

        self._detector = XFeat(_XFEAT_KEYPOINTS).eval()
        self._detector.net.load_state_dict(weights.read_weights(weights.XFEAT, None).state)
        self._matcher = load_sparse_matcher("xfeat", torch.device("cpu"), None)

    def extract(self, path: Path) -> Features:
        import torch

        grey, full = _read(path)
        (found,) = self._detector.detectAndCompute(torch.from_numpy(grey)[None, None] / 255)
        pixels = (found["keypoints"].numpy() + 0.5) * full / grey.shape[::-1]
        return Features(pixels, found["descriptors"].numpy(), full)

    def match(self, ours: Features, theirs: Features) -> np.ndarray:
        import torch

        from splathloc.networks.interfaces import Keypoints

        pair = (
            Keypoints(
                torch.tensor(each.pixels).float(), torch.tensor(each.descriptors), tuple(each.size.tolist())
            )
            for each in (ours, theirs)
        )
        return self._matcher.pairs(*pair)


FrontEnd = Sift | XFeat
FRONT_ENDS = {"sift": Sift, "xfeat": XFeat}
