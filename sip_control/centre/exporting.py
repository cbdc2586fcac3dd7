"""Gathering all that is known of a call, live or past, for its export."""

import asyncio
import contextlib
import tempfile
from pathlib import Path
from typing import IO

from sqlalchemy.exc import SQLAlchemyError

from sip_control.centre.history import History
from sip_control.export import bundle
from sip_control.export.contents import Contents
from sip_control.export.seal import Signer


async def write_export(
    history: History, call_id: str, file: IO[bytes], signer: Signer, by: str
) -> None:
    """Raises OSError."""
    call, events = await history.call(call_id), await history.events(call_id)
    contents = Contents(
        call, events, await history.vitals(call_id), await history.pictures(call_id)
    )
    contents.sip_messages = await history.sip_messages(call_id)
    contents.strips = await history.strips(call_id)
    contents.recording = await history.recording(call_id)
    if history.is_recording_failing and call.ended_at is None:
        contents.problems.append("the disk was failing, so the newest sound and video are missing")
    with contextlib.suppress(SQLAlchemyError):  # A live call is exported from memory regardless.
        contents.accesses = await asyncio.to_thread(history.archive.accesses, call_id, None, None)
    with tempfile.TemporaryDirectory(prefix="firstminute-export-") as scratch:
        for picture in contents.pictures:
            if jpeg := await history.jpeg(call_id, picture.name):
                contents.jpegs[picture.name] = path = Path(scratch) / picture.name
                await asyncio.to_thread(path.write_bytes, jpeg)
        await asyncio.to_thread(bundle.pack, contents, Path(scratch), file, signer, by)
