"""Every hypothesis that the search proposes for photos whose true place is known, kept for replay."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from benchmarks.bench import Bench, map_of
from benchmarks.building import photographed_building
from benchmarks.hard_queries import changed
from benchmarks.scenes import few, foreign_photos, queried, tolerance_of
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.images.photos import Photo
from splathloc.captures.read import read_capture
from splathloc.geometry.pose import Pose, separation
from splathloc.localization.decide import Decision
from splathloc.localization.hypothesis import Hypothesis
from splathloc.localization.query.request import Query
from splathloc.localization.query.stopwatch import Stopwatch
from splathloc.localization.results import Reason
from splathloc.localization.score import WEIGHTS
from splathloc.localization.search import Search
from splathloc.localization.site.map_search import MapSearch
from splathloc.scenes.scene_map import SceneMap

_CHANGED = {"mirrored": 6, "night": 8, "zoom": 3, "occluded": 3}  # photos of each scene
_FOREIGN, _BEYOND_THE_MAP = 6, 20
_CUT = "garden", "arcade", "plaza", "kitti00", "kitti01", "rails", "castle", "tractors"
_ROOMS = 16  # of which four are alike
_RIGHT_PLACE = 0.1, 6.0  # scene depths and degrees, unless the scene's tolerance is wider
# The search is credulous, so that doubtful hypotheses meet their rivals too, and goes on until it is sure.
_CREDULOUS, _SURE = {**WEIGHTS, "bias": WEIGHTS["bias"] + 3}, 0.999


@dataclass(frozen=True)
class Entry:
    """One query."""

    scene: str
    kind: str  # "plain", "foreign", or how the photo was changed
    world_from_camera: Pose | None
    hypotheses: list[Hypothesis]  # without their images
    origins: list[tuple[str, int]]  # as in `Search.log`

    def is_right(self, hypothesis: Hypothesis) -> bool:
        """Whether it is the true explanation."""
        distance, degrees = self.error(hypothesis)
        limits = np.maximum(tolerance_of(self.scene), np.multiply(_RIGHT_PLACE, (hypothesis.scale, 1)))
        mirrored = hypothesis.fault is Reason.RENDER_DISAGREES
        near = distance <= limits[0] and degrees <= limits[1]
        # One that is too uncertain to be returned is right if the truth lies within its uncertainty.
        near |= bool(
            self.world_from_camera
            and not hypothesis.is_precise
            and degrees < 30
            and hypothesis.is_at(self.world_from_camera)
        )
        return mirrored == (self.kind == "mirrored") and near

    def error(self, hypothesis: Hypothesis) -> tuple[float, float]:
        if self.world_from_camera is None:
            return np.inf, np.inf
        return separation(hypothesis.pose.pose.inverse(), self.world_from_camera.inverse())


class _Thorough(Search):
    def _challenge(self, decision: Decision) -> Decision:
        decision = super()._challenge(decision)
        at_fault = decision.leader and decision.leader.fault
        return replace(decision, final=decision.final and bool(at_fault or decision.confidence > _SURE))


def evidence_log(bench: Bench) -> list[Entry]:
    """Each map's part is made once, and kept in the scratch folder."""
    entries = []
    for name, photos in _cases(bench):
        path = bench.scratch / "evidence" / f"{name}-every-{bench.every}.pickle"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps(list(_logged(bench, name, photos()))))
        entries += pickle.loads(path.read_bytes())
    return entries


Photos = dict[str, Sequence[PosedPhoto]]  # by kind


def _cases(bench: Bench) -> Iterator[tuple[str, Callable[[], Photos]]]:
    def of_scene(name: str) -> Photos:
        photos = bench.queries(name)
        others = {
            kind: few(photos, count)
            for kind, count in _CHANGED.items()
            if name == map_of(name) or kind == "mirrored"
        }
        return {"plain": photos, "foreign": foreign_photos(bench, name, _FOREIGN), **others}

    def cut_to_a_third(name: str) -> Photos:
        mapping = sorted(read_capture(bench.scenes / name / "mapping").photos, key=lambda photo: photo.name)
        bench.map(f"{name}-third", mapping[len(mapping) // 3 : 2 * (len(mapping) // 3)])
        return {"plain": few(bench.queries(name), _BEYOND_THE_MAP)}

    def of_building() -> Photos:
        mapping, queries, config = photographed_building(bench, _ROOMS)
        bench.map(f"building-{_ROOMS}", mapping, "--config", config)
        return {"plain": queries}

    yield from ((name, partial(of_scene, name)) for name in queried(bench))
    yield from ((f"{name}-third", partial(cut_to_a_third, name)) for name in _CUT if name in bench.names)
    yield f"building-{_ROOMS}", of_building


def _relit(scene: SceneMap) -> SceneMap:
    """With most colours shuffled. At night the shading is not the day's, which no filter can show."""
    colours, random = scene.gaussians.sh.clone(), np.random.default_rng(0)
    chosen = np.flatnonzero(random.random(len(colours)) < 0.7)
    colours[chosen] = colours[random.permutation(chosen)]
    return replace(scene, gaussians=replace(scene.gaussians, sh=colours))


def _logged(bench: Bench, name: str, photos: Photos) -> Iterator[Entry]:
    by_day = bench.pipeline(name)
    for kind, own in photos.items():
        pipeline = bench.pipeline(_relit(by_day.scene)) if kind == "night" else by_day
        for index, photo in enumerate(own):
            stopwatch, shot = Stopwatch(), changed(photo, kind)
            query = Query(Photo.from_array(np.ascontiguousarray(shot.pixels)), shot.camera)
            if kind == "foreign":  # as a lost track would have it
                scene = pipeline.scene
                query = replace(
                    query,
                    prior=scene.info.frame.world_from_camera(scene.views.pose(index * 7 % len(scene.views))),
                )
            search = _Thorough([MapSearch(pipeline, query, stopwatch)], stopwatch, _CREDULOUS)
            search.decision()
            bare = [replace(each, estimate=None, search=None) for each in search.hypotheses]
            yield Entry(
                name, kind, None if kind == "foreign" else shot.camera_from_world.inverse(), bare, search.log
            )
