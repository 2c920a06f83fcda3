"""How a map is built."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from splathloc.networks.settings import EncoderName, PlaceName
from splathloc.scenes.manifest import Preset

_PRESETS: dict[str, dict[str, Any]] = {
    "fast": {"max_side": 640, "effort": 0.3, "sh_degree": 0},
    "paper": {
        "max_side": 640,
        "steps": 30_000,
        "schedule": "paper",
        "sh_degree": 3,
        "features": "joint",
        "feature_channels": 64,
        "depth_weight": 0.0,
        "exposure": False,
        "appearance": False,
        "correct_lens": False,
        "block_photos": 1_000_000,
    },
}


class BuildSettings(BaseModel):
    """The defaults are the `default` preset. A field that is set wins over any preset."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    preset: Preset = "default"
    """Chooses the other values."""
    seed: int = Field(0, ge=0, lt=2**31)
    """On one kind of CPU, the same input and seed give the same map."""
    encoder: EncoderName = "xfeat"
    """`xfeat`, `superpoint`, or one that a package registers."""
    place: PlaceName = "vlad"
    """The place descriptor: `vlad`, `mixvpr`, or one that a package registers."""
    max_side: int = Field(1024, ge=64, le=2048)
    """Longer photos are shrunk to this many pixels."""
    correct_lens: bool = True
    """Amends the calibration, if the photos and poses clearly call for it."""
    block_photos: int = Field(150, ge=16)
    """A capture with more is built in blocks of about this size. Only two from one viewpoint count."""

    schedule: Literal["budget", "paper"] = "budget"
    """`budget` goes from small images to full ones, and grows to a set number of Gaussians. `paper` is
    3DGS's own: full images, a gradient threshold and opacity resets."""
    environment: Literal["indoor", "outdoor"] = "indoor"
    """With the `paper` schedule, `outdoor` takes the authors' values for Cambridge Landmarks: a tenth of
    the first position rate, a fifth of the scale rate, and twice the gradient threshold."""
    effort: float = Field(1.0, gt=0, le=100)
    """Scales the steps and the Gaussians that the scene's surface calls for."""
    steps: int | None = Field(None, ge=1)
    """Of training. Unless given, they follow from the scene's surface."""
    max_gaussians: int | None = Field(None, ge=100)
    """In a block. Unless given, it follows from the surface, or is 6,000,000 with the `paper` schedule."""
    sh_degree: int = Field(1, ge=0, le=3)
    """Of view-dependent colour."""
    depth_weight: float = Field(0.25, ge=0)
    """Of the depth loss."""
    exposure: bool = True
    """Fits a gain and a bias to each photo."""
    appearance: bool = True
    """Keeps the sky, passers-by and floaters out of the map, and lets the light vary across each photo."""

    features: Literal["lifted", "joint"] = "lifted"
    """`lifted` fits them to the finished Gaussians. `joint` trains them with the colours."""
    feature_channels: int = Field(32, ge=4, le=64)
    """On each Gaussian."""

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, fields: Any) -> Any:
        return _PRESETS.get(str(fields.get("preset")), {}) | fields if isinstance(fields, dict) else fields
