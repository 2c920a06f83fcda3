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
    seed: int = Field(0, ge=0, lt=2**31)
    encoder: EncoderName = "xfeat"
    place: PlaceName = "vlad"
    max_side: int = Field(1024, ge=64, le=2048)  # longer photos are shrunk to this
    correct_lens: bool = True  # amend the calibration, if the photos and poses clearly call for it
    # A capture with more is built in blocks. Of the photos from one viewpoint, only two count.
    block_photos: int = Field(150, ge=16)

    # `budget` goes from small images to full ones and grows to a set number of Gaussians. `paper` is
    # 3DGS's own: full images, a gradient threshold and opacity resets.
    schedule: Literal["budget", "paper"] = "budget"
    # With the `paper` schedule, `outdoor` takes the values of the authors' release for Cambridge Landmarks.
    environment: Literal["indoor", "outdoor"] = "indoor"
    effort: float = Field(1.0, gt=0, le=100)  # scales the steps and Gaussians that the scene's size calls for
    steps: int | None = Field(None, ge=1)
    max_gaussians: int | None = Field(None, ge=100)
    sh_degree: int = Field(1, ge=0, le=3)
    depth_weight: float = Field(0.25, ge=0)
    exposure: bool = True  # fit a gain and a bias to each photo
    # Keep the sky, passers-by and floaters out of the map, and let the light vary across each photo.
    appearance: bool = True

    # `joint` trains the features with the colours. `lifted` fits them to the finished Gaussians.
    features: Literal["lifted", "joint"] = "lifted"
    feature_channels: int = Field(32, ge=4, le=64)

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, fields: Any) -> Any:
        return _PRESETS.get(str(fields.get("preset")), {}) | fields if isinstance(fields, dict) else fields
