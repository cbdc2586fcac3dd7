"""Motion blur in a picture: where it is, at what angle, and how long.

Smearing along a line makes each edge across that line appear twice, once each way up, a blur's
length apart. In the spectrum that is a ripple, and in the cepstrum a dip at the blur's own vector.
Each dip is then checked, and located, by looking for those opposed twins in the picture itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vital_signs.reading import Reading, Sign

Grey = NDArray[np.floating[Any]]

MIN_SIDE, MAX_PIXELS = 64, 2_500_000  # A larger picture is halved first.
TILE = 256
MIN_LENGTH, MAX_LENGTH = 9, 64  # At one scale; a large picture is also searched at half its size.
MIN_DIP = 5.0  # Standard deviations.
TWINNED = 0.17  # Opposed twins make a correlation of −0.5 at best, and a sharp picture about 0.
MAX_ALONG = 0.6  # What blur leaves of the detail along it, against the detail across it.
MIN_SHARE = 0.04
CELL = 16

BLUR = Sign("blur", "px", "cepstrum")
NONE_FOUND = "no motion blur was found"
TOO_SMALL = f"the picture is too small to tell: it needs {MIN_SIDE} pixels each way"
TOO_PLAIN = "the picture has too little detail to tell"


@dataclass(frozen=True)
class Blur:
    length_px: float
    #: From 0 up to 180, anticlockwise from the horizontal as the picture is seen.
    angle_deg: float
    #: Left, top, right and bottom, in pixels; and the share of the detail that is blurred.
    box: tuple[int, int, int, int]
    share: float
    quality: float


def read(grey: Grey) -> Reading:
    if min(grey.shape) < MIN_SIDE:
        return BLUR.refused(TOO_SMALL)
    if (blur := find(grey)) is None:
        is_plain = np.abs(np.diff(_halved(_halved(grey)))).max() < 4
        return BLUR.refused(TOO_PLAIN) if is_plain else BLUR.refused(NONE_FOUND, blurred=False)
    left, top, right, bottom = blur.box
    where = {"left": left, "top": top, "right": right, "bottom": bottom, "share": blur.share}
    return BLUR.found(
        blur.length_px, blur.quality, None, blurred=True, angle_deg=blur.angle_deg, **where
    )


def find(grey: Grey) -> Blur | None:
    """The strongest blur in a picture whose levels run from 0 to 255."""
    found, scale = [], 1
    while min(grey.shape) >= (MIN_SIDE if scale == 1 else TILE // 2):
        if grey.size <= MAX_PIXELS:
            found += [blur for vector in _dips(grey) if (blur := _verified(grey, vector, scale))]
        grey, scale = _halved(grey), 2 * scale
    return max(found, key=lambda blur: blur.quality * math.sqrt(blur.share), default=None)


def _halved(grey: Grey) -> Grey:
    even = grey[: len(grey) // 2 * 2, : grey.shape[1] // 2 * 2]
    return (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4


def _dips(grey: Grey) -> Iterator[tuple[float, float]]:
    """Likely vectors, as steps down and right: the whole picture's, then its tiles' deepest."""
    side = min(TILE, *grey.shape) // 2 * 2
    corners = [
        np.linspace(0, n - side, 1 + math.ceil((n - side) / (0.6 * side))) for n in grey.shape
    ]
    tiles = np.array(
        [grey[int(y) :, int(x) :][:side, :side] for y in corners[0] for x in corners[1]]
    )
    tiles = tiles - tiles.mean(axis=(1, 2), keepdims=True)
    window = np.outer(np.hanning(side), np.hanning(side)).astype(np.float32)
    spectra = np.log(np.abs(np.fft.rfft2(tiles * window)) + 0.1 * side)
    # The highest frequencies hold little but noise, once a picture is blurred.
    radius = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    taper = np.exp(-((radius / 0.3) ** 2)).astype(np.float32)
    spectra = (spectra - (spectra * taper).sum((1, 2), keepdims=True) / taper.sum()) * taper
    reach = min(MAX_LENGTH, side // 2 - 2)
    lags = np.arange(-reach - 1, reach + 2)
    cepstra = np.fft.irfft2(spectra, (side, side))[:, lags][:, :, lags]
    rings = np.hypot(lags[:, None], lags).round().astype(int)
    wanted = (rings >= MIN_LENGTH) & (rings <= reach) & (lags[:, None] >= 0)
    dips = []
    for cepstrum in (cepstra.mean(axis=0), *cepstra):
        is_dip = cepstrum == _around(cepstrum, 1).min(axis=(2, 3))
        depth = np.where(wanted & is_dip, -cepstrum, 0)
        if depth.max() <= 0:
            dips.append((0, (0, 0)))
            continue
        y, x = np.unravel_index(depth.argmax(), depth.shape)
        usual = 1.48 * np.median(np.abs(cepstrum[rings >= rings[y, x]]))
        vector = (
            lags[y] + _vertex(cepstrum[y - 1 : y + 2, x]),
            lags[x] + _vertex(cepstrum[y, x - 1 : x + 2]),
        )
        dips.append((depth[y, x] / (usual + 1e-12), vector))
    tried: list[tuple[float, float]] = []
    for strength, vector in [dips[0], *sorted(dips[1:], reverse=True)]:
        if strength > MIN_DIP and len(tried) < 4 and all(math.dist(vector, v) > 2 for v in tried):
            tried.append(vector)
            yield vector


def _vertex(three: NDArray[np.floating]) -> float:
    bend = three[0] - 2 * three[1] + three[2]
    return float(np.clip((three[0] - three[2]) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0


def _verified(grey: Grey, vector: tuple[float, float], scale: int) -> Blur | None:
    length = math.hypot(*vector)
    down, right = vector[0] / length, vector[1] / length
    slope_down, slope_right = np.array(np.gradient(_smoothed(grey)))
    along, across = down * slope_down + right * slope_right, down * slope_right - right * slope_down
    # Differencing once more leaves only thin lines, which match at one distance or not at all.
    twins, detail = _sharpened(along), _sharpened(across)
    half = (round(vector[0] / 2), round(vector[1] / 2))
    before = np.roll(twins, half, (0, 1))
    after = np.roll(twins, (half[0] - round(vector[0]), half[1] - round(vector[1])), (0, 1))
    reach = max(2, round(length / CELL) + 1)
    energy = _cells((before**2 + after**2) / 2, reach) + 1e-6
    twinned = -_cells(before * after, reach) / energy
    is_smeared = (twinned > TWINNED) & (energy < MAX_ALONG**2 * _cells(detail**2, reach) + 0.1)
    is_smeared = _opened(is_smeared)
    has_detail = is_smeared | (_cells(detail**2 + twins**2, 1) > 1.5)
    if is_smeared.mean() < MIN_SHARE:
        return None
    share = is_smeared.sum() / has_detail.sum()
    rows, columns = np.nonzero(is_smeared)
    box = (columns.min(), rows.min(), columns.max() + 1, rows.max() + 1)
    left, top, right_edge, bottom = (int(cell) * CELL * scale for cell in box)
    return Blur(
        length * scale,
        round(math.degrees(math.atan2(-down, right)) % 180, 1) % 180,
        (left, top, right_edge, bottom),
        round(float(share), 2),
        min(1, 0.3 + float(twinned[is_smeared].mean()) / 0.6),
    )


def _smoothed(grey: Grey) -> Grey:
    for axis in (0, 1):
        grey = (np.roll(grey, 1, axis) + 2 * grey + np.roll(grey, -1, axis)) / 4
    return grey


def _sharpened(slopes: Grey) -> Grey:
    """Its border is blanked, where the opposite side has been wrapped round to it."""
    around = sum(np.roll(slopes, step, axis) for step in (-2, 2) for axis in (0, 1))
    return np.pad((slopes - around / 4)[4:-4, 4:-4], 4)


def _cells(values: Grey, reach: int) -> Grey:
    """The mean over each cell and those within `reach` of it."""
    rows, columns = (n // CELL for n in values.shape)
    cells = values[: rows * CELL, : columns * CELL].reshape(rows, CELL, columns, CELL).mean((1, 3))
    return np.asarray(_around(cells, reach).mean(axis=(2, 3)))


def _around(cells: NDArray[np.generic], reach: int) -> NDArray[np.generic]:
    padded = np.pad(cells, reach, mode="reflect" if reach < min(cells.shape) else "edge")
    return np.lib.stride_tricks.sliding_window_view(padded, (2 * reach + 1,) * 2)


def _opened(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Without its specks."""
    return np.asarray(_around(np.asarray(_around(mask, 1).all(axis=(2, 3))), 1).any(axis=(2, 3)))
