import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from caller_agent.hardware.playout import Playout
from caller_agent.hardware.sound import FRAME_BYTES, FRAME_S, RATE_HZ
from tests.support.inputs.arrivals import arrivals_s, play
from tests.support.inputs.rooms import as_pcm, speech
from tests.support.inputs.signals import strongest, tone

PITCH_HZ, LEVEL = 217, 4000
STEEPEST = LEVEL * 2 * np.pi * PITCH_HZ / RATE_HZ


def delays_and_sound(times_s, pcm=None):
    playout, delays_s = Playout(), []
    pcm = pcm or tone(PITCH_HZ, len(times_s) * FRAME_S)
    played = play(playout, pcm, times_s, lambda now_s, put: delays_s.append(playout.delay_s))
    return np.array(delays_s), played


def quietest(played):
    return np.abs(played.reshape(-1, 160)).max(axis=1).min()


def test_on_a_clean_link_speech_passes_unchanged_after_one_frame():
    pcm = as_pcm(speech(10))
    delays_s, played = delays_and_sound(0.01 + np.arange(500) * FRAME_S, pcm)
    assert delays_s.max() == FRAME_S
    assert as_pcm(played)[3 * FRAME_BYTES :] == pcm[FRAME_BYTES : -2 * FRAME_BYTES]


def test_it_grows_to_cover_stalls_and_shrinks_again_with_no_click_or_change_of_pitch():
    times_s = 0.01 + np.arange(2000) * FRAME_S
    times_s[50:750:50] += 0.2
    delays_s, played = delays_and_sound(np.maximum.accumulate(times_s))
    assert 0.19 < delays_s[700] < 0.25
    assert delays_s[-1] < 0.04
    assert quietest(played[5 * RATE_HZ :]) > 0.9 * LEVEL
    assert np.abs(np.diff(played[RATE_HZ // 2 :])).max() < 1.3 * STEEPEST
    assert strongest(as_pcm(played[25 * RATE_HZ :]))[0] == pytest.approx(PITCH_HZ, abs=1)


def test_a_late_packet_is_concealed_and_a_long_gap_dies_away():
    playout, pcm = Playout(), tone(PITCH_HZ, 0.2)
    playout.put(pcm[:FRAME_BYTES])
    played = b""
    for at in range(FRAME_BYTES, len(pcm), FRAME_BYTES):
        playout.put(pcm[at : at + FRAME_BYTES])
        played += playout.take(FRAME_BYTES)
    while playout.held_s:
        playout.take(FRAME_BYTES)
    made_up, *_, last = (np.frombuffer(playout.take(FRAME_BYTES), "<i2") for _ in range(5))
    true = np.frombuffer(tone(PITCH_HZ, 0.22)[-FRAME_BYTES:], "<i2")
    assert np.corrcoef(made_up, true)[0, 1] > 0.95
    assert not last.any()


@pytest.mark.parametrize("drift", [-0.003, 0.003])
def test_a_drifting_clock_brings_neither_gaps_nor_delay(drift):
    delays_s, played = delays_and_sound(arrivals_s(60, drift=drift))
    assert delays_s.max() < 0.08
    assert quietest(played[RATE_HZ:]) > 0.9 * LEVEL


def test_a_sender_who_pauses_is_not_taken_for_a_slow_link():
    numbers = np.arange(1000)
    delays_s, _ = delays_and_sound(0.01 + numbers * FRAME_S + numbers // 50 * 0.5)
    assert delays_s.max() <= 3 * FRAME_S


def test_speech_that_a_long_stall_held_up_is_caught_up_with():
    times_s = 0.01 + np.arange(500) * FRAME_S
    times_s[100] += 1.5
    delays_s, _ = delays_and_sound(np.maximum.accumulate(times_s), as_pcm(speech(10)))
    assert delays_s.max() > 1.4
    assert delays_s[-1] < 0.35


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.lists(st.tuples(st.integers(0, 9001), st.integers(0, 700)), max_size=80))
def test_any_sizes_can_be_put_and_taken(steps):
    playout, random = Playout(), np.random.default_rng(0)
    for put, take in steps:
        playout.put(random.bytes(put))
        assert len(playout.take(2 * take)) == 2 * take
        assert playout.held_s <= 2
