"""Sounds, pictures and videos with known contents, and ways to measure them."""

import io
import wave
from fractions import Fraction

import av
import numpy as np
from PIL import Image

RATE_HZ = 16000
GREY = 100
SQUARE_PIXELS = 80


def tone(pitch_hz, seconds=1.0, rate_hz=RATE_HZ, amplitude=4000):
    time_s = np.arange(round(seconds * rate_hz)) / rate_hz
    return (amplitude * np.sin(2 * np.pi * pitch_hz * time_s)).astype("<i2").tobytes()


def write_tone(path, pitch_hz, rate_hz=RATE_HZ, seconds=1):
    with wave.open(str(path), "wb") as wav:
        wav.setparams((1, 2, rate_hz, 0, "NONE", ""))
        wav.writeframes(tone(pitch_hz, seconds, rate_hz))
    return path


def strongest(pcm, rate_hz=RATE_HZ):
    """The pitch and the amplitude of a steady tone."""
    samples = np.frombuffer(pcm, "<i2", len(pcm) // 2).astype(float)
    if len(samples) < rate_hz / 10:
        return 0, 0
    pitch_hz = np.abs(np.fft.rfft(samples)).argmax() * rate_hz / len(samples)
    return pitch_hz, np.sqrt(2 * np.mean(samples**2))


def is_tone(pcm, pitch_hz, amplitude=4000, rate_hz=RATE_HZ):
    """Whether the last quarter second is this tone."""
    found_hz, found = strongest(pcm[-rate_hz // 2 :], rate_hz)
    return abs(found_hz - pitch_hz) <= 8 and abs(found - amplitude) < 0.12 * amplitude


def has_pitch(pcm, pitch_hz, rate_hz=RATE_HZ):
    """As `is_tone`, for phones that set the level themselves."""
    found_hz, amplitude = strongest(bytes(pcm[-rate_hz // 2 :]), rate_hz)
    return abs(found_hz - pitch_hz) <= 8 and amplitude > 300


def played(path):
    pcm = path.read_bytes()[44:] if path.exists() else b""
    return pcm[: len(pcm) // 2 * 2]


def chart(width=640, height=480):
    """Grey, with a white square in the middle and a red patch at the top left."""
    pixels = np.full((height, width, 3), GREY, np.uint8)
    half = SQUARE_PIXELS * width // 640 // 2
    pixels[height // 2 - half : height // 2 + half, width // 2 - half : width // 2 + half] = 250
    pixels[: height // 6, : width // 8] = (170, 70, 70)
    return pixels


def busy_chart(number):
    """320×240, with texture sliding by along its top and bottom, so that frames take packets."""
    pixels = chart(320, 240)
    texture = np.random.default_rng(0).integers(0, 256, (8, 40, 3)).repeat(8, 0).repeat(8, 1)
    pixels[:64] = pixels[-64:] = np.roll(texture, 11 * number, axis=1)
    return pixels


def square_width(pixels):
    return int((pixels[len(pixels) // 2, :, 1] > 200).sum())


def background(pixels):
    return float(pixels[-40:-10, -40:-10].mean())


def jpeg(seed=0, size=(160, 120)):
    noise = np.random.default_rng(seed).integers(0, 256, (size[1], size[0], 3), np.uint8)
    Image.fromarray(noise).save(packed := io.BytesIO(), "JPEG")
    return packed.getvalue()


def write_video(path, frames, codec="libx264", sound=None, turned=0, **options):
    """`frames` gives times in seconds, which may be uneven, and RGB arrays. `sound` is 16 kHz."""
    with av.open(str(path), "w") as container:
        stream = None
        audio = None if sound is None else container.add_stream("aac", RATE_HZ, layout="mono")
        for time_s, pixels in frames:
            if stream is None:
                stream = container.add_stream(
                    codec, 30, {"preset": "veryfast", "bf": "0"} | options
                )
                stream.height, stream.width = pixels.shape[:2]
                stream.pix_fmt = "yuv420p"
                if turned:
                    stream.set_display_rotation(turned)
                stream.codec_context.time_base = stream.time_base = Fraction(1, 1000)
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts, frame.time_base = round(time_s * 1000), Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
        if audio is not None:
            frame = av.AudioFrame.from_ndarray(sound.T.astype(np.float32), "fltp", "mono")
            frame.sample_rate, frame.pts, frame.time_base = RATE_HZ, 0, Fraction(1, RATE_HZ)
            container.mux([*audio.encode(frame), *audio.encode()])
    return path


def fingertip_frames(times_s, colours, size=(320, 240)):
    """Frames whose mean colour follows a trace, with a lens's fall-off and a sensor's noise."""
    rows, columns = np.ogrid[: size[1], : size[0]]
    glow = 1 - 0.3 * np.hypot(rows / size[1] - 0.5, columns / size[0] - 0.5) ** 2
    glow, noise = (glow / glow.mean())[..., None], np.random.default_rng(0)
    for time_s, colour in zip(times_s, colours, strict=True):
        grain = noise.standard_normal((size[1], size[0], 1), np.float32)
        yield time_s, (glow * colour + grain).round().clip(0, 255).astype(np.uint8)


def simulated_pulse(bpm, seconds, seed=0, second_wave=0.4):
    """Uneven frame times and R, G, B for a simulated fingertip."""
    random = np.random.default_rng(seed)
    times_s = np.cumsum(random.uniform(0.028, 0.039, round(seconds * 30)))
    phase = (times_s * bpm / 60 + random.random()) % 1
    blood = sum(
        np.exp(-(((phase + lap - 0.2) / 0.1) ** 2))
        + second_wave * np.exp(-(((phase + lap - 0.55) / 0.13) ** 2))
        for lap in (-1, 0, 1)
    )
    colours = np.outer(1 - 0.01 * blood, (220, 40, 15))
    return times_s, colours + random.normal(0, 0.03, colours.shape)


def beeps_s(pcm, rate_hz=RATE_HZ, pitch_hz=880):
    """When each beep of that pitch begins, whatever else is sounding."""
    samples = np.frombuffer(bytes(pcm), "<i2")
    turned = samples * np.exp(-2j * np.pi * pitch_hz * np.arange(len(samples)) / rate_hz)
    size = rate_hz // 40
    is_on = 2 * np.abs(np.convolve(turned, np.ones(size) / size, "same")) > 3000
    return np.flatnonzero(is_on[1:] & ~is_on[:-1]) / rate_hz


def level_at(pcm, pitch_hz, rate_hz=RATE_HZ, last_s=0.1):
    """The amplitude of one tone among others, in the last moment of the sound."""
    samples = np.frombuffer(bytes(pcm[-2 * round(last_s * rate_hz) :]), "<i2")
    turns = pitch_hz * np.arange(len(samples)) / rate_hz
    return 2 * abs(samples @ np.exp(-2j * np.pi * turns)) / (last_s * rate_hz)
