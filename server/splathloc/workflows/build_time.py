"""About how long a build will take: its schedule's steps, at the speed of a trial render on this machine."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from splathloc.captures.capture import Capture, PosedPhoto
from splathloc.captures.sfm.pictures import Pictures
from splathloc.captures.sfm.selection import MAX_UNTHINNED
from splathloc.errors import InputError
from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.mapping.depth.sift import KeypointMatcher, ranked_by_pose
from splathloc.mapping.depth.sparse_depth import camera_frame
from splathloc.mapping.depth.triangulation import Depths, triangulate
from splathloc.mapping.scratch import Scratch
from splathloc.mapping.settings import BuildSettings
from splathloc.mapping.training.schedule import Schedule, coverage, plan
from splathloc.mapping.views import MappingView, prepare_views
from splathloc.splats.backends import renderer_for
from splathloc.splats.gaussians import Gaussians
from splathloc.splats.renderer import Viewpoint

_TRIAL = Pinhole(640, 480, 525, 525, 320, 240)
_MAX_VIEWFULS = 12  # in the trial; a larger place is built in blocks
# Costs in trial renders, at the trial's size.
_STEP, _KEYFRAME, _PHOTO, _SFM_PHOTO, _START = 2.0, 18.0, 3.5, 30.0, 300.0
_KEYFRAMES_A_VIEWFUL = 10
_FRAMES_A_PICK, _MIN_PICKS = 15, 20  # of a video at walking pace
_NEW_A_PHOTO = 0.12  # of its picture, where no poses say
_PROBES, _PROBE_SIDE = 5, 400  # groups of photos; pixels
_PROBE_RANKS = (0, 2, 10, 60)  # by nearness: sparse photos need the first, and a video's frames the last
_NO_DEPTHS = Depths(np.zeros((0, 2)), np.zeros(0))


def build_seconds(content: Capture | Pictures, scratch: Scratch, *, trains: bool = True) -> float:
    """With the default settings, on the CPU."""
    settings = BuildSettings()
    if isinstance(content, Capture):
        first = content.photos[0].camera
        probed = _probed(content.photos, settings.max_side, scratch)
        views, depths = probed or _walk(len(content.photos), (first.width, first.height), settings, scratch)
    else:
        views, depths = _walk(_picks(content), content.size, settings, scratch)
    schedule, viewfuls = plan(views, depths, len(views), settings), coverage(views, depths)
    size = np.median([view.pinhole.width * view.pinhole.height for view in views]) / _area(_TRIAL)
    keyframes = min(len(views), _KEYFRAMES_A_VIEWFUL * viewfuls)
    renders = _START + size * (_KEYFRAME * keyframes + _PHOTO * len(views) + _STEP * _steps(schedule, trains))
    if not isinstance(content, Capture):
        renders += _SFM_PHOTO * len(views)
    return float(renders * _trial_seconds(schedule.max_gaussians / size / viewfuls, viewfuls))


def _picks(pictures: Pictures) -> int:
    """About how many SfM will take."""
    least = MAX_UNTHINNED if pictures.names else _MIN_PICKS
    return (
        min(pictures.count, max(least, pictures.count // _FRAMES_A_PICK)) if pictures.thin else pictures.count
    )


def _steps(schedule: Schedule, trains: bool) -> float:
    """Counted as steps on full-size images."""
    colour = sum(schedule.shrink(step) ** -2 for step in range(schedule.steps)) if trains else 0
    return colour + schedule.feature_steps


def _spread(count: int) -> list[int]:
    return [int((probe + 0.5) * count / _PROBES) for probe in range(_PROBES)]


def _area(pinhole: Pinhole) -> int:
    return pinhole.width * pinhole.height


def _limited(pinhole: Pinhole, max_side: int) -> Pinhole:
    return pinhole.scaled(min(1, max_side / max(pinhole.width, pinhole.height)))


def _probed(
    photos: Sequence[PosedPhoto], max_side: int, scratch: Scratch
) -> tuple[list[MappingView], list[Depths]] | None:
    """Views without their pixels, and depths for a few, which is enough to tell how much the views share."""
    frame = camera_frame(photos)
    poses = (frame.camera_from_map(photo.camera_from_world.inverse()) for photo in photos)
    views = [
        MappingView(index, photo.name, _limited(photo.camera.pinhole, max_side), pose, scratch)
        for index, (photo, pose) in enumerate(zip(photos, poses, strict=True))
    ]
    ranked, ranks = ranked_by_pose(views), np.minimum(_PROBE_RANKS, len(views) - 1)
    chosen = np.unique([ranked(centre)[ranks] for centre in _spread(len(views))]).tolist()
    try:
        small = prepare_views([photos[index] for index in chosen], frame, _PROBE_SIDE, scratch)
    except InputError:  # too small to map
        return None
    depths = [_NO_DEPTHS] * len(views)
    for index, view, found in zip(chosen, small, triangulate(small, KeypointMatcher(small)), strict=True):
        in_camera = view.pinhole.lift(found.pixels, found.z)
        depths[index] = replace(found, pixels=views[index].pinhole.project(in_camera))
    return (views, depths) if any(len(found.z) for found in depths) else None


def _walk(
    count: int, size: tuple[int, int], settings: BuildSettings, scratch: Scratch
) -> tuple[list[MappingView], list[Depths]]:
    """Stands in for a place whose size is unknown: photos along a wall that is one picture's width away."""
    width, height = size
    pinhole = _limited(Pinhole(width, height, width, width, width / 2, height / 2), settings.max_side)
    poses = (Pose(np.eye(3), np.array([index * _NEW_A_PHOTO, 0, 0])) for index in range(count))
    wall = Depths(np.linspace(0.05, 0.95, 10)[:, None] * (pinhole.width, pinhole.height), np.ones(10))
    views, probes = (
        [MappingView(index, "", pinhole, pose, scratch) for index, pose in enumerate(poses)],
        _spread(count),
    )
    return views, [wall if index in probes else _NO_DEPTHS for index in range(count)]


def _trial_seconds(gaussians_a_viewful: float, viewfuls: float) -> float:
    """The best of a few renders, with their gradients, of part of a wall of Gaussians."""
    length = float(np.clip(viewfuls, 1, _MAX_VIEWFULS))
    count = min(round(gaussians_a_viewful * length), round(_area(_TRIAL) * length / 4))
    random = np.random.default_rng(0)
    pixels = random.random((count, 2)) * (_TRIAL.width * length, _TRIAL.height)
    spacing = math.sqrt(_area(_TRIAL) * length / count) / _TRIAL.fx
    wall = Gaussians(
        means=torch.from_numpy(_TRIAL.lift(pixels, random.uniform(0.9, 1.1, count))).float(),
        quats=torch.ones(count, 4),
        log_scales=torch.full((count, 3), math.log(spacing)),
        opacity_logits=torch.zeros(count),
        sh=torch.zeros(count, 4, 3),
        features=torch.zeros(count, 0),
    ).in_spatial_order()
    renderer, seconds = renderer_for(torch.device("cpu")), []
    for _ in range(6):
        trained, start = wall.map(lambda tensor: tensor.detach().requires_grad_()), time.perf_counter()
        renderer.render(trained, Viewpoint(Pose.identity(), _TRIAL)).colour.sum().backward()
        seconds.append(time.perf_counter() - start)
    return min(seconds)
