"""Matches a query with a render of the map, with no assumption that the two are aligned."""

from pathlib import Path

import numpy as np
import torch

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.geometry.solver import Consensus, PosedCamera, isotropic, ransac
from splathloc.localization.paper.fine_alignment import AlignmentRefiner
from splathloc.localization.query.view import QueryView, cells
from splathloc.localization.render import MapRenderer, MapView
from splathloc.localization.results import Stage
from splathloc.localization.settings import LocalizationSettings
from splathloc.networks.interfaces import Encoding, FineMatcher, Matches, zoomed_keypoints
from splathloc.networks.neighbours import dual_softmax, mutual_nearest
from splathloc.networks.stack import Networks, load_fine_matcher, load_sparse_matcher

_COARSE_SIGMA, _SPARSE_SIGMA, _FINE_SIGMA = 3.0, 1.5, 0.7  # pixels
_MAX_CANVAS = 1600
_PAPER_CELLS = 60 * 80  # of the query: all that the authors' fixed image size has


class Matcher:
    """Each method renders the map from a viewpoint, matches, lifts by the rendered depth, and solves."""

    def __init__(
        self,
        renderer: MapRenderer,
        mapping_lens: Pinhole,
        networks: Networks,
        settings: LocalizationSettings,
        device: torch.device,
        weights: Path | None,
    ) -> None:
        self._renderer, self._encoder, self._settings = renderer, networks.encoder, settings
        self._field = np.array([mapping_lens.width / mapping_lens.fx, mapping_lens.height / mapping_lens.fy])
        self._lightglue = load_sparse_matcher(networks.record.encoder, device, weights)
        self._fine: FineMatcher = (
            AlignmentRefiner()
            if settings.fine == "alignment"
            else load_fine_matcher(settings.fine, networks.record.encoder, device, weights)
        )

    def canvas(self, query: QueryView) -> Pinhole:
        """The query's focal length with a mapping photo's field of view, to find a crop anywhere in it."""
        focal = query.pinhole.fx
        width, height = (self._field * focal).round().clip(32, _MAX_CANVAS).astype(int).tolist()
        return Pinhole(width, height, focal, focal, width / 2, height / 2)

    def coarse(self, query: QueryView, viewpoint: Pose) -> Consensus | None:
        view, matches = self._coarse_matches(query, viewpoint, self.canvas(query))
        return self._solved(query, query.pinhole, view, matches, _COARSE_SIGMA)

    def hybrid(self, query: QueryView, at: PosedCamera) -> Consensus | None:
        """The paper's section 3.3: rendered features for the coarse stage, images for the fine one."""
        view, matches = self._coarse_matches(query, at.camera_from_map, at.pinhole)
        with query.stopwatch.stage(Stage.MATCH):
            matches = self._fine.refine(query.encoding, view.render.colour.clamp(0, 1), matches)
        return self._solved(query, at.pinhole, view, matches, _FINE_SIGMA)

    def sparse(self, query: QueryView, viewpoint: Pose, pinhole: Pinhole | None = None) -> Consensus | None:
        """By LightGlue. With the query's `pinhole`, the render is drawn through that."""
        canvas = pinhole or self.canvas(query)
        with query.stopwatch.stage(Stage.RENDER):
            view = self._renderer.view(viewpoint, canvas)
        with query.stopwatch.stage(Stage.MATCH):
            count, side = self._settings.keypoints, self._encoder.pair_side
            longest = max(canvas.width, canvas.height, query.pinhole.width, query.pinhole.height)
            zoom = side / longest if side else 1.0  # the same for both, so that their scales still agree
            keypoints = zoomed_keypoints(view.render.colour.clamp(0, 1), self._encoder, zoom, count)
            matches = self._lightglue.match(query.keypoints_at(zoom).strongest(count), keypoints)
        return self._solved(query, pinhole or query.pinhole, view, matches, _SPARSE_SIGMA)

    def _encoded(self, view: MapView) -> Encoding:
        return self._encoder.encode(view.render.colour.clamp(0, 1)[None])[0]

    def _coarse_matches(self, query: QueryView, viewpoint: Pose, canvas: Pinhole) -> tuple[MapView, Matches]:
        encoding = query.encoding
        with query.stopwatch.stage(Stage.RENDER):
            view = self._renderer.view(
                viewpoint, canvas, features=self._settings.coarse_features == "rendered"
            )
        with query.stopwatch.stage(Stage.MATCH):
            published = self._settings.coarse_matcher == "dual_softmax"
            query_centres, query_features = (
                cells(encoding, _PAPER_CELLS) if published else query.salient_cells
            )
            view_centres, view_features = cells(view.encoding or self._encoded(view))
            pairs = (dual_softmax if published else mutual_nearest)(query_features, view_features)
        return view, Matches(query_centres[pairs[:, 0]], view_centres[pairs[:, 1]])

    def _solved(
        self, query: QueryView, pinhole: Pinhole, view: MapView, matches: Matches, sigma: float
    ) -> Consensus | None:
        with query.stopwatch.stage(Stage.SOLVE):
            points, solid = view.lift(matches.in_render)
            return ransac(
                isotropic(matches.in_query[solid], points[solid], sigma),
                pinhole,
                self._settings.ransac_threshold,
            )
