"""Tourists' photos of a ray-cast statue: long lenses, mostly sky, and each in a light of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from splathloc.captures.capture import PosedPhoto
from splathloc.demo.raycast import Face, cast
from splathloc.demo.room import looking, photo_name, write_text_model
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose

_TEXELS = 30  # to the metre
_STONE, _COPPER, _SKY = (190, 175, 155), (130, 185, 165), (90, 140, 215)
_TOP = 66.0  # metres
_ON_LAND, _FROM_BOATS = (55, 110), (110, 520)  # metres from the statue


@dataclass(frozen=True, eq=False)
class _Relief:
    """A face whose bumps take their shading from each photo's sun."""

    face: Face  # its texture is the albedo
    slopes: np.ndarray  # (2, h, w) along `across` and `down`

    def lit(self, sun: np.ndarray, sunshine: float, texels_per_ray: float) -> Face:
        face, (across, down) = self.face, self.slopes
        along_across, along_down = (
            float(edge @ sun / np.linalg.norm(edge)) for edge in (face.across, face.down)
        )
        direct = (float(face.normal @ sun) - across * along_across - down * along_down) / np.sqrt(
            1 + across**2 + down**2
        )
        light = 0.1 + 1.2 * sunshine * direct.clip(0) + (1 - sunshine) * (0.8 + 0.25 * down.clip(-1, 1))
        texture = (face.texture * light[..., None]).clip(1, 255).astype(np.uint8)
        return replace(face, texture=cv2.GaussianBlur(texture, (0, 0), max(0.3, texels_per_ray / 2)))


def photograph(folder: Path, count: int, side: int, seed: int = 0) -> None:
    """Three of each five photos go to `folder`/mapping, and the others to `folder`/queries."""
    random = np.random.default_rng(seed)
    statue, splits = list(_statue(random)), {"mapping": [], "queries": []}
    for index in range(count):
        pose, camera = _tourist(random, side)
        split = "mapping" if index % 5 < 3 else "queries"
        path = folder / split / "images" / photo_name(index)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(cv2.imencode(".jpg", _photo(statue, pose, camera, random)[..., ::-1])[1])
        splits[split].append(PosedPhoto(path.name, path, camera, pose))
    for split, photos in splits.items():
        write_text_model(photos, folder / split)


def _statue(random: np.random.Generator) -> Iterator[_Relief]:
    for height, size in ((4, (26, 26, 8)), (17, (14, 14, 18)), (27, (16, 16, 2))):
        yield from _box((0, 0, height), size, (0, 0, 0), False, random)
    for height in np.linspace(31, 55, 26):  # the robe
        size = *(8 - (height - 31) / 9) * random.uniform(0.6, 1, 2), random.uniform(4, 8)
        turn = *random.normal(0, 0.12, 2), random.uniform(0, 1.6)
        yield from _box((*random.normal(0, 1, 2), height), size, turn, True, random)
    yield from _box((0, 0, 60.5), (3.5, 3.5, 4.5), (0, 0, 0.3), True, random)
    yield from _box((-4, 0, 62), (2, 2, 14), (0, -0.15, 0.2), True, random)
    yield from _box((4.5, -1, 50), (1, 4, 7), (0, 0.3, 0.5), True, random)


def _box(
    centre: tuple, size: tuple, turn: tuple, copper: bool, random: np.random.Generator
) -> Iterator[_Relief]:
    """Its sides and its underside, since everybody looks up at it."""
    x, y, z = size
    whole = Rotation.from_rotvec(turn)
    sides = [
        (whole * Rotation.from_rotvec([0, 0, quarter * np.pi / 2])).apply(
            [[-width / 2, -depth / 2, z / 2], [width, 0, 0], [0, 0, -z]]
        )
        for quarter, (width, depth) in enumerate([(x, y), (y, x)] * 2)
    ]
    for corner, across, down in (*sides, whole.apply([[-x / 2, -y / 2, -z / 2], [x, 0, 0], [0, y, 0]])):
        shape = tuple(int(_TEXELS * np.linalg.norm(edge)) + 4 for edge in (down, across))
        bumps = _folds(shape, random) if copper else _masonry(shape, random)
        stains = 0.06 * _noise(shape, 9, random) + 0.05 * _noise(shape, 40, random) + 0.02 * bumps.clip(-8, 8)
        albedo = np.float32(_COPPER if copper else _STONE) * (1 + stains[..., None])
        yield _Relief(Face(centre + corner, across, down, albedo), np.array(np.gradient(bumps)[::-1]))


def _folds(shape: tuple[int, ...], random: np.random.Generator, stretch: float = 4) -> np.ndarray:
    return 0.22 * sum(size * _noise(shape, size, random, stretch) for size in (7, 15, 32))


def _masonry(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    stones = np.zeros(shape, np.float32)
    for _ in range(stones.size // (3 * _TEXELS**2)):
        (top, left), (height, width) = random.integers(shape), random.integers((8, 10), (40, 60))
        stones[top : top + height, left : left + width] = random.uniform(-6, 6)
    return 0.3 * _folds(shape, random, 1) + cv2.GaussianBlur(stones, (0, 0), 1.5)


def _noise(
    shape: tuple[int, ...], size: float, random: np.random.Generator, stretch: float = 1
) -> np.ndarray:
    """With blobs `size` wide, and `stretch` times as high."""
    cells = max(2, int(shape[0] / size / stretch)), max(2, int(shape[1] / size))
    return cv2.resize(random.standard_normal(cells, np.float32), shape[::-1], interpolation=cv2.INTER_CUBIC)


def _tourist(random: np.random.Generator, side: int) -> tuple[Pose, Camera]:
    """Wherever they stand, they zoom in until the statue about fills the picture."""
    distance = np.exp(random.uniform(*np.log(_ON_LAND if random.random() < 0.45 else _FROM_BOATS)))
    bearing, span = random.normal(0, 0.6), np.exp(random.uniform(*np.log([35, 130])))
    eye = distance * np.sin(bearing), -distance * np.cos(bearing), random.uniform(-4, 2)
    target = random.normal(0, 0.06 * span), 0, max(35, _TOP - 0.4 * span) + random.normal(0, 3)
    width, height = (side * 3 // 4, side) if random.random() < 0.7 else (side, side * 3 // 4)
    focal = float(height * np.hypot(distance, target[2]) / span)
    camera = Camera("PINHOLE", width, height, (focal, focal, width / 2, height / 2))
    return looking(eye, target, random.normal(0, 0.03)), camera


def _photo(statue: list[_Relief], pose: Pose, camera: Camera, random: np.random.Generator) -> np.ndarray:
    """(H, W, 3) uint8 RGB."""
    eye, lens = pose.inverse().translation, camera.pinhole
    sun = Rotation.from_euler("xz", [-random.uniform(0.1, 1.2), random.uniform(-2, 2)]).apply([0, -1, 0])
    light = sun, float(random.choice([0.15, 0.5, 0.8])), _TEXELS * np.linalg.norm(eye) / lens.fx / 3
    faces = [each.lit(*light) for each in statue if each.face.normal @ (eye - each.face.corner) > 0]
    colour, depth = cast(faces, pose, lens)
    behind = cv2.GaussianBlur(np.isinf(depth).astype(np.float32), (0, 0), 0.5)[..., None]
    shown = (colour + behind * _sky(depth.shape, random)).clip(0, 255) / 255
    graded = (shown * random.uniform(0.88, 1.12, 3) * random.uniform(0.7, 1.15)).clip(0, 1)
    soft = cv2.GaussianBlur(255 * graded ** random.uniform(0.75, 1.4), (0, 0), random.uniform(0.3, 1))
    return random.normal(soft, 2).clip(0, 255).astype(np.uint8)


def _sky(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """From clear to overcast."""
    billows = sum(share * _noise(shape, share * max(shape) / 4, random, 0.5) for share in (0.1, 0.3, 1))
    cloud = (billows + random.uniform(-2, 1.5)).clip(0, 1)[..., None]
    blue, haze = np.multiply(_SKY, random.uniform(0.7, 1.15)), np.linspace(0, 30, shape[0])[:, None, None]
    return (1 - cloud) * blue + cloud * random.uniform(170, 245) + haze
