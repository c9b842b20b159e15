"""Public names that are imported only when they are first used."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_attributes(package: str, names_by_module: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a `__getattr__` for a package.

    `names_by_module` gives, for each module within the package, its names separated by spaces.
    """
    modules = {name: module for module, names in names_by_module.items() for name in names.split()}

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{modules[name]}"), name)

    return get
