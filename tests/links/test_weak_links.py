"""A caller's video and pictures on a link that is too narrow for them."""

import time

import numpy as np
import pytest

from control_protocol.messages import preview_name
from tests.support import until
from tests.support.console import Seat
from tests.support.links import Link, scene
from tests.support.links.calls import call_over, voice_in

#: Its round trip is short, so the first budget is far too high.
NARROW = Link(300e3, 2e6, round_trip_s=0.02, jitter_s=0.005, loss=0.02)
PATIENT = "command_timeout_s = 60\ndead_call_s = 600\n"
SLOW_S = 90


def slowly(attempt):
    return until(attempt, SLOW_S, lambda: time.sleep(0.2))


def names(call):
    return [image["name"] for image in call.get("images")]


def sees_more(trial):
    start_s = time.monotonic()
    slowly(lambda: len(trial.watcher.frames_since(start_s)) > 5)


@pytest.mark.parametrize("who", ["builtin", "page"])
def test_video_and_pictures_give_way_to_the_voice_and_outlast_a_move(network, tmp_path, who):
    network.shape(NARROW)
    with call_over(network, who, tmp_path, config=PATIENT) as trial:
        call, passed = trial.call, []

        def is_voice_clear_beside_video():
            passed.extend(network.passages())
            lately = [p for p in passed if p.at_s > time.monotonic() - 4]
            loss, delays_s = voice_in(lately)
            has_video = len(trial.watcher.frames_since(time.monotonic() - 4)) > 8
            return has_video and loss < 0.05 and np.percentile(delays_s, 95) < 0.15

        slowly(lambda: (call.get()["quality"].get("link") or {}).get("is_limit"))
        slowly(is_voice_clear_beside_video)
        assert call.get()["quality"]["link"]["budget_kbps"] < 400
        assert call.event("The caller's link is weak")

        name = call.apply("snapshot")
        assert slowly(lambda: names(call)) == [preview_name(name)]
        network.move()
        assert call.apply("rotation", 0) == 0
        network.shape("lte")
        sees_more(trial)
        slowly(lambda: name in names(call))
        assert call.get()["state"] == "active"
        assert not [e for e in call.get("events") if e["text"] == "Video stopped"]
        report = call.export().read("report.html").decode()
    seen = scene.decode(frame for _, frame in trial.watcher.video)
    assert min(width for width, _ in seen) < 640
    assert not any(is_garbled for _, is_garbled in seen)
    assert report.count("data:image/jpeg") == 1


def test_video_goes_on_after_a_move_from_a_fast_link_to_a_very_slow_one(network, tmp_path):
    with call_over(network, "builtin", tmp_path, config=PATIENT) as trial:
        sees_more(trial)
        network.shape("edge")
        network.move()
        slowly(lambda: (trial.call.get()["quality"]["link"]["budget_kbps"] or 1e9) < 100)
        start_s = time.monotonic() + 2
        until(lambda: trial.watcher.frames_since(start_s), 25)


def test_a_link_that_proves_slow_only_under_a_picture_still_gets_a_preview(network, tmp_path):
    network.shape(NARROW)
    with call_over(network, "builtin", tmp_path, share="pictures", config=PATIENT) as trial:
        trial.call.when(lambda call: call["device"])
        name = trial.call.apply("snapshot")
        assert slowly(lambda: names(trial.call))[0] == preview_name(name)


def test_a_pages_heart_sounds_stop_where_the_voice_has_no_room_beside_them(network, tmp_path):
    with call_over(network, "page", tmp_path, share="pictures", config=PATIENT) as trial:
        trial.call.when(lambda call: call["device"])
        trial.call.apply("measure", "heart_sounds")
        network.shape(Link(100e3, 2e6, 0.02))
        slowly(lambda: any("too weak for heart" in e["text"] for e in trial.call.get("events")))


def test_a_garbled_frame_would_be_noticed(network, tmp_path):
    with call_over(network, "builtin", tmp_path) as trial:
        slowly(lambda: len(trial.watcher.video) > 60)
    frames = [frame for n, (_, frame) in enumerate(trial.watcher.video) if n % 10 or frame.keyframe]
    assert any(is_garbled for _, is_garbled in scene.decode(frames))


@pytest.mark.parametrize("who", ["pjsua2", "page"])
def test_media_passes_a_firewall_that_opens_only_the_configured_ports(network, tmp_path, who):
    if who == "pjsua2":
        pytest.importorskip("pjsua2")
    network.block("iifname tower udp dport != { 5060, 20000-20009, 21000-21003 }")
    ports = "rtp_ports = [20000, 20009]\nwebrtc_ports = [21000, 21003]"
    with call_over(network, who, tmp_path, "--sip-port=5060", config=ports) as trial:
        sees_more(trial)
        assert slowly(lambda: trial.watcher.sound)


def test_the_desk_says_that_the_link_is_the_limit_and_swaps_a_preview(network, tmp_path):
    network.shape(NARROW)
    with call_over(network, "builtin", tmp_path, config=PATIENT) as trial:
        server = trial.call.server
        with Seat(server.url, trust=server.trust) as seat:
            desk = seat.log_in().desk
            seat.shows(trial.call)
            seat.until(lambda: "The caller's link is weak" in desk.video.limit.text(), SLOW_S)
            trial.call.apply("snapshot")
            seat.until(lambda: "PREVIEW" in desk.pictures.caption.text(), SLOW_S)
            network.shape("clear")
            seat.until(lambda: "1632×1224" in desk.pictures.caption.text(), SLOW_S)
            assert desk.pictures.strip.count() == 1
            seat.until(lambda: not desk.video.limit.isVisible(), SLOW_S)
