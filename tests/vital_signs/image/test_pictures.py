import json

import av
import numpy as np
import pytest
from PIL import Image, ImageFilter

from caller_agent.hardware import picture
from tests.support.inputs import photographs
from tests.support.inputs.photographs import grey, photograph, smeared
from tests.support.processes import run
from vital_signs.image import blur, scene


@pytest.mark.parametrize("name", photographs.SCENES)
def test_blur_is_recovered_and_a_sharp_photograph_is_not_flagged(name):
    pixels, random = photograph(name), np.random.default_rng(len(name))
    assert blur.find(grey(smeared(pixels, 0, 0))) is None
    for length_px in (10, 25, 40):
        angle_deg = random.uniform(0, 180)
        found = blur.find(grey(smeared(pixels, length_px, angle_deg)))
        assert photographs.is_recovered(found, length_px, angle_deg), (length_px, angle_deg, found)


def test_blur_in_one_part_is_located():
    pixels = photograph("motorcycle_left.png").copy()
    pixels[100:400, 380:700] = np.asarray(smeared(pixels, 20, 30))[100:400, 380:700]
    found = blur.find(grey(Image.fromarray(pixels)))
    assert photographs.is_recovered(found, 20, 30)
    assert found.box == pytest.approx((380, 100, 700, 400), abs=48)


def test_the_command_on_a_really_blurred_photograph_and_on_files_that_are_none(tmp_path):
    upright = tmp_path / "turned.jpg"
    (exif := Image.Exif())[0x0112] = 6
    smeared(photograph("coffee.png"), 24, 0).save(upright, exif=exif, quality=95)
    Image.new("L", (300, 300), 90).save(tmp_path / "wall.png")
    (tmp_path / "cut.jpg").write_bytes(upright.read_bytes()[:4000])
    clock = photographs.shipped("skimage", "data/clock_motion.png")
    files = (clock, upright, tmp_path / "wall.png", tmp_path / "cut.jpg")
    done = run("measure", "blur", *files, "--json", "--plot", tmp_path / "a.png")
    real, turned, wall = map(json.loads, done.stdout.splitlines())
    assert real["blurred"]
    assert abs((real["angle_deg"] + 90) % 180 - 90) < 10  # Its camera was moved sideways.
    assert (turned["value"], turned["angle_deg"]) == pytest.approx((24, 90), abs=2)
    assert (wall["value"], "too little detail" in wall["reason"]) == (None, True)
    assert (done.returncode, "cut.jpg: the picture cannot be read" in done.stderr) == (1, True)


@pytest.mark.parametrize("name", ["astronaut.png", "coffee.png", "chelsea.png", "camera.png"])
def test_each_fault_of_a_scene_is_named(name):
    pixels = photograph(name)
    good = grey(smeared(pixels, 0, 0, noise=2, quality=70))
    assert scene.judge(good, np.roll(good, 2, 1)).fault is None
    faults = {
        "dark": (good / 6,),
        "bright": ((good * 4 + 90).clip(0, 255),),
        "shaking": (good, np.roll(good, 16, 0)),
        "blocky": (grey(smeared(pixels, 0, 0, quality=4)),),
        "blurred": (grey(Image.fromarray(pixels).filter(ImageFilter.GaussianBlur(4))),),
    }
    assert [scene.judge(*frames).fault for frames in faults.values()] == list(faults)


def test_the_sharpest_of_a_burst_is_sent():
    pixels = photograph("coffee.png")
    burst = [smeared(pixels, *how) for how in ((14, 0), (0, 0), (6, 90), (20, 45))]
    frames = [av.VideoFrame.from_image(image) for image in burst]
    look = picture.Look()
    assert picture.sharpest(frames, look, 0.3) == picture.still(frames[1], look, 0.3)


@pytest.mark.parametrize("seed", range(12))
def test_a_picture_of_a_few_flat_shapes_is_read_without_an_error(seed):
    random, pixels = np.random.default_rng(seed), np.zeros((480, 640), np.float32)
    pixels += np.linspace(0, random.uniform(0, 100), 640, dtype=np.float32)
    for top, left, height, width, level in random.integers(1, 255, (seed % 4, 5)):
        pixels[top : top + height, left : left + width] = level
    assert blur.read(pixels.round()).sign == blur.BLUR.name
