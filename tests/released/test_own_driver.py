"""Drivers, simulators and ophyd devices that a lab wrote for release 0.1.0 keep working.

`lab/acme.py`, `lab/acme_simulator.py` and `lab/mystages.py` are those of that release's guide.
Neither the files in `lab/` nor these tests may be changed to suit a later release.
"""

import contextlib
import io
import os
import shutil
import sys
import tomllib
from concurrent.futures import Future
from pathlib import Path

import h5py
import numpy as np
import pytest
import tomli_w

import gonio
from gonio.cli import main

LAB = Path(__file__).with_name("lab")
MODULES = [path.stem for path in LAB.glob("*.py")]

MYLAB = """
name = "mylab"
description = "Our in-plane bench"
publication = ""

[optics]
distance_mm = { value = 502.31, u = 0.05 }
aperture_area_mm2 = { value = 314.05, u = 0.04 }
spot_diameter_mm = 10
field_of_view_mm = 70
fixed_half_angle_deg = 0.5
u_centring_mm = 0.2
bandwidth_nm = 5
wavelength_error_nm = { u = 0.1 }
"""
SCAN = """
[sample]
name = "White standard"
size_mm = 50
thickness_mm = 10
simulate = "ptfe"

[scan]
geometries = ["0:45"]
wavelengths_nm = [550]
"""
PICOAMMETER = """
[instruments.picoammeter]
driver = "acme:PA1"
simulator = "acme_simulator:PA1Simulator"
address = "COM5"
options = { settle_s = 0.3 }
"""
STAGES = """
[instruments.stages]
driver = "mystages:Stages"
simulator = "esp301"
options = { arguments = { prefix = "LAB:" }, axes = { ring = "detector_arm" } }
"""


def command(*arguments, expected=0):
    """What the command printed. It must end with the `expected` status."""
    printed, status = io.StringIO(), 0
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            status = main([str(each) for each in arguments])
        except SystemExit as end:
            status = end.code
    assert (status or 0) == expected, printed.getvalue()
    return " ".join(printed.getvalue().split())


def edited(path, name, changes):
    """A copy in which `changes` replace the keys, sections and instruments of the same name."""
    content, changes = tomllib.loads(path.read_text(encoding="utf-8")), dict(changes)
    content["instruments"] |= changes.pop("instruments", {})
    path.with_name(name).write_text(tomli_w.dumps(content | changes), encoding="utf-8")
    return path.with_name(name)


def own(driver, simulator, **more):
    return {"driver": f"kinds:{driver}", "simulator": f"kinds_simulators:{simulator}", **more}


def stored(path, name):
    with h5py.File(path) as file:
        found = []
        file["entry/course"].visititems(
            lambda key, item: (
                found.append(str(item[()]))
                if name in key and isinstance(item, h5py.Dataset)
                else None
            )
        )
    return " ".join(found)


def forget_modules():
    for name in MODULES:
        sys.modules.pop(name, None)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder, path = tmp_path_factory.mktemp("home") / "mylab", list(sys.path)
    command("init", folder, "--bench", "aalto")
    for module in LAB.glob("*.py"):
        shutil.copy(module, folder)
    (folder / "scan.toml").write_text(SCAN, encoding="utf-8")
    forget_modules()
    yield folder
    forget_modules()
    sys.path[:] = path


@pytest.fixture(scope="module")
def guide(lab):
    """What each of the guide's commands printed, with the bench file as it then stands."""
    printed = {}

    def run(name, *more):
        command("run", "scan.toml", "--bench", "bench.toml", "--out", name, "--simulate", *more)

    with contextlib.chdir(lab):
        edited(lab / "bench.toml", "bench.toml", tomllib.loads(MYLAB))
        printed["check"] = command("check", "scan.toml", "--bench", "bench.toml")
        run("first.h5")
        printed["budget"] = command("budget", "first.h5")
        edited(lab / "bench.toml", "bench.toml", tomllib.loads(PICOAMMETER))
        printed["doctor"] = command("doctor", "--bench", "bench.toml", "--simulate")
        run("acme.h5")
        run("garbled.h5", "--fault", "garbled:picoammeter@100+5")
        edited(lab / "bench.toml", "bench.toml", tomllib.loads(STAGES))
        run("stages.h5")
    printed["imported"] = set(MODULES) & set(sys.modules)
    return printed


@pytest.mark.parametrize("name", ["acme.h5", "garbled.h5", "stages.h5"])
def test_each_run_of_the_guide_agrees_with_the_first(lab, guide, name):
    first, run = gonio.open_run(lab / "first.h5"), gonio.open_run(lab / name)
    assert run.complete
    assert first["radiance_factor"][0] == pytest.approx(1, abs=0.03)
    assert abs(run["brdf"][0] - first["brdf"][0]) < 2 * run["u_brdf"][0] < 0.01 * run["brdf"][0]
    assert "ACME PA-1 0001" in stored(lab / name, "instruments")
    assert ("picoammeter" in stored(lab / name, "log")) == (name == "garbled.h5")


def test_the_guide_s_commands_use_the_lab_s_files(guide):
    assert "distance" in guide["budget"]
    assert "502.31" in guide["budget"]
    assert "ACME PA-1 0001" in guide["doctor"]


def test_an_ophyd_device_is_not_imported_for_a_simulation(guide):
    assert "acme" in guide["imported"]
    assert "mystages" not in guide["imported"]


def test_an_ophyd_device_without_a_simulator_is_refused(lab, guide, tmp_path):
    changes = tomllib.loads(STAGES)
    del changes["instruments"]["stages"]["simulator"]
    bench = edited(lab / "bench.toml", "bare.toml", changes)
    try:
        with pytest.raises(gonio.RefusedError, match="simulator"):
            gonio.run(lab / "scan.toml", bench, tmp_path / "run.h5", simulate=True)
    finally:
        sys.modules.pop("mystages", None)


def test_a_driver_s_options_are_checked(lab, guide, tmp_path):
    changes = tomllib.loads(PICOAMMETER.replace("settle_s", "setle_s"))
    bench = edited(lab / "bench.toml", "misspelt.toml", changes)
    with pytest.raises(gonio.RefusedError, match="setle_s"):
        gonio.run(lab / "scan.toml", bench, tmp_path / "run.h5", simulate=True)


def test_a_bench_of_ophyd_devices_measures(lab, guide, tmp_path):
    """Not simulated: the devices are soft ones, and nothing has an address."""
    stages = tomllib.loads(STAGES)["instruments"]["stages"]
    instruments = {
        "stages": {"driver": "soft:Stages", "options": stages["options"]},
        "lamps": {"driver": "soft:Slide"},
        "polarizer": {"driver": "soft:Mount"},
        "monochromator": {"driver": "soft:Monochromator", "options": {"shutter_s": 0.01}},
        "picoammeter": {"driver": "soft:Ammeter", "options": {"ranges": [2e-6], "settle_s": 0.01}},
    }
    content = tomllib.loads((lab / "bench.toml").read_text(encoding="utf-8"))
    content["detectors"]["silicon"]["reading_s"] = 0.01
    changes = {"instruments": instruments, "detectors": content["detectors"]}
    changes["name"] = f"soft-{os.getpid()}"  # a bench without addresses is locked by its name
    scan = tomllib.loads(SCAN)
    scan["scan"] |= {"polarization": "s", "readings": 3}
    try:
        bench = edited(lab / "bench.toml", "soft.toml", changes)
        run = gonio.run(scan, bench, tmp_path / "run.h5", operator=confirming([]))
        soft = sys.modules["soft"]
    finally:
        sys.modules.pop("soft", None)
        sys.modules.pop("mystages", None)
    projected_sr = 314.05 / 502.31**2 * np.cos(np.radians(45))
    assert not run.simulated
    assert run["brdf"][0] == pytest.approx(soft.REFLECTED_A / soft.INCIDENT_A / projected_sr, 2e-3)
    assert soft.MADE["stages"].prefix == "LAB:"
    assert soft.MADE["monochromator"].wavelength.position == 550
    assert soft.MADE["monochromator"].shutter.get() == 0


# The other kinds, in the places of the built-in models of two presets.

INSTRUMENTS = {
    "rosi": {
        "arm": own("Robot", "Motors"),
        "stages": own("Stages", "Motors"),
        "lenses": own("Stages", "Motors"),
        "monochromator": own("Grating", "Grating"),
        "chopper": own("Chopper", "Chopper", options={"frequency_hz": 75}),
        "polarizer": own("Mount", "Motors"),
        "preamp": own("Amplifier", "Amplifier"),
        "thermometer": own("Probes", "Probes"),
    },
    "ptb": {
        "halogen_supply": own("Current", "Current"),
        "thermometer": own("Probes", "Probes"),
        "spectrometer": own("Array", "Array", channels_nm=[380, 780]),
    },
}
SAMPLE = {"name": "Red tile", "size_mm": 50, "thickness_mm": 10, "simulate": "red-ceramic"}
SETTINGS = {
    "rosi": {"geometries": ["45,0:45,90"], "wavelengths_nm": [450, 650], "readings": 3},
    "ptb": {
        "geometries": ["45:0"],
        "wavelengths_nm": [550, 650],
        "readings": 3,
        "detector": "array",
    },
}
SCANS = {preset: {"sample": SAMPLE, "scan": settings} for preset, settings in SETTINGS.items()}


@pytest.fixture(scope="module")
def benches(lab):
    paths = {}
    for preset, instruments in INSTRUMENTS.items():
        command("init", lab.with_name(preset), "--bench", preset)
        shutil.copy(lab.with_name(preset) / "bench.toml", path := lab / f"{preset}.toml")
        paths[preset] = edited(path, path.name, {"instruments": instruments})
    return paths


@pytest.fixture(scope="module")
def measured(lab, benches):
    """For each bench its ideal run, that of the preset, and what the simulators were told."""
    found = {}
    for preset, bench in benches.items():
        ours = gonio.run(SCANS[preset], bench, lab / f"{preset}.h5", simulate=True, ideal=True)
        theirs = gonio.run(SCANS[preset], preset, lab / f"{preset}-0.h5", simulate=True, ideal=True)
        found[preset] = ours, theirs, heard()
    return found


def heard():
    """The lines that reached each simulator since the last call."""
    lines, log = {}, sys.modules["kinds_simulators"].HEARD
    for name, line in log:
        lines.setdefault(name, []).append(line)
    log.clear()
    return lines


def confirming(asked):
    def operator(request):
        asked.append(request.text)
        (answer := Future()).set_result(None)
        return answer

    return operator


@pytest.mark.parametrize("preset", INSTRUMENTS)
def test_own_drivers_measure_what_the_built_in_ones_do(measured, preset):
    ours, theirs, _ = measured[preset]
    np.testing.assert_allclose(ours["brdf"], theirs["brdf"], rtol=1e-4)
    assert list(ours["flags"]) == list(theirs["flags"])
    for name in INSTRUMENTS[preset]:
        assert f"LAB {name}" in stored(ours.path, "instruments")


def test_the_light_path_is_set_through_the_own_drivers(measured):
    lines = measured["rosi"][2]
    assert {"TURRET 1 2 14", "TURRET 2 3 14", "SHUTTER 1"} <= set(lines["monochromator"])
    assert [line for line in lines["monochromator"] if "SHUTTER" in line][-1] == "SHUTTER 0"
    assert len({line for line in lines["preamp"] if line.startswith("GAIN")}) > 1
    assert len({line for line in lines["polarizer"] if line.startswith("MOVE")}) == 2
    assert {"CELSIUS? B", "CELSIUS? C"} <= set(lines["thermometer"])
    assert lines["chopper"].index("SPIN 75") < lines["chopper"].index("SPEED?")


def test_a_lamp_is_ramped_up_and_put_out(measured):
    lines = [line for line in measured["ptb"][2]["halogen_supply"] if "?" not in line]
    amperes = [float(line.split()[1]) for line in lines if line.startswith("CURRENT")]
    assert lines[0] == "SWITCH 1 40"
    assert lines[-1].startswith("SWITCH 0")
    assert amperes[0] < 1 < max(amperes) == 11.1
    assert amperes[-1] == 0


def test_an_own_array_s_noise_is_seeded(benches, measured, tmp_path):
    first, again, other = (
        gonio.run(SCANS["ptb"], benches["ptb"], tmp_path / name, simulate=True, seed=seed)
        for name, seed in (("a.h5", 1), ("b.h5", 1), ("c.h5", 2))
    )
    assert list(first["brdf"]) == list(again["brdf"]) != list(other["brdf"])
    np.testing.assert_allclose(first["brdf"], measured["ptb"][0]["brdf"], rtol=0.01)


def test_the_doctor_prints_what_inspect_says_and_moves_nothing(benches, measured):
    heard()
    printed = command("doctor", "--bench", benches["rosi"], "--simulate", expected=1)
    assert "its bearing is due for oil" in printed
    assert not [line for lines in heard().values() for line in lines if line.startswith("MOVE")]


@pytest.mark.parametrize(
    ("fault", "logged"), [("stall:chopper@0+100", "the blade has slowed"), ("door@0+100", "door")]
)
def test_a_passing_fault_is_outlasted(benches, measured, tmp_path, fault, logged):
    out = tmp_path / "run.h5"
    run = gonio.run(SCANS["rosi"], benches["rosi"], out, simulate=True, ideal=True, faults=[fault])
    assert logged in stored(out, "log")
    np.testing.assert_allclose(run["brdf"], measured["rosi"][0]["brdf"], rtol=1e-4)


@pytest.mark.parametrize(
    ("fault", "name", "message"),
    [("stall:stages", "stages", "is jammed"), ("estop:arm", "arm", "the red button is down")],
)
def test_a_lasting_fault_halts_and_the_resume_raises_the_doubts(
    benches, measured, tmp_path, fault, name, message
):
    out, asked = tmp_path / "run.h5", []
    heard()
    with pytest.raises(gonio.StoppedError, match=message):
        gonio.run(SCANS["rosi"], benches["rosi"], out, simulate=True, ideal=True, faults=[fault])
    lines = heard()[name]
    assert not [line for line in lines[lines.index("HALT") :] if line.startswith("MOVE")]
    with pytest.raises(gonio.RefusedError):  # a lab's code is run only if its file is named
        gonio.resume(out)
    run = gonio.resume(out, benches["rosi"], operator=confirming(asked))
    assert "see that the blade is tight" in asked[0]
    np.testing.assert_allclose(run["brdf"], measured["rosi"][0]["brdf"], rtol=1e-4)


def test_reading_a_run_imports_none_of_the_lab_s_code(measured, tmp_path, monkeypatch):
    ours = measured["rosi"][0]
    for name in MODULES:
        monkeypatch.delitem(sys.modules, name, raising=False)
    again = gonio.evaluate(ours.path, tmp_path / "again.h5")
    gonio.export(again, "results", tmp_path / "results.csv")
    np.testing.assert_allclose(again["brdf"], ours["brdf"], rtol=1e-12)
    assert not set(MODULES) & set(sys.modules)
