"""`localize --rig`: joins the images of each instant into one shot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, TypeVar

from splathloc.captures.files import some
from splathloc.captures.images.photos import Photo
from splathloc.cli.rigs.files import Rig, RigCamera, read_rigs
from splathloc.cli.rigs.instants import Grouping, group, naming_advice
from splathloc.cli.shots import ImageSequence, Shot, timestamps
from splathloc.errors import InputError
from splathloc.geometry.camera import Camera

_Match = TypeVar("_Match")


@dataclass(frozen=True)
class RigFile:
    path: Path
    rigs: Sequence[Rig]
    camera: Camera | None  # for the cameras that the file gives no calibration

    @classmethod
    def read(cls, path: Path, camera: Camera | None) -> Self:
        rigs = read_rigs(path)
        if camera and all(each.lens for rig in rigs for each in rig):
            raise InputError(f"--camera has no effect, since {path} calibrates every camera.")
        return cls(path, rigs, camera)

    def only(self, fitting: Sequence[_Match]) -> _Match | None:
        """`fitting` has an item for each rig that matches the images."""
        if len(fitting) > 1:
            raise InputError(
                f"{len(fitting)} rigs in {self.path} match the images. Remove those that did not take them."
            )
        return fitting[0] if fitting else None

    def lens(self, each: RigCamera, image: Path | Callable[[], Photo]) -> Camera:
        try:
            camera = each.camera_of(image) or self.camera
        except InputError as error:
            raise InputError(f"{self.path}: {each.name}: {error}") from None
        if camera is None:
            raise InputError(
                f"{self.path} has no calibration for {each.name}. A rig_config.json needs camera_model_name "
                "and camera_params, and a rigs.txt its cameras.txt. "
                "Or give one for all cameras with --camera."
            )
        return camera


def with_rig(sequences: Sequence[ImageSequence], file: RigFile) -> list[ImageSequence]:
    """For sequences of image files."""
    joined = [_joined(sequence, file) for sequence in sequences]
    if not any(joined) and len(sequences) > 1:  # each camera's folder was named by itself
        shots, notes = (
            [s for sequence in sequences for s in sequence.shots],
            [n for sequence in sequences for n in sequence.notes],
        )
        if whole := _joined(ImageSequence(shots, sequences[0].tracked, notes), file):
            return [whole]
    for sequence, found in zip(sequences, joined, strict=True):
        if not found:
            names, advice = some(shot.name for shot in sequence.shots), naming_advice(file.rigs)
            raise InputError(f"the rig in {file.path} does not match the images {names}. {advice}")
    return [sequence for sequence in joined if sequence]


def as_one_shot(rig: Rig, instant: Mapping[RigCamera, Shot]) -> Shot:
    """The instant's first image, with the others attached."""
    reference_from_rig = rig[0].rig_from_camera.inverse()
    own, *others = (
        replace(shot, rig_from_camera=reference_from_rig @ each.rig_from_camera)
        for each, shot in instant.items()
    )
    return replace(own, others=tuple(others))


def _joined(sequence: ImageSequence, file: RigFile) -> ImageSequence | None:
    shots = {shot.image: shot for shot in sequence.shots if isinstance(shot.image, Path)}
    grouping = file.only([found for rig in file.rigs if (found := group(list(shots), rig))])
    if grouping is None:
        return None
    examples = {
        each: path for instant in reversed(grouping.instants.values()) for each, path in instant.items()
    }
    lenses = {each: file.lens(each, path) for each, path in examples.items()}
    joined = [
        as_one_shot(
            grouping.rig,
            {each: Shot(shots[path].name, time, path, lenses[each]) for each, path in instant.items()},
        )
        for instant, time in zip(grouping.instants.values(), timestamps(list(grouping.instants)), strict=True)
    ]
    names = {each: shots[path].name for each, path in examples.items()}
    return ImageSequence(joined, sequence.tracked, [*sequence.notes, _summary(grouping, names)])


def _summary(grouping: Grouping, examples: dict[RigCamera, str]) -> str:
    cameras = ", ".join(f"{examples[each]} is of {each.name}" for each in grouping.rig if each in examples)
    short = sum(len(instant) < len(grouping.rig) for instant in grouping.instants.values())
    lacking = f" Instants that lack a camera: {short} of {len(grouping.instants)}." if short else ""
    return f"In the rig, {cameras}.{lacking}"
