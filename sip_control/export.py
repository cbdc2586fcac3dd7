"""A call's whole record as a zip."""

import asyncio
import hashlib
import io
import json
import zipfile

from pydantic_core import to_json

from sip_control.switchboard import Switchboard

FORMAT_VERSION = 1


async def export(switchboard: Switchboard, call_id: str) -> bytes:
    pictures = await switchboard.pictures(call_id)
    files = {
        "call.json": to_json(await switchboard.call(call_id), indent=2),
        "events.json": to_json(await switchboard.events(call_id), indent=2),
        "vitals.json": to_json(await switchboard.vitals(call_id)),
        "sip.json": to_json(await switchboard.sip_messages(call_id), indent=2),
        "images.json": to_json(pictures, indent=2),
    }
    for picture in pictures:
        if jpeg := await switchboard.jpeg(call_id, picture.name):
            files[f"images/{picture.name}"] = jpeg
    return await asyncio.to_thread(_zip, files)


def _zip(files: dict[str, bytes]) -> bytes:
    hashes = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    manifest = {"format": "firstminute-call", "version": FORMAT_VERSION, "sha256": hashes}
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", json.dumps(manifest, indent=2))
        for name, data in files.items():
            archive.writestr(name, data)
    return packed.getvalue()
