import contextlib
import os
import signal
import subprocess
import sys
import sysconfig
import zipfile

import pytest
from PIL import Image

from tests.support import ROOT, program
from tests.support.processes import COMMAND

pytestmark = pytest.mark.timeout(700)


def demo(*command, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, process_group=0, **pipes, **options) as process:
        try:
            out, errors = process.communicate(timeout=600)
        finally:  # Its server, its caller and its display must not outlive a failure.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, out + errors
    assert out.count("  ok  ") == 7 + 7
    assert out.count("Call ended: demo hung up") == 2
    assert "Arrest recognised" in out
    assert "no pulse" not in out.lower()
    assert "Traceback" not in errors
    assert "blurred" not in out  # Its pictures are sharp, though one is zoomed.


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
