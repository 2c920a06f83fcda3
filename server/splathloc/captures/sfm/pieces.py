"""Finds the parts of a model that are rigid.

The global mapper poses every photo that has a link, even where nothing fixes the scale across that link.
The incremental mapper keeps a photo after most of the points that placed it have been filtered out.
"""

from collections.abc import Collection, Iterator

import numpy as np
import pycolmap
from scipy import sparse

MIN_POINTS = 15  # that fix a photo's pose
MIN_PARALLAX = 0.5  # degrees, or about 8 pixels. Where a walk turns a corner, only far points stay in view


def rigid_parts(model: pycolmap.Reconstruction) -> Iterator[pycolmap.Reconstruction]:
    """Copies of the model, cut to each rigid piece that is mostly new, the largest first."""
    earlier = set[int]()
    for piece in rigid_pieces(model):
        if len(piece - earlier) > len(piece) / 2:
            earlier |= piece
            yield cut_to(pycolmap.Reconstruction(model), piece)


def cut_to(model: pycolmap.Reconstruction, piece: Collection[int]) -> pycolmap.Reconstruction:
    """Deregisters the other photos, in place."""
    for image_id in set(model.reg_image_ids()).difference(piece):
        model.deregister_frame(model.image(image_id).frame_id)
    return model


def rigid_pieces(model: pycolmap.Reconstruction) -> list[set[int]]:
    """Sets of image ids, the largest first.

    A piece grows as an incremental model does: by the photos that see enough of the points it triangulates.
    """
    ids = sorted(model.reg_image_ids())
    row_of = {image_id: row for row, image_id in enumerate(ids)}
    points = list(model.points3D.values())
    seen = {(row_of[each.image_id], index) for index, p in enumerate(points) for each in p.track.elements}
    if not seen:
        return []
    sees = sparse.csr_array((np.ones(len(seen), int), tuple(np.array(list(seen)).T)), (len(ids), len(points)))
    centres = np.array([model.image(image_id).projection_center() for image_id in ids])
    positions = np.array([point.xyz for point in points])

    seen_by = sees.T.tocsr()
    shared = sparse.triu(sees @ seen_by, 1).tocoo()
    pieces: list[list[int]] = []
    taken = np.zeros(len(ids), bool)
    for index in np.argsort(-shared.data, kind="stable"):
        seed = [shared.row[index], shared.col[index]]
        if shared.data[index] >= MIN_POINTS and not taken[seed].all():
            piece = _grown(seed, sees, seen_by, centres, positions)
            if len(piece) > len(seed):
                pieces.append(piece)
                taken[piece] = True
    return sorted(({ids[row] for row in piece} for piece in pieces), key=len, reverse=True)


def _grown(
    seed: list[int],
    sees: sparse.csr_array,  # (photos, points)
    seen_by: sparse.csr_array,  # (points, photos)
    centres: np.ndarray,
    positions: np.ndarray,
) -> list[int]:
    """The photos of the piece that grows from these. Each of its observations is visited once."""
    inside, joining, widest = set[int](), seed, np.cos(np.radians(MIN_PARALLAX))
    first_rays, triangulated = np.zeros(positions.shape), np.zeros(len(positions), bool)
    support = np.zeros(len(centres), int)  # how many triangulated points each photo sees
    while joining:
        inside.update(joining)
        fresh = []
        for row in joining:
            points = sees.indices[sees.indptr[row] : sees.indptr[row + 1]]
            points = points[~triangulated[points]]
            rays = positions[points] - centres[row]
            rays /= np.linalg.norm(rays, axis=1, keepdims=True)
            first_rays[points] = np.where(first_rays[points].any(1, keepdims=True), first_rays[points], rays)
            fresh.append(points[np.sum(rays * first_rays[points], axis=1) < widest])
            triangulated[fresh[-1]] = True
        photos, counts = np.unique(seen_by[np.concatenate(fresh)].indices, return_counts=True)
        support[photos] += counts
        joining = [row for row in photos[support[photos] >= MIN_POINTS].tolist() if row not in inside]
    return sorted(inside)
