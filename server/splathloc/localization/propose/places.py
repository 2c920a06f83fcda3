"""Compares many places by their keypoints, and solves each over all the keyframes that see it."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from splathloc.geometry.pose import Pose
from splathloc.geometry.rig_solver import rig_ransac
from splathloc.geometry.solver import Consensus, PosedCamera
from splathloc.localization.propose.candidate import Candidate, same_place, strongest
from splathloc.localization.propose.keypoint_matches import (
    KeypointMatches,
    pooled,
    propose,
    solve_keypoints,
)
from splathloc.localization.propose.landmarks import LandmarkMatcher
from splathloc.localization.query.view import QueryView
from splathloc.localization.results import Route, Stage
from splathloc.scenes.keypoint_counts import FIRST_KEYPOINTS, PLENTY, POOLED, RANSAC_THRESHOLD

_WEAK = range(18, 120)  # inliers of the first keypoints, at which the rest join in, as they do at night
_PLACES = 3  # groups of keyframes that are solved
_EXPLAINED = 12.0  # pixels from a pose, within which a match is no evidence for another
_MIN_INLIERS = 14
_MIN_ACROSS, _MIN_OF_LEAD = 24, 8  # inliers, of all the views of a rig and of the one that leads
# A second start is solved too, if the first ends with so low a score, or if it begins with this share of it.
_ONE_MINIMUM, _WORTH_SOLVING = 150, 0.95
_CONTENDS = 0.5  # of the best place's inliers
_HOPELESS = 1 / 8  # likewise: more keyframes would not make a rival of it

Match = Callable[[Sequence[int]], list[KeypointMatches]]  # with each of some keyframes


class Places:
    """For one query in one block."""

    def __init__(self, landmarks: LandmarkMatcher) -> None:
        self._landmarks, self._seeing, self._pose = landmarks, landmarks.seeing, landmarks.pose
        self._matched: dict[QueryView, dict[int, KeypointMatches]] = {}
        self.found: list[Candidate] = []  # every place that has been solved, contending or not

    def compare(self, view: QueryView, keyframes: Sequence[int], known: Sequence[Pose]) -> list[Candidate]:
        """The places that contend, best first: among `keyframes`, and around the `known` poses."""
        match = self._nearest(view)
        found = [self._around(view, PosedCamera(pose, view.pinhole), match) for pose in known]
        if any(each and each.inliers >= PLENTY for each in found):
            return _contenders(found)
        counts = dict(zip(keyframes, map(len, match(keyframes)), strict=True))
        waiting = sorted(keyframes, key=lambda keyframe: -counts[keyframe])
        for _ in range(_PLACES):
            if not waiting:
                break
            neighbours = self._seeing(PosedCamera(self._pose(waiting[0]), view.pinhole))
            group = [keyframe for keyframe in waiting if keyframe in (waiting[0], *neighbours)]
            waiting = [keyframe for keyframe in waiting if keyframe not in group]
            matches = _unexplained(pooled(match(group[:3])), found)
            needed = _HOPELESS * max((each.inliers for each in found if each), default=0)
            with view.stopwatch.stage(Stage.VERIFY):
                first = self._first_pose(view, matches, group[0], needed)
            if first and first.inliers > needed:
                found.append(self._around(view, first.camera, match))
        contenders = _contenders(found)
        if (
            not contenders
            or contenders[0].inliers not in _WEAK
            or len(view.keypoint_pixels) <= FIRST_KEYPOINTS
        ):
            return contenders
        match = _once_each(view, partial(self._landmarks.nearest, view), {})
        cameras = (each.consensus.camera for each in contenders if each.consensus)
        again = [self._around(view, camera, match) for camera in cameras]
        return _contenders(again)

    def across(
        self, views: Sequence[QueryView], keyframes: Sequence[Sequence[int]], leads: Sequence[QueryView]
    ) -> list[Candidate]:
        """The places that the views of a rig agree on, each as a candidate for the best of the `leads`."""
        waiting = [
            pooled(sorted(self._nearest(view)(own), key=len)[-POOLED:])
            for view, own in zip(views, keyframes, strict=True)
        ]
        mounts, found = (
            [(view.pinhole_from_rig, view.pinhole) for view in views],
            list[tuple[int, Candidate]](),
        )
        for _ in range(_PLACES):
            with views[0].stopwatch.stage(Stage.VERIFY):
                rig_from_map = rig_ransac([each.plain for each in waiting], mounts, RANSAC_THRESHOLD)
            if rig_from_map is None:
                break
            cameras = [PosedCamera(mount @ rig_from_map, pinhole) for mount, pinhole in mounts]
            own = [self._at(view, camera) for view, camera in zip(views, cameras, strict=True)]
            total = sum(candidate.inliers for candidate in own)
            lead = strongest(candidate for candidate in own if candidate.view in leads)
            if total < _MIN_ACROSS or (found and total < _CONTENDS * found[0][0]):
                break
            if lead.inliers >= _MIN_OF_LEAD:
                found.append((total, lead))
            waiting = [each[each.errors(at) > _EXPLAINED] for each, at in zip(waiting, cameras, strict=True)]
        return [candidate for _, candidate in found]

    def matches_at(self, view: QueryView, camera_from_map: Pose) -> KeypointMatches | None:
        """With the keyframes that best see what the camera does, if any does."""
        keyframes = self._seeing(PosedCamera(camera_from_map, view.pinhole))
        return pooled(self._nearest(view)(keyframes)) if keyframes else None

    def _first_pose(
        self, view: QueryView, matches: KeypointMatches, keyframe: int, at_least: float = 0.0
    ) -> Consensus | None:
        camera = propose(
            matches, self._pose(keyframe), view.pinhole, RANSAC_THRESHOLD, thorough=True, at_least=at_least
        )
        if camera is None:
            return None
        camera = solve_keypoints(matches[matches.measured], camera)
        return Consensus(
            camera, int(np.sum(matches.measured & (matches.errors(camera) < RANSAC_THRESHOLD))), matches.plain
        )

    def _at(self, view: QueryView, camera: PosedCamera) -> Candidate:
        matches = self.matches_at(view, camera.camera_from_map)
        consensus = Consensus(camera, len(matches.inliers(camera)), matches.plain) if matches else None
        return Candidate(view, camera.camera_from_map, Route.RETRIEVAL, consensus, matches, held=True)

    def _nearest(self, view: QueryView) -> Match:
        match = partial(self._landmarks.nearest, view, count=FIRST_KEYPOINTS)
        return _once_each(view, match, self._matched.setdefault(view, {}))

    def _around(self, view: QueryView, camera: PosedCamera, match: Match) -> Candidate | None:
        """Solved over the keyframes that best see what `camera` does."""
        keyframes = self._seeing(camera)
        if not keyframes:
            return None
        matches = pooled(match(keyframes))
        with view.stopwatch.stage(Stage.VERIFY):
            near, start = matches[matches.misfits(camera) < 8 * RANSAC_THRESHOLD], camera.camera_from_map
            camera = solve_keypoints(matches, camera)
            if again := propose(near, start, view.pinhole, RANSAC_THRESHOLD):
                score = matches.score(camera)
                if score < _ONE_MINIMUM or matches.score(again) > _WORTH_SOLVING * score:
                    camera = max(camera, solve_keypoints(matches, again), key=matches.score)
        consensus = Consensus(camera, len(matches.inliers(camera)), matches.plain)
        self.found.append(Candidate(view, self._pose(keyframes[0]), Route.RETRIEVAL, consensus, matches))
        return self.found[-1]


def _once_each(view: QueryView, match: Match, done: dict[int, KeypointMatches]) -> Match:
    def once(keyframes: Sequence[int]) -> list[KeypointMatches]:
        if new := [keyframe for keyframe in dict.fromkeys(keyframes) if keyframe not in done]:
            view.keypoints  # noqa: B018  (detection counts as encoding)
            with view.stopwatch.stage(Stage.VERIFY):
                done.update(zip(new, match(new), strict=True))
        return [done[keyframe] for keyframe in keyframes]

    return once


def _unexplained(matches: KeypointMatches, found: Iterable[Candidate | None]) -> KeypointMatches:
    for candidate in found:
        if candidate and candidate.consensus and candidate.inliers >= _MIN_INLIERS:
            matches = matches[matches.misfits(candidate.consensus.camera) > _EXPLAINED]
    return matches


def _contenders(found: Iterable[Candidate | None]) -> list[Candidate]:
    ranked = sorted(filter(None, found), key=lambda candidate: -candidate.inliers)
    kept: list[Candidate] = []
    for candidate in ranked:
        contends = not kept or candidate.inliers >= max(_MIN_INLIERS, _CONTENDS * kept[0].inliers)
        if contends and not any(
            same_place(candidate.camera_from_map, other.camera_from_map) for other in kept
        ):
            kept.append(candidate)
    return kept
