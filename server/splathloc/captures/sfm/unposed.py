"""A plain folder of photos, or a video: finds their poses by structure from motion, with pycolmap."""

import json
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress, islice
from pathlib import Path

import numpy as np
import pycolmap

from splathloc.captures.capture import Capture
from splathloc.captures.readers.colmap import read_model
from splathloc.captures.sfm.fit import fits_its_matches
from splathloc.captures.sfm.gaps import Cause, as_piece, find_causes, sfm_notes, stretches
from splathloc.captures.sfm.mappers import Mappers
from splathloc.captures.sfm.merging import overlapping, united
from splathloc.captures.sfm.pairs import components
from splathloc.captures.sfm.pictures import ADVICE, MIN_PHOTOS, Pictures, check_enough
from splathloc.captures.sfm.pieces import cut_to, rigid_parts
from splathloc.captures.sfm.staging import Staged, stage_photos, stage_video
from splathloc.captures.workspace import Workspace, write_whole
from splathloc.errors import InputError

_LAYOUT = 3  # of the working folder, which an interrupted build of another release may have left
_PHOTO_BYTES = 3_000_000  # of features and databases
_WHOLE = 0.95  # of the photos that links connect
_MIN_PIECE = 5  # photos


def read_unposed(pictures: Pictures, workspace: Workspace, keep: Collection[str], seed: int) -> Capture:
    """The largest piece, with the others. Its photos are working copies, which a second call reuses."""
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

    if not (work / "causes.json").exists():
        models, causes = reconstruct(staged, work, seed)
        if not models:
            why = "; ".join(stretches(pictures, staged, causes))
            raise InputError(f"SfM could not join the {pictures.count} {noun} of {source}: {why}. {ADVICE}")
        shutil.rmtree(work / "models", ignore_errors=True)
        for number, model in enumerate(models):
            (work / f"models/{number}").mkdir(parents=True)
            model.write(work / f"models/{number}")
        write_whole(work / "causes.json", json.dumps([cause and cause.name for cause in causes]).encode())

    folders = sorted((work / "models").iterdir(), key=lambda folder: int(folder.name))
    largest, *others = (_read(folder, staged, work) for folder in folders)
    causes = [name and Cause[name] for name in json.loads((work / "causes.json").read_text())]
    return replace(
        largest.noted(*pictures.notes, *sfm_notes(pictures, staged, causes, len(others))),
        brought=pictures.count,
        pieces=tuple(as_piece(each, pictures, staged, causes) for each in others),
    )


def _read(model: Path, staged: Sequence[Staged], work: Path) -> Capture:
    capture, names = read_model(model), {photo.file: photo.name for photo in staged}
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
    return Capture(tuple(sorted(photos, key=lambda photo: photo.name)), capture.points)


def _if_there(path: Path) -> Path | None:
    return path if path.exists() else None


def reconstruct(
    staged: Sequence[Staged], work: Path, seed: int
) -> tuple[list[pycolmap.Reconstruction], list[Cause | None]]:
    """Models that share no photo, the largest first, and for each photo why it is not in that one."""
    # Imported here, because reading a capture must not load torch.
    import torch

    from splathloc.captures.sfm.view_graph import match_photos

    _check_space(len(staged), work)
    with _quiet():
        pycolmap.set_random_seed(seed)
        graph = match_photos(staged, work, seed)
        calibrated = all(photo.camera for photo in staged)
        mappers = Mappers(graph.database, len(staged), calibrated, seed, torch.get_num_threads())
        found = _models(mappers, staged, components(len(staged), graph.links)) if graph.links else []
    models, groups, misfits = list[pycolmap.Reconstruction](), list[set[int]](), set[int]()
    for model in sorted(found, key=lambda model: -model.num_reg_images()):
        own = {image_id - 1 for image_id in model.reg_image_ids()}.difference(*groups)
        # A few photos of a folded model can fit their own matches, and would pass for the map.
        if len(own - misfits) < (_MIN_PIECE if models else MIN_PHOTOS):
            continue
        if fits_its_matches(model, graph.database):
            models.append(cut_to(model, {photo + 1 for photo in own}))
            groups.append(own)
        else:
            misfits |= own
    return models, find_causes(staged, work, groups, graph.links, graph.doubted, misfits)


def _models(mappers: Mappers, staged: Sequence[Staged], group: np.ndarray) -> list[pycolmap.Reconstruction]:
    """The incremental mapper starts afresh only in a `group` that the global one has not solved."""
    models, sizes = [], np.bincount(group)
    unsolved = sizes >= min(_MIN_PIECE, sizes.max())
    for model in (part for whole in mappers.globally() for part in islice(rigid_parts(whole), 1)):
        own, model = group[min(model.reg_image_ids()) - 1], mappers.refined(model)
        model = mappers.extended(model) if model.num_reg_images() < sizes[own] else model
        if fits_its_matches(model, mappers.database):
            models.append(model)
            unsolved[own] &= model.num_reg_images() < _WHOLE * sizes[own]
    if not unsolved.any():
        return models
    more = mappers.incrementally([photo.file for photo in compress(staged, unsolved[group])])
    parts = [part for model in models + more for part in rigid_parts(model)]
    for members in overlapping(parts):
        if (whole := united(members)).num_reg_images() > members[0].num_reg_images():
            parts += islice(rigid_parts(mappers.refined(whole)), 1)
    return parts


def _check_space(photos: int, work: Path) -> None:
    """COLMAP aborts the whole process when its database cannot grow."""
    needed = photos * _PHOTO_BYTES - sum(path.stat().st_size for path in work.glob("features/*"))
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
