import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from gsplat.cuda import _torch_impl as gsplat_torch

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import from_step
from splathloc.splats.cpu import CpuRenderer, instruction_sets
from splathloc.splats.reference import ReferenceRenderer, project
from splathloc.splats.renderer import Footprint, Viewpoint
from tests.splats.samples import random_gaussians, viewpoint

pytestmark = pytest.mark.kernels
OUTPUTS = ("colour", "depth", "alpha", "features")


@pytest.fixture(params=instruction_sets())
def renderer(request):
    return CpuRenderer(request.param)


def relative_error(actual, expected):
    return float((actual.double() - expected).norm() / expected.norm())


def gradients(renderer, gaussians, view, outputs, trained=None):
    leaves = gaussians.map(torch.clone)
    for name, tensor in leaves.tensors().items():
        tensor.requires_grad_(trained is None or name in trained)
    footprint = Footprint()
    render = renderer.render(
        leaves, view, features="features" in outputs, footprint=None if trained else footprint
    )
    generator = torch.Generator().manual_seed(1)
    images = [getattr(render, name) for name in outputs]
    sum((image * torch.randn(image.shape, generator=generator)).sum() for image in images).backward()
    found = {name: t.grad for name, t in leaves.tensors().items() if t.grad is not None and t.grad.any()}
    if not trained:
        screen = gaussians.means.new_zeros(len(gaussians), 2)
        found["screen"] = screen.index_add(0, footprint.visible, footprint.screen_gradient)
    return found


@pytest.mark.parametrize(
    ("degree", "width", "height", "far"),
    [(0, 48, 32, 1e10), (1, 45, 30, 3.0), (2, 7, 61, 1e10), (3, 1, 1, 1e10)],
)
def test_values_equal_the_reference(renderer, degree, width, height, far):
    gaussians, view = random_gaussians(degree=degree, channels=19), viewpoint(width, height, far)
    actual = renderer.render(gaussians, view, features=True)
    expected = ReferenceRenderer().render(gaussians.map(torch.Tensor.double), view, features=True)
    for name in OUTPUTS:
        assert relative_error(getattr(actual, name), getattr(expected, name)) < 2e-4, name


@pytest.mark.parametrize(("count", "width", "height"), [(300, 45, 30), (5000, 150, 17), (0, 9, 9)])
def test_a_grey_render_misses_at_most_a_hundredth_of_the_references_light(renderer, count, width, height):
    gaussians, view = random_gaussians(count), viewpoint(width, height)
    actual, expected = (each.render_grey(gaussians, view) for each in (renderer, ReferenceRenderer()))
    np.testing.assert_allclose(actual.alpha, expected.alpha, atol=0.011)
    np.testing.assert_allclose(actual.grey, expected.grey, atol=0.011 * max(1, expected.grey.max()))
    furthest = view.camera_from_map.apply(gaussians.means.numpy())[:, 2].max(initial=0)
    np.testing.assert_allclose(actual.depth, expected.depth, atol=0.01 * furthest)


def test_leaving_out_faint_edges_saves_work_and_changes_little(renderer):
    gaussians, exact = random_gaussians(), viewpoint(160, 120)
    (whole, work), (rough, less) = (
        renderer.forward(list(gaussians.tensors().values()), None, view, False)
        for view in (exact, dataclasses.replace(exact, faintest=1 / 32))
    )
    assert less.pairs < 0.8 * work.pairs
    assert relative_error(rough[0], whole[0]) < 0.02


@pytest.mark.parametrize("degree", [0, 3])
@pytest.mark.parametrize("outputs", [OUTPUTS, *[(name,) for name in OUTPUTS]], ids="+".join)
def test_gradients_equal_the_reference(renderer, degree, outputs):
    gaussians = random_gaussians(degree=degree, channels=19)
    actual = gradients(renderer, gaussians, viewpoint(), outputs)
    expected = gradients(ReferenceRenderer(), gaussians.map(torch.Tensor.double), viewpoint(), outputs)
    assert actual.keys() == expected.keys()
    for name in expected:
        assert relative_error(actual[name], expected[name]) < 2e-3, name


def test_features_get_their_gradient_on_fixed_geometry(renderer):
    gaussians = random_gaussians()
    alone = gradients(renderer, gaussians, viewpoint(), ("features",), trained={"features"})
    joint = gradients(renderer, gaussians, viewpoint(), ("features",))
    assert alone.keys() == {"features"}
    assert torch.equal(alone["features"], joint["features"])


def test_reference_projects_as_gsplat_does():
    gaussians, view = random_gaussians().map(torch.Tensor.double), viewpoint()
    covariances, _ = gsplat_torch._quat_scale_to_covar_preci(gaussians.quats, gaussians.log_scales.exp())
    cameras = torch.tensor(view.camera_from_map.matrix)[None], torch.tensor(view.pinhole.matrix)[None]
    radii, centres, depths, conics, compensations = gsplat_torch._fully_fused_projection(
        gaussians.means,
        covariances,
        *cameras,
        view.pinhole.width,
        view.pinhole.height,
        calc_compensations=True,
    )
    drawn = (radii[0] > 0).all(1)
    assert drawn.sum() > 100
    for ours, theirs in zip(project(gaussians, view), (centres, conics, depths, compensations), strict=True):
        torch.testing.assert_close(ours[drawn], theirs[0][drawn])


def test_skipping_blocks_changes_no_pixel(renderer):
    gaussians = random_gaussians(20_000, spread=8).in_spatial_order()
    unculled = gaussians.map(lambda tensor: tensor.clone().requires_grad_())
    for turn in range(6):
        view = Viewpoint(from_step([0, 0, turn, 0.3, turn, 0]), viewpoint().pinhole, far=9.0)
        assert torch.equal(renderer.render(gaussians, view).colour, renderer.render(unculled, view).colour)


def test_results_do_not_depend_on_threads_or_on_concurrent_calls(renderer):
    gaussians, views = random_gaussians(3000), [viewpoint(40 + 9 * i, 50) for i in range(8)]

    def with_threads(count, view):
        torch.set_num_threads(count)
        return gradients(renderer, gaussians, view, OUTPUTS)["means"]

    before = torch.get_num_threads()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(with_threads, [2, 5] * 4, views))
    alone = [with_threads(1, view) for view in views]
    torch.set_num_threads(before)
    assert all(map(torch.equal, together, alone))


@pytest.mark.parametrize("value", [float("nan"), float("inf"), -float("inf"), 1e30, -1e30, 0.0, 50.0])
@pytest.mark.parametrize("name", ["means", "quats", "log_scales", "opacity_logits"])
def test_degenerate_gaussians_leave_a_finite_image(renderer, name, value):
    gaussians = random_gaussians()
    getattr(gaussians, name).view(-1)[::7] = value
    render = renderer.render(gaussians, viewpoint(), features=True)
    assert all(getattr(render, output).isfinite().all() for output in OUTPUTS)
    assert render.alpha.max() > 0.5
    assert gradients(renderer, gaussians, viewpoint(), OUTPUTS)["sh"].isfinite().all()


@pytest.mark.parametrize("value", [float("nan"), float("inf"), 1e30, -1e30, 0.0, -5.0])
@pytest.mark.parametrize("name", ["fx", "fy", "cx", "cy"])
def test_degenerate_cameras_give_a_valid_alpha(renderer, name, value):
    view = viewpoint()
    view = dataclasses.replace(view, pinhole=dataclasses.replace(view.pinhole, **{name: value}))
    alpha = renderer.render(random_gaussians(), view, features=True).alpha
    assert ((alpha >= 0) & (alpha <= 1)).all()


def test_no_gaussians_render_black(renderer):
    assert not renderer.render(random_gaussians(0), viewpoint(), features=True).colour.any()


def test_wrong_shapes_are_refused_before_the_kernel(renderer):
    gaussians = random_gaussians()
    with pytest.raises(ValueError, match="quats"):
        renderer.render(dataclasses.replace(gaussians, quats=gaussians.quats[:-1]), viewpoint())
    with pytest.raises(ValueError, match="sh"):
        renderer.render(dataclasses.replace(gaussians, sh=gaussians.sh[:, :3]), viewpoint())
    with pytest.raises(ValueError, match="image"):
        renderer.render(gaussians, Viewpoint(viewpoint().camera_from_map, Pinhole(0, 4, 1, 1, 0, 0)))
