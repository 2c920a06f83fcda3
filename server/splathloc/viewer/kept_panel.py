"""Where a server localized and refused the frames that it has kept, so where to scan again."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from string import ascii_uppercase

import numpy as np
from scipy.spatial import KDTree

from splathloc.captures.kept import RECORD, KeptFrame
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose
from splathloc.scenes.anchors import read_anchors
from splathloc.viewer import drawing, markup
from splathloc.viewer.display import MapDisplay
from splathloc.viewer.page_frame import DEPTH
from splathloc.viewer.panel import Context, Panel
from splathloc.viewer.refusals import Answered, by_reason, positions

MAX_FRAMES = 5000  # the latest
_PLACES, _PLACE_RADIUS = 10, 0.5 * DEPTH


@dataclass(frozen=True, eq=False)
class PlacedFrame:
    """In the page's frame."""

    frame: Answered
    record: KeptFrame
    position: np.ndarray  # (3,) NaN if it is unknown
    page_from_camera: Pose | None


class KeptPanel(Panel):
    def __init__(
        self,
        context: Context,
        display: MapDisplay,
        folder: Path,
        localize: Callable[[str, bytes, Camera | None], None],
    ) -> None:
        super().__init__(context)
        self._folder, self._localize = folder, localize
        self._own = (
            folder / (context.folder if context.folder.is_symlink() else context.folder.resolve()).name
        )
        self._views = {name: self.frame.to_world(point) for name, point in display.photo_positions.items()}
        self._clips: dict[tuple[str, ...], list[PlacedFrame]] | None = None  # by the names of their records
        self._places: dict[str, list[PlacedFrame]] = {}
        self._tried = 0
        with self.gui.add_folder("Kept frames"):
            self._summary = self.gui.add_html("")
            self._current = self.gui.add_checkbox("This version only", False)
            self._place = self.gui.add_dropdown("Place", [""])
            self.report = self.gui.add_html("")
            self._try = self.button("Try a refused frame from there", self._try_next)
        for control in (self._current, self._place):
            control.on_update(lambda _: self.attempt(self._draw))

    def follow_files(self) -> None:
        before = self._clips or {}
        self._folder = self._own if self._own.is_dir() else self._folder  # it is made at the first refusal
        clips = {names: before.get(names) or self._read(names) for names in _latest_clips(self._folder)}
        if self._clips is None or clips.keys() != before.keys():
            self._clips = clips
            self._draw()

    def _read(self, names: tuple[str, ...]) -> list[PlacedFrame]:
        """Poses in an earlier frame of the map move as its anchors do. Those in any other are ignored."""
        changes, read = read_anchors(self.context.folder).frames(self.info.frame_id), []
        for name in names:
            with suppress(FileNotFoundError, ValueError):  # it has aged out, or is damaged
                record = KeptFrame.model_validate_json((self._folder / name).read_bytes())
                read.append((_answered(name, record, changes.get(record.map_frame_id)), record))
        frames = [frame for frame, _ in read]
        # Calls outside a stream may come from different devices, so their order says nothing.
        walks = [frames] if all(record.streamed for _, record in read) else [[frame] for frame in frames]
        points = self.frame.from_world(np.concatenate([positions(walk, self._views) for walk in walks]))
        return [
            PlacedFrame(
                frame, record, point, frame.world_from_camera and self.frame.pose(frame.world_from_camera)
            )
            for (frame, record), point in zip(read, points, strict=True)
        ]

    def _draw(self) -> None:
        every = [kept for clip in reversed((self._clips or {}).values()) for kept in clip]
        current = [kept for kept in every if kept.record.map_version == self.context.scene.version]
        chosen = current if self._current.value else every
        refused = [kept for kept in chosen if kept.frame.reason]
        poses = [kept.page_from_camera for kept in chosen if kept.page_from_camera]
        points = np.reshape([kept.position for kept in refused], (-1, 3))

        drawing.clear(self.canvas, "/kept")
        cameras = drawing.frustums(poses, self.info.mapping_camera.pinhole, 0.06 * DEPTH)
        drawing.lines(self.canvas, "/kept/localized", cameras, drawing.COLOURS["localized"], 2)
        drawing.refusals(self.canvas, "/kept/refused", points)
        self._places = {}
        for letter, (centre, members) in zip(ascii_uppercase[:_PLACES], _clusters(points), strict=False):
            self._places[letter] = [refused[number] for number in members]
            drawing.label(self.canvas, f"/kept/{letter}", f"{letter}: {len(members)} refused", centre)
        unknown = [kept for kept in refused if np.isnan(kept.position[0])]
        self._places |= {"Unknown": unknown} if unknown else {}

        legend = [
            (drawing.COLOURS["refused"], f"{len(refused)} refused, {len(unknown)} of them at no known place"),
            (drawing.COLOURS["localized"], f"{len(chosen) - len(refused)} localized before and after those"),
        ]
        notes = [] if every else [f"Neither {self._own} nor its parent holds frames yet."]
        notes += [f"These are of the latest {MAX_FRAMES:,} frames."] if len(every) >= MAX_FRAMES else []
        self._summary.content = "".join([markup.legend(legend), *map(markup.paragraph, notes)])
        self._current.visible = len(current) < len(every)
        self._place.visible = bool(self._places)
        self._try.visible = bool(self._places) and self.context.web.on_loopback
        if self._places and self._place.options != tuple(self._places):
            self._place.options = tuple(self._places)
        self.say(by_reason(kept.frame for kept in self._places.get(self._place.value, ())))

    def _try_next(self) -> None:
        """In the map as it is now. These are people's photos, so they stay on this machine."""
        if self.context.web.on_loopback and (there := self._places.get(self._place.value)):
            kept, self._tried = there[self._tried % len(there)], self._tried + 1
            camera = Camera.from_string(kept.record.camera) if kept.record.camera else None
            self._localize(kept.frame.name, (self._folder / kept.frame.name).read_bytes(), camera)


def _latest_clips(folder: Path) -> Iterator[tuple[str, ...]]:
    """The records of each, in their order."""
    room = MAX_FRAMES
    for clip in sorted(folder.iterdir() if folder.is_dir() else (), reverse=True):
        with suppress(FileNotFoundError, NotADirectoryError):
            names = sorted(
                f"{clip.name}/{file.name}" for file in clip.iterdir() if file.name.endswith(RECORD)
            )
            yield tuple(names[-room:])
            if (room := room - len(names)) <= 0:
                return


def _answered(name: str, record: KeptFrame, change: tuple[float, Pose] | None) -> Answered:
    """`change` is the scale and the motion from the record's frame to the map's."""
    image = name.removesuffix(RECORD) + ".jpg"
    if change is None:
        return Answered(image, None, record.reason, record.nearest_view)
    scale, motion = change
    pose, odometry, transform = (
        Pose((given := Pose.from_matrix(matrix)).rotation, scale * given.translation) if matrix else None
        for matrix in (record.world_from_camera, record.odometry_from_camera, record.world_from_odometry)
    )
    return Answered(
        image,
        pose and motion @ pose,
        record.reason,
        record.nearest_view,
        odometry,
        transform and motion @ transform,
    )


def _clusters(points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The centre and the members of each group of (N, 3) points, the largest first."""
    left = np.flatnonzero(np.isfinite(points[:, 0]))
    while len(left):
        counts = KDTree(points[left]).query_ball_point(points[left], _PLACE_RADIUS, return_length=True)
        centre = points[left[counts.argmax()]]
        near = np.linalg.norm(points[left] - centre, axis=1) <= _PLACE_RADIUS
        yield centre, left[near]
        left = left[~near]
