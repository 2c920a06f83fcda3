"""Map folders in a shared folder or an object store. Every method blocks."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import fsspec
from fsspec.implementations.local import LocalFileSystem

from splathloc.errors import DamagedMap, InputError
from splathloc.scenes.anchors import ANCHORS, anchors_bytes
from splathloc.scenes.manifest import MANIFEST, Manifest
from splathloc.scenes.store import read_manifest
from splathloc.service.maps.catalog import check_listable
from splathloc.service.rpc.auth import is_scene_name
from splathloc.service.telemetry.logs import log

Stamp = list[dict[str, object]]  # what the store says of a map's files: sizes, times, tags


class MapStore:
    def __init__(self, url: str) -> None:
        try:
            self._files, self._root = fsspec.url_to_fs(url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"maps names a store that fsspec cannot open: {error}") from None
        if not self._files.isdir(self._root):
            raise InputError(f"maps is {self._root}, which is not a folder on this machine or in the store.")
        self._read: dict[str, tuple[object, Manifest | None]] = {}  # with the stamp of its file

    def stamp(self, name: str) -> Stamp:
        """Changes whenever the map's files do. Empty if there is no such map. `name` is a client's text."""
        if not is_scene_name(name):
            return []
        try:
            listing = self._files.ls(f"{self._root}/{name}", detail=True)
        except (FileNotFoundError, NotADirectoryError):
            return []
        files = {file["name"].rpartition("/")[2]: file for file in listing}
        if MANIFEST not in files or name == MANIFEST:  # the listing of a file is the file itself
            return []
        return [files[file] for file in sorted(files) if file == MANIFEST or file.endswith(".safetensors")]

    def manifests(self) -> dict[str, Manifest]:
        """Of every map that has a good one. Reads only those that have changed, or could not be read."""
        read = {}
        for path, stamp in self._files.glob(f"{self._root}/*/{MANIFEST}", detail=True).items():
            if is_scene_name(name := path.split("/")[-2]):
                known = self._read.get(name)
                read[name] = known if known and known[0] == stamp else self._manifest(name, stamp)
        self._read = read
        return {name: manifest for name, (_, manifest) in read.items() if manifest}

    def names(self) -> list[str]:
        """Of the maps that `manifests` last found, damaged ones included."""
        return sorted(self._read)

    def anchors(self, name: str) -> bytes:
        if isinstance(self._files, LocalFileSystem):
            return anchors_bytes(Path(self._root, name))
        try:
            return self._files.cat_file(f"{self._root}/{name}/{ANCHORS}")
        except FileNotFoundError:
            return b""

    @contextmanager
    def folder(self, name: str, *, tensors: bool = True) -> Iterator[Path]:
        """The map as a folder on this machine, which lasts to the end of the block."""
        if isinstance(self._files, LocalFileSystem):
            yield Path(self._root, name)
            return
        with tempfile.TemporaryDirectory() as scratch:
            copy = Path(scratch)
            self._files.get_file(f"{self._root}/{name}/{MANIFEST}", str(copy / MANIFEST))
            for file in read_manifest(copy).files if tensors else ():
                self._files.get_file(f"{self._root}/{name}/{file.name}", str(copy / file.name))
            yield copy

    def _manifest(self, name: str, stamp: object) -> tuple[object, Manifest | None]:
        try:
            with self.folder(name, tensors=False) as folder:
                return stamp, check_listable(read_manifest(folder))
        except (InputError, OSError) as error:
            log("map_failed", logging.ERROR, scene=name, message=str(error))
            return stamp if isinstance(error, DamagedMap) else None, None
