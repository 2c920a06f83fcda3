"""Turns a set of Gaussians about the origin, so that a camera that turns with them sees the same image."""

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from gsplat.cuda._torch_impl import _eval_sh_bases_fast
from scipy.spatial.transform import Rotation

from splathloc.splats.gaussians import Gaussians

_DIRECTIONS = 64  # more than enough to tell 16 harmonics apart


def rotated(gaussians: Gaussians, rotation: np.ndarray) -> Gaussians:
    """x_new = rotation @ x_old. The Gaussians are on the CPU."""
    own = Rotation.from_quat(gaussians.quats.numpy(), scalar_first=True)
    quats = (Rotation.from_matrix(rotation) * own).as_quat(scalar_first=True)
    return replace(
        gaussians,
        means=(gaussians.means.double() @ torch.tensor(rotation.T)).float(),
        quats=torch.from_numpy(quats).float(),
        sh=_harmonics_rotation(rotation, gaussians.sh_degree) @ gaussians.sh,
    )


def _harmonics_rotation(rotation: np.ndarray, degree: int) -> torch.Tensor:
    """(K, K) from old coefficients to new. A rotation keeps each degree closed, so the fit is exact."""
    before = np.random.default_rng(0).normal(size=(_DIRECTIONS, 3))
    fit = np.linalg.lstsq(_basis(before @ rotation.T, degree), _basis(before, degree))[0]
    return torch.from_numpy(fit).float()


def _basis(directions: np.ndarray, degree: int) -> np.ndarray:
    """(D, K) the value of each harmonic in each direction."""
    return _eval_sh_bases_fast((degree + 1) ** 2, F.normalize(torch.from_numpy(directions), dim=1)).numpy()
