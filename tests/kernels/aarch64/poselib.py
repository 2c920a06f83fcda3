"""Stands in for PoseLib under `make test-aarch64`, and skips the tests that call it."""

import pytest

CameraPose = None


def estimate_absolute_pose(*_):
    pytest.skip("PoseLib publishes no wheel for aarch64")
