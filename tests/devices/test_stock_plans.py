"""Bluesky's own plans, callbacks and suspenders on the devices of `gonio.connect`."""

import math
import threading
import time

import matplotlib.pyplot as plt
import numpy as np
import pytest
from bluesky import SupplementalData
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.simulators import check_limits
from bluesky.suspenders import SuspendBoolHigh
from bluesky.utils import FailedStatus, RunEngineInterrupted
from ophyd import Signal

import gonio
from gonio.simulators.faults import Fault

from helpers.connected import BENCHES, Documents, connect, moves_of
from helpers.faulting import moving
from helpers.operating import at_time, own_engine, wait_until


@pytest.fixture
def engine():
    return own_engine(call_returns_result=True)


@pytest.fixture
def documents(engine):
    engine.subscribe(collected := Documents())
    return collected


def spectrum_of(bench, simulate, engine, documents):
    with connect(bench, simulate) as b:
        engine(bps.mv(b.goniometer, "0:45"))
        engine(bp.scan([b.detector], b.wavelength, 450, 700, 6))
        state = "s" if b.polarizer else "unpolarized"  # the polarizer stands at 0°
        where = [[0, 0, 45, 0]] * 6, np.linspace(450, 700, 6)
        truth = b.simulator.truth(*where, state, band_averaged=True)
    assert documents.column("wavelength") == pytest.approx(np.linspace(450, 700, 6), abs=0.1)
    return np.array(documents.column("detector_signal")), truth


@pytest.mark.parametrize("bench", BENCHES)
def test_a_wavelength_scan_shows_the_red_tile_s_edge(bench, engine, documents):
    red, true_red = spectrum_of(bench, "red-ceramic", engine, documents)
    white, true_white = spectrum_of(bench, "lambertian", engine, documents)
    # The ratio removes the source's spectrum. The tile polarizes a little in its dark region.
    assert red / white == pytest.approx(true_red / true_white, rel=0.05)
    assert (red / white)[-1] > 5 * (red / white)[1]


@pytest.mark.parametrize(
    ("bench", "scanned", "fixed"),
    [("rosi", "theta_r", "0:45"), ("ptb", "theta_i", "45:0"), ("csic", "theta_i", "45:0")],
)
def test_a_scan_of_an_angle_shows_lambert_s_cosine(bench, scanned, fixed, engine, documents):
    """A flux goes with cos θr. A radiance goes with cos θi, and does not depend on θr."""
    angles_deg = [-60, -20, 30, 45, 70]
    with connect(bench) as b:
        engine(bps.mv(b.goniometer, fixed))
        engine(bp.list_scan([b.detector], getattr(b.goniometer, scanned), angles_deg))
    assert documents.column(f"goniometer_{scanned}") == pytest.approx(angles_deg, abs=0.01)
    over_cosine = np.array(documents.column("detector_signal")) / np.cos(np.radians(angles_deg))
    assert over_cosine == pytest.approx(over_cosine[0], rel=1e-3)


@pytest.mark.parametrize("bench", BENCHES)
def test_stock_plans_with_plots_and_a_baseline(bench, engine, documents, capsys):
    plt.switch_backend("agg")
    engine.subscribe(BestEffortCallback())
    with connect(bench, ideal=False) as b:
        goniometer, detector = b.goniometer, b.detector
        baseline = [goniometer, b.thermometer, b.wavelength]
        engine.preprocessors.append(SupplementalData(baseline=baseline))
        engine(bps.mv(goniometer.theta_i, 30, goniometer.theta_r, 0, b.wavelength, 600))
        assert engine(bps.rd(goniometer.theta_i)).plan_result == pytest.approx(30, abs=0.01)
        assert engine(bps.rd(b.wavelength)).plan_result == pytest.approx(600, abs=0.2)

        engine(bp.count([detector], 2))
        first, second = documents.column("detector_signal")
        assert first != second == pytest.approx(first, rel=0.02)
        assert engine(bps.rd(detector)).plan_result == second
        assert f"{second:.15f}" in capsys.readouterr().out
        for event in documents.events["baseline"]:
            assert all(map(math.isfinite, event["data"].values()))

        engine(bp.rel_scan([detector], goniometer.theta_i, -5, 5, 2))
        assert documents.column("goniometer_theta_i") == pytest.approx([25, 35], abs=0.01)
        assert goniometer.theta_i.position == pytest.approx(30, abs=0.01)

        engine(bp.grid_scan([detector], goniometer.theta_i, 30, 60, 2, b.wavelength, 500, 600, 2))
        assert documents.column("goniometer_theta_i") == pytest.approx([30, 30, 60, 60], abs=0.01)
        assert documents.column("wavelength") == pytest.approx([500, 600] * 2, abs=0.2)
    assert len(plt.get_fignums()) == 3
    plt.close("all")


def test_coordinates_of_one_step_are_one_move(engine, documents):
    """One after the other, θi would pass the detector's own angle, where it is refused."""
    with connect("rosi") as b:
        goniometer = b.goniometer
        engine(bps.mv(goniometer, "20:40"))
        engine(bp.list_scan([b.detector], goniometer.theta_i, [40], goniometer.theta_r, [20]))
        assert documents.column("goniometer_theta_i") == pytest.approx([40], abs=0.01)
        hinted = documents.descriptors["primary"]["hints"]["goniometer"]["fields"]
        assert sorted(hinted) == ["goniometer_theta_i", "goniometer_theta_r"]
        engine(bp.rel_grid_scan([b.detector], goniometer.x, -2, 2, 2, goniometer.y, 0, 3, 2))
        assert documents.column("goniometer_x_mm") == pytest.approx([-2, -2, 2, 2], abs=0.01)
        assert documents.column("goniometer_y_mm") == pytest.approx([0, 3, 0, 3], abs=0.01)
        assert goniometer.position == (40, 0, 20, 0, 0, 0)


def test_the_net_signal_does_not_depend_on_the_gain(engine, documents):
    with connect("rosi") as b:
        engine(bps.mv(b.goniometer, "0:45", b.detector.auto_range, False))
        engine(bp.list_scan([b.detector], b.instruments["preamp"].gain, [1e5, 1e6, 1e7]))
        assert documents.descriptors["primary"]["data_keys"]["detector_signal"]["units"] == "A"
    assert documents.column("detector_gain_v_per_a") == [1e5, 1e6, 1e7]
    signals = documents.column("detector_signal")
    assert signals == pytest.approx([signals[-1]] * 3, rel=2e-3)


def test_the_ratio_to_the_incident_beam_is_the_brdf(engine):
    """Patrick et al., equation 1, with the preset's aperture and distance."""
    with connect("rosi") as b:
        signals = []
        for place in ("incident", "0:45"):
            engine(bps.mv(b.goniometer, place))
            engine(bp.count([b.detector]))
            signals.append(b.detector.signal.get() / b.detector.monitor.get())
        (truth,) = b.simulator.truth([[0, 0, 45, 0]], [550])
    solid_angle_sr = 1128.636 / 657.57**2
    brdf = signals[1] / signals[0] / solid_angle_sr / math.cos(math.radians(45))
    assert brdf == pytest.approx(truth, rel=2e-3)


def test_an_array_gives_its_spectrum_and_the_attenuator_protects_it(engine, documents):
    with connect("ptb", scan={"detector": "array"}) as b:
        engine(bps.mv(b.goniometer, "45:0", b.wavelength, 600))
        engine(bp.count([b.detector]))
        (event,) = documents.events["primary"]
        assert event["data"]["detector_signal"] == pytest.approx(
            event["data"]["detector_spectrum"][600 - 380], rel=1e-12
        )
        assert b.axes["attenuator_slide"].position == pytest.approx(5)
        engine(bps.mv(b.goniometer, "incident"))
        engine(bp.count([b.detector]))
        assert b.axes["attenuator_slide"].position == pytest.approx(45)
        assert documents.column("detector_beam") == ["incident"]


def test_a_slide_that_is_scanned_stays_where_the_scan_puts_it(engine, documents):
    with connect("rosi") as b:
        engine(bps.mv(b.goniometer, "0:45", b.wavelength, 550))
        engine(bp.list_scan([b.detector], b.axes["lens3"], [9, 11]))
        assert b.axes["lens3"].position == pytest.approx(11)
        engine(bps.mv(b.wavelength, 560))
        assert b.axes["lens3"].position == pytest.approx(10)  # the band's own


def test_a_meter_by_itself_sees_light_while_the_user_has_the_shutter_open(engine, documents):
    with connect("ptb") as b:
        meter = b.instruments["picoammeter"]
        engine(bps.mv(b.goniometer, "45:0", b.lamps["halogen"], "on", meter.range, 2e-8))
        engine(bp.count([meter]))
        (dark,) = documents.column("picoammeter_value")
        engine(bps.mv(b.shutter, "open"))
        engine(bp.list_scan([meter], b.goniometer.theta_i, [30, 60]))
        lit = np.array(documents.column("picoammeter_value")) - dark
        assert lit[1] / lit[0] == pytest.approx(0.5 / math.cos(math.radians(30)), rel=2e-3)
        b.shutter.stop()
        engine(bp.count([meter]))
        assert documents.column("picoammeter_value") == pytest.approx([dark], abs=1e-3 * lit[0])


def test_one_seed_gives_the_same_numbers(engine, documents):
    found = []
    for _ in range(2):
        with connect("rosi", ideal=False, seed=4) as b:
            engine(bp.scan([b.detector], b.goniometer.theta_r, 30, 60, b.wavelength, 450, 700, 3))
        found.append(documents.column("detector_signal"))
    assert found[0] == found[1]


@pytest.mark.parametrize("bench", BENCHES)
def test_a_suspender_on_the_door_holds_a_scan_until_it_is_shut(bench, engine, documents):
    with connect(bench) as b:
        hardware, states = b.simulator.hardware, []

        def while_suspended():
            is_lit = hardware.shutter_open and b.shutter is not None
            states.append((moving(hardware), is_lit))
            yield from bps.null()

        engine(bps.mv(b.goniometer, "20:0"))
        engine(bp.count([b.detector]))
        expected = b.detector.signal.get() / math.cos(math.radians(20))
        engine.install_suspender(SuspendBoolHigh(b.door.is_open, pre_plan=while_suspended))
        hardware.faults.append(Fault.parse(f"door@{hardware.clock.now_s() + 3}+50"))
        engine(bp.list_scan([b.detector], b.goniometer.theta_i, [60, 30]))
    assert states == [([], False)]
    cosines = np.cos(np.radians([60, 30])) if bench != "rosi" else math.cos(math.radians(20))
    assert documents.column("detector_signal") == pytest.approx(
        expected * cosines * np.ones(2), 2e-3
    )


def in_stock_scan(b, tmp_path):
    return bp.count([b.detector], 4)


def in_own_plan(b, tmp_path):
    return b.record(lambda r: gonio.plans.bracket(r, "0:45", 550), tmp_path / "run.h5")


@pytest.mark.parametrize("plan", [in_stock_scan, in_own_plan])
def test_a_suspension_that_bluesky_drops_is_delivered(plan, engine, tmp_path, caplog):
    alarm, seen = Signal(name="alarm", value=0), []

    def release():
        seen.append("suspended")
        threading.Thread(target=alarm.put, args=(0,)).start()
        yield from bps.null()

    def busy_as_the_alarm_comes(name, document):
        seen.append(alarm.get())
        if len(seen) == 2:
            tripping = threading.Thread(target=alarm.put, args=(1,))
            tripping.start()
            tripping.join()  # Bluesky gives up after 0.1 s

    engine.install_suspender(SuspendBoolHigh(alarm, pre_plan=release))
    engine.subscribe(busy_as_the_alarm_comes, "event")
    with connect("rosi") as b:
        b.goniometer.set("0:45").wait()
        engine(plan(b, tmp_path))
    assert seen.count("suspended") == 1
    assert 1 not in seen
    assert "Bluesky has missed a suspender" in caplog.text


def test_a_suspender_that_trips_during_a_pause_holds_after_it(engine):
    alarm, suspended = Signal(name="alarm", value=0), []

    def release():
        suspended.append(True)
        threading.Thread(target=alarm.put, args=(0,)).start()
        yield from bps.null()

    def plan():
        yield from bps.mv(b.goniometer, "0:45")
        yield from bps.checkpoint()
        yield from bps.pause()
        for _ in range(200):
            if not suspended:
                yield from bps.sleep(0.05)

    engine.install_suspender(SuspendBoolHigh(alarm, pre_plan=release))
    with connect("rosi") as b:
        with pytest.raises(RunEngineInterrupted):
            engine(plan())
        wait_until(lambda: alarm.put(1) or engine.suspenders[0]._ev)
        time.sleep(0.3)
        engine.resume()
    assert suspended == [True]


def test_a_pause_in_a_stock_scan_stops_the_arm_and_the_resume_repeats_the_move(engine, documents):
    with connect("rosi") as b:
        engine(bps.mv(b.goniometer, "0:20"))
        pause = threading.Thread(target=engine.request_pause).start
        at_time(b.goniometer, b.goniometer.clock.now_s() + 3, pause)
        with pytest.raises(RunEngineInterrupted):
            engine(bp.list_scan([b.detector], b.goniometer.theta_r, [70]))
        assert not moving(b.simulator.hardware)
        assert 20 < b.goniometer.theta_r.position < 69
        engine.resume()
    assert documents.column("goniometer_theta_r") == pytest.approx([70], abs=0.01)


@pytest.mark.parametrize("kind", ["timeout", "garbled", "drop"])
def test_a_transient_fault_in_a_stock_scan_is_retried(kind, engine, documents):
    with connect("rosi") as b:
        hardware = b.simulator.hardware
        engine(bps.mv(b.goniometer, "0:45"))
        hardware.faults.append(Fault.parse(f"{kind}:receiver@{hardware.clock.now_s() + 30}+5"))
        engine(bp.count([b.detector], 5))
    signals = documents.column("detector_signal")
    assert signals == pytest.approx([signals[0]] * 5, rel=1e-4)


def test_a_lasting_fault_fails_the_plan_with_the_shutter_closed(engine, documents):
    with connect("rosi") as b:
        engine(bps.mv(b.goniometer, "0:45"))
        b.simulator.hardware.faults.append(Fault.parse("chopper"))
        with pytest.raises(FailedStatus) as failure:
            engine(bp.count([b.detector]))
        assert "chopper" in str(failure.value.__cause__)
        assert not b.simulator.hardware.shutter_open
        assert math.isnan(b.detector.signal.get())
    assert documents.events["primary"] == []


def test_check_limits_finds_a_point_before_anything_moves(engine):
    with connect("rosi") as b:
        goniometer, before = b.goniometer, moves_of(b)
        check_limits(bp.scan([b.detector], goniometer.theta_r, 30, 80, 3))
        for plan, cause in (
            (bp.scan([b.detector], goniometer.theta_r, -10, 10, 3), "one shadows the other"),
            (bp.list_scan([b.detector], goniometer, ["0:45", "85:0"]), "outside its limits"),
            (bp.scan([b.detector], b.wavelength, 500, 3000, 2), "outside its limits"),
        ):
            with pytest.raises(gonio.RefusedError, match=cause):
                check_limits(plan)
        assert moves_of(b) == before


def test_a_scan_of_the_retarder_shows_the_polarization(engine, documents):
    """Behind a quarter-wave plate and a polarizer, I(0°) / I(45°) = 1 + S1/S0 if S3 = 0."""
    with connect("ptb", "black", scan={"polarization": "stokes", "readings": 3}) as b:
        engine(bps.mv(b.goniometer, "45:-60"))
        engine(bp.list_scan([b.detector], b.retarder, [0, 45]))
        ((s1, _, _),) = b.simulator.true_stokes([[45, 0, 60, 180]], [550])
        assert b.detector.readings.get() == 3
    along, diagonal = documents.column("detector_signal")
    assert abs(s1) > 0.5 and along / diagonal == pytest.approx(1 + s1, rel=0.01)


def test_a_suspender_holds_a_plan_whose_door_is_open_from_the_start(engine, documents):
    with connect("rosi", faults=["door@0+100"]) as b:
        engine.install_suspender(SuspendBoolHigh(b.door.is_open))
        assert engine.suspenders[0].tripped
        engine(bps.mv(b.goniometer, "0:45"))
        assert b.goniometer.theta_r.position == pytest.approx(45, abs=0.01)
