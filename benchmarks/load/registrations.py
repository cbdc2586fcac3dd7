"""The CPU that a registration takes: a REGISTER, an MD5 challenge with qop, and another."""

from pathlib import Path

from benchmarks.load import rig
from benchmarks.load.surge import kamailio
from benchmarks.tables import repeated
from sip_control.store.database import open_database
from sip_control.store.people import People
from tests.support import ROOT
from tests.support.processes import PASSWORD

ACCOUNTS, COUNT, RATE = 1000, 20_000, 1000
FORMS = {"CPU a registration, µs": ".0f", "Times the baseline": ".1f"}


def cost_us(process):
    lines = [f"u{n};[authentication username=u{n} password={PASSWORD}]" for n in range(ACCOUNTS)]
    Path("accounts.csv").write_text("\n".join(["SEQUENTIAL", *lines, ""]))
    for count in (ACCOUNTS, COUNT):  # Once to warm up.
        before_s, flags = rig.cpu_s(process), ("-inf", "accounts.csv", "-m", count, "-r", RATE)
        with rig.Sipp("register", process.sip_port, *flags) as sipp:
            assert sipp.outcome()["SuccessfulCall"] == count, sipp.output
    return 1e6 * (rig.cpu_s(process) - before_s) / COUNT


def run():
    defines = ("-A", 'ANSWERING_POINT="sip:127.0.0.1:9"', "-A", f'PASSWORD="{PASSWORD}"')
    with rig.scratch() as folder, kamailio(folder, ROOT / "deploy/kamailio.cfg", *defines) as proxy:
        theirs = cost_us(proxy)
    yield "Baseline: Kamailio", theirs
    with rig.scratch() as folder, rig.server(folder, config="digest_sha256 = false") as server:
        people = People(open_database(server.data))
        for number in range(ACCOUNTS):
            people.add_account(f"u{number}", PASSWORD)
        ours = cost_us(server)
    yield "firstminute", ours, ours / theirs


def main(options):
    repeated(f"{COUNT} registrations at {RATE} a second", FORMS, run, options.runs)
