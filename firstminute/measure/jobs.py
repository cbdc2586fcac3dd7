"""Which instrument the options ask for, and which streams of which files it is to get."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from control_protocol.messages import first_problem
from control_protocol.patient import CuffReading, Deflation, Patient
from firstminute.errors import UsageError
from vital_signs.files.recording import Recording
from vital_signs.files.source import Blocks, FileError, Progress, Sensor
from vital_signs.playback import instruments, pictures
from vital_signs.playback.compressions import SENSORS, compressions
from vital_signs.pressure import estimator
from vital_signs.pressure.cuff import Cuff
from vital_signs.pressure.formulas import Body, Pressures

_SENSORS = {
    "pulse": [Sensor.FINGER],
    "breathing": [Sensor.MOTION, Sensor.FINGER],
    "heart-sounds": [Sensor.SOUND],
    "pressure": [Sensor.FINGER, Sensor.SOUND],
    "compressions": SENSORS,
}
_ON_PICTURES = {
    "face-pulse": pictures.face_pulse,
    "blinks": pictures.blinking,
    "blur": pictures.blurring,
}
_METHODS = {
    "transit": estimator.TRANSIT,
    "camera": estimator.CAMERA,
    "cuff": estimator.CUFF,
    "shape": estimator.SHAPE,
}
_FOR_PRESSURE = ("sounds", "method", "calibrate", "cuff", "cuff_curve", "age", "height", "weight")


@dataclass
class Job:
    design: instruments.Design
    sensor: Sensor  # Of the first stream.
    streams: list[Blocks]
    progress: Progress


class Planner:
    def __init__(self, args: Namespace) -> None:
        self._args = args
        self._sounds: str | None = args.sounds
        self.files: list[str] = args.files
        for what, options in (("pressure", _FOR_PRESSURE), ("breathing", ("belly",))):
            if args.what != what and (used := [o for o in options if getattr(args, o) is not None]):
                raise UsageError(f"--{used[0].replace('_', '-')} goes with `measure {what}`")
        if (args.belly or args.sounds) and len(self.files) > 1:
            raise UsageError("--belly and --sounds go with one FILE, recorded at the same time")
        if args.what == "pressure":
            self._patient = _patient(args)
            self._pair_up()

    def plan(self, name: str) -> Job:
        args = self._args
        wanted = [Sensor.MOTION] if args.belly else _SENSORS.get(args.what, [Sensor.PICTURE])
        recording = Recording(Path(name), wanted, args.rate)
        sensor = recording.sensors[0]
        streams = [recording.blocks(sensor)]
        if args.what == "pressure":
            design = self._plan_pressure(recording, streams)
        elif args.what in _ON_PICTURES:
            design = _ON_PICTURES[args.what]()
        elif args.what == "compressions":
            design = compressions(sensor, in_windows=args.window is not None)
        elif args.what == "breathing":
            design = instruments.breathing(sensor, with_belly=bool(args.belly))
            streams += [self._second(args.belly, Sensor.MOTION)] if args.belly else []
        else:
            design = instruments.pulse() if args.what == "pulse" else instruments.heart()
        return Job(design, sensor, streams, recording.progress)

    def _pair_up(self) -> None:
        """A finger's recording and one of sound alone are one measurement."""
        if len(self.files) == 2:
            with contextlib.suppress(FileError):
                held = [Recording(Path(f), _SENSORS["pressure"]).sensors for f in self.files]
                if held.count([Sensor.SOUND]) == 1:
                    index = held.index([Sensor.SOUND])
                    self._sounds, self.files = self.files[index], [self.files[1 - index]]

    def _plan_pressure(self, recording: Recording, streams: list[Blocks]) -> instruments.Design:
        args, has_sound = self._args, bool(self._sounds) or Sensor.SOUND in recording.sensors
        if Sensor.FINGER not in recording.sensors:
            raise FileError("it holds only sound; give a finger's video or trace with it")
        possible = {
            "cuff": args.cuff,
            "transit": has_sound,
            "camera": args.calibrate and args.age and args.height and args.weight,
            "shape": True,
        }
        method = _METHODS[args.method or next(name for name, can in possible.items() if can)]
        if method == estimator.TRANSIT and self._sounds:
            streams.append(self._second(self._sounds, Sensor.SOUND))
        elif method == estimator.TRANSIT and has_sound:
            streams.append(recording.blocks(Sensor.SOUND))
        elif method == estimator.TRANSIT:
            raise FileError("it has no heart sounds; give them with --sounds")
        return instruments.pressure(self._patient, method)

    def _second(self, name: str, sensor: Sensor) -> Blocks:
        try:
            for block in Recording(Path(name), [sensor], self._args.rate).blocks(sensor):
                yield block._replace(times_s=block.times_s + self._args.offset)
        except FileError as error:
            raise FileError(f"{name}: {error}") from error


@contextlib.contextmanager
def _checking(option: str, form: str) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        raise UsageError(f"{option}: {first_problem(error)}") from error
    except ValueError as error:
        raise UsageError(f"{option} takes {form}") from error


def _patient(args: Namespace) -> estimator.PressureEstimator:
    with _checking("the patient", "years, cm and kg"):
        described = Patient(age_years=args.age, height_cm=args.height, weight_kg=args.weight)
    patient = estimator.PressureEstimator(Body.if_known(**described.model_dump()))
    if args.calibrate:
        with _checking("--calibrate", "SYSTOLIC/DIASTOLIC, such as 120/80"):
            systolic, diastolic = map(float, args.calibrate.split("/"))
            reading = CuffReading(systolic=systolic, diastolic=diastolic)
        patient.calibrate(Pressures(reading.systolic, reading.diastolic), 0)
    if args.cuff:
        with _checking("--cuff", "mmHg, and --cuff-curve three numbers, such as -0.064,5.6,0.87"):
            curve = args.cuff_curve and [float(part) for part in args.cuff_curve.split(",")]
            deflation = Deflation.model_validate({"start_mmhg": args.cuff, "curve": curve})
        patient.deflate(Cuff(deflation.start_mmhg, deflation.curve or Cuff.curve), args.cuff_at)
    return patient
