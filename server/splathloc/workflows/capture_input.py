"""All that `build` reads and checks before SfM and training. `check` stops here."""

import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from splathloc.captures.calibration import camera_file, parse_camera
from splathloc.captures.capture import Capture
from splathloc.captures.control_points import Distance, is_geographic
from splathloc.captures.formats import find_splats
from splathloc.captures.position_files import read_positions
from splathloc.captures.read import Opened, open_capture
from splathloc.captures.sfm.pictures import check_enough
from splathloc.errors import InputError
from splathloc.mapping.block import in_map_frame
from splathloc.mapping.depth.sparse_depth import camera_frame
from splathloc.mapping.indexing.render_quality import measure_renders
from splathloc.mapping.scratch import Scratch
from splathloc.mapping.views import prepare_views
from splathloc.splats.gaussians import Gaussians
from splathloc.splats.ply import read_ply
from splathloc.workflows.arguments import Source, as_capture

_SPLAT_VIEWS = 12
_SIDE = 640  # pixels


@dataclass(frozen=True)
class CaptureOptions:
    camera: str | None = None
    distance: tuple[str, str, float] | None = None
    positions: Path | None = None
    unit: str | None = None
    depth_scale: float | None = None
    splats: Path | None = None
    retrain: bool = False
    topics: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.distance and self.positions:
            raise InputError("give --distance or --positions, not both.")
        if self.splats and self.retrain:
            raise InputError("give --splats or --retrain, not both.")
        if isinstance(self.topics, str):
            raise InputError(f"topics is {self.topics!r}. Pass a list of names.")
        check_unit(self.unit)


def check_unit(unit: str | None) -> None:
    if unit is not None and not re.fullmatch(r"[^\W\d]{1,20}", unit):
        raise InputError(f"--unit {unit!r} is not the name of a unit, such as m, mm or ft.")


@dataclass(frozen=True)
class CaptureInput:
    opened: Opened
    splats: Gaussians | None
    notes: tuple[str, ...]  # beside the capture's own

    def capture(self, seed: int) -> Capture:
        """Runs SfM if there are no poses yet."""
        return self.opened.with_poses(seed).noted(*self.notes)


def read_input(brought: Source, options: CaptureOptions, scratch: Path, device: torch.device) -> CaptureInput:
    source, camera = as_capture(brought, options.camera, scratch)
    notes: list[str] = []
    distance = Distance(*options.distance) if options.distance else None
    given = read_positions(options.positions) if options.positions else distance
    moves_poses = given is not None and not is_geographic(given)
    if options.splats and moves_poses:
        raise InputError(
            f"{options.splats} is only of use with the poses that it was trained on, which --distance and "
            "--positions would move. Leave out --splats to train anew."
        )
    splats = read_ply(options.splats, notes.append) if options.splats else None
    opened = open_capture(
        source,
        camera=None if camera is None else parse_camera(camera, notes.append, [source]),
        camera_file=None if camera is None else camera_file(camera),
        depth_scale=options.depth_scale,
        control_points=given,
        topics=options.topics or (),
        scratch=scratch,
        verify=True,
        unit=options.unit,
    )
    if isinstance(opened.content, Capture):
        camera_frame(opened.content.photos)  # refuses photos that were all taken from one spot
    else:
        check_enough(opened.content, opened.content.count)
    if options.splats and splats is not None:
        _check_splats(options.splats, splats, opened, device)
        notes.append(f"The splats are those of {options.splats}, not retrained.")
    elif not options.retrain and not (source.is_file() and source.parent == opened.folder):
        splats = _own_splats(opened, moves_poses, device, notes)
    return CaptureInput(opened, splats, tuple(notes))


def _own_splats(
    opened: Opened, moves_poses: bool, device: torch.device, notes: list[str]
) -> Gaussians | None:
    """Splats that lie in the capture. Nobody asked for them, so they never stop the build."""
    try:
        if (path := find_splats(opened.folder)) is None:
            return None
        if moves_poses:
            raise InputError(f"--distance and --positions move the poses that {path} was trained on.")
        splats = read_ply(path, notes.append)
        _check_splats(path, splats, opened, device)
    except (InputError, OSError) as error:
        notes.append(f"New splats are trained, and the capture's own are not used: {error}")
        return None
    notes.append(f"The splats are those of {path}, not retrained.")
    return splats


def _check_splats(path: Path, splats: Gaussians, opened: Opened, device: torch.device) -> None:
    if not isinstance(opened.content, Capture):
        raise InputError(
            f"{path} is only of use with the poses that it was trained on, which the capture lacks."
        )
    sample, frame = opened.content.sample(_SPLAT_VIEWS), camera_frame(opened.content.photos)
    with tempfile.TemporaryDirectory(prefix="splathloc-") as folder:
        views = prepare_views(sample, frame, _SIDE, Scratch(Path(folder)))
        if not measure_renders(in_map_frame(splats, frame).to(device), views).resembles_photos:
            raise InputError(
                f"{path} does not look like the photos from their poses, so it is of another scene or "
                "in another frame. gsplat and nerfstudio rescale and turn the world unless told not to."
            )
