"""A plain folder of photos, or a video: finds their poses."""

import json
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from splathloc.captures.capture import Capture
from splathloc.captures.readers.colmap import read_model
from splathloc.captures.sfm.gaps import Cause, account, stretches
from splathloc.captures.sfm.pictures import ADVICE, MIN_PHOTOS, Pictures, check_enough
from splathloc.captures.sfm.reconstruction import reconstruct
from splathloc.captures.sfm.staging import Staged, stage_photos, stage_video
from splathloc.captures.workspace import Workspace, write_whole
from splathloc.errors import InputError

_LAYOUT = 2  # of the working folder, which an interrupted build of another release may have left


def read_unposed(pictures: Pictures, workspace: Workspace, keep: Collection[str], seed: int) -> Capture:
    """The photos returned are working copies. A second call with the same input reuses them."""
    source, noun = pictures.source, pictures.noun
    masks = [path for files in pictures.files.values() for path in (files.mask, files.sky) if path]
    inputs = [pictures.root / name for name in pictures.names] + masks or [source]
    # `keep` only changes the choice where there is one, so mending control points needs no second SfM.
    choice = sorted(keep) if pictures.thin else []
    work = workspace.folder("sfm", inputs, str(pictures.camera), choice, seed, _LAYOUT)
    if not (work / "staged.json").exists():
        copies = (stage_photos if pictures.names else stage_video)(pictures, keep, work)
        write_whole(work / "staged.json", json.dumps([photo.model_dump() for photo in copies]).encode())
    staged = [Staged(**fields) for fields in json.loads((work / "staged.json").read_text())]
    check_enough(pictures, len(staged))

    if not (work / "model").exists():
        model, causes = reconstruct(staged, work, seed)
        if model is None or model.num_reg_images() < MIN_PHOTOS:
            why = "; ".join(stretches(pictures, staged, causes))
            raise InputError(f"SfM could not join the {pictures.count} {noun} of {source}: {why}. {ADVICE}")
        write_whole(work / "causes.json", json.dumps([cause and cause.name for cause in causes]).encode())
        (work / "partial").mkdir(exist_ok=True)
        model.write(work / "partial")
        (work / "partial").replace(work / "model")

    capture = read_model(work / "model")
    names = {photo.file: photo.name for photo in staged}
    photos = [
        replace(
            photo,
            name=names[photo.name],
            path=work / "images" / photo.name,
            mask=_if_there(work / "masks" / f"{photo.name}.png"),
            sky=_if_there(work / "sky" / f"{photo.name}.png"),
        )
        for photo in capture.photos
    ]
    causes = [name and Cause[name] for name in json.loads((work / "causes.json").read_text())]
    return Capture(
        tuple(sorted(photos, key=lambda photo: photo.name)),
        capture.points,
        notes=(*pictures.notes, *account(pictures, staged, causes)),
        brought=pictures.count,
    )


def _if_there(path: Path) -> Path | None:
    return path if path.exists() else None
