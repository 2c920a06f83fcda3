from dataclasses import replace

import pytest

from splathloc.captures.kept import KeptFrame, write_frame
from splathloc.evaluation.run import localize_one
from splathloc.geometry.pose import separation
from splathloc.localization.pipeline import Pipeline
from splathloc.publishing.registration import NotRegistered
from splathloc.scenes.store import open_map
from splathloc.workflows import kept_frames


def test_where_sfm_fails_the_localized_frames_are_added_if_the_map_lacks_their_look(
    room, other_room, room_map, tmp_path, device, monkeypatch
):
    photos, clip = room.query_photos[::5], tmp_path / "kept/20260101T000000Z-abcdef"
    clip.mkdir(parents=True)
    for index, photo in enumerate([*photos, other_room.mapping_photos[12]]):
        record = KeptFrame(time="", camera=str(photo.camera))
        write_frame(clip / f"{index:06}.jpg", photo.path.read_bytes(), record)
    monkeypatch.setattr(kept_frames, "_pieces", lambda *_: [])
    given = clip.parent, Pipeline(open_map(room_map), device=device), tmp_path, 0, lambda own, _: own
    with pytest.raises(NotRegistered, match="none of the 1 refused"):
        kept_frames.registered_frames(*given)

    monkeypatch.setattr(
        kept_frames, "localize_one", lambda *own: replace(localize_one(*own), confirmed_share=0.2)
    )
    added = kept_frames.registered_frames(*given)[0].capture.photos
    for ours, true in zip(added, photos, strict=True):
        assert separation(ours.camera_from_world, true.camera_from_world)[0] < 0.02
