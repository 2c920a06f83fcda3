"""Open AR Cloud's GeoPose protocol, version 2, as a request to localize and its answer."""

from typing import Annotated, Any

import numpy as np
from grpc import StatusCode
from pydantic import AliasChoices, Base64Bytes, BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from splathloc.config import explain
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.rpc.requests import MAX_ID
from splathloc.service.rpc.wire import MAX_FIELDS, check_json
from splathloc_client import Pose, axes
from splathloc_client.results import read_result
from splathloc_client.v1 import localizer_pb2 as pb

_MIN_RADIUS, _ACCURACIES = 100.0, 3.0  # metres; a phone is often further off than it says
_MAX_FIELDS = 16 * MAX_FIELDS  # room for a scan of Wi-Fi networks
_MODELS = {"THIN_PRISM": "THIN_PRISM_FISHEYE"}  # as their JavaScript client spells it

Side = Annotated[int, Field(ge=0, lt=2**31)]


class _Part(BaseModel):
    """Sensors and fields that are of no use here are ignored."""

    model_config = ConfigDict(alias_generator=to_camel, allow_inf_nan=False)


class _Params(_Part):
    model: str | None = None
    model_params: list[float] | None = None


class _Orientation(_Part):
    mirrored: bool = False


class _CameraReading(_Part):
    image_format: str
    size: tuple[Side, Side]
    image_bytes: Base64Bytes
    image_orientation: _Orientation | None = None
    params: _Params | None = None


class _Geolocation(_Part):
    latitude: float
    longitude: float
    accuracy: float | None = None


class _Readings(_Part):
    camera_readings: list[_CameraReading] = []
    # Their JavaScript client writes the second.
    geolocation_readings: list[_Geolocation] = Field(
        [], validation_alias=AliasChoices("geolocationReadings", "geoLocationReadings")
    )


class _Request(_Part):
    id: Annotated[str, Field(max_length=MAX_ID)]
    timestamp: int | float
    sensor_readings: _Readings


class Exchange:
    """One request and its answer. Without a `scene`, the request's geolocation picks those to search."""

    def __init__(self, scene: str) -> None:
        self._scene, self._timestamp = scene, 0.0

    def read(self, data: bytes) -> pb.LocalizeRequest:
        check_json(data, _MAX_FIELDS)
        try:
            given = _Request.model_validate_json(data)
        except ValidationError as error:
            raise _invalid(f"this is no GeoPose request of version 2: {explain(error)}.") from None
        self._timestamp, readings = given.timestamp, given.sensor_readings
        request = pb.LocalizeRequest(id=given.id, scene=self._scene)
        images = [each for each in readings.camera_readings if each.image_format != "DEPTH"]
        if not images:
            raise _invalid("sensorReadings.cameraReadings holds no image.")
        _write_image(images[0], request)
        for fix in readings.geolocation_readings[-1:]:
            if fix.latitude or fix.longitude:  # a client with no fix sends zeros
                request.near.lat, request.near.lon = fix.latitude, fix.longitude
                request.near.radius = max(_MIN_RADIUS, _ACCURACIES * (fix.accuracy or 0))
        return request

    def write(self, response: pb.LocalizeResponse) -> dict[str, Any]:
        """The protocol has no answer without a pose, so that is an error."""
        result = read_result(response)
        if not result.localized:
            raise Refusal(StatusCode.NOT_FOUND, f"not localized: {result.reason}. {result.advice}")
        if not (accuracy := result.geopose_accuracy):
            raise Refusal(StatusCode.FAILED_PRECONDITION, f"scene {result.scene!r} has no place on Earth.")
        place, turn = response.geopose.position, response.geopose.quaternion
        enu_from_camera = Pose(np.zeros(3), np.array([turn.x, turn.y, turn.z, turn.w])).matrix
        enu_from_body = Pose.from_matrix(axes.to_axes(enu_from_camera, "ros_body"))  # x forward, y left, z up
        return {
            "type": "geopose",
            "id": result.id,
            "timestamp": self._timestamp,
            "accuracy": {
                "position": (2 * accuracy.horizontal + accuracy.vertical) / 3,
                "orientation": accuracy.rotation_deg,
            },
            "geopose": {
                "position": {"lon": place.lon, "lat": place.lat, "h": place.h},
                "quaternion": dict(zip("xyzw", enu_from_body.xyzw.tolist(), strict=True)),
            },
            "scene": result.scene,
            "heightDatum": accuracy.height_datum,
        }


def _write_image(reading: _CameraReading, request: pb.LocalizeRequest) -> None:
    if reading.image_orientation and reading.image_orientation.mirrored:
        raise _invalid("imageOrientation.mirrored is true, and no pose fits a mirror image. Flip it first.")
    (width, height), data = reading.size, reading.image_bytes
    # The size decides too: their demo client calls a JPEG file RGBA32.
    if reading.image_format == "RGBA32" and len(data) == 4 * width * height:
        rgb = np.frombuffer(data, np.uint8).reshape(-1, 4)[:, :3].tobytes()
        request.image.raw.CopyFrom(
            pb.RawImage(data=rgb, width=width, height=height, format=pb.PIXEL_FORMAT_RGB)
        )
    elif reading.image_format == "GRAY8" and len(data) == width * height:
        request.image.raw.CopyFrom(
            pb.RawImage(data=data, width=width, height=height, format=pb.PIXEL_FORMAT_GRAY)
        )
    else:
        request.image.encoded = data
    if (params := reading.params) and params.model and not params.model.startswith("UNKNOWN"):
        model = _MODELS.get(params.model, params.model)
        request.camera.CopyFrom(
            pb.Camera(model=model, width=width, height=height, params=params.model_params)
        )


def _invalid(message: str) -> Refusal:
    return Refusal(StatusCode.INVALID_ARGUMENT, message)
