"""When a look at the video is worth a keyframe, which the caller's link has to carry."""

import pytest

from control_protocol import media
from sip_control.media.stills import Stills
from tests.support.links.far_console import film


@pytest.fixture
async def behind(monkeypatch):
    """Stills with three seconds of video undecoded, and the keyframe requests that they make."""
    monkeypatch.setattr("sip_control.media.stills.STALE_S", 300)  # However slow the machine.
    asks = []
    stills = Stills(lambda: asks.append("keyframe"))
    for number, data in enumerate(film()):
        stills.add(media.Video("VP8", number == 0, 3000 * number, data))
    return stills, asks


async def test_picture_advice_catches_up_by_itself(behind):
    stills, asks = behind
    assert [grey.shape for grey in await stills.greys(640)] == [(480, 640)] * 2
    assert asks == []


async def test_someone_who_waits_for_a_still_takes_the_short_cut(behind):
    stills, asks = behind
    assert (await stills.jpeg()).startswith(b"\xff\xd8")
    assert asks == ["keyframe"]
