"""The node's parameters. config/localizer.yaml says what each one does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from splathloc_client.axes import Axes

_CHOICES = {
    "axes": ("ros_body", "ros_optical"),
    "image_transport": ("raw", "compressed"),
    "rectified": ("auto", "true", "false"),
}


@dataclass(frozen=True)
class Settings:
    server: str = "127.0.0.1:50051"
    scene: str = ""
    token_file: str = ""
    tls: bool = False
    tls_ca: str = ""
    tls_cert: str = ""
    tls_key: str = ""

    images: Sequence[str] = ("image",)
    image_transport: str = "raw"
    rectified: str = "auto"
    sync_tolerance: float = 0.02

    frame_id: str = "map"
    base_frame: str = ""
    odom_frame: str = ""
    axes: Axes = "ros_body"
    initial_radius: float = 2.0

    publish_tf: bool = True
    transform_tolerance: float = 0.0
    transform_timeout: float = 30.0
    max_sigma: float = 1.0

    @classmethod
    def from_parameters(cls, given: Mapping[str, Any]) -> "Settings":
        """Raises ValueError. ROS reads `scene:=2` and `max_sigma:=2` as integers, so the types are ours."""
        defaults = {field.name: field.default for field in fields(cls)}
        return cls(**{name: _read(name, value, defaults[name]) for name, value in given.items()})


def _read(name: str, value: Any, default: Any) -> Any:
    if isinstance(default, bool):
        good, wanted = isinstance(value, bool), "true or false"
    elif isinstance(default, float):
        good, wanted = type(value) in (int, float) and 0 <= value <= 1e6, "a number from 0 to a million"
    elif name in _CHOICES:
        value = str(value).lower()
        good, wanted = value in _CHOICES[name], " or ".join(_CHOICES[name])
    elif isinstance(default, str):
        good, wanted = type(value) in (str, int), "text"
    else:
        good = isinstance(value, list) and {type(each) for each in value} == {str}
        wanted = "a list of topics"
    if not good:
        raise ValueError(f"the parameter {name} is {value!r}. It must be {wanted}.")
    return type(default)(value)
