"""`localize --map`: answers from a map loaded in this process."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from splathloc import threads
from splathloc.captures.calibration import to_stderr
from splathloc.captures.images.photos import Photo, read_photo
from splathloc.cli.answers import Answer, Fix, OdometryState, Refusal
from splathloc.cli.hints import Hints
from splathloc.cli.overlays import Overlays
from splathloc.cli.shots import ImageSequence, Shot
from splathloc.config import load_settings
from splathloc.devices import resolve_device
from splathloc.errors import InputError
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Query, RigView
from splathloc.localization.results import NotLocalized, Stage
from splathloc.localization.settings import LocalizationSettings
from splathloc.localization.tracking.track import Track
from splathloc.scenes.store import open_map
from splathloc.service.rpc.advice import ADVICE


def load_pipeline(
    folder: Path, preset: str | None, config: Path | None, device: str, weights: Path | None
) -> Pipeline:
    settings = load_settings(LocalizationSettings, config, "localization", preset=preset and str(preset))
    threads.configure()
    pipeline = Pipeline(open_map(folder), settings, device=resolve_device(device), weights=weights)
    pipeline.warm_up()
    return pipeline


@dataclass(frozen=True, eq=False)
class FromMap:
    pipeline: Pipeline
    scene: str
    hints: Hints
    overlays: Overlays | None = None

    def __post_init__(self) -> None:
        if self.hints.gravity_sigma_deg and self.pipeline.scene.info.up is None:
            to_stderr("The map does not know which way is up, so --gravity-sigma has no effect.")

    def answers(self, sequence: ImageSequence) -> Iterator[Answer]:
        depth = self.pipeline.scene.info.scale
        track = Track(depth)
        for shot in sequence.shots:
            try:
                yield self._answer(shot, track if sequence.tracked else Track(depth))
            except InputError as error:
                yield Answer(shot, error=str(error))

    def _answer(self, shot: Shot, track: Track) -> Answer:
        start = time.perf_counter()
        (photo, name), views = _read(shot), []
        for other in shot.others_to_send:
            assert other.camera  # a rig has calibrated them all
            pixels, label = _read(other)
            views.append(RigView(pixels, other.camera, shot.camera_from(other), label))
        decoding = time.perf_counter() - start
        query = Query(
            photo,
            shot.camera,
            gravity=self.hints.gravity_of(shot),
            refine_focal=self.hints.refine_focal,
            focal_sigma=self.hints.focal_sigma,
            name=name,
            gravity_sigma_deg=self.hints.gravity_sigma_deg,
            near=self.hints.near,
            other_views=tuple(views),
            odometry_from_camera=shot.odometry_from_camera,
        )
        result = self.pipeline.localize(track.predicted(query, shot.time))
        result = track.update(query, result, shot.time, self.pipeline.scene)
        seconds = time.perf_counter() - start
        if self.overlays:
            self.overlays.write(shot.name, query, result)
        stages = {stage.value: spent for stage, spent in {Stage.DECODE: decoding, **result.seconds}.items()}
        status = result.odometry_status
        state = (
            OdometryState(status.value, result.world_from_odometry, result.odometry_scale) if status else None
        )
        timed = shot, seconds, stages, self.scene, self.pipeline.scene.info.frame_id
        if isinstance(result, NotLocalized):
            refusal = Refusal(result.reason.value, ADVICE[result.reason], result.nearest_view, result.inliers)
            return Answer(*timed, refusal=refusal, odometry=state)
        fix = Fix(
            result.world_from_camera,
            result.covariance,
            result.inliers,
            result.reprojection_error,
            str(result.camera),
            result.route.value,
            result.evidence.value,
            result.confirmed_share,
            result.geopose,
            result.geopose_accuracy,
            result.confidence,
        )
        return Answer(*timed, fix, odometry=state)


def _read(shot: Shot) -> tuple[Photo, str]:
    """The photo, and what to call it in an error."""
    if isinstance(shot.image, InputError):
        raise shot.image
    return (
        (read_photo(shot.image), str(shot.image)) if isinstance(shot.image, Path) else (shot.image, shot.name)
    )
