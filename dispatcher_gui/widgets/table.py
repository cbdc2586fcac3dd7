"""A table of plain text, whose rows each stand for something."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from PyQt6.QtCore import QSignalBlocker
from PyQt6.QtWidgets import QTreeWidget, QTreeWidgetItem

from dispatcher_gui.widgets import theme

MAX_CELL_CHARS = 200

_T = TypeVar("_T")


class Table(QTreeWidget, Generic[_T]):
    def __init__(self, widths: dict[str, int], cells: Callable[[_T], Sequence[str]]) -> None:
        """`widths` has each column's heading and width; the last takes what is left."""
        super().__init__()
        self.things: list[_T] = []
        self._cells = cells
        self.setHeaderLabels(list(widths))
        self.setRootIsDecorated(False)
        self.setUniformRowHeights(True)
        for column, width in enumerate(widths.values()):
            self.setColumnWidth(column, width)

    @property
    def chosen(self) -> _T | None:
        row = self.currentIndex().row()
        return self.things[row] if 0 <= row < len(self.things) else None

    def show_rows(
        self, things: Sequence[_T], is_chosen: Callable[[_T], bool] | None = None
    ) -> None:
        if list(things) == self.things:
            return
        with QSignalBlocker(self):
            self.things = list(things)
            self.clear()
            for thing in things:
                cells = [theme.one_line(cell)[:MAX_CELL_CHARS] for cell in self._cells(thing)]
                item = QTreeWidgetItem(self, cells)
                if is_chosen is not None and is_chosen(thing):
                    self.setCurrentItem(item)
        self.itemSelectionChanged.emit()
