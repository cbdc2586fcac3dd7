"""The console's window: the login page, then the desk."""

from PyQt6.QtGui import QCloseEvent
from PyQt6.QtWidgets import QApplication, QStackedWidget

from dispatcher_gui import theme
from dispatcher_gui.desk import Desk
from dispatcher_gui.link import Link
from dispatcher_gui.login import LoginPage
from dispatcher_gui.media import Headset


def application() -> QApplication:
    app = QApplication(["firstminute"])
    theme.apply(app)
    return app


class Console(QStackedWidget):
    def __init__(self, url: str, headset: Headset) -> None:
        super().__init__()
        self.link = Link(headset)
        self.login, self.desk = LoginPage(url), Desk(self.link)
        self.addWidget(self.login)
        self.addWidget(self.desk)
        self.setWindowTitle("firstminute")
        self.resize(1500, 840)
        self.login.submitted.connect(lambda name, password: self.link.log_in(url, name, password))
        self.link.logged_in.connect(self._logged_in)
        self.link.login_failed.connect(self._login_failed)

    def log_in(self, name: str, password: str) -> None:
        self.login.name.setText(name)
        self.login.password.setText(password)
        self.login.submit.click()

    def closeEvent(self, event: QCloseEvent | None) -> None:
        """Closing the console ends no call: the server holds them."""
        self.link.close()

    def _logged_in(self, name: str) -> None:
        self.desk.user = name
        self.setCurrentWidget(self.desk)

    def _login_failed(self, cause: str) -> None:
        self.login.refuse(cause)
        self.setCurrentWidget(self.login)
