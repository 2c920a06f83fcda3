import numpy as np

from splathloc.mapping.training.appearance import light_field, transients

SHOWN = np.random.default_rng(0).uniform(0.3, 0.6, (48, 64, 3)).astype(np.float32)
EVERYWHERE = np.ones((48, 64), bool)


def test_light_that_varies_across_a_photo_is_mostly_undone_and_its_texture_kept():
    photo = SHOWN * np.linspace(0.6, 1.5, 64, dtype=np.float32)[:, None]
    relit = photo * light_field(SHOWN, photo, EVERYWHERE)
    one_gain = photo * SHOWN.mean() / photo.mean()
    assert np.abs(relit - SHOWN).mean() < 0.25 * np.abs(one_gain - SHOWN).mean()
    blank = np.full_like(SHOWN, SHOWN.mean())
    assert np.ptp(light_field(blank, SHOWN, EVERYWHERE)) < 0.2


def test_a_slight_difference_is_not_taken_for_other_light():
    photo = SHOWN * np.linspace(0.96, 1.04, 64, dtype=np.float32)[:, None]
    np.testing.assert_array_equal(light_field(SHOWN, photo, EVERYWHERE), 1)


def test_a_passer_by_is_left_out_unless_stereo_saw_it_in_other_photos():
    photo = SHOWN + 0.01
    photo[20:40, 10:16] = 0
    moving = transients(SHOWN, photo, EVERYWHERE, None)
    assert moving[20:40, 10:16].all()
    assert not moving[:, 20:].any()
    assert not transients(SHOWN, photo, EVERYWHERE, static=EVERYWHERE).any()
