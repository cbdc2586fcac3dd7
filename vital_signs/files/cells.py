"""Numbers and times as they are written in a table's cells."""

import math
import re
from datetime import UTC, datetime

_MISSING = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
_GROUPING = re.compile(r"(?<=\d)[ '’_\xa0\u202f](?=\d{3})")
_CLOCK = re.compile(
    r"(?:(?P<date>[\d./-]{6,10})[ T_]+)?(?:(?P<h>\d+):)?(?P<m>\d+):(?P<s>\d\d)(?:[.,:](?P<f>\d+))?"
    r" ?(?P<half>[ap]m)?",
    re.IGNORECASE,
)
DAY_S = 86400


def number(cell: str, decimal_comma: bool = False) -> float:
    """NaN for a cell that says it has no value. Raises ValueError for any other text."""
    if not decimal_comma:
        try:
            return float(cell)
        except ValueError:
            pass
    if cell.lower() in _MISSING or re.fullmatch(r"#[A-Z/0]+[!?]", cell):  # As #DIV/0! does.
        return math.nan
    text = _GROUPING.sub("", cell.removeprefix("'").replace("−", "-"))
    grouping, decimal = (".", ",") if decimal_comma else (",", ".")
    if grouping in text and not re.fullmatch(
        rf"[-+]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\D.*)?", text
    ):
        raise ValueError(cell)
    return float(text.replace(grouping, "").replace(decimal, "."))


def uses_decimal_comma(cells: list[str]) -> bool:
    """1,234 alone could be either; then it is taken as a decimal, which only scales a column."""
    sure = [cell for cell in cells if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell)]
    marks = [found[-1] for cell in sure if (found := re.findall(r"[.,]", cell))]
    marks = marks or [mark for cell in cells for mark in re.findall(r"[.,]", cell)]
    return marks.count(",") > marks.count(".")


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"'?[-+−]?[.,]?\d[\d., '’\xa0\u202f]*([eE][-+]?\d+)?", cell))


def is_clock(cell: str) -> bool:
    return bool(re.match(r"([\d./-]{6,10}[ T_]+)?\d+:\d\d", cell))


def clock_s(cell: str) -> float:
    """Seconds into the day. The date is left out, since 01/02 cannot be told from 02/01."""
    if cell.lower() in _MISSING:
        return math.nan
    if (parts := _CLOCK.fullmatch(cell)) is None:
        at = datetime.fromisoformat(cell)
        return at.replace(tzinfo=at.tzinfo or UTC).timestamp() % DAY_S
    hours = int(parts["h"] or 0)
    if parts["half"]:
        hours = hours % 12 + 12 * (parts["half"].lower() == "pm")
    return 3600 * hours + 60 * int(parts["m"]) + float(f"{parts['s']}.{parts['f'] or 0}")
