"""Gives a capture metres and a frame, from measurements of where some of its photos were taken."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from splathloc.captures.capture import Capture
from splathloc.captures.files import Faults, namesakes, some
from splathloc.captures.placement import Fixes, linked
from splathloc.errors import InputError
from splathloc.geometry.earth import HeightDatum
from splathloc.geometry.earth_fit import NoFit
from splathloc.geometry.pose import Pose
from splathloc.geometry.similarity import fit_similarity

_MAX_MISFIT = 0.1  # of the positions' spread
_MIN_BREADTH = 0.02  # of their length; any narrower, and the turn about that line is unknown
_CLEARLY, _WITNESSES = 5.0, 6  # times better; fixes, of which fewer may do that by chance


@dataclass(frozen=True)
class Distance:
    """Between the places where two photos were taken. Fixes the scale alone."""

    first: str
    second: str
    length: float

    def __post_init__(self) -> None:
        if not 0 < self.length < math.inf or self.first == self.second:
            raise InputError("--distance takes two different photos and a positive length.")

    @property
    def names(self) -> list[str]:
        return [self.first, self.second]

    def check_names(self, photos: Sequence[str], posed: bool = False) -> None:
        lack = "has no pose" if posed else "is no photo's name"
        if unknown := _unknown(self.names, photos):
            raise InputError(f"--distance names {some(unknown)}, which {lack}. It can name {some(photos)}.")

    def applied(self, capture: Capture) -> Capture:
        centres = _centres(capture, self.names)
        self.check_names([photo.name for photo in capture.photos], posed=True)
        apart = np.linalg.norm(centres[self.first] - centres[self.second])
        everywhere = [photo.camera_from_world.inverse().translation for photo in capture.photos]
        if apart <= 0.01 * np.linalg.norm(np.ptp(everywhere, axis=0)):
            raise InputError(f"{self.first} and {self.second} were taken at one spot. Name two far apart.")
        note = f"Scaled so that {self.first} and {self.second} are {self.length:g} apart."
        return capture.moved(float(self.length / apart), Pose.identity(), "m").noted(note)


@dataclass(frozen=True)
class Positions:
    """Where three or more photos were taken. Lengths fix the scale and the frame."""

    path: Path
    by_name: dict[str, list[float]]
    notes: tuple[str, ...] = ()
    datum: HeightDatum | None = None  # set if they are latitude, longitude and height, which move nothing
    unit: str | None = None  # as the file says
    grid: str | None = None  # the EPSG code that it names, if that leaves the unit open

    @property
    def names(self) -> list[str]:
        return list(self.by_name)

    def check_names(self, photos: Sequence[str], posed: bool = False) -> None:
        if len(self.names) < 3:
            raise InputError(
                f"{self.path} gives {len(self.names)} positions, and a frame needs three. "
                "Each row takes a name and three plain numbers, such as -33.45."
            )
        if len(known := namesakes(self.names, photos)) < 3:
            unknown, lack = some(_unknown(self.names, photos)), "a pose" if posed else "a photo"
            raise InputError(f"{self.path} names {unknown}, without {lack}. It can name {some(photos)}.")
        positions = np.array([self.by_name[name] for name in known])  # a spreadsheet's total may lie anywhere
        length, breadth, _ = np.linalg.svd(positions - positions.mean(0), compute_uv=False)
        if self.datum is None and breadth <= _MIN_BREADTH * length:
            raise InputError(
                f"{self.path}: its positions lie on one line. Add one off it, or use --distance."
            )

    def applied(self, capture: Capture) -> Capture:
        self.check_names(posed := [photo.name for photo in capture.photos], posed=True)
        capture = capture.noted(*self.notes)
        capture = self._linked(capture, self.datum) if self.datum else self._moved(capture)
        if unknown := _unknown(self.names, posed):
            return capture.noted(f"Positions not used, because their photos have no pose: {some(unknown)}.")
        return capture

    def _linked(self, capture: Capture, datum: HeightDatum) -> Capture:
        """A lost hemisphere mirrors the fixes, and so does the other order. The photos show both."""
        photos = namesakes(self.names, (photo.name for photo in capture.photos))
        fixes = np.array([self.by_name[name] for name in photos])

        def by(rows: np.ndarray) -> tuple[Capture, float]:
            by_photo = dict(zip(photos.values(), rows.tolist(), strict=True))
            placed = linked(capture, Fixes(by_photo, datum), self.path.name)
            assert placed.earth
            return placed, math.hypot(placed.earth.fit.horizontal, placed.earth.fit.vertical)

        try:
            placed, misfit = by(fixes)
        except NoFit as cause:
            raise InputError(f"{self.path} cannot place the photos on Earth: {cause}.") from None
        for rows in (fixes * (1, -1, 1), fixes[:, [1, 0, 2]]) if len(fixes) >= _WITNESSES else ():
            with suppress(NoFit):
                if np.abs(rows[:, 0]).max() <= 90 and _CLEARLY * by(rows)[1] < misfit:
                    raise InputError(
                        f"{self.path} fits the photos far better as a mirror image. "
                        "Check its hemispheres, and name `latitude` and `longitude` in a header."
                    )
        return placed

    def _moved(self, capture: Capture) -> Capture:
        centres = _centres(capture, self.names)
        names, source = list(centres), np.array(list(centres.values()))
        target = np.array([self.by_name[name] for name in names])
        similarity = fit_similarity(source, target)
        if similarity is None:
            raise InputError(f"the photos in {self.path} were taken at one spot. Name some far apart.")
        scale, motion = similarity
        misfit = np.linalg.norm(motion.apply(scale * source) - target, axis=1)
        worst = f"{names[misfit.argmax()]} is {misfit.max():.3g} from its position"
        if misfit.max() > _MAX_MISFIT * np.linalg.norm(target.std(0)):
            raise InputError(
                f"{self.path} does not fit the photos: at best, {worst}. "
                "Check it, and that x, y and z are right-handed and in one unit."
            )
        note = f"Fitted to {len(names)} positions in {self.path.name}; at worst, {worst}."
        return capture.moved(scale, motion, self.unit or "m").noted(note)


ControlPoints = Distance | Positions


def is_geographic(control_points: ControlPoints | None) -> bool:
    return isinstance(control_points, Positions) and control_points.datum is not None


def check_left_out(
    given: ControlPoints | None, kept: Sequence[str], left_out: Faults, posed: bool = False
) -> None:
    """Refuses measurements that need a photo which is not there, and says why if it was left out."""
    if given is None:
        return
    try:
        given.check_names(kept, posed)
    except InputError:
        if not (lost := list(namesakes(given.names, left_out).values())):
            raise
        raise InputError(
            f"the measurements need {some(lost)}, which cannot be used. {left_out[lost[0]]}"
        ) from None


def _unknown(names: Sequence[str], photos: Sequence[str]) -> list[str]:
    known = namesakes(names, photos)
    return [name for name in names if name not in known]


def _centres(capture: Capture, names: Sequence[str]) -> dict[str, np.ndarray]:
    poses = {photo.name: photo.camera_from_world for photo in capture.photos}
    return {name: poses[photo].inverse().translation for name, photo in namesakes(names, poses).items()}
