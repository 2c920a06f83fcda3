"""One query's search of one map: which blocks to try, and with which guesses at the camera."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc.lazy import lazy
from splathloc.localization.decide import decide, is_credible
from splathloc.localization.hypothesis import Hypothesis
from splathloc.localization.propose import rivals, sources
from splathloc.localization.propose.block_search import BlockSearch
from splathloc.localization.propose.ranking import Ranking
from splathloc.localization.query.prepared import PreparedQuery, cameras_to_try
from splathloc.localization.query.request import Query, Tracking
from splathloc.localization.query.stopwatch import OutOfTime, Stopwatch
from splathloc.localization.query.view import QueryView
from splathloc.localization.results import Reason
from splathloc.localization.site.captures import current

if TYPE_CHECKING:
    from splathloc.localization.pipeline import Pipeline

_GLANCED_AT = 6  # blocks, the best by the place index
_BEYOND_CHANCE = 25  # inliers of a first impression
_RECTIFICATIONS = 3
_MISSES = 3  # look-alikes


class MapSearch:
    def __init__(self, pipeline: "Pipeline", request: Query, stopwatch: Stopwatch, scene: str = "") -> None:
        info = pipeline.scene.info
        self.scene, self._map, self._layout, self._request = scene, pipeline, pipeline.layout, request
        self._cameras = cameras_to_try(request, info.mapping_camera)
        self.query = PreparedQuery(request, self._cameras[0], info, pipeline.encoder, stopwatch)
        self.hypotheses: list[Hypothesis] = []
        self._ranking = Ranking(pipeline.index, pipeline.settings)
        self._searches: dict[tuple[int, Camera], BlockSearch] = {}

    @lazy
    def obstacle(self) -> Reason | None:
        """Why there is nothing to search."""
        if self.query.region and not self._map.index.within(self.query.region).any():
            return Reason.OUTSIDE_RADIUS
        return None if self.query.present else Reason.NO_TEXTURE

    @property
    def first_impression(self) -> int:
        """0 only if there is nothing to search."""
        return 0 if self.obstacle else 1 + self.likeliest.first_impression

    def at_prior(self) -> list[BlockSearch]:
        """A block of each capture that has been there."""
        return list(map(self._in, self._layout.showing(self._request.prior))) if self._request.prior else []

    @lazy
    def likeliest(self) -> BlockSearch:
        return self._in(self._nearest(self._upright) if self._map.is_site else 0)

    def evident(self) -> list[BlockSearch]:
        """The likeliest block of a site, if it matches so well that the others need not be opened yet."""
        strong = self._map.is_site and self.first_impression > self._map.settings.strong_inliers
        return [self.likeliest] * strong

    def ranked(self) -> list[BlockSearch]:
        numbers = [0]
        if self._map.is_site:
            rankings = [self._ranking.at_both_sizes(image.upright) for image in self.query.present]
            views = np.ravel(
                [
                    each[: min(self._map.settings.compared_keyframes, *map(len, rankings))]
                    for each in rankings
                ],
                "F",
            )
            at_prior = self._layout.showing(self._request.prior) if self._request.prior else []
            numbers = list(dict.fromkeys([*at_prior, *self._layout.block_of_view[views].tolist()]))[
                :_GLANCED_AT
            ]
        return [self._in(number, camera) for camera in self._cameras for number in numbers]

    def when_turned(self, searched: Sequence[BlockSearch]) -> list[BlockSearch]:
        """Another block that the image fits when it is turned. The index ranks it upright only."""
        if not (self._map.is_site and self._map.settings.search_roll):
            return []
        image, best, most = self.query.present[0], [], _BEYOND_CHANCE
        for roll in self._ranking.likely_rolls(image):
            search = self._in(self._nearest(image.view(roll)))
            if search in searched or not search.query.present:
                continue
            if (inliers := search.glance(search.query.present[0].view(roll))) > most:
                best, most = [search], inliers
        return best

    def rectified_again(self, leader: Hypothesis) -> list[Hypothesis]:
        """With the camera that the leader has found, until that holds."""
        found: list[Hypothesis] = []
        for _ in range(_RECTIFICATIONS if self.query.present == [self.query.own] else 0):
            if not leader.misrectified:
                break
            camera = leader.estimate.candidate.view.camera_with(leader.estimate.camera.pinhole)
            if not (again := rivals.at(self._in(self._key(leader)[0], camera), leader.pose.pose, leader)):
                break
            found, leader = found + again, again[-1]
        return found

    def other_captures(self, leader: Hypothesis) -> list[Hypothesis]:
        """At the leader's pose. A later capture that rejects it, and yet knows the image, is searched too."""
        found = []
        for search in self._showing(leader.pose.pose, leader):
            found += (own := rivals.at(search, leader.pose.pose, leader))
            later = search.block.capture > leader.search.block.capture
            if not later or any(map(is_credible, own)) or self._request.tracking is Tracking.FOLLOW:
                continue
            if search.first_impression > _BEYOND_CHANCE:
                for source in (sources.first_look, sources.keypoints):
                    found += search.hypotheses_of(source, leader.estimate.candidate.view.mount.index)
        return found

    def look_alikes(self, leader: Hypothesis) -> list[Hypothesis]:
        """In its own block, then in others. In a site it gives up if the likeliest few all fall short."""
        own, pose, found = leader.search, leader.pose.pose, []
        for twin in own.block.layout.look_alikes(pose, list):
            found += [] if self._has_tried(twin, own.block.capture) else rivals.at(own, twin, leader)
        misses, contested, needed = 0, False, rivals.agreement_to_contend(leader)
        for twin in self._layout.look_alikes(pose, self._blocks_by_likeness) if self._map.is_site else ():
            there = [
                each for search in self._showing(twin, leader) for each in rivals.at(search, twin, leader)
            ]
            found += there
            contested |= any(each.evidence.patches.agreement >= needed for each in there)
            misses += bool(there)
            if misses == _MISSES and not contested:
                break
        return found

    def own_look_alikes(self, _: Hypothesis) -> list[Hypothesis]:
        """This map's best pose may be in the twin of a room that fits as well as another map's leader."""
        best = decide(self.current()).leader
        return self.look_alikes(best) if best and is_credible(best) else []

    def open_places(self, leader: Hypothesis) -> list[Hypothesis]:
        """Those that the stream's earlier frames have left open in this map."""
        places = (each for each in self._request.places if each.scene == self.scene)
        poses = [each.pose.pose for each in places if not each.ruled_out]
        return [
            each
            for pose in poses
            for search in self._showing(pose, leader)
            for each in rivals.at(search, pose, leader)
        ]

    def current(self) -> list[Hypothesis]:
        return current(self.hypotheses, self._layout)

    def nearest_view(self) -> tuple[int, str]:
        """The most inliers that anything has got, and the name of the mapping photo nearest to it."""
        tried = [
            (each, search)
            for search in self._searches.values()
            for own in search.tried.values()
            for each in own
        ]
        if not (tried := [pair for pair in tried if not pair[0].near]):
            return 0, ""
        best, search = max(tried, key=lambda pair: pair[0].inliers)
        views = search.block.scene.views
        distances, angles = views.separations(best.viewpoint, np.arange(len(views)))
        return best.inliers, views.names[np.argmin(distances + np.radians(angles))]

    def _showing(self, world_from_camera: Pose, like: Hypothesis) -> list[BlockSearch]:
        """A block of each capture that has been there, and has not been tried there yet."""
        region, frame = self.query.region, self._map.scene.info.frame
        if region and region.beyond(frame.points_to_map(world_from_camera.translation)) > 1:
            return []
        camera = self._key(like)[1] if like.scene == self.scene else None
        numbers = self._layout.showing(world_from_camera)
        return [
            self._in(each, camera)
            for each in numbers
            if not self._has_tried(world_from_camera, self._layout.captures[each])
        ]

    def _key(self, hypothesis: Hypothesis) -> tuple[int, Camera]:
        return next(key for key, search in self._searches.items() if search is hypothesis.search)

    def _has_tried(self, world_from_camera: Pose, capture: int) -> bool:
        return any(
            each.search.block.capture == capture
            and not each.fault
            and is_credible(each)
            and each.is_at(world_from_camera)
            for each in self.hypotheses
        )

    @property
    def _upright(self) -> QueryView:
        return self.query.present[0].upright

    def _nearest(self, view: QueryView) -> int:
        return int(self._layout.block_of_view[next(self._ranking.nearest(view, 1))])

    def _blocks_by_likeness(self) -> list[int]:
        return list(dict.fromkeys(self._layout.block_of_view[self._ranking.ranked(self._upright)].tolist()))

    def _in(self, number: int, camera: Camera | None = None) -> BlockSearch:
        key = number, camera or self._cameras[0]
        if key not in self._searches:
            if self.query.stopwatch.deadline.expired:
                raise OutOfTime
            block, query = self._map.blocks[number], self.query
            if self._map.is_site or key[1] != self._cameras[0]:
                query = PreparedQuery(self._request, key[1], block.info, block.encoder, query.stopwatch)
                query.share_pixels(self.query)
            self._searches[key] = BlockSearch(block, query, self.scene)
        return self._searches[key]
