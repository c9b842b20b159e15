"""The services of release 0.1.0: the console, the queue server's profile and Tiled."""

import http.client
import importlib.util
import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

import gonio

HOST = "127.0.0.1"
KEY = "onlyforthesetests0123456789"
# What an RE manager does with the profile, which reads its environment when it is imported.
WORKER = """
import inspect, json, tomllib
import gonio.services.queue_profile as profile

found = {
    name: [inspect.isgeneratorfunction(each), list(inspect.signature(each).parameters)]
    for name in ("measure", "resume", "question", "confirm")
    if (each := getattr(profile, name))
}
profile.RE(profile.measure("one.toml", "by-path"))
with open("one.toml", "rb") as file:
    profile.RE(profile.measure(scan=tomllib.load(file), name="by-content"))
profile.RE(profile.resume(name="by-path"))
with open("found.json", "w") as file:
    json.dump({"names": found, "question": profile.question()}, file)
"""
SENDING_WORKER = """
import sys
import gonio.services.queue_profile as profile

profile.RE(profile.measure("one.toml", "sent"))
print("measured", flush=True)
sys.stdin.read()
"""


def profile_environment(folder, **more):
    (folder / "runs").mkdir()
    inherited = {key: text for key, text in os.environ.items() if not key.startswith("GONIO_")}
    return inherited | {"GONIO_BENCH": "cnam", "GONIO_OUT": "runs", "GONIO_SIMULATE": "1", **more}


def test_the_console_answers_at_the_address_that_it_prints(from_extra, running_command, tmp_path):
    from_extra("nicegui", "console")
    printed = re.compile(r"http://127\.0\.0\.1:(\d+)(/\S*token\S+)\n").search
    options = ("--simulate", "--port", 0, "--host", HOST, "--data", "data", "--speedup", "inf")
    # NiceGUI takes a process with this variable for a test of its own.
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("PYTEST_CURRENT_TEST")
        with running_command(tmp_path, printed, "serve", "--bench", "rosi", *options) as started:
            process, address = started

            def get(path, **headers):
                with closing(http.client.HTTPConnection(HOST, int(address[1]), 60)) as link:
                    link.request("GET", path, headers=headers)
                    response = link.getresponse()
                    return response.status, response.headers, response.read().decode()

            status, headers, page = get(address[2])
            assert (status, "STOP" in page) == (200, True)
            assert [v for v in ("Prepare", "Watch", "Align", "Review") if v not in page] == []
            cookies = [each for each in headers.get_all("set-cookie") if "httponly" in each.lower()]
            cookie = "; ".join(each.partition(";")[0] for each in cookies)
            assert get("/", Cookie=cookie)[0] == 200
            assert get("/")[0] == 403
            assert get(address[2], Host="other.invalid")[0] == 403
            assert get(address[2], Origin="http://other.invalid")[0] == 403
    assert (tmp_path / "data").is_dir()
    assert process.returncode == 0 or sys.platform == "win32"


def test_the_profile_has_its_plans_and_functions(user_folder):
    environment = profile_environment(user_folder)
    ended = subprocess.run([sys.executable, "-c", WORKER], env=environment, capture_output=True)
    assert ended.returncode == 0, ended.stderr.decode(errors="replace")
    found = json.loads((user_folder / "found.json").read_text())
    expected = {"measure": ["scan", "name"], "resume": ["name"], "question": [], "confirm": []}
    for name, parameters in expected.items():
        is_plan, actual = found["names"][name]
        assert (is_plan, actual[: len(parameters)]) == (bool(parameters), parameters)
    assert found["question"] == ""
    for name in ("by-path", "by-content"):
        run = gonio.open_run(user_folder / "runs" / f"{name}.h5")
        assert (run.complete, run.simulated, run.sample) == (True, True, "White tile")


def test_the_permissions_lie_beside_the_profile(from_extra):
    yaml = from_extra("yaml", "queue")
    profile = Path(importlib.util.find_spec("gonio.services.queue_profile").origin)
    content = yaml.safe_load(profile.with_name("queue_permissions.yaml").read_text("utf-8"))
    for group in ("root", "primary"):
        allowed = content["user_groups"][group]
        assert set(allowed["allowed_plans"]) >= {"measure", "resume"}
        assert set(allowed["allowed_functions"]) >= {"question", "confirm"}


def test_the_queue_needs_a_key_for_another_host(
    command, from_extra, unused_port, user_folder, monkeypatch
):
    from_extra("bluesky_queueserver", "queue")
    monkeypatch.delenv("QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER", raising=False)
    with socket.socket() as no_redis:
        no_redis.bind((HOST, 0))
        ports = ("--port", unused_port(), "--info-port", unused_port())
        ports += ("--redis-port", no_redis.getsockname()[1])
        options = ("--bench", "rosi", "--out", "runs", "--simulate", "--host", "localhost")
        outcome = command("queue", *options, *ports, status=2)
    assert "QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER" in outcome.err


@pytest.fixture(scope="module")
def tiled(from_extra, running_command, unused_port, tmp_path_factory):
    """The address of a server that `gonio tiled` has started, and a client of it."""
    from_uri = from_extra("tiled.client", "tiled").from_uri
    folder, port = tmp_path_factory.mktemp("tiled"), unused_port()

    def listens(_):
        with socket.socket() as probe:
            return probe.connect_ex((HOST, port)) == 0

    with (
        running_command(folder, listens, "tiled", "store", "--port", port, TILED_API_KEY=KEY),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("TILED_API_KEY", KEY)
        patch.setenv("TILED_RETRY_ATTEMPTS", "1")
        client = from_uri(url := f"http://{HOST}:{port}")
        yield url, client
        client.context.close()


def container(client, path):
    return client[gonio.open_run(path).setup.run_id]


def test_a_run_in_tiled(command, tiled, small_run):
    url, client = tiled
    command("send", small_run, "--tiled", url)
    node = container(client, small_run)
    expected = {"sample": "White tile", "kind": "scan", "quantity": "brdf", "simulated": True}
    expected |= {"status": "complete", "run_file": "small.h5"}
    expected |= {"scan_file": small_run.with_name("small.toml").read_text()}
    assert {key: node.metadata[key] for key in expected} == expected
    assert set(node.metadata) >= {"started", "notes"}
    assert 'name = "rosi"' in node.metadata["bench_file"]

    exported = command("export", small_run, "--format", "results").rows()
    results = node["results"].read()
    assert set(results) >= set(exported[0])
    assert results["brdf"].tolist() == [float(row["brdf"]) for row in exported]
    angles = {f"angles_deg_{number}" for number in range(4)}
    blocks = {"block", "role", "point", "gain_v_per_a", "range", "position_mm_0", *angles}
    assert set(node["blocks"].read()) >= blocks
    assert set(node["readings"].read()) >= {"block", "reading", "time_s", "signal", "monitor"}
    assert set(node["log"].read()) >= {"line", "time_s", "text"}


def test_spectra_reach_tiled_from_a_run(command, tiled, user_folder):
    url, client = tiled
    options = ("--bench", "csic", "--out", "run.h5", "--simulate", "--tiled", url)
    command("run", "relative.toml", *options)
    spectra = container(client, "run.h5")["spectra"].read()
    assert set(spectra) >= {"block", "reading", "channel_0", "channel_400"}
    assert KEY.encode() not in (user_folder / "run.h5").read_bytes()


def test_sending_needs_the_key(command, tiled, small_run, monkeypatch):
    monkeypatch.delenv("TILED_API_KEY")
    assert "TILED_API_KEY" in command("send", small_run, "--tiled", tiled[0], status=2).err


def test_the_profile_sends_to_tiled(tiled, user_folder):
    url, client = tiled
    with subprocess.Popen(
        [sys.executable, "-c", SENDING_WORKER],
        env=profile_environment(user_folder, GONIO_TILED=url),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as worker:
        assert any(line.startswith(b"measured") for line in worker.stdout)
        key, deadline_s = gonio.open_run("runs/sent.h5").setup.run_id, time.monotonic() + 60
        while "results" not in client.get(key, {}):
            assert time.monotonic() < deadline_s
            time.sleep(0.3)
    assert client[key].metadata["run_file"] == "sent.h5"
