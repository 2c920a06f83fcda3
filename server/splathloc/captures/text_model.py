"""Writes posed photos as a capture."""

from collections.abc import Sequence
from pathlib import Path

from splathloc.captures.capture import PosedPhoto


def write_text_model(photos: Sequence[PosedPhoto], folder: Path) -> None:
    """Writes the cameras and poses of `photos` as a COLMAP text model in `folder`/sparse/0."""
    model = folder / "sparse" / "0"
    model.mkdir(parents=True, exist_ok=True)
    ids = {camera: index for index, camera in enumerate(dict.fromkeys(p.camera for p in photos), 1)}
    images = []
    for index, photo in enumerate(photos, 1):
        pose = " ".join(map(str, [*photo.camera_from_world.wxyz, *photo.camera_from_world.translation]))
        images.append(f"{index} {pose} {ids[photo.camera]} {photo.name}\n\n")
    (model / "cameras.txt").write_text("".join(f"{index} {camera}\n" for camera, index in ids.items()))
    (model / "images.txt").write_text("".join(images), encoding="utf-8")
    (model / "points3D.txt").write_text("")
