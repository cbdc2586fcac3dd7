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


@pytest.mark.parametrize(
    ("sign", "pattern"),
    [("breathing", "none"), ("breathing", "gasping"), ("pulse", "lost"), ("pulse", "unfound")],
)
def test_a_sign_of_arrest_raises_one_at_once_and_opens_the_questions(call, peer, sign, pattern):
    call.put("assessment", conscious=True, breathing_normally=True)
    danger = {"sign": sign, "quality": 0, "reason": "why", "details": {"pattern": pattern}}
    peer.reads(None, **danger)
    (alarm,) = (now := call.get())["alarms"]
    assert alarm["check_patient"]
    assert alarm["text"].endswith(": check the patient")
    assert "no pulse" not in alarm["text"].lower()
    assert now["assessment"] == {"conscious": None, "breathing_normally": None}
    assert now["cpr"] is None
    call.put("assessment", conscious=True, breathing_normally=True)
    peer.reads(None, 5, **danger)
    assert alarms(call) == [("pause", False, "ann")]
    assert call.get()["assessment"]["conscious"]
    peer.reads({"pulse": 80, "breathing": 16}[sign], 3, sign)
    assert alarms(call) == []
    peer.reads(None, **danger)
    assert alarms(call) == [("pause", False, None)]


@pytest.mark.parametrize(("conscious", "after"), [(True, None), (False, False)])
def test_an_alarm_takes_back_a_lone_yes_but_not_a_lone_no(call, peer, conscious, after):
    call.put("assessment", conscious=conscious)
    peer.reads(None, **PAUSE)
    assert call.get()["assessment"]["conscious"] is after


def test_an_uneven_pulse_in_the_normal_range_ends_no_alarm(call, peer):
    peer.reads(140, 3, details={"irregular": True})
    assert call.get()["alarms"][0]["text"].endswith("uneven, and may be faster")
    peer.reads(80, 5, details={"irregular": True})
    assert alarms(call) == [("high", False, None)]


def test_the_range_is_the_patients_own(call, peer):
    call.put("patient", age_years=0.25)
    peer.reads(140, 3)
    peer.reads(30, 3, "breathing")
    assert alarms(call) == []
    peer.reads(80, 3)
    peer.reads(None, 3, **PAUSE)
    assert alarms(call) == [("low", False, None), ("pause", False, None)]
