"""Structure from motion with pycolmap."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pycolmap

from splathloc.captures.sfm.gaps import Cause, find_causes
from splathloc.captures.sfm.mappers import Mappers
from splathloc.captures.sfm.merging import overlapping, united
from splathloc.captures.sfm.pieces import cut_to, rigid_part, rigid_pieces
from splathloc.captures.sfm.staging import Staged
from splathloc.errors import InputError

_DATABASE_BYTES = 3_000_000  # for each photo, in three copies of the database
_WHOLE = 0.95  # of the photos that have links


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
