"""Where a camera is on Earth. `dataclasses.asdict` of a GeoPose is OGC GeoPose's basic JSON form."""

from __future__ import annotations

from dataclasses import dataclass

from splathloc_client.v1 import localizer_pb2 as pb


@dataclass(frozen=True)
class GeoPosition:
    lat: float  # degrees on WGS 84
    lon: float
    h: float  # metres above the ellipsoid, unless `GeoAccuracy.height_datum` says otherwise


@dataclass(frozen=True)
class Quaternion:
    x: float
    y: float
    z: float
    w: float


@dataclass(frozen=True)
class GeoPose:
    position: GeoPosition
    quaternion: Quaternion  # turns the camera's axes into east, north and up at `position`


@dataclass(frozen=True)
class GeoAccuracy:
    """Standard deviations, which include the misfit of the map's GPS fixes."""

    horizontal: float  # metres
    vertical: float
    rotation_deg: float
    height_datum: str  # "ellipsoid", or else "unknown" or the map's "origin"


def read_position(position: pb.GeoPosition) -> GeoPosition:
    return GeoPosition(position.lat, position.lon, position.h)


def read_geopose(geopose: pb.GeoPose) -> GeoPose:
    turn = geopose.quaternion
    return GeoPose(read_position(geopose.position), Quaternion(turn.x, turn.y, turn.z, turn.w))


def read_accuracy(accuracy: pb.GeoAccuracy) -> GeoAccuracy:
    return GeoAccuracy(accuracy.horizontal, accuracy.vertical, accuracy.rotation_deg, accuracy.height_datum)
