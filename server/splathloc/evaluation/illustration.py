"""The picture of one answer: the photo against the render, or beside the view that looks most like it."""

from dataclasses import dataclass, replace

import numpy as np

from splathloc.captures.images.photos import fit_grid, oriented, shrunk
from splathloc.evaluation.overlay import MAX_SIDE, split
from splathloc.geometry.pose import Pose
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.propose.ranking import Ranking
from splathloc.localization.query.request import Query
from splathloc.localization.query.stopwatch import Stopwatch
from splathloc.localization.results import Localized, Result
from splathloc.localization.site.map_search import MapSearch

_GAP = 6  # pixels between two pictures


@dataclass(frozen=True, eq=False)
class Illustration:
    pixels: np.ndarray  # (H, W, 3) uint8 RGB, upright
    world_from_camera: Pose  # of the render
    nearest_view: str | None = None  # the mapping photo that is rendered, if there is no pose


class Illustrator:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline

    def illustrate(self, query: Query, result: Result) -> Illustration:
        photo = query.photo.unmirrored()
        if not isinstance(result, Localized):
            names, named = self._pipeline.scene.views.names, result.nearest_view
            index = names.index(named) if named else self._nearest(query)
            return self._beside(index, shrunk(oriented(photo.pixels, photo.orientation), MAX_SIDE))
        turn, camera = fit_grid(photo, result.camera, query.name)
        picture = split(oriented(photo.pixels, turn), camera, result.world_from_camera, self._pipeline.render)
        return Illustration(
            oriented(picture, photo.orientation if turn == 1 else 1), result.world_from_camera
        )

    def _beside(self, index: int, upright: np.ndarray) -> Illustration:
        scene = self._pipeline.scene
        lens, height = scene.info.mapping_camera.pinhole, len(upright)
        pose = scene.info.frame.world_from_camera(scene.views.pose(index))
        render = self._pipeline.render(pose, lens.scaled(height / lens.height))
        gap = np.full((height, _GAP, 3), 255, np.uint8)
        return Illustration(np.hstack([upright, gap, render]), pose, scene.views.names[index])

    def _nearest(self, query: Query) -> int:
        view = MapSearch(self._pipeline, replace(query, near=None), Stopwatch()).query.own.upright
        return next(Ranking(self._pipeline.index, self._pipeline.settings).nearest(view, 1))
