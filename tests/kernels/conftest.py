import pytest

from splathloc.kernels.loader import instruction_sets


@pytest.fixture(params=instruction_sets())
def isa(request):
    return request.param
