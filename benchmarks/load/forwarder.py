"""The baseline: a bare uvloop forwarder. Its arguments are the ports to forward to."""

import asyncio
import sys

import uvloop


class Forwarder(asyncio.DatagramProtocol):
    def __init__(self, port):
        self._to = ("127.0.0.1", int(port))

    def connection_made(self, transport):
        self._transport = transport
        print("Port", transport.get_extra_info("sockname")[1], flush=True)

    def datagram_received(self, data, addr):
        self._transport.sendto(data, self._to)


async def main():
    for port in sys.argv[1:]:
        await asyncio.get_running_loop().create_datagram_endpoint(
            lambda port=port: Forwarder(port), ("127.0.0.1", 0)
        )
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(main())
