import base64
import contextlib
import csv
import hashlib
import io
import json
import re
import sqlite3
import warnings
import wave
import zipfile

import av
import numpy as np
import pytest
from fhir.resources.R4B.bundle import Bundle as StrictBundle
from fhirclient.models.bundle import Bundle
from hypothesis import given
from hypothesis import strategies as st
from pydantic_core import to_json

from control_protocol import api, media, recording
from control_protocol.patient import Patient
from sip_control.export import fhir, seal, sheets
from sip_control.export.contents import Contents
from sip_control.export.verify import CannotCheck, verify
from sip_control.store.database import FILE_NAME
from tests.sip_control.media.test_media import MARKER, packetize, video_call, vp8
from tests.support import PATIENCE_S, until
from tests.support.inputs import signals
from tests.support.peer import Peer, udp_socket
from tests.support.processes import Agent, Call, Server, run

PRESSURE = {"diastolic": 84, "systolic_low": 96, "systolic_high": 176, "calibrated": False}


def rows(packed, name):
    return list(csv.DictReader(io.StringIO(packed.read(name).decode("utf-8-sig"))))


def sound_of(packed):
    with wave.open(packed.open("audio.wav")) as wav:
        assert (wav.getnchannels(), wav.getframerate()) == (2, 16000)
        return np.frombuffer(wav.readframes(wav.getnframes()), "<i2").reshape(-1, 2)


def frames_of(packed, name):
    with av.open(io.BytesIO(packed.read(name))) as container:
        return list(container.decode(video=0))


def files_of(packed):
    return {name: packed.read(name) for name in packed.namelist()}


def repacked(path, files):
    with zipfile.ZipFile(path, "w") as packed, warnings.catch_warnings(action="ignore"):
        for name, data in files.items() if isinstance(files, dict) else files:
            packed.writestr(name, data)
    return path


@pytest.fixture(scope="module")
def exported(shared_server):
    """A short call with something of everything but video."""
    with Peer(shared_server.sip_port) as peer:
        call = peer.connect(shared_server)
        peer.talk(500)
        call.says(700, lambda: signals.level_at(peer.listen(), 700, 8000, 0.02) > 1200)
        peer.hello(simulated=True)
        peer.reads(71.6, waveform={"rate_hz": 2, "samples": [-5, 5]})
        peer.reads(None, 3, quality=0, reason="no finger on the lens")
        peer.reads(24, 1, "breathing", method="chest")
        peer.reads(136, 1, "pressure", unit="mmHg", method="transit time", details=PRESSURE)
        peer.reads(99, 1, "pressure", unit="mmHg", details={"experimental": True})
        call.post("dispatch", services=["ambulance"], priority="urgent").raise_for_status()
        call.post("hangup")
    call.post("notes", text="Door is open").raise_for_status()
    return call.export()


def test_both_voices_the_video_as_it_came_pictures_and_commands(server, chart_file, tmp_path):
    voice = signals.write_tone(tmp_path / "voice.wav", 440)
    heard = tmp_path / "heard.wav"
    flags = ("--camera", chart_file, "--microphone", voice, "--speaker", heard)
    with Agent(server.sip_port, "builtin", *flags):
        call = server.ringing().answer()
        call.sees()
        call.says(700, lambda: signals.has_pitch(signals.played(heard), 700))
        jpeg = call.jpeg(name := call.apply("snapshot"))
        call.apply("camera", False)
        call.by("sam").apply("zoom", 14)
        with server.socket(f"{call.path}/media") as console:
            call.apply("camera", True)
            sent = []
            while len(sent) < 10:
                if isinstance(frame := media.unpack(console.recv(PATIENCE_S)), media.Video):
                    sent.append(frame.data)
        call.post("hangup")
    packed = call.export()
    sound = sound_of(packed)
    assert [signals.strongest(side.tobytes())[0] for side in sound.T] == pytest.approx(
        [440, 700], abs=3
    )
    assert packed.read(f"images/{name}") == jpeg
    widths = [
        signals.square_width(frames_of(packed, video)[-1].to_ndarray(format="rgb24"))
        for video in ("video-1.webm", "video-2.webm")
    ]
    assert widths == pytest.approx([signals.SQUARE_PIXELS, 2 * signals.SQUARE_PIXELS], abs=4)
    with av.open(io.BytesIO(packed.read("video-2.webm"))) as container:
        assert [bytes(packet) for packet in container.demux(video=0)][:10] == sent
    with av.open(io.BytesIO(packed.read("video-2.webm"))) as container:
        samples = np.hstack([frame.to_ndarray()[0] for frame in container.decode(audio=0)])
    assert np.abs(np.fft.rfft(samples, 48000)).argmax() == pytest.approx(440, abs=3)
    commands = [row for row in rows(packed, "events.csv") if row["kind"] == "command"]
    assert [(row["by"], row["status"]) for row in commands][1:3] == [
        ("ann", "applied"),
        ("sam", "applied"),
    ]
    assert json.loads(packed.read("manifest.json"))["problems"] == []


@pytest.mark.parametrize(
    ("name", "codec", "options", "file"),
    [
        ("H264", "libx264", {"profile": "baseline"}, "video-1.mp4"),
        ("H264", "libx264", {"profile": "high", "bf": "3"}, "video-1.mp4"),
        ("H263-1998", "h263p", {"b": "500000"}, "video-1.mov"),
    ],
)
def test_a_softphones_video_is_exported_whole(server, peer, name, codec, options, file):
    packets, sprop = packetize(codec, options, "")
    with udp_socket() as udp:
        call = video_call(
            server, peer, udp, name, f"packetization-mode=1;{sprop}" * (name == "H264")
        )
        with server.socket(f"{call.path}/media") as console:
            for packet in packets:
                udp.sendto(packet, peer.ok.address_of("video"))
                if packet[1] & MARKER:
                    console.recv(PATIENCE_S)
    frames = frames_of(call.export(), file)
    assert len(frames) == 30
    assert abs(signals.square_width(frames[-1].to_ndarray(format="rgb24")) - 40) <= 2


def test_video_that_no_player_could_show_is_exported_as_it_was_recorded(server, peer):
    with udp_socket() as udp:
        call = video_call(server, peer, udp, "VP8")
        udp.sendto(vp8(1, keyframe=True), peer.ok.address_of("video"))
        call.event("Video started")
    packed = call.export()
    assert [name for name in packed.namelist() if name.startswith("video")] == []
    (entry,) = recording.read(io.BytesIO(packed.read("recording.rec")))
    assert entry.frame.data == bytes(3)


def test_the_vitals_are_fhir_r4_and_a_failure_is_no_number(exported):
    raw = json.loads(exported.read("fhir.json"))
    StrictBundle.model_validate(raw)
    patient, encounter, pulse, failed, breathing, pressure = Bundle(raw, strict=True).entry

    def coded(part):
        code, quantity = part.code.coding[0], part.valueQuantity
        assert (code.system, quantity.system) == ("http://loinc.org", "http://unitsofmeasure.org")
        return code.code, quantity.value, quantity.code

    assert coded(pulse.resource) == ("8867-4", 71.6, "/min")
    assert coded(breathing.resource) == ("9279-1", 24, "/min")
    systolic = pressure.resource.component[0].valueRange
    assert (systolic.low.value, systolic.high.value, systolic.low.code) == (96, 176, "mm[Hg]")
    assert "estimate, range 96–176" in pressure.resource.note[0].text
    assert failed.resource.valueQuantity is None
    assert failed.resource.dataAbsentReason.text == "no finger on the lens"
    about = (pulse.resource.subject.reference, pulse.resource.encounter.reference)
    assert about == (patient.fullUrl, encounter.fullUrl)
    assert pulse.resource.meta.security[0].code == "HTEST"


def test_the_report_and_the_sheets_tell_a_failure_from_a_number(exported):
    page = " ".join(re.sub("<[^>]*>", " ", exported.read("report.html").decode()).split())
    for said in (
        "SIMULATED",
        "Dispatched ambulance, urgent",
        "Pulse 72 /min",
        "it could not be measured: no finger on the lens",
        "Breathing 24 /min ▲ HIGH",
        "Heart rate, by sound Not measured",
        "96–176 mmHg",
        "Note by ann: Door is open",
    ):
        assert said in page
    assert "≈99" not in page
    assert "136/84" not in page
    assert [row["value"] for row in rows(exported, "vitals.csv")][:3] == ["71.6", "", ""]
    assert [row["sample"] for row in rows(exported, "waveforms.csv")] == ["-5", "5"]
    assert rows(exported, "access.csv")[-1]["action"] == "export"


@pytest.fixture
def written(exported):
    """Gives the observations and the rows of vitals.csv for some readings."""
    call = api.Call.model_validate_json(exported.read("call.json"))
    first = api.Vital.model_validate(json.loads(exported.read("vitals.json"))[0])

    def write(*readings, age_years=None):
        vitals = [first.model_copy(update=reading) for reading in readings]
        about = call.model_copy(update={"patient": Patient(age_years=age_years)})
        raw = json.loads(to_json(fhir.bundle(about, vitals)))
        StrictBundle.model_validate(raw)
        sheet = dict(sheets.of(Contents(about, [], vitals, [])))["vitals.csv"].decode("utf-8-sig")
        observations = [entry["resource"] for entry in raw["entry"][2:]]
        return observations, list(csv.DictReader(io.StringIO(sheet)))

    return write


def codes(*concepts):
    return [coding["code"] for concept in concepts for coding in concept["coding"]]


def test_only_a_real_cuff_is_exported_as_an_ordinary_pressure(written):
    guess = {"sign": "pressure", "value": 136, "unit": "mmHg", "details": PRESSURE}
    anchored = guess | {"details": PRESSURE | {"calibrated": True}}
    cuff = guess | {"sign": "cuff_pressure", "details": {"diastolic": 84, "device": True}}
    (*estimates, real), sheet = written(guess, anchored, cuff)
    assert not re.search("loinc|vital-signs", json.dumps(estimates))
    assert "valueQuantity" not in json.dumps(estimates[0])
    methods = codes(*(estimate["method"] for estimate in estimates))
    assert methods == ["uncalibrated-estimate", "calibrated-estimate"]
    parts = real["component"]
    assert codes(real["code"], *(part["code"] for part in parts)) == ["85354-9", "8480-6", "8462-4"]
    assert [part["valueQuantity"]["value"] for part in parts] == [136, 84]
    cells = [(row["value"], row["diastolic"], row["systolic_low"]) for row in sheet]
    assert cells == [("", "", "96"), ("136", "84", "96"), ("136", "84", "")]


def test_an_estimate_from_before_a_childs_age_was_entered_is_withdrawn(written):
    guess = {"sign": "pressure", "value": 136, "unit": "mmHg", "details": PRESSURE}
    (withdrawn, by_cuff), _ = written(guess, guess | {"method": "cuff"}, age_years=4)
    assert "only for adults" in withdrawn["dataAbsentReason"]["text"]
    assert ("component" in withdrawn, "component" in by_cuff) == (False, True)


def test_an_uneven_pulse_is_exported_as_abnormal_with_its_note(written):
    (pulse,), (row,) = written({"note": "may be faster", "details": {"irregular": True}})
    assert codes(*pulse["interpretation"]) == ["A", "irregular"]
    assert "may be faster" in pulse["note"][0]["text"]
    assert (row["irregular"], row["note"]) == ("True", "may be faster")


def test_each_change_of_pattern_is_exported_with_its_reason(written):
    patterns = ["unfound", "lost", "gasping", "none"]
    readings = [{"value": None, "reason": f"why {p}", "details": {"pattern": p}} for p in patterns]
    observations, sheet = written(*readings, readings[-1])
    assert [o["dataAbsentReason"]["text"] for o in observations] == [f"why {p}" for p in patterns]
    assert [codes(*o["interpretation"])[-1] for o in observations] == [
        f"pattern-{p}" for p in patterns
    ]
    assert [row["pattern"] for row in sheet] == [*patterns, "none"]


def test_compressions_are_no_heart_rate(written):
    (rate,), _ = written({"sign": "compressions", "value": 110})
    assert codes(rate["code"], *rate["category"]) == ["compression-rate", "procedure"]
    assert rate["valueQuantity"]["value"] == 110


@given(st.text(alphabet=" \t\r\n;,\"'=+-@\uff1da1"), st.sampled_from(",;\t"))
def test_no_cell_starts_a_formula_whatever_the_spreadsheet_splits_on(text, separator):
    csv.writer(sheet := io.StringIO()).writerow(["1", sheets.as_text(text), sheets.as_text(text)])
    for row in csv.reader(io.StringIO(sheet.getvalue(), newline=""), delimiter=separator):
        assert not any(cell.lstrip(" ").startswith(tuple("=+-@\uff1d")) for cell in row)
    assert sheets.as_text(text).replace("'", "") == text.replace("'", "")


def test_verify_notices_every_changed_missing_or_added_file(exported, tmp_path):
    files, path = files_of(exported), tmp_path / "call.zip"
    assert verify(repacked(path, files | {"images/": b""})).problems == []
    for name, data in files.items():
        if name != "manifest.json":
            assert verify(repacked(path, files | {name: data + b" "})).problems == [
                f"{name} was changed"
            ]
            others = {other: files[other] for other in files.keys() - {name}}
            assert verify(repacked(path, others)).problems == [f"{name} is missing"]
    assert verify(repacked(path, files | {"x/y.txt": b""})).problems == ["x/y.txt was added"]
    twice = [("call.json", b"{}"), *files.items()]
    assert verify(repacked(path, twice)).problems == ["call.json is in it 2 times"]


def test_no_byte_of_the_manifest_can_change_unseen(exported, tmp_path):
    files = files_of(exported)
    manifest = files["manifest.json"]
    for place in [*range(0, len(manifest), 7), manifest.rindex(b"==") - 1]:
        changed = manifest[:place] + bytes([manifest[place] + 1]) + manifest[place + 1 :]
        with contextlib.suppress(CannotCheck):
            assert verify(repacked(tmp_path / "x.zip", files | {"manifest.json": changed})).problems


@pytest.mark.timeout(300)  # It starts several programs in turn.
def test_a_forger_cannot_strip_the_signature_or_pass_off_their_own(server, exported, tmp_path):
    files, key = files_of(exported) | {"vitals.json": b"[]"}, server.data / "signing.pub"
    manifest = json.loads(files["manifest.json"])
    manifest["sha256"]["vitals.json"] = hashlib.sha256(b"[]").hexdigest()
    del manifest["signature"], manifest["key"]
    stripped = files | {"manifest.json": json.dumps(manifest | {"version": 1})}
    assert "signature does not hold" in run("verify", repacked(tmp_path / "a.zip", stripped)).stdout
    forged = repacked(tmp_path / "b.zip", files | {"manifest.json": seal.Signer().sign(manifest)})
    assert "add --key" in run("verify", forged).stdout
    checked = run("verify", forged, "--key", key)
    assert (checked.returncode, "not by the one that was asked for" in checked.stdout) == (1, True)
    genuine = repacked(tmp_path / "c.zip", files_of(exported))
    assert run("verify", genuine, "--key", server.expect(r"^Key +(\w+)")[1]).returncode == 0
    assert server.http.get("/api/signing-key").content == key.read_bytes()
    assert (server.data / "signing.key").stat().st_mode & 0o077 == 0
    assert base64.b64decode(json.loads(exported.read("manifest.json"))["key"]) in base64.b64decode(
        key.read_text().splitlines()[1]
    )


def test_an_export_from_before_signatures_still_verifies(tmp_path):
    files = {"call.json": b"{}", "events.json": b"[]", "images/a.jpg": b"x"}
    hashes = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    files["manifest.json"] = json.dumps(
        {"format": "firstminute-call", "version": 1, "sha256": hashes}
    )
    checked = run("verify", path := repacked(tmp_path / "old.zip", files))
    assert (checked.returncode, "before exports were signed" in checked.stdout) == (0, True)
    assert verify(path, "0" * 64).problems
    assert verify(repacked(path, files | {"call.json": b"[]"})).problems == [
        "call.json was changed"
    ]
    path.write_bytes(path.read_bytes()[:-30])
    cut = run("verify", path)
    assert (cut.returncode, "is damaged" in cut.stderr) == (1, True)


def test_a_record_changed_in_the_store_is_not_vouched_for(tmp_path):
    with Server(tmp_path) as server, Peer(server.sip_port) as peer:
        call = peer.connect(server)
        peer.talk(500)
        until((server.data / "recordings" / f"{call.id}.rec").exists)
        peer.ask("BYE")
    with sqlite3.connect(server.data / FILE_NAME) as database:
        database.execute("UPDATE events SET text = 'Answered by bob' WHERE id = 2")
    with (server.data / "recordings" / f"{call.id}.rec").open("r+b") as file:
        file.truncate(500)
    with Server(tmp_path) as server:
        packed = Call(server, call.id).export()
    assert verify(repacked(tmp_path / "call.zip", files_of(packed))).problems == [
        "the stored timeline was changed, at its event 2",
        "the stored sound and video are not all that was recorded",
    ]
    assert b"Damaged record" in packed.read("report.html")
