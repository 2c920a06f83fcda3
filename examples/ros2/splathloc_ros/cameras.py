"""Gathers the images of one instant from each camera's topic."""

import re
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from splathloc_client import Camera
from splathloc_ros.images import stereo_from_camera, to_camera
from splathloc_ros.messages import nanoseconds

# (4, 4) target_from_source at a time in nanoseconds, from tf. It raises ValueError.
Lookup = Callable[[str, str, int], np.ndarray]

_KEPT = 8  # images of each camera
_SILENT = 2.0  # seconds without an image
_RECTIFIED = re.compile(r"(?i)(?<![a-z])rect")


@dataclass(frozen=True, eq=False)
class Shot:
    topic: str
    image: Any  # the message
    camera: Camera
    frame_from_camera: np.ndarray  # (4, 4) in the frame of the instant's first image


class CameraInput:
    """`info_topics` are where its CameraInfo may be, the likeliest first."""

    def __init__(self, topic: str, info_topics: Sequence[str], rectified: str) -> None:
        self.topic, self.infos = topic, dict.fromkeys(info_topics)
        self.rectified = bool(_RECTIFIED.search(topic)) if rectified == "auto" else rectified == "true"
        self.images: deque[Any] = deque(maxlen=_KEPT)
        self.problem = ""  # with its last image
        self._arrived = -np.inf

    @property
    def silent(self) -> bool:
        return time.monotonic() - self._arrived > _SILENT

    @property
    def info(self) -> Any:
        return next((info for info in self.infos.values() if info is not None), None)

    def add(self, image: Any) -> None:
        self.images.append(image)
        self._arrived = time.monotonic()

    def frame_of(self, image: Any) -> str:
        return str(image.header.frame_id or (self.info.header.frame_id if self.info else "")).lstrip("/")


class Rig:
    """Of one camera or more. The first one's images set the pace."""

    def __init__(self, cameras: Sequence[CameraInput], tolerance: float, lookup: Lookup) -> None:
        self.cameras, self._tolerance_ns, self._lookup = cameras, tolerance * 1e9, lookup

    @property
    def problems(self) -> list[str]:
        """One for each camera, empty where there is none."""
        return [
            f"no images on {camera.topic}" if camera.silent else camera.problem for camera in self.cameras
        ]

    def reaches(self, time_ns: int) -> bool:
        """False while an image of that instant may still be on its way."""
        return all(
            camera.silent or _stamp(camera.images[-1]) >= time_ns - self._tolerance_ns
            for camera in self.cameras[1:]
        )

    def shots(self, image: Any) -> list[Shot]:
        """The first camera's `image`, and those that go with it. Empty if that one cannot be used."""
        shots = []
        for camera in self.cameras:
            try:
                shots.append(self._shot(camera, image))
                camera.problem = ""
            except ValueError as error:
                camera.problem = str(error)
                if not shots:
                    break
        return shots

    def _shot(self, camera: CameraInput, first: Any) -> Shot:
        time_ns, lead = _stamp(first), self.cameras[0]
        nearest = min(camera.images, key=lambda image: abs(_stamp(image) - time_ns), default=None)
        image = first if camera is lead else nearest
        if image is None or abs(_stamp(image) - time_ns) > self._tolerance_ns:
            raise ValueError(f"{camera.topic} has no image within sync_tolerance of {lead.topic}'s")
        if camera.info is None:
            raise ValueError(f"no CameraInfo on {' or '.join(camera.infos)}")
        frame = camera.frame_of(image)
        sharing = sum(each.frame_of(each.images[-1]) == frame for each in self.cameras if each.images)
        try:
            calibration = to_camera(camera.info, camera.rectified)
            offset = stereo_from_camera(camera.info, camera.rectified) if sharing > 1 else np.eye(4)
        except ValueError as error:
            raise ValueError(f"the CameraInfo of {camera.topic}: {error}") from None
        return Shot(
            camera.topic, image, calibration, self._lookup(lead.frame_of(first), frame, time_ns) @ offset
        )


def _stamp(image: Any) -> int:
    return nanoseconds(image.header.stamp)
