"""The caller's screen and keys."""

import asyncio
import codecs
import contextlib
import os
import re
import shutil
import stat
import sys
import termios
import tty
from collections.abc import Callable, Iterator, Mapping
from unicodedata import east_asian_width

KEYS_HELP = "Keys: a audio only, p pictures, v video, t take a picture, m write, q hang up"
MAX_LINE_CHARS = 500

_ERASE_LINE, _UP, _INVERSE, _PLAIN = "\r\x1b[2K", "\x1b[A", "\x1b[7m", "\x1b[0m"
_ESCAPE, _ERASERS = "\x1b", "\x7f\b"
_FUNCTION_KEY = re.compile(r"\x1b(\[[0-9;]*.|O.|.)")  # An arrow key ends in a letter.


def printable(text: str) -> str:
    """Text from the far end must not be able to redraw the screen."""
    return "".join(char if char.isprintable() else " " for char in text)


class Terminal:
    """Notes scroll by above any unfinished text, and a line that says what is being shared."""

    def __init__(self) -> None:
        self._interactive = sys.stdout.isatty()
        self._sharing = self._theirs = self._beat = ""
        self._ours: str | None = None
        self._rows: list[str] = []
        self._rows_above = 0

    def note(self, text: str) -> None:
        if self._interactive:
            self._redraw(f"{printable(text)}\n")
        else:
            self._write(printable(text) + "\n")

    def show_sharing(self, text: str) -> None:
        if text != self._sharing:
            self._sharing = text
            self._redraw()
            if not self._interactive:
                self._write(text + "\n")

    def show_typing(self, text: str) -> None:
        self._theirs = text
        self._redraw()

    def show_draft(self, text: str | None) -> None:
        self._ours = text
        self._redraw()

    def show_rows(self, rows: list[str]) -> None:
        """They stay in view, above any unfinished text."""
        self._rows = rows
        self._redraw()

    def show_beat(self, text: str) -> None:
        """A row that changes several times a second, and so is left out of a log."""
        self._beat = text
        self._redraw()

    def ring(self) -> None:
        self._write("\a")

    def close(self) -> None:
        self._rows, self._beat = [], ""
        self._sharing, self._theirs, self._ours = "", "", None
        self._redraw()

    def _redraw(self, note: str = "") -> None:
        if not self._interactive:
            return
        width = shutil.get_terminal_size().columns - 1
        rows = [("Call-taker: ", self._theirs or None), ("Enter sends, Esc cancels> ", self._ours)]
        above = [_tail(label, printable(text), width) for label, text in rows if text is not None]
        above[:0] = (row[:width] for row in (*self._rows, *filter(None, [self._beat])))
        bar = self._sharing and f"{_INVERSE}{f' {self._sharing} '[:width]}{_PLAIN}"
        erasing = _ERASE_LINE + (_UP + _ERASE_LINE) * self._rows_above
        self._rows_above = len(above)
        self._write(erasing + note + "\n".join([*above, bar]))

    def _write(self, text: str) -> None:
        with contextlib.suppress(OSError):  # A closed pipe is no reason to hang up.
            encoding = sys.stdout.encoding
            print(text.encode(encoding, "replace").decode(encoding), end="", flush=True)


def _tail(label: str, text: str, width: int) -> str:
    """The label, and as much of the end of the text as fits on its row."""
    room = width - len(label)
    while text and sum(1 + (east_asian_width(char) in "WF") for char in text) > room:
        text = text[max(1, len(text) - room) :]
    return (label + text)[:width]


class Composer:
    """A line that the caller is writing. While it is open, keys are letters and not commands."""

    def __init__(
        self, on_change: Callable[[str | None], None], on_line: Callable[[str], None]
    ) -> None:
        self.draft: str | None = None
        self._on_change = on_change
        self._on_line = on_line

    def open(self) -> None:
        self._set("")

    def press(self, key: str) -> None:
        draft = self.draft or ""
        if key in "\r\n" and draft.strip():
            self._on_line(draft)
        if key in f"\r\n{_ESCAPE}":
            self._set(None)
        elif key in _ERASERS:
            self._set(draft[:-1])
        elif key.isprintable() and len(draft) < MAX_LINE_CHARS:
            self._set(draft + key)

    def _set(self, draft: str | None) -> None:
        self.draft = draft
        self._on_change(draft)


@contextlib.contextmanager
def keys(
    actions: Mapping[str, Callable[[], None]], composer: Composer | None = None
) -> Iterator[bool]:
    """Run an action for each key from a terminal or a pipe. Yields whether keys can come."""
    loop = asyncio.get_running_loop()
    decoder = codecs.getincrementaldecoder("utf-8")("ignore")

    def read() -> None:
        try:
            typed = os.read(0, 4096)
        except OSError:
            typed = b""
        if not typed:
            loop.remove_reader(0)
        for key in _FUNCTION_KEY.sub("", decoder.decode(typed)):
            if composer is not None and composer.draft is not None:
                composer.press(key)
            elif key.lower() in actions:
                actions[key.lower()]()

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
