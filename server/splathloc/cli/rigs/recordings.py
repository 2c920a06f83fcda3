"""`localize --rig` on recordings: a bag with a topic for each camera, or a video for each."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from pathlib import Path

from splathloc.captures.bags.bag import Bag, open_bag
from splathloc.captures.bags.images import IMAGE_KINDS, find_camera, images_on, photo_topics
from splathloc.captures.calibration import to_stderr
from splathloc.captures.files import some
from splathloc.captures.images.photos import Photo
from splathloc.captures.images.video import is_video, read_frames
from splathloc.cli.rigs.files import Rig, RigCamera
from splathloc.cli.rigs.instants import group, topics_of
from splathloc.cli.rigs.shots import RigFile, as_one_shot, with_rig
from splathloc.cli.shots import ImageSequence, Recording, Shot, bag_shots, sort_inputs, video_shots
from splathloc.errors import InputError

_MAX_SKEW = 0.02  # seconds between the images of one instant


def rig_sequences(
    paths: Sequence[Path], file: RigFile, topics: Sequence[str], *, track_loose: bool
) -> list[ImageSequence]:
    """Those of image files, then each bag, and then all the videos as one."""
    sequences, recordings = sort_inputs(
        paths, file.camera, topics, track_loose=track_loose, every_camera=True
    )
    videos = {path: name for path, name in recordings if is_video(path)}
    bags = [_bag_sequence(path, name, file, topics) for path, name in recordings if path not in videos]
    return [*with_rig(sequences, file), *bags, *([_videos_sequence(videos, file)] if videos else [])]


def _bag_sequence(path: Path, name: str, file: RigFile, topics: Sequence[str]) -> ImageSequence:
    """`topics`, if any, are in the order of the rig's cameras."""
    with open_bag(path) as bag:
        rig, found = _cameras_topics(bag, file, topics)
        streams = {}
        for each, topic in found.items():
            recorded = None if each.lens or file.camera else find_camera(bag, [topic], None).camera
            lens = recorded or file.lens(each, partial(_first_image, bag, topic))
            streams[each] = bag_shots(path, f"{name}/{topic.lstrip('/')}", topic, lens)
        unused = [topic for topic in photo_topics(bag) if topic not in found.values()]
    sequence = _sequence(rig, streams, found)
    return replace(sequence, notes=[*sequence.notes, *([f"Not used: {some(unused, 6)}."] if unused else [])])


def _videos_sequence(names: Mapping[Path, str], file: RigFile) -> ImageSequence:
    fitting = [each for rig in file.rigs if (each := group(list(names), rig)) and len(each.instants) == 1]
    if not (grouping := file.only(fitting)):
        raise InputError(
            f"the rig in {file.path} does not match the videos {some(names.values())}. "
            "Give one video for each camera, with names that differ only in the camera: "
            "cam0.mp4 and cam1.mp4, or left.mp4 and right.mp4."
        )
    (videos,) = grouping.instants.values()
    streams = {
        each: video_shots(path, names[path], file.lens(each, partial(_first_frame, path)))
        for each, path in videos.items()
    }
    sequence = _sequence(grouping.rig, streams, {each: names[path] for each, path in videos.items()})
    return replace(sequence, notes=[*sequence.notes, "The videos are taken to start at the same instant."])


def _cameras_topics(bag: Bag, file: RigFile, topics: Sequence[str]) -> tuple[Rig, dict[RigCamera, str]]:
    if topics:
        chosen = list(dict.fromkeys(filter(None, (bag.named([topic], *IMAGE_KINDS) for topic in topics))))
        fitting = [(rig, dict(zip(rig, chosen, strict=True))) for rig in file.rigs if len(rig) == len(chosen)]
    else:
        fitting = [(rig, found) for rig in file.rigs if (found := topics_of(rig, photo_topics(bag)))]
    if match := file.only(fitting):
        return match
    cameras = (f"{each.name} ({each.topic})" if each.topic else each.name for each in chain(*file.rigs))
    raise InputError(
        f"the rig in {file.path} does not match the image topics of {bag.path}: "
        f"{some(topics or photo_topics(bag), 8) or 'it has none'}. Its cameras are {some(cameras, 8)}. "
        "Pass --topic once for each camera, in that order."
    )


def _first_image(bag: Bag, topic: str) -> Photo:
    return next(images_on(bag, topic))[1]()


def _first_frame(video: Path) -> Photo:
    return next(read_frames(video)).photo(64)


def _sequence(
    rig: Rig, streams: Mapping[RigCamera, Iterable[Shot]], sources: Mapping[RigCamera, str]
) -> ImageSequence:
    def shots() -> Iterator[Shot]:
        short = count = 0
        for instant in _instants(streams):
            short, count = short + (len(instant) < len(streams)), count + 1
            yield as_one_shot(rig, instant)
        if short:
            to_stderr(f"Instants that lack a camera within {_MAX_SKEW:g} s: {short} of {count}.")

    cameras = ", ".join(f"{source} is of {each.name}" for each, source in sources.items())
    absent = [each.name for each in rig if each not in streams]
    notes = [f"In the rig, {cameras}.", *([f"There are no images of {some(absent)}."] if absent else [])]
    return ImageSequence(Recording(shots), tracked=True, notes=notes)


def _instants(streams: Mapping[RigCamera, Iterable[Shot]]) -> Iterator[dict[RigCamera, Shot]]:
    """The earliest image is joined by the others' next ones, unless those are nearer to its successor."""
    ahead = {each: pairwise(chain(stream, [None])) for each, stream in streams.items()}
    heads = {each: next(pairs, (None, None)) for each, pairs in ahead.items()}
    while waiting := {each: shot for each, (shot, _) in heads.items() if shot}:
        earliest = min(waiting, key=lambda each: waiting[each].time)
        start, successor = waiting[earliest].time, heads[earliest][1]
        skew = min(_MAX_SKEW, abs(successor.time - start) / 2) if successor else _MAX_SKEW
        instant = {each: shot for each, shot in waiting.items() if shot.time - start <= skew}
        yield instant
        heads |= {each: next(ahead[each], (None, None)) for each in instant}
