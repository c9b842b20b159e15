"""What the documents of a scan carry, and what becomes of a user's baseline and metadata."""

import json
import math

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
from bluesky import SupplementalData
from bluesky.callbacks.best_effort import BestEffortCallback
from ophyd import Signal

import gonio
from gonio.devices import BenchDevice

from helpers.connected import BENCHES, Documents
from helpers.operating import own_engine
from helpers.running import REFERENCE, scan_of


def begun(bench, path, wavelengths_nm=(500, 600), **settings):
    reference = REFERENCE if bench == "csic" else None
    scan = scan_of("ptfe", ["0:45", "30:0"], wavelengths_nm, reference=reference, **settings)
    return gonio.begin(scan, bench, path, simulate=True)


@pytest.mark.parametrize(("bench", "unit"), [("rosi", "V"), ("ptb", "A"), ("csic", "W/(sr m² nm)")])
def test_units_hints_configuration_baseline_and_results(bench, unit, tmp_path):
    own_engine()(begun(bench, tmp_path / "run.h5").plan(), documents := Documents())
    run, primary = gonio.open_run(tmp_path / "run.h5"), documents.descriptors["primary"]
    units = {key: described["units"] for key, described in primary["data_keys"].items()}
    assert (units["signal"], units["wavelength_nm"], units["angles_deg"]) == (unit, "nm", "deg")
    assert units["net_signal"] == unit.replace("V", "A")
    assert primary["hints"]["primary"]["fields"] == ["net_signal"]
    configuration = primary["configuration"]["primary"]["data"]
    assert configuration["arm_identity"] == run.history.identities["arm"]
    assert configuration.get("receiver_time_constant") == (0.03 if bench == "rosi" else None)

    before, after = (event["data"] for event in documents.events["baseline"])
    assert before["door_is_open"] is False and math.isfinite(after["goniometer_theta_i"])
    if bench != "csic":
        assert after["thermometer_room"] == pytest.approx(23, abs=2)  # the room's range

    assert documents.descriptors["results"]["data_keys"]["u_brdf"]["units"] == "1/sr"
    order = np.argsort(documents.column("point", "results"))
    for column in ("point", "theta_i", "wavelength_nm", "brdf", "u_brdf", "flags"):
        assert np.array(documents.column(column, "results"))[order].tolist() == run[column].tolist()


def test_results_come_as_they_become_final_and_are_those_of_the_run_file(tmp_path, monkeypatch):
    monkeypatch.setattr("gonio.acquisition.result_feed.pause_after_s", lambda _: 0.0)
    measurement = begun("rosi", tmp_path / "run.h5", range(500, 601, 20), order="as-listed")
    own_engine()(measurement.plan(), documents := Documents())
    run, results = gonio.open_run(measurement.path), documents.events["results"]
    assert results[0]["time"] < documents.events["primary"][-10]["time"]
    assert sorted(documents.column("point", "results")) == list(range(12))
    for data in (event["data"] for event in results):
        assert data["brdf"] == pytest.approx(run["brdf"][data["point"]], rel=1e-12)
        assert data["u_brdf"] == pytest.approx(run["u_brdf"][data["point"]], rel=1e-12)


def test_a_large_run_sends_its_results_in_pages(tmp_path):
    scan = scan_of("ptfe", [f"0:{a}" for a in range(20, 50, 5)], range(380, 781), readings=2)
    measurement = gonio.begin(
        scan | {"reference": REFERENCE}, "csic", tmp_path / "r.h5", simulate=True
    )
    names = []
    own_engine()(measurement.plan(), [documents := Documents(), lambda name, _: names.append(name)])
    assert 1 <= names.count("event_page") <= 6
    assert sorted(documents.column("brdf", "results")) == sorted(
        gonio.open_run(measurement.path)["brdf"]
    )


@pytest.mark.parametrize("bench", BENCHES)
def test_the_scan_drives_the_devices_that_users_get(bench, tmp_path):
    measurement, engine, used = begun(bench, tmp_path / "run.h5"), own_engine(), set()
    engine.msg_hook = lambda message: used.add((message.command, message.obj))
    engine(measurement.plan())
    rig = measurement.rig
    assert used >= {("set", rig.goniometer), ("set", rig.source), ("trigger", rig.detector)}
    assert all(
        isinstance(getattr(obj, "root", None), BenchDevice) for what, obj in used if what == "set"
    )


def test_the_moves_of_one_step_overlap(tmp_path):
    measurement, starts_s = begun("ptb", tmp_path / "run.h5", [1500]), {}
    hardware = measurement.session.simulated.hardware
    move = hardware.move

    def timed(name, *arguments):
        starts_s.setdefault(name, hardware.clock.now_s())
        return move(name, *arguments)

    hardware.move = timed
    measurement.run()
    # The ring needs more than a minute to reach the beam.
    assert starts_s["detector_slide"] == pytest.approx(starts_s["ring"], abs=3)


def test_a_table_and_plots_of_a_scan_show_the_signal_and_the_results(tmp_path, capsys):
    plt.switch_backend("agg")
    own_engine()(begun("ptb", tmp_path / "run.h5", [550]).plan(), BestEffortCallback())
    table = capsys.readouterr().out
    assert "net_signal" in table and " 0.00000000" in table
    assert {axes.get_ylabel() for n in plt.get_fignums() for axes in plt.figure(n).axes} >= {
        "net_signal",
        "brdf",
    }
    plt.close("all")


def test_a_user_s_own_baseline_keeps_its_stream(tmp_path):
    measurement, engine = begun("rosi", tmp_path / "run.h5"), own_engine()
    mine = [Signal(name="humidity", value=40), measurement.rig.goniometer]
    engine.preprocessors.append(SupplementalData(baseline=mine))
    engine(measurement.plan(), documents := Documents())
    assert documents.column("humidity", "baseline") == [40, 40]
    assert np.isfinite(documents.column("goniometer_theta_i", "baseline")).all()
    assert len(documents.events["bench_baseline"]) == 2


def test_metadata_reaches_the_run_file_and_a_resume_adds_to_it(tmp_path):
    measurement, engine = begun("rosi", tmp_path / "run.h5"), own_engine()
    engine.md["project"] = "tiles"
    measurement.subscribers.append(
        lambda _, doc: doc.get("data", {}).get("number") == 1 and measurement.engine.stop("enough")
    )
    with pytest.raises(Exception, match="Status"):
        engine(measurement.plan(), operator="Zoë 山田", humidity=np.float32(40), order={"n": 7})
    run = gonio.resume(measurement.path)
    wanted = {"operator": "Zoë 山田", "project": "tiles", "humidity": 40, "order": {"n": 7}}
    assert run.complete and run.metadata.items() >= wanted.items()
    with h5py.File(run.path) as file:
        assert file["entry/user/name"].asstr()[()] == "Zoë 山田"
        assert json.loads(file["entry/course/metadata"][()]) == run.metadata
