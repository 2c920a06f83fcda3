"""Both clients against a scripted server. This file also runs in the thin client's own environment."""

import asyncio
import itertools
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import grpc
import numpy as np
import pytest
from grpc import StatusCode

import splathloc_client as api
from splathloc_client.errors import DEVICE_LOST
from splathloc_client.stream import Stream
from splathloc_client.v1 import localizer_pb2 as pb
from splathloc_client.v1 import localizer_pb2_grpc as rpc


class Scripted(rpc.LocalizerServicer):
    """Echoes ids. Each request first takes the next step of `script`: a code to fail with, or None."""

    def __init__(self, *script, message="as scripted"):
        self.script, self.message, self.requests, self.deadlines = iter(script), message, [], []

    def Localize(self, request, context):  # noqa: N802
        self.requests.append(request)
        self.deadlines.append(context.time_remaining())
        if code := next(self.script, None):
            context.abort(code, self.message)
        return pb.LocalizeResponse(id=request.id, status=pb.STATUS_NOT_LOCALIZED, reason=99)

    def LocalizeStream(self, frames, context):  # noqa: N802
        for frame in frames:
            assert frame.heartbeat_seconds
            yield pb.LocalizeStreamResponse()
            yield pb.LocalizeStreamResponse(response=self.Localize(frame.request, context))


@pytest.fixture
def serve():
    with ExitStack() as stack:

        def start(servicer):
            server = grpc.server(stack.enter_context(ThreadPoolExecutor(4)))
            rpc.add_LocalizerServicer_to_server(servicer, server)
            port = server.add_insecure_port("127.0.0.1:0")
            server.start()
            stack.callback(server.stop, 0)
            return f"127.0.0.1:{port}"

        yield start


def blocking(address, method, *arguments, into=None, call=(), **settings):
    with api.Client(address, **settings) as client:
        answer = getattr(client, method)(*arguments, **dict(call))
        if into is None:
            return answer
        for result in answer:
            into.append(result.id)
        return into


def asynchronous(address, method, *arguments, into=None, call=(), **settings):
    async def main():
        async with api.AsyncClient(address, **settings) as client:
            answer = getattr(client, method)(*arguments, **dict(call))
            if into is None:
                return await answer
            async for result in answer:
                into.append(result.id)
            return into

    return asyncio.run(main())


@pytest.fixture(params=[blocking, asynchronous])
def run(request):
    return request.param


def frames(ids):
    return (api.Frame(b"", id=str(each)) for each in ids)


def test_busy_or_absent_server_is_retried_within_the_default_deadline(serve, run):
    server = Scripted(StatusCode.UNAVAILABLE, StatusCode.RESOURCE_EXHAUSTED)
    result = run(serve(server), "localize", b"")
    assert (result.localized, result.reason, result.world_from_camera) == (False, "unknown", None)
    assert len(server.deadlines) == 3
    assert max(server.deadlines) < 31


@pytest.mark.parametrize(
    ("code", "kind", "tries"),
    [
        (StatusCode.INVALID_ARGUMENT, api.InvalidRequest, 1),
        (StatusCode.NOT_FOUND, api.SceneNotFound, 1),
        (StatusCode.UNAUTHENTICATED, api.Unauthenticated, 1),
        (StatusCode.DEADLINE_EXCEEDED, api.DeadlineExceeded, 1),
        (StatusCode.INTERNAL, api.ServiceError, 1),
        (StatusCode.RESOURCE_EXHAUSTED, api.Overloaded, 2),
        (StatusCode.UNAVAILABLE, api.Unavailable, 2),
    ],
)
def test_errors_are_typed_and_only_passing_ones_are_retried(serve, run, code, kind, tries):
    server = Scripted(*[code] * 9)
    with pytest.raises(kind, match="as scripted") as raised:
        run(serve(server), "localize", b"", retries=1)
    assert (type(raised.value), raised.value.code, len(server.requests)) == (kind, code, tries)


@pytest.mark.parametrize("message", ["The actor died unexpectedly.", "The actor 0f3a is unavailable: gone."])
def test_call_that_ray_lost_is_retried(serve, run, message):
    address = serve(Scripted(StatusCode.INTERNAL, message=message))
    assert run(address, "localize", api.Frame(b"", id="x")).id == "x"


def test_failing_server_is_passed_over_without_spending_a_retry(serve, run):
    addresses = [serve(Scripted(*[StatusCode.UNAVAILABLE] * 9)), serve(Scripted())]
    for _ in range(8):
        assert run(addresses, "localize", api.Frame(b"", id="x"), retries=0).id == "x"


@pytest.mark.parametrize("method", ["localize", "stream"])
def test_image_that_costs_two_servers_their_gpus_is_sent_to_no_third(serve, run, method):
    servers = [Scripted(*[StatusCode.UNAVAILABLE] * 9, message=DEVICE_LOST) for _ in range(4)]
    arguments = {"localize": (b"", None), "stream": ([b""], [])}[method]
    with pytest.raises(api.ServiceError, match="two servers lost their GPUs") as raised:
        run(list(map(serve, servers)), method, arguments[0], into=arguments[1])
    assert raised.value.code is StatusCode.INTERNAL
    assert sorted(len(server.requests) for server in servers) == [0, 0, 1, 1]


@pytest.mark.parametrize(("seconds", "answers"), [(1, "ab"), (1000, "abcd")])
def test_lost_gpus_end_a_stream_only_if_they_come_close_together(serve, monkeypatch, seconds, answers):
    """Each is lost to another frame, as happens where newer frames replace the unanswered ones."""
    lost, answered = StatusCode.UNAVAILABLE, []
    server = Scripted(None, lost, None, lost, message=DEVICE_LOST)
    clock = SimpleNamespace(monotonic=lambda: seconds * len(server.requests))
    monkeypatch.setattr("splathloc_client.transport.time", clock)
    with suppress(api.ServiceError):
        blocking(serve(server), "stream", frames("abcd"), into=answered)
    assert answered == list(answers)


def test_broken_stream_answers_every_frame_once_and_in_order(serve, run):
    broken = StatusCode.UNAVAILABLE
    server = Scripted(None, None, broken, broken, None, StatusCode.DEADLINE_EXCEEDED, *[None] * 8, broken)
    assert run(serve(server), "stream", frames(range(12)), into=[]) == list(map(str, range(12)))


def test_closed_port_is_named_with_the_cause_and_without_grpcs_internals():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        with api.Client(address, retries=0) as client, pytest.raises(api.Unavailable) as raised:
            client.list_scenes()
    assert str(raised.value).startswith(f"{address} is unavailable: Failed to connect")


def test_stream_gives_up_after_its_reconnect_timeout(serve, run):
    server, answered = Scripted(None, *[StatusCode.UNAVAILABLE] * 99), []
    with pytest.raises(api.Unavailable):
        run(serve(server), "stream", frames("ab"), into=answered, call={"reconnect_timeout": 0.3})
    assert answered == ["a"]


def test_pause_after_a_server_ended_the_stream_does_not_use_up_the_reconnect_timeout(serve, run, monkeypatch):
    class Ageing(Scripted):
        def LocalizeStream(self, frames, context):  # noqa: N802
            yield from super().LocalizeStream(itertools.islice(frames, 1), context)
            context.abort(StatusCode.UNAVAILABLE, "old")

    clock, idle, connect = SimpleNamespace(monotonic=lambda: 0), threading.Event(), Stream._connect

    def watched(stream, attempts):
        with stream._changed:  # so the next frame cannot come until the stream is waiting for it
            if attempts.failures:
                idle.set()
            return connect(stream, attempts)

    def paused():
        yield from frames("a")
        idle.wait(30)
        clock.monotonic = lambda: 1000
        yield from frames("b")

    monkeypatch.setattr("splathloc_client.transport.time", clock)
    monkeypatch.setattr(Stream, "_connect", watched)
    assert run(serve(Ageing(None, StatusCode.UNAVAILABLE)), "stream", paused(), into=[]) == ["a", "b"]


def test_error_in_the_source_comes_after_the_answers_before_it(serve, run, tmp_path):
    answered = []
    with pytest.raises(FileNotFoundError):
        run(serve(Scripted()), "stream", [*frames("ab"), tmp_path / "absent.jpg"], into=answered)
    assert answered == ["a", "b"]


def test_stream_reads_only_a_little_ahead_and_stops_reading_when_closed(serve):
    counter, ended = itertools.count(), threading.Event()

    def source():
        try:
            yield from frames(itertools.islice(counter, 1000))
        finally:
            ended.set()

    with api.Client(serve(Scripted())) as client:
        assert [result.id for result in itertools.islice(client.stream(source()), 3)] == ["0", "1", "2"]
    assert ended.wait(30)
    assert next(counter) < 10


def test_live_frames_wait_for_a_slow_link_in_the_client_where_newer_ones_replace_them(serve, run):
    arrived, read = threading.Event(), threading.Event()

    class Slow(Scripted):
        def Localize(self, request, context):  # noqa: N802
            arrived.set()
            read.wait(30)
            return super().Localize(request, context)

    def camera():
        yield from frames([0])
        arrived.wait(30)
        yield from frames(range(1, 200))
        read.set()

    server = Slow()
    assert run(serve(server), "stream", camera(), into=[], call={"latest_only": True}) == list(
        map(str, range(200))
    )
    assert [request.id for request in server.requests] == ["0", "199"]


class WithoutTheMap(Scripted):
    def Localize(self, request, context):  # noqa: N802
        error = pb.Error(code=StatusCode.UNAVAILABLE.value[0], message="cannot be loaded")
        return pb.LocalizeResponse(id=request.id, status=pb.STATUS_FAILED, error=error)


@pytest.mark.parametrize(("other", "status"), [(Scripted, "not_localized"), (WithoutTheMap, "failed")])
def test_stream_leaves_a_server_that_lacks_its_map_if_another_has_it(serve, other, status):
    with api.Client([serve(WithoutTheMap()), serve(other())]) as client:
        for _ in range(2):  # one of them starts at each server
            answers = [(result.id, result.status) for result in client.stream(frames("abcdef"))]
            assert answers == [(name, status) for name in "abcdef"]


def test_path_bytes_and_array_are_all_images(serve, tmp_path):
    server, pixels = Scripted(), np.arange(24, dtype=np.uint8).reshape(2, 4, 3)
    (tmp_path / "a.jpg").write_bytes(b"jpeg")
    with api.Client(serve(server)) as client:
        for image in (tmp_path / "a.jpg", str(tmp_path / "a.jpg"), bytearray(b"jpeg"), pixels[:, ::2]):
            client.localize(image, "PINHOLE 2 2 3 3 1 1", scene="hall")
        with pytest.raises(ValueError, match="float64"):
            client.localize(pixels / 255)
    *files, array = server.requests
    assert [request.image.encoded for request in files] == [b"jpeg"] * 3
    assert (array.image.raw.width, array.image.raw.data) == (2, pixels[:, ::2].tobytes())
    assert (array.scene, list(array.camera.params)) == ("hall", [3, 3, 1, 1])


def test_cancelled_asyncio_stream_stops_its_source(serve):
    async def main():
        answered, stopped = asyncio.Event(), asyncio.Event()

        async def source():
            try:
                yield b""
                await asyncio.sleep(60)
            finally:
                stopped.set()

        async def consume(client):
            async for _ in client.stream(source()):
                answered.set()

        async with api.AsyncClient(serve(Scripted())) as client:
            consumer = asyncio.create_task(consume(client))
            await answered.wait()
            assert not stopped.is_set()
            consumer.cancel()
            await asyncio.wait_for(stopped.wait(), 30)

    asyncio.run(main())


@pytest.mark.parametrize("run", [blocking, asynchronous])
def test_an_older_server_does_not_pass_for_one_that_used_a_hint(run, serve):
    address, hinted = serve(Scripted()), api.Frame(b"", id="a", near=api.Near(lat=0, lon=0, radius=1))
    with pytest.raises(api.ServiceError, match="older release, which ignores near") as caught:
        run(address, "localize", hinted)
    assert caught.value.code is StatusCode.UNIMPLEMENTED


def test_each_frame_or_item_fails_alone_on_an_older_server(serve):
    class Batching(Scripted):
        def LocalizeBatch(self, batch, context):  # noqa: N802
            return pb.LocalizeBatchResponse(
                responses=[self.Localize(each, context) for each in batch.requests]
            )

    frames = [api.Frame(b"", id="a", odometry_from_camera=np.eye(4)), api.Frame(b"", gravity=(0, 1, 0))]
    with api.Client(serve(Batching())) as client:
        for ignored, plain in (client.stream(frames), client.localize_batch(frames)):
            assert (ignored.id, ignored.status, plain.error) == ("a", api.Status.FAILED, None)
            assert "ignores odometry_from_camera" in str(ignored.error)


class Tracking(Scripted):
    """Each answer's transform has the number of requests so far for its x."""

    def Localize(self, request, context):  # noqa: N802
        response = super().Localize(request, context)
        response.revision, response.map_frame_id = 1, "frame"
        response.odometry_status = pb.ODOMETRY_STATUS_JUMPED
        response.world_from_odometry.position.x = len(self.requests)
        response.world_from_odometry.covariance.extend(np.eye(6).ravel())
        return response


def test_a_new_connection_is_handed_the_last_transform_until_it_has_answered(serve):
    servicer, answered = Tracking(None, None, StatusCode.UNAVAILABLE), threading.Semaphore(1)
    frames = (
        api.Frame(b"", odometry_from_camera=np.eye(4)) for _ in range(4) if answered.acquire(timeout=30)
    )
    with api.Client(serve(servicer)) as client:
        for _ in client.stream(frames):
            answered.release()
    resumed = [
        (each.resume.map_frame_id, each.resume.world_from_odometry.position.x) for each in servicer.requests
    ]
    assert resumed == [("", 0), ("", 0), ("", 0), ("frame", 2), ("", 0)]


def test_a_new_connection_is_told_the_way_since_the_last_transform(serve):
    """Out and back, through frames that no server takes in, one of them with broken odometry."""
    broken, read = threading.Event(), threading.Event()

    class Breaking(Tracking):
        def Localize(self, request, context):  # noqa: N802
            if len(self.requests) == 2:
                broken.set()
                read.wait(30)
            return super().Localize(request, context)

    def frame(second, x, angle=0.0):
        pose = api.Pose(np.array([x, 0, 0]), np.array([0, 0, np.sin(angle / 2), np.cos(angle / 2)]))
        return api.Frame(b"", capture_time_ns=second * 10**9, odometry_from_camera=pose)

    def camera():
        for second in range(3):
            yield frame(second, second)
            assert answered.acquire(timeout=30) if second < 2 else broken.wait(30)
        yield from (frame(3, 5, 0.5), frame(4, np.nan), b"", frame(9, 1))
        read.set()

    servicer, answered = Breaking(None, None, StatusCode.UNAVAILABLE), threading.Semaphore(0)
    with api.Client(serve(servicer)) as client:
        for _ in client.stream(camera(), latest_only=True):
            answered.release()
    resume = servicer.requests[-1].resume
    assert (resume.distance, resume.angle, resume.seconds) == pytest.approx((8, 1, 8))


def test_what_a_robot_knows_can_be_given_as_arguments(serve, run):
    server, eye = Tracking(), np.eye(4)
    given = {
        "other_views": [api.View(b"", "PINHOLE 2 2 3 3 1 1", eye)],
        "rig_from_camera": eye,
        "odometry_from_camera": eye,
        "near": api.Near(lat=0, lon=0, radius=1),
        "scenes": ["hall"],
        "gravity_sigma_deg": 1,
    }
    run(serve(server), "localize", b"", call=given)
    assert {field.name for field, _ in server.requests[0].ListFields()} == {"image", *given}


def test_frames_that_the_client_drops_repeat_the_transform(serve):
    answered = threading.Event()

    def frames():
        yield b""
        answered.wait(30)
        yield from [b""] * 200

    with api.Client(serve(Tracking())) as client:
        results = [result for result in client.stream(frames(), latest_only=True) if not answered.set()]
    dropped = [pair for pair in itertools.pairwise(results) if pair[1].status is api.Status.DROPPED]
    assert dropped
    for before, result in dropped:
        assert (result.odometry_status, result.map_frame_id) == ("tracking", "frame")
        assert result.world_from_odometry.pose.position[0] == before.world_from_odometry.pose.position[0]
