"""How often a query waits for the GPU, or copies to it. gsplat's own calls are not counted."""

import sys
from collections import Counter
from dataclasses import replace

import pytest
import torch
from torch.overrides import TorchFunctionMode

from splathloc.localization.pipeline import Pipeline
from splathloc.localization.query.request import Tracking
from splathloc.scenes.store import load_map
from tests.test_on_cuda import assert_near, query_of

READS = {"cpu", "tolist", "item", "nonzero", "unique", "__bool__", "__float__", "__int__", "__index__"}


class Transfers(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **kwargs or {}), func.__name__
        if name != "__get__" and sys._getframe(1).f_globals["__name__"].startswith("splathloc."):
            tensors = [each for each in args if isinstance(each, torch.Tensor)]
            from_gpu = bool(tensors) and tensors[0].is_cuda
            masked = name == "__getitem__" and tensors[-1].dtype == torch.bool
            if from_gpu and (name in READS or masked):
                self.counts["waits"] += 1
            elif (name == "new_tensor" and from_gpu) or (
                name in ("to", "tensor") and not from_gpu and result.is_cuda
            ):
                self.counts["uploads"] += 1
        return result


@pytest.mark.parametrize(
    ("tracked", "expected"),
    # Up go the image and each render's camera. Down come the views' similarities, the salient cells, their
    # matches, and each render.
    [(False, {"uploads": 1, "waits": 3}), (True, {})],
    ids=["lone", "tracked"],
)
def test_a_plain_query_crosses_the_bus_a_fixed_number_of_times(
    room, room_map, gpu, monkeypatch, tracked, expected
):
    pipeline, photo, renders = Pipeline(load_map(room_map), device=gpu), room.query_photos[0], []
    query, view = query_of(photo), pipeline.blocks[0].renderer.grey_view
    if tracked:
        query = replace(query, prior=photo.camera_from_world.inverse(), tracking=Tracking.FOLLOW)
    monkeypatch.setattr(pipeline.blocks[0].renderer, "grey_view", lambda *a: renders.append(1) or view(*a))
    with Transfers() as transfers:
        result = pipeline.localize(query)
    assert_near(result, photo)
    assert 1 <= len(renders) <= 2
    assert transfers.counts == Counter(expected) + Counter(uploads=len(renders), waits=len(renders))
