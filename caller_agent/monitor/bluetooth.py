"""Listening to one Bluetooth LE device. A cuff or thermometer is there only just after use."""

import asyncio
import functools
from collections.abc import Callable

import bleak
from bleak.uuids import normalize_uuid_16

from vital_signs.wearable import gatt

RETRY_S = 2.0


async def listen(
    address: str, take: Callable[[gatt.Measured | None], None], tell: Callable[[str], None]
) -> None:
    """Until it is cancelled. `take` gets None for a measurement that is damaged."""

    def receive(number: int, _: object, data: bytearray) -> None:
        try:
            measured = gatt.read(number, bytes(data))
        except ValueError:
            measured = None
        take(measured)

    told, gone = "", asyncio.Event()
    while True:
        gone.clear()
        try:
            async with bleak.BleakClient(address, lambda _: gone.set()) as client:
                find = client.services.get_characteristic
                offered = {n: c for n in gatt.CHARACTERISTICS if (c := find(normalize_uuid_16(n)))}
                for number, characteristic in offered.items():
                    await client.start_notify(characteristic, functools.partial(receive, number))
                cause = "it has none of the standard measurements"
                if offered:
                    tell(told := f"Connected to {address}")
                    await gone.wait()
                    cause = "it has disconnected"
        except Exception as error:  # Each system's Bluetooth has its own kinds.
            cause = str(error) or type(error).__name__
            if isinstance(error, FileNotFoundError | ConnectionRefusedError):
                cause = "this computer's Bluetooth service is not running"
        if told != (told := f"Trying {address} again: {cause}"):
            tell(told)
        await asyncio.sleep(RETRY_S)
