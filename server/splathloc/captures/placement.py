"""Gives a capture its up, and its place on Earth by its photos' GPS tags or other fixes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.files import natural_order, some, spelling
from splathloc.captures.images.photos import open_image
from splathloc.captures.tables import METRES
from splathloc.geometry.earth import EarthLink, HeightDatum, Up, geoid_height
from splathloc.geometry.earth_fit import fit_link
from splathloc.geometry.upright import UpPrior, held_upright

EAST_NORTH_UP = "The map's x, y and z are metres east, north and up from that origin."

_UP_SOURCES = {
    "gps": "GPS",
    "poses": "the poses' format",
    "photos": "how the photos were held",
    "floor": "the floor that was marked",
}
_DATUMS = {
    "sea_level": "above sea level",
    "ellipsoid": "above the ellipsoid",
    "unknown": "in the positions' own datum",
    "origin": "(no fix has an altitude)",
}


@dataclass(frozen=True)
class Fixes:
    by_name: Mapping[str, list[float]]  # latitude, longitude, and a height or NaN
    datum: HeightDatum
    stated_error: float = 0.0  # metres, by the receiver's own account


ARKIT_UP = Up(direction=(0, 1, 0), sigma=np.radians(1), source="poses")
ROBOT_UP = Up(direction=(0, 0, 1), sigma=np.radians(3), source="poses")


def with_up(capture: Capture, up: Up | None) -> Capture:
    """`up` is the format's. A robot's is only a convention, which is believed if the photos agree."""
    rotations = _rotations(capture)
    if up and (up is ARKIT_UP or held_upright(rotations, np.array(up.direction))):
        return replace(capture, up=up)
    prior = UpPrior.from_cameras(rotations)
    return replace(capture, up=prior.clear() if prior else None)


def linked(capture: Capture, fixes: Fixes, source: str) -> Capture:
    """In the same frame, with its link to the Earth. Raises NoFit. `source` names the fixes."""
    by_spelling = {spelling(name): fix for name, fix in fixes.by_name.items()}
    photos = sorted(
        (photo for photo in capture.photos if spelling(photo.name) in by_spelling),
        key=lambda photo: (photo.time or 0, natural_order(photo.name)),
    )
    link, outvoted = fit_link(
        _centres(photos),
        np.reshape([by_spelling[spelling(photo.name)] for photo in photos], (-1, 3)),
        fixes.datum,
        ups=_up_priors(capture),
        metres_per_unit=METRES.get(capture.unit or ""),
        stated_error=fixes.stated_error,
    )
    notes = [f"Placed on Earth by {source}: {describe_fit(link)}. The origin is at {describe_origin(link)}."]
    if len(outvoted):
        notes.append(f"Fixes outvoted by the others: {some((photos[i].name for i in outvoted), 10)}.")
    if repeats := len(photos) - link.fit.fixes - link.fit.outvoted:
        notes.append(f"Fixes passed over because they repeat an earlier latitude and longitude: {repeats}.")
    return replace(capture, earth=link, up=link.up).noted(*notes)


def east_north_up(capture: Capture) -> Capture:
    """Moves a capture that has a link into that link's own frame, unless its lengths are in another unit."""
    if capture.earth is None or capture.unit not in (None, "m"):
        return capture
    link = capture.earth
    return capture.moved(link.metres_per_unit, link.enu_from_scaled, "m").noted(EAST_NORTH_UP)


def describe_origin(link: EarthLink) -> str:
    latitude, longitude, height = link.origin
    return f"latitude {latitude:.8f}, longitude {longitude:.8f}, {height:.3f} m {_DATUMS[link.height_datum]}"


def describe_fit(link: EarthLink) -> str:
    fit = link.fit
    misfit = f"{fit.median:.3g} m at the median and {fit.worst:.3g} m at worst"
    deviations = f"{fit.horizontal:.3g} m horizontally and {fit.vertical:.3g} m in height"
    return f"{fit.fixes} fixes miss their photos by {misfit}, so a fix is good to {deviations}"


def summary(up: Up | None, earth: EarthLink | None) -> dict[str, str]:
    """Lines for a command to print."""
    lines = {"Origin on Earth": describe_origin(earth), "GPS fit": describe_fit(earth)} if earth else {}
    if up is None:
        return lines | {"Up": "unknown"}
    direction = ", ".join(f"{round(value, 3) + 0:g}" for value in up.direction)
    source = _UP_SOURCES[up.source]
    return lines | {"Up": f"({direction}) to {np.degrees(up.sigma):.2g} degrees, from {source}"}


def _up_priors(capture: Capture) -> list[UpPrior]:
    if capture.up and capture.up.source == "poses":
        return [UpPrior.from_up(capture.up)]
    rotations = _rotations(capture)
    found = UpPrior.from_survey(rotations, _centres(capture.photos)), UpPrior.from_cameras(rotations)
    return [prior for prior in found if prior]


def _centres(photos: Sequence[PosedPhoto]) -> np.ndarray:
    return np.reshape([photo.camera_from_world.inverse().translation for photo in photos], (-1, 3))


def _rotations(capture: Capture) -> np.ndarray:
    return np.array([photo.camera_from_world.rotation for photo in capture.photos])


def read_fixes(photos: Iterable[tuple[str, Path]]) -> Fixes:
    """Of those photos, by name and path, that have a usable fix."""
    by_name, errors, ellipsoidal = {}, [], set()
    for name, path in photos:
        tags, exif3 = _gps_tags(path)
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


def _gps_tags(path: Path) -> tuple[Mapping[int, Any], bool]:
    """With whether they follow Exif 3.0 or later."""
    with open_image(path) as image, suppress(Exception):  # damaged metadata does not spoil the pixels
        exif = Image.Image.getexif(image)
        version = exif.get_ifd(IFD.Exif).get(Base.ExifVersion)
        return exif.get_ifd(IFD.GPSInfo), isinstance(version, bytes | str) and version[:2] in (b"03", "03")
    return {}, False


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
