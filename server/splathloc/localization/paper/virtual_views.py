"""Virtual views: the map rendered around a viewpoint, to find one that looks more like the query."""

import math

import numpy as np
import torch

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose, from_step
from splathloc.localization.propose.ranking import Ranking
from splathloc.localization.query.view import QueryView
from splathloc.localization.render import MapRenderer
from splathloc.localization.results import Stage
from splathloc.localization.settings import LocalizationSettings, Sampling
from splathloc.splats.renderer import CELL

_SCALE = 0.4  # of the canvas; a place descriptor needs no detail


class VirtualViews:
    def __init__(self, renderer: MapRenderer, settings: LocalizationSettings, device: torch.device) -> None:
        self._renderer, self._kept = renderer, settings.virtual_candidates
        self._batch = max(1, settings.virtual_views) if device.type == "cuda" else 1
        self._offsets = perturbations(
            settings.virtual_views,
            settings.perturbation_degrees,
            settings.perturbation_distance,
            settings.sampling,
        )

    def nearest(self, ranking: Ranking, view: QueryView, around: Pose, canvas: Pinhole) -> list[Pose]:
        """Renders k2 views around a viewpoint, and returns the k3 that look most like the query."""
        poses = [offset.inverse() @ around for offset in self._offsets]
        if not poses:
            return []
        descriptor, similarities = ranking.descriptor(view), []
        canvas = canvas.resized(
            *(CELL * math.ceil(_SCALE * side / CELL) for side in (canvas.width, canvas.height))
        )
        for first in range(0, len(poses), self._batch):
            with view.stopwatch.stage(Stage.VIRTUAL_VIEWS):
                renders = self._renderer.views(poses[first : first + self._batch], canvas, features=True)
                encodings = [render.encoding for render in renders if render.encoding]
                similarities += (ranking.index.describe(encodings) @ descriptor).tolist()
        return [poses[index] for index in np.argsort(similarities)[::-1][: self._kept]]


def perturbations(count: int, degrees: float, distance: float, sampling: Sampling) -> list[Pose]:
    """Offsets in the camera's own frame, within `degrees` and within `distance` along each axis.

    The same on every call, so that a query always gives the same pose. The paper names three
    distributions and defines none. `random` is what its authors' release does; the other two are our
    reading of their names.
    """
    random = np.random.default_rng(0)
    if sampling == "uniform":  # evenly spread, with none of the gaps that chance leaves
        from scipy.stats import qmc  # slow to import

        draws = 2 * qmc.Halton(6, scramble=False).random(count + 1)[1:] - 1
    else:
        draws = random.uniform(-1, 1, (count, 6))
    if sampling == "normal":  # the range is two standard deviations
        draws[:, :4] = random.normal(0, 0.5, (count, 4)).clip(-1, 1)
    shifts, angles, heights, turns = draws[:, :3], draws[:, 3], draws[:, 4], np.pi * draws[:, 5]
    radii = np.sqrt(1 - heights**2)
    axes = np.stack([radii * np.cos(turns), radii * np.sin(turns), heights], 1)  # even over the sphere
    return [
        from_step(step) for step in np.c_[distance * shifts, np.radians(degrees) * angles[:, None] * axes]
    ]
