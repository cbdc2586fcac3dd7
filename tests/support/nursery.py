"""Starting a server or an agent by forking a process that has already imported it.

Importing takes each of them over a second, and the tests start hundreds. The child is a process of
its own, which runs the command line and exits as any other does.
"""

import contextlib
import functools
import gc
import importlib
import json
import os
import select
import signal
import socket
import subprocess
import sys

#: What each command imports before it does anything.
IMPORTS = {"serve": ("firstminute.serve", "sip_control.server"), "call": ("firstminute.call",)}


@functools.cache
def _nursery(command):
    """It ends when this process does, and its socket closes."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        line = [sys.executable, "-P", __file__, command, str(theirs.fileno())]
        pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)  # As a child's are.
        return ours, subprocess.Popen(line, pass_fds=[theirs.fileno()], **pipes)


class Forked:
    """As much of a Popen as the tests use. Its standard error joins its output."""

    def __init__(self, arguments, env):
        (their_in, our_in), (our_out, their_out), (news, teller) = (os.pipe() for _ in range(3))
        order = json.dumps({"arguments": arguments, "env": env, "folder": os.getcwd()}).encode()
        socket.send_fds(_nursery(arguments[0])[0], [order], theirs := [their_in, their_out, teller])
        for descriptor in theirs:
            os.close(descriptor)
        self.stdin, self.stdout = os.fdopen(our_in, "w"), os.fdopen(our_out, errors="replace")
        self._news = os.fdopen(news, "rb", buffering=0)
        self.pid, self.returncode = int(self._news.readline()), None

    def poll(self, timeout_s=0):
        if self.returncode is None:
            (waiting := select.poll()).register(self._news)
            if waiting.poll(1000 * timeout_s):
                with self._news:
                    self.returncode = int(self._news.readline())
        return self.returncode

    def wait(self, timeout_s):
        if self.poll(timeout_s) is None:
            raise subprocess.TimeoutExpired(str(self.pid), timeout_s)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _await_birth(orders):
    """Returns only in a child, with its arguments. A process between the two tells how it ends."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while (received := socket.recv_fds(orders, 2**17, 3))[0]:
        order, (stdin, stdout, teller) = json.loads(received[0]), received[1]
        if os.fork() == 0:
            orders.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            if (child := os.fork()) == 0:
                for source, target in ((stdin, 0), (stdout, 1), (stdout, 2)):
                    os.dup2(source, target)
                for descriptor in received[1]:
                    os.close(descriptor)
                os.environ.clear()
                os.environ.update(order["env"])
                os.chdir(order["folder"])
                return order["arguments"]
            os.close(stdin)
            os.close(stdout)
            os.write(teller, b"%d\n" % child)
            os.write(teller, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
            os._exit(0)
        for descriptor in received[1]:
            os.close(descriptor)
    sys.exit()


if __name__ == "__main__":
    from firstminute.cli import main

    for name in IMPORTS[sys.argv[1]]:
        importlib.import_module(name)
    gc.freeze()
    sys.exit(main(_await_birth(socket.socket(fileno=int(sys.argv[2])))))
