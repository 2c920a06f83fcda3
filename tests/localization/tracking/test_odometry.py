"""A track with odometry, fed with made-up results so that no image is needed."""

from itertools import groupby, pairwise

import numpy as np
import pytest

from splathloc import Localized, NotLocalized, Reason
from splathloc.captures.images.photos import Photo
from splathloc.geometry.camera import Camera
from splathloc.geometry.pose import Pose, from_step, separation, to_step
from splathloc.localization.query.request import Query
from splathloc.localization.results import OdometryStatus, Route
from splathloc.localization.tracking.history import MAX_FRAMES
from splathloc.localization.tracking.odometry import Resumed
from splathloc.localization.tracking.track import Track

DEPTH, SIGMAS = 3.0, np.repeat([0.01, 0.003], 3)
PHOTO, CAMERA = Photo.from_array(np.zeros((3, 4), np.uint8)), Camera("PINHOLE", 4, 3, (4, 4, 2, 1.5))
ODOMETRY_FROM_WORLD = from_step([4, -7, 1, 0.2, -1.1, 0.4])


def walk(frames=60, stride=0.05):
    """world_from_camera, along a bend."""
    poses = [from_step([1, 2, 3, 0.1, 0.5, 0])]
    for _ in range(frames - 1):
        poses.append(poses[-1] @ from_step(stride * np.array([0.6, 0.3, 0.7, 0.05, 0.3, 0.05])))
    return poses


def odometry_of(poses, drift=0.01):
    odometry = [ODOMETRY_FROM_WORLD @ poses[0]]
    for before, after in pairwise(poses):
        step = before.inverse() @ after
        odometry.append(odometry[-1] @ Pose(step.rotation, (1 + drift) * step.translation))
    return odometry


def run(poses, odometry, blind=(), track=None, rate=None, **options):
    random, track, results = np.random.default_rng(0), track or Track(DEPTH), []
    for index, (pose, reported) in enumerate(zip(poses, odometry, strict=True)):
        query = Query(PHOTO, CAMERA, odometry_from_camera=reported)
        track.predicted(query, rate and index / rate, **options)
        seen = pose @ from_step(random.normal(0, SIGMAS))
        result = Localized(seen, np.diag(SIGMAS**2), 100, 0.5, CAMERA, Route.PRIOR)
        results.append(track.update(query, NotLocalized(Reason.NO_TEXTURE) if index in blind else result))
    return results


def errors(results, poses, odometry):
    placed = (result.world_from_odometry.pose @ own for result, own in zip(results, odometry, strict=True))
    return np.array([separation(a.inverse(), b.inverse())[0] for a, b in zip(placed, poses, strict=True)])


def deviations(results, poses, odometry):
    """The error of each camera's position, in its standard deviations."""
    placed = (
        result.world_from_odometry.carried_to(result.world_from_odometry.pose @ own)
        for result, own in zip(results, odometry, strict=True)
    )
    return errors(results, poses, odometry) / [np.sqrt(each.covariance[:3, :3].trace()) for each in placed]


def statuses(results):
    return [result.odometry_status for result in results]


def test_the_transform_is_steadier_and_truer_than_single_frames():
    poses = walk(120, 0.01)
    results = run(poses, odometry := odometry_of(poses))
    filtered = [result.world_from_odometry.pose.translation for result in results]
    single = [
        (r.world_from_camera @ own.inverse()).translation for r, own in zip(results, odometry, strict=True)
    ]
    steady, shaky = (np.linalg.norm(np.diff(each[10:], axis=0), axis=1).mean() for each in (filtered, single))
    assert steady < shaky / 5
    assert errors(results, poses, odometry)[10:].mean() < SIGMAS[0]
    assert set(statuses(results)) == {OdometryStatus.TRACKING}


def test_odometry_that_drifts_far_more_than_usual_is_still_followed():
    poses = walk(200, 0.02)
    assert errors(run(poses, odometry := odometry_of(poses, 0.1)), poses, odometry).max() < 0.05


def test_while_nothing_is_seen_the_transform_stays_and_its_covariance_grows_to_hold_the_drift():
    poses = walk(100)
    results = run(poses, odometry := odometry_of(poses), blind=range(20, 100))
    known = [result.world_from_odometry for result in results[19:]]
    assert not any(isinstance(result, Localized) for result in results[20:])
    np.testing.assert_allclose(known[-1].pose.matrix, known[0].pose.matrix, atol=1e-9)
    assert (np.diff([np.trace(each.covariance) for each in known]) > 0).all()
    last = known[-1].carried_to(known[-1].pose @ odometry[-1])
    error = last.error_to(poses[-1])
    assert np.linalg.norm(error[:3]) > 3 * SIGMAS[0]
    assert error @ np.linalg.solve(last.covariance, error) < 12.6


def test_there_is_no_transform_before_the_first_pose():
    poses = walk(3)
    first, second, _ = run(poses, odometry_of(poses), blind=[0])
    assert (first.world_from_odometry, first.odometry_status) == (None, OdometryStatus.WAITING)
    assert second.world_from_odometry


@pytest.mark.parametrize("jump", ["reset", "far", "near"])
def test_a_jump_of_the_odometry_is_reported_and_mended_at_once(jump):
    poses = walk()
    odometry = odometry_of(poses)
    shift = {
        "reset": odometry[30].inverse(),
        "far": from_step([9, 0, 0, 0, 0, 1]),
        "near": from_step([0.3, 0, 0, 0, 0, 0]),
    }[jump]
    odometry[30:] = [shift @ pose for pose in odometry[30:]]
    results = run(poses, odometry)
    assert [index for index, status in enumerate(statuses(results)) if status != "tracking"] == [30]
    assert results[30].odometry_status is OdometryStatus.JUMPED
    assert errors(results, poses, odometry).max() < 0.04


def test_a_small_correction_of_the_odometry_is_worked_off():
    poses = walk(120, 0.02)
    odometry = odometry_of(poses)
    odometry[30:] = [from_step([0.1, 0, 0, 0, 0, 0]) @ pose for pose in odometry[30:]]
    assert errors(run(poses, odometry), poses, odometry)[70:].max() < 0.02


def test_a_reset_in_the_dark_does_not_throw_the_camera_across_the_map():
    poses = walk()
    odometry = odometry_of(poses)
    odometry[30:] = [Pose.identity(), *(odometry[30].inverse() @ pose for pose in odometry[31:])]
    results = run(poses, odometry, blind=range(25, 60))
    assert results[30].odometry_status is OdometryStatus.JUMPED
    assert errors(results, poses, odometry).max() < 0.15
    before, after = (np.trace(results[index].world_from_odometry.covariance) for index in (29, 30))
    assert after > 100 * before


@pytest.mark.parametrize("rate", [None, 30], ids=["no times", "too fast for its times"])
def test_a_long_step_that_the_camera_confirms_is_no_jump(rate):
    poses = walk(100)
    del poses[30:70]
    results = run(poses, odometry := odometry_of(poses, 0), rate=rate)
    assert set(statuses(results)) == {OdometryStatus.TRACKING}
    assert errors(results, poses, odometry).max() < 0.04


@pytest.mark.parametrize("rate", [None, 30])
@pytest.mark.parametrize("shift", [[0.4, 0, 0, 0, 0, 0], [3, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 2], [900] * 6])
def test_the_covariance_covers_any_sudden_step_in_the_dark(shift, rate):
    poses = walk()
    odometry = odometry_of(poses)
    jump = odometry[30] @ from_step(shift) @ odometry[30].inverse()
    odometry[30:] = [jump @ pose for pose in odometry[30:]]
    results = run(poses, odometry, blind=range(25, 60), rate=rate)
    assert deviations(results, poses, odometry).max() < 3


def test_the_transform_keeps_near_each_pose_however_erratic_the_odometry_has_been():
    poses, random = walk(40), np.random.default_rng(1)
    odometry = odometry_of(poses := poses + poses[-1:] * 40)
    odometry[40:] = [pose @ from_step([*random.normal(0, 0.05, 3), 0, 0, 0]) for pose in odometry[40:]]
    results = run(poses, odometry)
    seen = [result.world_from_camera for result in results]
    assert errors(results, seen, odometry).max() < 4.01 * np.linalg.norm(SIGMAS[:3])


def test_a_kidnapped_robot_believes_its_eyes():
    poses = walk()
    odometry = odometry_of(poses)
    poses[30:] = [from_step([5, 0, 0, 0, 2, 0]) @ pose for pose in poses[30:]]
    results = run(poses, odometry)
    assert set(statuses(results)) == {OdometryStatus.TRACKING, OdometryStatus.JUMPED}
    assert errors(results, poses, odometry).max() < 0.04


@pytest.mark.parametrize("unit", [0.001, 0.3048, 2.0])
def test_a_wrong_unit_is_named_and_measured(unit):
    poses = walk()
    last = run(poses, [Pose(pose.rotation, pose.translation / unit) for pose in odometry_of(poses, 0)])[-1]
    assert (last.odometry_status, last.world_from_odometry) == (OdometryStatus.WRONG_UNIT, None)
    assert last.odometry_scale == pytest.approx(unit, rel=0.1)
    assert isinstance(last, Localized)


WRONG_AXES = {
    "left-handed": lambda matrix: np.diag([1, -1, 1, 1]) @ matrix @ np.diag([1, -1, 1, 1]),
    "OpenGL axes": lambda matrix: matrix @ np.diag([1, -1, -1, 1]),
    "inverted": np.linalg.inv,
}
WRONG_UNITS = {
    f"times {factor}": lambda matrix, factor=factor: matrix[:3] * [1, 1, 1, factor]
    for factor in (0.001, 0.3, 1.1, 3, 1000)
}


@pytest.mark.parametrize("convert", WRONG_AXES.values(), ids=WRONG_AXES)
def test_wrong_axes_are_named_until_they_are_put_right(convert):
    poses, track = walk(), Track(DEPTH)
    wrong = [Pose.from_matrix(convert(pose.matrix)) for pose in odometry_of(poses)]
    last = run(poses[:30], wrong[:30], track=track)[-1]
    assert (last.odometry_status, last.world_from_odometry) == (OdometryStatus.WRONG_AXES, None)
    assert (
        run(poses[30:], odometry_of(poses)[30:], track=track)[-1].odometry_status is OdometryStatus.TRACKING
    )


@pytest.mark.parametrize(("seen", "rate"), [(1, None), (1, 10), (3, None), (9, 10), (20, None)])
@pytest.mark.parametrize("convert", (WRONG_AXES | WRONG_UNITS).values(), ids=WRONG_AXES | WRONG_UNITS)
def test_until_a_fault_is_named_the_covariance_covers_it(convert, seen, rate):
    poses = walk()
    wrong = [Pose.from_matrix(convert(pose.matrix)) for pose in odometry_of(poses, 0)]
    results = run(poses, wrong, blind=range(seen, 60), rate=rate)
    given = sum(result.world_from_odometry is not None for result in results)
    assert deviations(results[:given], poses[:given], wrong[:given]).max() < 3


def test_odometry_that_has_disagreed_is_unconfirmed_until_its_fault_is_named():
    poses = walk(30)
    named = statuses(run(poses, [pose @ from_step([0, 0, 0, np.pi, 0, 0]) for pose in odometry_of(poses)]))
    assert [status for status, _ in groupby(named)] == ["tracking", "unconfirmed", "wrong_axes"]
    assert named.count("tracking") <= 2


def test_agreement_along_one_axis_says_nothing_of_the_others():
    poses = [from_step([0.05 * min(index, 30), 0, 0.05 * max(index - 30, 0), 0, 0, 0]) for index in range(60)]
    opengl = [pose @ from_step([0, 0, 0, np.pi, 0, 0]) for pose in poses]
    assert deviations(run(poses, opengl, blind=range(30, 60)), poses, opengl).max() < 3
    assert run(poses, opengl)[35].odometry_status is OdometryStatus.UNCONFIRMED


def test_odometry_that_has_been_checked_is_trusted_in_the_dark():
    poses = walk()
    odometry = odometry_of(poses)
    last = run(poses, odometry, blind=range(40, 60))[-1].world_from_odometry
    assert np.sqrt(last.carried_to(last.pose @ odometry[-1]).covariance[:3, :3].trace()) < 0.06


@pytest.mark.parametrize(
    ("way", "void"),
    [
        ({"distance": 20, "seconds": 10}, False),
        ({"distance": 20, "seconds": 0.2}, True),
        ({"distance": 20, "seconds": 10, "sudden_distance": 2, "sudden_seconds": 0.1}, True),
        ({"angle": 3, "seconds": 10, "sudden_angle": 2, "sudden_seconds": 0.1}, True),
        ({"distance": 2, "seconds": 10, "sudden_distance": 2, "sudden_seconds": 10}, False),
    ],
    ids=["a drive", "too fast", "a leap", "a spin", "a start from rest"],
)
def test_a_step_that_no_robot_could_make_voids_a_resumed_transform(way, void):
    poses, resumed = walk(3), Resumed(Pose.identity(), 1e-8 * np.eye(6), **way)
    *dark, seen = run(poses, poses, blind=[0, 1], rate=10, resumed=resumed)
    assert statuses(dark) == ["lost" if void else "tracking"] * 2
    assert [result.world_from_odometry is None for result in dark] == [void] * 2
    assert seen.odometry_status is OdometryStatus.TRACKING


def test_a_new_stream_goes_on_from_the_transform_that_it_is_handed():
    poses = walk()
    odometry = odometry_of(poses)
    known = run(poses[:30], odometry[:30])[-1].world_from_odometry
    results = run(poses[30:], odometry[30:], blind=range(5), resumed=Resumed(known.pose, known.covariance))
    assert errors(results, poses[30:], odometry[30:]).max() < 0.03


@pytest.mark.parametrize("dark_from", [30, 10], ids=["seeing", "already blind"])
@pytest.mark.parametrize("frames", [60, 400], ids=["short way", "full circle"])
def test_a_resumed_transform_is_as_unsure_as_if_the_stream_had_seen_nothing_on_the_way(frames, dark_from):
    poses = walk(frames)
    connected = run(poses, odometry := odometry_of(poses), blind=range(dark_from, frames))
    known, steps = connected[29].world_from_odometry, [a.inverse() @ b for a, b in pairwise(odometry[29:])]
    way = sum(np.linalg.norm(to_step(step).reshape(2, 3), axis=1) for step in steps)
    (resumed,) = run(
        poses[-1:], odometry[-1:], blind=[0], resumed=Resumed(known.pose, known.covariance, *way)
    )
    ours, theirs = (
        each.world_from_odometry.carried_to(known.pose @ odometry[-1])
        .covariance.diagonal()
        .reshape(2, 3)
        .sum(1)
        for each in (resumed, connected[-1])
    )
    assert (np.sqrt(ours / theirs) > 0.9).all()
    assert (np.sqrt(ours / theirs) < 2.5).all()


def test_time_alone_widens_a_resumed_transform():
    poses = walk(1)
    at_once, later = (
        run(poses, poses, blind=[0], resumed=Resumed(Pose.identity(), 1e-8 * np.eye(6), seconds=seconds))[0]
        for seconds in (0, 60)
    )
    assert later.world_from_odometry.covariance.trace() > 10 * at_once.world_from_odometry.covariance.trace()


def test_only_a_few_unlocalized_frames_are_kept_and_none_once_the_camera_is_found():
    track, kept = Track(DEPTH), []
    for index, pose in enumerate(odometry_of(walk(9, 0.2))):
        kept.append(
            len(track.predicted(query := Query(PHOTO, CAMERA, odometry_from_camera=pose)).other_views)
        )
        found = Localized(pose, 1e-6 * np.eye(6), 100, 0.5, CAMERA, Route.RETRIEVAL)
        track.update(query, found if index == 6 else NotLocalized(Reason.WEAK_MATCHES))
    assert kept == [0, 1, 2, *[MAX_FRAMES] * 4, 0, 0]


def test_a_large_frame_is_kept_small():
    track, (first, second) = Track(DEPTH), odometry_of(walk(2, 0.2))
    large = Query(Photo.from_array(np.zeros((1500, 2000), np.uint8)), CAMERA, odometry_from_camera=first)
    track.update(track.predicted(large), NotLocalized(Reason.WEAK_MATCHES))
    (kept,) = track.predicted(Query(PHOTO, CAMERA, odometry_from_camera=second)).other_views
    assert max(kept.photo.pixels.shape) == 1024
