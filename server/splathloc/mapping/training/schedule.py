"""How long to train, at what size, and when to densify."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from splathloc.mapping.depth.triangulation import Depths
from splathloc.mapping.settings import BuildSettings
from splathloc.mapping.views import MappingView

_PIXELS_PER_GAUSSIAN = 14
_LEAST_VIEWFULS = 2.5  # a smaller place gets as many Gaussians as this one
# For each area that one photo covers. A small place gets more than the least, up to a total that grows with
# the images' size, since finer images need the geometry settled more finely.
_STEPS_PER_VIEWFUL = 120, 340
_SMALL_PLACE_STEPS, _USUAL_PIXELS = 560, 640 * 480
_FULL_SIZE_SHARE, _MIN_FULL_SIZE_STEPS = 0.3, 280
_MAX_EPOCHS = 30  # in a small place. More passes over a few photos sharpen no pose
_AVERAGED_EVERY = 3
GAUSSIAN_LIMIT = 6_000_000  # Gaussians; 3DGS has no limit, but memory has


@dataclass(frozen=True)
class Schedule:
    steps: int
    max_gaussians: int
    paper: bool

    @property
    def first_gaussians(self) -> int:
        """To start with under half as many saves a tenth of the training, and adds a quarter to the error."""
        return round(0.8 * self.max_gaussians)

    @property
    def feature_steps(self) -> int:
        """For features that are fitted to finished Gaussians."""
        return round(0.03 * self.steps)

    def shrink(self, step: int) -> int:
        """By what the images are divided. Small ones settle the geometry at a fraction of the cost."""
        full_size = max(_FULL_SIZE_SHARE * self.steps, min(_MIN_FULL_SIZE_STEPS, self.steps / 2))
        return 1 if self.paper or step >= self.steps - full_size else 2

    @property
    def densify_steps(self) -> range:
        """The paper's run of 30,000 steps densifies from 600 to 14,900."""
        if self.paper:
            return range(self.steps // 50, self.steps // 2, 100)[0 if self.steps >= 50 else 1 :]
        interval = max(20, self.steps // 20)
        return range(2 * interval, round(0.6 * self.steps), interval)

    @property
    def pruning_step(self) -> int:
        """Floaters go once no Gaussian is added any more, which leaves time to close the gaps."""
        return round(0.75 * self.steps)

    def is_averaged(self, step: int) -> bool:
        """Whether the Gaussians after this step count towards the result."""
        return not self.paper and step > self.pruning_step and (self.steps - 1 - step) % _AVERAGED_EVERY == 0

    def resets_opacity(self, step: int) -> bool:
        return self.paper and 0 < step < self.steps // 2 and step % 3000 == 0

    def sh_coefficients(self, step: int) -> int:
        degree = step * 30 // self.steps if self.paper else step * 6 // self.steps
        return (min(3, degree) + 1) ** 2


def plan(
    views: Sequence[MappingView], depths: Sequence[Depths], photos: int, settings: BuildSettings
) -> Schedule:
    """`views` are the keyframes among so many `photos`."""
    viewfuls = coverage(views, depths)
    pixels = np.median([view.pinhole.width * view.pinhole.height for view in views])
    least, most = np.multiply(_STEPS_PER_VIEWFUL, viewfuls)
    in_small_place = min(most, _MAX_EPOCHS * photos, _SMALL_PLACE_STEPS * max(1, pixels / _USUAL_PIXELS))
    steps = max(settings.effort * least, settings.effort**0.5 * in_small_place)
    gaussians = min(
        GAUSSIAN_LIMIT, settings.effort**0.5 * max(viewfuls, _LEAST_VIEWFULS) * pixels / _PIXELS_PER_GAUSSIAN
    )
    paper = settings.schedule == "paper"
    return Schedule(
        settings.steps or max(1, round(steps)),
        settings.max_gaussians or (GAUSSIAN_LIMIT if paper else max(1000, round(gaussians))),
        paper,
    )


def coverage(views: Sequence[MappingView], depths: Sequence[Depths]) -> float:
    """The scene's surface, in areas that one photo covers: each photo counts for what it does not share."""
    known = [(view, found) for view, found in zip(views, depths, strict=True) if len(found.z)]
    points, ranges = [], []
    for view, found in known[:: max(1, len(known) // 200)]:
        picks = np.linspace(0, len(found.z) - 1, 64).astype(int)
        points.append(found.points(view)[picks])
        ranges.append(found.z[picks])
    samples, z = np.concatenate(points), np.concatenate(ranges)
    witnesses = np.zeros(len(samples))
    for view in views:
        in_camera = view.camera_from_map.apply(samples)
        near = in_camera[:, 2].clip(1e-9)
        x, y = view.pinhole.project(np.c_[in_camera[:, :2], near]).T
        inside = (x >= 0) & (x <= view.pinhole.width) & (y >= 0) & (y <= view.pinhole.height)
        witnesses += inside * np.minimum(1, (z / near) ** 2)  # from further away, it adds less detail
    return len(views) * float(np.mean(1 / witnesses.clip(1)))
