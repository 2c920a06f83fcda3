"""The blocking client."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Sequence
from contextlib import closing

import grpc
from numpy.typing import ArrayLike

from splathloc_client.camera import Camera
from splathloc_client.frames import Frame, Image, Near, View, write_request
from splathloc_client.maps import MapCalls
from splathloc_client.pose import Pose
from splathloc_client.results import Result, Scene, read_batch, read_scene, read_single
from splathloc_client.stream import Stream
from splathloc_client.transport import Servers, Tls
from splathloc_client.v1 import localizer_pb2 as pb


class Client(MapCalls):
    """A connection to one server, or to several in turn. Threads may share it.

    `timeout` is the deadline in seconds of each call, retries included, and of each frame of a stream.
    `retries` is how many more times every server is tried while all are unavailable or overloaded, after
    pauses of 0.1 to 1 s. A change to a map is sent once, to the first address.
    """

    def __init__(
        self,
        address: str | Sequence[str] = "127.0.0.1:50051",
        *,
        token: str | None = None,
        tls: Tls | None = None,
        timeout: float = 30.0,
        retries: int = 4,
    ) -> None:
        super().__init__(Servers(grpc, address, token, tls), timeout, retries)

    def localize(
        self,
        image: Image | Frame,
        camera: Camera | str | None = None,
        *,
        scene: str | None = None,
        prior: Pose | ArrayLike | None = None,
        gravity: ArrayLike | None = None,
        refine_focal: bool = False,
        timeout: float | None = None,
        gravity_sigma_deg: float | None = None,
        near: Near | None = None,
        scenes: Sequence[str] | None = None,
        focal_sigma: float | None = None,
        rig_from_camera: Pose | ArrayLike | None = None,
        other_views: Sequence[View] | None = None,
        odometry_from_camera: Pose | ArrayLike | None = None,
    ) -> Result:
        """Where the camera was. The arguments are those of a `Frame`.

        Without a scene, the server searches `scenes`, or those that `near` fits, or else its loaded ones.
        """
        request = write_request(
            image,
            camera,
            scene,
            refine_focal,
            prior=prior,
            gravity=gravity,
            gravity_sigma_deg=gravity_sigma_deg,
            near=near,
            scenes=scenes,
            focal_sigma=focal_sigma,
            rig_from_camera=rig_from_camera,
            other_views=other_views,
            odometry_from_camera=odometry_from_camera,
        )
        return read_single(request, self._call("Localize", request, timeout))

    def localize_batch(
        self,
        frames: Iterable[Image | Frame],
        camera: Camera | str | None = None,
        *,
        scene: str | None = None,
        refine_focal: bool = False,
        timeout: float | None = None,
        scenes: Sequence[str] | None = None,
        focal_sigma: float | None = None,
    ) -> list[Result]:
        """One result for each frame, in order. A bad frame has the status FAILED."""
        requests = [
            write_request(frame, camera, scene, refine_focal, scenes=scenes, focal_sigma=focal_sigma)
            for frame in frames
        ]
        batch = pb.LocalizeBatchRequest(requests=requests)
        return read_batch(batch, self._call("LocalizeBatch", batch, timeout))

    def stream(
        self,
        frames: Iterable[Image | Frame],
        camera: Camera | str | None = None,
        *,
        scene: str | None = None,
        refine_focal: bool = False,
        latest_only: bool = False,
        reconnect_timeout: float = 60.0,
        scenes: Sequence[str] | None = None,
        focal_sigma: float | None = None,
    ) -> Generator[Result, None, None]:
        """Tracks one camera: one result for each frame, in order. Another thread reads `frames`.

        With `latest_only`, frames that the link or the server cannot keep up with are DROPPED. If the
        connection breaks, unanswered frames are sent again, for up to `reconnect_timeout` seconds.
        Without `latest_only`, at most four frames are read ahead.
        """
        requests = (
            write_request(frame, camera, scene, refine_focal, scenes=scenes, focal_sigma=focal_sigma)
            for frame in frames
        )
        with closing(Stream(self._servers, requests, latest_only, self._timeout)) as stream:
            yield from stream.results(reconnect_timeout)

    def list_scenes(self, *, timeout: float | None = None) -> list[Scene]:
        answer = self._call("ListScenes", pb.ListScenesRequest(), timeout)
        return [read_scene(scene) for scene in answer.scenes]

    def server_version(self, *, timeout: float | None = None) -> str:
        """Its release of splathloc."""
        return self._call("ListScenes", pb.ListScenesRequest(), timeout).server_version

    def close(self) -> None:
        for channel in self._servers.channels:
            channel.close()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
