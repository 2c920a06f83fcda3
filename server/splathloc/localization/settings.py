"""How queries are localized. Lengths are in scene depths: the mapping cameras' median viewing distance."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from splathloc.networks.settings import FineName
from splathloc.scenes.manifest import Preset

Sampling = Literal["random", "normal", "uniform"]
Environment = Literal["indoor", "outdoor"]


class LocalizationSettings(BaseModel):
    """The defaults are the `default` preset. A field that is set wins over any preset."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    preset: Preset | None = None
    """Chooses the other values. Unless given, it is the one that the map was built with."""
    environment: Environment = "indoor"
    """Which of the paper's two sets of values `paper` takes."""

    verifier: Literal["coarse_first", "lightglue"] = "coarse_first"
    """How a retrieved view is checked: by the cheapest matches first, or always by LightGlue."""
    landmarks: bool = True
    """Uses the keypoints of the mapping photos, so that `coarse_first` needs no render to start."""
    candidates: int = Field(6, ge=1, le=100)
    """Retrieved views to check: the paper's k1."""
    candidate_stride: int | None = Field(None, ge=1)
    """Takes every nth retrieved view. Without it, near-duplicate views are skipped."""
    strong_inliers: int = Field(80, ge=4)
    """A candidate with more ends the search: the paper's I."""
    compared_keyframes: int = Field(20, ge=1, le=200)
    """Matched by their keypoints if the first pose is in doubt."""
    ransac_threshold: float = Field(8.0, gt=0, le=100)
    """In pixels."""
    keypoints: int = Field(1024, ge=64, le=8192)
    """Of each image, for LightGlue."""
    virtual_views: int = Field(0, ge=0, le=1000)
    """Rendered around the candidates: the paper's k2. With `coarse_first`, only after all else has failed."""
    virtual_candidates: int = Field(3, ge=1, le=100)
    """Of those, how many are checked: the paper's k3."""
    perturbation_degrees: float = Field(15.0, ge=0, le=180)
    """How far a virtual view is turned: the paper's a."""
    perturbation_distance: float = Field(0.25, ge=0, le=10)
    """How far it is moved, as a share of the mapping cameras' median viewing distance: the paper's b."""
    sampling: Sampling = "random"
    """Of virtual views. `normal` takes the range as two standard deviations, and `uniform` is Halton's."""
    search_roll: bool = True
    """Also tries the image at every 45 degrees of roll."""

    matching: Literal["hybrid", "lightglue"] = "hybrid"
    """Coarse and then fine, or LightGlue in every round."""
    coarse_features: Literal["rendered", "image"] = "rendered"
    """Those of the Gaussians, or the encoder's of the rendered image."""
    coarse_matcher: Literal["mutual_nearest", "dual_softmax"] = "mutual_nearest"
    """How coarse features are paired."""
    fine: FineName = "alignment"
    """`alignment` of patches, `xfeat`'s refiner, `jamma`, `efficientloftr`, or one that a package
    registers."""
    guided: bool = True
    """With `alignment`, skips coarse matching once there is a pose: each patch starts where that puts it."""
    rounds: int = Field(5, ge=1, le=20)
    """Of rendering, matching and solving, at most. They stop when the pose settles."""

    def resolved(self, map_preset: Preset) -> "LocalizationSettings":
        preset = self.preset or map_preset
        base = _PRESETS[preset] | (_OUTDOOR if (preset, self.environment) == ("paper", "outdoor") else {})
        chosen = self.model_dump(exclude_unset=True)
        return LocalizationSettings.model_validate(base | chosen | {"preset": preset})


_PRESETS: dict[Preset, dict[str, Any]] = {
    "fast": {"candidates": 4, "compared_keyframes": 10, "keypoints": 512, "rounds": 4},
    "default": {},
    "paper": {
        "verifier": "lightglue",
        "candidates": 10,
        "candidate_stride": 10,
        "strong_inliers": 150,
        "keypoints": 2048,
        "virtual_views": 150,
        "virtual_candidates": 5,
        "perturbation_degrees": 5.0,
        "perturbation_distance": 0.25,  # 0.5 m in a room seen from 2 m
        "coarse_matcher": "dual_softmax",
        "guided": False,
        "rounds": 5,  # the initial pose, and four refinements
    },
}
# 0.8 m in a street seen from 20 m.
_OUTDOOR = {
    "strong_inliers": 300,
    "virtual_views": 100,
    "perturbation_distance": 0.04,
    "rounds": 3,
    "ransac_threshold": 12.0,
}
