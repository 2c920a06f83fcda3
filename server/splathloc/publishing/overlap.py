"""Finds the photos of a capture that a map can localize, with few tries where it localizes none."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from splathloc.captures.capture import Capture
from splathloc.evaluation.metrics import Outcome
from splathloc.evaluation.run import localize_one
from splathloc.localization.pipeline import Pipeline
from splathloc.mapping.site.survey import in_order_of_capture
from splathloc.progress import track, transient
from splathloc.publishing.registration import MIN_INLIERS

_FIRST_TRIED = 32  # photos, at most
_MAX_FRUITLESS = 256  # photos, after which a capture counts as of another place
_ENOUGH, _ENOUGH_SHARE = 48, 0.125  # localized photos; of a larger capture's


@dataclass(frozen=True, eq=False)
class Overlap:
    """The N photos that were localized, in the order of capture."""

    photos: np.ndarray  # (N,) indices into the capture's
    in_map: np.ndarray  # (N, 3, 4) world_from_camera
    covariances: np.ndarray  # (N, 6, 6) as `Localized` has them
    tried: np.ndarray  # indices of all the photos that were tried

    @classmethod
    def of(cls, outcomes: Mapping[int, Outcome]) -> Self:
        """By the photos' indices."""
        found = {index: each.world_from_camera for index, each in outcomes.items() if each.world_from_camera}
        return cls(
            np.array(list(found), int),
            np.reshape([pose.matrix[:3] for pose in found.values()], (-1, 3, 4)),
            np.array([outcomes[index].covariance for index in found], float).reshape(-1, 6, 6),
            np.array(list(outcomes), int),
        )

    @property
    def is_most(self) -> bool:
        return len(self.photos) >= max(MIN_INLIERS, len(self.tried) / 2)


def find_overlap(pipeline: Pipeline, capture: Capture, *, every_photo: bool = False) -> Overlap:
    """Tries photos at even steps, and then at ever smaller steps beside those that were localized."""
    order, outcomes = np.array(in_order_of_capture(capture)), dict[int, Outcome]()
    step = 1 if every_photo else 2 ** int(np.ceil(np.log2(max(1, len(order) / _FIRST_TRIED))))
    places = set(range(0, len(order), step))
    while True:
        with transient():
            for place in track(sorted(places - outcomes.keys()), "Finding the overlap"):
                outcomes[place] = localize_one(pipeline, capture.photos[order[place]])
        found = [place for place, outcome in outcomes.items() if outcome.world_from_camera]
        if step == 1 or len(found) >= max(_ENOUGH, _ENOUGH_SHARE * len(order)):
            break
        step //= 2
        if len(found) < MIN_INLIERS and len(order) <= _MAX_FRUITLESS * step:
            places = set(range(0, len(order), step))
        else:
            places = {
                each for place in found for each in (place - step, place + step) if 0 <= each < len(order)
            }
    return Overlap.of({int(order[place]): outcomes[place] for place in sorted(outcomes)})
