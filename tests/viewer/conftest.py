import pytest

from tests.viewer.browser import chromium, find_chromium


@pytest.fixture(scope="module")
def browser():
    if not find_chromium():
        pytest.skip("needs chromium on PATH")
    with chromium() as browser:
        yield browser
