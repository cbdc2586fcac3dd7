"""Keeps the import paths and names of earlier releases working. Nothing else of ours uses it.

`_table.py` lists them. A package that has any calls `install` as it is imported, and nothing more
is loaded until a program asks for an old name.
"""

import importlib
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from firstminute_compat._table import KEPT, MOVED


def install(package: str) -> None:
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
    inside = (old for old in MOVED if old.rpartition(".")[0] == package)
    _lend(sys.modules[package], {old.rpartition(".")[2]: old for old in inside})


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in MOVED:
            return ModuleSpec(name, self)
        if name in KEPT and (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _Lender(name, spec.origin)
            return spec
        return None

    def exec_module(self, module: ModuleType) -> None:
        """An old path gives the new module itself, so its classes and its state are the same."""
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


class _Lender(SourceFileLoader):
    """Loads a module as usual, and then lends it the names that it no longer has."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _lend(module, KEPT[self.name])
        names = (name for name in (*vars(module), *KEPT[self.name]) if "." not in name)
        vars(module)["__all__"] = [name for name in names if name[0] != "_"]  # For `import *`.


class _Member:
    """A method or property of a class, loaded when it is first used."""

    def __init__(self, where: str) -> None:
        self._where = where

    def __get__(self, instance: object, owner: type) -> Any:
        return pkgutil.resolve_name(self._where).__get__(instance, owner)


def _lend(module: ModuleType, names: Mapping[str, str]) -> None:
    def look_up(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return pkgutil.resolve_name(names[name])

    vars(module)["__getattr__"] = look_up
    for name, where in names.items():
        owner, _, member = name.rpartition(".")
        if owner:
            setattr(getattr(module, owner), member, _Member(where))


_FINDER = _Finder()
