import os
import subprocess
import sys
import sysconfig
import zipfile

import pytest
from PIL import Image

from tests.support import ROOT, program
from tests.support.processes import COMMAND

pytestmark = pytest.mark.timeout(300)


def demo(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("  ok  ") == 7 + 7
    assert done.stdout.count("Call ended: demo hung up") == 2
    assert "Arrest recognised" in done.stdout
    assert "no pulse" not in done.stdout.lower()
    assert "Traceback" not in done.stderr
    assert "blurred" not in done.stdout  # Its pictures are sharp, though one is zoomed.


def test_the_demo_on_a_display(tmp_path):
    env = {name: value for name, value in os.environ.items() if name != "QT_QPA_PLATFORM"}
    demo(program("xvfb-run"), "-a", *COMMAND, "demo", "--screenshot", tmp_path / "a.png", env=env)
    with Image.open(tmp_path / "a.png") as screenshot:
        assert len(screenshot.getcolors(10**6)) > 1000


def test_the_demo_from_a_wheel_with_no_display_no_qt_and_no_pjsua2(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    site = tmp_path / "site"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    for absent in ("PyQt6", "pjsua2", "sounddevice"):
        (site / f"{absent}.py").write_text("raise ImportError")
    # A bare environment borrows the libraries, but not the link that leads to the checkout.
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"], check=True)
    env = {"PYTHONPATH": os.pathsep.join([str(site), sysconfig.get_path("purelib")])}
    demo(tmp_path / "bare/bin/python", "-m", "firstminute", "demo", cwd=tmp_path, env=env)
