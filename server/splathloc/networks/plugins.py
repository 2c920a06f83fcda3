"""Networks that other packages register as entry points. docs/library.md states what they must do.

They take and give plain tensors, so that our own types stay free to change. What they give is checked.
"""

import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from splathloc.errors import InputError
from splathloc.networks.interfaces import Encoding, Keypoints, Matches
from splathloc.networks.neighbours import mutual_nearest
from splathloc.networks.settings import Kind, registered
from splathloc.splats.renderer import CELL

_CHANNELS = range(64, 513)  # with fewer, a unit vector's components overflow the map's 8 bits


def load_plugin(
    kind: Kind, name: str, device: torch.device, folder: Path | None
) -> tuple[Any, dict[str, str]]:
    """The network, and what a map records of its weights."""
    if name not in (installed := registered(kind)):
        raise InputError(f"the network {name} is not installed: no package registers it in splathloc.{kind}.")
    try:
        network = installed[name].load()(device, folder)
        digest = hashlib.sha256(network.version.encode()).hexdigest()
        return _ADAPTERS[kind](network, name), {f"{name} ({kind})": digest}
    except InputError:
        raise
    except Exception as error:  # another package's code fails in any way
        raise InputError(f"the network {name} cannot be loaded: {type(error).__name__}: {error}") from error


class _Adapter:
    def __init__(self, network: Any, name: str) -> None:
        self._network, self._name = network, name

    def _checked(self, what: str, values: Any, *shape: int | None) -> Tensor:
        """None stands for any size."""
        tensor = torch.as_tensor(values).detach()
        sizes = zip(shape, tensor.shape, strict=False)
        if tensor.ndim != len(shape) or any(wanted not in (None, size) for wanted, size in sizes):
            expected = ", ".join("any" if size is None else str(size) for size in shape)
            raise InputError(
                f"the network {self._name} gave {what} of shape {tuple(tensor.shape)}, not ({expected})."
            )
        if not tensor.isfinite().all():
            raise InputError(f"the network {self._name} gave {what} that are not finite.")
        return tensor.float()


class _Encoder(_Adapter):
    """Also the sparse matcher of its keypoints."""

    pair_side: int | None = None

    def __init__(self, network: Any, name: str) -> None:
        super().__init__(network, name)
        self.channels = network.channels
        if self.channels not in _CHANNELS:
            raise ValueError(f"it has {self.channels} channels, not {_CHANNELS[0]} to {_CHANNELS[-1]}.")

    @torch.no_grad()
    def encode(self, images: Tensor) -> list[Encoding]:
        features, saliency = self._network.encode(images)
        cells = len(images), *(math.ceil(side / CELL) for side in images.shape[2:])
        features = F.normalize(
            self._checked("features", features, *cells, self.channels), dim=-1
        ).contiguous()
        return list(map(Encoding, images, features, self._checked("saliencies", saliency, *cells)))

    @torch.no_grad()
    def keypoints(self, encoding: Encoding, count: int) -> Keypoints:
        pixels, descriptors = self._network.keypoints(encoding.image, encoding.features, count)
        pixels, (height, width) = self._checked("keypoints", pixels, None, 2), encoding.image.shape[1:]
        descriptors = F.normalize(
            self._checked("descriptors", descriptors, len(pixels), self.channels), dim=1
        )
        inside = ((pixels >= 0) & (pixels < pixels.new_tensor([width, height]))).all(1)
        pixels, descriptors = pixels[inside], descriptors[inside]
        x, y = (pixels // CELL).long().T
        shown = encoding.saliency[y, x] > 0  # a mask sets it to 0
        return Keypoints(pixels[shown], descriptors[shown], (width, height)).strongest(count)

    @torch.no_grad()
    def pairs(self, first: Keypoints, second: Keypoints) -> np.ndarray:
        counts = len(first.pixels), len(second.pixels)
        if not min(counts):
            return np.zeros((0, 2), int)
        if not hasattr(self._network, "match"):
            return mutual_nearest(first.descriptors, second.descriptors)
        found = self._network.match(*((each.pixels, each.descriptors, each.size) for each in (first, second)))
        pairs = self._checked("matches", found, None, 2).long().cpu().numpy()
        if ((pairs < 0) | (pairs >= counts)).any():
            raise InputError(f"the network {self._name} matched a keypoint that it was not given.")
        return pairs

    def match(self, query: Keypoints, render: Keypoints) -> Matches:
        return Matches.of_pairs(query, render, self.pairs(query, render))


class _PlaceDescriptor(_Adapter):
    def fit(self, features: Tensor, seed: int) -> Tensor:
        return features[:0]

    @torch.no_grad()
    def describe(self, encodings: list[Encoding], vocabulary: Tensor) -> Tensor:
        descriptors = self._network.describe(torch.stack([each.image for each in encodings]))
        return F.normalize(self._checked("descriptors", descriptors, len(encodings), None), dim=1)


class _FineMatcher(_Adapter):
    @torch.no_grad()
    def refine(self, query: Encoding, render: Tensor, coarse: Matches) -> Matches:
        pairs = render.new_tensor(np.stack([coarse.in_query, coarse.in_render], 1))
        refined = self._checked("matches", self._network.refine(query.image, render, pairs), None, 2, 2)
        return Matches(*refined.double().cpu().numpy().swapaxes(0, 1)).inside(
            render.shape[2], render.shape[1]
        )


_ADAPTERS = {"encoders": _Encoder, "place_descriptors": _PlaceDescriptor, "fine_matchers": _FineMatcher}
