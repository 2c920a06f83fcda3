"""manifest.json: everything about a map but its tensors."""

from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from splathloc.geometry.camera import Camera
from splathloc.geometry.earth import EarthLink, Up
from splathloc.geometry.pose import MapFrame
from splathloc.networks.settings import NetworkRecord

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
TENSOR_FILE = r"^scene-[0-9a-f]{12}\.safetensors$"

Preset = Literal["fast", "default", "paper"]
Point = tuple[float, float, float]
Share = Annotated[float, Field(ge=0, le=1)]
Focal = Annotated[float, Field(ge=8, le=1e6)]  # pixels


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Quality(Record):
    """How well the map reproduces its own photos."""

    psnr: float  # dB, the median over the mapping views
    weak_views: tuple[str, ...] = ()  # photos that it reproduces poorly, worst first


class Framing(Record):
    """Of the images that the map was trained on."""

    focal_range: tuple[Focal, Focal]
    side: Annotated[int, Field(ge=8, le=1 << 16)]  # pixels, the median long side


class PoseMisfit(Record):
    """How far a keyframe's given pose is from where its photo puts it: standard deviations along one axis.

    Lengths are shares of the depth that it sees, and angles are in radians.
    """

    orbit: Share  # sideways, while turning to keep the same thing in the middle
    forward: Share
    aim: Share  # a turn that shifts the image
    roll: Share


class SceneInfo(Record):
    """What a builder says of its map."""

    # Of the world frame, if the user or the capture gave one. Every client is shown it, so it is plain text.
    unit: Annotated[str, Field(pattern=r"^[^\p{C}]{0,64}$")] | None
    # Names the world frame. The store derives one for a map that has none, and a rebuild may inherit it.
    frame_id: Annotated[str, Field(pattern=r"^([0-9a-f]{12})?$")] = ""
    up: Up | None = None
    earth: EarthLink | None = None
    origin: Point  # x_world = origin + scale * x_map
    scale: Annotated[float, Field(gt=1e-30, lt=1e30)]
    bounds: tuple[Point, Point]  # the lowest and highest corner of the mapped place, in the world
    camera: str  # the calibration of most mapping photos, as `Camera.from_string` reads it
    # The zoom and the radial term by which the build amended `camera`. Queries with that lens get it too.
    lens_correction: (
        tuple[Annotated[float, Field(ge=0.9, le=1.1)], Annotated[float, Field(ge=-0.2, le=0.2)]] | None
    ) = None
    focal: Focal  # the median, of the images that the map was trained on
    framing: Framing | None = None
    pose_misfit: PoseMisfit | None = None
    open_sky: bool = False  # whether the Gaussians were trained in front of the sky, and not of black
    networks: NetworkRecord
    preset: Preset
    build: dict[str, Any]  # for the record: settings, versions, and the capture's name
    quality: Quality | None

    @cached_property
    def mapping_camera(self) -> Camera:
        return Camera.from_string(self.camera)

    @property
    def frame(self) -> MapFrame:
        return MapFrame(self.origin, self.scale)


class TensorFile(Record):
    name: Annotated[str, Field(pattern=TENSOR_FILE)]
    size: Annotated[int, Field(ge=0)]
    sha256: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]


class Block(Record):
    """A part of a map that is trained, stored and loaded on its own."""

    format_version: int  # of its tensors
    scene: SceneInfo
    gaussians: int
    views: tuple[str, ...]  # the photos' names
    tensors: TensorFile
    capture: Annotated[int, Field(ge=0)] = 0  # 0 for the build's, and one more for each extension
    # How well its capture was registered in the map: along one axis, in the world's unit and in radians.
    registration_sigma: tuple[Annotated[float, Field(ge=0)], Annotated[float, Field(ge=0)]] = (0.0, 0.0)


class Manifest(Record):
    """Without `blocks` it describes the map's only block. With them it sums them up."""

    format_version: int
    # Changes whenever the content does: a hash of the rest of this manifest, and so of the tensors.
    version: Annotated[str, Field(pattern=r"^[0-9a-f]{12}$")]
    scene: SceneInfo
    gaussians: int
    views: tuple[str, ...]  # the photos' names
    tensors: TensorFile  # with `blocks`, the index over them
    blocks: tuple[Block, ...] = ()

    @property
    def files(self) -> tuple[TensorFile, ...]:
        return tuple(dict.fromkeys([self.tensors, *(block.tensors for block in self.blocks)]))

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(file.size for file in self.files)

    @property
    def captures(self) -> dict[int, str]:
        """Their names by their numbers. A name is empty where none was recorded."""
        return {block.capture: str(block.scene.build.get("capture", "")) for block in self.all_blocks()}

    @property
    def listed_captures(self) -> str:
        return ", ".join(f"#{number}" + f" {name!r}" * bool(name) for number, name in self.captures.items())

    def all_blocks(self) -> tuple[Block, ...]:
        """Also for a map of one."""
        own = {name: getattr(self, name) for name in Block.model_fields.keys() & Manifest.model_fields.keys()}
        return self.blocks or (Block(**own),)
