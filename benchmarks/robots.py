"""What robots send: rigs, and streams with odometry."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from benchmarks.bench import Bench, map_of, percent, print_table
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.images.photos import Photo, read_photo
from splathloc.geometry.pose import Pose, from_step, separation, to_step
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Query, RigView
from splathloc.localization.results import Localized, Result
from splathloc.localization.tracking.track import Track

_STEREO = "flight"  # its photos are named INSTANT_CAMERA.jpg
# With their tolerances in metres. Kitchen's queries have steps of a metre among short ones.
_STREAMS = {"garden": 0.25, "arcade": 0.25, "desk-stream": 0.05, "kitchen": 0.05}
_RIG_TOLERANCE = 0.05, 5.0
_DRIFT = 0.01
_ODOMETRY_FROM_WORLD = from_step([12, -3, 5, 0.4, -1.0, 0.3])


def rigs(bench: Bench) -> None:
    """Stereo pairs beside their single images, and what a request with four views costs."""
    if _STEREO in bench.names:
        pipeline, pairs, random = bench.pipeline(_STEREO), defaultdict(list), np.random.default_rng(0)
        for photo in bench.queries(_STEREO):
            pairs[photo.name.rpartition("_")[0]].append(photo)
        whole = [pair for pair in pairs.values() if len(pair) == 2]
        kinds = {
            "Single images": [(_query([photo]), photo) for pair in whole for photo in pair],
            "Pairs": [(_query(pair), pair[0]) for pair in whole],
            "Pairs, one image black": [(_query(pair, black=random.integers(2)), pair[0]) for pair in whole],
        }

        def row(label: str) -> list[object]:
            errors = np.array(
                [_error(_pose(pipeline.localize(query)), photo) for query, photo in kinds[label]]
            )
            within, (metres, degrees) = (errors <= _RIG_TOLERANCE).all(1).sum(), np.median(errors, 0)
            return [label, f"{within} of {len(errors)}", f"{100 * metres:.2f} / {degrees:.3f}"]

        print_table(
            f"A stereo rig, on {_STEREO}",
            ["Request", "Within 5 cm, 5 deg", "Median cm / deg"],
            map(row, kinds),
        )

    pipeline, photos = bench.pipeline(bench.main), bench.queries(bench.main)
    groups = [photos[first :: len(photos) // 4][:4] for first in range(len(photos) // 4)]
    seconds = np.array(
        [[_seconds(pipeline, each) for each in (group, *([photo] for photo in group))] for group in groups]
    )
    ratio = np.median(seconds[:, 0]) / np.median(seconds[:, 1:])
    print_table(f"The cost of a rig, on {bench.main}", ["Views", "In lone queries"], [[4, f"{ratio:.2f}"]])


def odometry(bench: Bench) -> None:
    """Streams whose odometry is the reference poses in another frame, with 1% of drift."""

    def rows() -> Iterator[list[object]]:
        for name in (name for name in _STREAMS if map_of(name) in bench.names):
            pipeline, photos = bench.pipeline(name), bench.queries(name)
            reported = drifting([photo.camera_from_world.inverse() for photo in photos])
            for label, black in (("none", ()), ("every fourth", range(3, len(photos), 4))):
                results = _followed(pipeline, photos, reported, black)
                transforms = [each.world_from_odometry and each.world_from_odometry.pose for each in results]
                errors = np.array(
                    [
                        _error(t and t @ own, photo)[0]
                        for t, own, photo in zip(transforms, reported, photos, strict=True)
                    ]
                )[2:]
                single = [
                    (pose := _pose(each)) and pose @ own.inverse()
                    for each, own in zip(results, reported, strict=True)
                ]
                jitter = _jitter(transforms, reported) / _jitter(single, reported)
                yield [
                    f"{name} ({len(photos)})",
                    label,
                    sum(isinstance(each, Localized) for each in results),
                    f"{percent(np.mean(errors <= _STREAMS[name]))} within {_STREAMS[name]} m",
                    f"{100 * np.median(errors):.1f}, {100 * errors.max():.1f}",
                    "{:.2f}, {:.2f}".format(*jitter),
                ]

    header = [
        "Stream (frames)",
        "Black frames",
        "Localized",
        "From the third frame on",
        "Median, worst cm",
        "Jitter over single frames': position, angle",
    ]
    print_table("Poses through world_from_odometry", header, rows())


def drifting(world_from_cameras: Sequence[Pose]) -> list[Pose]:
    """odometry_from_camera. Each step is 1% too long, and off in every way by as much again at random."""
    random, poses = np.random.default_rng(0), [_ODOMETRY_FROM_WORLD @ world_from_cameras[0]]
    for before, after in pairwise(world_from_cameras):
        step = to_step(before.inverse() @ after)
        sizes = np.repeat(np.linalg.norm(step.reshape(2, 3), axis=1), 3)
        poses.append(poses[-1] @ from_step(step + _DRIFT * (step + sizes * random.normal(0, 3**-0.5, 6))))
    return poses


def _followed(
    pipeline: Pipeline, photos: Sequence[PosedPhoto], reported: Sequence[Pose], black: Sequence[int]
) -> list[Result]:
    track, results = Track(pipeline.scene.info.scale), []
    for index, (photo, pose) in enumerate(zip(photos, reported, strict=True)):
        query = replace(_query([photo], 0 if index in black else None), odometry_from_camera=pose)
        results.append(track.update(query, pipeline.localize(track.predicted(query)), scene=pipeline.scene))
    return results


def _jitter(transforms: Sequence[Pose | None], reported: Sequence[Pose]) -> np.ndarray:
    """The root mean square of how far, and by how many degrees, a new transform moves the camera."""
    known = [(transform, pose) for transform, pose in zip(transforms, reported, strict=True) if transform]
    moves = [
        separation((old @ pose).inverse(), (new @ pose).inverse())
        for (old, _), (new, pose) in pairwise(known)
    ]
    return np.sqrt(np.mean(np.square(moves), 0))


def _query(photos: Sequence[PosedPhoto], black: int | None = None) -> Query:
    """The reference poses give the rig."""
    images = [read_photo(photo.path) for photo in photos]
    if black is not None:
        images[black] = Photo.from_array(np.zeros_like(images[black].pixels))
    others = (
        RigView(image, photo.camera, photos[0].camera_from_world @ photo.camera_from_world.inverse())
        for image, photo in zip(images[1:], photos[1:], strict=True)
    )
    return Query(images[0], photos[0].camera, other_views=tuple(others))


def _seconds(pipeline: Pipeline, photos: Sequence[PosedPhoto]) -> float:
    start = time.perf_counter()
    pipeline.localize(_query(photos))
    return time.perf_counter() - start


def _pose(result: Result) -> Pose | None:
    return result.world_from_camera if isinstance(result, Localized) else None


def _error(world_from_camera: Pose | None, photo: PosedPhoto) -> tuple[float, float]:
    return (
        separation(world_from_camera.inverse(), photo.camera_from_world)
        if world_from_camera
        else (np.inf, np.inf)
    )
