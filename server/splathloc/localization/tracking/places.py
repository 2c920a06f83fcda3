"""Carries places that look alike along the odometry, and tells them apart by their colours.

Patches are grey and need texture, so they tell two tables apart only once one fills a sixth of the image.
Hues are compared in coarse cells, which shadows, exposure and a blurred render leave as they are.
"""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from splathloc.geometry.pose import Pose, to_step
from splathloc.geometry.uncertainty import UncertainPose
from splathloc.localization.decide import Decision, decide
from splathloc.localization.hypothesis import Hypothesis
from splathloc.localization.refine.evidence import CLOSE
from splathloc.localization.results import Place
from splathloc.localization.score import Weights
from splathloc.localization.tracking.odometry import DRIFT
from splathloc.localization.tracking.odometry_check import sigmas

_TOO_VAGUE = 0.1  # scene depths, from which a place can no longer be looked at, or told from its neighbour
_GRID, _CELL = (36, 36), 4  # cells over the image; pixels of the render along a cell's longer side
_DARK = 0.04  # of white. It is added before the logarithm, so that noise in the dark has no hue
_OPAQUE = 0.9  # through less, what lies behind a wall tints it
_OTHER_HUE = 0.2  # between logarithms. A true render misses by as much in about 0.5% of the cells
_CLEARLY = 3.0  # times as near in a cell; times as many cells as are in doubt
_LEAST = 0.01  # of the cells
_SAME_SURFACE = 0.05  # of the depth


class _Cells(NamedTuple):
    """Each is (H, W)."""

    misses: np.ndarray  # between the image's hue and the render's, beyond white balance. NaN in a hole
    depths: np.ndarray  # in the world's unit


def moved(places: tuple[Place, ...], motion: Pose) -> tuple[Place, ...]:
    """`motion` is the camera's, in its own frame."""
    distance, angle = np.linalg.norm(to_step(motion).reshape(2, 3), axis=1)
    kept = []
    for place in places:
        camera = place.pose.carried_to(place.pose.pose @ motion)
        # Drift is a bias, so it adds to the deviation along each axis, and not to the variance.
        drift = DRIFT * np.array([distance, angle + distance / place.scale])
        added = np.diag(np.repeat(drift * (drift + 2 * sigmas(camera) / np.sqrt(3)), 3))
        camera = UncertainPose(camera.pose, camera.covariance + added)
        if sigmas(camera)[0] < _TOO_VAGUE * place.scale:
            kept.append(replace(place, pose=camera))
    return tuple(kept)


def told_apart(decision: Decision, weights: Weights) -> Decision:
    """An ambiguous frame with odometry, decided again without the places that another's colours beat."""
    places = [each for _, each in decision.shares]
    if not places or places[0].search.query.request.odometry_from_camera is None:
        return decision
    # A render that fits loosely is of a view that was hardly mapped.
    close = [each for each in places if each.evidence.patches.agreement >= CLOSE and not each.fault]
    cells = {each: _cells(each) for each in close if _image_of(each) == _image_of(close[0])}
    beaten = {each for each, own in cells.items() if any(_beats(other, own) for other in cells.values())}
    if not beaten:
        return decision
    return decide([replace(each, ruled_out=True) if each in beaten else each for each in places], weights)


def _image_of(hypothesis: Hypothesis) -> tuple[int, float]:
    """Which of a rig's, and at what roll."""
    view = hypothesis.estimate.candidate.view
    return view.mount.index, view.plan.roll


def _beats(ours: _Cells, theirs: _Cells) -> bool:
    """The winner has to show nearly all the image's colours, so a twin that is not mapped rules out none."""
    won = theirs.misses > np.maximum(_OTHER_HUE, _CLEARLY * ours.misses)
    # Where no photo has looked, a map has stray colours, such as those of the floor above its ceiling.
    stray = won & (np.abs(ours.depths - theirs.depths) > _SAME_SURFACE * ours.depths)
    return bool(np.mean(won & ~stray) >= max(_LEAST, _CLEARLY * np.mean(stray | (ours.misses > _OTHER_HUE))))


def _cells(hypothesis: Hypothesis) -> _Cells:
    view, camera = hypothesis.estimate.candidate.view, hypothesis.estimate.camera
    pinhole = camera.pinhole.scaled(_CELL * max(_GRID) / max(camera.pinhole.width, camera.pinhole.height))
    render = hypothesis.search.block.renderer.view(camera.camera_from_map, pinhole).render

    def cells(pixels: np.ndarray) -> np.ndarray:
        return cv2.resize(pixels.astype(np.float32), _GRID, interpolation=cv2.INTER_AREA)

    drawn = render.colour.clamp(0, 1).permute(1, 2, 0).cpu().numpy()
    gains = np.log(cells(view.colour) / 255 + _DARK) - np.log(cells(drawn) + _DARK)
    hues = gains - gains.mean(2, keepdims=True)
    shown = cells(render.alpha.cpu().numpy()) * (1 if view.covered is None else cells(view.covered > 0))
    misses = np.where(shown >= _OPAQUE, np.linalg.norm(hues - np.median(hues, (0, 1)), axis=2), np.nan)
    return _Cells(misses, hypothesis.scale * cells(render.depth.cpu().numpy()))
