from dataclasses import asdict
from pathlib import Path

import pytest
import yaml

from splathloc_ros.settings import Settings

FILE = Path(__file__).parents[2] / "examples/ros2/config/localizer.yaml"


def test_the_parameter_file_lists_every_default():
    listed = yaml.safe_load(FILE.read_text())["/**"]["ros__parameters"]
    assert listed.keys() == asdict(Settings()).keys()
    assert Settings.from_parameters(listed) == Settings()


def test_a_value_is_read_as_it_was_meant():
    settings = Settings.from_parameters({"scene": 7, "max_sigma": 2, "rectified": True})
    assert (settings.scene, repr(settings.max_sigma), settings.rectified) == ("7", "2.0", "true")


@pytest.mark.parametrize(
    ("name", "value"), [("tls", "no"), ("max_sigma", -1), ("max_sigma", float("nan")), ("images", "image")]
)
def test_a_bad_value_is_named(name, value):
    with pytest.raises(ValueError, match=f"the parameter {name} is"):
        Settings.from_parameters({name: value})
