"""The probe's findings: a SIP ladder for each failure, a tally, and JUnit XML."""

from collections import Counter
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from caller_agent.terminal import printable
from firstminute.probe.checks import Check, Result
from sip_stack.signalling.trace import Passage

LADDER_WIDTH = 68


def listed(check: Check[Any]) -> str:
    return f"  {check.name:<16} {check.passes_if}"


def ladder(passages: Sequence[Passage]) -> str:
    if not passages:
        return "  (no SIP message passed)"
    rows = [f"{'probe':>13}{passages[0].peer:>{LADDER_WIDTH}}"]
    for passage in passages:
        label = f" {printable(passage.summary)[: LADDER_WIDTH - 8]} ".center(LADDER_WIDTH - 1, "-")
        arrow = f"{label}>" if passage.sent else f"<{label}"
        rows.append(f"{(passage.at - passages[0].at).total_seconds():8.3f}  |{arrow}|")
    return "\n".join(rows)


def conclude(results: Sequence[Result]) -> None:
    for result in results:
        if result.status == "FAIL":
            print(f"\n{result.name}: {printable(result.detail)}\n{ladder(result.passages)}")
    tally = Counter(result.status for result in results)
    print(f"\n{tally['pass']} passed, {tally['FAIL']} failed, {tally['skip']} skipped")


def junit(subject: str, results: Sequence[Result]) -> bytes:
    tally, suites = Counter(result.status for result in results), Element("testsuites")
    counts = {
        "tests": len(results),
        "failures": tally["FAIL"],
        "skipped": tally["skip"],
        "errors": 0,
    }
    suite = SubElement(suites, "testsuite", {name: str(count) for name, count in counts.items()})
    suite.set("name", f"firstminute probe {printable(subject)}")
    suite.set("time", f"{sum(result.took_s for result in results):.3f}")
    for result in results:
        case = SubElement(suite, "testcase", classname="firstminute.probe", name=result.name)
        case.set("time", f"{result.took_s:.3f}")
        detail = printable(result.detail)
        if result.status == "FAIL":
            SubElement(case, "failure", message=detail).text = ladder(result.passages)
            lines = (line for passage in result.passages for line in passage.text.splitlines())
            SubElement(case, "system-out").text = "\n".join(map(printable, lines))
        elif result.status == "skip":
            SubElement(case, "skipped", message=detail)
        else:
            SubElement(case, "system-out").text = detail
    indent(suites)
    return bytes(tostring(suites, "utf-8", xml_declaration=True))
