"""When a lab's modules are imported, and whole runs with them."""

import math
import sys

import pytest

import gonio
from gonio.config.presets import load_bench
from gonio.devices.drivers.factory import new_driver
from gonio.devices.links.scheduler import Scheduler
from gonio.devices.links.tasks import finish

from helpers.own_code import forgetting_imports
from helpers.running import REFERENCE, cli, scan_of, simulate, write_toml
from helpers.wired import preset_content

TELLTALE = """
from pathlib import Path
from ophyd.sim import SynAxis
from gonio.devices.drivers.keithley6485 import Keithley6485 as Meter
from gonio.simulators.keithley6485 import Keithley6485Simulator as Simulated

Path(__file__).with_name("imported").touch()

class Plain(SynAxis):
    def __init__(self, **arguments):
        Path(__file__).with_name("constructed").touch()
"""

# A bench whose light is worked out here: a BRDF of 0.25 at 470 mm through 486 mm².
SOFT_BENCH = """
import math
from ophyd import Component, Device, Signal
from ophyd.sim import SynAxis, SynSignal

made = {}

class Noted(Device):
    def __init__(self, *, name):
        super().__init__(name=name)
        made[name] = self

class Stages(Noted):
    ring = Component(SynAxis, egu="deg", value=90)
    delta = Component(SynAxis, egu="deg")
    lift = Component(SynAxis)

class Mono(Noted):
    wavelength = Component(SynAxis, egu="nm")
    shutter = Component(Signal, value=0)
    grating = Component(Signal, value=1)
    filter = Component(Signal, value=1)

class Ammeter(SynSignal):
    def __init__(self, *, name):
        super().__init__(self.amperes, name=name)

    def amperes(self):
        if not made["monochromator"].shutter.get():
            return 1e-9
        stages = made["stages"]
        theta_r = math.radians(stages.ring.position - stages.delta.position)
        share = 1 if stages.lift.position else 0.25 * 486 / 470**2 * math.cos(theta_r)
        return 1e-9 + 1e-5 * share
"""

ARRAY = """
from gonio.extending import Meter, Samples, Simulator

class Array(Meter):
    def sample(self, count, reading_s):
        spectra, times_s = [], []
        for _ in range(count):
            yield reading_s
            times_s.append(self.clock.now_s())
            spectra.append([float(text) for text in self.ask("READ?", ".+")[0].split()])
        return Samples(spectra, times_s, False)

class Short(Array):
    def sample(self, count, reading_s):
        spectra, times_s, _ = yield from super().sample(count, reading_s)
        return Samples([spectrum[1:] for spectrum in spectra], times_s, False)

class Simulated(Simulator):
    def handle(self, line):
        radiance, _ = self.hardware.light.spectrum(self.name, self.clock.now_s())
        self.reply(" ".join(map(str, radiance)))
"""


@pytest.fixture
def bench_with(tmp_path):
    def write(code, preset="aalto", module="lab", **instruments):
        (tmp_path / f"{module}.py").write_text(code, encoding="utf-8")
        content = preset_content(preset)
        content["instruments"] |= instruments
        return write_toml(tmp_path / "bench.toml", content)

    with forgetting_imports():
        yield write


def test_a_whole_run_on_plain_ophyd_devices(bench_with, tmp_path):
    content = preset_content("aalto")
    content["instruments"] = {
        "stages": {"driver": "lab:Stages"},
        "lamps": {"driver": "ophyd.sim:SynAxis"},
        "monochromator": {"driver": "lab:Mono", "options": {"shutter_s": 0}},
        "polarizer": {"driver": "ophyd.sim:SynAxis", "options": {"arguments": {"egu": "deg"}}},
        "picoammeter": {"driver": "lab:Ammeter", "options": {"ranges": [1e-4], "settle_s": 0.02}},
    }
    content["detectors"]["silicon"]["reading_s"] = 0.02
    content["optics"]["finite_aperture"] = "none"
    content |= {"name": tmp_path.name, "simulated": True, "procedure": {"incident_readings": 3}}
    bench = write_toml(bench_with(SOFT_BENCH), content)
    assert cli("doctor", "--bench", bench).status == 0
    run = gonio.run(scan_of(readings=3, polarization="s"), bench, tmp_path / "run.h5")
    assert run["brdf"][0] == pytest.approx(0.25, rel=1e-6)
    assert run.history.identities["stages"] == "ophyd device lab:Stages"
    assert sys.modules["lab"].made["monochromator"].shutter._readback == 0


@pytest.mark.parametrize(
    ("simulator", "message"),
    [({}, "is needed to simulate"), ({"simulator": "lab:Simulated"}, "reach the real hardware")],
)
def test_a_simulation_never_constructs_a_plain_device(bench_with, tmp_path, simulator, message):
    bench = bench_with(TELLTALE, polarizer={"driver": "lab:Plain", **simulator})
    with pytest.raises(gonio.RefusedError, match=message):
        simulate(tmp_path, scan_of(), bench)
    assert cli("doctor", "--bench", bench, "--simulate").status == 2
    assert not (tmp_path / "constructed").exists()
    assert not list(tmp_path.glob("*.h5*"))


def test_a_stand_in_keeps_the_module_from_being_imported(bench_with, tmp_path):
    # The stand-in's simulator has an option of this name too.
    entry = {"driver": "lab:Plain", "simulator": "ell14", "options": {"zero_deg": 40}}
    bench = bench_with(TELLTALE, polarizer=entry)
    _, simulated = simulate(tmp_path, scan_of(polarization="s", readings=2), bench, ideal=True)
    assert math.remainder(simulated.hardware.movers["polarizer"].target[0], 90) == 0
    assert not (tmp_path / "imported").exists()


def test_a_run_that_is_only_read_imports_nothing(bench_with, tmp_path, monkeypatch):
    bench = bench_with(TELLTALE, picoammeter={"driver": "lab:Meter", "simulator": "lab:Simulated"})
    scan = write_toml(tmp_path / "scan.toml", scan_of(readings=2))
    whole, begun = tmp_path / "whole.h5", tmp_path / "begun.h5"
    gonio.run(scan, bench, whole, simulate=True)
    gonio.begin(scan, bench, begun, simulate=True).close()
    (tmp_path / "imported").unlink()
    del sys.modules["lab"]  # while its folder stays on the path
    monkeypatch.chdir(tmp_path)
    for command in (
        ("check", scan, "--bench", bench),
        ("export", whole, "--format", "results"),
        ("export", whole, "--format", "readings"),
        ("export", whole, "--format", "bird"),
        ("budget", whole),
        ("evaluate", whole, "--out", "again.h5"),
        ("evaluate", whole, "--bench", bench, "--out", "other.h5"),
    ):
        assert cli(*command).status == 0, command
    refused = cli("resume", begun)
    assert (refused.status, "pass --bench FILE" in refused.err) == (2, True)
    assert not (tmp_path / "imported").exists()
    assert cli("resume", begun, "--bench", bench).status == 0
    assert (tmp_path / "imported").exists()


@pytest.mark.parametrize(
    ("module", "code", "named", "message"),
    [
        ("lab", "", "lba:Meter", r"lba\.py is neither in .* nor installed"),
        ("lab", "", "lab.py:Meter", r"without a folder or \.py"),
        ("lab", TELLTALE, "lab:Metre", "did you mean 'Meter'"),
        ("lab", "\n1 / 0", "lab:Meter", r"ZeroDivisionError.*lab\.py, line 2"),
        ("lab", "def (", "lab:Meter", r"SyntaxError.*lab\.py, line 1"),
        ("lab", "import absent_library", "lab:Meter", "No module named 'absent_library'"),
        ("lab", "from gonio.extending import Meter", "lab:Meter", "must define sample"),
        ("lab", "class Meter: pass", "lab:Meter", "no subclass of gonio.extending.Simulator"),
        ("signal", "class Meter: pass", "signal:Meter", r"rename .*signal\.py"),
    ],
)
def test_code_that_cannot_be_loaded_is_refused(bench_with, module, code, named, message):
    bench = bench_with(code, module=module, picoammeter={"driver": named, "simulator": named})
    with pytest.raises(gonio.RefusedError, match=f"bench.toml, line .*{message}"):
        simulate(bench.parent, scan_of(), bench)


@pytest.mark.parametrize(
    ("kind", "body", "message"),
    [
        ("Instrument", "def identify(self): return 'PA-1'", r"identify\(\) must be a generator"),
        ("Instrument", "def halt(self): yield 0.1", "must not yield"),
        ("Controller", "def move(self): yield 1\n    position = move", r"must define halt\(\)"),
    ],
)
def test_a_driver_s_usual_mistakes_are_refused_at_once(bench_with, kind, body, message):
    code = f"from gonio.extending import *\nclass Own({kind}):\n    {body}"
    bench = bench_with(code, lamps={"driver": "lab:Own", "simulator": "lab:Simulator"})
    with pytest.raises(gonio.RefusedError, match=message):
        simulate(bench.parent, scan_of(), bench)


def test_a_driver_may_use_the_decorator_of_the_built_in_ones(bench_with):
    code = """
from gonio.devices.links.tasks import immediate
from gonio.extending import Instrument

class Own(Instrument):
    @immediate
    def identify(self):
        return "PA-1"
"""
    bench = load_bench(bench_with(code, lamps={"driver": "lab:Own"}))
    scheduler = Scheduler(wiring=lambda *_: None)  # it sends nothing
    assert finish(scheduler.clock, new_driver("lamps", bench, scheduler).identify()) == "PA-1"


def test_a_settling_time_that_is_no_number_is_refused_by_the_check(bench_with):
    bench = bench_with("", picoammeter={"driver": "lab:Meter", "options": {"settle_s": "0.3 s"}})
    with pytest.raises(gonio.RefusedError, match=r"options\.settle_s: must be a number"):
        gonio.check(scan_of(), bench)


def array_bench(bench_with, driver, simulator="lab:Simulated"):
    (name,) = (each["meter"] for each in preset_content("csic")["detectors"].values())
    entry = {"driver": driver, "simulator": simulator, "channels_nm": [400, 900]}
    return bench_with(ARRAY, "csic", **{name: entry})


def test_a_lab_s_own_array_puts_each_channel_at_its_wavelength(bench_with, tmp_path):
    (tmp_path / "ramp.csv").write_text("wavelength_nm,reflectance\n300,0.1\n650,0.45\n1000,0.8\n")
    scan = scan_of(
        tmp_path / "ramp.csv", wavelengths_nm=[450, 700], readings=2, reference=REFERENCE
    )
    run, _ = simulate(tmp_path, scan, array_bench(bench_with, "lab:Array"), ideal=True)
    assert run["radiance_factor"] == pytest.approx([0.25, 0.5], rel=5e-4)  # 1 nm is 2e-3 or more


def test_an_array_whose_channels_are_not_as_stated_gives_no_result(bench_with, tmp_path):
    scan = scan_of(readings=2, reference=REFERENCE)
    with pytest.raises(gonio.StoppedError, match="a reading has 500 values"):
        simulate(tmp_path, scan, array_bench(bench_with, "lab:Short"))
    with pytest.raises(gonio.RefusedError, match=r"'cs2000', which reads \[380, 780\]"):
        gonio.check(scan, array_bench(bench_with, "lab:Array", "cs2000"))
