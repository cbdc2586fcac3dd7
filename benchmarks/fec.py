"""What Opus's FEC gains under simulated random loss, for speech and for heart sounds.

Run with `python -m benchmarks.fec`. The speech is the greeting that Linphone installs.
"""

import wave

import numpy as np
from scipy import signal

from benchmarks.tables import heading, row, spread
from benchmarks.vital_signs.report import data
from sip_stack.streams.codecs import OPUS, Decoder, Encoder
from sip_stack.streams.rtp import MAX_CONCEALED, PACKET_S
from tests.support.inputs import murmurs, recordings
from tests.support.lossy import has_fec
from vital_signs.playback import instruments

SPEECH = "/usr/share/sounds/linphone/hello16000.wav"
LOSSES_PERCENT, SEEDS = (0, 5, 10, 20), range(9)
FRAME = round(PACKET_S * OPUS.rate_hz)
DELAY = 104  # Samples that libopus looks ahead by.
BANDS_HZ = np.geomspace(150, 7000, 16)


def encode(samples, loss_percent):
    encoder = Encoder(OPUS)
    encoder.expect_loss(loss_percent)
    frames = samples[: len(samples) // FRAME * FRAME].astype("<i2").reshape(-1, FRAME)
    return [encoder.encode(frame.tobytes()) for frame in frames]


def carry(packets, loss_percent, seed):
    """What is heard, and the share of the lost packets that the next one had a copy of."""
    is_lost = np.random.default_rng(seed).random(len(packets)) < loss_percent / 100
    is_lost[[0, -1]] = False
    decoder, pcm, gap, recovered = Decoder(OPUS), b"", 0, 0
    for packet, lost in zip(packets, is_lost, strict=True):
        if lost:
            gap += 1
            continue
        if gap > MAX_CONCEALED:
            pcm += bytes(2 * FRAME * gap)
        elif gap:
            pcm += decoder.conceal(gap, packet)
            recovered += has_fec(packet)
        pcm, gap = pcm + decoder.decode(packet), 0
    return np.frombuffer(pcm, "<i2")[DELAY:].astype(float), recovered / max(1, is_lost.sum())


def damaged_share(spoken, heard):
    """Of the frames with speech in them, those whose spectrum is off by more than 6 dB."""

    def levels_db(samples):
        hz, _, power = signal.spectrogram(samples[: len(heard)], OPUS.rate_hz, "hann", FRAME, 0)
        return 10 * np.log10(np.add.reduceat(power, np.searchsorted(hz, BANDS_HZ))[:-1] + 1e-3)

    wanted, got = levels_db(spoken), levels_db(heard)
    is_speech = wanted.max(0) > wanted.max() - 30
    return np.mean(np.sqrt(np.mean((wanted - got) ** 2, 0))[is_speech] > 6)


def speech():
    with wave.open(SPEECH) as file:
        spoken = np.frombuffer(file.readframes(file.getnframes()), "<i2").astype(float)
    columns = ("FEC", "kbit/s", "Lost packets recovered, %", "Speech frames damaged, %")
    heading(f"Speech: median (lowest–highest) of {len(SEEDS)} runs", "Loss", *columns)
    for loss in LOSSES_PERCENT:
        for expected in sorted({0, loss}):
            packets = encode(spoken, expected)
            runs = [carry(packets, loss, seed) for seed in SEEDS]
            kbps = 8 * np.mean([len(packet) for packet in packets]) / PACKET_S / 1000
            recovered = spread([100 * share for _, share in runs], ".0f")
            damaged = spread([100 * damaged_share(spoken, heard) for heard, _ in runs], ".1f")
            row(f"{loss}%", "on" if expected else "off", f"{kbps:.0f}", recovered, damaged)


def hearts():
    patients = list(murmurs.cinc2016(data() / "cinc2016-heart-sounds"))[::3]
    sounds = [murmurs.at_8_khz(murmurs.sound(path)) for path, _ in patients]
    references = np.array([60 / np.diff(s1_s).mean() for _, s1_s in patients])
    title = f"Heart sounds: every third patient of cinc2016-heart-sounds, {len(patients)} files"
    heading(title, "Loss", "FEC", "Given a rate", "Of those, off by more than 10%")
    for loss, expected in ((0, 0), (10, 0), (10, 10)):
        rates = []
        for seed, sound in enumerate(sounds):
            packets = encode(32767 * signal.resample_poly(sound, 2, 1), expected)
            stream = murmurs.timed(carry(packets, loss, seed)[0], OPUS.rate_hz)
            rates.append(recordings.readings(instruments.heart(), None, stream)[0].value)
        errors = np.abs(np.array(rates, float) / references - 1)
        row(
            f"{loss}%", "on" if expected else "off", np.isfinite(errors).sum(), (errors > 0.1).sum()
        )


if __name__ == "__main__":
    speech()
    hearts()
