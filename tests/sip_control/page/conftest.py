import pytest
from playwright.sync_api import sync_playwright

from tests.support.browser import chromium, write_y4m
from tests.support.inputs import signals


@pytest.fixture(scope="module")
def playwright():
    """For one module only, because it keeps an event loop running on this thread."""
    with sync_playwright() as driver:
        yield driver


@pytest.fixture(scope="module")
def browser(playwright, tmp_path_factory):
    """Its camera shows the chart, and its microphone hears 700 Hz."""
    folder = tmp_path_factory.mktemp("browser")
    camera = write_y4m(folder / "chart.y4m", [signals.chart()] * 2)
    signals.write_tone(folder / "tone.wav", 700)
    with chromium(camera, folder / "tone.wav", playwright) as browser:
        yield browser


@pytest.fixture
def call(server, peer):
    """Plain voice, answered."""
    return peer.connect(server)
