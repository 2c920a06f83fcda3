"""One query against one map: its cameras, and its images at each roll and scale worth trying."""

import math
from functools import partial

import numpy as np

from splathloc.captures.images.photos import Photo, fit_grid, oriented, same_shape
from splathloc.geometry.camera import Camera, distortion
from splathloc.geometry.correction import LensCorrection, same_lens
from splathloc.geometry.pose import Pose
from splathloc.geometry.rectify import Rectification, is_straight, rectification
from splathloc.lazy import lazy
from splathloc.localization.query import camera_prior as priors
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
_MIN_GRAVITY = 0.25  # of its length, across the image; a camera that looks down has no upright


class PreparedQuery:
    """The images of one query."""

    def __init__(
        self, query: Query, camera: Camera, info: SceneInfo, encoder: QueryEncoder, stopwatch: Stopwatch
    ) -> None:
        """`camera` is the query's own, or a guess."""
        self.request, self.stopwatch = query, stopwatch
        self.region = Region.of(query.near, info) if query.near else None
        image = partial(PreparedImage, region=self.region, info=info, encoder=encoder, stopwatch=stopwatch)
        self.own = image(query, camera, 0, Pose.identity())
        self._others = []
        for index, view in enumerate(query.other_views, 1):
            view_from_camera = view.camera_from_view.inverse()
            mount = Pose(view_from_camera.rotation, view_from_camera.translation / info.scale)
            gravity = None if query.gravity is None else view_from_camera.rotation @ query.gravity
            prior = query.prior and query.prior @ view.camera_from_view
            alone = Query(
                view.photo, view.camera, prior, gravity, name=view.name, focal_sigma=query.focal_sigma
            )
            self._others.append(image(alone, view.camera, index, mount))

    def share_pixels(self, other: "PreparedQuery") -> None:
        for ours, theirs in zip((self.own, *self._others), (other.own, *other._others), strict=True):
            ours.share_pixels(theirs)

    @lazy
    def images(self) -> list["PreparedImage"]:
        """Those that show something."""
        return [image for image in (self.own, *self._others) if not image.upright.is_blank]

    @lazy
    def present(self) -> list["PreparedImage"]:
        """Those of `images` that are no earlier frame. Only they can give the present pose."""
        earlier = {index for index, view in enumerate(self.request.other_views, 1) if view.earlier}
        return [image for image in self.images if image.mount.index not in earlier]


class PreparedImage:
    def __init__(
        self,
        query: Query,
        camera: Camera,
        index: int,
        camera_from_rig: Pose,
        region: Region | None,
        info: SceneInfo,
        encoder: QueryEncoder,
        stopwatch: Stopwatch,
    ) -> None:
        self.prior, self._stopwatch, self._info = query.prior, stopwatch, info
        self.last_renders = query.last_renders
        photo, mapping_camera = query.photo.unmirrored(), info.mapping_camera
        orientation, self.camera = fit_grid(photo, camera, query.name)
        self._orientation, self._pixels = orientation, Pixels(oriented(photo.pixels, orientation))
        stated = fit_grid(photo, query.camera, query.name)[1] if query.camera else self.camera
        is_mapping = same_lens(stated, mapping_camera)
        self._correction = (
            LensCorrection(*info.lens_correction) if info.lens_correction and is_mapping else None
        )
        focal = _focal_prior(query, camera, is_mapping)
        to_mapping = (
            None if focal is priors.MAPPING or query.focal_sigma is not None else _to_mapping(stated, info)
        )
        prior = priors.camera_prior(stated, focal, to_mapping)
        prior = prior.seen_from(priors.error_between(stated.pinhole, self.camera.pinhole))
        seen = query.lens_seen.error if query.lens_seen and query.lens_seen.camera == self.camera else None
        self.mount = Mount(index, camera_from_rig, region, prior.after(seen))
        self._likely_roll = _EXIF_ROLLS.get(photo.orientation, 0.0) if orientation == 1 else 0.0
        if query.gravity is not None:
            x, y, _ = down = query.gravity / np.abs(query.gravity).max()
            if math.hypot(x, y) > _MIN_GRAVITY * np.linalg.norm(down):
                self._likely_roll = _ROLLS[np.cos(np.radians(_ROLLS) - math.atan2(x, y)).argmax()]
        self._encoder = encoder
        self._views: dict[Rectification, QueryView] = {}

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

    @lazy
    def upright(self) -> QueryView:
        """As far as gravity or EXIF tell."""
        return self.view(self._likely_roll)

    @property
    def other_rolls(self) -> list[float]:
        return [roll for roll in _ROLLS if roll != self._likely_roll]


def cameras_to_try(query: Query, mapping_camera: Camera) -> list[Camera]:
    """The query's own, or else guesses, in order: the stream's, EXIF's, the map's, an ordinary lens."""
    photo, seen = query.photo.unmirrored(), query.lens_seen
    learnt = [seen.camera] if seen and seen.stated == query.camera and _fits(seen.camera, photo) else []
    if query.camera:
        as_given = query.other_views or same_lens(query.camera, mapping_camera)
        return learnt or [query.camera if as_given else priors.unswapped(query.camera) or query.camera]
    side = max(photo.width, photo.height)

    def pinhole(focal: float) -> Camera:
        return Camera("SIMPLE_PINHOLE", photo.width, photo.height, (focal, photo.width / 2, photo.height / 2))

    guesses = learnt + (
        [pinhole(photo.focal)] if photo.focal and 0.2 * side < photo.focal < 20 * side else []
    )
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


def _fits(camera: Camera, photo: Photo) -> bool:
    return (camera.width, camera.height) == (photo.width, photo.height)


def _focal_prior(query: Query, camera: Camera, is_mapping: bool) -> priors.Mixture:
    if query.focal_sigma is not None:
        return ((1.0, query.focal_sigma),)
    if query.camera and not query.refine_focal:
        return priors.MAPPING if is_mapping else priors.STATED
    return priors.EXIF if not query.camera and camera.pinhole.fx == query.photo.focal else priors.UNKNOWN


def _to_mapping(camera: Camera, info: SceneInfo) -> tuple[float, ...] | None:
    """The lens's error if it is really the mapping camera. None if it cannot be, or the map had many."""
    own, theirs = camera.pinhole, info.mapping_camera.pinhole.resized(camera.width, camera.height)
    shortest, longest = info.framing.focal_range if info.framing else (1, 1)
    bent = np.abs(distortion(camera)).sum() - np.abs(distortion(info.mapping_camera)).sum()
    if (
        abs(math.log(own.fx / own.fy * theirs.fy / theirs.fx)) > 0.01
        or abs(bent) > 0.05
        or longest > 1.02 * shortest
    ):
        return None
    zoom, radial = (1, 0) if same_lens(camera, info.mapping_camera) else info.lens_correction or (1, 0)
    return (*priors.error_between(own, theirs.zoomed(zoom))[:3].tolist(), radial)


def _relative_focal(camera: Camera) -> float:
    return camera.pinhole.fx / max(camera.width, camera.height)


def _alike(a: Camera, b: Camera) -> bool:
    """Whether estimating the focal length gets from one to the other."""
    near = abs(math.log(_relative_focal(a) / _relative_focal(b))) < _FOCAL_REACH
    return near and is_straight(a) and is_straight(b)
