"""Of many maps, those that are worth a search."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from splathloc.localization.query.request import Query
from splathloc.localization.query.stopwatch import Stopwatch
from splathloc.localization.query.view import QueryEncoder, QueryView, cells
from splathloc.localization.results import Stage
from splathloc.localization.site.map_search import MapSearch
from splathloc.networks.interfaces import Encoding
from splathloc.networks.support import supported_matches

if TYPE_CHECKING:
    from splathloc.localization.pipeline import Pipeline

SHORTLIST = 6  # the most similar maps, if none matches
_AS_LIKE, _AS_MATCHED = 0.8, 0.5  # of the best map's likeness, and of its matches
_BEYOND_CHANCE = 60  # matches. The best of twenty other places gets about 35
_DESCRIBED, _CELLS, _LANDMARKS = 500, 1200, 256  # cells for a place descriptor; to match; of a keyframe
_USUAL_SIDE = 1024  # pixels of a map's photos


class _Fit(NamedTuple):
    """Of an image and a map's most similar view."""

    matches: int
    likeness: float  # each map has its own vocabulary, so it compares only roughly


def shortlist(
    pipelines: Mapping[str, "Pipeline"], query: Query, stopwatch: Stopwatch
) -> tuple[list[str], MapSearch]:
    """Of maps that have `landmarks`. With a search that holds the image's encodings."""
    lens = query.camera.pinhole if query.camera else None
    focal = lens.fx * min(1.0, _USUAL_SIDE / max(lens.width, lens.height)) if lens else _USUAL_SIDE
    octaves = {name: math.log2(each.scene.info.focal) for name, each in pipelines.items()}
    usual = min(octaves, key=lambda name: abs(octaves[name] - math.log2(focal)))
    # Half an octave of scale costs a seventh of the matches, so each octave of maps shares an encoding.
    groups = defaultdict(list)
    for name, pipeline in pipelines.items():
        groups[round(octaves[name] - octaves[usual]), pipeline.encoder].append(name)
    first = MapSearch(pipelines[usual], query, stopwatch)
    fits: dict[QueryEncoder, dict[str, _Fit]] = defaultdict(dict)  # those of two encoders do not compare
    for (_, encoder), names in groups.items():
        own = usual if usual in names else names[0]
        spanned = [octaves[name] for name in names]
        scale = 1.0 if own == usual else 2 ** ((min(spanned) + max(spanned)) / 2 - octaves[own])
        prepared = (first if own == usual else MapSearch(pipelines[own], query, stopwatch)).query
        prepared.share_pixels(first.query)
        for image in prepared.present[:1]:
            view = image.view(image.upright.plan.roll, scale)
            fits[encoder] |= zip(names, _fits(view, [pipelines[name] for name in names]), strict=True)
    return [name for each in fits.values() for name in _contenders(each)], first


def _contenders(fits: Mapping[str, _Fit]) -> list[str]:
    best = max(fits.values())
    if best.matches >= _BEYOND_CHANCE:
        matches, likeness = _AS_MATCHED * best.matches, _AS_LIKE * best.likeness
    else:
        ranked = sorted((each.likeness for each in fits.values()), reverse=True)
        matches, likeness = math.inf, min(_AS_LIKE * ranked[0], *ranked[:SHORTLIST])
    return [name for name, fit in fits.items() if fit.matches >= matches or fit.likeness >= likeness]


def _fits(view: QueryView, pipelines: Sequence["Pipeline"]) -> list[_Fit]:
    whole = view.encoding
    step = max(1, round(math.sqrt(whole.saliency.numel() / _DESCRIBED)))
    with view.stopwatch.stage(Stage.RETRIEVE):
        sample = Encoding(
            whole.image, *(each[::step, ::step].contiguous() for each in (whole.features, whole.saliency))
        )
        nearest = [each.index.nearest(sample) for each in pipelines]
    with view.stopwatch.stage(Stage.VERIFY):
        keyframes = [
            each.landmarks.of_view(index, _LANDMARKS)
            for each, (_, index) in zip(pipelines, nearest, strict=True)
            if each.landmarks
        ]
        centres, features = cells(whole, _CELLS)
        partners = supported_matches(features, centres, view.pinhole, keyframes)
    matches = (partners >= 0).sum(1).tolist()
    return [_Fit(count, likeness) for count, (likeness, _) in zip(matches, nearest, strict=True)]
