"""Fits Gaussians to the photos: the paper's section 3.1, with depths and exposures added."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import cv2
import numpy as np
import torch
from torch import Tensor

from splathloc.mapping.depth.stereo import DepthGrid
from splathloc.mapping.settings import BuildSettings
from splathloc.mapping.training.adam import adam_step
from splathloc.mapping.training.appearance import against_sky, as_the_map_would_show
from splathloc.mapping.training.feature_field import FeatureField
from splathloc.mapping.training.floaters import vote
from splathloc.mapping.training.losses import photometric_loss
from splathloc.mapping.training.optimizer import GaussianOptimizer
from splathloc.mapping.training.schedule import Schedule
from splathloc.mapping.training.targets import KnownDepths, Target, Targets
from splathloc.mapping.views import MappingView
from splathloc.progress import track
from splathloc.splats.backends import renderer_for
from splathloc.splats.gaussians import Gaussians
from splathloc.splats.renderer import FAINT, Footprint, Render, Viewpoint

CHECKPOINT_SECONDS = 20.0
_CHECKPOINT = "training"
_SKY_WEIGHT = 0.2
_SETTLED_SHARE = 0.15  # of the steps, after which a render is good enough to judge a photo by
_HOLE_WEIGHT = 0.1  # beside the depth error
_MAX_DEPTH_ERROR = 0.05  # relative; a known depth further off than this pulls ever less
_PAPER_RATES = {
    "means": 1.6e-4,
    "log_scales": 5e-3,
    "quats": 1e-3,
    "opacity_logits": 0.05,
    "sh": 2.5e-3,
    "features": 1e-3,
}
_OUTDOOR_RATES = _PAPER_RATES | {"means": 1.6e-5, "log_scales": 1e-3}
_LAST_PAPER_RATE = 1.6e-6  # of the means
_PAPER_PULL = {"indoor": 2e-4, "outdoor": 4e-4}  # the screen gradient above which a Gaussian is doubled
# A fiftieth of the paper's steps needs far larger ones.
_RATES = _PAPER_RATES | {"log_scales": 3e-2, "quats": 2e-2, "opacity_logits": 0.1, "sh": 3e-2}
_POSITION_RATES = 0.65, 0.05  # the first and the last, in pixels at the scene's depth
_OVERDRAW_WEIGHT, _OVERDRAW_EVERY = 0.001, 3  # ten times as much renders a quarter faster, and errs 5% more
_DECODER_RATE, _EXPOSURE_RATE = 6.25e-5, 5e-3
_SPLIT_ABOVE, _MIN_OPACITY = 0.002, 0.03  # scene depths (about a pixel); what is fainter is pruned


class Trainer:
    """With a `field`, features and their decoder are trained jointly with the colours."""

    def __init__(
        self,
        views: Sequence[MappingView],
        start: Gaussians,
        field: FeatureField | None,
        schedule: Schedule,
        settings: BuildSettings,
    ) -> None:
        self._views, self._targets, self._field = views, Targets(views), field
        self._schedule, self._settings = schedule, settings
        self._device = start.means.device
        self._renderer = renderer_for(self._device)
        self._optimizer = GaussianOptimizer(start)
        # For each view its gains and biases, then their two Adam moments.
        self._exposures = torch.zeros(len(views), 3, 2, 3, device=self._device)
        self._exposures[:, 0, 0] = 1
        self._neutral = self._exposures[0, 0].clone()
        centres = np.array([view.camera_from_map.inverse().translation for view in views])
        # 3DGS's extent. The cameras may stand close together, so it is at least the viewing distance.
        self._extent = max(1.0, 1.1 * float(np.linalg.norm(centres - centres.mean(0), axis=1).max()))

    def run(self) -> Gaussians:
        first, saved = self._restore(), time.monotonic()
        for step in track(range(first, self._schedule.steps), "Training"):
            self._step(step)
            if time.monotonic() - saved > CHECKPOINT_SECONDS:
                self._save(step + 1)
                saved = time.monotonic()
        self._save(self._schedule.steps)
        return self._optimizer.result

    def _step(self, step: int) -> None:
        schedule, optimizer = self._schedule, self._optimizer
        epoch, place = divmod(step, len(self._views))
        index = np.random.default_rng([self._settings.seed, epoch]).permutation(len(self._views))[place]
        view, target = self._views[index], self._targets.get(index, schedule.shrink(step))
        viewpoint = Viewpoint(view.camera_from_map, target.pinhole)
        viewpoint = viewpoint if schedule.paper else replace(viewpoint, faintest=FAINT)
        footprint = Footprint() if step < schedule.densify_steps.stop else None
        field = self._field if schedule.shrink(step) == 1 else None

        render = self._renderer.render(
            optimizer.gaussians, viewpoint, features=bool(field), footprint=footprint
        )
        exposure = self._exposures[index, 0].clone().requires_grad_()
        loss = self._image_loss(render, target, exposure, step) + self._depth_loss(render, target.depths)
        if field:
            loss = loss + field.loss(render, view)
        loss.backward()

        if not schedule.paper and step % _OVERDRAW_EVERY == 0:
            optimizer.penalize_overdraw(view.viewpoint, _OVERDRAW_EVERY * _OVERDRAW_WEIGHT)
        optimizer.step(step, self._rates(step))
        if field:
            field.step_decoder(_DECODER_RATE)
        if self._settings.exposure and exposure.grad is not None:
            adam_step(
                self._exposures[index, 0],
                exposure.grad,
                self._exposures[index, 1:],
                torch.tensor(_EXPOSURE_RATE),
            )
            # Only differences in exposure are real. Left free, their mean drifts and the colours with it.
            self._exposures[:, 0] -= self._exposures[:, 0].mean(0) - self._neutral
        if footprint:
            optimizer.observe(footprint, viewpoint.pinhole)
        if step in schedule.densify_steps:
            self._densify(step)
        if self._settings.appearance and step == schedule.pruning_step:
            keyframes = [view for view in self._views if DepthGrid.of(view)]
            votes = vote(optimizer.gaussians.map(Tensor.detach), keyframes)
            optimizer.remove(votes.floaters | votes.hidden)
        if schedule.resets_opacity(step):
            optimizer.reset_opacity(0.01)
        if schedule.is_averaged(step):
            optimizer.average()

    def _image_loss(self, render: Render, target: Target, exposure: Tensor, step: int) -> Tensor:
        def on_device(plane: np.ndarray) -> Tensor:
            return torch.from_numpy(plane).to(self._device)

        colour, keep, sky = target.colour, target.keep, target.sky
        if self._settings.appearance and target.sky_colour is not None:
            render = against_sky(render, target.sky_colour, exposure)
        if self._settings.appearance and step >= _SETTLED_SHARE * self._schedule.steps:
            colour, keep = as_the_map_would_show(target, render, exposure)
        photo = on_device(np.stack(cv2.split(colour)))
        loss = photometric_loss(
            render.colour, photo, None if keep is None else on_device(keep.view(np.uint8)), exposure
        )
        if sky is not None:
            loss = loss + _SKY_WEIGHT * (render.alpha * on_device(sky)).mean()
        return loss

    def _depth_loss(self, render: Render, known: KnownDepths | None) -> Tensor | float:
        """Holds the surface at the estimated depths, and keeps it opaque there."""
        if known is None or not self._settings.depth_weight:
            return 0.0
        at = torch.from_numpy(known.at).to(self._device)
        inverse, weights = (
            torch.from_numpy(each).to(render.depth) for each in (known.inverse, known.weights)
        )
        error = (render.depth.flatten().index_select(0, at) * inverse - 1).abs()
        holes = 1 - render.alpha.flatten().index_select(0, at)
        misfit = weights * _MAX_DEPTH_ERROR * (error / _MAX_DEPTH_ERROR).log1p() + _HOLE_WEIGHT * holes
        return self._settings.depth_weight * misfit.sum() / known.cells

    @cached_property
    def _focal(self) -> float:
        return float(np.median([view.pinhole.fx for view in self._views]))

    def _rates(self, step: int) -> dict[str, Tensor]:
        progress = step / self._schedule.steps
        if self._schedule.paper:
            first = _OUTDOOR_RATES if self._settings.environment == "outdoor" else _PAPER_RATES
            rates = first | {
                "means": self._extent * first["means"] ** (1 - progress) * _LAST_PAPER_RATE**progress
            }
        else:
            settling, (first_rate, last_rate) = 0.15 ** max(0, 2 * progress - 1), _POSITION_RATES
            rates = {name: rate * settling for name, rate in _RATES.items()} | {
                "means": first_rate ** (1 - progress) * last_rate**progress / self._focal
            }
        sh = torch.full((self._optimizer.gaussians.sh.shape[1], 1), rates["sh"] / 20)
        sh[0], sh[self._schedule.sh_coefficients(step) :] = rates["sh"], 0
        return {name: torch.tensor(rate) for name, rate in rates.items()} | {"sh": sh}

    def _densify(self, step: int) -> None:
        schedule, count, seed = self._schedule, len(self._optimizer.gaussians), self._settings.seed + step
        if schedule.paper:
            max_scale = 0.1 * self._extent if step > 3000 else np.inf
            pull = _PAPER_PULL[self._settings.environment]
            self._optimizer.densify(schedule.max_gaussians, pull, 0.01 * self._extent, max_scale, 0.005, seed)
        else:
            rounds_left = len(schedule.densify_steps) - schedule.densify_steps.index(step)
            target = round(count * (schedule.max_gaussians / count) ** (1 / max(1, rounds_left - 1)))
            self._optimizer.densify(target, 0.0, _SPLIT_ABOVE, np.inf, _MIN_OPACITY, seed)

    def _save(self, step: int) -> None:
        state = self._optimizer.state() | {
            "step": np.array([step]),
            "exposures": self._exposures.cpu().numpy(),
        }
        self._views[0].scratch.save(_CHECKPOINT, state | (self._field.state() if self._field else {}))

    def _restore(self) -> int:
        scratch = self._views[0].scratch
        if not scratch.has(_CHECKPOINT):
            return 0
        state = scratch.load(_CHECKPOINT)
        self._optimizer = GaussianOptimizer.from_state(state, self._device)
        self._exposures = torch.from_numpy(state["exposures"]).to(self._device)
        if self._field:
            self._field.restore(state)
        return int(state["step"][0])
