"""The latest renders of a query or a stream, which serve again while the camera hardly moves."""

from dataclasses import dataclass
from weakref import ref

import numpy as np

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.solver import PosedCamera, image_motion
from splathloc.localization.render import GreyView, MapRenderer

_MAX_ROLL = np.radians(1.0)  # patches slide, and neither turn nor grow


@dataclass(frozen=True)
class _Kept:
    renderer: ref[MapRenderer]  # weak, so that a stream does not keep a replaced map in memory
    view: GreyView
    points: np.ndarray  # (M, 3) that it shows
    limits: tuple[float, float]  # of the motion and the parallax, in its pixels


class LastRenders:
    """One for each level of the pyramid."""

    def __init__(self) -> None:
        self._kept: dict[int, _Kept] = {}

    def __reduce__(self) -> tuple[type["LastRenders"], tuple[()]]:
        """A copy starts empty: a render takes longer to send to another process than to draw there."""
        return LastRenders, ()

    def keep(
        self,
        level: int,
        renderer: MapRenderer,
        view: GreyView,
        points: np.ndarray,
        limits: tuple[float, float],
    ) -> None:
        self._kept[level] = _Kept(ref(renderer), view, points, limits)

    def near(self, level: int, renderer: MapRenderer, camera: PosedCamera) -> GreyView | None:
        kept = self._kept.get(level)
        if not (kept and kept.renderer() is renderer and _is_like(kept.view.camera.pinhole, camera.pinhole)):
            return None
        moved = image_motion(kept.view.camera, camera, kept.points)
        roll = abs(kept.view.camera.camera_from_map.rotation[0] @ camera.camera_from_map.rotation[1])
        return kept.view if np.less(moved, kept.limits).all() and roll < _MAX_ROLL else None


def _is_like(a: Pinhole, b: Pinhole) -> bool:
    return (a.width, a.height) == (b.width, b.height) and abs(a.fx / b.fx - 1) < _MAX_ROLL
