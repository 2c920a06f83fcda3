"""Finds the Gaussians that a map is better without: floaters, and those that no photo shows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from splathloc.geometry.solver import PosedCamera
from splathloc.mapping.depth.stereo import STEP, DepthGrid
from splathloc.mapping.views import MappingView
from splathloc.splats.backends import renderer_for
from splathloc.splats.gaussians import Gaussians
from splathloc.splats.renderer import CELL

_ON, _IN_FRONT = 0.05, 0.15  # of a surface's depth
_FEW_VIEWS = 1.5
_IN_THE_WAY = 0.3  # a Gaussian's distance from the nearest camera, over that from which it is seen
_VISIBLE = 2.0  # pixels' worth of blend weight, in the keyframe that shows most of a Gaussian


class Votes(NamedTuple):
    """Each is (N,) bool."""

    floaters: Tensor  # they explain a photo or two from where no surface is, and are fog off the path
    hidden: Tensor  # in some keyframe's field of view, yet they hardly show in any


def vote(gaussians: Gaussians, keyframes: Sequence[MappingView]) -> Votes:
    """Each keyframe votes on each Gaussian, by how much of it it sees.

    A floater lies in front of measured surfaces more than on them. If one photo alone shows it, a surface
    that was only filled in convicts it too. So does lying close to the cameras' path and on no measured
    surface: that is a distant photo's background at a guessed depth, which would fog a query taken there.
    """
    means = gaussians.means.cpu().double().numpy()
    total, squares, on_surface, before_measured, before_any, ranges, most = np.zeros((7, len(means)))
    for view in keyframes:
        grid, blended = DepthGrid.of(view), _blend_weights(gaussians, view)
        assert grid is not None
        seen, most = np.flatnonzero(blended > 0), np.maximum(most, CELL**2 * blended)
        in_camera = view.camera_from_map.apply(means[seen])
        x, y = (
            (view.pinhole.project(in_camera) // STEP)
            .astype(int)
            .clip(0, np.array(grid.inverse.shape[::-1]) - 1)
            .T
        )
        votes = (
            blended[seen] * (in_camera[:, 2] / view.pinhole.fx) ** 2
        )  # as areas, so that far views count alike
        offsets, measured = in_camera[:, 2] * grid.inverse[y, x] - 1, grid.weights[y, x] == 1
        total[seen] += votes
        squares[seen] += votes**2
        ranges[seen] += votes * np.linalg.norm(in_camera, axis=1)
        on_surface[seen] += votes * (measured & (np.abs(offsets) < _ON))
        before_measured[seen] += votes * (measured & (offsets < -_IN_FRONT))
        before_any[seen] += votes * (offsets < -_IN_FRONT)
    against = np.where(total**2 < _FEW_VIEWS * squares, before_any, before_measured)
    floaters, hidden = against > np.maximum(0.3 * total, 2 * on_surface), most < _VISIBLE
    clearance = KDTree([view.camera_from_map.inverse().translation for view in keyframes]).query(means)[0]
    floaters |= (clearance * total < _IN_THE_WAY * ranges) & (on_surface < 0.1 * total)
    hidden[hidden] = _in_any_view(means[hidden], keyframes)  # the rest may show in other photos
    return Votes(*(torch.from_numpy(each).to(gaussians.means.device) for each in (floaters, hidden)))


def _in_any_view(points: np.ndarray, views: Sequence[MappingView]) -> np.ndarray:
    inside = np.zeros(len(points), bool)
    for view in views:
        x, y = PosedCamera(view.camera_from_map, view.pinhole).project(points).T
        inside |= (x > 0) & (x < view.pinhole.width) & (y > 0) & (y < view.pinhole.height)
    return inside


def _blend_weights(gaussians: Gaussians, view: MappingView) -> np.ndarray:
    """(N,) each Gaussian's share of the cells of a render: the gradient of their sum by its feature."""
    ones = gaussians.means.new_zeros(len(gaussians), 1).requires_grad_()
    cells = (
        renderer_for(ones.device)
        .render(replace(gaussians, features=ones), view.viewpoint, features=True)
        .features
    )
    assert cells is not None
    return torch.autograd.grad(cells.sum(), ones)[0][:, 0].cpu().numpy()
