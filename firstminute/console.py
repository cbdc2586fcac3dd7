"""`firstminute console`."""

import contextlib
import os
import signal
import ssl
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING

from caller_agent.hardware import sound
from firstminute import PASSWORD_VARIABLE
from firstminute.errors import UsageError
from firstminute.route import trust
from firstminute.tuning import favour_low_delay

if TYPE_CHECKING:
    from PyQt6.QtWidgets import QApplication

    from dispatcher_gui.window import Console


def has_display() -> bool:
    names = ("DISPLAY", "WAYLAND_DISPLAY")
    return sys.platform != "linux" or any(os.environ.get(name) for name in names)


def run(args: Namespace) -> int:
    urls = [u if "://" in u else f"http://{u}" for u in map(str.strip, args.server.split(","))]
    url = ",".join(urls)
    if not all(each.startswith(("http://", "https://")) for each in urls):
        raise UsageError(f"--server takes a URL such as http://127.0.0.1:8080, not {url}")
    if not has_display() and "QT_QPA_PLATFORM" not in os.environ:
        raise UsageError("the console needs a display, and DISPLAY is not set")

    def warn(problem: str) -> None:
        print(f"firstminute: {problem}", file=sys.stderr)

    with contextlib.ExitStack() as stack:
        microphone = sound.open_microphone(args.microphone, warn)
        speaker = sound.open_speaker(args.speaker, warn)
        sound.cancel_echo(microphone, speaker, warn)
        stack.callback((microphone or sound.Silence()).close)
        stack.callback((speaker or sound.Silence()).close)
        app, console = stack.enter_context(window(url, microphone, speaker, trust(args.ca_file)))
        console.log_in(args.user or "", os.environ.get(PASSWORD_VARIABLE, ""))
        return app.exec()


@contextlib.contextmanager
def window(
    url: str,
    microphone: sound.Microphone | None,
    speaker: sound.Speaker | None,
    trusted: ssl.SSLContext | None = None,
) -> Iterator[tuple["QApplication", "Console"]]:
    try:
        from dispatcher_gui.connection.media import Headset
        from dispatcher_gui.window import Console, application
    except ModuleNotFoundError as error:
        raise UsageError(f"the console needs {error.name}: install firstminute[all]") from error
    except ImportError as error:
        raise UsageError(
            f"Qt lacks a system library (`make install` adds them): {error}"
        ) from error

    app = application()
    console = Console(url, Headset(microphone, speaker), trusted)
    sys.excepthook = traceback.print_exception  # Without a hook, PyQt aborts on any exception.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: app.quit())
    console.show()
    favour_low_delay()
    try:
        yield app, console
    finally:
        console.close()
