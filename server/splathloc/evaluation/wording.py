"""A summary in words, for the terminal and the report."""

import math
from collections.abc import Mapping

from splathloc.evaluation.metrics import Summary, display_unit


def length(value: float, unit: str | None) -> str:
    factor, name = display_unit(unit)
    if name == "cm" and value * factor >= 100:
        factor, name = factor / 100, "m"
    return f"{value * factor:.3g} {name}"


def pose_error(distance: float, degrees: float, unit: str | None) -> str:
    return f"{length(distance, unit)}, {degrees:.3g} deg" if math.isfinite(distance) else "no pose"


def headlines(summary: Summary) -> dict[str, str]:
    lines = {
        "Localized": f"{summary.localized} of {summary.queries}{_breakdown(summary.routes)}",
        "Not localized": f"{summary.not_localized}{_breakdown(summary.reasons)}",
        "Wrong poses": str(summary.wrong_poses),
        "Median error": pose_error(summary.median_translation, summary.median_rotation_deg, summary.unit),
    }
    for recall in summary.recall:
        limit = pose_error(recall.translation, recall.rotation_deg, summary.unit)
        lines[f"Within {limit}"] = f"{recall.share:.1%}"
    if summary.covariance_coverage is not None:
        lines["Inside the 95% region"] = f"{summary.covariance_coverage:.1%}"
    if summary.latency:
        lines["Median latency"] = f"{summary.latency.median_ms:.0f} ms"
        lines["95th percentile"] = f"{summary.latency.p95_ms:.0f} ms"
    return lines


def columns(lines: Mapping[str, str]) -> str:
    width = max(map(len, lines))
    return "\n".join(f"{label:<{width}}  {value}" for label, value in lines.items())


def stage_lines(summary: Summary) -> str:
    lines = {"Stage": "queries  median ms  95th percentile"}
    for stage, latency in summary.stages.items():
        lines[stage] = f"{latency.queries:7}  {latency.median_ms:9.1f}  {latency.p95_ms:15.1f}"
    return columns(lines)


def _breakdown(counts: Mapping[str, int]) -> str:
    parts = ", ".join(f"{name.replace('_', ' ')} {count}" for name, count in counts.items())
    return f" ({parts})" if counts else ""
