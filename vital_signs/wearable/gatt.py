"""The Bluetooth SIG's measurements of heart rate, blood pressure, temperature and oxygen."""

import contextlib
import struct
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from vital_signs.reading import Reading, Sign
from vital_signs.wearable.lines import PRESSURE, TEMPERATURE, plausible

MMHG_PER_KPA = 7.50062

HEART_RATE = Sign("heart_rate", "/min", "Bluetooth monitor")
SPO2 = Sign("spo2", "%", "Bluetooth oximeter")
NO_VALUE = "the device could not measure it"
NO_CONTACT = "the device is not touching the skin"
DOUBTED = "the device marks its own reading as doubtful"

_CUFF, _THERMOMETER = "Bluetooth cuff", "Bluetooth thermometer"
# An oximeter's measurement is a demonstration, a test, calibrating, unavailable, questionable or
# invalid; its sensor reports any fault at all.
_BAD_MEASUREMENT, _BAD_SENSOR = 0xFC00, 0xFFFE
_CUFF_MOVED_OR_LOOSE, _CUFF_IRREGULAR, _CUFF_MISPLACED = 0x03, 0x04, 0x20


class Measured(NamedTuple):
    readings: list[Reading]
    #: By the device's own clock, in local time, if it has one. It may be giving up its memory.
    at: datetime | None = None


class _Fields:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def whole(self, size: int) -> int:
        if self._at + size > len(self._data):
            raise ValueError("it is cut short")
        self._at += size
        return int.from_bytes(self._data[self._at - size : self._at], "little")

    def real(self, size: int = 2) -> float | None:
        """An IEEE 11073 float. The five values around its largest mean that there is none."""
        bits, packed = 6 * size, self.whole(size)
        exponent, mantissa = packed >> bits, packed % 2**bits
        if abs(mantissa - 2 ** (bits - 1)) <= 2 and exponent == 0:
            return None
        return float(_signed(mantissa, bits) * 10.0 ** _signed(exponent, 2 * size))

    def time(self) -> datetime | None:
        parts = struct.unpack("<H5B", self.whole(7).to_bytes(7, "little"))
        with contextlib.suppress(ValueError, OverflowError, OSError):  # Zeros mean "not known".
            return datetime(*parts[:6]).astimezone()
        return None


def _signed(number: int, bits: int) -> int:
    return number - (number >> (bits - 1) << bits)


def _within(sign: Sign, value: float | None, low: float, high: float) -> Reading:
    is_real = value is not None and low <= value <= high
    return sign.found(value, 1) if value is not None and is_real else sign.refused(NO_VALUE)


def _spot(reading: Reading, method: str) -> Reading:
    return replace(reading, method=method, details=reading.details | {"spot": True})


def _heart_rate(fields: _Fields) -> Measured:
    flags = fields.whole(1)
    rate = _within(HEART_RATE, fields.whole(2 if flags & 1 else 1), 15, 350)
    return Measured([HEART_RATE.refused(NO_CONTACT) if flags & 6 == 4 else rate])


def _blood_pressure(fields: _Fields) -> Measured:
    flags = fields.whole(1)
    scale = MMHG_PER_KPA if flags & 1 else 1
    systolic, diastolic, _ = fields.real(), fields.real(), fields.real()
    at = fields.time() if flags & 2 else None
    rate = [_within(HEART_RATE, fields.real(), 15, 350)] if flags & 4 else []
    fields.whole(1 if flags & 8 else 0)  # Whose it is.
    status = fields.whole(2) if flags & 16 else 0
    pressure = plausible(PRESSURE, scale * systolic) if systolic else PRESSURE.refused(NO_VALUE)
    if pressure.value is not None and diastolic and 0 < scale * diastolic < pressure.value:
        pressure = replace(pressure, details={"diastolic": round(scale * diastolic)})
    if pressure.value is not None and status & (_CUFF_MOVED_OR_LOOSE | _CUFF_MISPLACED):
        pressure = replace(pressure, quality=0.5, note="the cuff moved, or was loose or misplaced")
    elif pressure.value is not None and status & _CUFF_IRREGULAR:
        pressure = replace(pressure, note="irregular rhythm")
    return Measured([_spot(reading, _CUFF) for reading in (pressure, *rate)], at)


def _temperature(fields: _Fields) -> Measured:
    flags, degrees = fields.whole(1), fields.real(4)
    reading = TEMPERATURE.refused(NO_VALUE)
    if degrees is not None:
        reading = plausible(TEMPERATURE, (degrees - 32) / 1.8 if flags & 1 else degrees)
    return Measured([_spot(reading, _THERMOMETER)], fields.time() if flags & 2 else None)


def _oximeter(fields: _Fields, is_spot: bool) -> Measured:
    flags, spo2, rate = fields.whole(1), fields.real(), fields.real()
    at = fields.time() if is_spot and flags & 1 else None
    if not is_spot:  # Quicker and slower averages come first, and push the later flags up by one.
        fields.whole(4 * (flags & 3).bit_count())
        flags >>= 1
    status, sensor = fields.whole(2 if flags & 2 else 0), fields.whole(3 if flags & 4 else 0)
    pulse = replace(HEART_RATE, method=SPO2.method)
    readings = [_within(SPO2, spo2, 30, 100), _within(pulse, rate, 15, 350)]
    if status & _BAD_MEASUREMENT or sensor & _BAD_SENSOR:
        readings = [SPO2.refused(DOUBTED), pulse.refused(DOUBTED)]
    is_clock_unset = is_spot and flags & 16
    spots = [_spot(reading, SPO2.method) for reading in readings]
    return Measured(spots if is_spot else readings, None if is_clock_unset else at)


_READERS: dict[int, Callable[[_Fields], Measured]] = {
    0x2A37: _heart_rate,
    0x2A35: _blood_pressure,
    0x2A1C: _temperature,
    0x2A5E: lambda fields: _oximeter(fields, is_spot=True),
    0x2A5F: lambda fields: _oximeter(fields, is_spot=False),
}
CHARACTERISTICS = tuple(_READERS)


def read(characteristic: int, data: bytes) -> Measured:
    """Raises ValueError."""
    return _READERS[characteristic](_Fields(data))
