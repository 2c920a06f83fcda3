"""Capture -> Gaussians -> feature field -> place descriptors -> one block of a map."""

import hashlib
import math
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from splathloc.captures.capture import Capture
from splathloc.geometry.pose import MapFrame
from splathloc.mapping.depth.sky import mask_sky
from splathloc.mapping.depth.sparse_depth import camera_frame
from splathloc.mapping.depth.stereo import estimate_depth_grids
from splathloc.mapping.indexing.landmarks import find_landmarks
from splathloc.mapping.indexing.places import describe_places
from splathloc.mapping.indexing.render_quality import measure_renders
from splathloc.mapping.indexing.scene_info import framing_of, scene_info
from splathloc.mapping.indexing.symmetry import mirror_inliers
from splathloc.mapping.scratch import scratch_for
from splathloc.mapping.settings import BuildSettings
from splathloc.mapping.training.feature_field import FeatureField, encode_views
from splathloc.mapping.training.schedule import Schedule, plan
from splathloc.mapping.training.seeding import seed_gaussians
from splathloc.mapping.training.trainer import Trainer
from splathloc.mapping.training_set import TrainingSet, prepare_training_set
from splathloc.mapping.views import prepare_views
from splathloc.networks.stack import Networks, load_networks
from splathloc.scenes.look_alikes import find_twins
from splathloc.scenes.manifest import Manifest
from splathloc.scenes.scene_map import SceneMap, Views
from splathloc.scenes.store import publish_map
from splathloc.splats.gaussians import Gaussians


@dataclass(frozen=True, eq=False)
class BlockJob:
    """All that the build of one block needs."""

    capture: Capture
    settings: BuildSettings
    device: torch.device
    weights: Path | None = None
    vocabulary: Tensor | None = None  # the site's. Without one, the block fits its own
    splats: Gaussians | None = None  # in the capture's world frame. Only their features are then trained
    name: str = ""  # the capture's

    @property
    def fingerprint(self) -> str:
        """Differs whenever the files of an interrupted job would be wrong for this one."""
        networks = load_networks(self.settings.encoder, self.settings.place, self.device, self.weights)
        inputs = self.settings, networks.record, self.vocabulary, self.name
        return fingerprint(self.capture, *inputs, *(self.splats.tensors().values() if self.splats else ()))


def build_block(job: BlockJob, destination: Path) -> Manifest:
    """Writes it as a map of one block."""
    capture, settings, device, splats = job.capture, job.settings, job.device, job.splats
    networks = load_networks(settings.encoder, settings.place, device, job.weights)
    frame = camera_frame(capture.photos)
    with scratch_for(destination, job.fingerprint) as scratch:
        views = prepare_views(capture.photos, frame, settings.max_side, scratch)
        if splats is not None:
            settings = settings.model_copy(update={"correct_lens": False})  # they were trained without
        training_set = prepare_training_set(capture, views, frame, settings)
        schedule = plan(training_set.keyframes, training_set.depths, len(views), settings)
        sample = encode_views(training_set.views, networks.encoder, device, settings.seed)
        field = FeatureField(sample, settings.feature_channels)

        if splats is None:
            gaussians = _trained(training_set, field, schedule, settings, device)
        else:
            gaussians = in_map_frame(splats, training_set.frame).to(device)
        if splats is not None or settings.features == "lifted":
            gaussians = field.lifted(gaussians, training_set.keyframes)
            gaussians = field.fitted(gaussians, training_set.keyframes, schedule.feature_steps, settings.seed)

        vocabulary = networks.place.fit(sample, settings.seed) if job.vocabulary is None else job.vocabulary
        scene = _indexed(
            gaussians, field, vocabulary.to(device), training_set, networks, job, settings, schedule
        )
        return publish_map(scene, destination)


def _indexed(
    gaussians: Gaussians,
    field: FeatureField,
    vocabulary: Tensor,
    training_set: TrainingSet,
    networks: Networks,
    job: BlockJob,
    settings: BuildSettings,
    schedule: Schedule,
) -> SceneMap:
    capture, views, keyframes = job.capture, training_set.views, training_set.keyframes
    seen = measure_renders(gaussians, keyframes)
    landmarks, pose_misfit = find_landmarks(gaussians, training_set, networks.encoder)
    poses = [view.camera_from_map for view in views]
    info = scene_info(
        gaussians,
        poses,
        training_set.frame,
        unit=capture.unit,
        up=capture.up,
        earth=capture.earth,
        camera=training_set.camera,
        correction=training_set.correction,
        focal=float(np.median([math.sqrt(view.pinhole.fx * view.pinhole.fy) for view in views])),
        framing=framing_of([view.pinhole for view in views]),
        pose_misfit=pose_misfit,
        open_sky=settings.appearance and any(view.pixels().sky is not None for view in keyframes),
        networks=networks.record,
        preset=settings.preset,
        build=settings.model_dump() | {"steps": schedule.steps, "capture": job.name},
        quality=seen.quality(keyframes),
    )
    index = Views(
        tuple(view.name for view in views),
        np.array([pose.matrix[:3] for pose in poses]),
        seen.depths[training_set.keyframe_of_view],
        *describe_places(views, networks, vocabulary),
    )
    of_keyframes = index.descriptors[landmarks.view_of_keyframe.tolist()]
    landmarks = replace(
        landmarks,
        twins=find_twins(landmarks, index, info.focal),
        mirror_inliers=mirror_inliers(keyframes, landmarks, of_keyframes, networks, vocabulary),
    )
    return SceneMap(info, gaussians, field.decoder.detach(), vocabulary, index, landmarks)


def _trained(
    training_set: TrainingSet,
    field: FeatureField,
    schedule: Schedule,
    settings: BuildSettings,
    device: torch.device,
) -> Gaussians:
    estimate_depth_grids(training_set.keyframes, training_set.depths)
    if settings.appearance:
        mask_sky(training_set.views, training_set.keyframes, training_set.keyframe_of_view)
    start = seed_gaussians(
        training_set.keyframes, schedule.first_gaussians, settings.sh_degree, settings.seed
    ).to(device)
    if settings.features == "lifted":
        return Trainer(training_set.views, start, None, schedule, settings).run()
    start = field.lifted(start, training_set.keyframes)
    return Trainer(training_set.views, start, field, schedule, settings).run()


def in_map_frame(in_world: Gaussians, frame: MapFrame) -> Gaussians:
    means = torch.from_numpy(frame.points_to_map(in_world.means.cpu().double().numpy())).to(in_world.means)
    return replace(
        in_world, means=means, log_scales=in_world.log_scales - math.log(frame.scale)
    ).in_spatial_order()


def fingerprint(capture: Capture, *more: object) -> str:
    """Of all that a map takes from a capture, and of `more`."""
    digest = hashlib.sha256(capture.points.tobytes())
    for each in (version("splathloc"), capture.unit, capture.up, capture.earth, *more):
        digest.update(each.cpu().numpy().tobytes() if isinstance(each, Tensor) else ascii(each).encode())
    for photo in capture.photos:
        paths = photo.path, photo.mask, photo.sky, photo.depth and photo.depth.path
        stamps = [
            (path.stat().st_size, path.stat().st_mtime_ns) if path and path.exists() else None
            for path in paths
        ]
        digest.update(ascii((photo.name, photo.camera, stamps, photo.depth and photo.depth.unit)).encode())
        digest.update(photo.camera_from_world.matrix.tobytes() + photo.seen_points.tobytes())
    return digest.hexdigest()[:16]
