"""One stream in one map: predicts each frame's pose, and learns from its result."""

from dataclasses import replace

from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.matching.last_renders import LastRenders
from splathloc.localization.query.request import Query, Tracking
from splathloc.localization.results import Localized, OdometryStatus, Reason, Result, Route
from splathloc.localization.tracking.history import History
from splathloc.localization.tracking.motion import ConstantVelocity
from splathloc.localization.tracking.odometry import OdometryFilter, Resumed
from splathloc.localization.tracking.odometry_check import OdometryCheck

_RECHECK_EVERY = 30  # frames


class Track:
    """Call `predicted` and then `update`, once for each frame. Times are in seconds."""

    def __init__(self, scene_depth: float) -> None:
        self._motion, self._history = ConstantVelocity(), History(scene_depth)
        self._odometry, self._check = OdometryFilter(scene_depth), OdometryCheck(scene_depth)
        self._renders = LastRenders()
        self._followed = 0  # frames since the last search
        self._jumped = False
        self._lost: int | None = None  # frames since the last pose. The first frame gets the whole search

    def predicted(self, query: Query, time: float | None = None, resumed: Resumed | None = None) -> Query:
        """With what the frames before say of it. `resumed` is an earlier stream's world_from_odometry."""
        prior, query = self._motion.predicted(time), replace(query, frames_lost=self._lost)
        if odometry := query.odometry_from_camera:
            self._jumped = self._odometry.move(odometry, time)
            if self._jumped or self._check.fault:
                self._history.clear()
            elif resumed:
                self._odometry.resume(resumed)
            prior = self._odometry.world_from_camera or prior
            if self._odometry.is_lost and query.camera and not (query.other_views or query.refine_focal):
                query = replace(query, other_views=self._history.seen_from(odometry))
        if query.prior is not None or prior is None:
            return query
        due = self._followed % _RECHECK_EVERY == _RECHECK_EVERY - 1
        tracking = Tracking.RECHECK if due else Tracking.FOLLOW
        return replace(query, prior=prior, tracking=tracking, last_renders=self._renders)

    def update(self, query: Query, result: Result, time: float | None = None) -> Result:
        """`result`, with what is known of the odometry if the query had any."""
        if isinstance(result, Localized):
            self._followed = self._followed + 1 if result.route is Route.PRIOR else 0
            self._motion.update(result.world_from_camera, time)
            self._history.clear()
            self._lost = 0
        else:
            self._motion.update(None, time)
            if result.reason is not Reason.NO_TEXTURE:
                self._history.add(query)
                self._lost = (self._lost or 0) + 1
        if query.odometry_from_camera is None:
            return result
        if isinstance(result, Localized):
            seen = UncertainPose(result.world_from_camera, result.covariance)
            self._check.add(seen, query.odometry_from_camera)
            self._jumped |= self._odometry.see(seen)
        if self._check.fault:
            self._odometry.forget()
        transform = self._odometry.world_from_odometry
        usual = OdometryStatus.JUMPED if self._jumped else OdometryStatus.TRACKING
        status = self._check.fault or (usual if transform else OdometryStatus.WAITING)
        return replace(
            result, world_from_odometry=transform, odometry_status=status, odometry_scale=self._check.scale
        )
