"""The corner of the desk with a call's timeline, data and quality, one at a time."""

from PyQt6.QtWidgets import QButtonGroup, QHBoxLayout, QStackedWidget, QVBoxLayout

from control_protocol.api import Call
from dispatcher_gui.facts import FactsPanel
from dispatcher_gui.quality import QualityPanel
from dispatcher_gui.theme import Panel, button
from dispatcher_gui.timeline import TimelinePanel


class DetailsPanel(Panel):
    def __init__(self) -> None:
        super().__init__()
        self.timeline, self.facts, self.quality = TimelinePanel(), FactsPanel(), QualityPanel()
        self.tabs = {name: button(name, "tab") for name in ("Timeline", "Data", "Quality")}
        self.sip = button("SIP…", "tab")
        self.sip.setToolTip("The call's SIP ladder")
        pages, group, row = QStackedWidget(), QButtonGroup(self), QHBoxLayout()
        row.setSpacing(2)
        for page, tab in zip(
            (self.timeline, self.facts, self.quality), self.tabs.values(), strict=True
        ):
            tab.setCheckable(True)
            group.addButton(tab, pages.addWidget(page))
            row.addWidget(tab)
        group.idClicked.connect(pages.setCurrentIndex)
        self.tabs["Timeline"].setChecked(True)
        row.addStretch()
        row.addWidget(self.sip)
        layout = QVBoxLayout(self)
        layout.addLayout(row)
        layout.addWidget(pages)

    def show_call(self, call: Call | None) -> None:
        blocks = len(call.additional_data) if call else 0
        self.tabs["Data"].setText(f"Data ({blocks})" if blocks else "Data")
        self.sip.setEnabled(call is not None)
        self.facts.show_call(call)
