"""Networks of another package, found through real entry points."""

import pytest
import torch
import torch.nn.functional as F

import splathloc
from splathloc import InputError
from splathloc.networks import stack
from splathloc.networks.interfaces import Encoding
from splathloc.scenes.store import read_manifest, verify_map
from tests.networks.checkpoints import nearest_photos

CPU = torch.device("cpu")
ENTRY_POINTS = f"""
[splathloc.encoders]
wide = {__name__}:Wide
broken = {__name__}:Absent
xfeat = {__name__}:Absent
[splathloc.place_descriptors]
thumbnail = {__name__}:Thumbnail
[splathloc.fine_matchers]
centres = {__name__}:Centres
"""


class Wide:
    """XFeat, with another number of channels."""

    version, channels, xfeat = "1", 70, None

    def __init__(self, device, weights):
        pass

    def encode(self, images):
        encodings = self.xfeat.encode(images)
        features = torch.stack([each.features for each in encodings])
        return 3 * F.pad(features, (0, 6)), torch.stack([each.saliency for each in encodings])

    def keypoints(self, image, features, count):
        found = self.xfeat.keypoints(self.xfeat.encode(image[None])[0], count)
        return found.pixels, F.pad(found.descriptors, (0, 6))


class Thumbnail:
    version = "1"

    def __init__(self, device, weights):
        pass

    def describe(self, images):
        return F.adaptive_avg_pool2d(images, 16).flatten(1) - 0.5


class Centres(Thumbnail):
    calls = 0

    def refine(self, query, render, pairs):
        Centres.calls += 1
        return pairs[1:]


@pytest.fixture
def installed(tmp_path, monkeypatch):
    (package := tmp_path / "site/their_networks-1.dist-info").mkdir(parents=True)
    (package / "METADATA").write_text("Name: their-networks\nVersion: 1\n")
    (package / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(package.parent)
    monkeypatch.setattr(stack, "_loaded", {})
    monkeypatch.setattr(Wide, "xfeat", stack.load_networks("xfeat", "vlad", CPU, None).encoder)
    return package


def test_a_map_is_built_and_served_with_them_and_only_with_them(installed, room, tmp_path, monkeypatch):
    def posed(photos):
        return [splathloc.Photo(p.path, p.camera, p.camera_from_world.inverse()) for p in photos]

    folder, settings = tmp_path / "map", {"encoder": "wide", "place": "thumbnail", "steps": 150}
    splathloc.build(posed(nearest_photos(room, 8)), folder, preset="fast", settings=settings, device="cpu")
    assert read_manifest(folder).scene.networks.encoder == "wide"
    queries = posed(room.query_photos[:1])
    assert splathloc.evaluate(folder, queries, device="cpu").median_translation < 0.05
    splathloc.evaluate(folder, queries, device="cpu", preset="paper", settings={"fine": "centres"})
    assert Centres.calls

    monkeypatch.setattr(Thumbnail, "version", "2")
    stack._loaded.clear()
    with pytest.raises(InputError, match="built with other weights: its thumbnail"):
        splathloc.Localizer(folder, device="cpu")
    (installed / "entry_points.txt").unlink()
    stack._loaded.clear()
    verify_map(folder)
    with pytest.raises(InputError, match="wide is not installed"):
        splathloc.Localizer(folder, device="cpu")


@pytest.mark.parametrize(
    ("name", "message"),
    [("wid", "one of xfeat, superpoint, wide, broken"), ("broken", "cannot be loaded.*Absent")],
)
def test_a_network_that_is_not_there_stops_the_build_at_once(installed, tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        splathloc.build("no-capture", tmp_path / "map", settings={"encoder": name}, device="cpu")


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (torch.ones(1, 70, 4, 5), r"\(1, 70, 4, 5\), not \(1, 4, 5, 70\)"),
        (torch.ones(1, 4, 5, 70) / 0, "finite"),
    ],
)
def test_a_wrong_output_is_named(installed, monkeypatch, features, message):
    monkeypatch.setattr(Wide, "encode", lambda *_: (features, torch.ones(1, 4, 5)))
    with pytest.raises(InputError, match=f"wide gave features .*{message}"):
        stack.load_networks("wide", "vlad", CPU, None).encoder.encode(torch.ones(1, 3, 30, 40))


def test_keypoints_keep_to_what_is_shown_and_go_to_the_encoders_own_matcher(installed, monkeypatch):
    pixels = torch.tensor([[4.0, 4], [12, 4], [20, 4], [-1, 4], [4, 12]])
    monkeypatch.setattr(Wide, "keypoints", lambda *_: (pixels, torch.eye(5, 70)))
    monkeypatch.setattr(Wide, "match", lambda _, first, second: [[0, len(second[0]) - 1]], raising=False)
    masked = Encoding(torch.ones(3, 16, 16), torch.ones(2, 2, 70), torch.tensor([[1.0, 0], [1, 1]]))
    found = stack.load_networks("wide", "vlad", CPU, None).encoder.keypoints(masked, 9)
    assert found.pixels.tolist() == [[4, 4], [4, 12]]
    assert stack.load_sparse_matcher("wide", CPU, None).match(found, found).in_render.tolist() == [[4, 12]]
