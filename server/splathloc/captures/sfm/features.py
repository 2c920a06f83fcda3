"""Each photo's keypoints, and two ways to match them.

SIFT is precise, and seldom takes one room for another. XFeat and LighterGlue match across the blur, bare
walls and long steps that defeat it.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path

import cv2
import numpy as np
import safetensors.numpy
import torch

from splathloc.captures.images.photos import read_photo
from splathloc.captures.sfm.staging import Staged
from splathloc.captures.workspace import write_whole
from splathloc.networks.interfaces import Keypoints, zoomed_keypoints
from splathloc.networks.neighbours import distinctive_nearest
from splathloc.networks.sift import root_sift
from splathloc.networks.stack import load_role, load_sparse_matcher
from splathloc.networks.vlad import aggregate, fit_vocabulary
from splathloc.threads import in_parallel

_CPU = torch.device("cpu")
_SIFT_KEYPOINTS = 4096
_LEARNED_KEYPOINTS = 1024  # the matcher's time grows with the square of this
_LEARNED_SIDE = 1024  # pixels
_AT_ONCE = 8  # SIFT takes about half a gigabyte for each photo
_WORDS, _VOCABULARY_SAMPLE = 64, 20_000
_RATIO = 0.8
_TURN = 30  # degrees, by which a match may turn more or less than most of its pair's


class Features:
    """Kept in files, so a second run resumes. A match is two indices into `pixels`."""

    def __init__(self, staged: Sequence[Staged], work: Path) -> None:
        self._staged = staged
        paths = in_parallel(partial(_detected, work=work), staged, "Finding features", _AT_ONCE)
        self._of = lru_cache(256)(lambda photo: safetensors.numpy.load_file(paths[photo]))

    def pixels(self, photo: int) -> np.ndarray:
        """(K, 2): SIFT's keypoints, and then the learned ones."""
        return np.r_[self._of(photo)["pixels"], self._of(photo)["learned_pixels"]]

    def places(self, seed: int) -> np.ndarray:
        """(N, D) VLAD vectors. COLMAP's own retrieval would download a vocabulary."""
        photos = range(len(self._staged))
        step = 1 + len(photos) * _LEARNED_KEYPOINTS // _VOCABULARY_SAMPLE
        sample = torch.cat([self._learned(photo).descriptors[::step].clone() for photo in photos])
        if len(sample) < _WORDS:
            return np.zeros((len(photos), 1), np.float32)
        words = fit_vocabulary(sample, _WORDS, seed)
        return torch.stack([aggregate(self._learned(photo).descriptors, words) for photo in photos]).numpy()

    def sift_matches(self, a: int, b: int) -> np.ndarray:
        """(M, 2) mutual nearest neighbours that pass Lowe's ratio test, and turn as most of them do."""
        first, second = (torch.from_numpy(self._of(photo)["descriptors"]).float() for photo in (a, b))
        found = distinctive_nearest(first, second, _RATIO)
        turns = self._of(b)["angles"][found[:, 1]] - self._of(a)["angles"][found[:, 0]]
        near = np.abs((turns - np.arange(0, 360, 10)[:, None] + 180) % 360 - 180) < _TURN
        return found[near[near.sum(1).argmax()]]

    def learned_matches(self, a: int, b: int) -> np.ndarray:
        found = load_sparse_matcher("xfeat", _CPU, None).pairs(self._learned(a), self._learned(b))
        return found + np.array([len(self._of(photo)["pixels"]) for photo in (a, b)])

    def _learned(self, photo: int) -> Keypoints:
        stored, size = self._of(photo), (self._staged[photo].width, self._staged[photo].height)
        pixels, descriptors = map(torch.from_numpy, (stored["learned_pixels"], stored["learned_descriptors"]))
        return Keypoints(pixels, descriptors, size)


def _detected(photo: Staged, work: Path) -> Path:
    path, mask_path = work / "features" / f"{photo.file}.safetensors", work / "masks" / f"{photo.file}.png"
    if path.exists():
        return path
    colour = read_photo(work / "images" / photo.file).pixels
    mask = cv2.extractChannel(read_photo(mask_path).pixels, 0) if mask_path.exists() else None
    zoom = min(1.0, _LEARNED_SIDE / max(photo.width, photo.height))
    image, encoder = torch.from_numpy(colour).permute(2, 0, 1) / 255, load_role("xfeat", _CPU, None)[0]
    learned = zoomed_keypoints(image, encoder, zoom, 4 * _LEARNED_KEYPOINTS)
    x, y = learned.pixels.long().numpy().T
    kept = (np.arange(len(x)) if mask is None else np.flatnonzero(mask[y, x]))[:_LEARNED_KEYPOINTS]
    arrays = root_sift(cv2.cvtColor(colour, cv2.COLOR_RGB2GRAY), mask, _SIFT_KEYPOINTS)._asdict()
    arrays["learned_pixels"] = learned.pixels.numpy()[kept]
    arrays["learned_descriptors"] = learned.descriptors.numpy()[kept]
    write_whole(path, safetensors.numpy.save({name: np.ascontiguousarray(x) for name, x in arrays.items()}))
    return path
