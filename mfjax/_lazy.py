"""Public names that load on first use, so that importing their package starts nothing."""

import importlib
import time
from collections.abc import Callable, Collection, Mapping
from typing import Any

IMPORTED_AT_S = time.time()  # This is the first of our modules to load.


def lazy_getattr(package: str, modules: Mapping[str, Collection[str]]) -> Callable[[str], Any]:
    """Returns a package's `__getattr__`, given the names that each module holds."""

    def get(name: str) -> Any:
        for module, names in modules.items():
            if name in names:
                return getattr(importlib.import_module(module), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return get
