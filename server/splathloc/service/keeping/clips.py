"""Chooses the frames to keep: the refused ones, and localized ones beside them that tie them to the map."""

import secrets
from collections import OrderedDict, defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property

import cv2
import numpy as np

from splathloc.captures.images.photos import MAX_PIXELS, fit_camera, oriented, shrunk
from splathloc.captures.kept import KeptFrame
from splathloc.geometry.camera import resized
from splathloc.geometry.pose import Pose, separation
from splathloc.service.keeping.shelf import Shelf
from splathloc.service.rpc.requests import read_query
from splathloc_client.v1 import localizer_pb2 as pb

TIES = 12  # localized frames on either side of a refused one
_APART = 0.05, 8.0  # scene depths or degrees between two of those
_ALIKE = 0.98  # the correlation of two thumbnails, from which on the second adds nothing
_REMEMBERED = 512  # thumbnails of each scene
_PAUSE = 600  # seconds, after which a caller's next frame starts a clip
_MAX_SIDE = 1600  # pixels, as for SfM
_SMALL = 1 << 20  # bytes, of a request that waits as it came
_MAX_WAITING = 64 << 20  # bytes, over all callers
_MAX_CALLERS = 1024


@dataclass(frozen=True, eq=False)
class _Copy:
    jpeg: bytes  # without EXIF, so without GPS or the camera's serial number
    record: KeptFrame
    thumbnail: np.ndarray  # of unit length, or zero for a blank image


@dataclass(eq=False)
class Frame:
    """An answered request."""

    request: pb.LocalizeRequest
    size: int  # bytes, that it holds
    caller: Hashable
    scene: str  # empty if a search of several found nothing
    world_from_camera: Pose | None
    depth: float  # the scene's, if there is a pose
    facts: dict[str, object]  # further keys of its record
    time: datetime = field(default_factory=lambda: datetime.now(UTC))

    def compact(self) -> None:
        """For a wait. A request that came in a batch would hold all of that in memory."""
        if self.size > _SMALL:
            _ = self.copy
        else:
            self.request = pb.LocalizeRequest.FromString(self.request.SerializeToString())

    @cached_property
    def copy(self) -> _Copy:
        """Takes the place of the request."""
        query = read_query(self.request, MAX_PIXELS)
        photo, camera = query.photo.unmirrored(), query.camera
        pixels, camera = (
            fit_camera(photo, camera) if camera else (oriented(photo.pixels, photo.orientation), None)
        )
        pixels = shrunk(pixels, _MAX_SIDE)
        poses = {
            "world_from_camera": self.world_from_camera,
            "odometry_from_camera": query.odometry_from_camera,
        }
        fields = self.facts | {name: pose and pose.matrix.tolist() for name, pose in poses.items()}
        lens = camera and str(resized(camera, *pixels.shape[1::-1]))
        record = KeptFrame.model_validate(
            fields | {"time": self.time.isoformat(), "id": self.request.id, "camera": lens}
        )
        jpeg = cv2.imencode(".jpg", pixels[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 95])[1].tobytes()
        grey = cv2.resize(pixels, (32, 24), interpolation=cv2.INTER_AREA).mean(2, dtype=np.float32).ravel()
        grey -= grey.mean()
        self.request, self.size = pb.LocalizeRequest(), len(jpeg)
        return _Copy(jpeg, record, grey / max(float(np.linalg.norm(grey)), 1e-6))


@dataclass(eq=False)
class _Sequence:
    """One caller's frames of one scene, from one kind of camera."""

    time: datetime
    waiting: deque[Frame] = field(default_factory=lambda: deque(maxlen=TIES))  # for a refusal
    last_pose: Pose | None = None
    clip: str = ""
    written: int = 0
    ties_wanted: int = 0


class Clips:
    """For one thread. A localized frame costs next to nothing until a refusal follows it."""

    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._sequences = OrderedDict[Hashable, _Sequence]()  # the most recent last
        self._last_scenes = OrderedDict[Hashable, str]()
        self._refused: dict[str, deque[np.ndarray]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))

    def take(self, frame: Frame) -> None:
        if not (scene := frame.scene or self._last_scenes.get(frame.caller)):
            return
        lens = frame.request.camera
        key = frame.caller, scene, lens.model, lens.width, lens.height
        sequence = self._sequences.pop(key, None)
        if sequence is None or (frame.time - sequence.time).total_seconds() > _PAUSE:
            sequence = _Sequence(frame.time)
        self._last_scenes.pop(frame.caller, None)
        self._sequences[key], self._last_scenes[frame.caller], sequence.time = sequence, scene, frame.time
        if frame.world_from_camera is None:
            self._take_refused(frame, scene, sequence)
        elif _has_moved(frame.world_from_camera, sequence.last_pose, frame.depth):
            self._take_localized(frame, scene, sequence)
        self._forget()

    def _take_refused(self, frame: Frame, scene: str, sequence: _Sequence) -> None:
        thumbnail, earlier = frame.copy.thumbnail, self._refused[scene]
        if not thumbnail.any() or any(thumbnail @ each > _ALIKE for each in earlier):
            return
        earlier.append(thumbnail)
        if not sequence.clip or len(sequence.waiting) == TIES:  # frames may have been passed over since
            sequence.clip, sequence.written = f"{frame.time:%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}", 0
        sequence.ties_wanted = TIES
        while sequence.waiting:
            self._write(sequence.waiting.popleft(), scene, sequence)
        self._write(frame, scene, sequence)

    def _take_localized(self, frame: Frame, scene: str, sequence: _Sequence) -> None:
        sequence.last_pose = frame.world_from_camera
        if sequence.ties_wanted:
            sequence.ties_wanted -= 1
            self._write(frame, scene, sequence)
        else:
            frame.compact()
            sequence.waiting.append(frame)

    def _write(self, frame: Frame, scene: str, sequence: _Sequence) -> None:
        self._shelf.add(scene, sequence.clip, sequence.written, frame.copy.jpeg, frame.copy.record)
        sequence.written += 1

    def _forget(self) -> None:
        """The callers that have been silent for longest."""
        held = sum(frame.size for each in self._sequences.values() for frame in each.waiting)
        while held > _MAX_WAITING or len(self._sequences) > _MAX_CALLERS:
            held -= sum(frame.size for frame in self._sequences.popitem(last=False)[1].waiting)
        if len(self._last_scenes) > _MAX_CALLERS:
            self._last_scenes.popitem(last=False)


def _has_moved(world_from_camera: Pose, last: Pose | None, depth: float) -> bool:
    if last is None:
        return True
    distance, degrees = separation(world_from_camera.inverse(), last.inverse())
    return distance > _APART[0] * depth or degrees > _APART[1]
