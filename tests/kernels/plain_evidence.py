"""The plain twins of the kernels that weigh a pose."""

import numpy as np
from scipy.linalg import block_diag

from splathloc.geometry.solver import RIDGE, LinearSystem, solve_normal
from splathloc.kernels.evidence import Certainty, ViewSupport
from splathloc.kernels.matches import errors_with_slack


def patch_support(levels, at, to_photo):
    finest, halved = levels[0], min(levels, key=lambda each: abs(each.level - 1))
    errors = errors_across_edges(finest.found, at)
    inliers = finest.alike & (errors < 1.5 * 2**finest.level)
    agreeing = halved.alike & (errors_across_edges(halved.found, at) < 1.5 * 2**halved.level)
    contrast, pixels = halved.fits.table[:, 6:].astype(float), halved.found.pixels
    texture = (contrast / (np.sort(contrast, 0)[int(0.7 * len(contrast))] + 1e-9)).min(1).clip(0, 1) ** 2
    tested, confirmed = (sum_by_cell(pixels, to_photo, 14, each) for each in (texture, texture * agreeing))
    return ViewSupport(
        inliers=inliers.sum(),
        inlier_ratio=inliers.sum() / finest.alike.sum(),
        agreement=confirmed.sum() / tested.sum(),
        spread=spread(pixels[agreeing], at, 3),
        error=middle(errors[inliers]),
        typical_error=middle(errors[finest.alike]),
        score=0,
        tiles=confirmed / np.where(tested > 0.5, tested, np.nan),
    )


def keypoint_support(matches, detected, at, to_photo):
    errors = np.linalg.norm(at.project(matches.points) - matches.pixels, axis=1)
    fitting = errors < matches.tolerances.inlier
    inliers = detected[np.unique(matches.keypoints[fitting])]
    confirmed, strongest = sum_by_cell(inliers, to_photo, 14) > 0, detected[: len(detected) // 2 + 1][:1024]
    best = np.zeros(len(detected))
    misfits = errors_with_slack(matches, at) / matches.tolerances.near
    np.maximum.at(best, matches.keypoints, matches.measured * (1 - misfits**2))
    return ViewSupport(
        inliers=len(inliers),
        inlier_ratio=len(inliers) / len(np.unique(matches.keypoints)),
        agreement=sum_by_cell(strongest, to_photo, 14) @ confirmed / len(strongest),
        spread=spread(inliers, at, 2),
        error=middle(errors[fitting]),
        typical_error=0,
        score=best.sum(),
        tiles=confirmed,
    )


def pose_certainty(views, loss_scale):
    regions, noise, depths = [], np.zeros((14, 14)), []
    for patches, keypoints, at, warp, steps in views:
        change = np.eye(14) if steps is None else block_diag(steps, np.zeros((7, 7)), 1)
        kinds = [(found, shared) for found, shared in ((patches, 25), (keypoints, 3)) if found]
        sample = np.sort(np.concatenate([found.pixels[::4] for found, _ in kinds]), 0)
        cuts, normals = sample[np.arange(1, 4) * len(sample) // 4], np.zeros((16, 14, 14))
        for found, shared in kinds:
            system = LinearSystem(found, at, warp)
            weights = system.weights(np.zeros(6), loss_scale)
            region = (cuts[:, None] < found.pixels).sum(0) @ [1, 4]
            own = np.array([system.normal_matrix(weights * (region == index)) for index in range(16)])
            normals += own
            noise += shared * (own[:, -1, -1].sum() / weights.sum() + 0.5) * change.T @ own.sum(0) @ change
            depths += at.camera_from_map.apply(found.points[::8])[:, 2].tolist()
        regions += list(change.T @ normals @ change)
    total, ridge = np.sum(regions, 0), np.diag(RIDGE)

    def covariance(unknowns):
        own, solutions = np.s_[:unknowns, :unknowns], solve_normal(total - regions, unknowns)
        inverse = np.linalg.inv(total[own] + ridge[own])
        return (
            len(regions) * np.cov(solutions.T, bias=True) + inverse @ (noise[own] + 25 * ridge[own]) @ inverse
        )

    return Certainty(
        depth=middle(np.array(depths)),
        covariance=covariance(6),
        camera_step=solve_normal(total, 13)[6:],
        camera_covariance=covariance(13)[6:, 6:],
        step_per_camera=-np.linalg.solve(total[:6, :6] + ridge[:6, :6], total[:6, 6:13]),
    )


def middle(values):
    return np.sort(values)[len(values) // 2] if len(values) else np.inf


def errors_across_edges(found, at):
    (dx, dy), (a, b, c) = (at.project(found.points) - found.pixels).T, found.whitening.T
    return np.sqrt(2 * ((a * dx + b * dy) ** 2 + (c * dy) ** 2) / (a * a + b * b + c * c))


def sum_by_cell(pixels, to_unit_square, side, weights=None):
    x, y = (side * np.c_[pixels, np.ones(len(pixels))] @ to_unit_square.T).astype(int).clip(0, side - 1).T
    return np.bincount(side * y + x, weights, side * side)


def spread(pixels, at, enough):
    to_shares = np.array([[1 / at.pinhole.width, 0, 0], [0, 1 / at.pinhole.height, 0]])
    return np.mean(sum_by_cell(pixels, to_shares, 4) >= enough)


def assert_same(actual, expected, rtol=1e-6):
    for name, own, wanted in zip(actual._fields, actual, expected, strict=True):
        np.testing.assert_allclose(own, wanted, rtol, 1e-12, err_msg=name)
