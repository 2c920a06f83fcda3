"""What the pipeline asks of a network. Each kind has a default and the paper's own.

Images are (3, H, W) float32 RGB in [0, 1], of any size, on the network's device. Pixel positions put
the top-left pixel's centre at (0.5, 0.5). Every method is safe to call from several threads.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


@dataclass(frozen=True)
class Encoding:
    """An image with one feature for each 8x8 cell: h = ceil(H / 8), w = ceil(W / 8)."""

    image: Tensor  # (3, H, W)
    features: Tensor  # (h, w, C) float32, unit length
    saliency: Tensor  # (h, w), higher where a cell is more worth matching


@dataclass(frozen=True)
class Keypoints:
    pixels: Tensor  # (K, 2) xy
    descriptors: Tensor  # (K, C)
    size: tuple[int, int]  # width, height

    def strongest(self, count: int) -> "Keypoints":
        return Keypoints(self.pixels[:count], self.descriptors[:count], self.size)


@dataclass(frozen=True)
class Matches:
    """Pixel pairs between the query and one render."""

    in_query: np.ndarray  # (M, 2) xy
    in_render: np.ndarray  # (M, 2) xy

    @classmethod
    def of_pairs(cls, query: Keypoints, render: Keypoints, pairs: np.ndarray) -> "Matches":
        """`pairs` are (M, 2) indices."""
        in_query, in_render = (each.pixels.double().cpu().numpy() for each in (query, render))
        return cls(in_query[pairs[:, 0]], in_render[pairs[:, 1]])

    def __len__(self) -> int:
        return len(self.in_query)

    def inside(self, width: int, height: int) -> "Matches":
        pixels = np.stack([self.in_query, self.in_render], 1)
        kept = ((pixels >= 0) & (pixels < (width, height))).all((1, 2))
        return Matches(self.in_query[kept], self.in_render[kept])


class Encoder(Protocol):
    channels: int
    pair_side: int | None  # the long side to which a query and a render are resized for sparse matching

    def encode(self, images: Tensor) -> list[Encoding]:
        """Encodes a (B, 3, H, W) batch."""

    def keypoints(self, encoding: Encoding, count: int) -> Keypoints:
        """At most `count` keypoints, strongest first."""


def halved(encoding: Encoding, encoder: Encoder) -> Encoding:
    """Of the same image at half size. What was masked stays so."""
    small = encoder.encode(_halved_image(encoding.image)[None])[0]
    shown = F.interpolate((encoding.saliency > 0)[None, None].float(), small.saliency.shape)[0, 0]
    return replace(small, saliency=small.saliency * shown)


def _halved_image(image: Tensor) -> Tensor:
    if image.device.type != "cpu":
        return F.avg_pool2d(image, 2, ceil_mode=True)
    # OpenCV gives the same in a twentieth of the time. A grey image is one plane, expanded.
    planes, (height, width) = image[: 3 if image.stride(0) else 1].numpy(), image.shape[1:]
    even = (cv2.copyMakeBorder(plane, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE) for plane in planes)
    halves = [cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for plane in even]
    return torch.from_numpy(np.stack(halves)).expand(3, -1, -1)


def zoomed_keypoints(image: Tensor, encoder: Encoder, zoom: float, count: int) -> Keypoints:
    """Found in the image resized by `zoom`, and given in the image's own pixels."""
    height, width = image.shape[1:]
    images = image[None]
    if zoom != 1:
        size = max(1, round(zoom * height)), max(1, round(zoom * width))
        images = F.interpolate(images, size, mode="bilinear", antialias=zoom < 1)
    found = encoder.keypoints(encoder.encode(images)[0], count)
    stretch = found.pixels.new_tensor([width / found.size[0], height / found.size[1]])
    return Keypoints(found.pixels * stretch, found.descriptors, (width, height))


def luma(images: Tensor) -> Tensor:
    """(B, 3, H, W) -> (B, 1, H, W)."""
    return (images * images.new_tensor((0.299, 0.587, 0.114))[:, None, None]).sum(1, keepdim=True)


class SparseMatcher(Protocol):
    def pairs(self, first: Keypoints, second: Keypoints) -> np.ndarray:
        """(M, 2) indices of matching keypoints."""

    def match(self, query: Keypoints, render: Keypoints) -> Matches: ...


class PlaceDescriptor(Protocol):
    """Summarises a view as one unit vector, so that similar views have a large dot product."""

    def fit(self, features: Tensor, seed: int) -> Tensor:
        """The scene's vocabulary, from an (M, C) sample of its features. Empty if none is needed."""

    def describe(self, encodings: list[Encoding], vocabulary: Tensor) -> Tensor:
        """(B, D) float32, for encodings of one size."""


class FineMatcher(Protocol):
    def refine(self, query: Encoding, render: Tensor, coarse: Matches) -> Matches:
        """Turns pairs of cell centres into sub-pixel pairs, and drops those that it doubts.

        `render` is an image of the query's size.
        """
