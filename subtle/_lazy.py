"""Lets a package offer names without loading Beam, numba or a client until one is used."""

import ast
import functools
import importlib
import inspect
import sys
from collections.abc import Callable
from typing import Any


def exports(package: str) -> Callable[[str], Any]:
    """Return a `__getattr__` that makes good the package's `if TYPE_CHECKING:` imports.

    So its names are listed once, where type checkers and the import contracts read them too.
    """

    def attribute(name: str) -> Any:
        if name.startswith("__") or name not in _homes(package):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module, original = _homes(package)[name]
        if module == package:
            return importlib.import_module(f"{package}.{original}")
        return getattr(importlib.import_module(module), original)

    return attribute


@functools.cache
def _homes(package: str) -> dict[str, tuple[str, str]]:
    tree = ast.parse(inspect.getsource(sys.modules[package]))
    return {
        alias.asname or alias.name: (str(statement.module), alias.name)
        for block in tree.body
        if isinstance(block, ast.If)
        for statement in block.body
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }
