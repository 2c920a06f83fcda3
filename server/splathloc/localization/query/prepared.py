"""One query against one map: its cameras, and its images at each roll and scale worth trying."""

import math
from functools import cached_property

import numpy as np

from splathloc.captures.images.photos import fit_grid, oriented, same_shape
from splathloc.geometry.camera import Camera
from splathloc.geometry.correction import LensCorrection, same_lens
from splathloc.geometry.pose import Pose
from splathloc.geometry.rectify import Rectification, is_straight, rectification
from splathloc.localization.query.near import Region
from splathloc.localization.query.pixels import Pixels
from splathloc.localization.query.request import Query
from splathloc.localization.query.stopwatch import Stopwatch
from splathloc.localization.query.view import Mount, QueryEncoder, QueryView, working_zoom
from splathloc.scenes.manifest import SceneInfo

# Degrees clockwise. The encoder bears about 25 either way, so these leave no gap.
_ROLLS = (0.0, 90.0, -90.0, 45.0, -45.0, 180.0, 135.0, -135.0)
_EXIF_ROLLS = {3: 180.0, 6: 90.0, 8: -90.0}
_ORDINARY_FOCAL = 0.8  # of the long side: a phone's main camera
_FOCAL_REACH = 0.25  # the log of a factor
_EXIF_TOLERANCE = 0.05  # likewise
_MIN_GRAVITY = 0.25  # of its length, across the image; a camera that looks down has no upright


class PreparedQuery:
    """The images of one query."""

    def __init__(
        self, query: Query, camera: Camera, info: SceneInfo, encoder: QueryEncoder, stopwatch: Stopwatch
    ) -> None:
        """`camera` is the query's own, or a guess."""
        self.request, self.stopwatch = query, stopwatch
        self.free_focal = query.refine_focal or query.camera is None
        self.region = Region.of(query.near, info) if query.near else None
        self.own = PreparedImage(
            query, camera, Mount(0, Pose.identity(), self.region), info, encoder, stopwatch
        )
        self._others = []
        for index, view in enumerate(query.other_views, 1):
            view_from_camera = view.camera_from_view.inverse()
            mount = Mount(
                index, Pose(view_from_camera.rotation, view_from_camera.translation / info.scale), self.region
            )
            gravity = None if query.gravity is None else view_from_camera.rotation @ query.gravity
            prior = query.prior and query.prior @ view.camera_from_view
            alone = Query(view.photo, view.camera, prior, gravity, name=view.name)
            self._others.append(PreparedImage(alone, view.camera, mount, info, encoder, stopwatch))

    def share_pixels(self, other: "PreparedQuery") -> None:
        for ours, theirs in zip((self.own, *self._others), (other.own, *other._others), strict=True):
            ours.share_pixels(theirs)

    @cached_property
    def images(self) -> list["PreparedImage"]:
        """Those that show something."""
        return [image for image in (self.own, *self._others) if not image.upright.is_blank]

    @cached_property
    def present(self) -> list["PreparedImage"]:
        """Those of `images` that are no earlier frame. Only they can give the present pose."""
        earlier = {index for index, view in enumerate(self.request.other_views, 1) if view.earlier}
        return [image for image in self.images if image.mount.index not in earlier]


class PreparedImage:
    def __init__(
        self,
        query: Query,
        camera: Camera,
        mount: Mount,
        info: SceneInfo,
        encoder: QueryEncoder,
        stopwatch: Stopwatch,
    ) -> None:
        self.prior, self.mount, self._stopwatch, self._info = query.prior, mount, stopwatch, info
        self.free_focal = query.refine_focal or query.camera is None
        self.last_renders = query.last_renders
        photo, mapping_camera = query.photo.unmirrored(), info.mapping_camera
        orientation, self.camera = fit_grid(photo, camera, query.name)
        self._orientation, self._pixels = orientation, Pixels(oriented(photo.pixels, orientation))
        self._correction = None
        if info.lens_correction and same_lens(self.camera, mapping_camera):
            self._correction = LensCorrection(*info.lens_correction)
        self._likely_roll = _EXIF_ROLLS.get(photo.orientation, 0.0) if orientation == 1 else 0.0
        if query.gravity is not None:
            x, y, _ = down = query.gravity / np.abs(query.gravity).max()
            if math.hypot(x, y) > _MIN_GRAVITY * np.linalg.norm(down):
                self._likely_roll = _ROLLS[np.cos(np.radians(_ROLLS) - math.atan2(x, y)).argmax()]
        self._encoder = encoder
        self._views: dict[Rectification, QueryView] = {}
        self._upright: QueryView | None = None

    def view(self, roll: float = 0.0, scale: float = 1.0) -> QueryView:
        plan = rectification(
            self.camera, working_zoom(self.camera, self._info, scale), roll, self._correction
        )
        if plan not in self._views:
            self._views[plan] = QueryView(self._pixels, plan, self.mount, self._encoder, self._stopwatch)
        return self._views[plan]

    def share_pixels(self, other: "PreparedImage") -> None:
        """With the same photo as it was prepared for another block, so that each size is made once."""
        if self._orientation == other._orientation:
            self._pixels = other._pixels

    @property
    def upright(self) -> QueryView:
        """As far as gravity or EXIF tell."""
        self._upright = self._upright or self.view(self._likely_roll)
        return self._upright

    @property
    def other_rolls(self) -> list[float]:
        return [roll for roll in _ROLLS if roll != self._likely_roll]


def cameras_to_try(query: Query, mapping_camera: Camera) -> list[Camera]:
    """The query's own, or else guesses, likeliest first: EXIF's, the mapping camera, an ordinary lens."""
    if query.camera:
        return [query.camera]
    photo = query.photo.unmirrored()
    side = max(photo.width, photo.height)

    def pinhole(focal: float) -> Camera:
        return Camera("SIMPLE_PINHOLE", photo.width, photo.height, (focal, photo.width / 2, photo.height / 2))

    guesses = [pinhole(photo.focal)] if photo.focal and 0.2 * side < photo.focal < 20 * side else []
    if same_shape(photo.width, photo.height, mapping_camera.width, mapping_camera.height):
        guesses.append(mapping_camera)
    else:
        guesses.append(pinhole(_relative_focal(mapping_camera) * side))
    guesses.append(pinhole(_ORDINARY_FOCAL * side))
    return [
        guess
        for index, guess in enumerate(guesses)
        if not any(_alike(guess, other) for other in guesses[:index])
    ]


def exif_agrees(query: Query, mapping_camera: Camera) -> bool:
    """Whether an uncalibrated photo has the mapping camera's shape and, by its EXIF, its focal length."""
    photo = query.photo
    if query.camera or query.refine_focal or not photo.focal:
        return False
    ratio = photo.focal / max(photo.width, photo.height) / _relative_focal(mapping_camera)
    alike = same_shape(photo.width, photo.height, mapping_camera.width, mapping_camera.height)
    return alike and abs(math.log(ratio)) < _EXIF_TOLERANCE


def _relative_focal(camera: Camera) -> float:
    return camera.pinhole.fx / max(camera.width, camera.height)


def _alike(a: Camera, b: Camera) -> bool:
    """Whether estimating the focal length gets from one to the other."""
    near = abs(math.log(_relative_focal(a) / _relative_focal(b))) < _FOCAL_REACH
    return near and is_straight(a) and is_straight(b)
