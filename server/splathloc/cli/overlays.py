"""`localize --overlay`: one picture for each image."""

from pathlib import Path

from splathloc.captures.files import plain_name
from splathloc.errors import InputError
from splathloc.evaluation.illustration import Illustrator
from splathloc.evaluation.overlay import as_jpeg
from splathloc.localization.query.request import Query
from splathloc.localization.results import Result


class Overlays:
    def __init__(self, folder: Path, illustrator: Illustrator) -> None:
        self._folder, self._illustrator = folder, illustrator
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--overlay {folder} cannot be made a folder: {error.strerror}.") from None

    def write(self, name: str, query: Query, result: Result) -> None:
        """The name gains a suffix, so the folder may be the one that holds the images."""
        path = self._folder / f"{plain_name(name)}.overlay.jpg"
        picture = as_jpeg(self._illustrator.illustrate(query, result).pixels)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(picture)
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}.") from None
