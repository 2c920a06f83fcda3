"""Decodes a video frame by frame."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

import cv2
import numpy as np

from splathloc.captures.images.panorama import PANORAMA, is_panorama
from splathloc.captures.images.photos import MAX_PIXELS, Photo, same_shape
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera

if TYPE_CHECKING:
    import av
    from av.container import InputContainer

VIDEO_SUFFIXES = frozenset({".mp4", ".mov", ".m4v", ".mkv", ".avi", ".webm", ".mts", ".m2ts", ".3gp"})
MAX_VIDEO_FRAMES = 500_000

# FFmpeg also opens playlists and scripts, which can name other files and hosts.
_OPTIONS = {"format_whitelist": "mov,matroska,avi,mpegts", "protocol_whitelist": "file"}
_MAX_PIXEL_ASPECT = 4
# A player shows the stored pixel (x, y) at (a x + c y, b x + d y). From a + b and c + d to EXIF:
_ORIENTATIONS = {(1, 1): (1, 5), (-1, 1): (2, 8), (-1, -1): (3, 7), (1, -1): (4, 6)}  # the second transposes


@dataclass(frozen=True)
class Frame:
    time: float  # seconds since the first frame
    _frame: "av.VideoFrame"
    _pixel_aspect: Fraction  # width over height

    def photo(self, max_side: int | None = None, camera: Camera | None = None) -> Photo:
        """The turn and mirroring that a player would apply become the photo's EXIF orientation.

        Pixels are made square, unless `camera` has the shape of the stored ones.
        """
        width, height = self._frame.width, self._frame.height
        if not (camera and same_shape(width, height, camera.width, camera.height)):
            width = max(1, round(width * self._pixel_aspect))
        shrink = min(1.0, max_side / max(width, height)) if max_side else 1.0
        size = max(1, round(width * shrink)), max(1, round(height * shrink))
        if self._frame.interlaced_frame:
            way = cv2.INTER_AREA if shrink < 1 else cv2.INTER_LINEAR
            pixels = cv2.resize(_top_field(self._frame.to_ndarray(format="rgb24")), size, interpolation=way)
        else:
            pixels = self._frame.to_ndarray(
                width=size[0], height=size[1], format="rgb24", interpolation="AREA"
            )
        return replace(Photo.from_array(pixels), width=width, height=height, orientation=self._orientation())

    def _orientation(self) -> int:
        display = self._frame.side_data.get("DISPLAYMATRIX")
        if display is None:
            return 1
        turn = np.frombuffer(bytes(display), np.int32)[[0, 1, 3, 4]].astype(float)
        a, b, c, d = (np.sign(turn) * (np.abs(turn) > 0.1 * np.abs(turn).max())).astype(int).tolist()
        return _ORIENTATIONS.get((a + b, c + d), (1, 1))[not a]


def is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES and not path.is_dir()


def video_length(path: Path) -> tuple[int, float]:
    """Frames and seconds, without decoding."""
    import av

    with _open(path) as (container, stream):
        count = stream.frames or sum(bool(packet.size) for packet in container.demux(stream))
        _check_length(path, count)
        return count, (container.duration or 0) / av.time_base or count / float(stream.guessed_rate or 30)


def read_frames(path: Path, *, unedited: bool = False) -> Iterator[Frame]:
    """`unedited` includes the frames that the file tells a player to skip."""
    import av

    with _open(path, unedited) as (container, stream):
        stream.thread_type = "AUTO"
        aspect = stream.sample_aspect_ratio or Fraction(1)
        aspect = aspect if 1 / _MAX_PIXEL_ASPECT <= aspect <= _MAX_PIXEL_ASPECT else Fraction(1)
        start, index = None, -1
        try:
            for index, frame in enumerate(container.decode(stream)):
                _check_length(path, index + 1)
                time = frame.time if frame.time is not None else index / float(stream.guessed_rate or 30)
                start = time if start is None else start
                yield Frame(time - start, frame, aspect)
        except av.FFmpegError as error:
            raise InputError(f"{path} is damaged after frame {index + 1}: {error.strerror}.") from None
        if index < 0:
            raise InputError(f"{path} holds no frame that can be decoded.")


def video_camera(path: Path, given: Camera | None) -> Camera | None:
    """PANORAMA for a 360-degree video. A few frames are tried, since it may begin in the dark."""
    frames = islice(read_frames(path), 0, 61, 20) if given is None else ()
    photos = takewhile(lambda photo: photo.width == 2 * photo.height, (frame.photo() for frame in frames))
    return PANORAMA if any(is_panorama(photo, str(path)) for photo in photos) else given


def decode_stream(codec: str, packets: Iterable[tuple[float, bytes]]) -> Iterator[Frame]:
    """From timed packets of one frame each. Those that lack their keyframe or are damaged give none."""
    import av

    decoder, times = av.CodecContext.create(codec, "r"), list[float]()
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.options = {"max_pixels": str(MAX_PIXELS)}
    for time, content in chain((each for each in packets if each[1]), [(0.0, b"")]):  # the last one flushes
        packet = av.Packet(content) if content else av.Packet()
        packet.pts = len(times)
        times.append(time)
        with suppress(av.FFmpegError):
            for frame in decoder.decode(packet):
                if frame.pts is not None and not frame.is_corrupt:
                    yield Frame(times[frame.pts], frame, Fraction(1))


def _top_field(pixels: np.ndarray) -> np.ndarray:
    """Odd rows are of another instant, so they are interpolated from the even ones."""
    even = pixels[::2].astype(np.uint16)
    pixels[1::2] = ((even + np.r_[even[1:], even[-1:]] + 1) // 2)[: len(pixels) // 2]
    return pixels


def _check_length(path: Path, frames: int) -> None:
    if frames > MAX_VIDEO_FRAMES:
        raise InputError(f"{path} has more than the limit of {MAX_VIDEO_FRAMES:,} frames. Cut it into parts.")


@contextmanager
def _open(path: Path, unedited: bool = False) -> Iterator[tuple["InputContainer", "av.VideoStream"]]:
    import av

    options, container = _OPTIONS | ({"ignore_editlist": "1"} if unedited else {}), None
    try:
        with av.open(f"file:{path}", container_options=options, metadata_errors="ignore") as container:
            if not (video := container.streams.video) or not video[0].codec_context:
                raise InputError(f"{path} holds no video track that can be decoded.")
            if video[0].width * video[0].height > MAX_PIXELS:
                limit = f"the limit of {MAX_PIXELS / 1e6:g} megapixels"
                raise InputError(f"{path} has frames of more than {limit}. Shrink it.")
            yield container, video[0]
    except av.FFmpegError as error:
        cause = "cannot be opened as a video" if container is None else "is damaged"
        raise InputError(f"{path} {cause}: {error.strerror}.") from None
