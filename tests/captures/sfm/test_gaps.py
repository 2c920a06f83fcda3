from pathlib import Path

import cv2
import numpy as np
import pytest

from splathloc.captures.capture import Capture
from splathloc.captures.sfm.gaps import Cause, as_piece, find_causes, sfm_notes
from splathloc.captures.sfm.pictures import Pictures
from splathloc.captures.sfm.staging import Staged
from splathloc.captures.workspace import write_image


def picked(indices):
    size = {"width": 1, "height": 1, "camera": None, "focal": None}
    return [Staged(name=f"{i}.jpg", file=f"{i}.jpg", index=i, time=i / 10, **size) for i in indices]


def brought(count, names=()):
    return Pictures(Path(), Path(), list(names), count, (1, 1), None, ())


def test_video_is_accounted_for_by_time_and_against_all_its_frames():
    staged = picked(range(5, 1000, 10))
    causes = [Cause.BLANK if 42 <= i < 47 else Cause.LOOSE if i >= 80 else None for i in range(100)]
    summary, blank, loose = sfm_notes(brought(1000), staged, causes)
    assert "75 of 1000 frames" in summary
    assert "covers 75% of the video" in summary
    assert blank.startswith("Not mapped: 0:42 to 0:47 shows a blank wall")
    assert loose.startswith("Not mapped: 1:20 to 1:40 matches other views")


def test_photos_that_were_passed_over_count_in_their_stretch():
    pictures = brought(12, (f"{i}.jpg" for i in range(12)))
    notes = sfm_notes(pictures, picked([1, 4, 7, 10]), [None, Cause.BLURRED, Cause.LOOSE, Cause.BLURRED])
    assert "covers 25% of the photos. The map holds only that part." in notes[0]
    assert notes[1:] == ["Not mapped: 3.jpg to 11.jpg (9 photos) is blurred."]


def test_many_stretches_are_cut_short_and_counted():
    notes = sfm_notes(brought(40), picked(range(40)), [None, Cause.BLANK] * 20)
    assert (len(notes), notes[-1]) == (12, "Not mapped: 10 more frames, in shorter stretches.")


@pytest.mark.parametrize(("blank", "seam"), [(1, (("4.jpg", "6.jpg"), 2)), (4, None)])
def test_a_piece_is_named_only_in_its_own_note_which_says_where_the_break_is(blank, seam):
    pictures, staged = brought(12, (f"{i}.jpg" for i in range(12))), picked(range(12))
    causes = [*[Cause.APART] * 5, *[Cause.BLANK] * blank, *[None] * (7 - blank)]
    summary, left_out = sfm_notes(pictures, staged, causes, 1)
    assert summary.startswith(
        f"SfM registered {12 - blank} of 12 photos in 2 pieces, {7 - blank} in the largest"
    )
    assert left_out.startswith("Not mapped: 5.jpg")
    piece = as_piece(Capture(staged[:5]), pictures, staged, causes)
    assert piece.note.startswith("Not mapped: 0.jpg to 4.jpg (5 photos) holds together")
    assert f"between 4.jpg and {5 + blank}.jpg" in piece.note
    assert piece.seam == seam


def test_each_cause_is_told_from_the_others(tmp_path):
    sharp = cv2.resize(
        np.random.default_rng(0).integers(0, 256, (30, 40), np.uint8), None, fx=4, fy=4, interpolation=0
    )
    images = [*[sharp] * 17, cv2.GaussianBlur(sharp, (0, 0), 2), np.full_like(sharp, 128)]
    for index, image in enumerate(images):
        write_image(tmp_path / f"images/{index}.jpg", image)
    groups = [set(range(first, first + 5)) for first in (0, 5, 10)]
    causes = find_causes(picked(range(19)), tmp_path, groups, {(4, 15)}, {(0, 5), (1, 6), (2, 7), (3, 12)})
    assert causes[:15] == [None] * 5 + [Cause.LOOK_ALIKE] * 5 + [Cause.APART] * 5
    assert causes[15:] == [Cause.LOOSE, Cause.UNMATCHED, Cause.BLURRED, Cause.BLANK]
