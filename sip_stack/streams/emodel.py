"""The E-model (ITU-T G.107): how a call sounds, worked out from its loss and delay.

Every input but those two is at the standard's default. The codec is taken to be G.711 with loss
concealment; G.722 and Opus are off this narrowband scale, so their rating is of the network alone.
"""

import math

DEFAULT_R = 93.2
LOSS_ROBUSTNESS = 25.1  # Bpl, from G.113 Appendix I.


def r_factor(loss_percent: float, one_way_ms: float, burst_ratio: float = 1) -> float:
    """From 0 to 93.2. `burst_ratio` is 1 for random loss, and more for loss that comes in runs."""
    loss = 95 * loss_percent / (loss_percent / burst_ratio + LOSS_ROBUSTNESS)
    x = math.log2(max(one_way_ms, 100) / 100)
    delay = 25 * (math.pow(1 + x**6, 1 / 6) - 3 * math.pow(1 + (x / 3) ** 6, 1 / 6) + 2)
    return max(0.0, DEFAULT_R - loss - delay)


def mos(r: float) -> float:
    """Annex B."""
    return max(1.0, 1 + 0.035 * r + 7e-6 * r * (r - 60) * (100 - r))
