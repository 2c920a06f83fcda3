"""Makes hard queries, with exact reference poses, from plain ones.

python -m benchmarks.hard_queries QUERIES OUT    writes the query folder OUT/KIND for each kind
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
from numpy.random import Generator

from splathloc.captures.capture import PosedPhoto
from splathloc.captures.images.photos import fit_camera, read_photo
from splathloc.captures.read import read_capture
from splathloc.demo.room import write_text_model
from splathloc.geometry.camera import Camera, Pinhole, from_pinhole, resized, to_colmap
from splathloc.geometry.pose import Pose, from_step

_ZOOM = 2.5
_ROLL = np.radians(45)
_DARK_GAIN = 0.15
_DARK_NOISE = 4.0  # grey levels, after darkening
_BLUR = 0.025  # of the longer side: 17 pixels at 640
_OCCLUDED = 0.4


@dataclass(frozen=True, eq=False)
class Shot:
    pixels: np.ndarray  # (H, W, 3) uint8 RGB
    camera: Camera
    camera_from_world: Pose


def zoom(shot: Shot, random: Generator) -> Shot:
    """A crop at least half way from the centre to a corner, enlarged to the photo's size."""
    lens = shot.camera.pinhole
    slack = np.array([lens.width, lens.height]) * (1 - 1 / _ZOOM) / 2
    corner = slack * (1 + random.choice([-1, 1], 2) * random.uniform(0.5, 1, 2))
    cx, cy = _ZOOM * ((lens.cx, lens.cy) - corner)
    return _seen_again(shot, replace(lens, fx=_ZOOM * lens.fx, fy=_ZOOM * lens.fy, cx=cx, cy=cy), 0.0)


def roll(shot: Shot, random: Generator) -> Shot:
    """Turned either way about the optical axis. What the photo did not see is black."""
    return _seen_again(shot, shot.camera.pinhole, random.choice([-_ROLL, _ROLL]))


def dark(shot: Shot, random: Generator) -> Shot:
    noisy = random.normal(_DARK_GAIN * shot.pixels, _DARK_NOISE)
    return replace(shot, pixels=noisy.round().clip(0, 255).astype(np.uint8))


def blur(shot: Shot, random: Generator) -> Shot:
    """A straight streak, centred so that the pose is that of mid-exposure."""
    reach = round(_BLUR * max(shot.pixels.shape) / 2)
    streak = np.zeros((2 * reach + 1, 2 * reach + 1), np.float32)
    streak[reach] = 1
    turn = cv2.getRotationMatrix2D((reach, reach), random.uniform(0, 180), 1)
    streak = cv2.warpAffine(streak, turn, streak.shape)
    return replace(shot, pixels=cv2.filter2D(shot.pixels, -1, streak / streak.sum()))


def occluded(shot: Shot, random: Generator) -> Shot:
    """A cluttered rectangle anywhere in the photo: it offers false matches as well as hiding true ones."""
    pixels = shot.pixels.copy()
    height, width = pixels.shape[:2]
    columns = round(width * random.uniform(_OCCLUDED + 0.01, 1))
    rows = round(_OCCLUDED * width * height / columns)
    top, left = random.integers([height - rows + 1, width - columns + 1])
    cover = pixels[top : top + rows, left : left + columns]
    cover[:] = 128
    for _ in range(150):
        centre, colour = random.integers([columns, rows]).tolist(), random.integers(256, size=3).tolist()
        cv2.circle(cover, centre, round(width * random.uniform(0.01, 0.07)), colour, -1, cv2.LINE_AA)
    return replace(shot, pixels=pixels)


def night(shot: Shot, random: Generator) -> Shot:
    """Grey and noisy, in pools of light with hard shadows, and with the gain turned up."""
    height, width = shot.pixels.shape[:2]

    def field(cells: int) -> np.ndarray:
        return cv2.resize(random.normal(size=(cells, cells)), (width, height), interpolation=cv2.INTER_CUBIC)

    shade = random.uniform(0.3, 0.7)
    light = np.exp(0.7 * field(5)) * shade ** np.sum([field(10) > 0.3, field(25) > 1], 0)
    lit = cv2.GaussianBlur(shot.pixels.mean(2) * light, (0, 0), random.uniform(0.5, 1.5))
    noisy = random.normal(60 * lit / np.median(lit), random.uniform(5, 15))
    grey = cv2.equalizeHist(cv2.GaussianBlur(noisy, (0, 0), 0.8).clip(0, 255).astype(np.uint8))
    return replace(shot, pixels=np.dstack([grey] * 3))


def mirrored(shot: Shot, random: Generator) -> Shot:
    return replace(shot, pixels=shot.pixels[:, ::-1])


def noise(shot: Shot, random: Generator) -> Shot:
    """Random colours, with a grain of 1 to 16 pixels."""
    height, width = shot.pixels.shape[:2]
    grain = 2 ** random.integers(5)
    cells = random.integers(256, size=(height // grain, width // grain, 3), dtype=np.uint8)
    return replace(shot, pixels=cv2.resize(cells, (width, height), interpolation=cv2.INTER_CUBIC))


Change = Callable[[Shot, Generator], Shot]
HARD: dict[str, Change] = {change.__name__: change for change in (zoom, roll, dark, blur, occluded)}
# No pose is right for these. Their folders keep the source's pose only so that they read as queries.
IMPOSSIBLE: dict[str, Change] = {change.__name__: change for change in (mirrored, noise)}
KINDS = HARD | IMPOSSIBLE | {"night": night}  # which only the score's fit takes


def changed(photo: PosedPhoto, kind: str, seed: int = 0) -> Shot:
    """The change depends on the photo's name, the kind and the seed."""
    pixels, camera = fit_camera(read_photo(photo.path), photo.camera, photo.name)
    shot = Shot(pixels, resized(camera, pixels.shape[1], pixels.shape[0]), photo.camera_from_world)
    return (
        KINDS[kind](shot, np.random.default_rng([seed, *f"{kind}/{photo.name}".encode()]))
        if kind in KINDS
        else shot
    )


def write_queries(photos: Sequence[PosedPhoto], kind: str, folder: Path, seed: int = 0) -> None:
    written = []
    for photo in photos:
        shot = changed(photo, kind, seed)
        name = Path(photo.name).with_suffix(".jpg").as_posix()
        path = folder / "images" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(cv2.imencode(".jpg", shot.pixels[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 95])[1])
        written.append(PosedPhoto(name, path, shot.camera, shot.camera_from_world))
    write_text_model(written, folder)


def _seen_again(shot: Shot, lens: Pinhole, angle: float) -> Shot:
    """The same rays through another lens, turned by `angle` radians about the optical axis."""
    new_from_old = from_step([0, 0, 0, 0, 0, angle])
    centres = np.indices((lens.height, lens.width))[::-1].reshape(2, -1).T + 0.5
    rays = new_from_old.inverse().apply(lens.lift(centres, np.ones(len(centres))))
    lookup = (to_colmap(shot.camera).img_from_cam(rays) - 0.5).reshape(lens.height, lens.width, 2)
    pixels = cv2.remap(shot.pixels, lookup.astype(np.float32), None, cv2.INTER_LINEAR)
    return Shot(pixels, from_pinhole(lens), new_from_old @ shot.camera_from_world)


def main() -> None:
    parser = argparse.ArgumentParser(description="Makes hard queries from plain ones.")
    parser.add_argument("queries", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    photos = read_capture(arguments.queries, split="queries").photos
    for kind in arguments.kinds:
        write_queries(photos, kind, arguments.out / kind, arguments.seed)


if __name__ == "__main__":
    main()
