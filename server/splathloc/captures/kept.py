"""The frames that a server keeps of one scene: CLIP/NUMBER.jpg, each with NUMBER.frame.json beside it.

A clip is one caller's frames in their order: refused ones, and the localized ones before and after them.
"""

import re
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from splathloc.captures.workspace import write_whole

RECORD = ".frame.json"
_OWN = re.compile(r"\d{8}T\d{6}Z-[0-9a-f]{6}/\d{6}\.jpg")


class KeptFrame(BaseModel):
    """A later release may add keys."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    time: str  # when it was answered, in ISO 8601
    id: str = ""
    streamed: bool = False
    camera: str | None = None  # of the kept image, if the request had one
    reason: str | None = None  # why it was refused
    nearest_view: str | None = None  # the mapping photo that it then matched best
    map_version: str = ""
    map_frame_id: str = ""
    world_from_camera: list[list[float]] | None = None
    odometry_from_camera: list[list[float]] | None = None
    world_from_odometry: list[list[float]] | None = None


def kept_images(folder: Path) -> list[Path]:
    """In their order. Nothing else in the folder counts, so nothing else is ever deleted."""
    images = folder.glob("*/*.jpg") if folder.is_dir() else ()
    return sorted(path for path in images if _OWN.fullmatch(f"{path.parent.name}/{path.name}"))


def record_of(image: Path) -> Path:
    return image.with_suffix(RECORD)


def write_frame(image: Path, jpeg: bytes, frame: KeptFrame) -> None:
    """The image is first, so that no record is ever without one that can be aged out."""
    write_whole(image, jpeg)
    write_whole(record_of(image), frame.model_dump_json(indent=1).encode())
