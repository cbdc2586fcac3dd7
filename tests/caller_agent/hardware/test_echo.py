import sys
from unittest.mock import Mock

import numpy as np
import pytest
import pywebrtc_audio

from caller_agent.hardware.mixer import Mixer
from control_protocol.controls import CONTROLS
from tests.support.inputs.rooms import RATE_HZ, Room, as_pcm, decibels, gasps, speech

SECONDS = 9
LATER = slice(4 * RATE_HZ, None)
SILENCE = np.zeros(SECONDS * RATE_HZ)


def call(room, far, near=SILENCE, listener=None, **values):
    mixer = Mixer(room.microphone, room.speaker)
    mixer.adjust({name: control.initial for name, control in CONTROLS.items()} | values)
    mixer.listener = listener
    return room.run(mixer.play, mixer.capture, far, near)


def is_unchanged(heard, sent):
    return as_pcm(sent[LATER]) in as_pcm(heard)


@pytest.mark.parametrize(
    "how", [{}, {"clips_at": 6000}, {"delay_s": 0.2}, {"drift": 1e-4}], ids=str
)
def test_the_loudspeakers_echo_falls_by_25_db(how):
    heard, sent = call(Room(**how), speech(SECONDS), speaker=True)
    assert decibels(heard[LATER], sent[LATER]) > 25


def test_a_caller_who_talks_over_the_call_taker_is_heard():
    near = speech(SECONDS, other=True)
    near[: LATER.start] = 0
    _, sent = call(Room(), speech(SECONDS), near)
    assert -6 < decibels(sent[LATER], near[LATER]) < 0


def test_while_the_speaker_is_silent_faint_sounds_pass_unchanged():
    far = speech(SECONDS)
    far[2 * RATE_HZ :] = 0
    assert is_unchanged(*call(Room(), far, gasps(SECONDS, level=30)))


def test_a_gasp_is_heard_as_soon_as_the_call_taker_pauses():
    phase_s, near = np.arange(len(SILENCE)) / RATE_HZ % 3, gasps(SECONDS)
    _, sent = call(Room(), speech(SECONDS) * (phase_s > 1.1) * (phase_s < 2.8), near)
    gasp = slice(6 * RATE_HZ, 7 * RATE_HZ)
    assert abs(decibels(sent[gasp], near[gasp])) < 3


def test_a_listening_call_takers_noisy_room_takes_nothing_from_a_gasp():
    far = np.random.default_rng(1).normal(0, 100, len(SILENCE))
    far[:RATE_HZ] += speech(1)
    heard, sent = call(Room(), far, gasps(SECONDS))
    gasp = slice(6 * RATE_HZ, 7 * RATE_HZ)
    assert as_pcm(sent[gasp]) in as_pcm(heard)


@pytest.mark.parametrize("measure", ["heart_sounds", "pressure"])
def test_a_heart_is_sent_as_it_was_heard(measure):
    assert is_unchanged(*call(Room(), speech(SECONDS), gasps(SECONDS), measure=measure))


def test_a_measurement_always_gets_what_the_microphone_heard():
    got = []
    heard, sent = call(Room(), speech(SECONDS), listener=lambda at_s, pcm: got.append(pcm))
    assert is_unchanged(heard, np.frombuffer(b"".join(got), "<i2"))
    assert not is_unchanged(heard, sent)


def test_without_the_library_the_call_goes_on_with_a_warning(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "pywebrtc_audio", None)
    assert is_unchanged(*call(Room(), speech(SECONDS)))
    assert "echo is not cancelled" in caplog.text


def test_a_library_that_fails_is_left_out_of_the_rest_of_the_call(monkeypatch, caplog):
    broken = Mock(**{"process.side_effect": RuntimeError("it broke")})
    monkeypatch.setattr(pywebrtc_audio, "EchoCanceller", lambda rate_hz: broken)
    assert is_unchanged(*call(Room(), speech(SECONDS)))
    assert caplog.text.count("no longer cancelled") == 1
