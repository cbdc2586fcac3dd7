"""The console's window: the login page, then the desk."""

import ssl

from PyQt6.QtCore import QSize
from PyQt6.QtGui import QCloseEvent
from PyQt6.QtWidgets import QApplication, QStackedWidget

from dispatcher_gui.connection.link import Link
from dispatcher_gui.connection.media import Headset
from dispatcher_gui.desk import Desk
from dispatcher_gui.widgets import theme
from dispatcher_gui.windows.login import LoginPage

SIZE, SMALLEST = QSize(1500, 840), QSize(1340, 690)


def application() -> QApplication:
    app = QApplication(["firstminute"])
    theme.apply(app)
    return app


class Console(QStackedWidget):
    def __init__(self, url: str, headset: Headset, trust: ssl.SSLContext | None = None) -> None:
        super().__init__()
        self.link = Link(headset, trust)
        self.login, self.desk = LoginPage(url), Desk(self.link)
        self.addWidget(self.login)
        self.addWidget(self.desk)
        self.setWindowTitle("firstminute")
        screen = self.screen()
        room = screen.availableSize() if screen else SIZE
        self.resize(SIZE.boundedTo(room).expandedTo(SMALLEST))
        self.login.submitted.connect(lambda name, password: self.link.log_in(url, name, password))
        self.link.logged_in.connect(self._logged_in)
        self.link.login_failed.connect(self._login_failed)
        self.desk.leaving.connect(self._log_out)

    def log_in(self, name: str, password: str) -> None:
        self.login.name.setText(name)
        self.login.password.setText(password)
        self.login.submit.click()

    def closeEvent(self, event: QCloseEvent | None) -> None:
        """Closing the console ends no call: its calls return to the queue."""
        self.desk.doings.close_all()
        self.link.close()

    def _logged_in(self, name: str) -> None:
        self.desk.user = name
        self.setCurrentWidget(self.desk)

    def _login_failed(self, cause: str) -> None:
        self.login.refuse(cause)
        self._leave_desk()

    def _log_out(self, why: str) -> None:
        self.link.log_out()
        self.login.reset(why)
        self._leave_desk()

    def _leave_desk(self) -> None:
        self.desk.user = ""
        self.setCurrentWidget(self.login)
