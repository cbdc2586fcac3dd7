"""The questions and the words of CPR coaching, from a file that a centre can replace."""

import functools
import tomllib
import unicodedata
from importlib import resources
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from control_protocol.arrest import AgeGroup
from control_protocol.messages import first_problem

MAX_SCRIPT_BYTES = 64 * 1024
# What the desk has room for, and what a control message can carry.
_MAX_QUESTION_CHARS, _MAX_STEP_CHARS, _MAX_STEP_BYTES, _MAX_STEPS = 120, 240, 600, 20


def _one_line(text: object) -> object:
    if not isinstance(text, str):
        return text
    text = " ".join(text.split())
    if any(unicodedata.category(character) == "Cc" for character in text):
        raise ValueError("it holds a control character")
    return text


def _fits_a_message(text: str) -> str:
    if len(text.encode()) > _MAX_STEP_BYTES:
        raise ValueError(f"a step may be {_MAX_STEP_BYTES} bytes of UTF-8 at most")
    return text


_Short = Annotated[
    str, Field(min_length=1, max_length=_MAX_QUESTION_CHARS), BeforeValidator(_one_line)
]
_Step = Annotated[
    str,
    Field(min_length=1, max_length=_MAX_STEP_CHARS),
    BeforeValidator(_one_line),
    AfterValidator(_fits_a_message),
]
_Steps = Annotated[list[_Step], Field(min_length=1, max_length=_MAX_STEPS)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Questions(_Section):
    conscious: _Short
    breathing_normally: _Short
    #: For the call-taker, and not to be read out.
    reminder: _Short


class Corrections(_Section):
    """What to say when the compressions are too slow, too fast, or have paused."""

    slow: _Short
    fast: _Short
    paused: _Short


class CprScript(_Section):
    version: Literal[1]
    #: Who wrote or approved it. The desk shows this.
    source: _Short
    child_under_years: Annotated[float, Field(ge=1, le=18)]
    questions: Questions
    corrections: Corrections
    adult: _Steps
    child: _Steps
    infant: _Steps

    def steps(self, age_group: AgeGroup) -> list[str]:
        return {"adult": self.adult, "child": self.child, "infant": self.infant}[age_group]

    def age_group(self, age_years: float | None) -> AgeGroup:
        if age_years is None or age_years >= self.child_under_years:
            return "adult"
        return "infant" if age_years < 1 else "child"


def parse(content: bytes) -> CprScript:
    """Raises ValueError, which names the cause."""
    if len(content) > MAX_SCRIPT_BYTES:
        raise ValueError(f"it is over {MAX_SCRIPT_BYTES // 1024} KiB")
    is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    try:
        return CprScript(**tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig")))
    except UnicodeError as error:
        raise ValueError("it is not UTF-8; save it as UTF-8") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"it is not valid TOML: {error}") from error
    except ValidationError as error:
        problem = first_problem(error).replace("Extra inputs are not permitted", "no such entry")
        raise ValueError(problem) from error


@functools.cache
def built_in() -> CprScript:
    return parse((resources.files(__package__) / "cpr_script.toml").read_bytes())
