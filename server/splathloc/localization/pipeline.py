"""The method from top to bottom: retrieve, refine, accept."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from splathloc.captures.images.photos import Photo
from splathloc.errors import InputError
from splathloc.geometry.camera import Pinhole, from_pinhole
from splathloc.geometry.pose import Pose
from splathloc.localization.acceptance.contest import Contest
from splathloc.localization.acceptance.rivals import fits_closely
from splathloc.localization.acceptance.verdict import judge, leader, most_telling
from splathloc.localization.answer import in_world
from splathloc.localization.estimator import Estimator
from splathloc.localization.matching.map_view import MapRenderer
from splathloc.localization.matching.matcher import Matcher
from splathloc.localization.query.prepared import PreparedQuery, cameras_to_try, exif_agrees
from splathloc.localization.query.request import Deadline, Query
from splathloc.localization.query.stopwatch import OutOfTime, Stopwatch
from splathloc.localization.query.view import QueryEncoder, QueryView, encode_together
from splathloc.localization.refinement.averaging import averaged
from splathloc.localization.refinement.estimate import Estimate
from splathloc.localization.refinement.refiner import Refiner
from splathloc.localization.refinement.rolling_shutter import unrolled
from splathloc.localization.results import NotLocalized, Reason, Result, Stage
from splathloc.localization.retrieval.search import Retrieval
from splathloc.localization.settings import LocalizationSettings
from splathloc.networks.settings import NEED_COLOUR
from splathloc.networks.stack import Networks, networks_of_map
from splathloc.scenes.scene_map import SceneMap

_KEYPOINTS = 4096  # of a query


def query_encoder(networks: Networks, settings: LocalizationSettings, device: torch.device) -> QueryEncoder:
    record = networks.record
    colour = (record.encoder, record.place) != ("xfeat", "vlad") or settings.fine in NEED_COLOUR
    return QueryEncoder(networks.encoder, device, colour, max(_KEYPOINTS, settings.keypoints))


class Pipeline:
    """Localizes in one map. A query's state lives in its `PreparedQuery`, so threads can share a pipeline."""

    def __init__(
        self,
        scene: SceneMap,
        settings: LocalizationSettings | None = None,
        *,
        device: torch.device,
        weights: Path | None = None,
    ) -> None:
        self.scene = scene
        self.settings = (settings or LocalizationSettings()).resolved(scene.info.preset)
        networks = networks_of_map(scene.info.networks, device, weights)
        self._encoder = query_encoder(networks, self.settings, device)
        self._renderer = MapRenderer(scene, device)
        self._matcher = Matcher(self._renderer, networks, self.settings, device, weights)
        self.retrieval = Retrieval(
            scene, networks.place, self._renderer, self._matcher, self.settings, device
        )
        refiner = Refiner(self._renderer, self._matcher, self.settings, scene)
        self.estimator = Estimator(self.retrieval, refiner, scene.info)

    def localize(self, query: Query, deadline: Deadline | None = None) -> Result:
        return self.locate(self.prepare(query, Stopwatch(deadline)))

    def prepare(self, query: Query, stopwatch: Stopwatch) -> PreparedQuery:
        """With the likeliest camera."""
        camera = cameras_to_try(query, self.scene.info.mapping_camera)[0]
        return PreparedQuery(query, camera, self.scene.info, self._encoder, stopwatch)

    def locate(self, query: PreparedQuery) -> Result:
        return self.answer(self.explain(query), query)

    def answer(self, outcome: Estimate | Reason, query: PreparedQuery) -> Result:
        if isinstance(outcome, Reason):
            return NotLocalized(outcome, query.stopwatch.seconds)
        return in_world(outcome, query, self.scene.info)

    def explain(self, query: PreparedQuery) -> Estimate | Reason:
        """The accepted estimate, or why there is none. Without a camera, the best guess at one wins."""
        info, request = self.scene.info, query.request
        try:
            if query.region and not self.retrieval.ranking.within(query.region).any():
                return Reason.OUTSIDE_RADIUS
            if not query.present:
                return Reason.NO_TEXTURE
            outcomes = [self._search(query)]
            for camera in cameras_to_try(request, info.mapping_camera)[1:]:
                if isinstance(outcomes[-1], Estimate) and fits_closely(outcomes[-1]):
                    break
                outcomes.append(
                    self._search(PreparedQuery(request, camera, info, self._encoder, query.stopwatch))
                )
            # A flat view cannot tell the focal length from the distance, so EXIF has to.
            if set(outcomes) == {Reason.WEAK_MATCHES} and exif_agrees(request, info.mapping_camera):
                known = replace(request, camera=info.mapping_camera)
                outcomes.append(self._search(self.prepare(known, query.stopwatch)))
        except OutOfTime:
            return Reason.OUT_OF_TIME
        best = leader(outcome for outcome in outcomes if isinstance(outcome, Estimate))
        if best is None:
            return most_telling(outcome for outcome in outcomes if isinstance(outcome, Reason))
        return best if fits_closely(best) else unrolled(best)

    def _search(self, query: PreparedQuery) -> Estimate | Reason:
        """Retrieves, refines and judges, by ever costlier steps, until a verdict is final."""
        contest = Contest(query, self.scene.info)
        for step in self.retrieval.steps(query):
            contest.enter(self.estimator.refined(query, step.candidates(), contest.estimates))
            if not contest.is_ripe(step.shortcut):
                continue
            contest.enter(self.estimator.second_opinions(query, contest.leader))
            if (best := contest.winner()) is None:
                return Reason.AMBIGUOUS
            if not contest.stands_out(best):
                return Reason.WEAK_MATCHES
            zoomed, mirrored, singles = self.estimator.rivals(query, best)
            verdict = judge(best, zoomed, mirrored, singles)
            if not verdict.objection and contest.stays_miscalibrated(best):
                return Reason.FOCAL_MISMATCH
            if not verdict.objection and (earlier := contest.earlier_solutions(best)):
                best = averaged(unrolled(best), list(map(unrolled, earlier)))
            if verdict.final:
                return verdict.objection or contest.by_first_route(best)
            contest.dismiss(verdict, zoomed)
        return most_telling(contest.objections)

    def localize_batch(
        self, queries: Sequence[Query], deadline: Deadline | None = None
    ) -> list[Result | InputError]:
        """In order. Images of one size go through the encoder together, and a bad one fails alone."""
        prepared: list[PreparedQuery | InputError] = []
        by_size: dict[tuple[int, int], list[QueryView]] = defaultdict(list)
        for query in queries:
            try:
                prepared.append(each := self.prepare(query, Stopwatch(deadline)))
                if query.prior is None and not (view := each.own.upright).is_blank:
                    by_size[view.pinhole.width, view.pinhole.height].append(view)
            except InputError as error:
                prepared.append(error)
            except OutOfTime:
                by_size.clear()
        for views in by_size.values():
            start = time.perf_counter()
            encode_together(views)
            for view in views:
                view.stopwatch.seconds[Stage.ENCODE] = (time.perf_counter() - start) / len(views)
        return [self.locate(each) if isinstance(each, PreparedQuery) else each for each in prepared]

    def first_impression(self, query: PreparedQuery) -> int:
        """A cheap score of whether this is the query's map."""
        return sum(self.retrieval.first_impression(image.upright) for image in query.present)

    def render(self, world_from_camera: Pose, pinhole: Pinhole) -> np.ndarray:
        """(H, W, 3) uint8 RGB."""
        view = self._renderer.view(self.scene.info.frame.camera_from_map(world_from_camera), pinhole)
        return (
            (view.render.colour.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).contiguous().cpu().numpy()
        )

    def warm_up(self) -> None:
        """Localizes one of the map's own renders, so that the first real query is as quick as the rest."""
        lens, viewpoint = self.scene.info.mapping_camera.pinhole, self.scene.views.pose(0)
        pinhole = lens.scaled(min(1.0, self.scene.info.focal / lens.fx, 2048 / max(lens.width, lens.height)))
        pixels = self.render(self.scene.info.frame.world_from_camera(viewpoint), pinhole)
        self.localize(Query(Photo.from_array(pixels), from_pinhole(pinhole)))
