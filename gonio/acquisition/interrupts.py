"""Ctrl-C and the signals like it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SIGNALS = {
    "SIGINT": "Ctrl-C",
    "SIGTERM": "SIGTERM",
    "SIGHUP": "a lost terminal",
    "SIGBREAK": "Ctrl-Break",
}


@contextmanager
def stopping_on_signals(stop: Callable[[str], object]) -> Iterator[None]:
    """Ctrl-C and its like call `stop` with the reason, in a thread of its own."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    names = {getattr(signal, key): name for key, name in _SIGNALS.items() if hasattr(signal, key)}

    def handle(number: int, _: object) -> None:
        # Not here: this thread may be holding a link's lock.
        threading.Thread(target=stop, args=(f"stopped by {names[number]}",)).start()

    if (hang_up := getattr(signal, "SIGHUP", None)) and signal.getsignal(hang_up) == signal.SIG_IGN:
        del names[hang_up]  # under nohup
    before = {number: signal.signal(number, handle) for number in names}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
