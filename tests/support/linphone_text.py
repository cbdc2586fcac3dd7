"""A real-time text call by Linphone's library, which `linphonec` has no command for.

It types LINE, prints each character that comes back, and runs until it is stopped.
"""

import ctypes
import sys
import time
from ctypes import c_char_p, c_uint32, c_void_p

STREAMS_RUNNING = 8
NEW_LINE = "\u2028"

library = ctypes.CDLL("liblinphone.so.10")


def linphone(name, *arguments, gives=c_void_p):
    function = getattr(library, f"linphone_{name}")
    function.restype = gives
    return function(
        *(c_char_p(a.encode()) if isinstance(a, str) else c_void_p(a) for a in arguments)
    )


def main(settings, uri, line):
    core = linphone("factory_create_core_3", linphone("factory_get"), settings, None, None)
    linphone("core_start", core)
    linphone("core_set_use_files", core, 1)
    options = linphone("core_create_call_params", core, None)
    linphone("call_params_enable_realtime_text", options, 1)
    call, room = linphone("core_invite_with_params", core, uri, options), None
    while True:
        linphone("core_iterate", core)
        time.sleep(0.01)
        if room is None and linphone("call_get_state", call, gives=c_uint32) == STREAMS_RUNNING:
            room = linphone("call_get_chat_room", call)
            message = linphone("chat_room_create_empty_message", room)
            for character in line + NEW_LINE:
                linphone("chat_message_put_char", message, ord(character))
        while room and (code := linphone("chat_room_get_char", room, gives=c_uint32)):
            print(f"typed {chr(code)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
