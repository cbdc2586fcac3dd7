"""Loading the centre's own script for cardiac arrest."""

from pathlib import Path

from control_protocol import cpr_script
from sip_control.config import SetupError


def load_script(path: Path | None) -> cpr_script.CprScript:
    """A faulty one stops the server from starting, so that nobody reads out the wrong words."""
    if path is None:
        return cpr_script.built_in()
    try:
        with path.open("rb") as file:
            return cpr_script.parse(file.read(cpr_script.MAX_SCRIPT_BYTES + 1))
    except OSError as error:
        raise SetupError(f"cannot read the CPR script {path}: {error.strerror}") from error
    except ValueError as error:
        raise SetupError(f"the CPR script {path}: {error}") from error
