"""Real softphones, on loopback, with a tone for a voice and a chart for a scene."""

import functools
import json
import socket
import tempfile
from pathlib import Path

from tests.support import START_S, program, until
from tests.support.inputs import signals
from tests.support.processes import PASSWORD, Process, free_port

VOICE_HZ = 440
LINPHONE_ON_LOOPBACK = (
    "[rtp]\nbind_address=127.0.0.1\naudio_rtp_port=-1\nvideo_rtp_port=-1\ntext_rtp_port=-1\n"
    "[sip]\nbind_address=127.0.0.1\nsip_port=-1\nsip_tcp_port=0\nsip_tls_port=0\nuse_ipv6=0\n"
)


@functools.cache
def _scene():
    """A minute of it, because baresip stalls when it loops a file."""
    charts = [signals.busy_chart(number) for number in range(30)]
    with tempfile.TemporaryDirectory() as folder:
        frames = ((number / 15, charts[number % 30]) for number in range(900))
        return signals.write_video(
            Path(folder, "scene.mp4"), frames, preset="ultrafast"
        ).read_bytes()


class Baresip(Process):
    """`account` holds its parameters, such as `;mediaenc=srtp`."""

    def __init__(self, folder, domain="127.0.0.1", account="", config="", audio="g711", **setup):
        self.folder, self.port, control = folder / "baresip", free_port(), free_port()
        self.folder.mkdir()
        rate_hz = self._rate_hz = {"g711": 8000, "g722": 16000, "opus": 48000}[audio]
        voice = signals.write_tone(self.folder / "voice.wav", VOICE_HZ, rate_hz, seconds=100)
        scene = self.folder / "scene.mp4"
        scene.write_bytes(setup.get("scene") or _scene())
        modules = [audio, "stdio", "aufile", "aubridge", "sndfile", *setup.get("modules", ())]
        modules += ["avcodec", "vp8", "avformat", "fakevideo"] * setup.get("video", True)
        (self.folder / "accounts").write_text(
            f"<sip:alice@{domain}>;auth_pass={PASSWORD}{account}\n"
        )
        (self.folder / "config").write_text(
            f"{config}\nsip_listen 127.0.0.1:{self.port}\nnet_interface 127.0.0.1\n"
            f"module_path /usr/lib/baresip/modules\nsnd_path {self.folder}\n"
            f"audio_source aufile,{voice}\naudio_player aubridge,nil\naudio_alert aubridge,nil\n"
            f"video_source avformat,{scene}\nvideo_display fakevideo,nil\n"
            "video_size 320x240\nvideo_fps 15\nopus_stereo no\nopus_sprop_stereo no\n"
            f"statmode_default off\nctrl_tcp_listen 127.0.0.1:{control}\n"
            + "".join(f"module {name}.so\n" for name in modules)
            + "module_tmp account.so\nmodule_app menu.so\nmodule_app contact.so\n"
            + "module_app ctrl_tcp.so\n"
        )
        super().__init__("-f", self.folder, command=["stdbuf", "-oL", program("baresip")])
        self._control = socket.socket()
        with self.starting():
            self.expect("baresip is ready", timeout_s=START_S)
            self._control.connect(("127.0.0.1", control))

    def tell(self, command, parameters=""):
        order = json.dumps({"command": command, "params": parameters})
        self._control.sendall(f"{len(order)}:{order},".encode())

    def registered(self):
        self.expect("200 OK .*binding")
        return self

    def hears(self, pitch_hz):
        dumps = self.folder.glob("dump-*-dec.wav")
        return any(signals.has_pitch(signals.played(wav), pitch_hz, self._rate_hz) for wav in dumps)

    def __exit__(self, *_):
        self._control.close()
        self.popen.kill()  # It would wait for its server, which may have gone.
        super().__exit__()


class Linphone(Process):
    def __init__(self, folder, server_port, sip="", video="automatically_initiate=1"):
        home = folder / "linphone"
        (home / ".local/share/linphone").mkdir(parents=True)
        self.rate_hz = 48000
        self._recording, self.domain = home / "heard.wav", f"127.0.0.1:{server_port}"
        voice = signals.write_tone(home / "voice.wav", VOICE_HZ, seconds=100)
        (home / "rc").write_text(
            f"{LINPHONE_ON_LOOPBACK}default_proxy=0\n{sip}\n"
            f"[video]\ndevice=StaticImage: Static picture\nautomatically_accept=1\n{video}\n"
            "[sound]\nechocancellation=0\n"
            f"[auth_info_0]\nusername=alice\npasswd={PASSWORD}\n"
            f"[proxy_0]\nreg_proxy=<sip:{self.domain}>\nreg_identity=sip:alice@127.0.0.1\n"
            "reg_sendregister=1\nreg_expires=600\npublish=0\n"
        )
        command = ["stdbuf", "-oL", program("linphonec")]
        super().__init__("-C", "-a", "-c", home / "rc", command=command, env={"HOME": str(home)})
        for line in ("soundcard use files", f"play {voice}", f"record {self._recording}"):
            self.tell(line)

    def tell(self, line):
        self.press(line + "\n")

    def registered(self):
        def ask():
            count = len(self.matching("registered"))
            self.tell("status register")
            return "identity=" in self.expect("registered.*", count + 1)[0]

        until(ask)
        return self

    def hears(self, pitch_hz):
        """It records at the rate of the call's codec."""
        return signals.has_pitch(signals.played(self._recording), pitch_hz, self.rate_hz)

    def __exit__(self, *_):
        self.popen.kill()
        super().__exit__()
