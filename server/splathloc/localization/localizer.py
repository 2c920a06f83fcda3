"""The library's front door."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from splathloc.captures.images.photos import Photo, decode_photo, read_photo
from splathloc.config import explain
from splathloc.devices import resolve_device
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera, CameraLike
from splathloc.geometry.pose import Pose, PoseLike
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.near import Near
from splathloc.localization.query.request import Query, RigView
from splathloc.localization.results import Localized, NotLocalized
from splathloc.localization.settings import LocalizationSettings
from splathloc.localization.site.open_blocks import DEFAULT_BUDGET, BlockBudget
from splathloc.localization.tracking.track import Track
from splathloc.scenes.manifest import SceneInfo
from splathloc.scenes.store import open_map

if TYPE_CHECKING:
    import splathloc_client

Image = str | PathLike[str] | bytes | np.ndarray


@dataclass(frozen=True, eq=False)
class View:
    """A further image of a query: from another camera of a rig, or a frame with its tracking pose."""

    image: Image
    camera: CameraLike
    rig_from_camera: PoseLike  # in the map's unit


class Localizer:
    """Localizes images in one map. Threads may share it.

    `settings` holds the keys of the settings file's [localization] table. A map of several blocks keeps
    up to `memory_budget_mb` of them in memory.
    """

    def __init__(
        self,
        map_folder: str | PathLike[str],
        *,
        settings: Mapping[str, Any] | None = None,
        device: str = "auto",
        weights: str | PathLike[str] | None = None,
        memory_budget_mb: float = DEFAULT_BUDGET / 2**20,
    ) -> None:
        try:
            checked = LocalizationSettings.model_validate(dict(settings or {}))
        except ValidationError as error:
            raise InputError(f"settings: {explain(error)}.") from None
        if not memory_budget_mb > 0:
            raise InputError("memory_budget_mb must be positive.")
        budget = BlockBudget(memory_budget_mb * 2**20)
        folder = None if weights is None else Path(weights)
        self._pipeline = Pipeline(
            open_map(Path(map_folder)), checked, device=resolve_device(device), weights=folder, budget=budget
        )

    def localize(
        self,
        image: Image,
        camera: CameraLike | None = None,
        *,
        prior: PoseLike | None = None,
        gravity: ArrayLike | None = None,
        refine_focal: bool = False,
        focal_sigma: float | None = None,
        gravity_sigma_deg: float | None = None,
        near: "Near | splathloc_client.Near | None" = None,
        rig_from_camera: PoseLike | None = None,
        other_views: Sequence["View | splathloc_client.View"] = (),
        odometry_from_camera: PoseLike | None = None,
        stream: "Stream | None" = None,
        time: float | None = None,
    ) -> Localized | NotLocalized:
        """`image` is a path, an encoded image, or uint8 pixels: (H, W, 3) RGB or (H, W) grey.

        The camera is estimated with the pose. `focal_sigma` says to what share its focal length is known, and
        `refine_focal` that it is only a guess. `prior` is a guess at world_from_camera, and `gravity` the
        direction of down in the camera's frame; both only save time. With `gravity_sigma_deg`, gravity also
        checks and corrects the pose. `near` limits where the pose may be.

        `other_views` are solved together with the image, whose own place among them is `rig_from_camera`.
        The frames of a `stream` are tracked, at `time` in seconds if they are not evenly spaced. With
        `odometry_from_camera`, the result has `world_from_odometry`.

        A camera may be text, a pose a 4x4 matrix, and any value the client's own.
        """
        photo, name = _read(image, "image")
        camera_from_rig, others = (_pose(rig_from_camera, "rig_from_camera") or Pose.identity()).inverse(), []
        for index, view in enumerate(other_views):
            pixels, label = _read(view.image, f"other_views[{index}]")
            if (
                rig_from_view := _pose(view.rig_from_camera, f"other_views[{index}].rig_from_camera")
            ) is None:
                raise InputError(f"other_views[{index}] needs its pose in the rig.")
            others.append(RigView(pixels, Camera.of(view.camera), camera_from_rig @ rig_from_view, label))
        query = Query(
            photo,
            None if camera is None else Camera.of(camera),
            _pose(prior, "prior"),
            None if gravity is None else np.asarray(gravity, float),
            refine_focal,
            name,
            gravity_sigma_deg=gravity_sigma_deg,
            focal_sigma=focal_sigma,
            near=None if near is None else _near(near),
            other_views=tuple(others),
            odometry_from_camera=_pose(odometry_from_camera, "odometry_from_camera"),
        )
        scene = self._pipeline.scene
        track = (stream or Stream())._track_in(scene.info)
        result = track.update(query, self._pipeline.localize(track.predicted(query, time)), time, scene)
        return replace(result, map_version=scene.version, map_frame_id=scene.info.frame_id)


class Stream:
    """What the frames of one camera carry from one to the next. Use it from one thread at a time."""

    def __init__(self) -> None:
        self._track: Track | None = None
        self._frame_id = ""

    def _track_in(self, info: SceneInfo) -> Track:
        if self._track is None or info.frame_id != self._frame_id:
            self._track, self._frame_id = Track(info.scale), info.frame_id
        return self._track


def _read(image: object, name: str) -> tuple[Photo, str]:
    """The photo, and what to call it in an error."""
    if isinstance(image, np.ndarray):
        return Photo.from_array(image), name
    if isinstance(image, bytes | bytearray | memoryview):
        return decode_photo(bytes(image), name), name
    if isinstance(image, str | PathLike):
        return read_photo(Path(image)), str(image)
    raise InputError(f"{name} is a {type(image).__name__}. Pass a path, bytes or an array.")


def _pose(given: PoseLike | None, name: str) -> Pose | None:
    try:
        return None if given is None else Pose.of(given)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _near(near: "Near | splathloc_client.Near") -> Near:
    position = None if near.position is None else tuple(np.ravel(near.position).tolist())
    return Near(radius=near.radius, position=position, lat=near.lat, lon=near.lon)
