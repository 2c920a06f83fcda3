"""A query against the map's render of it. At the right pose, edges run straight across the diagonal."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.images.photos import fit_camera, fit_grid, oriented, read_photo, shrunk
from splathloc.geometry.camera import Camera, Pinhole
from splathloc.geometry.pose import Pose
from splathloc.geometry.rectify import rectification
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.propose.ranking import Ranking
from splathloc.localization.query.request import Query
from splathloc.localization.query.stopwatch import Stopwatch
from splathloc.localization.results import Localized, Result
from splathloc.localization.site.map_search import MapSearch
from splathloc.scenes.site_map import pose_of_photo

Render = Callable[[Pose, Pinhole], np.ndarray]  # world_from_camera and a lens -> (H, W, 3) uint8 RGB

_MAX_SIDE = 640
_GAP = 6  # pixels between two pictures


@dataclass(frozen=True, eq=False)
class Illustration:
    pixels: np.ndarray  # (H, W, 3) uint8 RGB, upright
    world_from_camera: Pose  # of the render
    nearest_view: str | None = None  # the mapping photo that is rendered, if there is no pose


def illustrate(pipeline: Pipeline, query: Query, result: Result) -> Illustration:
    """A refused photo stands beside the mapping view that looks most like it."""
    photo = query.photo.unmirrored()
    if isinstance(result, Localized):
        turn, camera = fit_grid(photo, result.camera, query.name)
        picture = _split(oriented(photo.pixels, turn), camera, result.world_from_camera, pipeline.render)
        return Illustration(
            oriented(picture, photo.orientation if turn == 1 else 1), result.world_from_camera
        )
    name = result.nearest_view or _most_similar(pipeline, query)
    pose, lens = pose_of_photo(pipeline.scene, name), pipeline.scene.info.mapping_camera.pinhole
    assert pose
    upright = shrunk(oriented(photo.pixels, photo.orientation), _MAX_SIDE)
    render = pipeline.render(pose, lens.scaled(len(upright) / lens.height))
    gap = np.full((len(upright), _GAP, 3), 255, np.uint8)
    return Illustration(np.hstack([upright, gap, render]), pose, name)


def _most_similar(pipeline: Pipeline, query: Query) -> str:
    view = MapSearch(pipeline, replace(query, near=None), Stopwatch()).query.own.upright
    return pipeline.scene.views.names[next(Ranking(pipeline.index, pipeline.settings).nearest(view, 1))]


def overlay(photo: PosedPhoto, world_from_camera: Pose, render: Render) -> np.ndarray:
    return _split(*fit_camera(read_photo(photo.path), photo.camera, photo.name), world_from_camera, render)


def _split(pixels: np.ndarray, camera: Camera, world_from_camera: Pose, render: Render) -> np.ndarray:
    """(H, W, 3) RGB: the undistorted photo at the lower left, and the render at the upper right."""
    plan = rectification(camera, zoom=min(1, _MAX_SIDE / max(camera.width, camera.height)))
    width, height = plan.pinhole.width, plan.pinhole.height
    y, x = np.indices((height, width, 1))[:2]
    picture = np.where(x * height > y * width, render(world_from_camera, plan.pinhole), plan.apply(pixels)[0])
    return cv2.line(picture, (0, 0), (width, height), (255, 255, 255), 1, cv2.LINE_AA)


def as_jpeg(picture: np.ndarray) -> bytes:
    return cv2.imencode(".jpg", picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 82])[1].tobytes()
