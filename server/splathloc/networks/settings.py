"""The choice of networks: our own, and those that other packages register."""

import re
from functools import partial
from importlib import metadata
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

Kind = Literal["encoders", "place_descriptors", "fine_matchers"]  # each has a group of entry points

OWN: dict[Kind, tuple[str, ...]] = {
    "encoders": ("xfeat", "superpoint"),
    "place_descriptors": ("vlad", "mixvpr"),
    "fine_matchers": ("alignment", "xfeat", "jamma", "efficientloftr"),
}
TAKE_GREY = ("alignment", "xfeat")  # fine stages
ENCODER_CHANNELS = {"xfeat": 64, "superpoint": 256}
MIXVPR_SIZE = 4096
_NAME = r"^[A-Za-z0-9_.-]{1,64}$"


def registered(kind: Kind) -> dict[str, metadata.EntryPoint]:
    """None can take the name of one of our own."""
    points = metadata.entry_points(group=f"splathloc.{kind}")
    return {each.name: each for each in points if re.match(_NAME, each.name) and each.name not in OWN[kind]}


def _installed(kind: Kind, name: str) -> str:
    if name not in OWN[kind] and name not in (others := registered(kind)):
        raise ValueError(f"it should be one of {', '.join([*OWN[kind], *others])}")
    return name


EncoderName = Annotated[str, AfterValidator(partial(_installed, "encoders"))]
PlaceName = Annotated[str, AfterValidator(partial(_installed, "place_descriptors"))]
FineName = Annotated[str, AfterValidator(partial(_installed, "fine_matchers"))]


class NetworkRecord(BaseModel):
    """The networks whose output a map holds. A query must be described by the very same ones."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    encoder: Annotated[str, Field(pattern=_NAME)]
    place: Annotated[str, Field(pattern=_NAME)]
    weights: dict[str, str]  # file name -> SHA-256
