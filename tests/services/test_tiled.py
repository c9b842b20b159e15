"""Runs on their way into a real Tiled server, also while it is away."""

import socket
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

import gonio
from gonio.config.presets import preset_paths
from gonio.services import tiled_feed
from gonio.services.tiled_feed import TiledFeed

from helpers.campaigning import campaign_of, sample_scan
from helpers.running import REFERENCE, cli, write_toml
from helpers.serving import HOST, KEY, Relay, assert_whole, until
from helpers.support import optional

SCAN = sample_scan("white", geometries=["0:45", "0:30"])


def at_blocks(measurement, actions):
    """Calls each action in the measurement's own thread, when that many blocks are on record."""
    blocks = []

    def count(name, document):
        if name == "event" and "signal" in document["data"]:
            blocks.append(name)
            actions.get(len(blocks), bool)()

    measurement.subscribers.append(count)


def test_spectra_and_series_of_any_length_are_read_back(tiled_url, stored, tmp_path):
    content = sample_scan("tile", reference=REFERENCE, probes=True)
    scan = write_toml(tmp_path / "scan.toml", content)
    out = tmp_path / "run.h5"
    outcome = cli("run", scan, "--bench", "csic", "--out", out, "--simulate", "--tiled", tiled_url)
    run = gonio.open_run(out)
    assert (outcome.status, "warning" in outcome.err) == (0, False)
    assert_whole(stored(run.setup.run_id), run)
    assert len(stored(run.setup.run_id)["results"].read()) == len(run) < len(run.setup.points)
    assert KEY.encode() not in out.read_bytes()


def test_an_outage_in_the_middle_costs_nothing(tiled_url, stored, tmp_path):
    plain = gonio.run(SCAN, "rosi", tmp_path / "plain.h5", simulate=True)
    measurement = gonio.begin(SCAN, "rosi", tmp_path / "run.h5", simulate=True)
    key, told, seen = measurement.setup.run_id, [], []

    def streamed():
        return len(table.read()) if (table := stored(key).get("blocks")) is not None else 0

    def cut():
        seen.append(until(lambda: not feed.waiting_bytes and streamed()))
        relay.mode = "down"

    with closing(Relay(tiled_url)) as relay, TiledFeed(relay.url, told.append) as feed:
        with feed.streaming(measurement):
            at_blocks(measurement, {3: cut, 6: lambda: until(lambda: told)})
            run = measurement.run()
        seen.append(streamed())
        relay.mode = "up"
    assert seen == [3, 3]
    assert ["takes nothing" in text for text in told] == [True]
    assert (run["brdf"].tolist(), run.history.log) == (plain["brdf"].tolist(), plain.history.log)
    assert_whole(stored(key), run)


def test_a_stuck_server_holds_up_nothing_and_gets_the_run_later(
    tiled_url, stored, tmp_path, monkeypatch
):
    monkeypatch.setattr(tiled_feed, "MAX_WAITING_BYTES", 10_000)
    measurement = gonio.begin(SCAN, "rosi", tmp_path / "run.h5", simulate=True)
    told, held = [], []
    with closing(Relay(tiled_url)) as relay:
        relay.mode, feed = "stuck", TiledFeed(relay.url, told.append)
        with feed.streaming(measurement):
            measurement.subscribers.append(lambda *_: held.append(feed.waiting_bytes))
            run = measurement.run()
        assert feed.close(timeout_s=0.2) == [run.path]
        assert f"gonio send {run.path} --tiled {relay.url}" in told[-1]
    assert 5000 < max(held) <= 10_000 < 2000 * len(list(run.blocks()))
    for _ in range(2):
        assert cli("send", run.path, "--tiled", tiled_url).status == 0
        assert_whole(stored(run.setup.run_id), run)

    text = preset_paths("rosi")[0].read_text("utf-8").replace("657.57", "660")
    (tmp_path / "bench.toml").write_text(text, "utf-8")
    again = gonio.evaluate(run.path, tmp_path / "again.h5", bench=tmp_path / "bench.toml")
    key = cli("send", again.path, "--tiled", tiled_url).out.split()[-1]
    assert not np.array_equal(again["brdf"], run["brdf"])
    assert_whole(stored(key), again)
    assert_whole(stored(run.setup.run_id), run)


def test_a_stopped_run_goes_on_in_the_same_place(tiled_url, stored, tmp_path):
    scan, out = write_toml(tmp_path / "scan.toml", SCAN), tmp_path / "run.h5"
    options = ("--bench", "rosi", "--out", out, "--simulate", "--tiled", tiled_url)
    assert cli("run", scan, *options, "--fault", "stall@60").status == 3
    node = stored(gonio.open_run(out).setup.run_id)
    assert (node.metadata["status"], sorted(node)) == ("stopped", ["blocks", "readings"])
    assert cli("resume", out, "--tiled", tiled_url).status == 0
    assert_whole(stored(node.metadata["run_id"]), gonio.open_run(out))


def test_a_campaign_sends_its_runs_and_their_mean(tiled_url, stored, tmp_path):
    path = campaign_of(tmp_path, {"scan": "white", "repetitions": 2})
    assert cli("campaign", path, "--simulate", "--tiled", tiled_url).status == 0
    runs = [gonio.open_run(each) for each in (tmp_path / "runs").glob("*.h5")]
    assert sorted(run.setup.kind for run in runs) == ["combined", "scan", "scan"]
    for run in runs:
        assert stored(run.setup.run_id)["results"].read()["u_brdf"].tolist() == list(run["u_brdf"])


def test_a_worker_that_ends_names_what_is_unsent():
    optional("tiled", "tiled")
    with socket.socket() as deaf:
        deaf.bind((HOST, 0))
        program = f"""
from gonio.services.tiled_feed import Path, TiledFeed
feed = TiledFeed("http://{HOST}:{deaf.getsockname()[1]}")
feed.close_at_exit()
feed.send_later(Path("late.h5"))
"""
        ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (ended.returncode, "gonio send late.h5" in ended.stderr) == (0, True)


def test_a_wrong_key_or_no_server_is_one_message(tiled_url, tmp_path, monkeypatch):
    run = gonio.run(sample_scan("white"), "rosi", tmp_path / "run.h5", simulate=True)
    monkeypatch.setenv("TILED_API_KEY", "anotherkey")
    with socket.socket() as deaf:
        deaf.bind((HOST, 0))
        for url in (tiled_url, f"http://{HOST}:{deaf.getsockname()[1]}"):
            outcome = cli("send", run.path, "--tiled", url)
            assert (outcome.status, outcome.err.count("\n")) == (1, 1)
            assert ("did not take it" in outcome.err, "anotherkey" in outcome.err) == (True, False)


@pytest.mark.parametrize(
    ("form", "key", "cause"),
    [("{}?api_key=abc", KEY, "leave the key out"), ("x{}", KEY, "must read"), ("{}", "", "needs")],
)
def test_a_bad_address_is_refused_before_the_run(
    tiled_url, tmp_path, monkeypatch, form, key, cause
):
    monkeypatch.setenv("TILED_API_KEY", key)
    scan, out = write_toml(tmp_path / "scan.toml", SCAN), tmp_path / "run.h5"
    url = form.format(tiled_url)
    outcome = cli("run", scan, "--bench", "rosi", "--out", out, "--simulate", "--tiled", url)
    assert (outcome.status, cause in outcome.err, out.exists()) == (2, True, False)
