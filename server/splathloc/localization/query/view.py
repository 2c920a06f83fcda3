"""The query as the pipeline sees it: undistorted, at the map's scale, and turned by some roll."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import cv2
import numpy as np
import torch
from torch import Tensor

from splathloc.geometry.camera import Camera, Pinhole, amended
from splathloc.geometry.pose import Pose
from splathloc.geometry.rectify import Rectification
from splathloc.kernels.pyramid import Pyramid
from splathloc.lazy import lazy
from splathloc.localization.query.camera_prior import CameraPrior, error_between
from splathloc.localization.query.near import Region
from splathloc.localization.query.pixels import Pixels
from splathloc.localization.query.stopwatch import Stopwatch
from splathloc.localization.results import Stage
from splathloc.localization.settings import LocalizationSettings
from splathloc.networks.interfaces import Encoder, Encoding, Keypoints, halved, zoomed_keypoints
from splathloc.networks.neighbours import ready_to_match
from splathloc.networks.sampling import sampled
from splathloc.networks.settings import TAKE_GREY
from splathloc.networks.stack import Networks
from splathloc.scenes.manifest import SceneInfo
from splathloc.splats.renderer import CELL

_SAME_SCALE = 1.12  # a focal length this close to the map's is not worth resampling for
_MAX_ENLARGEMENT = 3.0
_SHORT_SIDE = 176  # pixels that a long lens keeps, though they show more detail than the map has
_MAX_PIXELS = 1_300_000
_MAX_SIDE = 2048
_MIN_SIDE = 32
_KEYPOINTS = 4096
_MAX_ZOOM = 3.0  # the log of a factor, which keeps a solve that has gone astray finite
_SAME_LENS = 0.01  # in focal lengths
_SALIENT_CELLS = 2400  # that are matched; the rest are blank wall
_MIN_CONTRAST = 0.7  # grey levels out of 255, between neighbouring 8x8 blocks


@dataclass(frozen=True)
class QueryEncoder:
    """The map's encoder, and the form in which it takes an image."""

    network: Encoder
    device: torch.device
    colour: bool  # whether any network does; grey is a third of the work
    keypoints: int  # at most

    @classmethod
    def of(cls, networks: Networks, settings: LocalizationSettings, device: torch.device) -> "QueryEncoder":
        record = networks.record
        colour = (record.encoder, record.place) != ("xfeat", "vlad") or settings.fine not in TAKE_GREY
        return cls(networks.encoder, device, colour, max(_KEYPOINTS, settings.keypoints))


@dataclass(frozen=True, eq=False)
class Mount:
    """Where one of a query's images belongs."""

    index: int  # 0 for the query's own image, and then its other views in order
    camera_from_rig: Pose  # in scene depths. The rig's frame is that of the query's own camera
    region: Region | None  # where the rig is known to be
    camera_prior: CameraPrior


class QueryView:
    """What is costly is computed on first use: a tracked frame never runs the encoder."""

    def __init__(
        self,
        pixels: Pixels,
        plan: Rectification,
        mount: Mount,
        encoder: QueryEncoder,
        stopwatch: Stopwatch,
    ) -> None:
        self.plan, self.mount, self.stopwatch = plan, mount, stopwatch
        self.to_photo, self.readout, self.photo_from_errors = _axes(plan)
        self.pinhole = self.pinhole_with(self.photo_from_errors.T @ mount.camera_prior.expected)
        self.pinhole_from_rig = plan.pinhole_from_camera @ mount.camera_from_rig
        self._pixels, self._encoder = pixels, encoder
        self._encoding: Encoding | None = None
        self._zoomed: dict[float, Keypoints] = {}
        with stopwatch.stage(Stage.PREPARE):
            self._grey, self.covered = pixels.grey(plan)

    def pinhole_with(self, error: np.ndarray) -> Pinhole:
        """The stated one, amended by a camera's error in this view's axes."""
        lens, (zoom, x, y) = self.plan.pinhole, error[:3].tolist()
        if not (zoom or x or y):
            return lens
        lens = lens.zoomed(math.exp(min(max(zoom, -_MAX_ZOOM), _MAX_ZOOM)))
        return replace(lens, cx=lens.cx + lens.fx * x, cy=lens.cy + lens.fy * y)

    def error_of(self, pinhole: Pinhole) -> np.ndarray:
        """(7,) the inverse of `pinhole_with`."""
        return error_between(self.plan.pinhole, pinhole)

    def camera_with(self, pinhole: Pinhole) -> Camera:
        """The photo's own, amended as that pinhole amends this view's."""
        error = self.photo_from_errors @ self.error_of(pinhole)
        return amended(self.plan.camera, math.exp(error[0]), error[1:3]) if error.any() else self.plan.camera

    def lenses_differ(self, a: Pinhole, b: Pinhole) -> bool:
        """Whether what was matched with one has to be matched again with the other."""
        return bool(np.abs(error_between(a, b)).max() > _SAME_LENS)

    def mirrored(self) -> "QueryView":
        """What it would be if the photo had been mirrored on its way here."""
        plan = replace(self.plan, roll=-self.plan.roll)
        return QueryView(self._pixels.mirrored(), plan, self.mount, self._encoder, self.stopwatch)

    @lazy
    def is_blank(self) -> bool:
        if min(self._grey.shape) < _MIN_SIDE:
            return True
        height, width = (side // CELL for side in self._grey.shape)
        blocks = cv2.resize(
            self._grey[: height * CELL, : width * CELL], (width, height), interpolation=cv2.INTER_AREA
        )
        edges = np.abs(cv2.Laplacian(blocks, cv2.CV_16S, scale=0.25, borderType=cv2.BORDER_REPLICATE))
        return np.mean(edges > _MIN_CONTRAST) < 0.01

    @property
    def colour(self) -> np.ndarray:
        """(H, W, 3) uint8 RGB."""
        return self._pixels.colour(self.plan)

    @lazy
    def pyramid(self) -> Pyramid:
        return Pyramid(np.multiply(self._grey, np.float32(1 / 255), dtype=np.float32))

    @property
    def encoding(self) -> Encoding:
        for encoder, plan, encoding in self._pixels.encodings if self._encoding is None else ():
            if encoder == self._encoder and self.plan.resembles(plan):
                self._encoding = encoding if plan == self.plan else replace(encoding, image=self._image())
                break
        if self._encoding is None:
            with self.stopwatch.stage(Stage.ENCODE):
                encode_together([self])
        assert self._encoding is not None
        return self._encoding

    @lazy
    def salient_cells(self) -> tuple[np.ndarray, Tensor]:
        return cells(self.encoding, _SALIENT_CELLS)

    @lazy
    def keypoints(self) -> Keypoints:
        encoding = self.encoding
        with self.stopwatch.stage(Stage.ENCODE):
            return self._encoder.network.keypoints(encoding, self._encoder.keypoints)

    def keypoints_at(self, zoom: float) -> Keypoints:
        """Found in the image resized by `zoom`, and given in this view's pixels."""
        if zoom == 1:
            return self.keypoints
        if zoom not in self._zoomed:
            network, count = self._encoder.network, self._encoder.keypoints
            with self.stopwatch.stage(Stage.ENCODE):
                self._zoomed[zoom] = zoomed_keypoints(self._image(), network, zoom, count)
        return self._zoomed[zoom]

    @lazy
    def keypoint_pixels(self) -> np.ndarray:
        """(K, 2) on the host."""
        return self.keypoints.pixels.double().cpu().numpy()

    @lazy
    def descriptors(self) -> Tensor:
        """(K, C) the keypoints', as `mutual_nearest` takes them."""
        return ready_to_match(self.keypoints.descriptors)

    def features_at(self, pixels: np.ndarray) -> Tensor:
        """(M, C) of unit length."""
        return sampled(self.encoding.features, torch.from_numpy(pixels / CELL).float())

    def half_size_encoding(self) -> Encoding:
        encoding = self.encoding
        with self.stopwatch.stage(Stage.ENCODE):
            return halved(encoding, self._encoder.network)

    def _image(self) -> Tensor:
        if not self._encoder.colour:
            return torch.from_numpy(self.pyramid.grey).to(self._encoder.device).expand(3, -1, -1)
        colour = self._pixels.colour(self.plan)
        return torch.from_numpy(np.stack(cv2.split(colour))).to(self._encoder.device) / 255


@lru_cache(maxsize=256)
def _axes(plan: Rectification) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a view's pixels to shares of the photo's sides (2, 3), and to their time of readout (3,).

    Then the (7, 7) rotation that takes a camera's error from the view's axes to the photo's.
    """
    lens, rotation = plan.camera.pinhole, plan.pinhole_from_camera.rotation.T
    to_photo = (lens.matrix @ rotation @ np.linalg.inv(plan.pinhole.matrix))[:2] / [
        [lens.width],
        [lens.height],
    ]
    readout = to_photo[int(lens.width >= lens.height)] - (0, 0, 0.5)  # rows lie along the long side
    errors = np.eye(7)
    errors[1:3, 1:3], errors[4:, 4:] = rotation[:2, :2], rotation
    return to_photo, readout, errors


def cells(encoding: Encoding, limit: int | None = None) -> tuple[np.ndarray, Tensor]:
    """The (M, 2) centres and (M, C) features of the most salient cells."""
    saliency, features = encoding.saliency.flatten(), encoding.features.flatten(0, 1)
    if saliency.device.type == "cpu":  # NumPy partitions in a tenth of the time
        values = saliency.numpy()
        floor = np.partition(values, -limit)[-limit] if limit and limit < len(values) else 0
        chosen = np.flatnonzero((values >= floor) & (values > 0))
        features = features.index_select(0, torch.from_numpy(chosen))
    else:
        values_on_device, best = saliency.topk(min(limit or len(saliency), len(saliency)))
        chosen = torch.where(values_on_device > 0, best, -1).cpu().numpy()
        chosen = chosen[chosen >= 0]
        features = features.index_select(0, best[: len(chosen)])
    rows, columns = np.divmod(chosen, encoding.saliency.shape[1])
    return (np.stack([columns, rows], 1) + 0.5) * CELL, features


def encode_together(views: Sequence[QueryView]) -> None:
    """One pass of the encoder, for views of one size."""
    images = [view._image() for view in views]
    batch = images[0][None] if len(images) == 1 else torch.stack(images)
    for view, encoding in zip(views, views[0]._encoder.network.encode(batch), strict=True):
        if view.covered is not None:
            rows, columns = encoding.saliency.shape
            cells = cv2.resize(
                view.covered.view(np.uint8), (columns, rows), interpolation=cv2.INTER_NEAREST_EXACT
            )
            saliency = encoding.saliency * torch.from_numpy(cells).to(encoding.saliency)
            encoding = replace(encoding, saliency=saliency)
        view._encoding = encoding
        view._pixels.encodings.append((view._encoder, view.plan, encoding))


def working_zoom(camera: Camera, info: SceneInfo, factor: float = 1.0) -> float:
    """Features match best at the scale that the map was trained on, so that, times `factor`, is the aim.

    Where the mapping photos had many focal lengths, their takers chose each to frame the subject. The
    query's taker probably did too, so within their range it is only brought to their size.
    """
    lens = camera.pinhole
    focal, aim = math.sqrt(lens.fx * lens.fy), info.focal
    if info.framing:
        shortest, longest = info.framing.focal_range
        margin = math.sqrt(longest / shortest)
        aim = float(
            np.clip(
                focal * info.framing.side / max(lens.width, lens.height), shortest / margin, longest * margin
            )
        )
    zoom = factor * max(aim / focal, min(1.0, _SHORT_SIDE / min(lens.width, lens.height)))
    zoom = 1.0 if 1 / _SAME_SCALE < zoom < _SAME_SCALE else zoom
    largest = math.sqrt(_MAX_PIXELS / (lens.width * lens.height)), _MAX_SIDE / max(lens.width, lens.height)
    return min(zoom, _MAX_ENLARGEMENT, *largest)
