from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from splathloc.scenes.index import ViewIndex


@pytest.fixture(params=["cpu", "gpu"])
def where(request):
    return torch.device("cpu") if request.param == "cpu" else request.getfixturevalue("gpu")


def descriptors(count, size=64):
    return F.normalize(torch.randn(count, size, generator=torch.Generator().manual_seed(0)), dim=1).half()


def test_views_are_ranked_by_inner_product(where):
    table = descriptors(2500)
    similarities, indices = ViewIndex(table, where).search(table[2400].float().to(where), 5)
    expected = (table.float() @ table[2400].float()).topk(5)
    assert indices.tolist() == expected.indices.tolist()
    np.testing.assert_allclose(similarities, expected.values, atol=1e-3)


def test_asking_for_more_views_than_there_are_gives_each_once(where):
    table = descriptors(7)
    assert sorted(ViewIndex(table, where).search(table[0].to(where), 50)[1]) == list(range(7))


def test_a_descriptor_with_nan_is_near_nothing(where):
    assert not len(ViewIndex(descriptors(7), where).search(torch.full([64], torch.nan).to(where), 3)[1])


def test_threads_can_share_an_index(where):
    table = descriptors(2000, 256)
    index = ViewIndex(table, where)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda row: index.search(row, 1)[1][0], table[:200].to(where))) == list(
            range(200)
        )


def test_a_maps_descriptors_are_searched_without_a_copy():
    table = descriptors(7)
    index = ViewIndex(table, torch.device("cpu"))
    table[2] *= -1
    assert index.search(table[2], 1)[1].tolist() == [2]
