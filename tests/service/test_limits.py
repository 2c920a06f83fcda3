"""Queue, deadlines and limits, on a server with one worker where a foreign photo takes seconds."""

import queue
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import grpc
import numpy as np
import pytest

from splathloc_client import Client, DeadlineExceeded, InvalidRequest, Overloaded, Status
from splathloc_client.frames import write_request
from splathloc_client.v1 import localizer_pb2 as pb
from splathloc_client.v1.localizer_pb2_grpc import LocalizerStub
from tests.service.support import assert_at, encode, eventually, is_serving, metric

BLACK = np.zeros((240, 320), np.uint8)


@pytest.fixture
def stub(tight_server):
    with grpc.insecure_channel(tight_server.address) as channel:
        yield LocalizerStub(channel)


@pytest.fixture
def slow_request(other_room):
    return write_request(other_room.query_photos[0].path, other_room.camera, "room", refine_focal=False)


@pytest.fixture
def busy(tight_server, stub, slow_request):
    """A call that occupies the worker until it is cancelled."""
    call = stub.Localize.future(slow_request)
    eventually(lambda: metric(tight_server, "splathloc_busy_workers"))
    yield call
    call.cancel()


def test_full_queue_refuses_while_health_and_metrics_answer(tight_server, stub, slow_request, busy):
    waiting = stub.Localize.future(slow_request)
    eventually(lambda: metric(tight_server, "splathloc_queue_depth", lane="live"))
    assert stub.Localize.future(slow_request).code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert stub.LocalizeBatch.future(pb.LocalizeBatchRequest()).code() == grpc.StatusCode.OK
    assert is_serving(tight_server)
    assert metric(tight_server, "splathloc_requests_total", outcome="error", reason="resource_exhausted")
    assert not busy.done()
    waiting.cancel()
    eventually(lambda: not metric(tight_server, "splathloc_queue_depth"))


def test_caller_that_has_filled_the_queue_makes_room_for_another(
    tight_server, tight_client, stub, slow_request, busy
):
    newest = stub.Localize.future(slow_request)
    eventually(lambda: metric(tight_server, "splathloc_queue_depth", lane="live"))
    with ThreadPoolExecutor(1) as pool:
        polite = pool.submit(tight_client.localize, BLACK, scene="room")
        assert newest.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
        busy.cancel()
        assert polite.result().reason == "no_texture"


def test_caller_that_holds_every_stream_gives_up_its_newest(tight_server, tight_client, stub):
    frames, streams = queue.Queue(), []
    for count in (1, 2):
        streams.append(stub.LocalizeStream(iter(frames.get, None)))
        eventually(lambda count=count: metric(tight_server, "splathloc_open_streams") == count)
    (result,) = tight_client.stream([BLACK], scene="room", reconnect_timeout=0)
    assert result.reason == "no_texture"
    for _ in streams:
        frames.put(None)
    assert [stream.code() == grpc.StatusCode.RESOURCE_EXHAUSTED for stream in streams] == [False, True]


def test_queue_is_bounded_by_bytes_too(tight_server, stub, busy):
    large = np.zeros((600, 800, 3), np.uint8)
    frame = pb.LocalizeStreamRequest(request=write_request(large, None, "room", refine_focal=False))
    stream = stub.LocalizeStream(iter([frame]))
    eventually(lambda: metric(tight_server, "splathloc_queue_bytes") > large.size)
    assert stub.Localize.future(frame.request).code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    refused = next(stub.LocalizeStream(iter([frame])))
    assert refused.response.error.code == grpc.StatusCode.RESOURCE_EXHAUSTED.value[0]
    stream.cancel()


def test_expired_request_leaves_the_queue(tight_server, tight_client, busy):
    with pytest.raises(DeadlineExceeded):
        tight_client.localize(BLACK, scene="room", timeout=0.3)
    eventually(lambda: not metric(tight_server, "splathloc_queue_depth"))
    assert not busy.done()


def test_deadline_stops_a_search_with_an_answer(tight_server, other_room):
    foreign = other_room.query_photos[0].path
    with Client(tight_server.address, timeout=2) as client:
        assert client.localize(foreign, other_room.camera, scene="room").reason == "out_of_time"
        (frame,) = client.stream([foreign], other_room.camera, scene="room")
    assert frame.reason == "out_of_time"


def test_batch_returns_what_it_finished_by_its_deadline(tight_client, room, other_room):
    good, foreign = room.query_photos[0], other_room.query_photos[0].path
    results = tight_client.localize_batch([good.path] + [foreign] * 7, room.camera, scene="room", timeout=2)
    assert_at(results[0], good)
    assert isinstance(results[-1].error, DeadlineExceeded)


def test_cancelling_stops_the_work(tight_server, tight_client, room, busy):
    busy.cancel()
    photo = room.query_photos[0]
    assert_at(tight_client.localize(photo.path, room.camera, scene="room", timeout=2), photo)
    assert metric(tight_server, "splathloc_requests_total", reason="cancelled")


@pytest.mark.parametrize(
    ("images", "cause"),
    [
        ([np.zeros((900, 900, 3), np.uint8)], "larger than max"),
        ([BLACK] * 9, "limit of 8"),
    ],
)
def test_oversized_batch_is_refused_as_a_whole(tight_client, images, cause):
    with pytest.raises(InvalidRequest, match=cause):
        tight_client.localize_batch(images, scene="room")


def test_oversized_frame_ends_the_stream_without_retries(tight_client):
    with pytest.raises(InvalidRequest, match="larger than max"):
        list(tight_client.stream([np.zeros((900, 900, 3), np.uint8)], scene="room"))


def test_pixel_limit_holds_for_files_and_raw_frames(tight_client):
    large = np.zeros((1001, 1000), np.uint8)
    for image in (large, encode(large)):
        with pytest.raises(InvalidRequest, match="limit of 1 megapixels"):
            tight_client.localize(image, scene="room")


def test_open_streams_are_limited(tight_client):
    with ExitStack() as streams:
        for _ in range(2):
            stream = tight_client.stream([BLACK] * 20, scene="room")
            next(streams.enter_context(closing(stream)))
        with pytest.raises(Overloaded, match="2 open streams"):
            next(tight_client.stream([BLACK], scene="room", reconnect_timeout=0))


def test_idle_stream_is_closed_and_the_client_reopens_it(tight_server, tight_client):
    frames = queue.Queue()
    frames.put(encode(BLACK))
    results = tight_client.stream(iter(frames.get, None), scene="room", reconnect_timeout=0)
    next(results)
    eventually(lambda: not metric(tight_server, "splathloc_open_streams"))
    assert "max_idle_seconds" in tight_server.events("request")[-1]["message"]
    frames.put(encode(BLACK))
    frames.put(None)
    assert [result.status for result in results] == [Status.NOT_LOCALIZED]
