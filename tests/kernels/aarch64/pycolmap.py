"""Stands in for pycolmap under `make test-aarch64`, and skips the tests that import it."""

import pytest

pytest.skip("pycolmap publishes no wheel for aarch64")
