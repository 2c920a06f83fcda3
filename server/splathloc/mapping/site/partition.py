"""Divides photos into blocks, so that the cuts cross as little shared view as they can."""

import heapq
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from splathloc.mapping.site.survey import Survey

# Photos this near each other, in their viewing distances or in angle, have one viewpoint. The two shares add.
_DISTANCE, _ANGLE = 0.25, np.radians(25)
_PER_VIEWPOINT = 2  # photos that count towards a block's size; more add no surface to train
_SMALL = 0.15  # of the largest size: too small to be worth a block
_DOORWAY = 0.03  # of a group's shared view: two groups that share less stay apart
_OVERLAP, _MIN_OVERLAP = 0.15, 6  # of a block's photos; photos


@dataclass
class _Group:
    photos: list[int]
    size: float
    volume: float  # the view that its photos share with any other, in matches
    shared: Counter[int]  # with each other group


def partition(survey: Survey, largest: int) -> list[np.ndarray]:
    """The indices of each block's photos. Photos at a seam are in the blocks on both sides."""
    sizes = _sizes(survey)
    if sizes.sum() <= largest:
        return [np.arange(len(sizes))]
    groups = _merged(survey, sizes, largest)
    blocks = [group.photos for group in groups if group.size >= _SMALL * largest]
    strays = [group.photos for group in groups if group.size < _SMALL * largest]
    # What shares no view with a block stands alone if it can be trained, and else joins the nearest.
    blocks += [photos for photos in strays if sizes[photos].sum() >= _MIN_OVERLAP]
    if not blocks:
        return [np.arange(len(sizes))]
    owners = np.repeat(np.arange(len(blocks)), [len(photos) for photos in blocks])
    cameras = KDTree(survey.centres[np.concatenate(blocks)])
    for photos in strays:
        if sizes[photos].sum() < min(_MIN_OVERLAP, _SMALL * largest):
            distances, nearest = cameras.query(survey.centres[photos])
            blocks[owners[nearest[distances.argmin()]]] += photos
    return [_with_overlap(photos, survey) for photos in sorted(blocks, key=min)]


def _sizes(survey: Survey) -> np.ndarray:
    """(V,) what each photo adds to a block, from 0 to 1. One without a depth adds no surface."""
    cameras, sizes = KDTree(survey.centres), np.zeros(len(survey.centres))
    waiting = np.isfinite(survey.depths)
    for index in np.flatnonzero(waiting):
        if waiting[index]:
            centre, reach = survey.centres[index], _DISTANCE * survey.depths[index]
            near = np.array(cameras.query_ball_point(centre, reach))
            angles = np.arccos((survey.directions[near] @ survey.directions[index]).clip(-1, 1))
            gaps = np.linalg.norm(survey.centres[near] - centre, axis=1) / reach + angles / _ANGLE
            same = near[(gaps < 1) & waiting[near]]
            sizes[same], waiting[same] = min(1, _PER_VIEWPOINT / len(same)), False
    return sizes


def _merged(survey: Survey, sizes: np.ndarray, largest: int) -> list[_Group]:
    """Agglomerative clustering by average linkage: the pair that shares most for its size merges first."""
    shared, groups = survey.shared, {}
    for index, size in enumerate(sizes):
        row = slice(*shared.indptr[index : index + 2])
        links = Counter(dict(zip(shared.indices[row].tolist(), shared.data[row].tolist(), strict=True)))
        groups[index] = _Group([index], size, links.total(), links)

    def pair(a: int, b: int) -> tuple[float, int, int]:
        return -groups[a].shared[b] / (groups[a].volume * groups[b].volume), a, b

    queue, name = sorted(pair(a, b) for a in groups for b in groups[a].shared if a < b), len(groups)
    while queue:
        _, a, b = heapq.heappop(queue)
        if (
            a in groups
            and b in groups
            and _belong_together(groups[a], groups[b], groups[a].shared[b], largest)
        ):
            first, second = groups.pop(a), groups.pop(b)
            links = first.shared + second.shared
            del links[a], links[b]
            groups[name] = _Group(
                first.photos + second.photos, first.size + second.size, first.volume + second.volume, links
            )
            for other, count in links.items():
                del groups[other].shared[a], groups[other].shared[b]
                groups[other].shared[name] = count
                heapq.heappush(queue, pair(other, name))
            name += 1
    return list(groups.values())


def _belong_together(a: _Group, b: _Group, shared: int, largest: int) -> bool:
    if min(a.size, b.size) < _SMALL * largest:
        return a.size + b.size <= (1 + _SMALL) * largest
    return a.size + b.size <= largest and shared > _DOORWAY * min(a.volume, b.volume)


def _with_overlap(photos: list[int], survey: Survey) -> np.ndarray:
    """With the photos outside that share most with the block."""
    rows = survey.shared[photos]
    others, places = np.unique(rows.indices, return_inverse=True)
    ranked = others[np.argsort(-np.bincount(places, rows.data), kind="stable")]
    outside = ranked[~np.isin(ranked, photos)]
    return np.sort(np.r_[photos, outside[: max(_MIN_OVERLAP, round(_OVERLAP * len(photos)))]])
