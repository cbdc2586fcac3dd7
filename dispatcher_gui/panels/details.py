"""The corner of the desk with a call's timeline, data, quality and sliders, one at a time."""

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import (
    QButtonGroup,
    QHBoxLayout,
    QScrollArea,
    QStackedWidget,
    QVBoxLayout,
    QWidget,
)

from control_protocol.api import Call
from dispatcher_gui.panels.facts import FactsPanel
from dispatcher_gui.panels.notes import NoteEntry
from dispatcher_gui.panels.quality import QualityPanel
from dispatcher_gui.panels.timeline import TimelinePanel
from dispatcher_gui.widgets.theme import Panel, button


def _scrolling(page: QWidget) -> QScrollArea:
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    area.setWidget(page)
    page.setAutoFillBackground(False)
    return area


class DetailsPanel(Panel):
    def __init__(self, sliders: QWidget | None = None) -> None:
        super().__init__()
        self.timeline, self.facts, self.quality = TimelinePanel(), FactsPanel(), QualityPanel()
        shown = {
            "Timeline": self.timeline,
            "Adjust": _scrolling(sliders or QWidget()),
            "Data": self.facts,
            "Quality": _scrolling(self.quality),
        }
        self.tabs = {name: button(name, "tab") for name in shown}
        self.sip, self.note = button("SIP…", "tab"), NoteEntry()
        pages, group, row = QStackedWidget(), QButtonGroup(self), QHBoxLayout()
        row.setSpacing(0)
        for name, tab in self.tabs.items():
            tab.setCheckable(True)
            group.addButton(tab, pages.addWidget(shown[name]))
            row.addWidget(tab)
        group.idClicked.connect(pages.setCurrentIndex)
        self.tabs["Timeline"].setChecked(True)
        row.addStretch()
        row.addWidget(self.sip)
        layout = QVBoxLayout(self)
        layout.addLayout(row)
        layout.addWidget(pages)
        layout.addWidget(self.note)

    def show_call(self, call: Call | None) -> None:
        blocks = len(call.additional_data) if call else 0
        self.tabs["Data"].setText(f"Data ({blocks})" if blocks else "Data")
        self.sip.setEnabled(call is not None)
        self.facts.show_call(call)
        self.note.follow(call.id if call else None)
