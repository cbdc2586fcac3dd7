from types import SimpleNamespace

import pytest

from sip_control.runtime import clock


@pytest.mark.parametrize("stall_s", [0.5, 5])
def test_a_stall_between_reading_the_two_clocks_is_not_taken_for_a_step(monkeypatch, stall_s):
    steady_s, stalls_s = 100.0, [stall_s]

    def system_s():
        nonlocal steady_s
        read_s = steady_s + 1000
        steady_s += stalls_s.pop() if stalls_s else 0
        return read_s

    monkeypatch.setattr(clock, "time", SimpleNamespace(time=system_s))
    monkeypatch.setattr(clock, "_steady_s", lambda: steady_s)
    monkeypatch.setattr(clock, "_offset_s", 1000.0)
    assert clock.follow() is None
    assert clock.now().timestamp() == 1100 + stall_s
