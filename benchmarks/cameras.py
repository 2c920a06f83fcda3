"""Queries whose stated camera is wrong."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.bench import Bench, map_of, print_table
from benchmarks.scenes import few, queried, tally, tolerance_of
from splathloc.evaluation.metrics import Outcome
from splathloc.evaluation.run import localize_all
from splathloc.geometry.camera import Camera, amended, zoomed
from splathloc.geometry.uncertainty import UncertainPose

_PHOTOS = 10  # of each scene, for each fault
_SIGMAS = 4.0


def _shifted(camera: Camera, x: float, y: float) -> Camera:
    return amended(camera, 1.0, np.array([x / camera.pinhole.fx, y / camera.pinhole.fy]))


def _off_centre(camera: Camera, index: int) -> Camera:
    """By 5% of the width, in each of four directions by turns."""
    return _shifted(camera, *(0.05 * camera.width * np.array([(1, 0), (0, 1), (-1, 0), (0, -1)][index % 4])))


def _swapped(camera: Camera, _: int) -> Camera:
    lens = camera.pinhole
    return _shifted(camera, lens.cy - lens.cx, lens.cx - lens.cy)


_FAULTS: dict[str, Callable[[Camera, int], Camera]] = {
    "None": lambda camera, _: camera,
    **{
        f"Focal length {share:+.0%}": partial(lambda s, camera, _: zoomed(camera, 1 + s), share)
        for share in (-0.1, -0.04, 0.04, 0.1)
    },
    "Principal point 5% off": _off_centre,
    "cx and cy swapped": _swapped,
}


def cameras(bench: Bench) -> None:
    """Wrong focal lengths and principal points, on every daytime scene."""
    totals = {fault: np.zeros(4, int) for fault in _FAULTS}

    def rows() -> Iterator[list[object]]:
        for name in (name for name in queried(bench) if name == map_of(name)):
            pipeline, photos, cells = bench.pipeline(name), few(bench.queries(name), _PHOTOS), []
            for fault, change in _FAULTS.items():
                stated = [
                    replace(photo, camera=change(photo.camera, index)) for index, photo in enumerate(photos)
                ]
                outcomes, tolerance = localize_all(pipeline, stated), tolerance_of(name)
                misled = sum(
                    np.greater(each.error, tolerance).any() and _sigmas(each) > _SIGMAS for each in outcomes
                )
                totals[fault] += (counts := [*tally(outcomes, tolerance), misled])
                cells.append(", ".join(map(str, counts)))
            yield [name, *cells]
        yield ["All", *(", ".join(map(str, counts)) for counts in totals.values())]

    title = (
        f"Wrong cameras: within the tolerance, beyond it, no pose, and beyond it by over {_SIGMAS:g} sigma"
    )
    print_table(title, ["Scene", *_FAULTS], rows())


def _sigmas(outcome: Outcome) -> float:
    """The error of the position or of the rotation, in its own standard deviations."""
    if outcome.world_from_camera is None or outcome.covariance is None:
        return 0.0
    error = UncertainPose(outcome.world_from_camera, outcome.covariance).error_to(
        outcome.photo.camera_from_world.inverse()
    )
    return float(
        np.sqrt((error**2).reshape(2, 3).sum(1) / outcome.covariance.diagonal().reshape(2, 3).sum(1)).max()
    )
