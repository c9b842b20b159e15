"""For tests that import a lab's own modules."""

import sys
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def forgetting_imports():
    """Afterwards, neither the lab's folder nor its modules are known to Python."""
    path = list(sys.path)
    try:
        yield
    finally:
        added, sys.path[:] = [each for each in sys.path if each not in path], path
        for name, module in list(sys.modules.items()):
            if str(Path(vars(module).get("__file__") or "").parent) in added:
                del sys.modules[name]
