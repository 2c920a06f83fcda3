"""`localize --overlay`: one picture for each image."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from splathloc.captures.files import plain_name
from splathloc.cli.shots import ImageSequence, listed_shots
from splathloc.errors import InputError, writing_output
from splathloc.evaluation.overlay import as_jpeg, illustrate
from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Query
from splathloc.localization.results import Result

_SUFFIX = ".overlay.jpg"


def overlay_files(folder: Path, sequences: Sequence[ImageSequence]) -> Iterator[Path]:
    """Those that a run may write over. For recordings, that is any which is named like a frame's."""
    yield from (_file(folder, shot.name) for shot in listed_shots(sequences))
    if not all(isinstance(sequence.shots, list) for sequence in sequences):
        yield from folder.rglob(f"*@*s{_SUFFIX}")


def _file(folder: Path, name: str) -> Path:
    return folder / f"{plain_name(name)}{_SUFFIX}"


class Overlays:
    def __init__(self, folder: Path, pipeline: Pipeline) -> None:
        self._folder, self._pipeline = folder, pipeline
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--overlay {folder} cannot be made a folder: {error.strerror}.") from None

    def write(self, name: str, query: Query, result: Result) -> None:
        """The name gains a suffix, so the folder may be the one that holds the images."""
        path = _file(self._folder, name)
        picture = as_jpeg(illustrate(self._pipeline, query, result).pixels)
        with writing_output(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(picture)
