"""The Python interface of release 0.1.0, as its manual and its public docstrings give it.

A later release may add names, optional parameters, fields and streams. It may not change these.
"""

import csv
import inspect
import json
import math
import sys
import tomllib
from collections import defaultdict
from concurrent.futures import Future
from importlib import import_module, resources
from pathlib import Path

import h5py
import numpy as np
import ophyd
import pytest
from bluesky import RunEngine
from bluesky.plans import list_scan
from bluesky.preprocessors import plan_mutator
from bluesky.utils import Msg, RunEngineInterrupted

import gonio
from gonio import extending, plans

SAMPLE = {"name": "Red tile", "size_mm": 50, "thickness_mm": 10, "simulate": "red-ceramic"}
RED = {"sample": SAMPLE, "scan": {"geometries": ["0:45"], "wavelengths_nm": range(560, 661, 20)}}
SHORT = {"sample": SAMPLE, "scan": {"geometries": ["0:45"], "wavelengths_nm": [650], "readings": 5}}
SHORT_TOML = """
[sample]
name = "Red tile"
size_mm = 50
thickness_mm = 10
simulate = "red-ceramic"

[scan]
geometries = ["0:45"]
wavelengths_nm = [650]
readings = 5
"""

NAMES = {
    "gonio": """GonioError Measurement RefusedError Run StoppedError begin characterize check
        evaluate export open_run resume run run_campaign validate""",
    "gonio.plans": "Recorder measure measuring_run perform",
    "gonio.extending": """Arm Controller EmergencyStopError FaultError Instrument Meter
        Monochromator PassingFaultError Preamp Rotator Samples Section SerialSettings Simulator
        Supply SupplyState Task Thermometer confirm normals or_else""",
}

SIMULATION = "simulate=False, seed=None, ideal=False"
SIGNATURES = {
    "check": "scan, bench",
    "run": f"scan, bench, out, *, {SIMULATION}, faults=(), operator=None, watch=None",
    "begin": f"scan, bench, out, *, {SIMULATION}, faults=(), speedup=None, operator=None",
    "resume": "path, bench=None, *, faults=(), operator=None, watch=None",
    "open_run": "path",
    "evaluate": "source, out, *, bench=None, scan=None, quantity=None, monte_carlo=None",
    "export": "run, format, out",
    "validate": "bench, scan=None, benches=400, seed=0, jobs=1",
    "characterize": f"what, bench, out=None, *, scan=None, {SIMULATION}, operator=None",
    "run_campaign": f"path, *, {SIMULATION}, faults=(), operator=None, watch=None",
    "Run.budget": "self, point",
    "Run.uncertain": "self, column=None",
    "Measurement.plan": "self",
    "Measurement.run": "self, watch=None",
    "Measurement.close": "self",
    "plans.measure": "rig, schedule, *, done=(), first_number=0, md=None",
    "plans.measuring_run": "recorder, sources, body, md=None, doubts=None, first=None",
    "plans.perform": "rig, job",
    "plans.Recorder": "rig, first_number=0",
    "extending.confirm": "instrument, setting, wanted, found, tolerance=0.0",
    "extending.normals": "hardware, name",
    "extending.or_else": "stop",
    "extending.Samples": "values, times_s, overloaded",
    "extending.SupplyState": "on, current_a, voltage_v, constant_current",
    "extending.SerialSettings": "baud=9600, data_bits=8, parity='N', stop_bits=1, rtscts=False",
    "extending.Instrument.ask": "self, command, pattern, timeout_s=None",
    "extending.Instrument.ask_number": "self, command",
    "extending.Instrument.send": "self, command",
    "extending.Simulator": "name, hardware",
    "extending.Simulator.handle": "self, line",
    "extending.Simulator.reply": "self, text, at_s=0.0",
}

# What a driver of each kind must define. One more would break every lab's driver of that kind.
REQUIRED = {
    "Instrument": set(),
    "Meter": {"sample"},
    "Controller": {"position", "move"},
    "Rotator": {"angle_deg", "turn"},
    "Arm": {"joints_deg", "move"},
    "Monochromator": {"tune", "shutter"},
    "Preamp": {"set_gain"},
    "Supply": {"state", "switch", "set_current"},
    "Thermometer": {"celsius", "is_open_circuit"},
}

FIELDS = {
    "primary": {
        "string": "role source detector polarization",
        "integer": "number bracket attempt dark point group filter_order move channels",
        "boolean": "closes sequential shutter_open",
        "number": """setting_deg wavelength_nm gain_v_per_a range monitor_range filter_s ring_deg
            rotator_deg monochromator_nm aperture_c room_c""",
        "array": "signal monitor time_s asked_deg angles_deg position_mm axes",
    },
    "log": {"number": "time_s", "string": "text"},
    "instruments": {"string": "identities"},
}
TYPES = {
    "string": str,
    "integer": int | np.integer,
    "boolean": bool | np.bool_,
    "number": float,
    "array": np.ndarray | tuple | list,
}
LINE = "input value unit u type distribution dof sensitivity contribution effect"


class Documents:
    """A subscriber that keeps what it is given."""

    def __init__(self):
        self.starts, self.stops, self.keys, self.events = [], [], {}, defaultdict(list)
        self._streams = {}

    def __call__(self, name, document):
        if name == "descriptor":
            self._streams[document["uid"]] = document["name"]
            self.keys[document["name"]] = document["data_keys"]
        elif name == "event":
            self.events[self._streams[document["descriptor"]]].append(document["data"])
        elif name in ("start", "stop"):
            (self.starts if name == "start" else self.stops).append(document)


def values(device):
    return {key: reading["value"] for key, reading in device.read().items()}


def table(run, name, out):
    gonio.export(run, name, out)
    with out.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def with_settings(**settings):
    return {"sample": SAMPLE, "scan": SHORT["scan"] | settings}


@pytest.fixture(scope="module")
def red(tmp_path_factory):
    return gonio.run(RED, "rosi", tmp_path_factory.mktemp("red") / "red.h5", simulate=True, seed=1)


@pytest.fixture(scope="module")
def ideal(tmp_path_factory):
    out = tmp_path_factory.mktemp("ideal") / "ideal.h5"
    return gonio.run(SHORT, "rosi", str(out), simulate=True, ideal=True)


@pytest.fixture(scope="module")
def engine():
    return RunEngine(context_managers=[])


@pytest.fixture
def measurement(tmp_path):
    begun = gonio.begin(SHORT, "rosi", tmp_path / "run.h5", simulate=True, ideal=True)
    yield begun
    begun.close()


@pytest.fixture(scope="module")
def documented(tmp_path_factory, engine):
    """The documents of a run in an engine of the user's own, and that run."""
    out, documents = tmp_path_factory.mktemp("mine") / "mine.h5", Documents()
    begun = gonio.begin(SHORT, "rosi", out, simulate=True, faults=["door@0+20"])
    engine(begun.plan(), documents)
    return documents, gonio.open_run(out)


# Names and signatures


@pytest.mark.parametrize("module", NAMES)
def test_every_public_name_is_there(module):
    imported, names = import_module(module), set(NAMES[module].split())
    assert names <= set(imported.__all__)
    assert [name for name in names if not hasattr(imported, name)] == []


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_signature_has_gained_only_optional_parameters(name):
    function = gonio
    for part in name.split("."):
        function = getattr(function, part)
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    present = inspect.signature(function).parameters
    for place, old in enumerate(released.values()):
        new = present[old.name]
        assert (new.kind, new.default) == (old.kind, old.default), old.name
        assert old.kind is old.KEYWORD_ONLY or list(present)[place] == old.name
    for new in (each for each in present.values() if each.name not in released):
        assert new.default is not new.empty or new.kind in (new.VAR_POSITIONAL, new.VAR_KEYWORD)


@pytest.mark.parametrize("kind", REQUIRED)
def test_a_kind_asks_no_more_of_a_driver(kind):
    base = getattr(extending, kind)
    assert issubclass(base, extending.Instrument)
    assert set(getattr(base, "__abstractmethods__", ())) <= REQUIRED[kind]
    for method in (*REQUIRED[kind], "identify", "prepare", "verify", "doubts", "inspect", "halt"):
        assert callable(getattr(base, method))


def test_the_errors_hierarchy():
    assert issubclass(gonio.GonioError, Exception)
    for error in (gonio.RefusedError, gonio.StoppedError, extending.FaultError):
        assert issubclass(error, gonio.GonioError)
    assert not issubclass(gonio.RefusedError, gonio.StoppedError)
    assert not issubclass(gonio.StoppedError, gonio.RefusedError)
    assert issubclass(extending.PassingFaultError, extending.FaultError)
    assert issubclass(extending.EmergencyStopError, extending.FaultError)
    assert not issubclass(extending.EmergencyStopError, extending.PassingFaultError)


def test_or_else_stops_a_move_that_fails_or_is_cancelled():
    stops = []

    def move():
        with extending.or_else(lambda: stops.append("halt")):
            yield 1.0

    assert (list(move()), stops) == ([1.0], [])
    next(cancelled := move())
    cancelled.close()
    next(failing := move())
    with pytest.raises(extending.FaultError, match="jammed"):
        failing.throw(extending.FaultError("jammed"))
    assert stops == ["halt", "halt"]


# check, run and resume


def test_check_of_a_good_scan():
    checked = gonio.check(RED, "rosi")
    assert (checked.ok, checked.points) == (True, 6)
    assert 10 < checked.duration_s < 3600
    assert [*checked.refused, *checked.notes, *checked.warnings] == []


def test_check_names_what_is_refused_and_what_is_odd():
    scan = with_settings(geometries=["0:45", "85:0"], wavelengths_nm=[650, 650])
    checked = gonio.check(scan, "rosi")
    (refused,) = checked.refused
    assert not checked.ok
    assert (tuple(refused.geometry), tuple(refused.position_mm)) == ((85, 0, 0, 0), (0, 0))
    assert "80" in refused.reason
    assert any("650" in note for note in checked.notes)
    scan["scan"]["refused"] = "skip"
    assert gonio.check(scan, "rosi").ok


@pytest.mark.parametrize(
    ("scan", "bench", "options"),
    [
        (with_settings(polarisation="s"), "rosi", {"simulate": True}),
        (with_settings(geometries=["85:0"]), "rosi", {"simulate": True}),
        (SHORT, "no-such-bench", {"simulate": True}),
        (SHORT, "rosi", {"simulate": True, "faults": ["gremlin"]}),
        (SHORT, "rosi", {"seed": 1}),
    ],
)
def test_bad_input_is_refused_and_leaves_no_run(scan, bench, options, tmp_path):
    with pytest.raises(gonio.RefusedError):
        gonio.run(scan, bench, tmp_path / "run.h5", **options)
    assert not (tmp_path / "run.h5").exists()


def test_nothing_overwrites_a_run(red):
    before = red.path.read_bytes()
    with pytest.raises(gonio.RefusedError):
        gonio.run(SHORT, "rosi", red.path, simulate=True)
    with pytest.raises(gonio.RefusedError):
        gonio.evaluate(red.path, red.path)
    assert red.path.read_bytes() == before


def test_a_scan_file_gives_what_its_dict_does(ideal, tmp_path):
    (scan := tmp_path / "scan.toml").write_text(SHORT_TOML, encoding="utf-8")
    run = gonio.run(str(scan), "rosi", tmp_path / "run.h5", simulate=True, ideal=True)
    assert list(run["brdf"]) == list(ideal["brdf"])


def test_a_stopped_run_is_resumed(ideal, tmp_path):
    out = tmp_path / "run.h5"
    with pytest.raises(gonio.StoppedError):
        gonio.run(SHORT, "rosi", out, simulate=True, ideal=True, faults=["stall"])
    stopped = gonio.open_run(out)
    assert not stopped.complete
    assert np.isnan(stopped["brdf"][0])
    assert "not-measured" in stopped["flags"][0].split()
    run = gonio.resume(out)
    assert (run.complete, run.setup.run_id) == (True, stopped.setup.run_id)
    assert run["brdf"] == pytest.approx(ideal["brdf"], rel=2e-5)
    assert list(gonio.resume(out)["brdf"]) == list(run["brdf"])


def test_the_operator_is_asked_and_watch_is_called(tmp_path):
    """The operator's answer is completed by `watch`, so the run ends only if both are called."""
    certificate = Path(__file__).with_name("stored") / "standard.csv"
    reference = {"certificate": str(certificate), "quantity": "radiance_factor", "k": 2}
    scan = SHORT | {"reference": reference | {"geometry": "0:45", "name": "our white"}}
    texts, answers, watched = [], [], []

    def operator(request):
        texts.append(request.text)
        answers.append(Future())
        return answers[-1]

    def watch(measurement):
        watched.append(measurement)
        if answers and not answers[-1].done():
            answers[-1].set_result(None)

    run = gonio.run(scan, "sp", tmp_path / "a.h5", simulate=True, operator=operator, watch=watch)
    assert run.complete
    assert "our white" in texts[0]
    assert "Red tile" in texts[1]
    assert {type(each) for each in watched} == {gonio.Measurement}


# Results


def test_a_run_s_attributes_and_columns(red):
    assert isinstance(red, gonio.Run)
    assert (red.path.name, red.sample) == ("red.h5", "Red tile")
    assert (red.simulated, red.complete) == (True, True)
    assert isinstance(red.setup.run_id, str)
    assert gonio.open_run(str(red.path)).setup.run_id == red.setup.run_id
    names = """point theta_i phi_i theta_r phi_r x_mm y_mm wavelength_nm polarization brdf u_brdf
        radiance_factor u_radiance_factor dof k flags not_evaluated simulated"""
    assert set(names.split()) <= set(red.columns)
    for name in [*names.split(), "brdf_s", "u_brdf_s", "brdf_p", "u_brdf_p"]:
        assert (red[name].shape, red[name].flags.writeable) == ((6,), False), name
    assert list(red["point"]) == list(range(6))
    assert list(red["wavelength_nm"]) == [560, 580, 600, 620, 640, 660]
    assert list(red.columns["theta_r"]) == [45] * 6
    assert red["radiance_factor"] == pytest.approx(math.pi * red["brdf"])
    assert red["brdf"] == pytest.approx((red["brdf_s"] + red["brdf_p"]) / 2)
    with pytest.raises(KeyError):
        red["bdrf"]


def test_a_budget_has_the_lines_of_the_table(red, tmp_path):
    lines = {line.input: line for line in red.budget(2)}
    rows = [row for row in table(red, "budget", tmp_path / "budget.csv") if row["point"] == "2"]
    assert set(lines) == {row["input"] for row in rows}
    for row in rows:
        line = lines[row["input"]]
        assert line._fields[:10] == tuple(LINE.split())
        assert line.contribution == pytest.approx(float(row["contribution"]))
        assert line.contribution == pytest.approx(line.sensitivity * line.u / red["brdf"][2])
        assert (line.unit, line.effect) == (row["unit"], row["effect"])
    assert tuple(lines["distance"])[:6] == ("distance", 657.57, "mm", 0.08, "B", "normal")
    assert lines["distance"].dof == math.inf
    assert lines["distance"].contribution == pytest.approx(2 * 0.08 / 657.57, rel=0.01)


def test_uncertain_keeps_the_correlations(red):
    beta = red.uncertain("radiance_factor")
    covariance, y = beta.covariance(), red["radiance_factor"]
    assert beta.value == pytest.approx(y)
    assert beta.u == pytest.approx(red["u_radiance_factor"])
    assert np.diag(covariance) == pytest.approx(beta.u**2)
    assert red.uncertain().value == pytest.approx(red["brdf"])

    band = beta[red["wavelength_nm"] >= 620].mean()
    assert band.value == pytest.approx(y[3:].mean())
    assert band.u == pytest.approx(math.sqrt(covariance[3:, 3:].sum()) / 3)
    assert band.dof > 10
    assert 1.95 < band.k < 2.3
    assert beta.sum().u == pytest.approx(math.sqrt(covariance.sum()))

    ratio, slopes = beta[5] / beta[4], np.array([-y[5] / y[4] ** 2, 1 / y[4]])
    assert ratio.value == pytest.approx(y[5] / y[4])
    assert ratio.u == pytest.approx(math.sqrt(slopes @ covariance[4:, 4:] @ slopes))
    assert np.log(beta).u == pytest.approx(beta.u / y)

    s, p = red.uncertain("brdf_s"), red.uncertain("brdf_p")
    assert ((s + p) / 2).u == pytest.approx(red["u_brdf"])
    assert (((s - p) / (s + p)).u < red["u_brdf"] / red["brdf"] / 2).all()


def test_values_of_two_runs_cannot_be_combined(red, ideal):
    with pytest.raises((ValueError, gonio.GonioError)):
        red.uncertain()[0] / ideal.uncertain()[0]


def test_evaluate_gives_a_new_run_with_monte_carlo(ideal, tmp_path):
    again = gonio.evaluate(ideal.path, tmp_path / "again.h5", monte_carlo=10_000)
    assert again.path == tmp_path / "again.h5"
    assert again["brdf"] == pytest.approx(ideal["brdf"], rel=1e-12)
    assert again["mc_u"] == pytest.approx(ideal["u_brdf"], rel=0.1)
    for kind in ("mc", "mc_shortest"):
        assert again[f"{kind}_low"][0] < again["mc_mean"][0] < again[f"{kind}_high"][0]


def test_evaluate_takes_a_table_of_readings(ideal, tmp_path):
    gonio.export(ideal.path, "readings", readings := tmp_path / "readings.csv")
    run = gonio.evaluate(readings, tmp_path / "table.h5", bench="rosi", quantity="brdf")
    assert run["brdf"] == pytest.approx(ideal["brdf"], rel=1e-6)


def test_export_writes_an_exchange_file_and_the_report(ideal, tmp_path):
    gonio.export(ideal, "bird", tmp_path / "run.brdf")
    gonio.export(ideal, "report", str(tmp_path / "report.html"))
    assert "data" in json.loads((tmp_path / "run.brdf").read_text(encoding="utf-8"))
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Red tile" in report
    assert "SIMULATED" in report
    with pytest.raises(gonio.RefusedError):
        gonio.export(ideal, "no-such-format", tmp_path / "other")


# validate, characterize and run_campaign


def test_validate_s_answer():
    answer = gonio.validate("aalto", with_settings(geometries=["0:45", "45:0"]), 10, 1)
    assert (np.shape(answer.z), np.shape(answer.by_point)) == ((10, 2), (2,))
    assert answer.share == pytest.approx(np.mean(answer.by_point))
    assert 0.7 <= answer.share <= 1
    assert 0.3 < np.std(answer.z) < 2
    assert answer.verdict.startswith("consistent")


def test_characterize_s_answer(tmp_path, simulated_bench):
    done = gonio.characterize("wavelength", "aalto", tmp_path / "found", simulate=True, seed=3)
    error = done.estimates["wavelength_error_nm"]
    assert error.u == pytest.approx(math.hypot(*error.parts.values()))
    (record,) = done.records
    content = tomllib.loads(record.read_text(encoding="utf-8"))
    stated = content["values"]["optics"]["wavelength_error_nm"]
    assert stated == pytest.approx({"value": error.value, "u": error.u})
    assert content["run_id"] == done.run.setup.run_id
    assert done.plot.read_bytes().startswith(b"\x89PNG")
    assert {record.parent, done.plot.parent, done.run.path.parent} == {tmp_path / "found"}
    bench = simulated_bench("aalto", seed=3)
    bench.begin(SHORT)
    assert error.value == pytest.approx(bench.simulator.hidden["wavelength_error_nm"], abs=error.u)


def test_run_campaign_s_answer(tmp_path):
    (tmp_path / "tile.toml").write_text(SHORT_TOML, encoding="utf-8")
    (path := tmp_path / "weekend.toml").write_text(
        'bench = "aalto"\nout = "weekend"\n'
        '[[scans]]\nscan = "tile.toml"\nrepetitions = 2\n'
        '[[scans]]\nscan = "tile.toml"\nname = "check"\n'
        'check = { value = 0.5, quantity = "radiance_factor", u_rel = 0.001 }\n',
        encoding="utf-8",
    )
    summary, out = gonio.run_campaign(path, simulate=True, seed=1), tmp_path / "weekend"
    assert summary.results == {name: out / f"{name}.h5" for name in ("01-tile", "02-check")}
    assert summary.runs == {n: out / f"{n}.h5" for n in ("01-tile-1", "01-tile-2", "02-check")}
    check, verdict = gonio.open_run(summary.runs["02-check"]), summary.checks["02-check"]
    expanded = np.hypot(check["k"] * check["u_radiance_factor"], 2 * 0.0005)
    assert verdict.en == pytest.approx((check["radiance_factor"] - 0.5) / expanded)
    assert (verdict.limit, verdict.passed) == (pytest.approx(1, abs=0.03), False)
    assert str(summary).strip() == (out / "summary.txt").read_text(encoding="utf-8").strip()


# In a RunEngine of the user's own


def test_the_start_and_stop_documents(documented):
    documents, run = documented
    ((start,), (stop,)) = documents.starts, documents.stops
    assert run.complete
    assert stop["exit_status"] == "success"
    assert (start["plan_name"], start["sample"]) == ("measure", "Red tile")
    assert (start["run_id"], Path(start["run_file"])) == (run.setup.run_id, run.path)
    assert start["simulated"] is True
    assert tomllib.loads(start["bench_file"])["name"] == "rosi"
    assert tomllib.loads(start["scan_file"]) == SHORT


@pytest.mark.parametrize("stream", FIELDS)
def test_a_stream_has_its_fields(documented, stream):
    documents, _ = documented
    assert documents.events[stream]
    for kind, names in FIELDS[stream].items():
        for name in names.split():
            assert documents.keys[stream][name]["dtype"] == kind, name
            for event in documents.events[stream]:
                assert isinstance(event[name], TYPES[kind]), name


def test_the_primary_stream_has_the_run_file_s_blocks(documented):
    documents, run = documented
    events = documents.events["primary"]
    with h5py.File(run.path) as file:
        for name in " ".join(FIELDS["primary"].values()).split():
            if name in ("signal", "monitor", "time_s"):
                sent = np.concatenate([event[name] for event in events])
                np.testing.assert_array_equal(sent, file["entry/readings"][name][()], name)
            elif name != "channels":
                column = file["entry/blocks"][name]
                kept = column.asstr()[()] if isinstance(events[0][name], str) else column[()]
                np.testing.assert_array_equal([event[name] for event in events], kept, name)
    assert {event["role"] for event in events} >= {"incident", "incident_dark", "reflected"}


def test_the_log_and_the_identities(documented):
    events = documented[0].events
    assert any("door" in event["text"] for event in events["log"])
    (event,) = events["instruments"]
    identities = json.loads(event["identities"])
    assert "SR830" in identities["receiver"]
    assert {"arm", "stages", "monochromator", "monitor", "thermometer"} <= set(identities)


def test_a_failing_subscriber_does_not_end_the_run(measurement):
    def failing(name, document):
        raise RuntimeError("the plot is broken")

    measurement.subscribers.append(failing)
    measurement.subscribers.append(documents := Documents())
    assert measurement.run().complete
    assert (len(documents.starts), len(documents.stops)) == (1, 1)


def test_a_failing_callback_of_the_engine_stops_the_run(measurement, engine, tmp_path):
    def failing(name, document):
        if name == "event" and "role" in document["data"]:
            raise RuntimeError("the plot is broken")

    with pytest.raises(RuntimeError, match="the plot is broken"):
        engine(measurement.plan(), failing)
    assert not gonio.open_run(tmp_path / "run.h5").complete


@pytest.mark.parametrize("then", ["resume", "abort", "stop", "halt"])
def test_a_pause_closes_the_shutter_and_loses_nothing(measurement, ideal, tmp_path, then):
    engine, documents, paused = RunEngine(context_managers=[]), Documents(), []

    def pause_once(message):
        reflected = any(event["role"] == "reflected" for event in documents.events["primary"])
        if not reflected or paused or message.command != "checkpoint":
            return None, None
        paused.append(message)
        return None, (each for each in [Msg("pause")])

    with pytest.raises(RunEngineInterrupted):
        engine(plan_mutator(measurement.plan(), pause_once), documents)
    assert values(measurement.rig)["rig_source_shutter_open"] is False
    getattr(engine, then)()
    assert gonio.open_run(tmp_path / "run.h5").complete == (then == "resume")
    assert gonio.resume(tmp_path / "run.h5")["brdf"] == pytest.approx(ideal["brdf"], rel=2e-5)


def test_a_closed_measurement_lets_go_of_its_run(measurement, tmp_path):
    assert isinstance(measurement, gonio.Measurement)
    with pytest.raises(gonio.RefusedError):
        gonio.resume(tmp_path / "run.h5")
    measurement.close()
    assert gonio.resume(tmp_path / "run.h5").complete


def test_the_rig_is_set_and_read_as_an_ophyd_device(measurement):
    rig = measurement.rig
    assert isinstance(rig, ophyd.Device)
    assert math.isnan(values(rig)["rig_goniometer_theta_i"])
    rig.goniometer.set("0:45", (1.0, 2.0)).wait(60)
    assert values(rig)["rig_goniometer_theta_r"] == pytest.approx(45, abs=1e-3)
    rig.goniometer.set("30,10:45,100", (3.0, -2.0)).wait(60)
    rig.source.set(550).wait(60)
    place = {"theta_i": 30, "phi_i": 10, "theta_r": 45, "phi_r": 100, "x_mm": 3, "y_mm": -2}
    light = {"monochromator_nm": 550, "shutter_open": False}
    for part, wanted in (("goniometer", place), ("source", light)):
        for key, value in wanted.items():
            found = values(getattr(rig, part))[f"{part}_{key}"]
            assert values(rig)[f"rig_{part}_{key}"] == found == pytest.approx(value, abs=1e-3)
    others = """source_rotator_deg detector_in_use detector_signal detector_gain_v_per_a
        detector_range environment_room_c environment_door_open"""
    assert {f"rig_{key}" for key in others.split()} <= set(rig.read()) == set(rig.describe())
    assert all(reading["timestamp"] > 0 for reading in rig.read().values())


def test_the_rig_refuses_what_a_scan_would(measurement):
    with pytest.raises(gonio.RefusedError):
        measurement.rig.goniometer.set("85:0")
    with pytest.raises(gonio.RefusedError):
        measurement.rig.goniometer.set("0:45", (500, 0))
    with pytest.raises(gonio.RefusedError):
        measurement.rig.source.set(5000)


def test_the_rig_s_parts_move_in_an_ordinary_plan(measurement, engine):
    rig, documents = measurement.rig, Documents()
    engine(list_scan([rig.goniometer], rig.source, [550, 600]), documents)
    reached = [event["source_monochromator_nm"] for event in documents.events["primary"]]
    assert reached == pytest.approx([550, 600], abs=0.01)


def test_measure_is_the_same_plan_without_a_run_file(measurement, ideal, engine, tmp_path):
    schedule, documents = gonio.check(SHORT, "rosi").schedule, Documents()
    engine(plans.measure(measurement.rig, schedule, md={"project": "tiles"}), documents)
    (start,) = documents.starts
    assert (start["plan_name"], start["project"]) == ("measure", "tiles")
    signal = np.concatenate([event["signal"] for event in documents.events["primary"]])
    with h5py.File(ideal.path) as file:
        np.testing.assert_allclose(signal, file["entry/readings/signal"][()], 1e-5, 1e-9)
    assert np.isnan(gonio.open_run(tmp_path / "run.h5")["brdf"]).all()


def test_measure_goes_on_after_the_points_that_are_done(tmp_path, engine):
    scan, documents = with_settings(wavelengths_nm=[600, 650], probes=False), Documents()
    begun = gonio.begin(scan, "rosi", tmp_path / "run.h5", simulate=True)
    try:
        schedule = gonio.check(scan, "rosi").schedule
        engine(plans.measure(begun.rig, schedule, done=[0], first_number=40), documents)
    finally:
        begun.close()
    events = documents.events["primary"]
    assert [event["number"] for event in events] == list(range(40, 40 + len(events)))
    assert {event["point"] for event in events if event["role"] == "reflected"} == {1}


def test_a_plan_of_one_s_own_is_built_from_the_public_steps(measurement, engine):
    rig, documents, order = measurement.rig, Documents(), []

    def job():
        yield 1.0
        return "the job's result"

    def first():
        order.append("first")
        yield 0.1

    def body():
        order.append((yield from plans.perform(rig, job)))
        yield from plans.perform(rig, rig.park)

    recorder = plans.Recorder(rig)
    plan = plans.measuring_run(recorder, ["lamp"], body(), {"plan_name": "mine"}, first=first)
    engine(plan, documents)
    assert order == ["first", "the job's result"]
    assert documents.starts[0]["plan_name"] == "mine"
    assert documents.stops[0]["exit_status"] == "success"
    assert len(documents.events["instruments"]) == 1


def test_the_queue_server_s_profile(ideal, tmp_path, monkeypatch):
    for key, value in {"BENCH": "rosi", "OUT": str(tmp_path), "SIMULATE": "1"}.items():
        monkeypatch.setenv(f"GONIO_{key}", value)
    monkeypatch.delenv("GONIO_TILED", raising=False)
    monkeypatch.delitem(sys.modules, "gonio.services.queue_profile", raising=False)
    profile = vars(import_module("gonio.services.queue_profile"))
    del sys.modules["gonio.services.queue_profile"]  # it reads its settings as it is imported
    assert list(inspect.signature(profile["measure"]).parameters)[:2] == ["scan", "name"]
    assert all(callable(profile[name]) for name in ("question", "confirm"))
    assert (resources.files("gonio.services") / "queue_permissions.yaml").is_file()
    profile["RE"](profile["measure"](SHORT, "tile-1"))
    profile["RE"](profile["resume"](name="tile-1"))
    run = gonio.open_run(tmp_path / "tile-1.h5")
    assert run.complete
    assert run["brdf"] == pytest.approx(ideal["brdf"], rel=0.03)


# The pytest fixture

WHITE = SHORT | {"sample": SAMPLE | {"name": "PTFE", "simulate": "ptfe"}}


def test_the_fixture_s_runs_share_hidden_errors_but_not_noise(simulated_bench):
    bench = simulated_bench("rosi", seed=1)
    first, hidden = bench.run(WHITE), dict(bench.simulator.hidden)
    second = bench.run(WHITE)
    assert (abs(first["brdf"] - bench.truth(first)) < 4 * first["u_brdf"]).all()
    assert 0 < abs(second["brdf"][0] - first["brdf"][0]) < first["u_brdf"][0]
    assert bench.simulator.hidden == hidden
    assert 0 < abs(hidden["distance_mm"] - 657.57) < 5 * 0.08
    assert {"aperture_area_mm2", "ring_mrad", "sample_tilt_x_mrad", "efficiency.silicon"} <= {
        *hidden
    }
    other = simulated_bench("rosi")
    other.begin(WHITE)
    assert other.simulator.hidden["distance_mm"] != hidden["distance_mm"]


def test_the_fixture_s_measurement_runs_in_an_engine_with_its_faults(simulated_bench, engine):
    bench, documents = simulated_bench("rosi", ideal=True, faults=["door@0+20"]), Documents()
    engine(bench.begin(WHITE).plan(), documents)
    run = gonio.open_run(documents.starts[0]["run_file"])
    assert any("door" in event["text"] for event in documents.events["log"])
    assert bench.simulator.hidden["distance_mm"] == 657.57
    assert run["brdf"] == pytest.approx(bench.truth(run), rel=2e-4)


def test_the_fixture_serves_its_bench_on_loopback(simulated_bench, tmp_path):
    bench = simulated_bench("aalto", ideal=True)
    run = gonio.run(WHITE, bench.serve(WHITE), tmp_path / "served.h5")
    assert run.simulated
    assert run["brdf"] == pytest.approx(bench.truth(run), rel=2e-4)
