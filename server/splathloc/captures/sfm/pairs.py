"""Which photos to match, and which of the links between them to believe.

A pair is two indices into the photos, the lower first. The photos are in the order of their names.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise, starmap
from posixpath import dirname

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Pair = tuple[int, int]

_NEXT = 5  # each photo is matched with those that follow it...
_SIMILAR = 10  # ...and with those that look most like it...
_REVISITS = 3  # ...and with the most similar ones from another part of the walk, which close loops
_SAME_PART = 20  # photos
_BLOCK = 512  # rows of similarities held at once

_NEIGHBOURS = 3  # photos this close in the sequence are of one place, if they match at all
_WEAK = 60  # SIFT inliers
# A strong link has these SIFT inliers, or this share of the best link that either photo has. Another part of
# the capture needs more: the lift lobbies of two floors of one tower reach 81 inliers, and a half.
_STRONG, _STRONG_REVISIT = (100, 0.5), (120, 0.7)
_FAINT = 0.2  # of the best links that both photos have. Two ray-cast rooms of one style reach 0.05
_WIDE, _RICH = 0.25, 200  # of the picture; SIFT inliers
_ALIKE, _MIN_ALIKE = 0.6, 3  # of the best link at a seam; links
_MIN_GROUP = 5  # photos
_RESCUES = 3  # learned pairs for a photo that SIFT holds weakly


def most_similar(places: np.ndarray) -> list[list[int]]:
    """For each of N place descriptors, the others that are worth matching, best first."""
    similar = []
    for start in range(0, len(places), _BLOCK):
        for a, row in enumerate(np.argsort(-places[start : start + _BLOCK] @ places.T, axis=1), start):
            revisits = row[np.abs(row - a) > _SAME_PART][:_REVISITS]
            similar.append(list(dict.fromkeys([*row[row != a][:_SIMILAR].tolist(), *revisits.tolist()])))
    return similar


def for_sift(similar: list[list[int]]) -> set[Pair]:
    count = len(similar)
    following = count if count <= _SAME_PART else _NEXT
    pairs = {(a, b) for a in range(count) for b in range(a + 1, min(count, a + 1 + following))}
    return pairs | {_pair(a, b) for a, row in enumerate(similar) for b in row}


def for_learned(similar: list[list[int]], inliers: Mapping[Pair, int]) -> set[Pair]:
    """Around each weak spot in the sequence, and for photos that SIFT holds weakly.

    A photo is registered by points that three photos see, so a spot is weak if SIFT cannot skip one photo.
    """
    count, pairs = len(similar), set()
    for first in range(count - 2):
        if inliers.get((first, first + 2), 0) < _WEAK:
            pairs |= {(first, first + 1), (first + 1, first + 2), (first, first + 2)}
            pairs |= {(a, a + 3) for a in (first - 1, first) if 0 <= a < count - 3}
    good_links = Counter(photo for pair, found in inliers.items() if found >= _WEAK for photo in pair)
    for a, row in enumerate(similar):
        if good_links[a] < 2:
            pairs.update([_pair(a, b) for b in row if _pair(a, b) in inliers][:_RESCUES])
    return pairs


def clips_of(names: Sequence[str]) -> np.ndarray:
    """(N,) a number for each photo, which rises with a new folder, or where the names count afresh."""

    def starts(before: str, name: str) -> bool:
        first = re.fullmatch(r"(.*[^\d.])0*[01]\D*", name)
        return dirname(before) != dirname(name) or bool(first and not before.startswith(first[1]))

    return np.cumsum([False, *starmap(starts, pairwise(names))])


def believed(clips: np.ndarray, by_sift: Mapping[Pair, int], matched: Mapping[Pair, float]) -> set[Pair]:
    """The matched pairs that are not just two places that look alike.

    Two corridors of one building match, and pass every geometric test. But they match weakly by SIFT, since
    only the architecture repeats, whereas a learned matcher is as sure of them as of a revisit. So a link
    must be strong by SIFT, or join neighbours in a clip, or bring in a few strays, or close a triangle of
    such links. `matched` gives the share of the pictures that each pair's matches of both kinds span.
    """
    count, best = len(clips), np.zeros(len(clips))
    for pair, found in by_sift.items():
        best[list(pair)] = best[list(pair)].clip(found)
    usual = np.median(best)

    def is_strong(a: int, b: int) -> bool:
        inliers, share = _STRONG if clips[a] == clips[b] and b - a <= _SAME_PART else _STRONG_REVISIT
        return by_sift[a, b] >= min(inliers, max(share * max(best[a], best[b], usual), _WEAK / 2))

    firm = {pair for pair in by_sift if is_strong(*pair)}
    neighbours = {(a, b) for a, b in matched if b - a <= _NEIGHBOURS and clips[a] == clips[b]}
    firm |= {(a, b) for a, b in neighbours if by_sift.get((a, b), 0) >= _FAINT * min(best[a], best[b])}
    part, between = components(count, firm), defaultdict(list)
    for a, b in matched:
        between[frozenset(part[[a, b]])].append((a, b))
    for parts, links in between.items():
        seam = neighbours.intersection(links)
        if len(parts) == 1 or not (seam and _is_cut(seam, links, by_sift, matched, best)):
            firm |= seam
    groups = DisjointSet(range(count))
    for link in firm:
        groups.merge(*link)
    for a, b in sorted(by_sift, key=lambda pair: -by_sift[pair]):
        if min(groups.subset_size(a), groups.subset_size(b)) < _MIN_GROUP and groups.merge(a, b):
            firm.add((a, b))
    partners: list[set[int]] = [set() for _ in range(count)]
    for a, b in firm:
        partners[a].add(b)
        partners[b].add(a)
    return firm | {(a, b) for a, b in matched if partners[a] & partners[b]}


def _is_cut(
    seam: set[Pair],
    links: list[Pair],
    by_sift: Mapping[Pair, int],
    spans: Mapping[Pair, float],
    best: np.ndarray,
) -> bool:
    """Whether the faint links between neighbours, of all the `links` between two parts, are a mere likeness.

    After a quick turn, the matches lie in a corner of the picture. After a long step, SIFT finds some if the
    texture is rich, and they fade with each further photo.
    """
    if max(spans[pair] for pair in seam) < _WIDE:
        return False
    ends, at_seam = {photo for pair in seam for photo in pair}, max(by_sift.get(pair, 0) for pair in seam)
    if not at_seam:
        return bool(best[list(ends)].min() >= _RICH)
    further = (pair for pair in links if pair not in seam and ends.intersection(pair))
    return sum(by_sift.get(pair, 0) >= _ALIKE * at_seam for pair in further) >= _MIN_ALIKE


def components(count: int, links: Collection[Pair]) -> np.ndarray:
    """(N,) a number for each photo, which those that are connected share."""
    graph = coo_array(
        (np.ones(len(links)), tuple(np.array(list(links), int).reshape(-1, 2).T)), (count, count)
    )
    return connected_components(graph, directed=False)[1]


def _pair(a: int, b: int) -> Pair:
    return min(a, b), max(a, b)
