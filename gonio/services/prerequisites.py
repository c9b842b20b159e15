"""Checks made before a server starts: its packages are installed and its port is free."""

import socket
from importlib.util import find_spec

from gonio.errors import RefusedError

LOOPBACK = "127.0.0.1"


def require_extra(extra: str, *modules: str) -> None:
    """Refuse to go on unless the modules that a pip extra provides are installed."""
    for module in modules:
        if find_spec(module) is None:
            advice = f'in gonio\'s folder, run pip install ".[{extra}]"'
            raise RefusedError(f'{module} is missing, and comes with the extra "{extra}": {advice}')


def require_free_port(host: str, port: int, option: str) -> None:
    """Refuse a port that cannot be listened on. `option` is the flag that chooses another."""
    try:
        socket.create_server((host, port)).close()
    except OSError as error:
        cause = error.strerror.partition(" (")[0] if error.strerror else error
        raise RefusedError(f"cannot listen on {host}:{port}: {cause}; see {option}") from None
