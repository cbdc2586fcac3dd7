"""Putting an export's files together, and sealing them in its zip."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

from pydantic_core import to_json

from control_protocol import chain
from sip_control.export import fhir, playable, report, seal, sheets
from sip_control.export.contents import Contents


def pack(contents: Contents, scratch: Path, file: IO[bytes], signer: seal.Signer, by: str) -> None:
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
