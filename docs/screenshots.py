"""Takes every screenshot of the manual, from the real console with simulated callers.

Run with `make screenshot`.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

from PIL import Image

from caller_agent.hardware import simulated
from caller_agent.hardware.simulated import SimulatedVoice
from control_protocol import geometry
from dispatcher_gui.windows.dispatch import DispatchDialog
from dispatcher_gui.windows.invitation import Invitation
from dispatcher_gui.windows.replay import Replay
from tests.support.browser import Phone, chromium, write_y4m
from tests.support.console import Ear, Seat
from tests.support.inputs import patients
from tests.support.peer import Peer
from tests.support.processes import Agent, Call, Process, Server

DOCS = Path(__file__).parent
SMALL_SCREEN = (1366, 740)  # What a 1366×768 display leaves under a title bar.
PLACE = (33.2075, -97.1526)
FAST_PULSE = (
    "import sys; from caller_agent import simulated; from firstminute.cli import main;"
    "simulated.PULSE_BPM = 132; sys.exit(main())"
)


def save(seat, window, name):
    seat.until(lambda: not seat.desk.notice.isVisible())
    path = DOCS / f"{name}.png"
    assert window.grab().save(str(path)), f"cannot save {path}"
    print(f"Saved {path.relative_to(DOCS.parent)}")


def dial(server, callers, name):
    peer = callers.enter_context(Peer(server.sip_port))
    peer.local = f'"{name}" {peer.local}'
    peer.invite()
    return peer


def a_patient(server, seat, callers):
    desk = seat.desk
    flags = [f"--{part}=simulated" for part in ("camera", "microphone", "motion")]
    flags += ["--name=Simulated patient", "--user=alice", f"--location={PLACE[0]},{PLACE[1]},25"]
    with Agent(server.sip_port, "builtin", *flags, command=[sys.executable, "-c", FAST_PULSE]):
        seat.click(desk.header.answer)
        seat.sees()
        call = Call(server, desk.selected)
        save(seat, seat.window, "guide/questions")
        seat.press("PgUp")
        seat.press("PgUp")
        seat.click(desk.controls.buttons["snapshot"])
        seat.click(desk.header.age)
        seat.reply("58")
        seat.press("Alt+N")
        seat.type("Found on the floor; a pill bottle is beside them")
        seat.click(desk.header.dispatch)
        dialog = seat.opened(DispatchDialog)
        dialog.services["ambulance"].setChecked(True)
        seat.click(dialog.confirm)
        seat.until(lambda: desk.pictures.view.image)
        seat.click(desk.vitals.pressure.measure)
        seat.until(lambda: len(desk.pulse.trend.values) > 12, 60)
        seat.until(lambda: "Estimate" in desk.vitals.pressure.detail.text())
        waiting = dial(server, callers, "Simulated silent caller")
        seat.until(lambda: desk.queue.heading.text() == "1 WAITING")
        seat.until(lambda: not desk.bar.alarm.property("tone"))
        save(seat, seat.window, "console")
        seat.click(desk.header.hang_up)
        seat.shows(call, "ended")
    return waiting


def a_silent_caller(seat, peer):
    desk = seat.desk
    seat.press("F2")
    peer.acknowledge(peer.expect(200))
    peer.hello(controls=["locate", "speaker", "volume"], sharing="audio", simulated=True)
    civic = {"HNO": "12", "RD": "Example", "STS": "Street", "A3": "Exampletown"}
    for bearing_deg, away_m in ((250, 190), (240, 130), (215, 70), (0, 0)):
        lat, lon = geometry.travel(PLACE, bearing_deg, away_m)
        axes = {"semi_major_m": 70, "semi_minor_m": 30, "orientation_deg": 120}
        shape = {"kind": "ellipse", "points": [[lat, lon]], **axes}
        where = {"lat": lat, "lon": lon, "radius_m": 70, "shape": shape, "civic": civic}
        peer.say(type="location", location=where)
    seat.until(desk.chat.quick.isEnabled)
    seat.press("Alt+1")
    peer.respond(peer.expect("MESSAGE"), 200)
    seat.logged("ann wrote")
    peer.ask("MESSAGE", "cant talk. walking home, someone is following", "text/plain")
    seat.logged("cant talk")
    seat.press("Esc")
    save(seat, seat.window, "guide/silent")
    seat.click(desk.header.hang_up)
    peer.respond(peer.expect("BYE"), 200)


def afterwards(seat):
    desk, history = seat.desk, seat.desk.doings.history
    seat.click(desk.bar.history)
    seat.until(lambda: len(history.results.things) == 3)
    history.results.setCurrentItem(history.results.topLevelItem(1))
    history.resize(1100, 260)
    save(seat, history, "guide/past-calls")
    seat.click(history.replay)
    replay = seat.opened(Replay)
    replay.player.seek(replay.player.length_s - 3)
    seat.until(
        lambda: replay.pictures.view.image and len(replay.vitals.tiles["pulse"].trend.values) > 8
    )
    save(seat, replay, "guide/replay")
    replay.close()
    seat.click(desk.bar.supervise)
    supervision = desk.doings.supervision
    seat.until(lambda: supervision.accesses.things and supervision.people.things)
    seat.until(supervision.counts.text)
    save(seat, supervision, "guide/supervise")
    seat.click(desk.bar.keys)
    save(seat, desk.key_sheet, "guide/keys")


def the_page(server, seat, callers, folder):
    """Chromium's camera plays a drawn scene."""
    desk, shots = seat.desk, []
    scene = simulated.SimulatedCamera().shots()
    camera = write_y4m(folder / "scene.y4m", [next(scene).frame.to_ndarray(format="rgb24")] * 2)
    peer = dial(server, callers, "Simulated voice caller")
    seat.click(desk.header.answer)
    peer.acknowledge(peer.expect(200))
    seat.click(desk.arrest.questions.skip)
    seat.click(desk.header.invite)
    invitation = seat.opened(Invitation)
    save(seat, invitation, "guide/link")
    call, url = Call(server, desk.selected), invitation.url.text()
    with (
        chromium(camera) as browser,
        Phone(browser, url) as first,
        Phone(browser, url, locale="es") as second,
        Phone(browser, url, allowed=["geolocation"]) as third,
    ):
        shots.append(first.page.screenshot())
        first.tap("Share video").shows("Sharing: live video")
        seat.sees()
        call.post("text", text="Help is on its way. Is he breathing?")
        first.write("I think so")
        first.shows("Help is on its way")
        call.event("I think so")
        shots.append(first.page.screenshot())
        second.tap("Solo fotos").shows("Compartiendo: fotos")
        seat.until(lambda: desk.controls.phones.itemText(2).endswith("pictures"))
        seat.sees()
        save(seat, seat.window, "guide/phones")
        call.put("steered", phone="page-2")
        call.apply("measure", "pulse")
        second.shows("Cubra toda la lente")
        shots.append(second.page.screenshot())
        third.tap("Share video").shows("The camera is blocked")
        third.shows("Sharing: location")
        shots.append(third.page.screenshot())
        call.post("cpr")
        first.shows("CPR: push hard")
        shots.append(first.page.screenshot())
    sheet = Image.new("RGB", (len(shots) * 376 - 16, 640), "white")
    for place, shot in enumerate(shots):
        sheet.paste(Image.open(io.BytesIO(shot)), (376 * place, 0))
    sheet.save(DOCS / "guide/page.png")
    call.post("hangup")


def a_wearer(server, seat, folder):
    desk, course = seat.desk, [(0, 110, 38.9, 100), (8, 110, 38.9, 100), (9, 158, 39.1, 96)]
    (folder / "wearer.csv").write_bytes(b"".join(patients.sensor_lines(course, 90)))
    flags = [f"--{whom}=sip:911@127.0.0.1:{server.sip_port}" for whom in ("call", "clinician")]
    flags += ["--name=Simulated", "--countdown=1", "--microphone=none", "--speaker=none"]
    with Process("monitor", folder / "wearer.csv", *flags, f"--location={PLACE[0]},{PLACE[1]},25"):
        seat.until(desk.header.answer.isVisible, 40)
        seat.click(desk.header.answer)
        seat.click(desk.arrest.questions.skip)
        curve = desk.vitals.wearable.waveform.curve
        seat.until(lambda: curve.getData()[0] is not None and len(curve.getData()[0]) > 600)
        seat.until(lambda: desk.bar.alarm.text() and not desk.bar.alarm.property("tone"))
        save(seat, seat.window, "guide/wearable")


def an_arrest(server, seat):
    desk, cpr = seat.desk, seat.desk.arrest.cpr
    flags = ("--camera=simulated", "--microphone=simulated", "--name=Simulated bystander")
    with Agent(server.sip_port, "builtin", *flags, f"--location={PLACE[0]},{PLACE[1]},25"):
        seat.click(desk.header.answer)
        seat.sees()
        for key in ("PgDown", "PgDown"):
            seat.press(key)
        for _ in range(2):
            seat.click(cpr.next)
        seat.until(lambda: "FASTER" in cpr.verdict.text())
        save(seat, seat.window, "guide/cpr")
        seat.click(desk.header.hang_up)
        seat.until(lambda: desk.call.ended_at)


def main():
    (DOCS / "guide").mkdir(exist_ok=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(Path(folder)) as server,
        contextlib.ExitStack() as callers,
    ):
        with Seat(server.url, SimulatedVoice(), Ear()) as seat:
            seat.window.resize(*SMALL_SCREEN)
            an_arrest(server, seat.log_in())
            peer = a_patient(server, seat, callers)
            a_silent_caller(seat, peer)
        with Seat(server.url, SimulatedVoice(), Ear()) as seat:
            afterwards(seat.log_in("sam"))
        with Seat(server.url, SimulatedVoice(), Ear()) as seat:
            seat.window.resize(*SMALL_SCREEN)
            the_page(server, seat.log_in(), callers, Path(folder))
            a_wearer(server, seat, Path(folder))


if __name__ == "__main__":
    main()
