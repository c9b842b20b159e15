"""A real queue server and Redis, driving served simulators whose state the tests can see."""

import shutil
import socket
import sys
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

import gonio
from gonio.services.queue_server import QueueServer
from gonio.simulators.faults import Fault
from gonio.testing import BenchUnderTest

from helpers.campaigning import sample_scan
from helpers.running import cli
from helpers.serving import HOST, assert_whole, free_ports, listens, started, until
from helpers.support import missing, optional

api = optional("bluesky_queueserver_api.zmq", "queue")

SCAN = sample_scan("white")


@pytest.fixture(scope="module")
def server(tmp_path_factory, tiled_url):
    if shutil.which("redis-server") is None or sys.platform == "win32":
        missing("redis-server is not installed")
    folder, ports = tmp_path_factory.mktemp("queue"), free_ports(3)
    with ExitStack() as held:
        bench = BenchUnderTest("rosi", folder, held, 0, False, ())
        options = ["--bench", bench.serve(SCAN), "--out", "runs", "--tiled", tiled_url]
        options += ["--port", ports[0], "--info-port", ports[1], "--redis-port", ports[2]]
        log, options = folder / "log.txt", [*options, "--start-redis", "--operator"]
        process = held.enter_context(started(log, "the queue is at", "queue", *options))
        control, info = (f"tcp://{HOST}:{port}" for port in ports[:2])
        client = api.REManagerAPI(zmq_control_addr=control, zmq_info_addr=info, timeout_recv=30)
        held.enter_context(closing(client))
        yield SimpleNamespace(
            client=client, bench=bench, runs=folder / "runs", process=process, ports=ports
        )


@pytest.fixture
def queue(server):
    server.client.queue_clear()
    return Queue(server)


class Queue:
    def __init__(self, server):
        self.client, self.hardware = server.client, server.bench.simulator.hardware
        self.runs, self.asked = server.runs, []
        self.hardware.faults, self.hardware.clock.speedup = [], None

    def start(self, *arguments, plan="measure"):
        if arguments:
            self.client.item_add({"item_type": "plan", "name": plan, "args": list(arguments)})
        self.client.queue_start()

    def call(self, name):
        item = {"item_type": "function", "name": name}
        task = self.client.function_execute(item, run_in_background=True)["task_uid"]
        until(lambda: self.client.task_result(task)["status"] == "completed")
        return self.client.task_result(task)["result"]

    def attend(self, condition):
        """Be the operator until then."""

        def step():
            if condition():
                return True
            if self.call("question")["return_value"]:
                self.asked.append(self.call("confirm")["return_value"])
            return False

        until(step)

    def is_in(self, state):
        return self.client.status(reload=True)["manager_state"] == state

    def finish(self):
        self.attend(lambda: self.is_in("idle"))
        return self.client.history_get(reload=True)["items"][-1]["result"]

    def start_slowly(self, name):
        """Returns in a reading that would take long."""
        light, hardware, lit_s = self.hardware.light, self.hardware, []

        def signal(meter, time_s):
            if hardware.shutter_open:
                lit_s.append(time_s)
                hardware.clock.speedup = 1 if time_s > lit_s[0] + 30 else None
            return type(light).signal(light, meter, time_s)

        light.signal = signal
        self.start(SCAN, name)
        self.attend(lambda: hardware.clock.speedup or self.is_in("idle"))
        del light.signal

    def pause(self):
        self.client.re_pause("immediate")
        until(lambda: self.is_in("paused"))
        self.hardware.clock.speedup = None

    def is_safe(self):
        now_s = self.hardware.clock.now_s()
        still = all(mover.end_s <= now_s for mover in self.hardware.movers.values())
        return still and not self.hardware.shutter_open


def assert_right(server, name):
    run = gonio.open_run(server.runs / f"{name}.h5")
    assert run.complete
    assert (abs(run["brdf"] - server.bench.truth(run)) < 3 * run["u_brdf"]).all()
    return run


def test_a_submitted_scan_leaves_a_run_file_and_is_read_back_from_tiled(server, queue, stored):
    assert set(queue.client.plans_allowed()["plans_allowed"]) == {"measure", "resume"}
    assert not queue.call("confirm")["success"]  # and it is not kept for the question to come
    queue.start(SCAN, "first")
    assert queue.finish()["exit_status"] == "completed"
    assert queue.asked == ["See that the sample 'white' is mounted, then leave the cell"]
    run = assert_right(server, "first")
    assert [path.name for path in queue.runs.glob("first*")] == ["first.h5"]
    assert len(cli("export", run.path).rows) == 1
    key = run.setup.run_id
    until(lambda: getattr(stored(key), "metadata", {}).get("status") == "complete")
    assert_whole(stored(key), run)

    before = run.path.read_bytes()
    for scan, name, status, cause in (
        (SCAN, "first", "completed", ""),
        (sample_scan("other"), "first", "failed", "a run of another scan"),
        (SCAN, "../first", "failed", "no name for a run"),
    ):
        queue.client.queue_clear()
        queue.start(scan, name)
        result = queue.finish()
        assert (result["exit_status"], cause in result["msg"]) == (status, True)
    assert run.path.read_bytes() == before


def test_pause_and_abort_leave_a_safe_bench_and_a_run_that_goes_on(server, queue):
    queue.start_slowly("aborted")
    queue.pause()
    assert queue.is_safe()
    queue.hardware.clock.speedup = 1
    queue.client.re_resume()
    until(lambda: queue.hardware.shutter_open)
    queue.pause()
    queue.client.re_abort()
    assert (queue.finish()["exit_status"], queue.is_safe()) == ("aborted", True)
    stopped = gonio.open_run(queue.runs / "aborted.h5")
    assert stopped.history.status == "stopped"
    queue.client.queue_clear()
    queue.start("aborted", plan="resume")
    assert queue.finish()["exit_status"] == "completed"
    assert assert_right(server, "aborted").setup.run_id == stopped.setup.run_id


def test_a_failed_plan_that_is_put_back_finishes_its_own_run(server, queue):
    queue.hardware.faults = [Fault("stall", "ring", queue.hardware.clock.now_s() + 40)]
    queue.start(SCAN, "stalled")
    result = queue.finish()
    assert (result["exit_status"], "Nothing is lost" in result["msg"]) == ("failed", True)
    assert (queue.is_safe(), queue.client.status()["items_in_queue"]) == (True, 1)
    before = [b.signal.tolist() for b in gonio.open_run(queue.runs / "stalled.h5").blocks()]
    queue.hardware.faults = []
    queue.start()
    assert queue.finish()["exit_status"] == "completed"
    after = [block.signal.tolist() for block in assert_right(server, "stalled").blocks()]
    assert after[: len(before)] == before != []
    assert [path.name for path in queue.runs.glob("stalled*")] == ["stalled.h5"]


def test_ending_the_server_in_a_reading_leaves_a_safe_bench_and_no_process(server, queue):
    queue.start_slowly("ended")
    server.process.terminate()
    assert (server.process.wait(120), queue.is_safe()) == (0, True)
    run = gonio.open_run(queue.runs / "ended.h5")
    assert run.history.status == "stopped"
    assert not any(map(listens, server.ports))


def test_everything_is_on_loopback_unless_a_key_is_set(tmp_path, monkeypatch):
    monkeypatch.delenv("QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER", raising=False)
    addresses = [word for word in QueueServer(tmp_path, {}).manager_command() if "-addr=" in word]
    assert [f"{HOST}:" in word for word in addresses] == [True] * 3
    with pytest.raises(gonio.RefusedError, match="could move the robot"):
        QueueServer(tmp_path, {}, host="bench.invalid").manager_command()


def test_a_missing_redis_or_a_taken_port_is_refused(tmp_path):
    control, info = free_ports(2)
    with socket.socket() as deaf, socket.create_server((HOST, 0)) as taken:
        deaf.bind((HOST, 0))
        options = ["--bench", "rosi", "--simulate", "--out", tmp_path, "--info-port", info]
        options += ["--redis-port", deaf.getsockname()[1]]
        for port, cause in ((control, "--start-redis"), (taken.getsockname()[1], "cannot listen")):
            outcome = cli("queue", *options, "--port", port)
            assert (outcome.status, cause in outcome.err) == (2, True)
