import io

import av
import numpy as np
import pytest
from PIL import Image

from caller_agent.hardware.picture import Look, Renderer, still
from tests.support.inputs.signals import GREY, SQUARE_PIXELS, background, chart, square_width


def render(size=(640, 480), **look):
    frame = av.VideoFrame.from_ndarray(chart(*size), "rgb24")
    return Renderer().render(frame, Look(**look)).to_ndarray(format="rgb24").astype(float)


def is_red(pixel):
    return pixel[0] - pixel[1] > 60


def test_the_neutral_look_changes_nothing():
    assert np.abs(render() - chart()).mean() < 2


@pytest.mark.parametrize(("zoom", "factor"), [(14, 2), (40, 4)])
def test_zoom(zoom, factor):
    assert square_width(render(zoom=zoom)) == pytest.approx(factor * SQUARE_PIXELS, abs=4)


@pytest.mark.parametrize("stops", [-3, -1, 1, 2])
def test_a_stop_of_exposure_doubles_the_light(stops):
    light = (background(render(exposure=stops)) / GREY) ** 2.2
    assert np.log2(light) == pytest.approx(stops, abs=0.2)


def test_brightness_contrast_saturation_and_sharpness():
    assert background(render(brightness=3)) + 30 < GREY < background(render(brightness=7)) - 30
    assert render(contrast=0).std() * 1.5 < render().std() < render(contrast=10).std()
    colourfulness = [np.ptp(render(saturation=level)[9, 9]) for level in (0, 5, 10)]
    assert colourfulness == pytest.approx([0, 100, 200], abs=12)
    assert render(sharpness=30)[240, 270:280].min() < render()[240, 270:280].min() - 20


@pytest.mark.parametrize(
    ("degrees", "shape", "corner"),
    [(90, (640, 480), (9, -9)), (180, (480, 640), (-9, -9)), (270, (640, 480), (-9, 9))],
)
def test_quarter_turns_go_clockwise(degrees, shape, corner):
    turned = render(rotation=degrees)
    assert turned.shape[:2] == shape
    assert is_red(turned[corner])


def test_any_other_angle():
    assert square_width(render(rotation=45)) == pytest.approx(SQUARE_PIXELS * 2**0.5, abs=5)
    assert is_red(render(rotation=360)[9, 9])


def test_video_is_fitted_but_never_enlarged():
    sizes = [render(size).shape[:2] for size in ((1920, 1080), (1080, 1920), (321, 240))]
    assert sizes == [(360, 640), (640, 360), (240, 320)]


@pytest.mark.parametrize("megapixels", [0.3, 2, 5])
def test_a_picture_has_the_size_asked_for(megapixels):
    jpeg = still(av.VideoFrame.from_ndarray(chart(), "rgb24"), Look(), megapixels)
    picture = Image.open(io.BytesIO(jpeg))
    assert picture.width * picture.height == pytest.approx(megapixels * 1e6, rel=0.01)
    assert background(np.asarray(picture)) == pytest.approx(GREY, abs=3)
