"""The node. All that touches ROS runs on the executor's one thread."""

import sys
import time
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry as OdometryMessage
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data
from rclpy.time import Time
from sensor_msgs.msg import CameraInfo, CompressedImage, Image
from tf2_ros import Buffer, TransformBroadcaster, TransformException, TransformListener

from splathloc_client import Pose, Result
from splathloc_client.axes import to_axes
from splathloc_ros import diagnosis
from splathloc_ros.cameras import CameraInput, Rig
from splathloc_ros.initial_pose import InitialPose
from splathloc_ros.link import Instant, Link
from splathloc_ros.messages import carried, nanoseconds, read_pose, write_header, write_pose
from splathloc_ros.odometry import MapToOdom, Odometry
from splathloc_ros.settings import Settings

_TICK, _PATIENCE = 0.02, 0.1  # seconds: between looks at tf; that an image waits for what goes with it
_LOG_EVERY = 5.0  # seconds at most, for each kind of problem


class Localizer(Node):
    """Raises ValueError or OSError for a bad parameter."""

    def __init__(self) -> None:
        super().__init__("splathloc", automatically_declare_parameters_from_overrides=True)
        self._settings = settings = self._read_settings()
        self._tf = Buffer()
        self._listener, self._broadcaster = TransformListener(self._tf, self), TransformBroadcaster(self)
        self._poses = self.create_publisher(PoseWithCovarianceStamped, "pose", 10)
        self._transforms = self.create_publisher(PoseWithCovarianceStamped, "map_to_odom", 10)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)

        self._rig = Rig(
            [self._camera(name) for name in settings.images], settings.sync_tolerance, self._lookup
        )
        self._waiting: tuple[float, Any] | None = None  # an image of the first camera, and until when
        self._odometry = Odometry()
        self._map_to_odom = MapToOdom(self._odometry, settings)
        self._initial_pose: InitialPose | None = None
        self._state = diagnosis.State()
        self._logged: dict[str, tuple[float, str]] = {}
        if not settings.odom_frame:
            self.create_subscription(OdometryMessage, "odom", self._on_odometry, qos_profile_sensor_data)
        self.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_initial_pose, 10)
        steady = Clock(clock_type=ClockType.STEADY_TIME)  # goes on while a simulation is paused
        self.create_timer(_TICK, self._advance, clock=steady)
        self.create_timer(1.0, self._report, clock=steady)
        self.link = Link(settings, self.create_guard_condition(self._on_answers).trigger)

    def _read_settings(self) -> Settings:
        given = {name: each.value for name, each in self.get_parameters_by_prefix("").items()}
        ours = {name: value for name, value in given.items() if name in asdict(Settings())}
        settings = Settings.from_parameters(ours)
        for name, value in asdict(settings).items():  # so that `ros2 param` shows them, and sets none
            if name in ours:
                self.undeclare_parameter(name)
            self.declare_parameter(name, value, ParameterDescriptor(read_only=True), ignore_override=True)
        return settings

    def _camera(self, name: str) -> CameraInput:
        topic = self.resolve_topic_name(name)
        base = topic.removesuffix("/compressed")
        compressed = topic != base or self._settings.image_transport == "compressed"
        info_topics = [f"{base.rpartition('/')[0]}/camera_info"]
        if name == "image":
            own = self.resolve_topic_name("camera_info")
            remapped = own != self.resolve_topic_name("camera_info", only_expand=True)
            info_topics = [own] if remapped else [*info_topics, own]
        camera = CameraInput(
            f"{base}/compressed" if compressed else base, info_topics, self._settings.rectified
        )
        kind, qos = CompressedImage if compressed else Image, qos_profile_sensor_data
        self.create_subscription(kind, camera.topic, partial(self._on_image, camera), qos)
        for each in camera.infos:
            self.create_subscription(CameraInfo, each, partial(self._on_info, camera, each), qos)
        return camera

    def _lookup(self, target: str, source: str, time_ns: int) -> np.ndarray:
        return np.eye(4) if target == source else self._from_tf(target, source, time_ns)[1].matrix

    def _from_tf(self, target: str, source: str, time_ns: int) -> tuple[int, Pose]:
        """At the time 0, the newest. Raises ValueError."""
        try:
            found = self._tf.lookup_transform(target, source, Time(nanoseconds=time_ns))
            return nanoseconds(found.header.stamp), read_pose(
                found.transform.translation, found.transform.rotation
            )
        except (TransformException, ValueError) as error:
            raise ValueError(f"tf does not lead from {target!r} to {source!r}: {error}") from None

    def _on_info(self, camera: CameraInput, topic: str, info: CameraInfo) -> None:
        camera.infos[topic] = info

    def _on_image(self, camera: CameraInput, image: Any) -> None:
        camera.add(image)
        if camera is self._rig.cameras[0] and not self._waiting:
            self._waiting = time.monotonic() + _PATIENCE, image
        self._advance()

    def _on_odometry(self, message: OdometryMessage) -> None:
        frame, base = message.header.frame_id.lstrip("/"), message.child_frame_id.lstrip("/")
        try:
            pose = read_pose(message.pose.pose.position, message.pose.pose.orientation)
        except ValueError as error:
            self._state.odometry = f"a message on odom is left out: {error}"
            return
        self._add_odometry(frame, base or self._settings.base_frame, nanoseconds(message.header.stamp), pose)
        self._advance()

    def _poll_odometry(self) -> None:
        first, frame, samples = self._rig.cameras[0], self._settings.odom_frame, self._odometry.samples
        base = self._settings.base_frame or (first.frame_of(first.images[-1]) if first.images else "")
        try:
            time_ns, pose = self._from_tf(frame, base, 0)
        except ValueError as error:
            self._state.odometry = str(error)
            return
        if not samples or time_ns != samples[-1][0]:
            self._add_odometry(frame, base, time_ns, pose)

    def _add_odometry(self, frame: str, base: str, time_ns: int, pose: Pose) -> None:
        """Broadcasts with each sample, so that tf can always chain map to odom with the newest one."""
        self._odometry.add(frame, base, time_ns, pose)
        try:
            map_from_odom, self._state.withheld = self._map_to_odom.get(), ""
        except ValueError as error:
            self._state.withheld = str(error)
            return
        if self._settings.publish_tf:
            message = TransformStamped(child_frame_id=frame)
            ahead = round(self._settings.transform_tolerance * 1e9)
            write_header(message.header, self._settings.frame_id, time_ns + ahead)
            write_pose(message.transform.translation, message.transform.rotation, map_from_odom)
            self._broadcaster.sendTransform(message)

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        try:
            self._initial_pose = InitialPose(message, self._settings.frame_id, self._settings.initial_radius)
        except ValueError as error:
            self.get_logger().warning(f"initialpose is left out: {error}")

    def _advance(self) -> None:
        """Sends the waiting image once all that goes with it is there, or is overdue."""
        if self._settings.odom_frame:
            self._poll_odometry()
        if not self._waiting:
            return
        (deadline, image), first = self._waiting, self._rig.cameras[0]
        time_ns, frame = nanoseconds(image.header.stamp), first.frame_of(image)
        shots = self._rig.shots(image) if self._rig.reaches(time_ns) or time.monotonic() > deadline else []
        own = shots[0].frame_from_camera if shots else np.eye(4)
        odometry, problem = self._odometry_at(time_ns, frame)
        if (not shots or problem) and time.monotonic() < deadline:
            return
        newest = first.images[-1]
        self._waiting = None if newest is image else (time.monotonic() + _PATIENCE, newest)
        if self._odometry.samples and not self._odometry.silent:
            self._state.odometry = problem
        if shots:
            odometry = None if odometry is None else odometry @ own
            near = self._initial_pose.near(odometry) if self._initial_pose else None
            self.link.send(Instant(time_ns, frame, own, odometry, self._odometry.resets, near), shots)

    def _odometry_at(self, time_ns: int, frame: str) -> tuple[np.ndarray | None, str]:
        """odom_from_frame, or why there is none although the robot has odometry."""
        if self._odometry.silent:
            return None, ""
        try:
            return self._odometry.at(time_ns) @ self._lookup(self._odometry.base, frame, time_ns), ""
        except ValueError as error:
            return None, str(error)

    def _on_answers(self) -> None:
        while self.link.answers:
            instant, result = self.link.answers.popleft()
            self._state.take(result)
            if instant.odometry_from_camera is not None and not result.error:
                self._map_to_odom.take(result, instant.resets)
                if transform := result.world_from_odometry:
                    self._publish(self._transforms, instant, transform.pose.matrix, transform.covariance)
            if result.localized:
                self._publish_pose(instant, result)
                if instant.near and self._initial_pose and self._initial_pose.gave(instant.near):
                    self._initial_pose = None

    def _publish_pose(self, instant: Instant, result: Result) -> None:
        assert result.world_from_camera
        assert result.covariance is not None
        camera = result.world_from_camera.matrix
        pose = to_axes(camera, self._settings.axes)
        if base := self._settings.base_frame:
            try:
                frame_from_base = self._lookup(instant.frame, base, instant.time_ns)
            except ValueError as error:
                self._state.unpublished = str(error)
                return
            pose = camera @ np.linalg.inv(instant.frame_from_camera) @ frame_from_base
        self._publish(self._poses, instant, pose, carried(result.covariance, pose[:3, 3] - camera[:3, 3]))

    def _publish(self, publisher: Any, instant: Instant, pose: np.ndarray, covariance: np.ndarray) -> None:
        message = PoseWithCovarianceStamped()
        write_header(message.header, self._settings.frame_id, instant.time_ns)
        write_pose(message.pose.pose.position, message.pose.pose.orientation, pose)
        message.pose.covariance = covariance.ravel()
        publisher.publish(message)

    def _report(self) -> None:
        if (
            not self.link.alive
        ):  # a fault of ours. Better to end, and be restarted, than to live on in silence
            raise RuntimeError("the stream's thread has ended")
        array = DiagnosticArray()
        array.header.stamp = self.get_clock().now().to_msg()
        for each in diagnosis.of(self._state, self._rig, self._odometry, self.link):
            array.status.append(
                DiagnosticStatus(
                    level=bytes([each.level]),
                    name=f"{self.get_name()}: {each.name}",
                    message=each.message,
                    hardware_id=self._settings.server,
                    values=[KeyValue(key=key, value=value) for key, value in each.values.items()],
                )
            )
            self._log(each)
        self._diagnostics.publish(array)

    def _log(self, status: diagnosis.Status) -> None:
        when, message = self._logged.get(status.name, (-np.inf, ""))
        if status.message != message and time.monotonic() - when > _LOG_EVERY:
            self._logged[status.name] = time.monotonic(), status.message
            if status.level:
                self.get_logger().warning(f"{status.name}: {status.message}")
            else:
                self.get_logger().info(f"{status.name}: {status.message}")


def main() -> int:
    rclpy.init()
    try:
        node = Localizer()
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    try:
        rclpy.spin(node)
    except (KeyboardInterrupt, ExternalShutdownException):
        pass
    except Exception:
        if rclpy.ok():  # otherwise a signal has shut ROS down beneath a callback
            raise
    finally:
        node.link.close()
        rclpy.try_shutdown()
    return 0
