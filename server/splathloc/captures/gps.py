"""Where on Earth photos were taken, by their EXIF tags."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from PIL.ExifTags import GPS

from splathloc.captures.images.photos import read_gps_tags
from splathloc.geometry.earth import HeightDatum, geoid_height


@dataclass(frozen=True)
class Fixes:
    by_name: Mapping[str, list[float]]  # latitude, longitude, and a height or NaN
    datum: HeightDatum
    stated_error: float = 0.0  # metres, by the receiver's own account


def read_fixes(photos: Iterable[tuple[str, Path]]) -> Fixes:
    """Of those photos, by name and path, that have a usable fix."""
    by_name, errors, ellipsoidal = {}, [], set()
    for name, path in photos:
        tags, exif3 = read_gps_tags(path)
        if fix := _fix(tags):
            by_name[name] = fix
            errors.append(_number(tags.get(GPS.GPSHPositioningError)))
            if exif3 and tags.get(GPS.GPSAltitudeRef) not in (2, 3, b"\x02", b"\x03"):
                ellipsoidal.add(name)  # Exif 3.0 gave 0 and 1 this meaning, and sea level 2 and 3
    for name in by_name.keys() - ellipsoidal if ellipsoidal else ():
        by_name[name][2] += geoid_height(*by_name[name][:2])
    stated = [error for error in errors if 0 < error < math.inf]
    # The tag is a radius. The standard deviation along one axis is less by the root of two.
    return Fixes(by_name, "ellipsoid" if ellipsoidal else "sea_level", median(stated or [0.0]) / math.sqrt(2))


def _fix(tags: Mapping[int, Any]) -> list[float] | None:
    latitude = _degrees(tags.get(GPS.GPSLatitude), tags.get(GPS.GPSLatitudeRef), "NS")
    longitude = _degrees(tags.get(GPS.GPSLongitude), tags.get(GPS.GPSLongitudeRef), "EW")
    # Without a signal, cameras write zeros, or mark the fix as void.
    void = _letter(tags.get(GPS.GPSStatus)) == "V" or latitude == longitude == 0
    if void or not (abs(latitude) <= 90 and abs(longitude) <= 180):
        return None
    height, reference = _number(tags.get(GPS.GPSAltitude)), tags.get(GPS.GPSAltitudeRef)
    if not abs(height) < 1e5 or _letter(tags.get(GPS.GPSMeasureMode)) == "2":
        height = math.nan
    below = reference in (1, 3, b"\x01", b"\x03")
    return [latitude, longitude, -abs(height) if below else height]


def _degrees(value: Any, hemisphere: Any, letters: str) -> float:
    """NaN without a hemisphere, since a guess may be half the world away."""
    parts = [_number(part) for part in (value if isinstance(value, tuple) else [value])]
    sign = {letters[0]: 1, letters[1]: -1}.get(_letter(hemisphere), math.nan)
    return sign * sum(abs(part) / 60**place for place, part in enumerate(parts[:3]))


def _letter(value: Any) -> str:
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value))[:1].upper()


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, ZeroDivisionError):
        return math.nan
