import pytest
import torch

from splathloc.kernels.loader import instruction_sets
from splathloc.networks.vlad import _fused, _plain

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("isa", instruction_sets())
@pytest.mark.parametrize(("count", "words"), [(0, 3), (501, 64), (77, 70)])
def test_the_kernel_equals_its_plain_twin(isa, count, words):
    random = torch.Generator().manual_seed(0)
    shapes = (count, 20), (count,), (words, 20)
    arguments = [torch.randn(shape, generator=random) for shape in shapes]
    torch.testing.assert_close(_fused(*arguments, isa), _plain(*arguments))
