"""The guides to a lab's own bench, driver and ophyd device, followed in an empty folder."""

import contextlib
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
import tomli_w

import gonio
from gonio import extending
from gonio.acquisition.simulating import Simulation, simulated_bench
from gonio.config.presets import load_bench
from gonio.devices.drivers.factory import new_driver
from gonio.devices.links.scheduler import Scheduler
from gonio.simulators.server import Server

from helpers.manual import manual_text
from helpers.own_code import forgetting_imports
from helpers.running import cli, write_toml

GUIDES = manual_text(
    "how-to/add-a-bench.md", "how-to/write-a-driver.md", "how-to/adapt-an-ophyd-device.md"
)


def edit_bench(path, block):
    content, changes = tomllib.loads(path.read_text(encoding="utf-8")), tomllib.loads(block)
    content["instruments"] |= changes.pop("instruments", {})
    write_toml(path, content | changes)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The user's folder at the end of the guides."""
    folder = tmp_path_factory.mktemp("home")
    with forgetting_imports():
        for language, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", GUIDES):
            if language != "sh":
                path = folder / re.match(r"# (\S+)\n", block)[1]
                if path.name == "bench.toml":
                    edit_bench(path, block)
                else:
                    path.write_text(block, encoding="utf-8")
                continue
            for program, *arguments in map(shlex.split, block.splitlines()):
                if program == "cd":
                    folder /= arguments[0]
                    continue
                assert program == "gonio"
                with contextlib.chdir(folder):
                    outcome = cli(*arguments)
                assert outcome.status == 0, f"{arguments}: {outcome.out}{outcome.err}"
        yield folder


@pytest.mark.parametrize("name", ["first", "acme", "garbled", "stages"])
def test_each_run_returns_the_simulated_sample(lab, name):
    run = gonio.open_run(lab / f"{name}.h5")
    checked = gonio.check(lab / "scan.toml", lab / "bench.toml")
    (truth,) = simulated_bench(checked, Simulation()).truth([[0, 0, 45, 180]], [550])
    assert run.bench.name == "mylab"
    assert abs(run["brdf"][0] - truth) < 3 * run["u_brdf"][0] < 0.01 * truth
    assert ("ACME" in run.history.identities["picoammeter"]) == (name != "first")
    assert any("trying again" in event.text for event in run.history.log) == (name == "garbled")
    assert any("esp301 stands in" in note for note in run.setup.notes) == (name == "stages")


def test_the_ophyd_stages_move_with_the_page_s_options(lab):
    bench, scheduler = load_bench(lab / "bench.toml"), Scheduler()
    with contextlib.closing(scheduler):
        stages = new_driver("stages", bench, scheduler)
        scheduler.run(stages.connect())
        scheduler.run(stages.move("ring", 12.5))
    assert (stages.device.detector_arm.position, stages.device.prefix) == (12.5, "LAB:")


def test_a_served_bench_file_in_another_folder_finds_the_lab_s_driver(lab, tmp_path):
    checked = gonio.check(lab / "scan.toml", lab / "bench.toml")
    simulated = simulated_bench(checked, Simulation())
    with Server(simulated.hub, simulated.operate) as server:
        served = tmp_path / "served.toml"
        served.write_text(tomli_w.dumps(server.served_bench(checked.bench.files.toml())))
        # In a new process, which has not yet seen the lab's folder.
        command = [sys.executable, "-m", "gonio", "doctor", "--bench", served]
        ended = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert "ACME PA-1 0001" in ended.stdout
    assert re.search("stages +ESP301", ended.stdout)


def test_the_manual_explains_every_public_name():
    text = GUIDES + manual_text("reference/driver-kinds.md")
    assert [name for name in extending.__all__ if not re.search(rf"\b{name}\b", text)] == []
    assert all(hasattr(extending, name) for name in extending.__all__)
