from dataclasses import replace

import cv2
import numpy as np
import pytest

from splathloc.mapping.depth.sky import mask_sky
from splathloc.mapping.depth.stereo import STEP, DepthGrid
from splathloc.mapping.scratch import Scratch
from splathloc.mapping.views import Pixels

BLUE, WHITE, DUSK, NIGHT = (120, 170, 240), (235, 235, 235), (240, 150, 90), (12, 12, 20)
WALLS = 1.2  # metres. The room is open above


def cloudy(colour, cloud):
    blobs = cv2.resize(np.random.default_rng(0).random((6, 8)), (320, 240), interpolation=cv2.INTER_CUBIC)
    cover = (6 * blobs - 3).clip(0, 1)[..., None]
    return (1 - cover) * colour + cover * cloud


@pytest.fixture
def under(room, views, tmp_path):
    def under(skies, *, measured=False):
        """Each view, and where it shows the sky. Stereo has or has not found a surface there."""
        painted = []
        for view, sky in zip(views, skies, strict=False):
            depth, pixels = room.depth(room.mapping_photos[view.index]), view.pixels().colour
            centres = np.indices(depth.shape)[::-1].reshape(2, -1).T + 0.5
            points = view.camera_from_map.inverse().apply(view.pinhole.lift(centres, depth.ravel()))
            above = points[:, 2].reshape(depth.shape) > WALLS
            painted.append((view := replace(view, scratch=Scratch(tmp_path)), above))
            view.store(Pixels(np.where(above[..., None], sky, pixels).astype(np.uint8)))
            cells = (slice(STEP // 2, side // STEP * STEP, STEP) for side in depth.shape)
            inverse, filled = 1 / depth[cells := tuple(cells)], above[cells] & (not measured)
            DepthGrid(inverse, np.where(filled, 0.1, 1).astype(np.float32)).store(view)
        own = [view for view, _ in painted]
        mask_sky(own, own, np.arange(len(own)))
        return painted

    return under


def test_blue_sky_is_masked_and_so_is_a_sky_of_any_colour_in_the_same_capture(under):
    for view, above in under([BLUE, BLUE, WHITE, NIGHT, cloudy(BLUE, WHITE), cloudy(DUSK, NIGHT)]):
        pixels, clear = view.pixels(), cv2.erode(above.view(np.uint8), np.ones((37, 37), np.uint8)) > 0
        assert clear.mean() > 0.1
        assert np.mean(pixels.sky[clear] > 0) > 0.95
        assert not pixels.sky[~above].any()
        assert not (pixels.keep & pixels.sky).any()
        assert not DepthGrid.of(view).weights[pixels.sky[STEP // 2 :: STEP, STEP // 2 :: STEP] > 0].any()


def test_leaves_that_stereo_has_missed_are_no_sky(under):
    leaves = cv2.resize(np.random.default_rng(0).uniform(0, 160, (60, 80, 3)), (320, 240))
    (blue, _), (green, _) = under([BLUE, leaves])
    assert blue.pixels().sky is not None
    assert green.pixels().sky is None


@pytest.mark.parametrize(("colour", "measured"), [(WHITE, False), (BLUE, True)], ids=["ceiling", "blue wall"])
def test_a_room_has_no_sky(under, colour, measured):
    assert all(view.pixels().sky is None for view, _ in under([colour] * 3, measured=measured))
