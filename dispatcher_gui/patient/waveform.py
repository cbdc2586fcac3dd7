"""The scrolling trace under a vital sign."""

import math

import numpy as np
import pyqtgraph
from PyQt6.QtWidgets import QVBoxLayout, QWidget

from control_protocol.api import Vital
from dispatcher_gui.widgets import theme

LAG_S = 1.1  # Samples come a second at a time; drawing that far behind lets them scroll evenly.


class Waveform(QWidget):
    def __init__(self, shown_s: float) -> None:
        super().__init__()
        self.shown_s = shown_s
        self.curve = pyqtgraph.PlotCurveItem(antialias=True)
        self._plot = pyqtgraph.PlotWidget(background=theme.WELL, enableMenu=False)
        self._plot.setMouseEnabled(False, False)
        self._plot.hideButtons()
        self._plot.hideAxis("left")
        self._plot.hideAxis("bottom")
        self._plot.setYRange(-105, 105)
        self._plot.addItem(self.curve)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self._plot)

    def draw(self, vitals: list[Vital]) -> None:
        """Time 0 is the newest reading. Pieces join up unless one is missing between them."""
        times: list[float] = []
        samples: list[float] = []
        for vital in reversed(vitals):
            if vital.waveform is None or not vital.waveform.samples:
                continue
            step_s, end_s = 1 / vital.waveform.rate_hz, (vital.at - vitals[-1].at).total_seconds()
            if times and abs(times[-1] - end_s) < 0.5:
                end_s = times[-1] - step_s
            else:
                times.append(end_s)
                samples.append(math.nan)
            times += [end_s - step_s * back for back in range(len(vital.waveform.samples))]
            samples += reversed(vital.waveform.samples)
        self.curve.setPen(theme.FAINT if vitals[-1].value is None else theme.GREEN, width=1.5)
        self.curve.setData(np.array(times[::-1]), np.array(samples[::-1]), connect="finite")

    def scroll_to(self, age_s: float) -> None:
        """`age_s` is the newest reading's."""
        if in_view := age_s < self.shown_s + LAG_S + 1:
            self._plot.setXRange(age_s - LAG_S - self.shown_s, age_s - LAG_S, padding=0)
        self.curve.setVisible(in_view)
