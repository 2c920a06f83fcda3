"""Dense depths on a coarse grid of each view: PatchMatch stereo, checked between views, with gaps filled.

Gaussians trained on colour alone explain their photos with fog and floaters, and are then wrong from
any new viewpoint. These depths start the training and hold it to a surface.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.spatial import KDTree

from splathloc.kernels import loader as kernels
from splathloc.mapping.depth.triangulation import Depths
from splathloc.mapping.views import MappingView, Pixels
from splathloc.threads import in_parallel

STEP = 6  # pixels between the grid's cells
_SWEEPS = 3
_SOURCES = 5
_BEST_ANGLE = np.radians(10)  # between two rays: less fixes no depth, more changes the look
_MIN_GAIN = 0.5
_AGREEMENT = 0.012  # between two views' depths, relative
_FILLED_WEIGHT = 0.1


@dataclass(frozen=True)
class DepthGrid:
    inverse: np.ndarray  # (h, w) 1 / z
    weights: np.ndarray  # (h, w) 1 where measured, little where filled in, 0 where masked or unknown

    @classmethod
    def of(cls, view: MappingView) -> Self | None:
        """Only keyframes have one."""
        name = f"depth-{view.index}"
        return cls(**view.scratch.load(name)) if view.scratch.has(name) else None

    def store(self, view: MappingView) -> None:
        view.scratch.save(f"depth-{view.index}", vars(self))

    @property
    def pixels(self) -> np.ndarray:
        return _cell_centres(*self.inverse.shape)

    def measured_near(self, pixels: np.ndarray) -> np.ndarray:
        """(M,) whether the cell of each of (M, 2) pixels was measured, or one that touches it."""
        near = cv2.dilate((self.weights == 1).view(np.uint8), np.ones((3, 3), np.uint8))
        x, y = (pixels // STEP).astype(int).clip(0, np.array(near.shape[::-1]) - 1).T
        return near[y, x] > 0


def _cell_centres(rows: int, columns: int) -> np.ndarray:
    """(h, w, 2) xy."""
    return (np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), -1) + 0.5) * STEP


def estimate_depth_grids(views: Sequence[MappingView], sparse: Sequence[Depths]) -> None:
    """Stores a `DepthGrid` for each view."""
    scratch = views[0].scratch
    sources = [[views[other] for other in chosen] for chosen in choose_sources(views, sparse)]

    def match(index: int) -> None:
        if not scratch.has(f"stereo-{views[index].index}"):
            inverse, gains = patch_match(views[index], sources[index], sparse[index])
            scratch.save(
                f"stereo-{views[index].index}", {"inverse": inverse * (gains > _MIN_GAIN), "gains": gains}
            )

    def complete(index: int) -> None:
        if not scratch.has(f"depth-{views[index].index}"):
            view, pixels = views[index], views[index].pixels()
            measured = _confirmed(view, sources[index]) if pixels.depth is None else np.zeros(_shape(view))
            x, y = (sparse[index].pixels // STEP).astype(int).clip(0, np.array(measured.shape[::-1]) - 1).T
            measured[y, x] = np.where(measured[y, x] > 0, measured[y, x], 1 / sparse[index].z)
            _filled(measured, pixels).store(view)

    in_parallel(match, range(len(views)), "Estimating depth")
    in_parallel(complete, range(len(views)), "Checking depth")


def _shape(view: MappingView) -> tuple[int, int]:
    return view.pinhole.height // STEP, view.pinhole.width // STEP


def choose_sources(
    views: Sequence[MappingView], sparse: Sequence[Depths], count: int = _SOURCES
) -> list[list[int]]:
    """For each view, the indices of at most `count` others to triangulate it with."""
    matrices = np.array([view.pinhole.matrix @ view.camera_from_map.matrix[:3] for view in views])
    centres = np.array([view.camera_from_map.inverse().translation for view in views])
    sizes = np.array([(view.pinhole.width, view.pinhole.height) for view in views])
    return [
        _best_sources(known.points(view), centre, matrices, centres, sizes, count)
        for view, known, centre in zip(views, sparse, centres, strict=True)
    ]


def _best_sources(
    points: np.ndarray,
    eye: np.ndarray,
    matrices: np.ndarray,
    centres: np.ndarray,
    sizes: np.ndarray,
    count: int,
) -> list[int]:
    """Views that see the points from a useful angle, chosen so that they see different ones."""
    points = points[:: len(points) // 100 + 1]
    projected = matrices[..., :3] @ points.T + matrices[..., 3:]  # (V, 3, M)
    inside = ((projected[:, :2] > 0) & (projected[:, :2] < sizes[..., None] * projected[:, 2:])).all(1)
    rays, own = points - centres[:, None], points - eye
    ranges, own_ranges = np.linalg.norm(rays, axis=2).clip(1e-9), np.linalg.norm(own, axis=1).clip(1e-9)
    angles = np.arccos((np.sum(rays * own, 2) / (ranges * own_ranges)).clip(-1, 1)) / _BEST_ANGLE
    worth = inside * angles / (1 + angles**2) * np.minimum(ranges / own_ranges, own_ranges / ranges)
    chosen: list[int] = []
    need = np.ones(len(points))
    while len(chosen) < count and (scores := worth @ need).max(initial=0) > 1e-3 * len(points):
        chosen.append(best := int(scores.argmax()))
        need *= 1 - worth[best]
        # A view from the same spot would add nothing.
        baseline = np.linalg.norm(centres[best] - eye)
        worth *= np.minimum(1, 2 * np.linalg.norm(centres - centres[best], axis=1) / baseline)[:, None]
    return chosen


def projection_into(source: MappingView, view: MappingView) -> np.ndarray:
    """(3, 4): from (x, y, 1, 1 / z) in `view` to homogeneous pixels of `source`, whose last is z' / z."""
    relative = source.camera_from_map @ view.camera_from_map.inverse()
    return (
        source.pinhole.matrix
        @ np.c_[relative.rotation @ np.linalg.inv(view.pinhole.matrix), relative.translation]
    )


def patch_match(
    view: MappingView, sources: Sequence[MappingView], known: Depths, isa: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(h, w) inverse depths, and about how many sources agree with each. It starts from the known ones."""
    gains = np.zeros(_shape(view), np.float32)
    if not sources:
        return gains, gains
    inverse = (1 / known.z[KDTree(known.pixels).query(_cell_centres(*gains.shape))[1]]).astype(np.float32)
    matrices = np.array([projection_into(source, view) for source in sources], np.float32)
    kernels.load(isa).patch_match(
        _quads(view), list(map(_quads, sources)), matrices, STEP, _SWEEPS, inverse, gains
    )
    return inverse, gains


def _quads(view: MappingView) -> np.ndarray:
    grey = cv2.GaussianBlur(cv2.cvtColor(view.pixels().colour, cv2.COLOR_RGB2GRAY), (5, 5), 0.9)
    grey = np.pad(grey, ((0, 1), (0, 1)), mode="edge")
    return cv2.merge([grey[:-1, :-1], grey[:-1, 1:], grey[1:, :-1], grey[1:, 1:]]).view(np.uint32)[..., 0]


def _confirmed(view: MappingView, sources: Sequence[MappingView]) -> np.ndarray:
    """The view's inverse depths, averaged with the sources' that agree, and 0 where too few do."""
    stored = view.scratch.load(f"stereo-{view.index}")
    inverse = stored["inverse"]
    own = np.dstack([_cell_centres(*inverse.shape), np.ones_like(inverse), inverse])
    votes, offsets = np.zeros((2, *inverse.shape))
    for source in sources:
        there = own @ projection_into(source, view).T
        ratio = there[..., 2].clip(1e-6)
        cells = (there[..., :2] / ratio[..., None] / STEP - 0.5).clip(-2, 1e4).astype(np.float32)
        theirs = view.scratch.load(f"stereo-{source.index}")["inverse"]
        expected = (inverse / ratio).clip(1e-9)
        smooth, nearest = (
            cv2.remap(theirs, cells, None, how) / expected - 1
            for how in (cv2.INTER_LINEAR, cv2.INTER_NEAREST)
        )
        offset = np.where(np.abs(smooth) < _AGREEMENT, smooth, nearest)
        agrees = np.abs(offset) < _AGREEMENT
        votes, offsets = votes + agrees, offsets + agrees * offset
    # Where no other grid reaches, a patch of cells that agree with each other is unlikely to be chance.
    smooth = np.abs(inverse - cv2.medianBlur(inverse, 3)) < _AGREEMENT * inverse
    supported = cv2.boxFilter(smooth.astype(np.float32), -1, (3, 3)) > 0.8
    sure = smooth & supported & (stored["gains"] > 0.7)
    return inverse * (1 + offsets / (votes + 1)) * (votes + 2 * sure >= min(2, len(sources)))


def _filled(measured: np.ndarray, pixels: Pixels) -> DepthGrid:
    """Diffuses inverse depths into the gaps, which is exact for a plane. Colour edges hold them back."""
    rows, columns = measured.shape

    def cells(plane: np.ndarray) -> np.ndarray:
        return cv2.resize(
            plane[: rows * STEP, : columns * STEP], (columns, rows), interpolation=cv2.INTER_AREA
        )

    kept = np.ones_like(measured, bool) if pixels.keep is None else cells(pixels.keep) == 255
    known = ((measured > 0) & kept).ravel()
    if not known.any():
        return DepthGrid(*np.zeros((2, rows, columns), np.float32))
    colours, index = (
        cells(pixels.colour).reshape(-1, 3).astype(float),
        np.arange(rows * columns).reshape(rows, columns),
    )
    a, b = np.r_[index[:, :-1].ravel(), index[:-1].ravel()], np.r_[index[:, 1:].ravel(), index[1:].ravel()]
    ties = np.exp(-np.linalg.norm(colours[a] - colours[b], axis=1) / 10) + 1e-3
    graph = scipy.sparse.coo_array((np.r_[ties, ties], (np.r_[a, b], np.r_[b, a])), (index.size,) * 2).tocsr()
    laplacian = (scipy.sparse.diags_array(graph.sum(1)) - graph).tocsr()[~known]
    inverse = measured.ravel().astype(float)
    if not known.all():
        inverse[~known] = scipy.sparse.linalg.spsolve(
            laplacian[:, ~known], -laplacian[:, known] @ inverse[known]
        )
    weights = np.where(known, 1, _FILLED_WEIGHT).reshape(rows, columns) * kept
    return DepthGrid(inverse.reshape(rows, columns).astype(np.float32), weights.astype(np.float32))
