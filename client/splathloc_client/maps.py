"""The calls that change a server's maps, and those for anchors."""

from __future__ import annotations

import hashlib
import json
import os
import re
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc
from numpy.typing import ArrayLike

from splathloc_client.errors import InvalidRequest, ServiceError, from_status
from splathloc_client.frames import write_pose
from splathloc_client.pose import Pose
from splathloc_client.results import Scene, read_pose, read_scene
from splathloc_client.transport import Attempts, Servers, Stub
from splathloc_client.v1 import maps_pb2 as pb

CHUNK = 1 << 18  # bytes
_MANIFEST, _ANCHORS = "manifest.json", "anchors.json"
_TENSOR_FILE = re.compile(r"scene-[0-9a-f]{12}\.safetensors")

Folder = str | os.PathLike
Progress = Callable[[int, int], object]  # is told the bytes so far, and of how many


@dataclass(frozen=True, eq=False)
class Anchor:
    """A named pose in a scene."""

    name: str
    world_from_anchor: Pose | ArrayLike  # a Pose in those that are listed
    data: str = ""  # your own, of up to 1,024 characters


class MapCalls:
    """Those of a `Client`. A change is sent once, and to the first address: a rollback must not repeat."""

    def __init__(self, servers: Servers, timeout: float, retries: int) -> None:
        self._servers, self._timeout, self._retries = servers, timeout, retries

    def push(
        self,
        folder: Folder,
        scene: str | None = None,
        *,
        force: bool = False,
        progress: Progress | None = None,
    ) -> Scene:
        """Adds or replaces a scene, which by default has the folder's name. It is served once this returns.

        Only the files that the server lacks are sent. A map with another frame id needs `force`.
        `progress` is called with the bytes so far and the total.
        """
        folder, failures = Path(folder), list[OSError]()
        anchors = _own(folder, _ANCHORS).read_bytes() if (folder / _ANCHORS).exists() else b""
        header = pb.MapHeader(manifest=_own(folder, _MANIFEST).read_bytes(), anchors=anchors)
        push = pb.Push(scene=scene or folder.resolve().name, header=header, force=force)

        def parts(files: dict[str, Any]) -> Iterator[pb.PushMapRequest]:
            yield pb.PushMapRequest(push=push)
            sent, total = 0, sum(file["size"] for file in files.values())
            try:
                for name in files:
                    with (folder / name).open("rb") as file:
                        while data := file.read(CHUNK):
                            yield pb.PushMapRequest(chunk=pb.Chunk(file=name, data=data))
                            sent += len(data)
                            if progress:
                                progress(sent, total)
            except OSError as error:  # gRPC would hide it; the server refuses what has come so far
                failures.append(error)

        with self._first_server() as (stub, metadata):
            missing = stub.PlanPush(pb.PlanPushRequest(push=push), metadata=metadata).missing
            files = {name: file for name, file in _files(header).items() if name in missing}
            for name, file in files.items():
                if (size := _own(folder, name).stat().st_size) != file["size"]:
                    raise _unsendable(folder / name, f"it has {size} bytes, and not {file['size']}")
            call = stub.PushMap.future(parts(files), metadata=metadata)
            try:
                if call.exception() and failures:
                    raise failures[0]
                return read_scene(call.result().scene)
            finally:
                call.cancel()

    def pull(self, scene: str, folder: Folder, *, progress: Progress | None = None) -> None:
        """Copies a scene's map and anchors into a new or empty folder. It is whole, or stays as it was."""
        folder = Path(folder).resolve()
        if folder.exists() and any(folder.iterdir()):
            raise FileExistsError(f"{folder} is not empty. Pull into a new folder.")
        folder.parent.mkdir(parents=True, exist_ok=True)
        with (
            tempfile.TemporaryDirectory(prefix=".pull-", dir=folder.parent) as scratch,
            self._first_server() as (stub, metadata),
        ):
            copy, call = Path(scratch, "map"), stub.PullMap(pb.PullMapRequest(scene=scene), metadata=metadata)
            try:
                copy.mkdir()
                _receive(next(call).header, (part.chunk for part in call), copy, progress)
            finally:
                call.cancel()
            if folder.exists():
                folder.rmdir()  # Windows replaces no folder
            copy.replace(folder)

    def rollback(self, scene: str) -> Scene:
        """Swaps the scene's map with the version that it replaced, so a second call undoes the first."""
        with self._first_server() as (stub, metadata):
            return read_scene(stub.RollBackMap(pb.RollBackMapRequest(scene=scene), metadata=metadata).scene)

    def delete(self, scene: str) -> None:
        """With its previous version and its anchors."""
        with self._first_server() as (stub, metadata):
            stub.DeleteMap(pb.DeleteMapRequest(scene=scene), metadata=metadata)

    def set_anchors(self, scene: str, anchors: Iterable[Anchor], *, frame_id: str) -> None:
        """Up to 128, in place of any of the same names. `frame_id` is the `map_frame_id` of their poses."""
        request = pb.SetAnchorsRequest(scene=scene, frame_id=frame_id)
        for anchor in anchors:
            pose = write_pose(anchor.world_from_anchor, f"anchor {anchor.name!r}")
            request.anchors.add(name=anchor.name, world_from_anchor=pose, data=anchor.data)
        with self._first_server() as (stub, metadata):
            stub.SetAnchors(request, timeout=self._timeout, metadata=metadata)

    def list_anchors(self, scene: str, *, frame_id: str = "") -> list[Anchor]:
        """In `frame_id`, such as a result's `map_frame_id`, or else in the frame that is being served."""
        request = pb.ListAnchorsRequest(scene=scene, frame_id=frame_id)
        answer = self._call("ListAnchors", request, None)
        return [Anchor(each.name, read_pose(each.world_from_anchor), each.data) for each in answer.anchors]

    def delete_anchors(self, scene: str, names: Sequence[str]) -> None:
        if isinstance(names, str):
            raise ValueError(f"names is {names!r}. Pass a list of names.")
        with self._first_server() as (stub, metadata):
            stub.DeleteAnchors(pb.DeleteAnchorsRequest(scene=scene, names=names), self._timeout, metadata)

    def _call(self, method: str, request: object, timeout: float | None) -> Any:
        """On each server in turn, until one answers."""
        attempts = Attempts(self._servers, self._timeout if timeout is None else timeout, self._retries)
        while True:
            call = getattr(attempts.stub, method)
            try:
                return call(request, timeout=attempts.remaining, metadata=self._servers.metadata)
            except grpc.RpcError as failure:
                time.sleep(attempts.pause_after(failure))

    @contextmanager
    def _first_server(self) -> Iterator[tuple[Stub, Any]]:
        try:
            yield self._servers.stubs[0], self._servers.metadata
        except grpc.RpcError as failure:
            raise from_status(failure.code(), failure.details() or "", self._servers.addresses[0]) from None


def _own(folder: Path, name: str) -> Path:
    """A map may come from anyone, and must not have another file sent, or a pipe waited for."""
    path = (folder / name).resolve(strict=True)
    if not (path.is_file() and path.is_relative_to(folder.resolve())):
        raise _unsendable(folder / name, "it is not a plain file within the map's folder")
    return path


def _unsendable(path: Path, cause: str) -> InvalidRequest:
    return InvalidRequest(f"{path} is damaged: {cause}.", grpc.StatusCode.INVALID_ARGUMENT)


def _files(header: pb.MapHeader) -> dict[str, Any]:
    """The manifest's record of each tensor file, by name."""
    manifest = json.loads(header.manifest)
    files = {each["tensors"]["name"]: each["tensors"] for each in (manifest, *manifest.get("blocks", ()))}
    if not all(map(_TENSOR_FILE.fullmatch, files)):
        raise _damaged("its manifest names a file that no map has")
    return files


def _receive(
    header: pb.MapHeader, chunks: Iterable[pb.Chunk], folder: Path, progress: Progress | None
) -> None:
    files = _files(header)
    digests, done, total = (
        {name: hashlib.sha256() for name in files},
        0,
        sum(each["size"] for each in files.values()),
    )
    for chunk in chunks:
        data = chunk.data
        if chunk.file not in files or (done := done + len(data)) > total:
            raise _damaged("it holds more than its manifest says")
        with (folder / chunk.file).open("ab") as file:
            file.write(data)
        digests[chunk.file].update(data)
        if progress:
            progress(done, total)
    for name, digest in digests.items():
        if digest.hexdigest() != files[name]["sha256"]:
            raise _damaged(f"the checksum of {name} is not the manifest's")
    if header.anchors:
        (folder / _ANCHORS).write_bytes(header.anchors)
    (folder / _MANIFEST).write_bytes(header.manifest)


def _damaged(cause: str) -> ServiceError:
    return ServiceError(f"the server's map is damaged: {cause}.", grpc.StatusCode.DATA_LOSS)
