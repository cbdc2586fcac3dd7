import pytest

PAUSE = {"sign": "breathing", "quality": 0, "reason": "still", "details": {"pattern": "none"}}


@pytest.fixture
def call(server, peer):
    return peer.connect(server)


def alarms(call):
    return [(a["kind"], a["passed"], a["acknowledged_by"]) for a in call.get()["alarms"]]


def test_nothing_doubtful_raises_an_alarm(call, peer):
    peer.reads(170, 5, quality=0.74)
    peer.reads(None, 5, reason="no finger on the lens")
    peer.reads(170, 5, details={"experimental": True})
    peer.reads(60, 5, "pressure", unit="mmHg")
    peer.reads(None, 5, **PAUSE)  # A phone on a table gives this too.
    for value in (170, 170, 80, 170, 40, 170):
        peer.reads(value)
    assert alarms(call) == []


def test_an_alarm_stays_until_acknowledged_and_sounds_again_if_things_get_worse(call, peer):
    peer.reads(120, 3)
    assert call.get()["alarms"][0]["text"] == "Pulse high: 120 /min (normal 60–100, if an adult)"
    peer.reads(80, 3)
    assert alarms(call) == [("high", True, None)]
    call.post("alarms/1/acknowledge")
    assert alarms(call) == []
    peer.reads(50, 3)
    call.post("alarms/2/acknowledge")
    peer.reads(45, 5)
    peer.reads(None, 5, reason="no finger on the lens")
    assert alarms(call) == [("low", False, "ann")]
    peer.reads(38, 3)
    assert alarms(call) == [("low", False, None)]
    assert call.post("alarms/2/acknowledge").status_code == 409


def test_the_range_is_the_patients_own(call, peer):
    call.put("patient", age_years=0.25)
    peer.reads(140, 3)
    peer.reads(30, 3, "breathing")
    assert alarms(call) == []
    peer.reads(80, 3)
    peer.reads(None, 3, **PAUSE)
    assert alarms(call) == [("low", False, None), ("pause", False, None)]
