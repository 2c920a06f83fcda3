"""The viewer: its coverage against real refusals, and its clicks against a known surface."""

from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.bench import Bench, print_table
from splathloc.captures.capture import PosedPhoto
from splathloc.captures.read import read_capture
from splathloc.demo.room import Room, mapping_poses, query_poses, room_camera
from splathloc.evaluation.run import localize_all
from splathloc.localization.pipeline import Pipeline
from splathloc.scenes.store import load_map
from splathloc.viewer.coverage import GOOD, POOR, Coverage, Keyframes
from splathloc.viewer.display import MapDisplay
from splathloc.viewer.page_frame import PageFrame

_WALKS = "garden", "arcade"
_ROOM_PHOTOS, _ROOM_WIDTH = 24, 640
_CLICKED_VIEWS, _CLICK_SPACING = 5, 80  # pixels


def viewer(bench: Bench) -> None:
    """Refusals by the colour of the coverage on the two walks, and how far clicks miss in a room."""
    header = ["Map", "Green", "Yellow", "Red"]
    print_table("Refusals, by the coverage at the reference pose", header, _coverage_rows(bench))
    misses = 100 * _click_misses(bench)
    row = [len(misses), *(f"{miss:.1f}" for miss in np.quantile(misses, [0.5, 0.9], method="higher"))]
    print_table("How far a click is from the true surface", ["Clicks", "Median cm", "90th percentile"], [row])


def refusals_by_coverage(pipeline: Pipeline, queries: Sequence[PosedPhoto]) -> list[str]:
    """Among the queries whose petal is green, yellow and red."""
    scene = pipeline.scene
    frame = PageFrame.of(scene)
    coverage = Coverage(Keyframes.of_block(scene, frame), scene.info.mapping_camera.pinhole)
    poses = (frame.pose(photo.camera_from_world.inverse()) for photo in queries)
    overlaps = np.concatenate([coverage.overlaps(pose.translation, pose.rotation[None]) for pose in poses])
    colours = np.digitize(overlaps, [GOOD, POOR])
    refused = np.array([outcome.world_from_camera is None for outcome in localize_all(pipeline, queries)])
    return [f"{refused[colours == colour].sum()} of {np.sum(colours == colour)}" for colour in range(3)]


def _coverage_rows(bench: Bench) -> Iterator[list[str]]:
    """A map of a walk's middle third leaves many queries outside it."""
    for name in (name for name in _WALKS if name in bench.names):
        photos, queries = read_capture(bench.scenes / name / "mapping").photos, bench.queries(name)
        middle = photos[len(photos) // 3 : 2 * len(photos) // 3]
        partial = load_map(bench.map(f"{name}-middle", middle)[0])
        for label, scene in ((f"all {len(photos)}", name), (f"the middle {len(middle)}", partial)):
            yield [f"{name}, {label} photos", *refusals_by_coverage(bench.pipeline(scene), queries)]


def _click_misses(bench: Bench) -> np.ndarray:
    """In metres, for a grid of pixels in several views. A click that meets nothing misses without bound."""
    room, camera = Room.from_seed(1), room_camera(_ROOM_WIDTH)
    photos = room.photograph(mapping_poses(_ROOM_PHOTOS), camera, bench.scratch / "captures" / "room-photos")
    scene = load_map(bench.map("clicked-room", photos)[0])
    frame = PageFrame.of(scene)
    splats, misses = MapDisplay.of(scene, frame).splats, []
    grid = np.indices((camera.width // _CLICK_SPACING, camera.height // _CLICK_SPACING)).reshape(2, -1).T
    pixels = _CLICK_SPACING * grid + _CLICK_SPACING // 2
    for camera_from_world in query_poses(_CLICKED_VIEWS):
        world_from_camera, depth = camera_from_world.inverse(), room.look(camera_from_world, camera)[1]
        eye = frame.from_world(world_from_camera.translation)
        in_camera = camera.pinhole.lift(pixels + 0.5, depth[pixels[:, 1], pixels[:, 0]])
        for truth in frame.from_world(world_from_camera.apply(in_camera)):
            hit = splats.hit(eye, (truth - eye) / np.linalg.norm(truth - eye))
            misses.append(np.inf if hit is None else frame.unit * np.linalg.norm(hit - truth))
    return np.array(misses)
