import cv2
import numpy as np
import pytest
import scipy.ndimage
import torch

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import from_step
from splathloc.geometry.solver import PosedCamera
from splathloc.kernels.patches import QueryLevel, RenderedLevel, align_level, align_patches
from splathloc.localization.paper.fine_alignment import AlignmentRefiner
from splathloc.networks.interfaces import Encoding, Matches

pytestmark = pytest.mark.kernels
CENTRES = np.stack(np.meshgrid(np.arange(28, 100, 16), np.arange(28, 70, 16)), -1).reshape(-1, 2)


def texture(seed=0):
    return 0.5 + cv2.GaussianBlur(np.random.default_rng(seed).normal(size=(96, 128)), (0, 0), 2.0).astype(
        np.float32
    )


def shifted(plane, dx, dy):
    return scipy.ndimage.shift(plane, (dy, dx), mode="nearest")


def plain_alignment(source, target, centre, guess):
    """The kernel's twin, for one patch: Gauss-Newton on patches of zero mean and unit length."""

    def patch(plane, at):
        ys, xs = np.mgrid[-8:8, -8:8]
        values = scipy.ndimage.map_coordinates(plane.astype(float), [ys + at[1], xs + at[0]], order=1).ravel()
        return values - values.mean()

    template = patch(source, centre)
    gradients = (
        np.array([patch(source, centre + step) - patch(source, centre - step) for step in np.eye(2)]) / 2
    )
    gradients, template = gradients / np.linalg.norm(template), template / np.linalg.norm(template)
    gradients -= np.outer(gradients @ template, template)
    structure = gradients @ gradients.T
    for _ in range(30):
        seen = patch(target, guess) / np.linalg.norm(patch(target, guess))
        guess = guess - np.linalg.solve(structure, gradients @ seen)
    return guess, seen @ template, structure.flat[[0, 1, 3]]


def test_kernel_equals_its_plain_twin(isa):
    source = texture()
    target = 0.6 * shifted(source, 1.3, -0.8) + 0.2 * texture(1)
    fits = align_patches(source, target, CENTRES, CENTRES, isa)
    expected = zip(*(plain_alignment(source, target, centre, centre) for centre in CENTRES), strict=True)
    tolerated = (fits.pixels, 0.02), (fits.correlation, 1e-3), (fits.table[:, 3:6], 1e-3)
    for (actual, tolerance), wanted in zip(tolerated, expected, strict=True):
        np.testing.assert_allclose(actual, wanted, atol=tolerance)


def test_fine_stage_finds_a_sub_pixel_shift_despite_the_exposure():
    render, query = (
        torch.from_numpy(plane).expand(3, -1, -1)
        for plane in (texture(), 0.5 * shifted(texture(), 3.4, -2.7) + 0.1)
    )
    coarse = Matches(CENTRES.astype(float), CENTRES.astype(float))
    matches = AlignmentRefiner().refine(Encoding(query, None, None), render, coarse)
    assert len(matches) == len(CENTRES)
    np.testing.assert_allclose(
        matches.in_query - matches.in_render, np.tile([3.4, -2.7], (len(CENTRES), 1)), atol=0.06
    )


def test_patches_that_are_blank_or_outside_have_no_correlation(isa):
    wild = np.array([[-5, 3], [8, 8], [120, 40], [40, 88], [1e9, -1e9], [np.nan, 40], [40, np.inf]])
    inside = np.full_like(wild, 40)
    wild_centres = np.nan_to_num(wild, nan=-1, posinf=2**30)
    assert not align_patches(texture(), texture(), wild_centres, inside, isa).correlation.any()
    assert (
        not align_patches(texture(), texture(), inside, wild - [0.1, 0], isa)
        .correlation[[0, 1, 3, 4, 5, 6]]
        .any()
    )
    for blank in (0.5, np.nan):
        assert not align_patches(
            np.full_like(texture(), blank), texture(), inside, inside, isa
        ).correlation.any()


def test_a_level_equals_its_plain_twin(isa):
    """The render is at full size, and both levels at half."""
    lens, (ys, xs) = Pinhole(256, 192, 200, 210, 130, 95), np.mgrid[:192, :256]
    drawn = PosedCamera(from_step([0.3, 0, 0.1, 0.1, -0.2, 0.3]), lens)
    at = drawn.moved(np.array([0.02, 0.001, 0, 0, 0, 0]))
    depth, alpha, covered = np.float32(1 + (xs + 0.5) / 200), np.float32(ys < 150), xs > 40
    source, target = texture(), np.where(np.arange(128) < 80, shifted(texture(), 2, 0), texture(1))
    render, query = RenderedLevel(source, 2, drawn, depth, alpha, 0.6), QueryLevel(target, 2, at, covered)
    found, fits = align_level(render, query, 7, 0.6, isa)

    grid = np.stack(np.meshgrid(np.arange(9, 120, 7), np.arange(9, 88, 7)), -1)
    centres = grid.reshape(-1, 2)
    points = drawn.camera_from_map.inverse().apply(lens.lift(2 * centres, 1 + centres[:, 0] / 100))
    guesses = at.project(points) / 2
    placed = (
        (2 * centres[:, 1] < 150) & (guesses[:, 0] >= 20.5) & (guesses[:, 0] <= 119) & (guesses[:, 1] >= 9)
    )
    expected = align_patches(source, target, centres[placed], guesses[placed], isa)
    np.testing.assert_allclose(found.points, points[placed], atol=1e-6)
    np.testing.assert_allclose(
        found.pixels[fits.correlation > 0.9], 2 * expected.pixels[fits.correlation > 0.9], atol=1e-3
    )

    squared = fits.correlation.clip(0, 0.99).astype(float) ** 2
    own = fits.table[:, [[3, 4], [4, 5]]] * (30 * squared / (1 - squared))[:, None, None]
    z = at.camera_from_map.apply(found.points)[:, 2]
    leverage = np.minimum(1, z / np.sort(z)[len(z) // 2]) / 2
    information = own @ np.linalg.inv(np.eye(2) + 0.2**2 * own) * leverage[:, None, None] ** 2
    a, b, c = found.whitening.T
    np.testing.assert_allclose(
        np.c_[a * a, a * b, b * b + c * c], information.reshape(-1, 4)[:, [0, 1, 3]], atol=1e-5
    )

    fitting = np.zeros(len(centres), np.float32)
    fitting[placed] = (fits.correlation > 0.6) & (np.linalg.norm(fits.pixels - guesses[placed], axis=1) < 3)
    trust = cv2.blur(fitting.reshape(grid.shape[:2]), (5, 5)).ravel()[placed] ** 2
    np.testing.assert_allclose(found.weights, trust, atol=1e-6)
    assert trust.min() < 0.1 < 0.9 < trust.max()
