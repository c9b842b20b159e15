"""Imports a lab's own driver or simulator, which a bench file names as `module:Class`."""

import importlib
import inspect
import sys
import traceback
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from gonio.errors import suggest


def import_class(text: str, folder: Path) -> type:
    """Return the class that `module:Class` names, looking in `folder` after Python's own path.

    Raises ImportError, with a message for the user, if it cannot be imported or is abstract.
    """
    name, _, attribute = text.partition(":")
    if name.endswith(".py") or not all(map(str.isidentifier, [*name.split("."), attribute])):
        raise ImportError("write module:Class, without a folder or .py")
    folder = folder.resolve()
    module = _import_module(name, folder)
    _require_not_shadowed(name.partition(".")[0], folder)
    found = getattr(module, attribute, None)
    if not isinstance(found, type):
        classes = [key for key, _ in inspect.getmembers(module, inspect.isclass)]
        raise ImportError(f"{name} has no such class; {suggest(attribute, classes)}")
    if missing := sorted(getattr(found, "__abstractmethods__", ())):
        raise ImportError(f"{attribute} must define {', '.join(missing)}")
    return found


def _import_module(name: str, folder: Path) -> ModuleType:
    """Import a module. Any failure becomes an ImportError that names the line in the lab's code."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # last, so that a lab's serial.py hides nothing
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        top = name.partition(".")[0]
        if isinstance(error, ModuleNotFoundError) and error.name == top:
            raise ImportError(f"{top}.py is neither in {folder} nor installed") from None
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if Path(frame.filename).is_relative_to(folder)]
        where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
        raise ImportError(f"{type(error).__name__}: {error}{where}") from None


def _require_not_shadowed(top: str, folder: Path) -> None:
    """Raise ImportError if the folder has this top-level module, but Python imported another."""
    in_folder = PathFinder.find_spec(top, [str(folder)])
    if in_folder is None or not in_folder.origin:
        return
    loaded = sys.modules[top].__spec__
    origin = loaded.origin if loaded and loaded.origin else "elsewhere"
    if Path(in_folder.origin).resolve() != Path(origin).resolve():
        raise ImportError(f"Python takes {top!r} from {origin}; rename {in_folder.origin}")
