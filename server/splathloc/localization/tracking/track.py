"""One stream in one map: predicts each frame's pose, and learns from its result."""

from dataclasses import replace

from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.query.camera_prior import LensSeen
from splathloc.localization.query.request import Query, Tracking
from splathloc.localization.refine.last_renders import LastRenders
from splathloc.localization.results import Localized, Place, Reason, Result, Route
from splathloc.localization.tracking.history import History
from splathloc.localization.tracking.misses import Misses
from splathloc.localization.tracking.motion import ConstantVelocity
from splathloc.localization.tracking.odometry import OdometryFilter, Resumed
from splathloc.localization.tracking.places import moved
from splathloc.scenes.site_map import Map

_RECHECK_EVERY = 30  # frames


class Track:
    """Call `predicted` and then `update`, once for each frame. Times are in seconds."""

    def __init__(self, scene_depth: float) -> None:
        self._motion, self._history = ConstantVelocity(), History(scene_depth)
        self._odometry, self._misses = OdometryFilter(scene_depth), Misses()
        self._renders = LastRenders()
        self._places: tuple[Place, ...] = ()  # of the ambiguous frames since the last pose
        self._lens: LensSeen | None = None
        self._followed = 0  # frames since the last search
        self._lost: int | None = None  # frames since the last pose. The first frame gets the whole search

    def predicted(self, query: Query, time: float | None = None, resumed: Resumed | None = None) -> Query:
        """With what the frames before say of it. `resumed` is an earlier stream's world_from_odometry."""
        prior, query = (
            self._motion.predicted(time),
            replace(query, frames_lost=self._lost, lens_seen=self._lens),
        )
        if odometry := query.odometry_from_camera:
            self._places = moved(self._places, self._odometry.move(odometry, time))
            if self._odometry.jumped or self._odometry.check.fault:
                self._history.clear()
                self._places = ()
            elif resumed:
                self._odometry.resume(resumed)
            query = replace(query, places=self._places)
            prior = self._odometry.camera.pose if self._odometry.camera else prior
            if self._odometry.is_vague and query.camera and not (query.other_views or query.refine_focal):
                query = replace(query, other_views=self._history.seen_from(odometry))
        if query.prior is not None or prior is None:
            return query
        if self._odometry.lost:  # worth a try, but it must not choose among places that look alike
            return replace(query, prior=prior)
        due = self._followed % _RECHECK_EVERY == _RECHECK_EVERY - 1
        tracking = Tracking.RECHECK if due else Tracking.FOLLOW
        return replace(query, prior=prior, tracking=tracking, last_renders=self._renders)

    def update(
        self, query: Query, result: Result, time: float | None = None, scene: Map | None = None
    ) -> Result:
        """`result`, with what is known of the odometry if the query had any.

        `scene` says where the map should be in view. It is not kept, so a track can go to another process.
        """
        if isinstance(result, Localized):
            self._followed = self._followed + 1 if result.route is Route.PRIOR else 0
            self._motion.update(result.world_from_camera, time)
            self._history.clear()
            self._places = ()
            self._misses.clear(result, time)
            self._lost, self._lens = 0, result.lens_seen or self._lens
        else:
            self._motion.update(None, time)
            if result.reason is not Reason.NO_TEXTURE:
                self._history.add(query)
                self._lost = (self._lost or 0) + 1
        if query.odometry_from_camera is None:
            return result
        odometry = self._odometry
        if isinstance(result, Localized):
            odometry.see(UncertainPose(result.world_from_camera, result.covariance))
        elif result.places:
            self._places = result.places
        elif scene and odometry.camera:
            self._misses.add(query, result, odometry.camera, scene, time)
            odometry.lost |= self._misses.too_many
        return replace(
            result,
            world_from_odometry=odometry.world_from_odometry,
            odometry_status=odometry.status,
            odometry_scale=odometry.check.scale,
        )
