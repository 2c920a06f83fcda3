"""A query's photo in grey, at each size that its views start from, and its latest encodings."""

from collections import deque

import cv2
import numpy as np

from splathloc.geometry.rectify import Rectification, resized
from splathloc.kernels.pyramid import grey_bytes
from splathloc.kernels.resampling import warped
from splathloc.networks.interfaces import Encoding

_KEPT = 16
_SAFE_SHRINK = 1.8  # an image that is shrunk by so much hardly shows that it was shrunk before


class Pixels:
    """Views at several rolls, and for several blocks and maps, share the work."""

    def __init__(self, colour: np.ndarray, *, flipped: bool = False) -> None:
        self._colour, self._flipped = colour, flipped
        self._greys: dict[tuple[int, ...], np.ndarray] = {}
        self.encodings = deque[tuple[object, Rectification, Encoding]](maxlen=_KEPT)  # each with its encoder

    def mirrored(self) -> "Pixels":
        other = Pixels(self._colour, flipped=not self._flipped)
        other._greys = self._greys
        return other

    def grey(self, plan: Rectification) -> tuple[np.ndarray, np.ndarray | None]:
        """(H, W) uint8, and which pixels the photo covers (None for all of them)."""
        full = self._colour.shape[1::-1]
        size = plan.source_size(*full)
        if not self._greys:
            self._greys[full] = grey_bytes(self._colour)
        if size not in self._greys:
            source = min([full, *(each for each in self._greys if each[0] >= _SAFE_SHRINK * size[0])])
            self._greys[size] = resized(self._greys[source], *size)
        grey = self._as_seen(self._greys[size])
        if plan.only_resizes:
            return grey, None
        return warped(grey, plan.sources(*size), plan.pinhole.width, plan.pinhole.height)

    def colour(self, plan: Rectification) -> np.ndarray:
        return plan.apply(self._as_seen(self._colour), cv2.INTER_LINEAR)[0]

    def _as_seen(self, image: np.ndarray) -> np.ndarray:
        return cv2.flip(image, 1) if self._flipped else image
