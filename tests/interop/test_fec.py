"""Opus's FEC in both directions, with baresip."""

from sip_stack.streams.codecs import OPUS, Decoder
from tests.support import until
from tests.support.lossy import Impairment, LossyMedia, has_fec
from tests.support.softphones import VOICE_HZ, Baresip


def test_each_end_sends_fec_that_the_other_can_take(server, tmp_path):
    config, ours, theirs = "opus_inbandfec yes\nopus_packet_loss 20\nopus_bitrate 32000", [], []
    with (
        LossyMedia(server.sip_port) as link,
        Baresip(tmp_path, account=";regint=0", config=config, audio="opus", video=False) as phone,
    ):
        up, down = link.impairments["audio"], Impairment(4)
        link.impairments["audio"] = lambda packet: theirs.append(packet[12:]) or up(packet)
        link.toward_caller = lambda packet: ours.append(packet[12:]) or down(packet)
        phone.tell("dial", f"sip:911@127.0.0.1:{link.port}")
        call = server.ringing().answer()
        call.hears(VOICE_HZ)
        call.says(700, lambda: any(map(has_fec, ours)))  # Once baresip has reported the loss.
        call.says(1100, lambda: phone.hears(1100))
        at = until(lambda: next((n for n, p in enumerate(theirs) if n > 2 and has_fec(p)), None))

    def filled_in(following):
        decoder = Decoder(OPUS)
        assert all(map(decoder.decode, theirs[: at - 1]))
        return decoder.conceal(1, following)

    assert filled_in(theirs[at]) != filled_in(b"")
