"""Finds what a map's latest capture has seen again, so that it can take the earlier captures' place there."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.progress import track
from splathloc.publishing.removal import Cut, Kept
from splathloc.scenes.scene_map import SceneMap
from splathloc.scenes.site_map import SiteMap
from splathloc.splats.backends import renderer_for
from splathloc.splats.renderer import Viewpoint

_SIDE = 96  # pixels, of the depth images
_SEEN_AGAIN = 0.7  # of a keyframe's landmarks. Some are always hidden, such as behind what has been moved
_HIDDEN = 1.15  # times the depth of the new surface
# Beyond these, a query from the old viewpoint would be hard to match with the new keyframe.
_MAX_DEGREES, _MAX_ZOOM = 40.0, 2.0
_MARGIN = 0.25  # of its size, around the image of a keyframe that stays, where Gaussians stay too


@dataclass(frozen=True, eq=False)
class _NewKeyframe:
    """Lengths are the world's."""

    world_from_camera: Pose
    pinhole: Pinhole
    depth: np.ndarray  # (H, W), 0 where the block has nothing

    def shows(self, points: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """Whether it sees each of (M, 3) points, or sees through it, about as it was seen along its ray."""
        in_camera = self.world_from_camera.inverse().apply(points)
        pixels, inside = _projected(in_camera, self.pinhole)
        x, y = np.where(inside[:, None], pixels, 0).astype(int).T
        own = points - self.world_from_camera.translation
        now, then = np.linalg.norm(own, axis=1), np.linalg.norm(rays, axis=1)
        alike = (own * rays).sum(1) > np.cos(np.radians(_MAX_DEGREES)) * now * then
        alike &= (now < _MAX_ZOOM * then) & (then < _MAX_ZOOM * now)
        return inside & alike & (in_camera[:, 2] < _HIDDEN * self.depth[y, x])


def superseded(site: SiteMap, device: torch.device) -> dict[int, Cut]:
    """For each earlier block that the latest capture comes near, what stays of it."""
    latest = site.blocks[-1].record.capture
    new = [block for block in site.blocks if block.record.capture == latest]
    new_keyframes = [
        each for block in track(new, "Comparing captures") for each in _new_keyframes(block.load(), device)
    ]
    centres = np.array([each.world_from_camera.translation for each in new_keyframes])
    reaches, cuts = _HIDDEN * np.array([each.depth.max() for each in new_keyframes]), dict[int, Cut]()
    for number, block in enumerate(site.blocks[: -len(new)]):
        distances = np.linalg.norm(centres - centres.clip(*block.record.scene.bounds), axis=1)
        if near := [new_keyframes[index] for index in np.flatnonzero(distances < reaches)]:
            cuts[number] = partial(_not_seen_again, new_keyframes=near)
    return cuts


def _new_keyframes(block: SceneMap, device: torch.device) -> Iterator[_NewKeyframe]:
    assert block.landmarks
    gaussians, pinhole, frame = block.gaussians.to(device), _pinhole(block), block.info.frame
    for pose in map(block.views.pose, block.landmarks.view_of_keyframe):
        _, depth, alpha = renderer_for(device).render_grey(gaussians, Viewpoint(pose, pinhole))
        yield _NewKeyframe(frame.world_from_camera(pose), pinhole, frame.scale * depth * (alpha > 0.5))


def _not_seen_again(block: SceneMap, new_keyframes: list[_NewKeyframe]) -> Kept:
    assert block.landmarks
    landmarks, frame, present = block.landmarks, block.info.frame, block.landmarks.present
    keyframes = np.nonzero(present)[0]
    points = frame.points_to_world(landmarks.points[present].astype(float))
    rays = points - frame.points_to_world(block.views.centres[landmarks.view_of_keyframe[keyframes]])
    unseen = np.arange(len(points))
    for keyframe in new_keyframes:
        unseen = unseen[~keyframe.shows(points[unseen], rays[unseen])]
    stays = np.bincount(keyframes[unseen], minlength=len(present)) >= (1 - _SEEN_AGAIN) * present.sum(1)

    means, pinhole = block.gaussians.means.numpy(), _pinhole(block)
    gaussians = np.full(len(means), stays.all())
    for view in landmarks.view_of_keyframe[stays]:
        rest = np.flatnonzero(~gaussians)
        gaussians[rest] = _projected(block.views.pose(view).apply(means[rest]), pinhole, _MARGIN)[1]
    return Kept(gaussians, stays[landmarks.keyframe_of_view])


def _pinhole(block: SceneMap) -> Pinhole:
    """That of most of its photos."""
    pinhole = block.info.mapping_camera.pinhole
    return pinhole.scaled(_SIDE / max(pinhole.width, pinhole.height))


def _projected(in_camera: np.ndarray, pinhole: Pinhole, margin: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """(M, 2) pixels, and which lie in the image."""
    ahead = in_camera[:, 2] > 1e-9
    pixels = pinhole.project(np.where(ahead[:, None], in_camera, 1))
    shares = pixels / (pinhole.width, pinhole.height)
    return pixels, ahead & ((shares >= -margin) & (shares < 1 + margin)).all(1)
