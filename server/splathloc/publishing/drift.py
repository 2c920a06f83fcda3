"""Bends a walk onto the poses that a map gives some of its photos: a pose graph over Sim(3), linearized.

Each camera's correction is a shift, a rotation vector about the world's axes, and the log of a scale.
Lengths are in scene depths.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

# From the stiffest: the drift over one scene depth of the way, and how many nearby cameras are tied besides
# the next in the walk. Ties keep two passes of one spot together, as SfM has them and odometry has not.
_MODELS = (1e-5, 3), (1e-3, 3), (3e-3, 3), (1e-2, 3), (3e-3, 0), (1e-2, 0), (3e-2, 0)
_FOLDS = 5
_CLEARLY_BETTER = 1.25  # a stiffer model is kept unless another predicts this much better
_OUTLIER, _LOST = 0.05, 0.3  # a miss that counts no further; one that has no say even in the first solve
_LOSS_SCALE = 3.5  # standard deviations
_ITERATIONS = 5
_MIN_STEP = 0.01  # between two cameras, so that no tie is infinitely stiff


@dataclass(frozen=True, eq=False)
class Anchors:
    """What a map says of N of the cameras."""

    cameras: np.ndarray  # (N,) indices
    offsets: np.ndarray  # (N, 6) the shift and the turn that would take each to the map's pose
    covariances: np.ndarray  # (N, 6, 6)

    def __getitem__(self, chosen: np.ndarray) -> "Anchors":
        return Anchors(self.cameras[chosen], self.offsets[chosen], self.covariances[chosen])


@dataclass(frozen=True, eq=False)
class Bend:
    corrections: np.ndarray  # (V, 7)
    misses: np.ndarray  # (N, 6) of each anchor, by a fit that had left it out
    rigid: bool


def fit_bend(centres: np.ndarray, anchors: Anchors, scale_sigma: float) -> Bend:
    """`centres` (V, 3) are in the order of the walk. Cross-validation decides how far it may bend."""
    graphs = [_stiffness(centres, drift, ties, scale_sigma) for drift, ties in _MODELS]
    misses = [_held_out_misses(graph, anchors) for graph in graphs]
    scores = [score(each) for each in misses]
    chosen = next(index for index, each in enumerate(scores) if each <= _CLEARLY_BETTER * min(scores))
    return Bend(_solved(graphs[chosen], anchors), misses[chosen], rigid=chosen == 0)


def sizes(misses: np.ndarray) -> np.ndarray:
    """(N,) in scene depths or in radians, whichever is more."""
    return np.linalg.norm(misses.reshape(-1, 2, 3), axis=2).max(1)


def score(misses: np.ndarray) -> float:
    return float(sizes(misses).clip(max=_OUTLIER).mean())


def explains_as_well(misses: np.ndarray, bend: Bend) -> bool:
    """Whether some simpler account, with these (N, 6) misses, is to be preferred to the bend."""
    return score(misses) <= _CLEARLY_BETTER * score(bend.misses)


def _held_out_misses(stiffness: sparse.csr_array, anchors: Anchors) -> np.ndarray:
    misses, folds = anchors.offsets.copy(), np.arange(len(anchors.cameras)) % _FOLDS
    for fold in np.unique(folds):
        misses[folds == fold] -= _solved(stiffness, anchors[folds != fold])[
            anchors.cameras[folds == fold], :6
        ]
    return misses


def _stiffness(centres: np.ndarray, drift: float, ties: int, scale_sigma: float) -> sparse.csr_array:
    """The (7V, 7V) normal matrix of the ties between cameras, and of what is known of the scale."""
    count = len(centres)
    nearest = KDTree(centres).query(centres, list(range(1, min(ties + 1, count) + 1)))[1]
    nearby = np.c_[np.arange(count).repeat(nearest.shape[1]), nearest.ravel()]
    pairs = np.unique(np.sort(np.r_[nearby, np.c_[: count - 1, 1:count]]), axis=0)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    arms = centres[pairs[:, 1]] - centres[pairs[:, 0]]
    carried = np.tile(np.eye(7), (len(pairs), 1, 1))  # one camera's correction, as it moves the other
    carried[:, :3, 3:6], carried[:, :3, 6] = np.cross(arms[:, None], -np.eye(3)).swapaxes(1, 2), arms
    weights = 1 / (drift * np.sqrt(np.linalg.norm(arms, axis=1) + _MIN_STEP))[:, None, None]
    rows = _block_rows(weights * np.eye(7), pairs[:, 1], count) - _block_rows(
        weights * carried, pairs[:, 0], count
    )
    known = np.tile([1e-3] * 6 + [scale_sigma**-2], count) / count
    return (rows.T @ rows + sparse.diags_array(known)).tocsr()


def _solved(stiffness: sparse.csr_array, anchors: Anchors) -> np.ndarray:
    """(V, 7), with a Cauchy loss on the anchors."""
    count, whitening = stiffness.shape[0] // 7, np.linalg.inv(np.linalg.cholesky(anchors.covariances))
    rows = _block_rows(np.pad(whitening, ((0, 0), (0, 0), (0, 1))), anchors.cameras, count)
    wanted = np.einsum("nij,nj->ni", whitening, anchors.offsets).ravel()
    weights = (sizes(anchors.offsets) < _LOST).astype(float)
    for _ in range(_ITERATIONS):
        weighted = rows.T @ sparse.diags_array(weights.repeat(6))
        solution = spsolve((stiffness + weighted @ rows).tocsc(), weighted @ wanted)
        errors = np.linalg.norm((rows @ solution - wanted).reshape(-1, 6), axis=1)
        weights = 1 / (1 + (errors / max(_LOSS_SCALE, 2 * np.median(errors))) ** 2)
    return solution.reshape(-1, 7)


def _block_rows(blocks: np.ndarray, columns: np.ndarray, count: int) -> sparse.csr_array:
    """Each of the (N, R, 7) blocks in rows of its own, and in the columns of one of `count` cameras."""
    shape = len(blocks) * blocks.shape[1], 7 * count
    return sparse.bsr_array((blocks, columns, np.arange(len(blocks) + 1)), shape).tocsr()
