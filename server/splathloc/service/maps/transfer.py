"""The files of a map on their way into or out of the server's folder. Everything here blocks."""

import os
import secrets
import shutil
from collections import Counter
from collections.abc import Generator
from contextlib import ExitStack, suppress
from pathlib import Path

from grpc import StatusCode

from splathloc.errors import InputError, MapChanged, MapError
from splathloc.scenes.anchors import anchors_bytes, change_anchors, parse_anchors, read_anchors
from splathloc.scenes.files import put, staging, writing
from splathloc.scenes.manifest import MANIFEST, Manifest, TensorFile
from splathloc.scenes.manifest_file import manifest_bytes, parse_manifest, read_manifest
from splathloc.scenes.store import move_map, verify_map
from splathloc.scenes.tensor_files import HeldFile, open_plain
from splathloc.scenes.versions import PREVIOUS, check_destination, version_in
from splathloc.service.rpc.refusal import Refusal
from splathloc.service.settings import MEGABYTE
from splathloc_client.maps import CHUNK
from splathloc_client.v1 import maps_pb2 as pb

_DELETED = ".splathloc-deleted-"


class Upload:
    """One push. Until `publish`, it writes only to a hidden folder, which `close` removes."""

    def __init__(self, folder: Path, push: pb.Push, max_mb: float) -> None:
        """Refuses whatever can be refused before any tensor is sent."""
        self._folder, self._text = folder, push.header.manifest
        try:
            manifest, self._anchors = (
                parse_manifest(self._text, Path(MANIFEST)),
                parse_anchors(push.header.anchors),
            )
        except InputError as error:
            raise _invalid(str(error)) from None
        if (size := manifest.size / MEGABYTE) > max_mb:
            raise _invalid(f"the map has {size:.0f} MB, more than the limit of {max_mb:g} (max_map_mb).")
        check_destination(folder)
        read_anchors(folder).merged(self._anchors)
        self._replaces = version_in(folder)
        if self._replaces and not push.force:
            _check_frame(read_manifest(folder), manifest)
        self._files = {file.name: file for file in manifest.files}
        self._received = Counter[str]()
        self._cleanup = ExitStack()

    def missing(self) -> list[str]:
        return [name for name, file in self._files.items() if not self._copy_of(file)]

    def open(self) -> None:
        self.stage = self._cleanup.enter_context(staging(self._folder)) / "map"
        self.stage.mkdir()

    def write(self, chunk: pb.Chunk) -> None:
        name, data = chunk.file, chunk.data
        if name not in self._files:
            raise _invalid(f"chunk.file is {name[:80]!r}, which the manifest does not name.")
        self._received[name] += len(data)
        if not data or self._received[name] > self._files[name].size:
            raise _invalid(f"a chunk of {name} is empty, or goes beyond the size that the manifest gives.")
        with (self.stage / name).open("ab") as file:
            file.write(data)

    def complete(self) -> None:
        """Makes `stage` a whole map, with the files that the server has, and checks every tensor."""
        for name in self._files.keys() - self._received.keys():
            if not (copy := self._copy_of(self._files[name])):
                raise MapChanged(f"{name} was not sent, and the server does not have it. Push again.")
            put(self.stage / name, copy)
        put(self.stage / MANIFEST, self._text)
        try:
            verify_map(self.stage)
        except MapError as error:
            raise _invalid(str(error).replace(f"{self.stage}/", "")) from None

    def publish(self) -> None:
        """The anchors go first where they can, since they hold the way from the old frame to the new."""
        if self._replaces:
            change_anchors(self._folder, lambda anchors: anchors.merged(self._anchors))
        move_map(self.stage, self._folder, made_from=self._replaces)
        change_anchors(self._folder, lambda anchors: anchors.merged(self._anchors))

    def close(self) -> None:
        self._cleanup.close()

    def _copy_of(self, file: TensorFile) -> Path | None:
        for folder in (self._folder, self._folder / PREVIOUS):
            with suppress(MapError):
                HeldFile(folder, file).check()
                return folder / file.name
        return None


def download(folder: Path) -> Generator[pb.PullMapResponse, None, None]:
    """One version, even if another is published meanwhile."""
    with ExitStack() as opened:
        text = manifest_bytes(folder / MANIFEST)
        try:
            files = {
                record: opened.enter_context(os.fdopen(open_plain(folder / record.name), "rb"))
                for record in parse_manifest(text, folder / MANIFEST).files
            }
        except FileNotFoundError:
            raise MapChanged("a file of the map is gone. If it was being replaced, pull again.") from None
        yield pb.PullMapResponse(header=pb.MapHeader(manifest=text, anchors=anchors_bytes(folder)))
        for record, file in files.items():
            while data := file.read(min(CHUNK, record.size - file.tell())):
                yield pb.PullMapResponse(chunk=pb.Chunk(file=record.name, data=data))


def delete(folder: Path) -> None:
    """In one rename, for any reader. Of a scene that is a link, only the link goes."""
    with writing(folder):
        folder.unlink() if folder.is_symlink() else folder.rename(
            folder.with_name(_DELETED + secrets.token_hex(8))
        )
    for each in folder.parent.glob(f"{_DELETED}*"):  # also what a crash has left
        shutil.rmtree(each, ignore_errors=True)


def _check_frame(old: Manifest, new: Manifest) -> None:
    if old.scene.frame_id != new.scene.frame_id:
        raise Refusal(
            StatusCode.FAILED_PRECONDITION,
            f"the scene is in frame {old.scene.frame_id} and this map is in {new.scene.frame_id}, so "
            "stored positions would no longer hold. To keep the frame, pull the scene and build into that "
            "folder. To replace it all the same, push with --force.",
        )


def _invalid(message: str) -> Refusal:
    return Refusal(StatusCode.INVALID_ARGUMENT, message)
