"""What a query returns."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum
from typing import ClassVar, Literal

import numpy as np

from splathloc.geometry.camera import Camera
from splathloc.geometry.earth import GeoAccuracy, GeoPose
from splathloc.geometry.pose import Pose
from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.query.camera_prior import LensSeen


class Reason(StrEnum):
    """Why there is no pose."""

    NO_TEXTURE = "no_texture"  # a black, blank or washed-out image
    NO_SIMILAR_VIEW = "no_similar_view"  # nothing in the map looks like it
    WEAK_MATCHES = "weak_matches"  # too few matches, or too close together, to fix a pose
    RENDER_DISAGREES = "render_disagrees"  # seen from the best pose, the map does not look like the image
    UNSTABLE = "unstable"  # the pose did not settle
    FOCAL_MISMATCH = (
        "focal_mismatch"  # the image fits the map, but not with this camera, which may not be corrected
    )
    OUT_OF_TIME = "out_of_time"
    AMBIGUOUS = "ambiguous"  # two places explain the image about equally well
    OUTSIDE_RADIUS = "outside_radius"  # the map has no place near the rough position that fits the image
    GRAVITY_MISMATCH = "gravity_mismatch"  # the image fits the map, but not with this direction of down
    RIG_MISMATCH = "rig_mismatch"  # the images fit the map one by one, but not at these relative poses


class EvidenceKind(StrEnum):
    """What a pose rests on. Each kind that is named would have been enough by itself."""

    PATCHES = "patches"  # of the map's render
    KEYPOINTS = "keypoints"  # of the mapping photos
    BOTH = "both"


class Route(StrEnum):
    """How the starting viewpoint was found."""

    PRIOR = "prior"
    RETRIEVAL = "retrieval"
    VIRTUAL_VIEWS = "virtual_views"


class OdometryStatus(StrEnum):
    """How a stream's odometry stands to the map."""

    WAITING = "waiting"  # no frame has been localized yet
    TRACKING = "tracking"
    JUMPED = "jumped"  # in this frame: the odometry was reset, or the camera was carried elsewhere
    WRONG_UNIT = "wrong_unit"  # its distances are not the map's
    WRONG_AXES = (
        "wrong_axes"  # it moves in other directions than the camera: another convention or handedness
    )
    LOST = "lost"  # the transform has proved wrong, and is withheld until a frame is localized
    UNCONFIRMED = "unconfirmed"  # it has disagreed with the camera, and the cause is not known yet


class Stage(StrEnum):
    DECODE = "decode"
    PREPARE = "prepare"
    ENCODE = "encode"
    RETRIEVE = "retrieve"
    VERIFY = "verify"
    VIRTUAL_VIEWS = "virtual_views"
    RENDER = "render"
    MATCH = "match"
    SOLVE = "solve"


@dataclass(frozen=True, eq=False)
class Localized:
    localized: ClassVar[Literal[True]] = True
    reason: ClassVar[None] = None

    world_from_camera: Pose  # in the capture's own frame and unit
    covariance: np.ndarray  # (6, 6) x, y, z, then rotations about the world axes in radians
    inliers: int
    reprojection_error: float  # the inliers' median, in pixels of `camera`
    camera: Camera  # as used: scaled to the image, and corrected as far as the image calls for
    route: Route
    seconds: Mapping[Stage, float] = field(default_factory=dict)  # of the stages that ran
    evidence: EvidenceKind = EvidenceKind.PATCHES
    confirmed_share: float = 0.0  # of the image's textured area, by that evidence
    geopose: GeoPose | None = None  # if the map has a place on Earth
    geopose_accuracy: GeoAccuracy | None = None
    _: KW_ONLY
    confidence: float = 1.0  # the probability that the place is right
    lens_seen: LensSeen | None = field(default=None, repr=False)  # for the stream's next frame
    world_from_odometry: UncertainPose | None = None
    odometry_status: OdometryStatus | None = None  # set if the query had odometry
    odometry_scale: float | None = None  # with WRONG_UNIT: the map's units in one of the odometry's
    map_version: str = ""
    map_frame_id: str = ""  # poses are comparable only while it stays the same

    @property
    def position(self) -> np.ndarray:
        """(3,) the camera's centre in the world."""
        return self.world_from_camera.position


@dataclass(frozen=True, eq=False)
class Place:
    """One of those that an ambiguous image was compared with."""

    scene: str
    scale: float  # its scene depth
    pose: UncertainPose  # world_from_camera
    ruled_out: bool  # by that image or an earlier one


@dataclass(frozen=True)
class NotLocalized:
    localized: ClassVar[Literal[False]] = False
    world_from_camera: ClassVar[None] = None
    position: ClassVar[None] = None

    reason: Reason
    seconds: Mapping[Stage, float] = field(default_factory=dict)  # of the stages that ran
    _: KW_ONLY
    nearest_view: str | None = None  # the mapping photo that matched best, which says nothing of a pose
    inliers: int = 0  # of that match
    places: tuple[Place, ...] = field(default=(), repr=False)  # if ambiguous, for the stream's next frame
    world_from_odometry: UncertainPose | None = None  # as in `Localized`
    odometry_status: OdometryStatus | None = None
    odometry_scale: float | None = None
    map_version: str = ""
    map_frame_id: str = ""


Result = Localized | NotLocalized
