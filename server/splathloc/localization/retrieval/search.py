"""The order in which places are tried: the paper's Algorithm 1, or cheaper steps first."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import PosedCamera
from splathloc.localization.matching.landmarks import LandmarkMatcher
from splathloc.localization.matching.map_view import MapRenderer
from splathloc.localization.matching.matcher import Matcher
from splathloc.localization.query.prepared import PreparedImage, PreparedQuery
from splathloc.localization.query.view import QueryView
from splathloc.localization.results import Route
from splathloc.localization.retrieval.candidate import Candidate, strongest
from splathloc.localization.retrieval.keypoint_search import KeypointSearch
from splathloc.localization.retrieval.look_alikes import LookAlikes
from splathloc.localization.retrieval.ranking import Ranking
from splathloc.localization.retrieval.verification import Verifier
from splathloc.localization.retrieval.virtual_views import VirtualViews
from splathloc.localization.settings import LocalizationSettings
from splathloc.networks.interfaces import PlaceDescriptor
from splathloc.scenes.scene_map import SceneMap

_WORTH_REFINING = 12  # inliers; the verdict, not this, keeps false poses out
_PROMISING = 30  # inliers, which photos of other places seldom reach
_PLAIN = 0.55  # of the matches are inliers where the render alone will settle the pose
_MAY_BE_PLAIN = 0.6  # an agreement from which more rounds may make keypoints needless
_LIKELY_ROLLS = 3
_CONTENDS = 0.5  # of a pose's inliers, for its mirror image
_TURNED_CANDIDATES = 3  # for each further roll
_COSTLY_CANDIDATES = 2  # for the verifiers that render, when cheaper steps come first
_MAX_PRIOR_DISTANCE = 1e4  # scene depths from the map; a prior further off is not worth a render

# From an image, and its candidates that were verified before, to those worth refining. It adds its own.
Method = Callable[[PreparedImage, list[Candidate]], list[Candidate]]


@dataclass(frozen=True)
class Step:
    """One way to find the camera, ready to be taken."""

    candidates: Callable[[], list[Candidate]]
    shortcut: bool  # it stops at the first place that fits, where a search compares places


class Retrieval:
    """Ever costlier ways to find the camera. Each step is taken only if those before it settle nothing."""

    def __init__(
        self,
        scene: SceneMap,
        place: PlaceDescriptor,
        renderer: MapRenderer,
        matcher: Matcher,
        settings: LocalizationSettings,
        device: torch.device,
    ) -> None:
        self._views, self._frame, self._settings = scene.views, scene.info.frame, settings
        self.ranking = Ranking(scene, place, settings, device)
        self._virtual = VirtualViews(renderer, self.ranking, settings, device)
        self._keypoints = self._look_alikes = landmarks = None
        if scene.landmarks and settings.landmarks:
            landmarks = LandmarkMatcher(
                scene.landmarks, scene.views, scene.info.focal, matcher.lightglue, device
            )
            self._look_alikes = LookAlikes(scene.landmarks, scene.views, scene.info.focal)
            if settings.verifier != "lightglue":
                self._keypoints = KeypointSearch(landmarks, scene.views, self.ranking, settings)
        self._verifier = Verifier(scene, matcher, landmarks, settings)

    def steps(self, query: PreparedQuery) -> list[Step]:
        """In order. With several images, each gets the cheap methods before any gets a costly one."""
        tried: dict[PreparedImage, list[Candidate]] = {image: [] for image in query.present}
        refined: list[Candidate] = []

        def for_each(*methods: Method, shortcut: bool = False) -> list[Step]:
            return [
                Step(partial(method, image, tried[image]), shortcut) for method in methods for image in tried
            ]

        prior, keypoints = for_each(self._prior, shortcut=True), self._keypoints
        if self._settings.verifier == "lightglue":
            return prior + for_each(self._algorithm_1_upright, self._algorithm_1_rolled)
        if keypoints is None:
            return prior + for_each(
                self._upright, self._rolled, self._renders_by_lightglue, self._by_virtual_views
            )
        cheap = [
            *prior,
            *for_each(self._upright_if_plain, shortcut=True),
            *for_each(keypoints.upright),
            *([Step(partial(keypoints.across_images, query), False)] if len(query.images) > 1 else []),
            *for_each(partial(_passed_over, _PROMISING, refined)),
        ]
        turned = for_each(self._rolled)
        scaled = for_each(keypoints.rescaled, partial(_passed_over, _WORTH_REFINING, refined))
        costly = keypoints.by_lightglue, self._by_rendered_features, self._by_virtual_views
        if (lost := query.request.frames_lost) is None:
            steps = cheap + turned + scaled + for_each(*(partial(_if_promising, each) for each in costly))
        else:  # a stream's next frame is on its way, so its frames take the fallbacks in turn
            steps = cheap + (scaled if lost % 2 else turned)
        return [replace(step, candidates=partial(_noted, step.candidates, refined)) for step in steps]

    def companions(self, query: PreparedQuery, own: Candidate, camera_from_map: Pose) -> list[Candidate]:
        """The query's other images, where this pose of `own` puts them. They get keypoints if it has some."""
        found, rig_from_map = [], own.view.pinhole_from_rig.inverse() @ camera_from_map
        for view in (image.upright for image in query.images if image.mount is not own.view.mount):
            pose = view.pinhole_from_rig @ rig_from_map
            matches = self._keypoints.matches_at(view, pose) if self._keypoints and own.keypoints else None
            found.append(Candidate(view, pose, own.route, keypoints=matches, near=True))
        return found

    def alone(self, view: QueryView) -> list[Candidate]:
        """Where one image is, by the quickest search and whatever the others show."""
        return self._best(self._quickly(view, _TURNED_CANDIDATES), [])

    def look_alikes(self, view: QueryView, camera_from_map: Pose) -> list[Candidate]:
        poses = self._look_alikes.of(camera_from_map) if self._look_alikes else []
        return [Candidate(view, pose, Route.RETRIEVAL, near=True) for pose in poses]

    def by_keypoints(self, view: QueryView, poses: list[Pose], free_focal: bool) -> list[Candidate]:
        """At places that are already known."""
        return self._keypoints.around(view, poses, free_focal) if self._keypoints else []

    def mirror_inliers(self, camera: PosedCamera) -> int | None:
        """About as many as an upright, mirrored photo would get at this pose, if the map knows."""
        return self._keypoints.mirror_inliers(camera) if self._keypoints else None

    def mirrored(self, own: Candidate, view: QueryView, free_focal: bool) -> list[Candidate]:
        """For a `view` of the mirror image, by the means that found `own`, if it contends."""
        rivals, by_keypoints = self.alone(view), self._keypoints if own.keypoints else None
        theirs = max((rival.inliers for rival in rivals), default=0)
        if by_keypoints is None:
            contends = theirs > min(_CONTENDS * own.inliers, self._settings.strong_inliers)
            if contends and self._keypoints:  # they cost less than the rival's renders, and often settle it
                contends = not self._keypoints.rule_out_mirror(own, view, free_focal)
            return rivals if contends else []
        ours = strongest(self._until_strong(self._quickly(own.view, _TURNED_CANDIDATES))).inliers
        clearly_worse = ours >= 2 * _PROMISING and theirs < _CONTENDS * ours
        familiar = theirs > self._settings.strong_inliers
        return [] if clearly_worse else by_keypoints.rival_of(own, view, free_focal, familiar)

    def first_impression(self, view: QueryView) -> int:
        """The inliers of the nearest views. Unlike a descriptor's score, it compares across maps."""
        return strongest(self._quickly(view, _COSTLY_CANDIDATES)).inliers

    def _prior(self, image: PreparedImage, tried: list[Candidate]) -> list[Candidate]:
        if image.prior is None:
            return []
        with np.errstate(over="ignore", invalid="ignore"):
            camera_from_map = self._frame.camera_from_map(image.prior)
        if not np.abs(camera_from_map.translation).max() < _MAX_PRIOR_DISTANCE:
            return []
        tried.append(
            Candidate(image.view(), camera_from_map, Route.PRIOR, near=True, last_renders=image.last_renders)
        )
        return tried[-1:]

    def _upright(self, image: PreparedImage, tried: list[Candidate]) -> list[Candidate]:
        return self._best(self._quickly(image.upright, self._settings.candidates), tried)

    def _upright_if_plain(self, image: PreparedImage, tried: list[Candidate]) -> list[Candidate]:
        """A pose that keypoints will have to confirm is not worth a render before they have.

        At a symmetric place they always have to, since only they tell the image from its mirror image.
        """
        return [
            replace(found, needs=_MAY_BE_PLAIN)
            for found in self._upright(image, tried)
            if found.consensus
            and found.inliers >= max(_PROMISING, _PLAIN * len(found.consensus.found))
            and not (self._keypoints and self._keypoints.is_symmetric(found.consensus.camera))
        ]

    def _rolled(self, image: PreparedImage, tried: list[Candidate]) -> list[Candidate]:
        rolls = image.other_rolls if self._settings.search_roll else []
        if self._keypoints and self.ranking.has_half_size:
            likeness = {roll: self.ranking.likeness_at_half_size(image.view(roll, 0.5)) for roll in rolls}
            rolls = sorted(rolls, key=likeness.__getitem__, reverse=True)[:_LIKELY_ROLLS]
        views = map(image.view, rolls)
        best = self._best(
            (found for view in views for found in self._quickly(view, _TURNED_CANDIDATES)), tried
        )
        if not (best and self._keypoints):
            return best
        promising = [found for found in best if found.inliers >= _PROMISING]
        if best[0] is strongest(tried):
            return promising + self._keypoints.compared(best[0].view, tried, image.free_focal)
        return promising

    def _by_rendered_features(self, _: PreparedImage, tried: list[Candidate]) -> list[Candidate]:
        return self._best((self._verifier.by_features(c.view, c.viewpoint) for c in _leading(tried)), tried)

    def _renders_by_lightglue(self, _: PreparedImage, tried: list[Candidate]) -> list[Candidate]:
        return self._best((self._verifier.by_lightglue(c.view, c.viewpoint) for c in _leading(tried)), tried)

    def _by_virtual_views(self, _: PreparedImage, tried: list[Candidate]) -> list[Candidate]:
        view, around = (best := strongest(tried)).view, best.viewpoint
        poses = self._virtual.nearest(view, around, self._verifier.canvas(view))
        return self._best(
            (self._verifier.by_features(view, pose, Route.VIRTUAL_VIEWS) for pose in poses), tried
        )

    def _algorithm_1_upright(self, image: PreparedImage, _: list[Candidate]) -> list[Candidate]:
        return self._algorithm_1(image.upright)

    def _algorithm_1_rolled(self, image: PreparedImage, _: list[Candidate]) -> list[Candidate]:
        if not self._settings.search_roll:
            return []
        nearest = [
            self._verifier.by_lightglue(view, self._views.pose(next(self.ranking.nearest(view, 1))))
            for view in map(image.view, image.other_rolls)
        ]
        return self._algorithm_1(strongest(nearest).view)

    def _algorithm_1(self, view: QueryView) -> list[Candidate]:
        """Its result is a viewpoint: the pose that verified it is dropped."""
        poses = map(self._views.pose, self.ranking.nearest(view, self._settings.candidates))
        best = strongest(self._until_strong(self._verifier.by_lightglue(view, pose) for pose in poses))
        if best.inliers < self._settings.strong_inliers:
            virtual = self._virtual.nearest(view, best.viewpoint, self._verifier.canvas(view))
            best = strongest(
                [best, *(self._verifier.by_lightglue(view, pose, Route.VIRTUAL_VIEWS) for pose in virtual)]
            )
        return [replace(best, consensus=None)] if best.inliers else []

    def _quickly(self, view: QueryView, count: int) -> Iterable[Candidate]:
        return (self._verifier.quickly(view, index) for index in self.ranking.nearest(view, count))

    def _best(self, candidates: Iterable[Candidate], tried: list[Candidate]) -> list[Candidate]:
        """The first strong one, or else the strongest if it is worth refining."""
        tried += (verified := self._until_strong(candidates))
        return [best] if verified and (best := strongest(verified)).inliers >= _WORTH_REFINING else []

    def _until_strong(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        verified = []
        for candidate in candidates:
            verified.append(candidate)
            if candidate.inliers > self._settings.strong_inliers:
                break
        return verified


def _noted(candidates: Callable[[], list[Candidate]], refined: list[Candidate]) -> list[Candidate]:
    refined += (found := candidates())
    return found


def _passed_over(
    inliers: int, refined: list[Candidate], _: PreparedImage, tried: list[Candidate]
) -> list[Candidate]:
    """The best first look, if no step has taken it up. Blur leaves it cells where it leaves no keypoints."""
    best = strongest(candidate for candidate in tried if candidate.keypoints is None)
    return [best] if best.inliers >= inliers and not any(best is other for other in refined) else []


def _if_promising(method: Method, image: PreparedImage, tried: list[Candidate]) -> list[Candidate]:
    """The costly methods improve a weak match. Where there is none, they would only slow the refusal."""
    return method(image, tried) if strongest(tried).inliers >= _PROMISING else []


def _leading(tried: list[Candidate]) -> list[Candidate]:
    """The best few different viewpoints, at the roll that has done best."""
    view, leading = strongest(tried).view, dict[bytes, Candidate]()
    for candidate in sorted((c for c in tried if c.view is view), key=lambda c: -c.inliers):
        leading.setdefault(candidate.viewpoint.matrix.tobytes(), candidate)
    return list(leading.values())[:_COSTLY_CANDIDATES]
