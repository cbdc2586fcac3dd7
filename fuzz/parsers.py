"""atheris on each parser: `python -m fuzz.parsers [SECONDS [NAME...]]`.

An input that fails is written to tests/findings/, where the tests replay it from then on.
"""

import logging
import multiprocessing
import sys
import tempfile
from pathlib import Path

import atheris

OURS = ["control_protocol", "ftp_relay", "sip_stack", "vital_signs", "aiosipua", "sip_control"]
with atheris.instrument_imports(include=OURS):
    from tests.support import ROOT
    from tests.support.parsers import PARSERS


def fuzz(name, seconds, corpus):
    read, seeds = PARSERS[name]
    for number, seed in enumerate(seeds):
        Path(corpus, str(number)).write_bytes(seed)
    bounds = [f"-max_total_time={seconds}", "-timeout=5", "-max_len=8192", "-verbosity=0"]
    keep = [f"-artifact_prefix={ROOT}/tests/findings/{name}-", "-print_final_stats=1"]
    atheris.Setup([name, corpus, *bounds, *keep], read)
    atheris.Fuzz()


def main(seconds=60, *names):
    failed = []
    logging.disable()
    (ROOT / "tests/findings").mkdir(exist_ok=True)
    for name in names or PARSERS:
        print(f"## {name}", flush=True)
        with tempfile.TemporaryDirectory() as corpus:  # atheris ends the process that it runs in.
            child = multiprocessing.get_context("fork").Process(
                None, fuzz, name, (name, seconds, corpus)
            )
            child.start()
            child.join()
        failed += [name] * bool(child.exitcode)
    sys.exit(f"Findings in: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
