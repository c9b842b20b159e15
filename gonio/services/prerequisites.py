"""What the servers need before they start."""

import socket
from importlib.util import find_spec

from gonio.errors import RefusedError

LOOPBACK = "127.0.0.1"


def require_extra(extra: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            advice = f'in gonio\'s folder, run pip install ".[{extra}]"'
            raise RefusedError(f'{module} is missing, and comes with the extra "{extra}": {advice}')


def require_free(host: str, port: int, option: str) -> None:
    try:
        socket.create_server((host, port)).close()
    except OSError as error:
        cause = error.strerror.partition(" (")[0] if error.strerror else error
        raise RefusedError(f"cannot listen on {host}:{port}: {cause}; see {option}") from None
