"""`firstminute demo`: a server, a simulated caller and the console, playing two whole calls."""

import asyncio
import os
import sys
import tempfile
import threading
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from caller_agent.hardware import simulated, sound
from firstminute import console
from firstminute.demo.arrest import ArrestScript
from firstminute.demo.cast import CALL_TAKER, Cast
from firstminute.demo.script import STEP_TIMEOUT_S, Script
from firstminute.errors import UsageError


def run(args: Namespace) -> int:
    headless = args.headless or not console.has_display()
    if args.screenshot and not args.screenshot.absolute().parent.is_dir():
        raise UsageError(f"cannot save {args.screenshot}: its folder does not exist")
    print("A whole emergency call on loopback. The patient is simulated; the rest is real.\n")
    with (
        tempfile.TemporaryDirectory(prefix="firstminute-demo-") as folder,
        Cast(Path(folder)) as cast,
    ):
        if headless and not args.screenshot:
            return _play(cast)
        if headless:
            os.environ["QT_QPA_PLATFORM"] = "offscreen"
            os.environ["QT_LOGGING_RULES"] = "default.warning=false"  # It has no window manager.
        return _with_console(cast, args.screenshot, watched=not headless and not args.screenshot)


def _play(cast: Cast, pause_s: float = 0, at_climax: Callable[[], None] | None = None) -> int:
    if not asyncio.run(Script(cast, pause_s, at_climax).play()):
        return 1
    print("\nA second call, in which the simulated patient's heart stops.\n")
    return 0 if asyncio.run(ArrestScript(cast, pause_s).play()) else 1


def _with_console(cast: Cast, screenshot: Path | None, watched: bool) -> int:
    """The script runs on a thread, as the same call-taker whom the console is logged in as."""
    voice = simulated.SimulatedVoice(Script.CALL_TAKER_HZ)
    with console.window(cast.url, voice, sound.Silence()) as (app, window):
        from PyQt6.QtCore import QTimer

        from dispatcher_gui.window import SIZE

        if screenshot:
            window.resize(SIZE)
        window.log_in(CALL_TAKER, cast.password)
        posing, taken, finished = threading.Event(), threading.Event(), threading.Event()
        status, screenshot_saved = 1, False
        crashes: list[BaseException] = []
        sys.excepthook = lambda kind, error, trace: crashes.append(error)

        def pose() -> None:
            posing.set()
            taken.wait(STEP_TIMEOUT_S / 2)

        def play() -> None:
            nonlocal status
            try:
                status = _play(cast, 1.5 if watched else 0, pose if screenshot else None)
            except Exception as error:  # Else the window would wait for this thread for ever.
                crashes.append(error)
            if watched and status == 0:
                print("\nThe patient is calling again: your turn. Close the window to finish.")
                print(f"To be the caller, with your own webcam and finger: {cast.page_url}")
                cast.dial()
            else:
                finished.set()

        def check() -> None:
            nonlocal screenshot_saved
            if posing.is_set() and not taken.is_set():
                screenshot_saved = window.grab().save(str(screenshot))
                taken.set()
            if finished.is_set():
                app.quit()

        timer = QTimer()
        timer.timeout.connect(check)
        timer.start(50)
        threading.Thread(target=play, daemon=True).start()
        app.exec()
    if crashes:
        raise crashes[0]
    if screenshot and status == 0:
        if not screenshot_saved:
            raise UsageError(f"cannot save {screenshot}; use a writable .png or .jpg")
        print(f"Saved {screenshot}")
    return status
