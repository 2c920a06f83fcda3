"""Errors against reference poses, and their summary. A query with no pose is infinitely wrong."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from splathloc.captures.capture import PosedPhoto
from splathloc.geometry.pose import Pose, separation
from splathloc.geometry.uncertainty import UncertainPose

_RECALL_THRESHOLDS = ((0.02, 2.0), (0.05, 5.0), (5.0, 10.0))  # the paper's, in metres and degrees
_WRONG_DEPTHS, _WRONG_DEGREES = 0.1, 10.0
_CHI_SQUARED_95 = 12.5916  # with six degrees of freedom
_METRES = {"km": 1000.0, "m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a localizer made of one photo whose pose is known."""

    photo: PosedPhoto
    world_from_camera: Pose | None
    seconds: float | None  # from the file's bytes to the answer, if that was timed
    reason: str | None = None  # why there is no pose
    covariance: np.ndarray | None = None  # (6, 6) as `Localized` has it
    inliers: int | None = None
    route: str | None = None
    stage_seconds: Mapping[str, float] = field(default_factory=dict)
    confidence: float = 0.0
    confirmed_share: float = 0.0

    @property
    def error(self) -> tuple[float, float]:
        """In world units and in degrees."""
        if self.world_from_camera is None:
            return math.inf, math.inf
        return separation(self.world_from_camera.inverse(), self.photo.camera_from_world)

    @property
    def covered(self) -> bool | None:
        """Whether the reference lies inside the covariance's 95% region."""
        if self.world_from_camera is None or self.covariance is None:
            return None
        stated = UncertainPose(self.world_from_camera, self.covariance)
        error = stated.error_to(self.photo.camera_from_world.inverse())
        return bool(error @ np.linalg.solve(self.covariance, error) <= _CHI_SQUARED_95)

    def badness(self, scene_depth: float) -> float:
        """The error as a share of what makes a pose wrong."""
        distance, degrees = self.error
        return max(distance / (_WRONG_DEPTHS * scene_depth), degrees / _WRONG_DEGREES)


@dataclass(frozen=True, kw_only=True)
class Recall:
    translation: float
    rotation_deg: float
    share: float


@dataclass(frozen=True, kw_only=True)
class Latency:
    queries: int
    median_ms: float
    p95_ms: float


@dataclass(frozen=True, kw_only=True)
class Summary:
    """Lengths are in `unit`."""

    unit: str | None
    scene_depth: float  # the mapping cameras' median viewing distance
    queries: int
    localized: int
    not_localized: int
    reasons: dict[str, int]
    routes: dict[str, int]
    wrong_poses: int  # more than 10 degrees or 10% of `scene_depth` off
    median_translation: float  # between camera centres. It is infinite if half the queries have no pose
    median_rotation_deg: float
    recall: list[Recall]  # the `share` within a `translation` and `rotation_deg`: 2 cm, 5 cm and 5 m
    covariance_coverage: float | None  # the share of poses whose reference is in their 95% region
    latency: Latency | None  # `queries`, `median_ms` and `p95_ms`, from reading the file to the answer
    stages: dict[str, Latency]  # each over the queries that ran it

    def as_dict(self) -> dict[str, Any]:
        """What `splathloc eval --json` prints, with None for infinity."""
        own = asdict(Summary(**{each.name: getattr(self, each.name) for each in fields(Summary)}))
        return {name: None if value == math.inf else value for name, value in own.items()}


def summarise(outcomes: Sequence[Outcome], unit: str | None, scene_depth: float) -> Summary:
    errors = np.array([outcome.error for outcome in outcomes])  # (Q, 2)
    found = [outcome for outcome in outcomes if outcome.world_from_camera is not None]
    covered = [outcome.covered for outcome in found if outcome.covariance is not None]
    # Without a known unit the thresholds keep their numbers, and are labelled as world units.
    limits = [(metres / _METRES.get(unit or "", 1.0), degrees) for metres, degrees in _RECALL_THRESHOLDS]
    times = [outcome.seconds for outcome in outcomes if outcome.seconds is not None]
    stages = defaultdict(list)
    for outcome in outcomes:
        for stage, seconds in outcome.stage_seconds.items():
            stages[stage].append(seconds)
    return Summary(
        unit=unit,
        scene_depth=scene_depth,
        queries=len(outcomes),
        localized=len(found),
        not_localized=len(outcomes) - len(found),
        reasons=_counts(outcome.reason for outcome in outcomes),
        routes=_counts(outcome.route for outcome in outcomes),
        wrong_poses=sum(outcome.badness(scene_depth) > 1 for outcome in found),
        median_translation=float(np.median(errors[:, 0])),
        median_rotation_deg=float(np.median(errors[:, 1])),
        recall=[
            Recall(translation=t, rotation_deg=r, share=float((errors < (t, r)).all(1).mean()))
            for t, r in limits
        ],
        covariance_coverage=covered.count(True) / len(covered) if covered else None,
        latency=_latency(times) if times else None,
        stages={stage: _latency(seconds) for stage, seconds in stages.items()},
    )


def display_unit(unit: str | None) -> tuple[float, str]:
    """The factor and the name with which to show a small length that is in `unit`."""
    return (100 * _METRES[unit], "cm") if unit in _METRES else (1.0, unit or "units")


def _counts(names: Iterable[str | None]) -> dict[str, int]:
    return dict(Counter(filter(None, names)).most_common())


def _latency(seconds: Sequence[float]) -> Latency:
    median, p95 = (1000 * np.percentile(seconds, [50, 95])).tolist()
    return Latency(queries=len(seconds), median_ms=median, p95_ms=p95)
