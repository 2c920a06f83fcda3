"""Reads and publishes map folders.

Each tensor file is named after its content and the manifest is replaced last, in one rename. So a
reader, or whoever comes after a crash, finds the old map or the new one, whole. The only files that are
ever deleted are those that a valid manifest names.
"""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import safetensors.torch
from pydantic import ValidationError
from torch import Tensor

from splathloc.errors import DamagedMap, InputError, MapError
from splathloc.geometry.camera import Camera
from splathloc.scenes.files import put, staged, writing
from splathloc.scenes.manifest import FORMAT_VERSION, MANIFEST, Block, Manifest, SceneInfo, TensorFile
from splathloc.scenes.scene_map import SceneMap
from splathloc.scenes.site_index import SiteIndex, pack_index, unpack_index
from splathloc.scenes.site_map import Map, SiteMap, StoredBlock
from splathloc.scenes.tensor_files import HeldFile, damaged, read_tensors, unreadable
from splathloc.scenes.tensors import check, pack, unpack

PREVIOUS = ".previous"  # a map folder inside the map's own: the version that it replaced
_TENSOR_FILE = re.compile(r"scene-[0-9a-f]{12}\.safetensors")


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        fields = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise MapError(
            f"{folder} is not a map: it has no {MANIFEST}. Make one with `splathloc build`."
        ) from None
    except OSError as error:
        raise unreadable(path, error) from None
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"it is not JSON ({error})") from None
    format_version = fields.get("format_version") if isinstance(fields, dict) else None
    if isinstance(format_version, int) and format_version > FORMAT_VERSION:
        raise DamagedMap(
            f"{folder} has map format {format_version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade splathloc."
        )
    try:
        manifest = Manifest.model_validate(fields)
        for info in (manifest.scene, *(block.scene for block in manifest.blocks)):
            Camera.from_string(info.camera)
    except ValidationError as error:
        first = error.errors()[0]
        raise damaged(path, f"{'.'.join(map(str, first['loc'])) or 'its content'}: {first['msg']}") from None
    except InputError as error:
        raise damaged(path, str(error).rstrip(".")) from None
    if any(block.scene.networks != manifest.scene.networks for block in manifest.blocks):
        raise damaged(path, "its blocks were made with different networks")
    if manifest.version != _content_version(fields):
        raise damaged(path, "its content does not match its version, so it was edited or corrupted")
    return _with_frame_id(manifest, manifest.scene.frame_id)


def open_map(folder: Path) -> Map:
    """A map of one block is loaded whole. Of a larger one, only the index is."""
    manifest = read_manifest(folder)
    try:
        return _opened(folder, manifest)
    except MapError:
        if read_manifest(folder).version != manifest.version:  # replaced between the two reads
            return open_map(folder)
        raise


def load_map(folder: Path) -> SceneMap:
    """For a map of one block."""
    if isinstance(scene := open_map(folder), SiteMap):
        raise MapError(f"{folder} has {len(scene.blocks)} blocks, and this needs a map of one.")
    return scene


def verify_map(folder: Path) -> None:
    """Finds damage in any tensor. One block is in memory at a time."""
    if isinstance(scene := open_map(folder), SiteMap):
        for block in scene.blocks:
            block.load()


def _opened(folder: Path, manifest: Manifest) -> Map:
    path, info = folder / manifest.tensors.name, manifest.scene
    try:
        data = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from None
    if not manifest.blocks:
        (block,) = manifest.all_blocks()
        return read_tensors(data, manifest.tensors, path, lambda read: unpack(read, block, manifest.version))
    index = read_tensors(data, manifest.tensors, path, lambda read: unpack_index(read, manifest))
    blocks = (
        StoredBlock(block, HeldFile(folder, block.tensors), info, manifest.version)
        for block in manifest.blocks
    )
    return SiteMap(info, index, tuple(blocks), manifest.version)


def check_destination(folder: Path) -> None:
    """Refuses a folder that holds anything but a map, so that a slip of the arguments harms nothing."""
    for each in (folder, folder / PREVIOUS):
        if not each.exists():
            return
        if not each.is_dir():
            raise InputError(f"{each} is a file. A map is a folder: name a new one.")
        names = sorted(entry.name for entry in each.iterdir() if not entry.name.startswith("."))
        # A tensor file's name marks a map whose manifest is damaged, or was never written.
        if names and not (_valid_manifest(each) or any(map(_TENSOR_FILE.fullmatch, names))):
            raise InputError(f"{each} holds {names[0]} and is not a map. Name a new or an empty folder.")


def publish_map(scene: SceneMap, folder: Path) -> Manifest:
    """Writes the map, unchecked. One that is in `folder` becomes the previous version."""
    tensors = pack(scene)
    check(tensors, len(scene.gaussians), len(scene.views), scene.info.networks)
    return _publish(folder, scene.info, len(scene.gaussians), scene.views.names, tensors)


def publish_site(
    info: SceneInfo, index: SiteIndex, blocks: Sequence[tuple[Block, Path]], folder: Path
) -> Manifest:
    """Likewise. Each block comes with the folder that holds its tensor file, which is linked."""
    records = [block for block, _ in blocks]
    photos = dict.fromkeys((block.capture, name) for block in records for name in block.views)
    gaussians, names = sum(block.gaussians for block in records), tuple(name for _, name in photos)
    return _publish(folder, info, gaussians, names, pack_index(index, info.networks), blocks)


def _publish(
    folder: Path,
    info: SceneInfo,
    gaussians: int,
    views: tuple[str, ...],
    tensors: dict[str, Tensor],
    blocks: Sequence[tuple[Block, Path]] = (),
) -> Manifest:
    data = safetensors.torch.save(tensors)
    digest = hashlib.sha256(data).hexdigest()
    manifest = Manifest(
        format_version=FORMAT_VERSION,
        version="0" * 12,
        scene=info,
        gaussians=gaussians,
        views=views,
        tensors=TensorFile(name=f"scene-{digest[:12]}.safetensors", size=len(data), sha256=digest),
        blocks=tuple(block for block, _ in blocks),
    )
    linked = {block.tensors.name: source / block.tensors.name for block, source in blocks}
    with writing(folder):
        return _install(folder, signed(manifest, info.frame_id), {manifest.tensors.name: data, **linked})


def move_map(source: Path, folder: Path, frame_id: str = "", *, made_from: str = "") -> Manifest:
    """Publishes the map of another folder, and removes it there. It takes `frame_id`, if there is one.

    With `made_from`, it replaces only that version.
    """
    with writing(folder):
        if made_from and read_manifest(folder).version != made_from:
            raise InputError(f"{folder} changed while its next version was being made. Try again.")
        manifest = read_manifest(source)
        text = signed(manifest, frame_id) if frame_id else (source / MANIFEST).read_bytes()
        published = _install(folder, text, _paths(source, manifest))
        _remove(source / PREVIOUS)
        _remove(source)
    return published


def roll_back(folder: Path) -> Manifest:
    """Swaps the map with its previous version, so a second call undoes the first."""
    previous = folder / PREVIOUS
    if not (previous / MANIFEST).exists():
        raise MapError(f"{folder} has no previous version. One is kept whenever a map is replaced.")
    with writing(folder):
        verify_map(previous)
        return _install(folder, (previous / MANIFEST).read_bytes(), _paths(previous, read_manifest(previous)))


def _install(folder: Path, text: bytes, files: Mapping[str, bytes | Path]) -> Manifest:
    """`text` is the manifest's. A damaged map never takes the place of the previous version."""
    check_destination(folder)
    new, old, previous = Manifest.model_validate_json(text), _valid_manifest(folder), folder / PREVIOUS
    for name, content in files.items():
        put(folder / name, content)
    if old and old.version != new.version and all(_is_whole(folder, file) for file in _only_in(old, new)):
        previous.mkdir(exist_ok=True)
        older = _valid_manifest(previous)
        for name, path in _paths(folder, old).items():
            put(previous / name, path)
        _set_aside(previous)
        with staged(previous / MANIFEST, (folder / MANIFEST).read_bytes()):
            put(folder / MANIFEST, text)
        _remove_tensors(previous, older, keep=old)
    else:
        _set_aside(folder)
        put(folder / MANIFEST, text)
    _remove_tensors(folder, old, keep=new)
    return read_manifest(folder)


def _paths(folder: Path, manifest: Manifest) -> dict[str, Path]:
    return {file.name: folder / file.name for file in manifest.files}


def _only_in(manifest: Manifest, other: Manifest) -> list[TensorFile]:
    shared = {file.name for file in other.files}
    return [file for file in manifest.files if file.name not in shared]


def _valid_manifest(folder: Path) -> Manifest | None:
    try:
        return read_manifest(folder)
    except MapError:
        return None


def _is_whole(folder: Path, file: TensorFile) -> bool:
    with suppress(FileNotFoundError), (folder / file.name).open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest() == file.sha256
    return False


def _set_aside(folder: Path) -> None:
    """Keeps a copy of a manifest that this release cannot read: it may be newer, or someone else's."""
    if (folder / MANIFEST).exists() and not _valid_manifest(folder):
        content = (folder / MANIFEST).read_bytes()
        put(folder / f"manifest-replaced-{hashlib.sha256(content).hexdigest()[:12]}.json", content)


def _remove_tensors(folder: Path, manifest: Manifest | None, keep: Manifest) -> None:
    for file in _only_in(manifest, keep) if manifest else ():
        (folder / file.name).unlink(missing_ok=True)


def _remove(folder: Path) -> None:
    """The map, and its folder if that holds nothing else."""
    if manifest := _valid_manifest(folder):
        for path in _paths(folder, manifest).values():
            path.unlink(missing_ok=True)
        (folder / MANIFEST).unlink()
    with suppress(OSError):
        folder.rmdir()


def _with_frame_id(manifest: Manifest, frame_id: str) -> Manifest:
    """Without one, it comes from the geometry, so every copy of a map of format 1 gets the same."""
    scene = manifest.scene
    frame_id = frame_id or _content_version({"of": (manifest.tensors.sha256, scene.origin, scene.scale)})
    return manifest.model_copy(update={"scene": scene.model_copy(update={"frame_id": frame_id})})


def signed(manifest: Manifest, frame_id: str) -> bytes:
    fields = _with_frame_id(manifest, frame_id).model_dump(mode="json")
    if not manifest.blocks:
        del fields["blocks"]
    fields["version"] = _content_version(fields)
    return json.dumps(fields, indent=1).encode() + b"\n"


def _content_version(fields: dict[str, object]) -> str:
    content = {key: value for key, value in fields.items() if key != "version"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]
