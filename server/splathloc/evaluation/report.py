"""One self-contained HTML page about an evaluation. It has no script and fetches nothing."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from splathloc.evaluation.charts import error_curves, trajectory
from splathloc.evaluation.metrics import Outcome, summarise
from splathloc.evaluation.overlay import Render, as_jpeg, overlay
from splathloc.evaluation.wording import headlines, length, pose_error
from splathloc.scenes.site_map import Map

_WORST_POSES, _MISSES = 6, 3
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def html_report(name: str, scene: Map, outcomes: Sequence[Outcome], render: Render) -> str:
    unit, depth = scene.info.unit, scene.info.scale
    summary = summarise(outcomes, unit, depth)
    views = [scene.info.frame.world_from_camera(scene.views.pose(i)) for i in range(len(scene.views))]
    ranked = sorted(outcomes, key=lambda outcome: outcome.badness(depth), reverse=True)
    misses, poses = ranked[: summary.not_localized], ranked[summary.not_localized :]
    figures = "".join(_figure(outcome, unit, render) for outcome in poses[:_WORST_POSES] + misses[:_MISSES])
    stages = [(s, t.queries, f"{t.median_ms:.1f}", f"{t.p95_ms:.1f}") for s, t in summary.stages.items()]
    queries = [(o.photo.name, _error_text(o, unit), o.inliers or "", _milliseconds(o)) for o in ranked]
    latency = f"""<section><h2>Latency by stage</h2>
<p>Over the queries that ran the stage.</p>
{_table(("Stage", "Queries", "Median ms", "95th percentile"), stages)}</section>"""
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(name)}: splathloc evaluation</title>
<style>{files(__package__).joinpath("report.css").read_text()}</style>
<h1>{escape(name)}</h1>
<p>Map version {scene.version}, {len(views)} mapping views, scene depth {escape(length(depth, unit))}.</p>
<div class="columns">
<section><h2>Summary</h2>
<p>A query with no pose is a miss. A wrong pose is over 10 deg or 10% of the depth off.</p>
{_table((), headlines(summary).items())}</section>
{latency if stages else ""}
<section><h2>Trajectory</h2>
<p>Reference positions, coloured by position error. Point at one for its name.</p>
{trajectory(outcomes, views, unit)}</section>
<section><h2>Error curves</h2>
<p>The share of all queries within each error.</p>
{error_curves(outcomes, unit)}</section>
</div>
<h2>Worst cases</h2>
<p>The query is below the diagonal. Above it is the map from the estimated pose, or from the reference
pose if there is no estimate.</p>
<div class="gallery">{figures}</div>
<details><summary>Every query, worst first</summary>
{_table(("Query", "Error", "Inliers", "ms"), queries)}</details>
</html>
"""


def _error_text(outcome: Outcome, unit: str | None) -> str:
    if outcome.reason:
        return f"not localized: {outcome.reason.replace('_', ' ')}"
    return pose_error(*outcome.error, unit)


def _milliseconds(outcome: Outcome) -> str:
    return "" if outcome.seconds is None else f"{1000 * outcome.seconds:.0f}"


def _figure(outcome: Outcome, unit: str | None, render: Render) -> str:
    photo = outcome.photo
    picture = overlay(photo, outcome.world_from_camera or photo.camera_from_world.inverse(), render)
    name, data = escape(photo.name), b64encode(as_jpeg(picture)).decode()
    return (
        f'<figure><img alt="{name}" src="data:image/jpeg;base64,{data}">'
        f"<figcaption><b>{name}</b><br>{escape(_error_text(outcome, unit))}</figcaption></figure>"
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>" if cells else ""

    return f"<table>{row('th', header)}{''.join(row('td', cells) for cells in rows)}</table>"
