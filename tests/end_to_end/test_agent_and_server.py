"""Real agent and server processes, on both stacks, driven through the API."""

import itertools
import json

import pytest

from control_protocol import media
from tests.support import PATIENCE_S, until
from tests.support.agents import connected, registered_before_dialling
from tests.support.inputs import signals
from tests.support.inputs.signals import is_tone, played, tone
from tests.support.lossy import LossyLink
from tests.support.processes import Agent, Server
from vital_signs.ppg.fingertip import NO_FINGER, NO_FRAMES


def frames(socket, kind):
    while True:
        if isinstance(frame := media.unpack(socket.recv(PATIENCE_S)), kind):
            yield frame


def exchange(socket, done, seconds=PATIENCE_S):
    """Speak at 700 Hz and listen, until `done` is satisfied with what has been heard."""
    heard = b""
    for frame in itertools.islice(frames(socket, media.Audio), 50 * seconds):
        socket.send(media.pack(media.Audio(16000, tone(700, 0.02))))
        heard += frame.pcm
        if done(heard, frame.rate_hz):
            return True
    return False


@pytest.mark.parametrize(
    ("codec", "transport"), [("PCMU", "udp"), ("PCMA", "tcp"), ("G722", "tcp")]
)
def test_each_codec_and_transport(server, stack, tmp_path, codec, transport):
    speaker, voice = tmp_path / "out.wav", signals.write_tone(tmp_path / "in.wav", 440)
    flags = (
        "--codec",
        codec,
        "--transport",
        transport,
        "--microphone",
        voice,
        "--speaker",
        speaker,
    )
    with Agent(server.sip_port, stack, "--user=alice", *flags) as agent:
        call = connected(server)
        with server.socket(f"{call.path}/media") as socket:
            assert exchange(
                socket,
                lambda pcm, hz: is_tone(pcm, 440, rate_hz=hz) and is_tone(played(speaker), 700),
            )
        assert call.get()["media"]["audio"]["codec"] == codec
        assert call.get()["caller"]["registered"] or not registered_before_dialling(agent)
        assert transport.upper() in call.get("events")[0]["text"]
    assert call.ended()["end_reason"] == "the caller hung up"


def test_the_sound_controls_change_the_sound(server, stack, tmp_path):
    speaker, voice = tmp_path / "out.wav", signals.write_tone(tmp_path / "in.wav", 440)
    with Agent(server.sip_port, stack, "--microphone", voice, "--speaker", speaker):
        call = connected(server)
        with server.socket(f"{call.path}/media") as socket:
            call.apply("mic_gain", 10)
            assert exchange(socket, lambda pcm, _: is_tone(pcm, 440, 16000))
            call.apply("microphone", False)
            assert exchange(
                socket, lambda pcm, _: signals.strongest(pcm[-8000:])[1] < 20 < len(pcm) / 640
            )
            call.apply("speaker", True)
            assert exchange(socket, lambda *_: is_tone(played(speaker), 700, 8000))
            call.apply("volume", 2.5)
            assert exchange(socket, lambda *_: is_tone(played(speaker), 700, 2000))


def test_a_wrong_password_still_gets_through(server, stack):
    with Agent(server.sip_port, stack, "--user=alice", password="wrong") as agent:
        assert not connected(server).get()["caller"]["registered"]
        agent.expect("Not registered .403")


def test_with_a_fifth_of_sip_packets_lost_each_command_runs_exactly_once(
    stack, tmp_path, chart_file
):
    flags = ("--camera", chart_file, "--share=pictures")
    orders = [order for zoom in range(2, 12) for order in (("zoom", zoom), ("snapshot", None))]
    with (
        Server(tmp_path, config="command_timeout_s = 32") as server,
        LossyLink(server.sip_port, loss=0.2, seed=1) as link,
        Agent(link.port, stack, *flags) as agent,
    ):
        call = connected(server)
        values = [call.apply(*order) for order in orders]
        for name in values[1::2]:
            call.jpeg(name)
        link.loss = 0
        call.post("hangup")
        assert agent.wait() == 0
        pictures, events = call.get("images"), call.get("events")
    assert values[::2] == list(range(2, 12))
    assert len(pictures) == len(agent.matching("^Call-taker: Take picture")) == 10
    assert len(agent.matching("^Call-taker: Zoom")) == 10
    assert [e["data"]["status"] for e in events if e["kind"] == "command"] == ["applied"] * 20
    everything = link.passed + link.dropped
    commands = [data.partition(b"\r\n\r\n")[2] for data in everything if b'"command"' in data]
    assert len(commands) > len({json.loads(body)["id"] for body in commands}) == 20
    assert 0.1 < len(link.dropped) / len(everything) < 0.3


def test_the_caller_decides_what_is_shared(server, stack, chart_file):
    with Agent(server.sip_port, stack, "--camera", chart_file, "--share=audio") as agent:
        call = connected(server)
        with server.socket(f"{call.path}/media") as socket:
            for order in (("camera", True), ("snapshot", None), ("measure", "pulse")):
                assert call.control(*order)["status"] == "denied"
            second = [media.unpack(socket.recv(PATIENCE_S)) for _ in range(50)]
            assert {type(frame) for frame in second} == {media.Audio}
            assert (call.frame(), call.get("images"), call.get()["media"]["video"]) == (
                None,
                [],
                None,
            )

            agent.press("pt")
            assert call.event("Picture received")
            assert call.control("camera", True)["status"] == "denied"
            assert call.get()["media"]["video"] is None

            agent.press("v")
            assert next(frames(socket, media.Video)).keyframe
            agent.expect("CAMERA LIVE")
            agent.press("a")
            next(frames(socket, media.VideoOff))
            assert call.frame() is None
            list(itertools.islice(frames(socket, media.Audio), 15))
            count = call.get()["media"]["video"]["frames"]
            list(itertools.islice(frames(socket, media.Audio), 50))
            assert call.get()["media"]["video"]["frames"] == count
            agent.expect("Sharing audio only . camera off", count=2)


def test_video_gives_keyframes_on_demand_and_a_scene_gives_no_pulse(server, stack, chart_file):
    with Agent(server.sip_port, stack, "--camera", chart_file, "--front-camera=simulated") as agent:
        call = connected(server)
        call.apply("measure", "pulse")
        until(lambda: (call.get()["media"]["video"] or {}).get("frames", 0) > 70)
        assert signals.square_width(call.sees()) == pytest.approx(signals.SQUARE_PIXELS, abs=3)
        with server.socket(f"{call.path}/media") as socket:
            video = frames(socket, media.Video)
            assert next(video).keyframe
            next(frame for frame in video if not frame.keyframe)
            socket.send(media.KEYFRAME_REQUEST)
            # Unasked, the encoder makes one in 250 frames.
            assert any(frame.keyframe for frame in itertools.islice(video, 120))
        call.vital("pulse", lambda vital: vital["reason"] == NO_FINGER)
        readings = {(vital["value"], vital["reason"]) for vital in call.get("vitals")}
        assert readings <= {(None, NO_FINGER), (None, NO_FRAMES)}  # The second, after a stall.
        agent.expect("Pulse: no finger")
        call.apply("facing", "front")
        call.sees(lambda frame: frame[..., 0].mean() > 2 * frame[..., 1].mean())
