"""The hloc recipe: match, triangulate at the known poses, then match and solve for each query.

Retrieval is perfect and free: the recipe is handed the mapping views nearest the true pose.
It runs in a process of its own, where every library may use every core.

python -m benchmarks.baseline map CAPTURE MODEL
python -m benchmarks.baseline localize MODEL QUERIES RESULTS.json
"""

import argparse
import json
import tempfile
import time
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import poselib
import pycolmap

from benchmarks.front_ends import FRONT_ENDS, Features, FrontEnd
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.read import read_capture
from splathloc.geometry.camera import to_colmap
from splathloc.geometry.pose import Pose

_PARTNERS = 6  # that each mapping view is matched with
_RETRIEVED = 5
_EPIPOLAR_ERROR = 4.0  # pixels, as in hloc
_RANSAC_ERROR = 8.0
_LOSS_SCALE = 2.0
_MIN_INLIERS = 15  # the recipe has no other verdict

Results = dict[str, tuple[list | None, float]]  # by photo, its world_from_camera and the seconds that it took


def nearest_first(world_from_camera: np.ndarray, views: np.ndarray, reach: float | None) -> np.ndarray:
    """Ranks (V, 4, 4) world_from_camera by distance plus angle.

    A distance of `reach` counts as a radian. The default, the capture's width, suits only a room.
    """
    centres, axes = views[:, :3, 3], views[:, :3, 2]
    distance = np.linalg.norm(centres - world_from_camera[:3, 3], axis=1) / (
        reach or np.linalg.norm(2 * centres.std(0))
    )
    return np.argsort(distance + np.arccos((axes @ world_from_camera[:3, 2]).clip(-1, 1)))


def build(photos: Sequence[PosedPhoto], model: Path, front_end: FrontEnd, reach: float | None = None) -> None:
    start = time.perf_counter()
    features = [front_end.extract(photo.path) for photo in photos]
    views = np.array([photo.camera_from_world.inverse().matrix for photo in photos])
    # In a video the very nearest views give no parallax, so the partners spread out as the capture grows.
    ranks = np.linspace(1, np.clip(len(photos) // 4, _PARTNERS, 30), _PARTNERS).astype(int)
    partners = [nearest_first(view, views, reach)[ranks[ranks < len(views)]] for view in views]
    pairs = sorted({(min(i, j), max(i, j)) for i, row in enumerate(partners) for j in row.tolist() if i != j})
    points = _triangulate(
        photos, features, {(i, j): front_end.match(features[i], features[j]) for i, j in pairs}
    )

    model.mkdir(parents=True, exist_ok=True)
    np.save(model / "views.npy", views)
    for index, (seen, xyz) in enumerate(zip(features, points, strict=True)):
        np.savez(model / f"view-{index}.npz", **vars(seen), points=xyz)
    (model / "seconds.txt").write_text(str(time.perf_counter() - start))


def _triangulate(
    photos: Sequence[PosedPhoto], features: Sequence[Features], matches: Mapping[tuple[int, int], np.ndarray]
) -> list[np.ndarray]:
    """For each photo, the (N, 3) point behind each keypoint, or NaN."""
    scene = pycolmap.Reconstruction()
    for number, photo in enumerate(photos, 1):
        camera, pose = to_colmap(photo.camera), pycolmap.Rigid3d(photo.camera_from_world.matrix[:3])
        camera.camera_id = number
        scene.add_camera_with_trivial_rig(camera)
        scene.add_image_with_trivial_frame(
            pycolmap.Image(photo.name, camera_id=number, image_id=number), pose
        )
    options = pycolmap.IncrementalPipelineOptions(extract_colors=False)
    options.triangulation.ignore_two_view_tracks = len(photos) > 60  # a sparse capture has few others
    options.max_extra_param = 100  # COLMAP would take a strong distortion for a failed calibration
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "matches.db")
        with pycolmap.Database.open(path) as database, pycolmap.DatabaseTransaction(database):
            for number, seen in enumerate(features, 1):
                database.write_camera(scene.cameras[number], use_camera_id=True)
                database.write_rig(scene.rigs[number], use_rig_id=True)
                database.write_frame(scene.frames[number], use_frame_id=True)
                database.write_image(scene.images[number], use_image_id=True)
                database.write_keypoints(number, seen.pixels)
            for (i, j), matched in matches.items():
                geometry = _verified(photos[i], photos[j], features[i], features[j], matched)
                database.write_two_view_geometry(i + 1, j + 1, geometry)
        scene = pycolmap.triangulate_points(scene, path, folder, folder, options=options)
    points = [np.full((len(seen.pixels), 3), np.nan) for seen in features]
    for point in scene.points3D.values():
        for sighting in point.track.elements:
            points[sighting.image_id - 1][sighting.point2D_idx] = point.xyz
    return points


def _verified(
    a: PosedPhoto, b: PosedPhoto, in_a: Features, in_b: Features, matches: np.ndarray
) -> pycolmap.TwoViewGeometry:
    """The matches that lie on their epipolar lines."""
    b_from_a = pycolmap.Rigid3d((b.camera_from_world @ a.camera_from_world.inverse()).matrix[:3])
    rays_a, rays_b = (
        np.column_stack([to_colmap(photo.camera).cam_from_img(seen.pixels[rows]), np.ones(len(rows))])
        for photo, seen, rows in zip((a, b), (in_a, in_b), matches.T, strict=True)
    )
    lines = rays_a @ pycolmap.essential_matrix_from_pose(b_from_a).T
    slack = _EPIPOLAR_ERROR / b.camera.pinhole.fx * np.hypot(lines[:, 0], lines[:, 1])
    inliers = matches[np.abs((lines * rays_b).sum(1)) < slack].astype(np.uint32)
    return pycolmap.TwoViewGeometry(
        config=pycolmap.TwoViewGeometryConfiguration.CALIBRATED, inlier_matches=inliers
    )


def localize(
    model: Path, photos: Sequence[PosedPhoto], front_end: FrontEnd, reach: float | None = None
) -> Results:
    views = np.load(model / "views.npy")
    stored = [dict(np.load(model / f"view-{index}.npz")) for index in range(len(views))]
    results = {}
    for photo in photos:
        retrieved = nearest_first(photo.camera_from_world.inverse().matrix, views, reach)[:_RETRIEVED]
        start = time.perf_counter()
        pose = _solve(photo, [stored[index] for index in retrieved], front_end)
        results[photo.name] = (pose.inverse().matrix.tolist() if pose else None), time.perf_counter() - start
    return results


def localize_with(model: Path, photos: Sequence[PosedPhoto], features: str, reach: float | None) -> Results:
    """For a worker process, which keeps its front end from call to call."""
    return localize(model, photos, _front_end(features), reach)


@cache
def _front_end(features: str) -> FrontEnd:
    return FRONT_ENDS[features]()


def _solve(photo: PosedPhoto, views: Sequence[dict[str, np.ndarray]], front_end: FrontEnd) -> Pose | None:
    query, found = front_end.extract(photo.path), []
    for view in views:
        ours, theirs = front_end.match(query, Features(view["pixels"], view["descriptors"], view["size"])).T
        found.append(np.hstack([query.pixels[ours], view["points"][theirs]]))
    pairs = np.vstack(found)  # (M, 5) a pixel and a point
    pairs = np.unique(pairs[np.isfinite(pairs).all(1)], axis=0)
    if len(pairs) < _MIN_INLIERS:
        return None
    camera = poselib.Camera(photo.camera.model, photo.camera.params, photo.camera.width, photo.camera.height)
    pose, info = poselib.estimate_absolute_pose(
        pairs[:, :2], pairs[:, 2:], camera, {"max_reproj_error": _RANSAC_ERROR}, {"loss_scale": _LOSS_SCALE}
    )
    return Pose(pose.R, pose.t) if info["num_inliers"] >= _MIN_INLIERS else None


def main() -> None:
    parser = argparse.ArgumentParser(description="The hloc recipe.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, paths in (("map", ["capture", "model"]), ("localize", ["model", "queries", "results"])):
        command = commands.add_parser(name)
        for path in paths:
            command.add_argument(path, type=Path)
        command.add_argument("--features", choices=FRONT_ENDS, default="sift")
        command.add_argument("--reach", type=float, help="the distance that counts as a radian in retrieval")
    command.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth query")
    arguments = parser.parse_args()
    pycolmap.logging.minloglevel = 2
    recipe = _front_end(arguments.features), arguments.reach
    if arguments.command == "map":
        build(read_capture(arguments.capture).photos, arguments.model, *recipe)
    else:
        photos = read_capture(arguments.queries, split="queries").photos[:: arguments.every]
        arguments.results.write_text(json.dumps(localize(arguments.model, photos, *recipe)))


if __name__ == "__main__":
    main()
