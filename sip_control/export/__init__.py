"""A call's whole record as a signed zip."""

import asyncio
import contextlib
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING

from pydantic_core import to_json
from sqlalchemy.exc import SQLAlchemyError

from control_protocol import chain
from sip_control.export import fhir, playable, report, seal, sheets
from sip_control.export.contents import Contents

if TYPE_CHECKING:
    from sip_control.centre.switchboard import Switchboard

FORMAT_VERSION = seal.VERSION


async def export(switchboard: "Switchboard", call_id: str) -> bytes:
    """In memory, signed with a key of its own."""
    await write(switchboard, call_id, packed := io.BytesIO(), seal.Signer(), "")
    return packed.getvalue()


async def write(
    board: "Switchboard", call_id: str, file: IO[bytes], signer: seal.Signer, by: str
) -> None:
    """Raises OSError."""
    call, events = await board.call(call_id), await board.events(call_id)
    contents = Contents(call, events, await board.vitals(call_id), await board.pictures(call_id))
    contents.sip_messages = await board.sip_messages(call_id)
    contents.strips = await board.strips(call_id)
    contents.recording = await board.recording(call_id)
    if board.recorder is not None and board.recorder.fault and call.ended_at is None:
        contents.problems.append("the disk was failing, so the newest sound and video are missing")
    with contextlib.suppress(SQLAlchemyError):  # A live call is exported from memory regardless.
        contents.accesses = await asyncio.to_thread(board.archive.accesses, call_id, None, None)
    with tempfile.TemporaryDirectory(prefix="firstminute-export-") as scratch:
        for picture in contents.pictures:
            if jpeg := await board.jpeg(call_id, picture.name):
                contents.jpegs[picture.name] = path = Path(scratch) / picture.name
                await asyncio.to_thread(path.write_bytes, jpeg)
        await asyncio.to_thread(_pack, contents, Path(scratch), file, signer, by)


def _pack(contents: Contents, scratch: Path, file: IO[bytes], signer: seal.Signer, by: str) -> None:
    contents.check()
    media = playable.write(contents, scratch)
    starts_s = {piece.path.name: piece.start_s for piece in media}
    about = seal.About(contents.call.id, by, starts_s, contents.problems)
    files = [*_documents(contents), *((piece.path.name, piece.path) for piece in media)]
    files += [(f"images/{name}", path) for name, path in contents.jpegs.items()]
    files.insert(0, ("report.html", report.render(contents, signer.fingerprint).encode()))
    seal.write(file, files, about, signer)


def _documents(contents: Contents) -> Iterator[tuple[str, bytes | Path]]:
    hashes = chain.links(contents.call.id, contents.events)
    events = [
        event if event.hash else event.model_copy(update={"hash": due})
        for event, due in zip(contents.events, hashes, strict=True)
    ]
    yield "call.json", to_json(contents.call, indent=2)
    yield "events.json", to_json(events, indent=2)
    yield "vitals.json", to_json(contents.vitals)
    yield "sip.json", to_json(contents.sip_messages, indent=2)
    yield "images.json", to_json(contents.pictures, indent=2)
    yield "fhir.json", to_json(fhir.bundle(contents.call, contents.vitals), indent=1)
    yield from sheets.of(contents)
