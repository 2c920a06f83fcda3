"""Localizes posed photos one by one, never showing the pipeline their poses."""

import time
from collections.abc import Sequence

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.images.photos import read_photo
from splathloc.evaluation.metrics import Outcome
from splathloc.geometry.pose import Pose
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Query, Tracking
from splathloc.localization.results import NotLocalized, Stage
from splathloc.progress import track


def localize_all(pipeline: Pipeline, photos: Sequence[PosedPhoto]) -> list[Outcome]:
    return [localize_one(pipeline, photo) for photo in track(photos, "Localizing" if photos else None)]


def localize_one(pipeline: Pipeline, photo: PosedPhoto, tracked_to: Pose | None = None) -> Outcome:
    """`tracked_to` is a world_from_camera to which a track has led."""
    tracking = Tracking.FOLLOW if tracked_to else None
    start = time.perf_counter()
    query = Query(read_photo(photo.path), photo.camera, tracked_to, name=str(photo.path), tracking=tracking)
    decoding = time.perf_counter() - start
    result = pipeline.localize(query)
    seconds = time.perf_counter() - start
    timed = {Stage.DECODE: decoding, **result.seconds}
    stages = {stage.value: timed[stage] for stage in Stage if stage in timed}
    if isinstance(result, NotLocalized):
        return Outcome(photo, None, seconds, reason=result.reason.value, stage_seconds=stages)
    return Outcome(
        photo,
        result.world_from_camera,
        seconds,
        covariance=result.covariance,
        inliers=result.inliers,
        route=result.route.value,
        stage_seconds=stages,
        confidence=result.confidence,
        confirmed_share=result.confirmed_share,
    )
