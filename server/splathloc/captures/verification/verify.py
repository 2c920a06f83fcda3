"""Holds a capture's poses to its photos: corrects their convention, drops wrong ones, or refuses."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.optimize import minimize

from splathloc.captures.capture import Capture
from splathloc.captures.files import left_out, natural_order
from splathloc.captures.trajectory import as_pose
from splathloc.captures.verification.conventions import OPENGL, OPTICAL, Convention, Origin
from splathloc.captures.verification.matches import Pairs, find_strays, match_photos, motion, residuals
from splathloc.errors import InputError
from splathloc.geometry.pose import from_step

_MAX_PHOTOS = 300
_RUN = 10  # photos in a row, in a larger capture
_MIN_MOTION = 1.5  # degrees; any pose fits two photos that are nearly the same
_LOOSE = 0.5  # degrees
MIN_PAIRS = 4

# Degrees. The median residual is 0.03 for SfM's poses, and 0.06 to 0.16 for motion capture's.
_MARGIN = 0.2  # between two readings of one pair, beyond a factor of two
_CLOSE = 0.5  # the median that another reading must reach to be used
_FAR = 1.5  # the median beyond which the poses as given are refused
_FROM_CALIBRATION = 0.03  # of the picture's motion, on top of those two
_CAP = 5.0

_TELLING = 0.25  # of the pairs must speak against the poses as given
_MIN_FITTED = 8  # pairs must speak for a fitted offset or angle, since fewer can do so by their noise
_MAX_TILT = 4.0  # degrees; a calibration against motion capture leaves one or two
_MAX_PAIRS = 150
_MAX_OFFSET = 1.0  # seconds
_OFFSETS, _FINER = np.arange(-_MAX_OFFSET, _MAX_OFFSET, 0.04), 0.004 * np.arange(-9, 10)


def verified(capture: Capture, origin: Origin) -> Capture:
    photos = sorted(capture.photos, key=lambda photo: (photo.time or 0, natural_order(photo.name)))
    written = np.array([photo.camera_from_world.inverse().matrix for photo in photos])
    times, tested = np.array([photo.time for photo in photos], float), _sample(written)
    pairs = match_photos([photos[index] for index in tested])
    telling = pairs[motion(pairs) > _MIN_MOTION]
    if len(telling) < MIN_PAIRS:
        return capture.noted(
            "The poses are not tested: too few photos match each other from different places."
        )
    try:
        reading = best_reading(Given(origin, written[tested], times[tested]), telling)
    except InputError as error:  # a bag's notes say which topics were taken, and how to choose others
        raise InputError(" ".join([str(error), *(n for n in capture.notes if "--topic" in n)])) from None
    poses = Given(origin, written, times).read(reading.convention, reading.offset)
    strays = tested[find_strays(pairs, residuals(pairs, poses[tested]))]
    count = f"{len(np.unique(pairs.photos))} of the {len(photos)} photos"
    notes = [f"The poses fit the matches to {reading.median:.2f} degrees. {count} were tested."]
    if reading.median > _LOOSE:
        notes[0] += " That is loose, and the map will be less accurate. Check the calibration and the poses."
    wrong = [photos[index].name for index in strays]
    if difference := reading.describe(origin):
        notes.insert(0, f"The poses fit the photos only with {difference}, so they are read that way.")
        if isinstance(axes := reading.convention.axes, tuple) and axes not in (OPTICAL, OPENGL):
            notes[0] += (
                " If they are a body's, the camera's offset from it is still missing: apply it to them."
            )
        moved = list(zip(photos, map(as_pose, poses), strict=True))
        photos = [replace(photo, camera_from_world=new.inverse()) for photo, new in moved if new]
        notes += left_out("the offset leaves them without a pose", [p.name for p, new in moved if not new])
        if len(capture.points):
            notes.append("The capture's 3D points go with the poses as they were written, and are not used.")
    notes += left_out("the other photos contradict their poses", wrong, 20)
    kept = sorted((photo for photo in photos if photo.name not in wrong), key=lambda photo: photo.name)
    capture = capture.with_photos(kept).noted(*notes)
    return capture.without_points() if difference else capture


def _sample(world_from_camera: np.ndarray) -> np.ndarray:
    """All photos, or else evenly spread runs, and one around each of the largest jumps in the path."""
    count = len(world_from_camera)
    if count <= _MAX_PHOTOS:
        return np.arange(count)
    runs = _MAX_PHOTOS // _RUN
    starts = [*np.linspace(0, count - _RUN, runs - 6).astype(int)]
    for part in (world_from_camera[:, :3, 3], world_from_camera[:, :3, :3].reshape(-1, 9)):
        steps = np.linalg.norm(np.diff(part, axis=0), axis=1)
        starts += [*np.argsort(-np.minimum(steps[:-1], steps[1:]))[:3] - _RUN // 2]  # away, and back
    return np.unique((np.array(starts)[:, None] + np.arange(_RUN)).clip(0, count - 1))


@dataclass(frozen=True, eq=False)
class Given:
    origin: Origin
    world_from_camera: np.ndarray  # (N, 4, 4)
    times: np.ndarray  # (N,) on the trajectory, if there is one

    def read(self, convention: Convention, offset: float) -> np.ndarray:
        poses, own = self.world_from_camera, self.origin.convention
        if offset and self.origin.trajectory:
            poses = self.origin.trajectory.matrices_at(self.times + offset)
        return poses if convention == own else own.reread(poses, convention)


@dataclass(frozen=True, eq=False)
class Reading:
    convention: Convention
    offset: float  # seconds to add to a photo's time
    residuals: np.ndarray  # (P,) degrees, and NaN for a pair that it leaves without a pose

    @property
    def cost(self) -> float:
        known = self.residuals[np.isfinite(self.residuals)]
        return float(known.clip(0, _CAP).mean()) if 2 * len(known) > len(self.residuals) else np.inf

    @property
    def median(self) -> float:
        return float(np.nanmedian(self.residuals))

    def beats(self, other: "Reading", share: float = 0.0, least: int = MIN_PAIRS - 1) -> bool:
        """Whether at least this share of the pairs tell the two apart, and nearly all of those agree."""
        won = int(np.sum(other.residuals > 2 * self.residuals + _MARGIN))
        lost = int(np.sum(self.residuals > 2 * other.residuals + _MARGIN))
        return won >= max(least, share * len(self.residuals), 6 * lost)

    def describe(self, origin: Origin) -> str:
        parts = self.convention.differences(origin.convention)
        if self.offset and origin.trajectory and not origin.trajectory.timed:
            parts.append(f"a shift of the rows ({self.offset:+.0f} added to each photo's row)")
        elif self.offset:
            parts.append(f"a time offset ({self.offset:+.3f} s added to the photos' times)")
        return " and ".join(parts)


def best_reading(given: Given, pairs: Pairs) -> Reading:
    """The poses as given, unless another reading is clearly right. Raises InputError if none will do."""
    pairs = pairs[np.unique(np.linspace(0, len(pairs) - 1, _MAX_PAIRS).astype(int))]
    own, trajectory = given.origin.convention, given.origin.trajectory

    def ranked(conventions: Iterable[Convention], offsets: Iterable[float]) -> list[Reading]:
        tried = product(conventions, map(float, offsets))
        readings = (Reading(*how, residuals(pairs, given.read(*how))) for how in tried)
        return sorted(readings, key=lambda reading: reading.cost)

    (as_given,) = ranked([own], [0])
    if np.mean(as_given.residuals > _MARGIN) < _TELLING:  # nothing can beat it
        return as_given
    conventions = [own, *own.alternatives(given.origin.body_from_camera)]
    readings = ranked(conventions, [0])
    if trajectory:
        # Whole steps of the trajectory are tried too: they are all that a list of keyframes allows.
        steps = np.median(np.diff(trajectory.times)) * np.arange(-3, 4)
        hopeful = dict.fromkeys([own, *[r.convention for r in readings if r.convention.is_usual][:3]])
        coarse = (ranked([convention], [*steps, *_OFFSETS])[0] for convention in hopeful)
        shifted = min((ranked([r.convention], r.offset + _FINER)[0] for r in coarse), key=lambda r: r.cost)
        if shifted.beats(readings[0], _TELLING, _MIN_FITTED):
            readings = ranked(conventions, [shifted.offset])
    # A straight path says little of the roll about it, so rare axes count only if the usual ones lose.
    usual = [reading for reading in readings if reading.convention.is_usual]
    best, *others = readings if readings[0].beats(usual[0]) else usual
    best = next((r for r in others if r.convention == own and not best.beats(r)), best)

    allowance = _FROM_CALIBRATION * np.median(motion(pairs))
    better = best.beats(as_given, _TELLING)
    if better and best.median <= _CLOSE + allowance:
        if best.convention != own:
            _check_rivals(given, best, others)
        _check_mounting(given, pairs, best)
        return best
    _check_mounting(given, pairs, best if better else as_given)
    if as_given.median <= (_CLOSE if better else _FAR) + allowance:
        return as_given
    nearest = f" Nearest are {best.describe(given.origin)}, at {best.median:.1f}." if better else ""
    tried = ["OpenGL or ARKit axes", "ROS body axes", "any other right-handed axes", "inverted poses"]
    tried += ["the other quaternion order"] if own.order else []
    if trajectory:
        tried.append(f"time offsets up to {_MAX_OFFSET:g} s" if trajectory.timed else "a shift of the rows")
    raise InputError(
        f"the poses do not fit the photos: the matches miss by {as_given.median:.1f} degrees at the median. "
        f"Tried in vain, also together: {', '.join(tried)}.{nearest} "
        "Check that the poses and the calibration are these photos', and that the poses are the camera's "
        "own, in a right-handed world. To find the poses anew, build from the photos alone."
    )


def _check_mounting(given: Given, pairs: Pairs, reading: Reading) -> None:
    """Refuses the poses of a body that holds the camera at an angle, since its lever arm is unknown too."""
    poses = given.read(reading.convention, reading.offset)

    def turned(degrees: np.ndarray) -> Reading:
        turn = from_step(np.r_[0, 0, 0, np.radians(degrees)]).matrix
        return Reading(reading.convention, reading.offset, residuals(pairs, poses @ turn))

    options = {"initial_simplex": 10 * np.eye(4, 3), "xatol": 0.3, "maxfev": 150}
    degrees = minimize(lambda x: turned(x).cost, np.zeros(3), method="Nelder-Mead", options=options).x
    fitted, angle = turned(degrees), np.linalg.norm(degrees)
    if angle > _MAX_TILT and fitted.median <= _CLOSE and fitted.beats(reading, _TELLING, _MIN_FITTED):
        axes = reading.describe(given.origin)
        raise InputError(
            f"the poses are not the camera's own: the photos fit them {f'with {axes}, and ' if axes else ''}"
            f"only if the camera is turned by about {angle:.0f} degrees. Apply its mounting to the poses."
        )


def _check_rivals(given: Given, best: Reading, others: list[Reading]) -> None:
    poses = given.read(best.convention, best.offset)
    for rival in (other for other in others if not best.beats(other)):
        if not np.allclose(poses, given.read(rival.convention, rival.offset), atol=0.01, equal_nan=True):
            raise InputError(
                "the poses do not fit the photos as they are, and the camera turns too little to tell "
                f"whether they have {best.describe(given.origin)}, "
                f"or {rival.describe(given.origin)}. Convert them to their format's convention."
            )
