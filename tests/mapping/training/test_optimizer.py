import torch

from splathloc.mapping.training.optimizer import GaussianOptimizer
from splathloc.splats.sample import sample_gaussians


def shift(optimizer, by):
    optimizer.gaussians.means.detach().add_(by)


def test_the_result_is_the_last_state_until_one_is_averaged():
    optimizer = GaussianOptimizer(sample_gaussians())
    shift(optimizer, 1)
    torch.testing.assert_close(optimizer.result.means, sample_gaussians().means + 1)


def test_the_result_is_the_mean_of_the_averaged_states_across_a_checkpoint():
    optimizer = GaussianOptimizer(sample_gaussians())
    for by in (1, 1, 4):
        shift(optimizer, by)
        optimizer.average()
        state = {name: array.copy() for name, array in optimizer.state().items()}
        optimizer = GaussianOptimizer.from_state(state, torch.device("cpu"))
    torch.testing.assert_close(optimizer.result.means, sample_gaussians().means + 3)
