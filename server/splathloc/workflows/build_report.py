"""What `build` and `extend` say of the map that they have published."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from splathloc.captures import placement
from splathloc.captures.files import some
from splathloc.evaluation.metrics import summarise
from splathloc.evaluation.wording import columns, pose_error
from splathloc.mapping.site.assembly import overall_quality
from splathloc.mapping.training.schedule import GAUSSIAN_LIMIT
from splathloc.publishing.frames import FramedCapture
from splathloc.publishing.gate import Published
from splathloc.publishing.pieces import notes_on
from splathloc.scenes.manifest import Block
from splathloc.workflows.replacement import Replacement, latest_blocks

_NEARLY = 0.8
_WEAK = 0.2  # of the error that makes a pose wrong: 2% of the scene's depth, or 2 degrees


@dataclass(frozen=True, kw_only=True)
class BuildReport:
    """`str` gives what the command prints. Counts of photos are of this capture, and the rest of the map."""

    map_folder: Path
    version: str
    frame_id: str
    frame_changed: bool  # it replaced a map whose positions do not hold in it
    unit: str | None
    photos: int  # or frames, that the capture brought
    photos_used: int
    gaussians: int
    blocks: int
    size_bytes: int
    psnr: float | None  # dB
    checked: int  # mapping photos that were localized before the map was published
    localized: int  # of those
    poorly_rendered: tuple[str, ...]  # names of photos
    poorly_localized: tuple[str, ...]
    look_alikes: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    seconds: float
    text: str = field(repr=False)

    def __str__(self) -> str:
        return self.text

    def as_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        fields = asdict(self) | {"map_folder": str(self.map_folder)}
        del fields["text"]
        return fields


def report_of(
    verb: str, replacement: Replacement, framed: FramedCapture, published: Published, seconds: float
) -> BuildReport:
    manifest, info, capture = published.manifest, published.manifest.scene, framed.capture
    blocks, outcomes = latest_blocks(manifest), published.outcomes
    used, photos = {name for block in blocks for name in block.views}, capture.brought or len(capture.photos)
    weak = tuple(outcome.photo.name for outcome in outcomes if outcome.badness(info.scale) > _WEAK)
    lines = {
        "Views used": f"{len(used)} of {photos}",
        "Gaussians": f"{manifest.gaussians:,} ({manifest.size / 1e6:.1f} MB)",
        **({"Blocks": f"{len(manifest.blocks)}, of which {len(blocks)} new"} if manifest.blocks else {}),
        "Unit": info.unit or "unknown",
        "Frame": info.frame_id,
        **placement.summary(info.up, info.earth),
    }
    if rendered := overall_quality(blocks):
        lines["PSNR"] = f"{rendered.psnr:.1f} dB"
        lines["Poorly rendered"] = some(rendered.weak_views) or "none"
    if limited := sum(map(_at_limit, blocks)):
        lines["Detail"] = (
            f"{limited} of {len(blocks)} blocks are at or near the limit of {GAUSSIAN_LIMIT:,} Gaussians; "
            "lower block_photos, or set max_gaussians"
        )
    if published.ambiguous:
        lines["Look-alikes"] = f"{some(published.ambiguous)}; a query there needs a track or a rough position"
    lines["Self-localization"] = "not run"
    if outcomes:
        check = summarise(outcomes, info.unit, info.scale)
        error = pose_error(check.median_translation, check.median_rotation_deg, info.unit)
        lines["Self-localization"] = (
            f"{check.localized} of {check.queries} mapping photos, median error {error}"
        )
        lines["Poorly localized"] = f"{some(weak)}; take more photos around there" if weak else "none"
    notes = *capture.notes, *notes_on(capture, blocks, info.unit), *filter(None, [framed.account])
    return BuildReport(
        map_folder=replacement.destination,
        version=manifest.version,
        frame_id=info.frame_id,
        frame_changed=framed.frame_changed,
        unit=info.unit,
        photos=photos,
        photos_used=len(used),
        gaussians=manifest.gaussians,
        blocks=len(manifest.all_blocks()),
        size_bytes=manifest.size,
        psnr=rendered.psnr if rendered else None,
        checked=len(outcomes),
        localized=sum(outcome.world_from_camera is not None for outcome in outcomes),
        poorly_rendered=rendered.weak_views if rendered else (),
        poorly_localized=weak,
        look_alikes=published.ambiguous,
        notes=notes,
        warnings=tuple(replacement.warnings),
        seconds=seconds,
        text="\n".join([f"{verb} {replacement.destination} in {seconds:.0f} s.", columns(lines), *notes]),
    )


def _at_limit(block: Block) -> bool:
    """Pruning leaves a block somewhat under the number that it grew to."""
    return not block.scene.build.get("max_gaussians") and block.gaussians > _NEARLY * GAUSSIAN_LIMIT
