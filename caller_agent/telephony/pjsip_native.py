"""Every reach past pjsua2's Python interface, by ctypes.

pjsua2 itself drops connections only as part of `handleIpChange`, which does nothing while an
earlier change waits for its REGISTER, as it does in a tunnel.
"""

import ctypes
import sys
from typing import Any

import pjsua2 as pj

#: T1, T2, T4 and Timer D in ms, by which the layout of `pjsip_cfg_t` is recognised.
_TIMERS = [500, 4000, 5000, 32000]
_KEEP_CALLS_AT, _TIMERS_AT = 12, 14


def _library() -> Any:
    return ctypes.CDLL(sys.modules[pj.Endpoint.__module__]._pjsua2.__file__)


def keep_calls_through_timeouts() -> None:
    """Else one request that goes unanswered for 32 s ends its call."""
    settings = (ctypes.c_int * (_TIMERS_AT + len(_TIMERS))).in_dll(_library(), "pjsip_sip_cfg_var")
    if settings[_TIMERS_AT:] == _TIMERS:
        settings[_KEEP_CALLS_AT] = True


def abandon_connections(*, failing_their_requests: bool) -> None:
    """The next request opens a new one. An INVITE that is left waiting can be answered on that."""
    library = _library()
    library.pjsua_get_pjsip_endpt.restype = library.pjsip_endpt_get_tpmgr.restype = ctypes.c_void_p
    manager = library.pjsip_endpt_get_tpmgr(ctypes.c_void_p(library.pjsua_get_pjsip_endpt()))
    force_and_include_udp = (ctypes.c_int * 2)(failing_their_requests, False)
    library.pjsip_tpmgr_shutdown_all(ctypes.c_void_p(manager), force_and_include_udp)


def bytes_of(vector: Any) -> bytes:
    """Copy a ByteVector. Iterating over one gives up the GIL for every byte: 1 ms a frame."""
    begin, end = (ctypes.c_size_t * 2).from_address(int(vector.this))
    is_laid_out_as_usual = end - begin == len(vector)
    return ctypes.string_at(begin, end - begin) if is_laid_out_as_usual else bytes(vector)
