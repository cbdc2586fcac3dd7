"""The real console, off screen, driven by its mouse and keyboard."""

import contextlib
import functools
import os
import sys
from datetime import UTC, datetime, timedelta
from unittest import mock

import numpy as np
from PyQt6.QtCore import QEventLoop, Qt
from PyQt6.QtGui import QImage, QKeySequence
from PyQt6.QtTest import QTest

from dispatcher_gui.connection.media import Headset
from dispatcher_gui.widgets.prompt import Prompt
from dispatcher_gui.widgets.theme import ServerClock
from dispatcher_gui.window import Console, application
from tests.support import PATIENCE_S, until
from tests.support.processes import PASSWORD


@functools.cache
def app():
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    os.environ["QT_LOGGING_RULES"] = "default.warning=false"
    return application()


def pixels(image):
    rgb = image.convertToFormat(QImage.Format.Format_RGB888)
    rows = np.frombuffer(rgb.constBits().asstring(rgb.sizeInBytes()), np.uint8)
    rows = rows.reshape(rgb.height(), rgb.bytesPerLine())
    return rows[:, : 3 * rgb.width()].reshape(rgb.height(), rgb.width(), 3)


class Ear:
    """A speaker that keeps what it is given."""

    def __init__(self):
        self.pcm = bytearray()

    def write(self, pcm):
        self.pcm += pcm


class Seat:
    def __init__(self, url, microphone=None, speaker=None, trust=None):
        app()
        self.crashes = []
        self._clock_stopped = contextlib.ExitStack()
        self.window = Console(url, Headset(microphone, speaker), trust)
        self.window.show()
        self.desk = self.window.desk

    def __enter__(self):
        self._hook, sys.excepthook = sys.excepthook, lambda _, error, __: self.crashes.append(error)
        return self

    def __exit__(self, *_):
        self.start_clock()
        self.window.close()
        app().processEvents()  # What the network had already sent finds its widgets still there.
        self.window.deleteLater()
        app().sendPostedEvents(None, 52)  # QEvent.DeferredDelete
        sys.excepthook = self._hook
        if self.crashes:
            raise self.crashes[0]

    def until(self, attempt, timeout_s=PATIENCE_S):
        """Look again after each of Qt's events; the desk's own clock makes sure there are some."""
        more = QEventLoop.ProcessEventsFlag.WaitForMoreEvents
        return until(attempt, timeout_s, lambda: app().processEvents(more))

    def stop_clock(self, ahead_s=0):
        """Every console's time stands still, so no reading goes stale before it is looked at."""
        at = datetime.now(UTC) + timedelta(seconds=ahead_s)
        self._clock_stopped.enter_context(mock.patch.object(ServerClock, "now", return_value=at))

    def start_clock(self):
        self._clock_stopped.close()

    def watch_vitals(self, look):
        """A list that gains what `look` gives as each reading is shown, however briefly."""
        seen = []
        self.window.link.vitals_arrived.connect(lambda _, vitals: vitals and seen.append(look()))
        return seen

    def watch_calls(self, look):
        """As `watch_vitals`, for each change to a call."""
        seen = []
        self.window.link.call_changed.connect(lambda _: seen.append(look()))
        return seen

    def type_login(self, name, password):
        page = self.window.login
        page.name.clear()
        QTest.keyClicks(page.name, name)
        QTest.keyClicks(page.password, password)
        QTest.keyClick(page.password, Qt.Key.Key_Return)

    def log_in(self, name="ann"):
        self.type_login(name, PASSWORD)
        self.until(lambda: "Connected" in self.desk.connection.text())
        return self

    def click(self, button):
        self.until(lambda: button.isVisible() and button.isEnabled())
        QTest.mouseClick(button, Qt.MouseButton.LeftButton)

    def press(self, key, window=None):
        """As the keyboard does it: to whatever has the focus in the active window."""
        window = window or self.window
        window.activateWindow()
        self.until(lambda: app().activeWindow() is window)
        QTest.keySequence(window.focusWidget() or window, QKeySequence(key))

    def type(self, text):
        QTest.keyClicks(app().focusWidget(), text)
        QTest.keyClick(app().focusWidget(), Qt.Key.Key_Return)

    def opened(self, kind):
        return self.until(lambda: [w for w in self.desk.findChildren(kind) if w.isVisible()])[0]

    def closed(self, kind):
        self.until(lambda: not any(w.isVisible() for w in self.desk.findChildren(kind)))

    def reply(self, text=""):
        prompt = self.opened(Prompt)
        if text and prompt.answer.isEditable():
            prompt.answer.setEditText(text)
        elif text:
            prompt.answer.setCurrentText(text)
        self.click(prompt.confirm)

    def logged(self, text):
        self.until(lambda: any(text in line for line in self.timeline()))

    def shows(self, call, state="active"):
        self.until(lambda: self.desk.selected == call.id and self.desk.call.state == state)
        return call

    def slide(self, name, value):
        row = self.desk.controls.sliders[name]
        self.until(row.isEnabled)
        row.slider.setValue(row.notch(value))
        return row

    def sees(self, condition=lambda frame: True):
        view = self.desk.video.view
        return self.until(lambda: view.image and condition(f := pixels(view.image)) and [f])[0]

    def timeline(self):
        rows = self.desk.timeline.rows
        return [rows.item(row).text() for row in reversed(range(rows.count()))]
