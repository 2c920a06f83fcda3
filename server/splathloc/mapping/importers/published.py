"""Turns a map that the release of SplatHLoc's authors trained into one of ours, without retraining."""

import uuid
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from splathloc.captures.readers.datasets import is_dataset
from splathloc.errors import InputError
from splathloc.geometry.pose import MapFrame
from splathloc.mapping.block import in_map_frame
from splathloc.mapping.depth.sparse_depth import camera_frame
from splathloc.mapping.importers.published_files import read_trained
from splathloc.mapping.indexing.render_quality import measure_renders
from splathloc.mapping.indexing.scene_info import scene_info
from splathloc.mapping.scratch import scratch_for
from splathloc.mapping.views import prepare_views
from splathloc.networks.interfaces import Encoding
from splathloc.networks.stack import load_networks
from splathloc.progress import track
from splathloc.scenes.manifest import Manifest
from splathloc.scenes.scene_map import SceneMap, Views
from splathloc.scenes.store import publish_map
from splathloc.scenes.versions import check_destination
from splathloc.splats.renderer import CELL

_TRAINED_SIDE = 640  # pixels, the long side of the authors' renders


def import_map(
    trained: Path, dataset: Path, destination: Path, *, device: torch.device, weights: Path | None = None
) -> Manifest:
    """`dataset` is the scene's folder: its list of test images, and the photos for the place descriptors."""
    check_destination(destination)
    source = read_trained(trained, dataset)
    networks = load_networks("superpoint", "mixvpr", device, weights)
    frame, nothing = camera_frame(source.photos), torch.zeros(0, device=device)
    with scratch_for(destination, uuid.uuid4().hex) as scratch:
        views = prepare_views(source.photos, frame, _TRAINED_SIDE, scratch)
        seen = measure_renders(in_map_frame(source.gaussians, frame).to(device), views)
        if not seen.resembles_photos:
            raise InputError(
                f"the Gaussians of {trained} do not look like the photos of {dataset}. "
                "Name the scene's folder that the map was trained from."
            )
        # MixVPR looks at the image alone.
        encodings = (Encoding(view.pixels().image(device), nothing, nothing) for view in views)
        descriptors = [
            networks.place.describe([each], nothing)
            for each in track(encodings, "Describing places", len(views))
        ]

        viewing_distance = float(np.median(seen.depths[:, 0]))
        frame = MapFrame(frame.origin, frame.scale * viewing_distance)
        gaussians = in_map_frame(source.gaussians, frame)
        poses = [frame.camera_from_map(photo.camera_from_world.inverse()) for photo in source.photos]
        info = scene_info(
            gaussians,
            poses,
            frame,
            unit="m" if is_dataset(dataset) else None,
            camera=Counter(photo.camera for photo in source.photos).most_common(1)[0][0],
            focal=source.focal,
            networks=networks.record,
            preset="paper",
            build={
                "imported": trained.resolve().name,
                "steps": source.iteration,
            },
            quality=seen.quality(views),
        )
        names, matrices = tuple(view.name for view in views), np.array([pose.matrix[:3] for pose in poses])
        table = torch.cat(descriptors)  # MixVPR takes every image at one size
        index = Views(names, matrices, seen.depths / viewing_distance, table, table)
        # Queries are scaled to `source.focal`, which sets how many trained pixels a cell spans.
        trained_focal = float(np.median([np.sqrt(view.pinhole.fx * view.pinhole.fy) for view in views]))
        decoder = cell_decoder(source.decoder, CELL * trained_focal / source.focal)
        return publish_map(SceneMap(info, gaussians, decoder, nothing, index), destination)


def cell_decoder(pixel_decoder: Tensor, cell: float) -> Tensor:
    """A (C, F, 3, 3) kernel over pixels -> one over cells that are `cell` pixels apart.

    The pixel beside a cell's centre is taken as the centre plus one pixel's worth of the slope between the
    two neighbouring cells. That is exact where the features vary linearly along each axis.
    """
    slope = 1 / (2 * cell)
    cells_from_pixels = pixel_decoder.new_tensor([[slope, 0, -slope], [1, 1, 1], [-slope, 0, slope]])
    return cells_from_pixels @ pixel_decoder @ cells_from_pixels.T
