"""A block of a map in memory, with all that a query needs of it. Threads share it."""

from pathlib import Path

import numpy as np
import torch

from splathloc.geometry.camera import Pinhole
from splathloc.geometry.pose import Pose
from splathloc.localization.paper.matcher import Matcher
from splathloc.localization.paper.virtual_views import VirtualViews
from splathloc.localization.propose.landmarks import LandmarkMatcher
from splathloc.localization.propose.ranking import PlaceIndex
from splathloc.localization.query.view import QueryEncoder
from splathloc.localization.refine.refiner import Refiner
from splathloc.localization.render import MapRenderer
from splathloc.localization.settings import LocalizationSettings
from splathloc.localization.site.layout import Layout
from splathloc.networks.stack import networks_of_map
from splathloc.scenes.manifest import Block as Record
from splathloc.scenes.scene_map import SceneMap


class Block:
    def __init__(
        self,
        scene: SceneMap,
        settings: LocalizationSettings,
        device: torch.device,
        weights: Path | None,
        record: Record | None = None,
    ) -> None:
        """`record` is what a site says of it."""
        self.scene, self.info, self.settings = scene, scene.info, settings.resolved(scene.info.preset)
        self.capture = record.capture if record else 0
        self.registration_sigma = record.registration_sigma if record else (0.0, 0.0)
        info, networks = scene.info, networks_of_map(scene.info.networks, device, weights)
        self.encoder = QueryEncoder.of(networks, self.settings, device)
        self.index, self.renderer = PlaceIndex(scene, networks.place, device), MapRenderer(scene, device)
        self.matcher = Matcher(
            self.renderer, info.mapping_camera.pinhole, networks, self.settings, device, weights
        )
        self.virtual_views = VirtualViews(self.renderer, self.settings, device)
        self.refiner = Refiner(self.renderer, self.matcher, self.settings, info)
        self.layout, self.landmarks = Layout.of_block(scene), None
        if scene.landmarks and self.settings.landmarks and self.settings.verifier != "lightglue":
            self.landmarks = LandmarkMatcher(scene.landmarks, scene.views, info.focal, device)

    def render(self, world_from_camera: Pose, pinhole: Pinhole) -> np.ndarray:
        """(H, W, 3) uint8 RGB."""
        colour = self.renderer.view(self.info.frame.camera_from_map(world_from_camera), pinhole).render.colour
        return (colour.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).contiguous().cpu().numpy()
