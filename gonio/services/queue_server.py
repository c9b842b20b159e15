"""Running bluesky-queueserver for a bench: its RE manager and, if asked, the Redis that it needs.

Both are child processes. They are shut down in order, so that a running plan is aborted and
leaves the bench safe before its process ends.
"""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gonio.errors import GonioError, RefusedError
from gonio.services.prerequisites import LOOPBACK, require_extra, require_free_port

_PRIVATE_KEY_VARIABLE = "QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER"
_START_MANAGER = "from bluesky_queueserver.manager.start_manager import start_manager as s; s()"
_START_TIMEOUT_S = 120.0
_STOP_TIMEOUT_S = 600.0  # lamps take minutes to go out
_POLL_S = 0.2


@dataclass
class QueueServer:
    """A queue server for one bench.

    Attributes:
        folder: The folder for the runs. The server keeps its own files in `.queue` there.
        profile_variables: The environment variables that configure `queue_profile`.
        host: The address to listen on. Any but loopback needs a private key.
        port: The port for control requests.
        info_port: The port on which console output is published.
        redis_port: The port of Redis, on loopback.
        start_redis: Whether to start Redis, instead of using one that is running.
    """

    folder: Path
    profile_variables: Mapping[str, str]
    host: str = LOOPBACK
    port: int = 60615
    info_port: int = 60625
    redis_port: int = 6379
    start_redis: bool = False

    def manager_command(self) -> list[str]:
        """Return the command that starts the RE manager, unless it would be open to anyone."""
        if self.host != LOOPBACK and not os.environ.get(_PRIVATE_KEY_VARIABLE):
            raise RefusedError(
                f"whoever reaches --host {self.host} could move the robot: "
                f"set {_PRIVATE_KEY_VARIABLE} to a key from qserver-zmq-keys"
            )
        options = {
            "startup-module": "gonio.services.queue_profile",
            "user-group-permissions": Path(__file__).with_name("queue_permissions.yaml"),
            "existing-plans-devices": self._state_folder / "plans.yaml",
            "zmq-control-addr": f"tcp://{self.host}:{self.port}",
            "zmq-info-addr": f"tcp://{self.host}:{self.info_port}",
            "zmq-publish-console": "ON",
            "redis-addr": f"{LOOPBACK}:{self.redis_port}",
            "redis-name-prefix": f"gonio_{self.port}",  # two benches may share one Redis
        }
        arguments = [f"--{name}={value}" for name, value in options.items()]
        return [sys.executable, "-c", _START_MANAGER, "--quiet", *arguments]

    def serve(self, should_stop: Callable[[], bool], notify: Callable[[str], None]) -> None:
        """Run the server until `should_stop` returns true or a client stops it.

        Raises:
            RefusedError: Something that the server needs is missing, or a port is taken.
            GonioError: Redis or the RE manager does not start, or the manager fails.
        """
        require_extra("queue", "bluesky_queueserver", "redis")
        command = self.manager_command()
        self._prepare()
        with ExitStack() as cleanup:
            if self.start_redis:
                redis = _start_process(self._redis_command(), cleanup)
                _wait_until(self._redis_answers, redis, _START_TIMEOUT_S, "Redis")
            # Stray GONIO_ variables of the user's shell must not configure the profile.
            inherited = {k: v for k, v in os.environ.items() if not k.startswith("GONIO_")}
            manager = _start_process(command, cleanup, inherited | dict(self.profile_variables))
            cleanup.callback(self._shut_down, manager)
            self._open_environment(manager)
            notify(f"the queue is at tcp://{self.host}:{self.port}, until Ctrl-C")
            while not should_stop():
                status = manager.poll()
                if status == 0:  # a client has stopped it
                    return
                if status is not None:
                    raise GonioError(f"the RE manager ended with status {status}; check the bench")
                time.sleep(_POLL_S)
            notify("stopping")

    def _prepare(self) -> None:
        """Check the ports and Redis, and create the server's folder."""
        require_free_port(self.host, self.port, "--port")
        require_free_port(self.host, self.info_port, "--info-port")
        if not (self.start_redis or self._redis_answers()):
            raise RefusedError(f"no Redis answers on port {self.redis_port}; add --start-redis")
        try:
            self._state_folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RefusedError(f"{self.folder}: cannot be written: {error.strerror}") from None

    @property
    def _state_folder(self) -> Path:
        return self.folder.resolve() / ".queue"

    def _redis_command(self) -> list[str]:
        if (program := shutil.which("redis-server")) is None:
            raise RefusedError("redis-server is not installed; on Debian: apt install redis-server")
        require_free_port(LOOPBACK, self.redis_port, "--redis-port, or leave out --start-redis")
        options = {"bind": LOOPBACK, "port": self.redis_port, "dir": self._state_folder}
        options |= {"appendonly": "yes", "logfile": "redis.log"}  # the queue outlasts a restart
        command = [program]
        for name, value in options.items():
            command += [f"--{name}", str(value)]
        return command

    def _redis_answers(self) -> bool:
        import redis
        from redis.backoff import NoBackoff
        from redis.retry import Retry

        no_retries = Retry(NoBackoff(), 0)
        with (
            suppress(redis.RedisError),
            redis.Redis(LOOPBACK, self.redis_port, socket_timeout=2, retry=no_retries) as client,
        ):
            return bool(client.ping())
        return False

    def _request(self, method: str, **parameters: Any) -> dict[str, Any]:
        """Send a request to the RE manager. Returns its answer, which is empty after a timeout."""
        from bluesky_queueserver.manager.comms import generate_zmq_public_key, zmq_single_request

        key = os.environ.get(_PRIVATE_KEY_VARIABLE)
        host = LOOPBACK if self.host in ("*", "0.0.0.0") else self.host
        answer, _ = zmq_single_request(
            method,
            parameters,
            zmq_server_address=f"tcp://{host}:{self.port}",
            server_public_key=generate_zmq_public_key(key) if key else None,
        )
        return answer or {}

    def _open_environment(self, manager: "subprocess.Popen[bytes]") -> None:
        """Have the manager start its worker process, which loads the profile."""

        def is_idle() -> bool:
            return self._request("status").get("manager_state") == "idle"

        _wait_until(is_idle, manager, _START_TIMEOUT_S, "the RE manager")
        self._request("environment_open")
        _wait_until(is_idle, manager, _START_TIMEOUT_S, "the RE manager's environment")
        if not self._request("status").get("worker_environment_exists", True):
            raise GonioError("the RE manager could not load the profile; its messages are above")

    def _shut_down(self, manager: "subprocess.Popen[bytes]") -> None:
        """Pause and abort any running plan, and then stop the manager.

        SIGTERM alone would kill the worker in the middle of a move.
        """
        deadline_s = time.monotonic() + _STOP_TIMEOUT_S
        while manager.poll() is None and time.monotonic() < deadline_s:
            state = self._request("status").get("manager_state")
            if state == "executing_queue":
                self._request("queue_stop")
                self._request("re_pause", option="immediate")
            elif state == "paused":
                self._request("re_abort")
            elif state == "idle" and self._request("manager_stop").get("success"):
                with suppress(subprocess.TimeoutExpired):
                    manager.wait(_START_TIMEOUT_S)
            time.sleep(_POLL_S)


def _start_process(
    command: list[str], cleanup: ExitStack, environment: Mapping[str, str] | None = None
) -> "subprocess.Popen[bytes]":
    """Start a process that is terminated when `cleanup` closes.

    It gets its own process group, which the terminal's Ctrl-C does not reach, so that the services
    end in the right order.
    """
    process = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        env=environment,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    cleanup.callback(process.wait)
    cleanup.callback(process.terminate)
    return process


def _wait_until(
    ready: Callable[[], bool], process: "subprocess.Popen[bytes]", timeout_s: float, what: str
) -> None:
    """Wait until a process is ready, and raise if it ends first or takes too long."""
    deadline_s = time.monotonic() + timeout_s
    while not ready():
        if process.poll() is not None or time.monotonic() > deadline_s:
            raise GonioError(f"{what} did not start")
        time.sleep(_POLL_S)
