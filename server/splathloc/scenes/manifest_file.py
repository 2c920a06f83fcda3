"""Reads and encodes manifests."""

import hashlib
import json
import os
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from splathloc.errors import DamagedMap, InputError, MapError
from splathloc.geometry.camera import Camera
from splathloc.scenes.manifest import FORMAT_VERSION, MANIFEST, Manifest
from splathloc.scenes.tensor_files import damaged, open_plain, unreadable

MAX_MANIFEST_BYTES = 32 << 20  # room for about 300,000 photos
_MAX_NUMBER = 1e36  # so that no product of a few overflows


def read_manifest(folder: Path, name: str = MANIFEST) -> Manifest:
    try:
        return parse_manifest(manifest_bytes(folder / name), folder / name)
    except (FileNotFoundError, NotADirectoryError):
        raise MapError(f"{folder} is not a map: it has no {name}. Make one with `splathloc build`.") from None
    except OSError as error:
        raise unreadable(folder / name, error) from None


def manifest_bytes(path: Path) -> bytes:
    with os.fdopen(open_plain(path), "rb") as file:
        return file.read(min(os.fstat(file.fileno()).st_size, MAX_MANIFEST_BYTES + 1))


def parse_manifest(text: bytes, path: Path) -> Manifest:
    """Raises DamagedMap for anything that no build writes. `path` is what its message names."""
    if len(text) > MAX_MANIFEST_BYTES:
        raise damaged(path, f"it is larger than {MAX_MANIFEST_BYTES >> 20} MiB")
    try:
        fields = json.loads(text, parse_int=partial(_number, int), parse_float=partial(_number, float))
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"it is not JSON of a manifest ({error})") from None
    format_version = fields.get("format_version") if isinstance(fields, dict) else None
    if isinstance(format_version, int) and format_version > FORMAT_VERSION:
        raise DamagedMap(
            f"{path.parent} has map format {format_version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade splathloc."
        )
    try:
        manifest = Manifest.model_validate(fields)
        for info in (manifest.scene, *(block.scene for block in manifest.blocks)):
            Camera.from_string(info.camera)
    except ValidationError as error:
        raise damaged(path, first_problem(error)) from None
    except InputError as error:
        raise damaged(path, str(error).rstrip(".")) from None
    if any(block.scene.networks != manifest.scene.networks for block in manifest.blocks):
        raise damaged(path, "its blocks were made with different networks")
    if len({file.name for file in manifest.files}) < len(manifest.files):
        raise damaged(path, "it gives one file two contents")
    if manifest.version != _content_version(fields):
        raise damaged(path, "its content does not match its version, so it was edited or corrupted")
    return _with_frame_id(manifest, manifest.scene.frame_id)


def first_problem(error: ValidationError) -> str:
    first = error.errors(include_input=False)[0]
    return f"{'.'.join(map(str, first['loc'])) or 'its content'}: {first['msg']}"


def _number(kind: type[int] | type[float], text: str) -> float:
    if abs(value := kind(text)) > _MAX_NUMBER:
        raise ValueError(f"{text[:30]} is out of range")
    return value


def _with_frame_id(manifest: Manifest, frame_id: str) -> Manifest:
    """Without one, it comes from the geometry, so every copy of a map of format 1 gets the same."""
    scene = manifest.scene
    frame_id = frame_id or _content_version({"of": (manifest.tensors.sha256, scene.origin, scene.scale)})
    return manifest.model_copy(update={"scene": scene.model_copy(update={"frame_id": frame_id})})


def encode_manifest(manifest: Manifest, frame_id: str) -> bytes:
    """With the version that its content gives it."""
    fields = _with_frame_id(manifest, frame_id).model_dump(mode="json")
    if not manifest.blocks:
        del fields["blocks"]
    fields["version"] = _content_version(fields)
    return json.dumps(fields, indent=1).encode() + b"\n"


def _content_version(fields: dict[str, object]) -> str:
    content = {key: value for key, value in fields.items() if key != "version"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]
