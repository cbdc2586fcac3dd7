"""Map tiles for consoles, from an MBTiles file and from a tile server that the operator names."""

import asyncio
import contextlib
import re
import sqlite3
import ssl
from collections import OrderedDict
from html import unescape
from importlib.metadata import version
from pathlib import Path
from typing import Any

import httpx

from control_protocol.centre import MapInfo
from sip_control.config import MapConfig, SetupError

TIMEOUT_S = 5
MAX_TILE_BYTES = 2**20
MAX_CACHED = 256

_TILE = "SELECT tile_data FROM tiles WHERE zoom_level = ? AND tile_column = ? AND tile_row = ?"


class TilesDown(Exception):
    pass


def media_type(tile: bytes) -> str | None:
    if tile.startswith(b"RIFF") and tile[8:12] == b"WEBP":
        return "image/webp"
    starts = {b"\x89PNG": "image/png", b"\xff\xd8": "image/jpeg"}
    return next((kind for start, kind in starts.items() if tile.startswith(start)), None)


class Tiles:
    def __init__(self, config: MapConfig, trust: ssl.SSLContext | None = None) -> None:
        """Raises SetupError."""
        self._config = config
        self._cache: OrderedDict[tuple[int, int, int], bytes | None] = OrderedDict()
        self._http: httpx.AsyncClient | None = None
        zooms, credit = [], ""
        if config.mbtiles is not None:
            deepest, credit = _describe(config.mbtiles)
            zooms.append(deepest)
        if config.tile_url is not None:
            zooms.append(config.max_zoom)
            agent = {"User-Agent": f"firstminute/{version('firstminute')}"}
            self._http = httpx.AsyncClient(
                headers=agent, verify=trust or ssl.create_default_context(), trust_env=False
            )
        self.info = MapInfo(
            max_zoom=max(zooms, default=None), attribution=config.attribution or credit
        )

    async def close(self) -> None:
        if self._http is not None:
            await self._http.aclose()

    async def tile(self, z: int, x: int, y: int) -> bytes | None:
        """None where there is none. Raises TilesDown."""
        if self._config.mbtiles is not None:
            place = (z, x, 2**z - 1 - y)  # MBTiles counts rows from the south.
            try:
                if rows := await asyncio.to_thread(_query, self._config.mbtiles, _TILE, place):
                    return bytes(rows[0][0])
            except sqlite3.Error as error:
                if self._http is None:
                    raise TilesDown(f"the map file cannot be read: {error}") from error
        if self._http is not None and (z, x, y) not in self._cache:
            self._cache[z, x, y] = await self._fetch(self._http, z, x, y)
            if len(self._cache) > MAX_CACHED:
                self._cache.popitem(last=False)
        return self._cache.get((z, x, y))

    async def _fetch(self, http: httpx.AsyncClient, z: int, x: int, y: int) -> bytes | None:
        url, tile = self._config.tile_url or "", b""
        for name, number in (("{z}", z), ("{x}", x), ("{y}", y)):
            url = url.replace(name, str(number))
        try:
            async with asyncio.timeout(TIMEOUT_S), http.stream("GET", url) as response:
                if response.status_code in (204, 404):
                    return None
                if not response.is_success:
                    raise TilesDown(f"the tile server answers {response.status_code}")
                async for piece in response.aiter_bytes():
                    if len(tile := tile + piece) > MAX_TILE_BYTES:
                        raise TilesDown(f"a tile is over {MAX_TILE_BYTES} bytes")
        except (httpx.HTTPError, TimeoutError) as error:
            raise TilesDown("the tile server cannot be reached") from error
        if media_type(tile) is None:
            raise TilesDown("the tile server sends no PNG, JPEG or WebP")
        return tile


def _query(path: Path, sql: str, values: tuple[int, ...] = ()) -> list[Any]:
    read_only = f"{path.resolve().as_uri()}?mode=ro"
    with contextlib.closing(sqlite3.connect(read_only, uri=True)) as file:
        return file.execute(sql, values).fetchall()


def _describe(path: Path) -> tuple[int, str]:
    """The deepest zoom, and whom to credit."""
    try:
        first = _query(path, "SELECT tile_data FROM tiles LIMIT 1")
        ((deepest,),) = _query(path, "SELECT max(zoom_level) FROM tiles")
        credit = dict(_query(path, "SELECT name, value FROM metadata")).get("attribution") or ""
    except sqlite3.Error as error:
        raise SetupError(f"{path} is not an MBTiles file: {error}") from error
    if not first or not isinstance(first[0][0], bytes) or media_type(first[0][0]) is None:
        raise SetupError(f"{path} has no PNG, JPEG or WebP tiles; vector tiles cannot be drawn")
    return int(deepest), unescape(re.sub(r"<[^>]*>", "", str(credit)))
