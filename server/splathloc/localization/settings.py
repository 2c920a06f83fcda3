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

    preset: Preset | None = None  # None follows the preset that the map was built with
    environment: Environment = "indoor"  # which of the paper's two sets of values `paper` takes

    # Retrieval: the paper's Algorithm 1.
    verifier: Literal["coarse_first", "lightglue"] = "coarse_first"
    landmarks: bool = True  # `coarse_first` starts with what the map stores of a view, and needs no render
    candidates: int = Field(6, ge=1, le=100)  # k1
    candidate_stride: int | None = Field(None, ge=1)  # every nth retrieved view; None skips near-duplicates
    strong_inliers: int = Field(80, ge=4)  # I: a candidate with more ends the search
    compared_keyframes: int = Field(
        20, ge=1, le=200
    )  # matched by their keypoints, if the first pose is in doubt
    ransac_threshold: float = Field(8.0, gt=0, le=100)  # pixels
    keypoints: int = Field(1024, ge=64, le=8192)  # of each image, for LightGlue
    virtual_views: int = Field(0, ge=0, le=1000)  # k2
    virtual_candidates: int = Field(3, ge=1, le=100)  # k3
    perturbation_degrees: float = Field(15.0, ge=0, le=180)  # a
    perturbation_distance: float = Field(0.25, ge=0, le=10)  # b
    sampling: Sampling = "random"
    search_roll: bool = True  # also try the image sideways, slanted and upside down

    # Matching and refinement.
    matching: Literal["hybrid", "lightglue"] = "hybrid"
    coarse_features: Literal["rendered", "image"] = "rendered"
    coarse_matcher: Literal["mutual_nearest", "dual_softmax"] = "mutual_nearest"
    fine: FineName = "alignment"
    # Once there is a pose, `alignment` needs no coarse matches: each patch starts where the pose puts it.
    guided: bool = True
    rounds: int = Field(5, ge=1, le=20)  # at most; they stop when the pose settles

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
