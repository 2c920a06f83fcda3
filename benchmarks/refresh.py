"""The ray-cast room, whose furniture keeps changing, refreshed with `extend --replace`."""

import shutil
from collections.abc import Iterator

import numpy as np

import splathloc
from benchmarks.bench import Bench, megabytes, print_table
from splathloc.demo.room import Room, mapping_poses, query_poses, room_camera
from splathloc.geometry.pose import Pose, from_step

_REFRESHES, _PHOTOS = 10, 24
_CAMERA = room_camera(320)


def refresh(bench: Bench) -> None:
    """A room mapped ten more times, each in a frame of its own: the map's size, and its frame's drift."""
    folder, random = bench.scratch / "maps" / "refreshed", np.random.default_rng(0)
    shutil.rmtree(folder, ignore_errors=True)
    how = {"preset": bench.preset, "device": bench.device, "unit": "m", "progress": False}

    def rows() -> Iterator[list[object]]:
        for turn in range(_REFRESHES + 1):
            room = Room.from_seed(1, table_moved=turn % 2 == 1, table_seed=turn // 2 or None)
            walk = [from_step(random.normal(0, 0.05, 6)) @ pose for pose in mapping_poses(_PHOTOS)]
            if turn:
                photos = _photos(room, walk, from_step(random.normal(0, 1, 6)))
                report = splathloc.extend(folder, photos, replace=True, **how)
            else:
                report = first = splathloc.build(_photos(room, walk), folder, **how)
            truth = query_poses(_PHOTOS)
            scored = splathloc.evaluate(folder, _photos(room, truth), device=bench.device, progress=False)
            errors = [
                score.world_from_camera.position - pose.inverse().position
                for score, pose in zip(scored.scores, truth, strict=True)
                if score.world_from_camera
            ]
            drift = np.linalg.norm(np.median(errors, axis=0)) / scored.scene_depth
            size = f"{megabytes(report.size_bytes)}, {report.size_bytes / first.size_bytes:.2f} times"
            yield [turn, report.blocks, size, scored.localized, scored.wrong_poses, f"{drift:.3%}"]

    header = ["Refresh", "Blocks", "Size", f"Poses of {_PHOTOS}", "Wrong", "Drift, of the scene depth"]
    print_table("A room refreshed with --replace", header, rows())


def _photos(room: Room, poses: list[Pose], own_from_room: Pose | None = None) -> list[splathloc.Photo]:
    moved = own_from_room or Pose.identity()
    return [splathloc.Photo(room.look(pose, _CAMERA)[0], _CAMERA, moved @ pose.inverse()) for pose in poses]
