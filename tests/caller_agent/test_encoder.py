from fractions import Fraction

import av
import numpy as np
import pytest

from caller_agent.encoder import Encoder
from control_protocol.media import open_decoder
from sip_stack.streams.webrtc import is_keyframe
from tests.support.links import scene


def encode(budgets, width=640, height=480):
    """Each frame's width, bits, and whether it is a keyframe."""
    encoder, decoder, rows = Encoder(), open_decoder("VP8"), []
    for number, bit_s in enumerate(budgets):
        pixels = np.ascontiguousarray(scene.frames()[number % 60][:height, :width])
        frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
        frame.pts, frame.time_base = 1000 + number, Fraction(1, 30)
        packet = encoder.encode(frame, bit_s, False)
        assert (packet.pts, packet.time_base) == (1000 + number, Fraction(1, 30))
        (picture,) = decoder.decode(av.Packet(bytes(packet)))
        rows.append((picture.width, 8 * packet.size, is_keyframe("VP8", bytes(packet))))
    return np.transpose(rows)


@pytest.mark.parametrize(
    ("bit_s", "width", "frames_per_s"),
    [(300e3, 640, (12, 30)), (120e3, 480, (10, 30)), (50e3, 320, (8, 20)), (10e3, 480, (0.2, 1))],
)
def test_a_smaller_budget_buys_smaller_frames_and_at_last_stills(bit_s, width, frames_per_s):
    widths, bits, _ = encode([bit_s] * 45)
    assert set(widths) == {width}
    assert frames_per_s[0] < bit_s / bits.mean() < frames_per_s[1]


def test_a_budget_that_wavers_at_a_step_costs_one_keyframe():
    assert encode([300e3] + [225e3, 240e3] * 5)[2].sum() == 2


def test_a_small_or_odd_frame_is_not_enlarged():
    assert set(encode([None, 50e3], 101, 75)[0]) == {100}
