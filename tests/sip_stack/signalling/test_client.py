"""The calling side's transactions, dialogs and registration, against a hand-written server."""

import asyncio
from unittest.mock import Mock

import pytest

from sip_stack.signalling.body import SDP, Part
from sip_stack.signalling.endpoint import Endpoint
from sip_stack.signalling.invite_usage import Ending
from sip_stack.signalling.registration import Registration
from sip_stack.signalling.session import OutgoingSession
from sip_stack.signalling.transaction import Timers
from sip_stack.signalling.transport import Flow, Transport
from tests.support.peer import Message, Peer, sdp
from tests.support.processes import free_port


@pytest.fixture
async def endpoint():
    endpoint = Endpoint(Transport("127.0.0.1", 0), Timers(), SDP)
    endpoint.transport.bind()
    await endpoint.transport.open()
    yield endpoint
    endpoint.close()


@pytest.fixture
def far():
    with Peer() as far:
        yield far


def dial(endpoint, port, protocol="UDP"):
    flow, offer = Flow(protocol, "127.0.0.1", port), [Part(SDP, sdp(4).encode())]
    return OutgoingSession(endpoint, Mock(), flow, "urn:service:sos", "<sip:a@b>", offer)


async def expect(far, kind):
    return await asyncio.to_thread(far.expect, kind)


async def test_an_unanswered_invite_is_sent_seven_times_then_times_out(endpoint, far, advance):
    session = dial(endpoint, far.port)
    for _ in range(64):
        assert not session.invite.final.done()
        await advance(endpoint.timers.t1_s)
    assert (await session.invite.final).status_code == 408
    copies = 0
    while not far.silent_on("INVITE", 0.01):
        copies += 1
    assert copies == 7
    assert session.listener.on_ended.call_args.args[0] is Ending.REFUSED
    assert not endpoint.transactions.clients


async def test_every_repeated_200_is_acknowledged_along_the_route_set(endpoint, far):
    session, invite = dial(endpoint, far.port), await expect(far, "INVITE")
    acks = []
    for _ in range(2):
        far.respond(invite, 200, sdp(4), "Record-Route: <sip:p2;lr>, <sip:p1;lr>\r\n")
        acks.append(await expect(far, "ACK"))
    assert acks[0].data == acks[1].data
    assert acks[0].all("Route") == ["<sip:p1;lr>", "<sip:p2;lr>"]
    assert acks[0]["Via"] != invite["Via"]
    session.listener.on_confirmed.assert_called_once()


async def test_cancel_waits_for_a_provisional_and_the_487_is_acknowledged(endpoint, far):
    session, invite = dial(endpoint, far.port), await expect(far, "INVITE")
    session.hang_up()
    assert await asyncio.to_thread(far.silent_on, "CANCEL", 0.1)
    far.respond(invite, 180)
    assert (await expect(far, "CANCEL"))["Via"] == invite["Via"]
    far.respond(invite, 487)
    assert (await expect(far, "ACK"))["Via"] == invite["Via"]


async def test_an_answer_that_crosses_our_cancel_gets_a_bye(endpoint, far):
    session, invite = dial(endpoint, far.port), await expect(far, "INVITE")
    session.hang_up()
    far.respond(invite, 200, sdp(4))
    assert (await expect(far, "BYE"))["CSeq"] == "2 BYE"


async def test_a_refused_connection_fails_at_once(endpoint):
    response = await dial(endpoint, free_port(), "TCP").invite.final
    assert response.status_code == 503


async def test_a_registration_is_renewed_before_it_runs_out(endpoint, far):
    registration = Registration(endpoint, Flow("UDP", "127.0.0.1", far.port), "alice", "pw")
    renewing = asyncio.create_task(registration.maintain(lambda problem: None))
    far.respond(await expect(far, "REGISTER"), 200, more="Expires: 1\r\n")
    assert await asyncio.to_thread(far.receive, lambda m: m["CSeq"] == "2 REGISTER")
    renewing.cancel()


async def test_a_request_that_is_rerouted_keeps_its_branch(endpoint, far):
    session, by_udp = dial(endpoint, far.port), await expect(far, "INVITE")
    copies = asyncio.Queue()

    async def read(reader, writer):
        await copies.put(Message(await reader.readuntil(b"\r\n\r\n")))
        writer.close()

    async with await asyncio.start_server(read, "127.0.0.1", 0) as listener:
        session.reroute(Flow("TCP", *listener.sockets[0].getsockname()))
        by_tcp = await copies.get()
    assert by_tcp["Via"] == by_udp["Via"].replace("/UDP", "/TCP")


@pytest.mark.parametrize("allowed", ["INVITE", "INVITE, UPDATE"])
async def test_a_ringing_call_is_pinged_only_if_it_allows_update(endpoint, far, allowed):
    session, invite = dial(endpoint, far.port), await expect(far, "INVITE")
    session.on_ringing = (rang := asyncio.Event()).set
    far.respond(invite, 180, more=f"Allow: {allowed}\r\n")
    await rang.wait()
    assert (session.ping() is not None) == ("UPDATE" in allowed)
    far.respond(invite, 200, sdp(4))
    await expect(far, "ACK")
    assert session.request("BYE").request.get_header("CSeq") == f"{2 + ('UPDATE' in allowed)} BYE"
