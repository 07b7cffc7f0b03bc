"""Puts off loading the modules that numba and scipy import, but do not use in a run. They take a tenth of a short one.

Only the command does this. A Python caller's modules are its own affair.
"""

from __future__ import annotations

import importlib
import importlib.util
import sys
from types import ModuleType

_UNUSED = ("importlib.metadata", "numpy.f2py", "numpy.testing", "pydoc", "yaml")


class _StandIn(ModuleType):
    """Takes a module's place until something in it is asked for."""

    def __getattr__(self, name: str) -> object:
        if sys.modules.get(self.__name__) is self:
            if name == "__file__":
                # `inspect` asks this of every module.
                raise AttributeError(name)
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)


def defer_unused_modules() -> None:
    for name in _UNUSED:
        # The search imports the package that holds the module.
        if (spec := None if name in sys.modules else importlib.util.find_spec(name)) and name not in sys.modules:
            sys.modules[name] = stand_in = _StandIn(name)
            stand_in.__spec__ = spec
            package, _, own = name.rpartition(".")
            if package:
                setattr(sys.modules[package], own, stand_in)
