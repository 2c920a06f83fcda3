"""How well the image supports a pose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from splathloc.geometry.rig_solver import steps_of
from splathloc.geometry.solver import RIDGE, Correspondences, PosedCamera, middle, solve_normal
from splathloc.kernels.evidence import pose_covariance, sum_by_cell
from splathloc.kernels.solver import normal_matrices
from splathloc.localization.matching.keypoint_matches import KeypointMatches
from splathloc.localization.query.request import MAX_VIEWS
from splathloc.localization.query.view import QueryView
from splathloc.localization.refinement.patch_alignment import LOSS_SCALE, Alignment
from splathloc.scenes.keypoint_counts import INLIER

_GRID = 4  # regions along each side of the image
_TILES = 14  # along each side
_MIN_TEXTURE = 0.5  # well-textured patches that it takes to test a tile
_MIN_SCATTER = 0.5
_SHARED_BY_PATCHES, _SHARED_BY_KEYPOINTS = 25.0, 3.0  # how many of a kind have one error between them
_STRONGEST = 1024  # keypoints, which mark where the image has texture
_HOPELESS = 0.075  # a quarter of the least agreement that is accepted
_NEAR = 1.5  # pixels of its own level, across a patch's edges


@dataclass(frozen=True)
class Support:
    """What one kind of correspondence says for a pose."""

    inliers: int
    inlier_ratio: float
    agreement: float  # the share of the image's texture that they confirm
    spread: float  # the share of the image's regions that hold some
    error: float  # their median, in pixels
    tiles: np.ndarray  # (MAX_VIEWS, T) how far each tile of each photo is confirmed, 0 to 1. NaN if untested
    score: float = 0.0  # of keypoints, for comparing two poses of one place
    others_agreement: float = 0.0  # summed over a rig's other views. `agreement` is its best view's

    @property
    def total_agreement(self) -> float:
        return self.agreement + self.others_agreement


@dataclass(frozen=True, eq=False)
class Observation:
    """What one view has matched."""

    view: QueryView
    at: PosedCamera
    levels: list[Alignment]  # of one render, finest first
    matches: KeypointMatches | None

    @cached_property
    def kinds(self) -> list[tuple[Correspondences, float]]:
        """Each kind of correspondence, and how many of them have one error between them."""
        patches = [(self.levels[0].usable, _SHARED_BY_PATCHES)]
        if not self.matches:
            return patches
        return [*patches, (self.matches.near(self.at).weighted(self.at), _SHARED_BY_KEYPOINTS)]

    def correspondences(self, keypoint_weight: float = 1.0) -> Correspondences:
        patches, *keypoints = (found for found, _ in self.kinds)
        return patches + keypoints[0].scaled(keypoint_weight) if keypoints else patches

    @cached_property
    def patches(self) -> Support:
        return _patch_support(self.view, self.at, self.levels)

    @cached_property
    def keypoints(self) -> Support | None:
        return _keypoint_support(self.view, self.at, self.matches) if self.matches else None


@dataclass(frozen=True)
class Evidence:
    patches: Support
    keypoints: Support | None  # if any were matched
    covariance: np.ndarray  # (6, 6) of a step of the pose
    depth: float  # the median, of the points that it rests on
    zoom: float  # log of the factor on the focal length that would fit best
    zoom_sigma: float
    step_per_zoom: np.ndarray  # (6,) how far an error in the focal length moves the pose

    @property
    def is_hopeless(self) -> bool:
        """Whether further rounds of patches would be wasted."""
        return self.patches.agreement < _HOPELESS


def weigh(observations: Sequence[Observation], free_focal: bool) -> Evidence:
    """For the views of one rig, or a single one. Steps are those of the first."""
    first, regions, noise, depths = observations[0], [], np.zeros((8, 8)), []
    for each in observations:
        change, normals = steps_of(each.at, first.at), np.zeros((_GRID**2, 8, 8))
        cuts = _even_cuts(np.concatenate([found.pixels[::4] for found, _ in each.kinds]))
        for found, shared in each.kinds:
            regional, scatter = _normal_matrices(found, each.at, cuts)
            normals += regional
            noise += shared * (scatter + _MIN_SCATTER) * change.T @ regional.sum(0) @ change
            depths.append(each.at.camera_from_map.apply(found.points[::8])[:, 2])
        regions.append(change.T @ normals @ change)
    normals, z = np.concatenate(regions), np.concatenate(depths)
    total = normals.sum(0)
    with_focal = _covariance(normals, noise, 7)
    keypoints = [each.keypoints for each in observations if each.keypoints]
    return Evidence(
        patches=_together([each.patches for each in observations]),
        keypoints=_together(keypoints) if keypoints else None,
        covariance=with_focal[:6, :6] if free_focal else _covariance(normals, noise, 6),
        depth=middle(z, 1.0),
        zoom=float(solve_normal(total, 7)[6]),
        zoom_sigma=float(np.sqrt(with_focal[6, 6])),
        step_per_zoom=np.linalg.solve(total[:6, :6] + RIDGE[:6, :6], total[:6, 6]),
    )


def _together(supports: list[Support]) -> Support:
    """The best view speaks for a rig, so that one which shows nothing does no harm."""
    if len(supports) == 1:
        return supports[0]
    best = max(supports, key=lambda support: support.agreement)
    return replace(
        best,
        inliers=sum(support.inliers for support in supports),
        score=sum(support.score for support in supports),
        tiles=reduce(np.fmax, (support.tiles for support in supports)),
        others_agreement=sum(support.agreement for support in supports if support is not best),
    )


def _patch_support(view: QueryView, at: PosedCamera, levels: list[Alignment]) -> Support:
    """An inlier looks alike in both images, and lies where the pose puts it."""
    finest = levels[0]
    # Half size forgives blur, noise and the map's small faults.
    halved = min(levels, key=lambda level: abs(level.level - 1))
    errors = finest.errors(at)
    inliers = finest.alike & (errors < _NEAR)
    agreeing = inliers if halved is finest else halved.alike & (halved.errors(at) < _NEAR)
    texture = _texture(halved.contrast)
    tested, confirmed = (_tiles(view, halved.found.pixels, each) for each in (texture, texture * agreeing))
    return Support(
        inliers=int(inliers.sum()),
        inlier_ratio=inliers.sum() / max(1, finest.alike.sum()),
        agreement=float(confirmed.sum() / (tested.sum() + 1e-9)),
        spread=_spread(halved.found.pixels.compress(agreeing, 0), at, 3),
        error=middle(errors[inliers]) * 2**finest.level,
        tiles=_in_rig(view, confirmed / np.where(tested > _MIN_TEXTURE, tested, np.nan)),
    )


def _keypoint_support(view: QueryView, at: PosedCamera, matches: KeypointMatches) -> Support:
    errors = matches.errors(at)
    inliers = view.keypoint_pixels[matches.distinct(errors < INLIER)]
    confirmed = _tiles(view, inliers) > 0
    strongest = view.keypoint_pixels[: min(_STRONGEST, len(view.keypoint_pixels) // 2 + 1)]
    return Support(
        inliers=len(inliers),
        inlier_ratio=len(inliers) / np.count_nonzero(np.bincount(matches.keypoints)),
        agreement=float(_tiles(view, strongest) @ confirmed / len(strongest)),
        spread=_spread(inliers, at, 2),
        error=middle(errors[errors < INLIER]),
        tiles=_in_rig(view, confirmed),
        score=matches.score(at),
    )


def _in_rig(view: QueryView, tiles: np.ndarray) -> np.ndarray:
    table = np.full((MAX_VIEWS, len(tiles)), np.nan)
    table[view.mount.index] = tiles
    return table


def _tiles(view: QueryView, pixels: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """(T,) sums. The tiles are fixed to the photo, so that views of any roll and scale can be compared."""
    return sum_by_cell(pixels, view.to_photo, _TILES, weights)


def _spread(pixels: np.ndarray, at: PosedCamera, enough: int) -> float:
    to_shares = np.array([[1 / at.pinhole.width, 0, 0], [0, 1 / at.pinhole.height, 0]])
    return np.count_nonzero(sum_by_cell(pixels, to_shares, _GRID) >= enough) / _GRID**2


def _texture(contrast: np.ndarray) -> np.ndarray:
    """(M,) weights from 0 to 1. A patch that is blank in either image says nothing."""
    if not len(contrast):
        return np.zeros(0)
    rank = int(0.7 * len(contrast))
    render, query = (each / (np.partition(each, rank)[rank] + 1e-9) for each in contrast.T)
    return np.minimum(np.minimum(render, query), 1) ** 2


def _even_cuts(pixels: np.ndarray) -> np.ndarray:
    """(2, GRID - 1) the x and the y that part the pixels evenly, however little of the image they cover."""
    if not len(pixels):
        return np.zeros((2, _GRID - 1))
    return np.sort(pixels, axis=0)[np.arange(1, _GRID) * len(pixels) // _GRID].T


def _normal_matrices(found: Correspondences, at: PosedCamera, cuts: np.ndarray) -> tuple[np.ndarray, float]:
    """(regions, 8, 8), and the residuals' mean square in units of their expected one."""
    normals, weights = normal_matrices(found, at, LOSS_SCALE, cuts)
    return normals, float(normals[:, 7, 7].sum() / (weights + 1e-9))


def _covariance(normals: np.ndarray, noise: np.ndarray, unknowns: int) -> np.ndarray:
    """Neighbouring patches share their errors, so the Hessian alone is far too sure.

    The jackknife sees errors that differ between regions: it solves again without each. The map's
    smooth warp looks like a change of pose, and no residual shows it; `noise` stands for that: the normal
    matrix, scaled for each kind of correspondence by how far its errors are shared.
    """
    unconstrained = _SHARED_BY_PATCHES * RIDGE[:unknowns, :unknowns]
    return pose_covariance(normals, noise[:unknowns, :unknowns] + unconstrained)
