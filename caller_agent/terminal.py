"""The caller's screen and keys."""

import asyncio
import contextlib
import os
import shutil
import stat
import sys
import termios
import tty
from collections.abc import Callable, Iterator, Mapping

KEYS_HELP = "Keys: a audio only, p pictures, v video, t take a picture, q hang up"

_ERASE_LINE, _INVERSE, _PLAIN = "\r\x1b[2K", "\x1b[7m", "\x1b[0m"


def printable(text: str) -> str:
    """Text from the far end must not be able to redraw the screen."""
    return "".join(char if char.isprintable() else " " for char in text)


class Terminal:
    """Notes scroll by above a line that always says what is being shared."""

    def __init__(self) -> None:
        self._interactive = sys.stdout.isatty()
        self._sharing = ""

    def note(self, text: str) -> None:
        if self._interactive:
            self._write(f"{_ERASE_LINE}{printable(text)}\n{self._bar()}")
        else:
            self._write(printable(text) + "\n")

    def show_sharing(self, text: str) -> None:
        if text != self._sharing:
            self._sharing = text
            self._write(_ERASE_LINE + self._bar() if self._interactive else text + "\n")

    def close(self) -> None:
        if self._interactive:
            self._sharing = ""
            self._write(_ERASE_LINE)

    def _bar(self) -> str:
        width = shutil.get_terminal_size().columns - 1
        return self._sharing and f"{_INVERSE}{f' {self._sharing} '[:width]}{_PLAIN}"

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):  # A closed pipe is no reason to hang up.
            encoding = sys.stdout.encoding
            print(text.encode(encoding, "replace").decode(encoding), end="", flush=True)


@contextlib.contextmanager
def keys(actions: Mapping[str, Callable[[], None]]) -> Iterator[bool]:
    """Run an action for each key from a terminal or a pipe. Yields whether keys can come."""
    loop = asyncio.get_running_loop()

    def read() -> None:
        try:
            typed = os.read(0, 64).decode(errors="ignore").lower()
        except OSError:
            typed = ""
        if not typed:
            loop.remove_reader(0)
        for key in typed if "\x1b" not in typed else "":  # An arrow key ends in a letter.
            if key in actions:
                actions[key]()

    with contextlib.ExitStack() as stack:
        if listening := _can_read_keys():
            if os.isatty(0):
                stack.callback(termios.tcsetattr, 0, termios.TCSAFLUSH, termios.tcgetattr(0))
                tty.setcbreak(0)
            stack.callback(os.set_blocking, 0, os.get_blocking(0))
            loop.add_reader(0, read)
            stack.callback(loop.remove_reader, 0)
        yield listening and os.isatty(0)


def _can_read_keys() -> bool:
    try:
        if os.isatty(0):
            return os.tcgetpgrp(0) == os.getpgrp()  # A background job that read would be stopped.
        return stat.S_ISFIFO(os.fstat(0).st_mode)
    except OSError:
        return False
