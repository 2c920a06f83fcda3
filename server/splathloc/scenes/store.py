"""Opens and publishes map folders. No folder is trusted: it may have come over the network."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import safetensors.torch
from torch import Tensor

from splathloc.errors import MapChanged, MapError
from splathloc.scenes.files import writing
from splathloc.scenes.manifest import FORMAT_VERSION, MANIFEST, Block, Manifest, SceneInfo, TensorFile
from splathloc.scenes.manifest_file import encode_manifest, manifest_bytes, read_manifest
from splathloc.scenes.scene_map import SceneMap
from splathloc.scenes.site_index import SiteIndex, pack_index, unpack_index
from splathloc.scenes.site_map import Map, SiteMap, StoredBlock
from splathloc.scenes.tensor_files import HeldFile
from splathloc.scenes.tensors import check, pack, unpack
from splathloc.scenes.versions import PREVIOUS, install, previous_manifest, remove, settle, version_in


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
    files = {record: HeldFile(folder, record) for record in manifest.files}
    own, info, version = files[manifest.tensors], manifest.scene, manifest.version
    if not manifest.blocks:
        return own.read(lambda tensors: unpack(tensors, manifest.all_blocks()[0], version))
    blocks = (StoredBlock(block, files[block.tensors], info, version) for block in manifest.blocks)
    return SiteMap(info, own.read(lambda tensors: unpack_index(tensors, manifest)), tuple(blocks), version)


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
    return _publish(folder, info, gaussians, names, pack_index(index), blocks)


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
        return install(
            folder, encode_manifest(manifest, info.frame_id), {manifest.tensors.name: data, **linked}
        )


def move_map(source: Path, folder: Path, frame_id: str = "", *, made_from: str | None = None) -> Manifest:
    """Publishes the map of another folder, unchecked, and removes it there.

    It takes `frame_id`, if there is one. With `made_from`, it replaces only that `version_in(folder)`.
    """
    with writing(folder):
        if made_from not in (None, version_in(folder)):
            raise MapChanged(
                f"{folder} changed while its next version was being made, and that change would be lost. "
                "Try again."
            )
        manifest = read_manifest(source)
        text = encode_manifest(manifest, frame_id) if frame_id else manifest_bytes(source / MANIFEST)
        published = install(folder, text, _paths(source, manifest))
        with suppress(OSError):
            remove(source)
    return published


def roll_back(folder: Path) -> Manifest:
    """Swaps the map with its previous version, so a second call undoes the first.

    It only links and renames files, so it works on a full disk.
    """
    _need_previous(folder)  # before the lock, which would make the folder
    with writing(folder):
        settle(folder)
        manifest, previous = _need_previous(folder), folder / PREVIOUS
        verify_map(previous)
        return install(folder, previous / MANIFEST, _paths(previous, manifest))


def _need_previous(folder: Path) -> Manifest:
    if manifest := previous_manifest(folder):
        return manifest
    raise MapError(f"{folder} has no previous version. One is kept whenever splathloc replaces a map.")


def _paths(folder: Path, manifest: Manifest) -> dict[str, Path]:
    return {file.name: folder / file.name for file in manifest.files}
