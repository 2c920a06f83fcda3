"""Matches the photos, and writes the links that are believed to the database that the mappers read.

There, a photo's image id is its index plus one.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import pycolmap

from splathloc.captures.images.panorama import MODEL
from splathloc.captures.sfm import pairs
from splathloc.captures.sfm.features import Features
from splathloc.captures.sfm.pairs import Pair
from splathloc.captures.sfm.staging import Staged
from splathloc.progress import track
from splathloc.threads import in_parallel

Geometries = dict[Pair, pycolmap.TwoViewGeometry]

_MIN_SIFT, _MIN_LEARNED = 15, 40  # inliers; unrelated photos reach about 30 learned ones
_TRIALS = 20, 200  # of RANSAC. Few matches are wrong, and a homography that does not exist would use up all
_BATCH = 64  # pairs between two writes
_GUESSED_FOCAL = 0.9  # of the longer side; phones' main cameras have 0.7 to 0.9


@dataclass(frozen=True)
class ViewGraph:
    database: Path
    links: set[Pair]
    doubted: set[Pair]  # they match, but perhaps only look alike


def match_photos(staged: Sequence[Staged], work: Path, seed: int) -> ViewGraph:
    features, cameras = Features(staged, work), _cameras(staged)
    options = pycolmap.TwoViewGeometryOptions()
    options.ransac.random_seed = seed
    options.ransac.min_num_trials, options.ransac.max_num_trials = _TRIALS

    def verified(pair: Pair, matches: np.ndarray) -> pycolmap.TwoViewGeometry:
        first, second = ((cameras[photo], features.pixels(photo)) for photo in pair)
        return pycolmap.estimate_two_view_geometry(*first, *second, matches.astype(np.uint32), options)

    def with_sift(pair: Pair) -> pycolmap.TwoViewGeometry:
        return verified(pair, features.sift_matches(*pair))

    def with_both(pair: Pair) -> pycolmap.TwoViewGeometry:
        if len(found := features.learned_matches(*pair)) < _MIN_LEARNED:
            return pycolmap.TwoViewGeometry()
        return verified(pair, np.r_[found, by_sift[pair].inlier_matches] if pair in by_sift else found)

    similar = pairs.most_similar(features.places(seed))
    by_sift = _cached_matches(
        with_sift, pairs.for_sift(similar), _MIN_SIFT, work / "sift.db", "Matching photos"
    )
    inliers = {pair: len(geometry.inlier_matches) for pair, geometry in by_sift.items()}
    weak = pairs.for_learned(similar, inliers)
    by_both = _cached_matches(with_both, weak, _MIN_LEARNED, work / "learned.db", "Matching weak pairs")
    matched = by_sift | {
        pair: each for pair, each in by_both.items() if len(each.inlier_matches) >= inliers.get(pair, 0)
    }

    def span(photo: int, keypoints: np.ndarray) -> float:
        hull = cv2.convexHull(features.pixels(photo)[keypoints].astype(np.float32))
        return cv2.contourArea(hull) / (staged[photo].width * staged[photo].height)

    spans = {pair: min(map(span, pair, each.inlier_matches.T)) for pair, each in matched.items()}
    links = pairs.believed(pairs.clips_of([photo.name for photo in staged]), inliers, spans)
    _write(work / "graph.db", staged, cameras, features, {pair: matched[pair] for pair in sorted(links)})
    return ViewGraph(work / "graph.db", links, matched.keys() - links)


def _cached_matches(
    match: Callable[[Pair], pycolmap.TwoViewGeometry],
    wanted: Collection[Pair],
    min_inliers: int,
    path: Path,
    description: str,
) -> Geometries:
    """Of the pairs that match. A database keeps them all, so a second run resumes."""
    with pycolmap.Database.open(path) as database:
        new = [(a, b) for a, b in sorted(wanted) if not database.exists_two_view_geometry(a + 1, b + 1)]
        for start in track(range(0, len(new), _BATCH), description if new else None):
            batch = new[start : start + _BATCH]
            for (a, b), geometry in zip(batch, in_parallel(match, batch, None), strict=True):
                database.write_two_view_geometry(a + 1, b + 1, geometry)
        found = {(a, b): database.read_two_view_geometry(a + 1, b + 1) for a, b in sorted(wanted)}
    return {pair: each for pair, each in found.items() if len(each.inlier_matches) >= min_inliers}


def _cameras(staged: Sequence[Staged]) -> list[pycolmap.Camera]:
    """For each photo. Those of one size and one EXIF focal length or zoom share theirs."""
    cameras, texts = dict[str, pycolmap.Camera](), list(map(_starting_camera, staged))
    for photo, text in zip(staged, texts, strict=True):
        if text not in cameras:
            model, _, _, *params = text.split()
            camera = pycolmap.Camera(model=model, width=photo.width, height=photo.height)
            camera.params, camera.camera_id = list(map(float, params)), len(cameras) + 1
            camera.has_prior_focal_length = bool(photo.camera or photo.focal)
            cameras[text] = camera
    return [cameras[text] for text in texts]


def _starting_camera(photo: Staged) -> str:
    size = f"{photo.width} {photo.height}"
    if photo.camera == MODEL:
        return f"{MODEL} {size} {size}"
    focal = photo.focal or _GUESSED_FOCAL * photo.zoom * max(photo.width, photo.height)
    return photo.camera or f"SIMPLE_RADIAL {size} {focal} {photo.width / 2} {photo.height / 2} 0"


def _write(
    path: Path,
    staged: Sequence[Staged],
    cameras: Sequence[pycolmap.Camera],
    features: Features,
    links: Mapping[Pair, pycolmap.TwoViewGeometry],
) -> None:
    for stale in path.parent.glob(f"{path.name}*"):
        stale.unlink()
    with pycolmap.Database.open(path) as database:
        for index, (photo, camera) in enumerate(zip(staged, cameras, strict=True)):
            if not database.exists_camera(camera.camera_id):
                database.write_camera(camera, use_camera_id=True)
            image = pycolmap.Image(name=photo.file, camera_id=camera.camera_id, image_id=index + 1)
            database.write_image(image, use_image_id=True)
            database.write_keypoints(index + 1, features.pixels(index).astype(np.float32))
        for (a, b), geometry in links.items():
            database.write_matches(a + 1, b + 1, geometry.inlier_matches)
            database.write_two_view_geometry(a + 1, b + 1, geometry)
