import ast
import importlib
import subprocess
import sys
from operator import attrgetter

from firstminute_compat._table import KEPT, MOVED
from tests.support import ROOT

ON_DEMAND = """
import sys
import sip_control
assert not [name for name in sys.modules if name.startswith("sip_control.")]
from sip_control.switchboard import NoSuchCall, Switchboard
assert sip_control.switchboard is sys.modules["sip_control.centre.switchboard"]
assert "firstminute_compat._server" not in sys.modules
assert Switchboard.calls and "firstminute_compat._server" in sys.modules
from sip_control.switchboard import *
assert LINGER_S and MAX_ANNOUNCED
"""


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_old_name_loads_on_demand_and_none_of_our_code_imports_one():
    for old, new in MOVED.items():
        module = importlib.import_module(old)
        assert module is importlib.import_module(new)
        assert module.__name__ == module.__spec__.name == new
    for module, names in KEPT.items():
        assert attrgetter(*names)(importlib.import_module(module))
    subprocess.run([sys.executable, "-c", ON_DEMAND], check=True)

    retired = {*MOVED, *(f"{module}.{name}" for module in KEPT for name in KEPT[module])}
    files = [file for file in ROOT.glob("[a-z]*/**/*.py") if "site-packages" not in file.parts]
    assert [(file, name) for file in files for name in imported_by(file) if name in retired] == []
