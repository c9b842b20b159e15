"""Starts Redis and the RE manager, and ends them so that a running plan leaves the bench safe."""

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
from gonio.services.prerequisites import LOOPBACK, require_extra, require_free

_PRIVATE_KEY = "QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER"
_START_MANAGER = "from bluesky_queueserver.manager.start_manager import start_manager as s; s()"
_START_S, _STOP_S, _POLL_S = 120.0, 600.0, 0.2  # lamps take minutes to go out


@dataclass
class QueueServer:
    folder: Path  # of the runs
    profile: Mapping[str, str]  # its environment variables
    host: str = LOOPBACK
    port: int = 60615
    info_port: int = 60625
    redis_port: int = 6379
    start_redis: bool = False

    def manager_command(self) -> list[str]:
        if self.host != LOOPBACK and not os.environ.get(_PRIVATE_KEY):
            raise RefusedError(
                f"whoever reaches --host {self.host} could move the robot: set {_PRIVATE_KEY} "
                "to a key from qserver-zmq-keys"
            )
        options = {
            "startup-module": "gonio.services.queue_profile",
            "user-group-permissions": Path(__file__).with_name("queue_permissions.yaml"),
            "existing-plans-devices": self._own / "plans.yaml",
            "zmq-control-addr": f"tcp://{self.host}:{self.port}",
            "zmq-info-addr": f"tcp://{self.host}:{self.info_port}",
            "zmq-publish-console": "ON",
            "redis-addr": f"{LOOPBACK}:{self.redis_port}",
            "redis-name-prefix": f"gonio_{self.port}",  # two benches may share one Redis
        }
        arguments = [f"--{name}={value}" for name, value in options.items()]
        return [sys.executable, "-c", _START_MANAGER, "--quiet", *arguments]

    def serve(self, ended: Callable[[], bool], tell: Callable[[str], None]) -> None:
        require_extra("queue", "bluesky_queueserver", "redis")
        command = self.manager_command()
        require_free(self.host, self.port, "--port")
        require_free(self.host, self.info_port, "--info-port")
        if not (self.start_redis or self._redis_answers()):
            raise RefusedError(f"no Redis answers on port {self.redis_port}; add --start-redis")
        try:
            self._own.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RefusedError(f"{self.folder}: cannot be written: {error.strerror}") from None
        with ExitStack() as running:
            if self.start_redis:
                redis = _start(self._redis_command(), running)
                _await(self._redis_answers, redis, _START_S, "Redis")
            inherited = {k: v for k, v in os.environ.items() if not k.startswith("GONIO_")}
            manager = _start(command, running, inherited | dict(self.profile))
            running.callback(self._shut_down, manager)
            self._open(manager)
            tell(f"the queue is at tcp://{self.host}:{self.port}, until Ctrl-C")
            while not ended():
                if (status := manager.poll()) == 0:  # a client has stopped it
                    return
                if status is not None:
                    raise GonioError(f"the RE manager ended with status {status}; check the bench")
                time.sleep(_POLL_S)
            tell("stopping")

    @property
    def _own(self) -> Path:
        return self.folder.resolve() / ".queue"

    def _redis_command(self) -> list[str]:
        if (program := shutil.which("redis-server")) is None:
            raise RefusedError("redis-server is not installed; on Debian: apt install redis-server")
        require_free(LOOPBACK, self.redis_port, "--redis-port, or leave out --start-redis")
        options = {"bind": LOOPBACK, "port": self.redis_port, "dir": self._own}
        options |= {"appendonly": "yes", "logfile": "redis.log"}  # the queue outlasts a restart
        return [program, *(word for key in options for word in (f"--{key}", str(options[key])))]

    def _redis_answers(self) -> bool:
        import redis
        from redis.backoff import NoBackoff
        from redis.retry import Retry

        once = Retry(NoBackoff(), 0)
        with (
            suppress(redis.RedisError),
            redis.Redis(LOOPBACK, self.redis_port, socket_timeout=2, retry=once) as client,
        ):
            return bool(client.ping())
        return False

    def _ask(self, method: str, **parameters: Any) -> dict[str, Any]:
        """Empty if there is no answer."""
        from bluesky_queueserver.manager.comms import generate_zmq_public_key, zmq_single_request

        key = os.environ.get(_PRIVATE_KEY)
        host = LOOPBACK if self.host in ("*", "0.0.0.0") else self.host
        answer, _ = zmq_single_request(
            method,
            parameters,
            zmq_server_address=f"tcp://{host}:{self.port}",
            server_public_key=generate_zmq_public_key(key) if key else None,
        )
        return answer or {}

    def _open(self, manager: "subprocess.Popen[bytes]") -> None:
        def idle() -> bool:
            return self._ask("status").get("manager_state") == "idle"

        _await(idle, manager, _START_S, "the RE manager")
        self._ask("environment_open")
        _await(idle, manager, _START_S, "the RE manager's environment")
        if not self._ask("status").get("worker_environment_exists", True):
            raise GonioError("the RE manager could not load the profile; its messages are above")

    def _shut_down(self, manager: "subprocess.Popen[bytes]") -> None:
        """SIGTERM alone would kill the worker in the middle of a move."""
        deadline_s = time.monotonic() + _STOP_S
        while manager.poll() is None and time.monotonic() < deadline_s:
            state = self._ask("status").get("manager_state")
            if state == "executing_queue":
                self._ask("queue_stop")
                self._ask("re_pause", option="immediate")
            elif state == "paused":
                self._ask("re_abort")
            elif state == "idle" and self._ask("manager_stop").get("success"):
                with suppress(subprocess.TimeoutExpired):
                    manager.wait(_START_S)
            time.sleep(_POLL_S)


def _start(
    command: list[str], running: ExitStack, environment: Mapping[str, str] | None = None
) -> "subprocess.Popen[bytes]":
    """Out of reach of the terminal's Ctrl-C, so that the services end in the right order."""
    process = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        env=environment,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    running.callback(process.wait)
    running.callback(process.terminate)
    return process


def _await(
    ready: Callable[[], bool], process: "subprocess.Popen[bytes]", limit_s: float, what: str
) -> None:
    deadline_s = time.monotonic() + limit_s
    while not ready():
        if process.poll() is not None or time.monotonic() > deadline_s:
            raise GonioError(f"{what} did not start")
        time.sleep(_POLL_S)
