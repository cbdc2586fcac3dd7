"""The budget's rules, on a simulated link and a simulated clock."""

import random
from collections import deque

import numpy as np
import pytest

from sip_control.media.budget import FLOOR_BIT_S, Allotment, Sighting
from sip_control.media.transit import Transit

VOICE_BIT_S, STEP_S, BUFFER_S = 80e3, 0.02, 0.5


def simulate(link_bit_s, round_trip_s=0.2, wanted_bit_s=1e6, slip_s=lambda t: 0, length_s=90):
    """A row for each voice packet: the time, the queue that it met, and the budget."""
    allotment, transit, dice = Allotment(), Transit(), random.Random(1)
    allotment.time_round_trip(round_trip_s)
    obeyed = deque([allotment.bit_s] * round(round_trip_s / STEP_S + 1))
    carried, queue_s, rows = deque(maxlen=50), 0, []
    for step, now_s in enumerate(np.arange(1, length_s, STEP_S)):
        obeyed.append(allotment.bit_s)
        video_bit_s = min(wanted_bit_s, obeyed.popleft())
        load = (VOICE_BIT_S + video_bit_s) / link_bit_s(now_s)
        queue_s = min(BUFFER_S, max(0, queue_s + (load - 1) * STEP_S))
        carried.append(video_bit_s / max(1, load))
        transit.add(now_s - queue_s - slip_s(now_s) - dice.uniform(0, 0.06), now_s)
        if step % 5 == 0:
            loss = 1 - 1 / load if queue_s == BUFFER_S else 0.03
            seen = Sighting((transit.queue_s(now_s, 0.3) or 0) - 0.05, loss, np.mean(carried))
            if not allotment.follow(seen, now_s):
                transit.forget()
        rows.append((now_s, queue_s, allotment.bit_s))
    return np.array(rows)


@pytest.mark.parametrize("round_trip_s", [0.01, 0.2, 0.6])
@pytest.mark.parametrize("link_bit_s", [120e3, 300e3, 900e3])
def test_most_of_what_is_spare_is_used_and_the_queue_stays_short(link_bit_s, round_trip_s):
    _, queues_s, budgets = simulate(lambda t: link_bit_s, round_trip_s)[1000:].T
    assert np.percentile(queues_s, 95) < 0.15
    assert budgets.mean() > 0.6 * (link_bit_s - VOICE_BIT_S)


def test_it_follows_a_link_down_and_up_again():
    times_s, queues_s, budgets = simulate(lambda t: 160e3 if 30 < t < 50 else 2e6).T
    assert queues_s[times_s > 38].max() < 0.15
    assert budgets[-1] > 1e6


def test_a_link_with_no_room_is_left_to_the_voice():
    assert simulate(lambda t: 70e3)[500:, 2].max() == FLOOR_BIT_S


def test_a_budget_that_is_not_used_does_not_grow():
    assert simulate(lambda t: 2e6, wanted_bit_s=100e3)[:, 2].max() < 200e3


@pytest.mark.parametrize("wanted_bit_s", [0, 1e6])
def test_a_path_that_becomes_longer_is_not_taken_for_a_queue_for_long(wanted_bit_s):
    times_s, _, budgets = simulate(lambda t: 5e6, 0.03, wanted_bit_s, lambda t: 0.3 * (t > 20)).T
    assert budgets[times_s > 32].min() > 1e6


@pytest.mark.parametrize("drift", [-1e-4, 1e-4])
def test_clocks_that_drift_or_wrap_make_no_queue(drift):
    transit = Transit()
    for now_s in np.arange(0, 3600, 0.25):
        transit.add((now_s * (1 + drift) + 17) % 64, now_s, 64)
    assert transit.queue_s(3600, 0.3) < 0.01
    assert transit.queue_s(3605, 0.3) is None
