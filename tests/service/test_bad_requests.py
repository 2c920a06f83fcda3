import math
import struct
import zlib

import grpc
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from splathloc.errors import InputError
from splathloc.service.rpc.requests import read_query
from splathloc_client import Camera, Frame, InvalidRequest, Pose, RawImage, SceneNotFound
from splathloc_client.frames import write_request
from splathloc_client.v1 import localizer_pb2 as pb
from splathloc_client.v1.localizer_pb2_grpc import LocalizerStub
from tests.service.support import encode, pixels

NOISE = np.random.default_rng(0).integers(0, 256, (240, 320, 3), np.uint8)
JPEG = encode(NOISE)


def pinhole(*params):
    return Camera("PINHOLE", 320, 240, params)


def png_that_claims(width, height):
    data = encode(NOISE[:8, :8], "PNG")
    header = b"IHDR" + struct.pack(">II", width, height) + data[24:29]
    return data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]


BAD = {
    "nan focal": (Frame(JPEG, pinhole(math.nan, 300, 160, 120)), "camera.params"),
    "infinite centre": (Frame(JPEG, pinhole(300, 300, math.inf, 120)), "camera.params"),
    "zero focal": (Frame(JPEG, pinhole(0, 0, 160, 120)), "camera.params"),
    "negative focal": (Frame(JPEG, pinhole(-300, 300, 160, 120)), "camera.params"),
    "too few params": (Frame(JPEG, pinhole(300, 160, 120)), "camera.params"),
    "endless params": (Frame(JPEG, pinhole(*range(10_000))), "camera.params"),
    "unknown model": (Frame(JPEG, Camera("é\n" * 9000, 320, 240, (1, 2, 3))), "camera.model"),
    "zero size": (Frame(JPEG, Camera("PINHOLE", 0, 240, (300, 300, 160, 120))), "camera.width"),
    "other aspect": (Frame(JPEG, "PINHOLE 320 320 300 300 160 160"), "camera"),
    "long quaternion": (
        Frame(JPEG, odometry_from_camera=Pose(np.zeros(3), np.ones(4))),
        "odometry_from_camera.orientation has length 2",
    ),
    "zero quaternion": (Frame(JPEG, prior=Pose(np.zeros(3), np.zeros(4))), "prior.orientation"),
    "nan position": (Frame(JPEG, prior=Pose(np.full(3, math.nan), np.eye(4)[3])), "prior.position"),
    "zero gravity": (Frame(JPEG, gravity=(0, 0, 0)), "gravity"),
    "short buffer": (Frame(RawImage(bytes(1000), 320, 240, "rgb")), "image.raw.data"),
    "forgotten stride": (Frame(RawImage(bytes(384 * 240), 320, 240, "gray")), "image.raw.data"),
    "short stride": (Frame(RawImage(bytes(320 * 240), 320, 240, "rgb", 320)), "image.raw.stride"),
    "odd nv12": (Frame(RawImage(bytes(30), 5, 4, "nv12")), "image.raw.width"),
    "huge raw": (Frame(RawImage(b"", 2**32 - 1, 2**32 - 1, "gray")), "megapixels"),
    "truncated jpeg": (Frame(JPEG[: len(JPEG) // 2]), "image.encoded"),
    "empty file": (Frame(b""), "image.encoded"),
    "pixel bomb": (Frame(png_that_claims(9000, 9000)), "megapixels"),
    "large png": (Frame(png_that_claims(8000, 7500)), "limit of 25 megapixels"),
    "long id": (Frame(JPEG, id="x" * 257), "id has"),
}


@pytest.fixture(scope="module")
def channel(server):
    with grpc.insecure_channel(server.address) as connected:
        yield connected


@pytest.mark.parametrize(("frame", "field"), BAD.values(), ids=BAD)
def test_bad_request_is_refused_by_field(client, frame, field):
    with pytest.raises(InvalidRequest, match=field) as raised:
        client.localize(frame, scene="room")
    assert raised.value.code == grpc.StatusCode.INVALID_ARGUMENT


@pytest.mark.parametrize(
    "scene", ["attic", "../x", "room/../room", "room/", ".", "/", "\0", "é" * 9000], ids=len
)
def test_scene_is_a_name_and_never_a_path(client, scene):
    with pytest.raises(SceneNotFound, match="scene"):
        client.localize(JPEG, scene=scene)


@pytest.mark.parametrize("messages", [[b"\xff\xff\xff"], [b""], []], ids=["garbage", "empty", "none"])
def test_message_that_is_no_request_is_invalid(channel, messages):
    with pytest.raises(grpc.RpcError) as raised:
        channel.stream_unary("/splathloc.v1.Localizer/Localize")(iter(messages), timeout=30)
    assert raised.value.code() == grpc.StatusCode.INVALID_ARGUMENT


@pytest.mark.parametrize(
    ("method", "message", "cause"),
    [
        ("LocalizeBatch", b"\x0a\x00" * 15_000_000, "requests has more items than the limit of 128"),
        ("LocalizeBatch", b"\x0a\x80\x80\x01" + b"\x4a\x00" * 8192, "limit of 512 fields"),
        ("Localize", b"\x6a\x00" * 1_000_000, "limit of 512 fields"),
        ("ListScenes", b"\x78\x00" * 1_000_000, "limit of 512 fields"),
    ],
    ids=["empty items", "empty views", "empty scenes", "unknown fields"],
)
def test_message_of_countless_fields_is_refused_before_it_is_parsed(channel, method, message, cause):
    with pytest.raises(grpc.RpcError, match=cause) as raised:
        channel.unary_unary(f"/splathloc.v1.Localizer/{method}")(message, timeout=30)
    assert raised.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_garbage_ends_a_stream_after_the_frames_before_it(channel):
    frame = pb.LocalizeStreamRequest(timeout_seconds=math.nan).SerializeToString()
    call = channel.stream_stream("/splathloc.v1.Localizer/LocalizeStream")(iter([frame, b"\xff"]), timeout=30)
    assert "timeout_seconds" in pb.LocalizeStreamResponse.FromString(next(call)).response.error.message
    with pytest.raises(grpc.RpcError) as raised:
        next(call)
    assert raised.value.code() == grpc.StatusCode.INVALID_ARGUMENT


numbers = st.floats() | st.floats(-3, 3)
vectors = st.builds(pb.Vector3, x=numbers, y=numbers, z=numbers)
poses = st.builds(
    pb.Pose,
    position=vectors,
    orientation=st.builds(pb.Quaternion, x=numbers, y=numbers, z=numbers, w=numbers),
)
sizes = st.integers(0, 20) | st.integers(0, 2**32 - 1)


@st.composite
def cameras(draw):
    """Mostly of the right shape, so that odd values get past the first checks."""
    model, extra = draw(st.sampled_from([("PINHOLE", 0), ("OPENCV", 4), ("OPENCV_FISHEYE", 4), ("FOV", 1)]))
    focal = draw(st.floats(5, 40_000))
    params = [focal, focal, *draw(st.tuples(*[st.floats(-1200, 1200)] * 2))]
    params += draw(st.lists(st.floats(-2, 2) | st.floats(-1e6, 1e6), min_size=extra, max_size=extra))
    return pb.Camera(model=model, width=320, height=240, params=params)


@st.composite
def tiny_images(draw):
    width, height = draw(st.integers(1, 40) | st.just(3000)), draw(st.integers(1, 40))
    data = np.resize(NOISE, (height, width, 3)).tobytes()
    return pb.Image(raw=pb.RawImage(data=data, width=width, height=height, format=pb.PIXEL_FORMAT_RGB))


@st.composite
def damaged_files(draw):
    data = bytearray(encode(NOISE[:24, :32], draw(st.sampled_from(["JPEG", "PNG", "WEBP", "BMP"]))))
    for at, value in draw(st.lists(st.tuples(st.integers(0, 700), st.integers(0, 255)), max_size=4)):
        data[at % len(data)] = value
    return pb.Image(encoded=bytes(data))


raw_images = st.builds(
    pb.RawImage,
    data=st.binary(max_size=64),
    width=sizes,
    height=sizes,
    stride=sizes,
    format=st.integers(0, 7),
)
any_cameras = st.builds(
    pb.Camera, model=st.just("PINHOLE") | st.text(), width=sizes, height=sizes, params=st.lists(numbers)
)
CHANGES = {
    "image": [tiny_images(), damaged_files(), st.builds(pb.Image, raw=raw_images)],
    "camera": [cameras(), any_cameras],
    "prior": [poses],
    "gravity": [vectors],
    "scene": [st.text()],
}


SEEDED = settings(derandomize=True, database=None, deadline=None, suppress_health_check=[*HealthCheck])


@settings(SEEDED, max_examples=400)
@given(st.fixed_dictionaries({}, optional={field: st.one_of(each) for field, each in CHANGES.items()}))
def test_validation_raises_only_input_errors_and_passes_only_finite_values(fields):
    try:
        query = read_query(pb.LocalizeRequest(**{"image": pb.Image(encoded=JPEG)} | fields), 1_000_000)
    except InputError:
        return
    assert query.photo.pixels.shape[2] == 3
    assert query.prior is None or np.isfinite(query.prior.matrix).all()
    assert query.camera is None or np.isfinite(query.camera.params).all()


@pytest.mark.parametrize("field", CHANGES)
@settings(SEEDED, max_examples=12)
@given(data=st.data())
def test_no_request_gives_an_internal_error(channel, room, field, data):
    camera = None if field == "image" else room.camera
    request = write_request(pixels(room.query_photos[0]), camera, "room", refine_focal=False)
    request.ClearField(field)
    request.MergeFrom(pb.LocalizeRequest(**{field: data.draw(st.one_of(CHANGES[field]))}))
    try:
        response, code = LocalizerStub(channel).Localize(request, timeout=120), grpc.StatusCode.OK
    except grpc.RpcError as error:
        response, code = pb.LocalizeResponse(), error.code()
    assert code.name in ("OK", "INVALID_ARGUMENT", "NOT_FOUND")
    assert response.HasField("world_from_camera") == (response.status == pb.STATUS_LOCALIZED)
    assert np.isfinite(response.covariance).all()
