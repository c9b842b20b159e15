"""gonio's own servers as processes on loopback, and a relay that can cut a client off."""

import contextlib
import os
import socket
import subprocess
import sys
import threading
import time

import numpy as np

HOST = "127.0.0.1"
KEY = "onlyforthesetests0123456789"


def free_ports(count):
    with contextlib.ExitStack() as held:
        sockets = [held.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def until(condition, limit_s=120):
    deadline_s = time.monotonic() + limit_s
    while not (answer := condition()):
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.2)
    return answer


@contextlib.contextmanager
def started(log, ready, *arguments):
    """A gonio command, from the moment that it has printed `ready`."""
    command = [sys.executable, "-m", "gonio", *map(str, arguments)]
    environment = os.environ | {"TILED_API_KEY": KEY}
    with log.open("wb") as out:
        process = subprocess.Popen(command, stdout=out, stderr=out, env=environment, cwd=log.parent)
    try:
        until(lambda: ready in log.read_text("utf-8") or process.poll() is not None)
        assert process.poll() is None, log.read_text("utf-8")
        yield process
    finally:
        process.terminate()
        process.wait(120)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def assert_whole(node, run):
    """Tiled has each block, reading and result of the run file, once and to the last digit."""
    blocks, table = list(run.blocks()), node["blocks"].read().sort_values("block")
    assert table["block"].tolist() == [block.number for block in blocks]
    assert table["role"].tolist() == [block.role for block in blocks]
    np.testing.assert_array_equal(table["angles_deg_2"], [block.angles_deg[2] for block in blocks])
    is_array = blocks[0].signal.ndim == 2
    readings = node["spectra" if is_array else "readings"].read().sort_values(["block", "reading"])
    signals = readings.filter(like="channel_") if is_array else readings["signal"]
    np.testing.assert_array_equal(signals, np.concatenate([block.signal for block in blocks]))
    results = node["results"].read()
    for name in ("brdf", "u_brdf", "theta_r", "flags", "simulated"):
        assert results[name].tolist() == run[name].tolist()
    assert (node.metadata["status"], node.metadata["sample"]) == ("complete", run.sample)


class Relay:
    """In `mode` "down" it hangs up on everyone, and in "stuck" it passes nothing on."""

    def __init__(self, url):
        self._target, self.mode = (HOST, int(url.rpartition(":")[2])), "up"
        self._sockets = [listener := socket.create_server((HOST, 0))]
        self.url = f"http://{HOST}:{listener.getsockname()[1]}"
        threading.Thread(target=self._accept, args=(listener,), daemon=True).start()

    def close(self):
        self.mode = "down"
        self._hang_up(*self._sockets)

    def _accept(self, listener):
        with contextlib.suppress(OSError):
            while True:
                ends = listener.accept()[0], socket.create_connection(self._target)
                self._sockets += ends
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._pass_on, args=pair, daemon=True).start()

    def _pass_on(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                while self.mode == "stuck":
                    time.sleep(0.05)
                if self.mode == "down":
                    break
                sink.sendall(data)
        self._hang_up(source, sink)

    @staticmethod
    def _hang_up(*sockets):
        for each in sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
