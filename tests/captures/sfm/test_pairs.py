import numpy as np
import pytest

from splathloc.captures.sfm import pairs


def walk(first, last, inliers=(250, 150, 80)):
    return {(a, a + step): n for step, n in enumerate(inliers, 1) for a in range(first, last + 1 - step)}


CORRIDORS = walk(0, 19) | walk(20, 39)


def believed(by_sift, learned=(), span=0.6, clips=(41,)):
    return pairs.believed(
        np.repeat(range(len(clips)), clips), by_sift, dict.fromkeys([*by_sift, *learned], span)
    )


def test_two_corridors_that_look_alike_stay_apart():
    alike = {(a, a + 20): 50 for a in range(20)}
    assert believed(CORRIDORS | alike, learned=[(3, 24)]) == CORRIDORS.keys()


def test_strong_revisit_closes_the_loop_and_vouches_for_the_weak_links_beside_it():
    links = believed(CORRIDORS | {(2, 37): 140, (3, 37): 30, (10, 30): 30})
    assert links - CORRIDORS.keys() == {(2, 37), (3, 37)}


def test_two_lobbies_stay_apart_though_they_match_half_as_well_as_neighbours():
    lobbies = walk(0, 19, (160, 90)) | walk(20, 39, (160, 90))
    assert believed(lobbies | {(2, 30): 81, (3, 30): 79}, clips=(20, 21)) == lobbies.keys()


def test_the_last_photo_of_a_clip_is_no_neighbour_of_the_next_clips_first():
    assert (19, 20) in believed(CORRIDORS | {(19, 20): 60})
    assert (19, 20) not in believed(CORRIDORS | {(19, 20): 60}, clips=(20, 21))


@pytest.mark.parametrize(
    ("names", "clips"),
    [
        ("f12_0021.jpg f12_0022.jpg f13_0001.jpg f13_0002.jpg", [0, 0, 1, 1]),
        ("a/IMG_7.jpg b/IMG_8.jpg b/IMG_9.jpg", [0, 1, 1]),
        ("DJI_1130_0007_D.jpg DJI_1132_0008_D.jpg door.jpg 0.000s 0.500s 1.000s", [0, 0, 0, 0, 0, 0]),
    ],
)
def test_clips_are_told_by_their_names(names, clips):
    assert pairs.clips_of(names.split()).tolist() == clips


@pytest.mark.parametrize(
    ("far_off", "span", "joined"),
    [(25, 0.6, False), (0, 0.6, True), (25, 0.2, True)],
    ids=["a cut to a like room", "a long step", "a quick turn"],
)
def test_a_faint_link_between_neighbours_holds_unless_it_is_a_mere_likeness(far_off, span, joined):
    seam = {(19, 20): 35, (18, 20): 30} | {(19, b): far_off for b in (23, 24, 25) if far_off}
    assert ((19, 20) in believed(CORRIDORS | seam, span=span)) == joined


def test_the_learned_matcher_alone_joins_bare_walls_but_not_richly_textured_ones():
    assert (19, 20) not in believed(CORRIDORS, learned=[(19, 20)])
    assert (19, 20) in believed(walk(0, 19, (90, 60)) | walk(20, 39, (90, 60)), learned=[(19, 20)])


def test_photos_in_no_order_are_joined_by_links_as_strong_as_their_others():
    shuffled = {(a, a + step): 40 for a in range(30) for step in (5, 6)}
    assert believed(shuffled) == shuffled.keys()


def test_stray_photo_joins_one_corridor_and_cannot_bridge_two():
    assert believed(CORRIDORS | {(5, 40): 25, (25, 40): 20}) - CORRIDORS.keys() == {(5, 40)}
    assert believed(CORRIDORS, learned=[(5, 40)]) == CORRIDORS.keys()


def test_learned_matcher_runs_only_around_a_weak_spot():
    similar, inliers = [[] for _ in range(20)], walk(0, 19)
    assert not pairs.for_learned(similar, inliers)
    weak = pairs.for_learned(similar, inliers | {(9, 11): 20})
    assert {(9, 10), (10, 11), (9, 11)} <= weak
    assert all(8 <= a < b <= 12 for a, b in weak)


def test_revisit_is_matched_though_a_photos_own_neighbours_look_more_like_it():
    along = np.r_[np.arange(100), 0.0]
    places = np.c_[np.exp(-(((along[:, None] - np.arange(-20, 120)) / 15) ** 2)), np.zeros(101)]
    places[100, -1] = 4  # the same place in another light
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    assert 100 in pairs.most_similar(places)[5]
