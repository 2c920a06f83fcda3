"""One request to localize, and the time that it has."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import TYPE_CHECKING

import numpy as np

from splathloc.captures.images.panorama import query_views
from splathloc.captures.images.photos import Photo, fit_grid
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import MAX_LENGTH, Pose
from splathloc.localization.query.camera_prior import LensSeen
from splathloc.localization.query.near import Near
from splathloc.localization.results import Place

if TYPE_CHECKING:  # it imports torch, which asking a server must not
    from splathloc.localization.refine.last_renders import LastRenders

MAX_VIEWS = 32  # images in one query
AT_ONCE = 8  # that are searched and solved together. More add little but time


class Tracking(Enum):
    FOLLOW = auto()
    RECHECK = auto()  # compare the track with other places, however well it fits


@dataclass(frozen=True, eq=False)
class RigView:
    """A further image, taken from a known pose relative to the query's own camera."""

    photo: Photo
    camera: Camera
    camera_from_view: Pose  # in the world's unit
    name: str = "image"  # for error messages
    earlier: bool = False  # a past frame of the stream: it has been searched for, and odometry places it


@dataclass(frozen=True, eq=False)
class Query:
    photo: Photo
    camera: Camera | None = None  # without one, the focal length is estimated
    prior: Pose | None = None  # world_from_camera; a wrong one costs time, not accuracy
    gravity: np.ndarray | None = None  # (3,) the direction of down in the camera's frame, of any length
    refine_focal: bool = False
    name: str = "image"  # for error messages
    tracking: Tracking | None = None  # set if the prior comes from the frames before
    gravity_sigma_deg: float | None = None  # with it, gravity is a measurement and not only a hint
    near: Near | None = None
    other_views: tuple[RigView, ...] = ()
    odometry_from_camera: Pose | None = None
    frames_lost: int | None = None  # in a stream: how many frames in a row before this one got no pose
    last_renders: "LastRenders | None" = None  # of its stream
    focal_sigma: float | None = None  # how well `camera`'s focal length is known, as a share of it
    lens_seen: LensSeen | None = None  # by the earlier frames of its stream
    places: tuple[Place, ...] = ()  # that those frames were ambiguous among, carried to this one

    def __post_init__(self) -> None:
        if not self.other_views and (views := query_views(self.photo, self.camera, self.name)):
            (photo, camera, _), *others = views  # a panorama is a rig, of exact pinholes
            rig = tuple(RigView(*each, self.name) for each in others)
            vars(self).update(
                photo=photo, camera=camera, other_views=rig, refine_focal=False, focal_sigma=0.0
            )
        if self.gravity is not None and not (
            self.gravity.shape == (3,) and np.isfinite(self.gravity).all() and self.gravity.any()
        ):
            raise InputError("gravity must be three finite numbers, not all zero.")
        if self.gravity_sigma_deg is not None and (
            self.gravity is None or not 0 < self.gravity_sigma_deg <= 90
        ):
            raise InputError("gravity_sigma_deg must be above 0 and at most 90, and needs gravity.")
        if self.focal_sigma is not None and (self.camera is None or not 0 <= self.focal_sigma <= 1):
            raise InputError("focal_sigma is a share of the focal length, from 0 to 1, and needs a camera.")
        if (count := 1 + len(self.other_views)) > MAX_VIEWS:
            raise InputError(f"the request has {count} views, more than the limit of {MAX_VIEWS}.")
        if self.other_views and (self.camera is None or self.refine_focal):
            raise InputError("other_views needs a calibrated camera for every image, and no refine_focal.")
        for view in self.other_views:
            _check_rigid(view.camera_from_view, f"the pose of {view.name} in the rig")
        if self.odometry_from_camera:
            _check_rigid(self.odometry_from_camera, "odometry_from_camera")

    def groups(self) -> list["Query"]:
        """A large rig as small ones, each with the query's own image. The first looks in all directions."""
        if len(self.other_views) < AT_ONCE:
            return [self]
        for view in self.other_views:  # a bad one is an error, whether or not its turn comes
            fit_grid(view.photo.unmirrored(), view.camera, view.name)
        order = by_direction([view.camera_from_view for view in self.other_views])
        views, size = tuple(self.other_views[index] for index in order), AT_ONCE - 1
        return [replace(self, other_views=views[at : at + size]) for at in range(0, len(views), size)]


def by_direction(camera_from_views: Sequence[Pose]) -> list[int]:
    """Their indices, so that each in turn looks furthest away from the camera and from those before."""
    axes, order = np.reshape([pose.rotation[:, 2] for pose in camera_from_views], (-1, 3)), []
    likeness = axes[:, 2]
    for _ in axes:
        order.append(index := int(likeness.argmin()))
        likeness = np.maximum(likeness, axes @ axes[index])
        likeness[index] = np.inf
    return order


def _check_rigid(pose: Pose, name: str) -> None:
    rotation = pose.rotation
    if not (np.isfinite(rotation).all() and (np.abs(pose.translation) < MAX_LENGTH).all()):
        raise InputError(f"{name} must hold finite numbers, each under {MAX_LENGTH:g}.")
    if not (np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-4) and np.linalg.det(rotation) > 0):
        raise InputError(f"{name} is not rigid: it scales, shears or mirrors.")


class Deadline:
    """When to give up. Any thread may cancel it; work stops at the next stage or virtual view."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    def cancel(self) -> None:
        self._end = -math.inf

    @property
    def remaining(self) -> float:
        return self._end - time.monotonic()

    @property
    def expired(self) -> bool:
        return self.remaining <= 0
