from dataclasses import astuple, replace

import numpy as np
import pytest

from splathloc import Localizer
from splathloc.errors import InputError
from splathloc.geometry.pose import Pose, separation
from splathloc.publishing.gate import candidate_of
from splathloc.publishing.marks import Marks
from splathloc.publishing.reframing import publish_reframed
from splathloc.scenes.scene_map import Twins
from splathloc.scenes.store import open_map, publish_site, read_manifest, roll_back
from tests.frozen import LAYOUTS, frozen_copy
from tests.service.earth import publish_at

# The floor is steep, so that the whole map turns far.
MARKS = Marks(
    ends=np.array([[0, 0, 0], [0, 2, 0.0]]),
    length=700,
    unit="cm",
    origin=np.array([1, 2, 0.5]),
    floor=np.array([[-3, 0, 0], [0, 3, 0.5], [1, 0, -3.0]]),
)


def reframed(folder, marks=MARKS):
    scene = open_map(folder)
    frame = marks.frame_in(scene)
    publish_reframed(scene, frame, folder)
    return frame.new_from_old


def moved(change, world_from_camera):
    return change.motion @ Pose(world_from_camera.rotation, change.scale * world_from_camera.translation)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_query_gives_the_earlier_pose_and_covariance_in_the_new_frame(layout, tmp_path):
    frozen = frozen_copy(layout, tmp_path / "map")
    before = Localizer(frozen.folder, device="cpu").localize(frozen.photo, frozen.camera)
    change = reframed(frozen.folder)
    after = Localizer(frozen.folder, device="cpu").localize(frozen.photo, frozen.camera)

    assert change.scale == pytest.approx(350)
    expected = moved(change, before.world_from_camera)
    distance, degrees = separation(after.world_from_camera.inverse(), expected.inverse())
    assert distance / change.scale < 0.001
    assert degrees < 0.02
    jacobian = np.kron(np.diag([change.scale, 1]), change.motion.rotation)
    ratios = np.linalg.eigvals(np.linalg.solve(jacobian @ before.covariance @ jacobian.T, after.covariance))
    assert ratios.real == pytest.approx(np.ones(6), rel=0.1)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_frame_id_is_new_and_rollback_restores_every_byte(layout, tmp_path):
    folder = frozen_copy(layout, tmp_path / "map").folder
    old, files = read_manifest(folder), {path.name: path.read_bytes() for path in folder.iterdir()}
    reframed(folder)
    new = read_manifest(folder)
    assert new.scene.frame_id != old.scene.frame_id
    assert {(block.scene.unit, block.scene.frame_id) for block in new.all_blocks()} == {
        ("cm", new.scene.frame_id)
    }
    assert {path.name for path in folder.glob(".*")} == {".previous", ".published.json"}
    roll_back(folder)
    restored = {path.name: path.read_bytes() for path in folder.glob("[!.]*")}
    del restored["anchors.json"]  # it keeps the way between the two frames, for anchors of either
    assert restored == files


def test_a_sites_index_look_alikes_and_registration_errors_follow(tmp_path):
    source, folder = frozen_copy("format-2-blocks", tmp_path / "source").folder, tmp_path / "map"
    site = open_map(source)
    index = replace(site.index, twins=Twins(np.array([0]), site.views.camera_from_map[-1:]))
    records = [block.record.model_copy(update={"registration_sigma": (0.02, 0.003)}) for block in site.blocks]
    publish_site(site.info, index, [(record, source) for record in records], folder)
    change = reframed(folder)
    new = open_map(folder)

    def in_world(scene, matrix):
        return scene.info.frame.world_from_camera(Pose.from_matrix(matrix))

    for old_poses, new_poses in ((index.views, new.views), (index.twins, new.index.twins)):
        for before, after in zip(old_poses.camera_from_map, new_poses.camera_from_map, strict=True):
            assert np.allclose(in_world(new, after).matrix, moved(change, in_world(site, before)).matrix)
    for record, block in zip(records, new.blocks, strict=True):
        assert block.record.registration_sigma == pytest.approx((7, 0.003))
        assert (block.record.capture, block.record.scene.pose_misfit) == (
            record.capture,
            record.scene.pose_misfit,
        )
    low, high = new.info.bounds
    centres = new.info.frame.points_to_world(new.views.centres)
    assert ((centres > np.subtract(low, 1e-6)) & (centres < np.add(high, 1e-6))).all()
    assert np.subtract(high, low).max() < 350 * np.linalg.norm(np.ptp(site.info.bounds, axis=0))


def test_the_place_on_earth_and_the_measured_up_stay_what_they_were(tmp_path):
    frozen, folder = frozen_copy("format-2", tmp_path / "source"), tmp_path / "map"
    publish_at(frozen.folder, folder, 47.4, 8.5)
    before = open_map(folder).info.earth.geopose(frozen.world_from_camera)
    change, info = reframed(folder), open_map(folder).info
    after = info.earth.geopose(moved(change, frozen.world_from_camera))
    assert np.concatenate(astuple(after)) == pytest.approx(np.concatenate(astuple(before)), abs=1e-7)
    assert info.up.source == "gps"
    assert info.up.direction == pytest.approx(change.motion.rotation[:, 2])


@pytest.mark.parametrize("order", [1, -1])
def test_the_floor_becomes_z_0_with_the_cameras_above_and_the_origin_on_it(order, tmp_path):
    scene = open_map(frozen_copy("format-1", tmp_path / "map").folder)
    frame = replace(MARKS, floor=MARKS.floor[::order]).frame_in(scene)

    def new(points):
        return points @ frame.matrix[:3, :3].T + frame.matrix[:3, 3]

    assert new(MARKS.floor)[:, 2] == pytest.approx(0, abs=1e-9)
    assert new(MARKS.origin)[:2] == pytest.approx(0, abs=1e-9)
    assert np.linalg.norm(np.subtract(*new(MARKS.ends))) == pytest.approx(700)
    assert (new(scene.info.frame.points_to_world(scene.views.centres))[:, 2] > 0).all()
    assert (frame.up.direction, frame.up.source) == (pytest.approx((0, 0, 1)), "floor")


def test_a_map_that_was_replaced_meanwhile_and_a_waiting_candidate_are_kept(tmp_path):
    folder = frozen_copy("format-2", tmp_path / "map").folder
    frozen_copy("format-1", candidate_of(folder))
    stale = open_map(folder)
    reframed(folder)
    version = read_manifest(folder).version
    with pytest.raises(InputError, match="changed while"):
        publish_reframed(stale, Marks(origin=np.ones(3)).frame_in(stale), folder)
    assert read_manifest(folder).version == version
    assert read_manifest(candidate_of(folder)).format_version == 1
