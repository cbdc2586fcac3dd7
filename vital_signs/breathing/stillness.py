"""When a chest makes no breathing movement, though its heart may still shake the phone."""

import numpy as np
from scipy import ndimage

from vital_signs.breathing.tilt import BELOW_HEART_HZ, RATE_HZ, band, noise_g
from vital_signs.reading import Event, Samples

STILL_S = 10  # One whole breath at 6 a minute.

# Sway is a standard deviation of tilt. The quietest healthy breaths give a little more than this.
_MIN_SWAY_G = 0.0006
_MAX_SWAY_G = 0.004  # No sensor is noisier. Beyond it, the phone is being shaken.
_NOISE_MARGIN = 1.8
# After deep breaths, a chest counts as still while it sways by up to this share of them.
_SHARE_OF_BREATHS, _DEEP_SWAY_G = 0.05, 0.02
HEART_SWAY_G = 0.003  # More than most hearts give at the rates of an infant's breaths.


def least_sway_g(tilt: Samples) -> float:
    """Any less may be the sensor's noise, or the body settling."""
    # Fidgets can fill most of a short recording, so the latest seconds are judged as well.
    noises_g = [noise_g(part, BELOW_HEART_HZ) for part in (tilt, tilt[:, -STILL_S * RATE_HZ :])]
    sway_g = _NOISE_MARGIN * min(noises_g[0], 1.3 * noises_g[1])
    return float(np.clip(sway_g, _MIN_SWAY_G, _MAX_SWAY_G))


def still_stretches(times_s: Samples, tilt: Samples, fast_sway_g: float) -> tuple[Event, ...]:
    """Each stretch of `STILL_S` or more. At a heart's rates, it may sway by `fast_sway_g`."""
    size = STILL_S * RATE_HZ + 1
    if len(times_s) < size:
        return ()
    sway = _sway(band(tilt, 0, BELOW_HEART_HZ), size)
    usual = min(np.percentile(sway, 60), _DEEP_SWAY_G)
    is_still = sway < max(least_sway_g(tilt), _SHARE_OF_BREATHS * usual)
    is_still &= _sway(band(tilt, BELOW_HEART_HZ, 1.6), size) < max(
        fast_sway_g, _NOISE_MARGIN * noise_g(tilt, 1)
    )
    # Windows that overlap by most of their length belong to one stretch.
    joined = is_still | ndimage.binary_closing(is_still, np.ones(size // 2, bool))
    return tuple(
        Event("pause", float(times_s[run.start]), float(times_s[run.stop + size - 2]))
        for (run,) in ndimage.find_objects(ndimage.label(joined)[0])
    )


def _sway(tilt: Samples, size: int) -> Samples:
    """For each run of `size` samples, about a straight line, on the axis that moves most."""
    runs = np.lib.stride_tricks.sliding_window_view(tilt, size, axis=1)
    ramp = np.linspace(-1, 1, size)
    creep = (runs @ ramp) ** 2 / (size * ramp @ ramp)
    return np.asarray(np.sqrt((runs.var(axis=2) - creep).clip(0).max(axis=0)))
