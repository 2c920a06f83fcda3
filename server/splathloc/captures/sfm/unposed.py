"""A plain folder of photos, or a video: finds their poses by structure from motion, with pycolmap."""

import json
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pycolmap

from splathloc.captures.capture import Capture
from splathloc.captures.readers.colmap import read_model
from splathloc.captures.sfm.gaps import Cause, account, find_causes, stretches
from splathloc.captures.sfm.mappers import Mappers
from splathloc.captures.sfm.merging import overlapping, united
from splathloc.captures.sfm.pictures import ADVICE, MIN_PHOTOS, Pictures, check_enough
from splathloc.captures.sfm.pieces import cut_to, rigid_part, rigid_pieces
from splathloc.captures.sfm.staging import Staged, stage_photos, stage_video
from splathloc.captures.workspace import Workspace, write_whole
from splathloc.errors import InputError

_LAYOUT = 2  # of the working folder, which an interrupted build of another release may have left
_DATABASE_BYTES = 3_000_000  # for each photo, in three copies of the database
_WHOLE = 0.95  # of the photos that have links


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


class Outcome(NamedTuple):
    model: pycolmap.Reconstruction | None  # the largest
    causes: list[Cause | None]  # for each photo, why it is not in that model


def reconstruct(staged: Sequence[Staged], work: Path, seed: int) -> Outcome:
    """From the photos in `work`/images. Features and matches are kept there, so a second run resumes."""
    # Imported here, because reading a capture must not load torch.
    import torch

    from splathloc.captures.sfm.view_graph import match_photos

    _check_space(len(staged), work)
    threads = torch.get_num_threads()
    with _quiet():
        pycolmap.set_random_seed(seed)
        graph = match_photos(staged, work, seed, threads)
        linked = {graph.image_ids[photo] for link in graph.links for photo in link}
        mappers = Mappers(graph.database, len(staged), all(photo.camera for photo in staged), seed, threads)
        models = _models(mappers, len(linked)) if linked else []
    photo_of = {image_id: photo for photo, image_id in enumerate(graph.image_ids)}
    groups = [{photo_of[image_id] for image_id in model.reg_image_ids()} for model in models]
    return Outcome(next(iter(models), None), find_causes(staged, work, groups, graph.links, graph.doubted))


def _models(mappers: Mappers, linked: int) -> list[pycolmap.Reconstruction]:
    """The largest first. The incremental mapper starts afresh only if the global one leaves much out."""
    pieces = [(piece, model) for model in mappers.globally() for piece in rigid_pieces(model)]
    models = []
    if pieces:
        piece, model = max(pieces, key=lambda each: len(each[0]))
        model = mappers.refined(cut_to(model, piece))
        models.append(mappers.extended(model) if len(piece) < linked else model)
    if not models or models[0].num_reg_images() < _WHOLE * linked:
        parts = filter(None, map(rigid_part, models + mappers.incrementally()))
        models = [_merged(mappers, group) for group in overlapping(list(parts))]
    return sorted(models, key=lambda model: -model.num_reg_images())


def _merged(mappers: Mappers, group: Sequence[pycolmap.Reconstruction]) -> pycolmap.Reconstruction:
    """What is rigid once the points are triangulated afresh, if that is more than the group's largest."""
    largest, whole = group[0], united(group)
    if whole.num_reg_images() == largest.num_reg_images():
        return largest
    part = rigid_part(mappers.refined(whole))
    return part if part and part.num_reg_images() > largest.num_reg_images() else largest


def _check_space(photos: int, work: Path) -> None:
    """COLMAP aborts the whole process when its database cannot grow."""
    needed = photos * _DATABASE_BYTES - sum(path.stat().st_size for path in work.rglob("*.db*"))
    if shutil.disk_usage(work).free < needed:
        raise InputError(
            f"SfM needs {needed / 1e6:.0f} MB free in {work}. Make room; the same command resumes."
        )


@contextmanager
def _quiet() -> Iterator[None]:
    level, pycolmap.logging.minloglevel = pycolmap.logging.minloglevel, int(pycolmap.logging.FATAL)
    try:
        yield
    finally:
        pycolmap.logging.minloglevel = level
