"""No route to an axis bypasses the checks, and a move that is stopped says so."""

import math
import random
import threading
from concurrent.futures import Future

import ophyd
import pytest
from bluesky import plan_stubs as bps
from bluesky import plans as bp
from bluesky.preprocessors import pchain, stage_wrapper
from bluesky.utils import FailedStatus, RunEngineInterrupted

import gonio
from gonio.extending import EmergencyStopError, FaultError
from gonio.simulators.faults import Fault

from helpers.connected import connect, moves_of
from helpers.faulting import moving
from helpers.operating import Person, at_time, own_engine, wait_until

# Each moves for more than a second, on rosi at 0:45.
ROUTES = {
    "goniometer": lambda b: b.goniometer.set("60:0"),
    "coordinate": lambda b: b.goniometer.theta_r.set(75),
    "incident": lambda b: b.goniometer.set("incident"),
    "park": lambda b: b.goniometer.set("park"),
    "ring": lambda b: b.ring.set(b.ring.setpoint.last * 1.7),
    "controller": lambda b: b.instruments["stages"].ring.set(b.ring.setpoint.last * 1.7),
    "arm": lambda b: b.arm.set(b.goniometer.planner.park().axes),
    "joint": lambda b: b.arm.j6.set(b.arm.j6.setpoint.last + 170),
    "slide": lambda b: b.axes["lens3"].set(25),
    "band": lambda b: b.wavelength.set(300),
    "monochromator": lambda b: b.monochromator.wavelength.set(300),
}


@pytest.fixture
def b():
    with connect("rosi") as connection:
        connection.goniometer.set("0:45").wait()
        connection.wavelength.move(550)
        yield connection


@pytest.mark.parametrize("route", ROUTES)
def test_behind_an_open_door_a_command_fails_and_is_not_kept_for_later(route, b):
    hardware, before = b.simulator.hardware, moves_of(b)
    hardware.faults.append(Fault.parse(f"door@{hardware.clock.now_s()}+20"))
    with pytest.raises(FaultError, match="the door is open"):
        ROUTES[route](b).wait(60)
    hardware.clock.sleep(30)
    b.door.trigger().wait()
    assert moves_of(b) == before


# The door is read every 2 s, and the arm alone is quicker than that.
@pytest.mark.parametrize("route", sorted(ROUTES.keys() - {"arm", "joint", "park"}))
def test_a_door_that_opens_stops_the_move(route, b):
    hardware = b.simulator.hardware
    hardware.faults.append(Fault.parse(f"door@{hardware.clock.now_s() + 0.5}"))
    with pytest.raises(FaultError, match="the door is open"):
        ROUTES[route](b).wait(60)
    assert not moving(hardware)


@pytest.mark.parametrize("route", ROUTES)
def test_a_move_closes_the_shutter_first_and_fails_when_it_is_stopped(route, b):
    hardware, lit = b.simulator.hardware, []
    b.shutter.set("open").wait()
    hardware.before_motion.append(lambda _: lit.append(hardware.shutter_open))
    at_time(b.goniometer, hardware.clock.now_s() + 1, b.ring.stop)
    status = ROUTES[route](b)
    assert "stopped" in str(status.exception(60)) and not status.success
    assert set(lit) == {False}
    assert not moving(hardware)


def test_stop_reaches_the_drivers_of_an_idle_bench_too(b):
    hardware = b.simulator.hardware
    hardware.move("lens1", [25.0], 100.0, 0.0)  # by someone else
    b.axes["lens1"].stop()
    assert not moving(hardware)


def test_read_backs_cannot_be_written(b):
    for signal in (b.ring.readback, b.ring.setpoint, b.arm.j1.setpoint, b.shutter.is_open):
        with pytest.raises(ophyd.utils.ReadOnlyError):
            signal.put(1)


def test_a_refused_target_moves_nothing_and_is_not_remembered(b):
    before = moves_of(b)
    for device, target, cause in (
        (b.goniometer.theta_i, 45, "one shadows the other"),
        (b.goniometer.x, 40, "beyond the sample's edge"),
        (b.goniometer, {"theta_i": 45, "phi_r": 1}, "one shadows the other"),
        (b.goniometer, {"theta": 1}, "did you mean"),
        (b.goniometer, "45", "is not a geometry"),
        (b.goniometer, 45, "goniometer: "),
        (b.goniometer.holder, "reference", "cannot take"),
        (b.arm, [0, 0, 0], "six joint angles"),
        (b.arm, [0, 120, 120, 0, 45, 0], "cannot move there"),
        (b.arm.j5, 0, "wrist singularity"),
        (b.shutter, "ajar", "takes"),
    ):
        with pytest.raises(gonio.RefusedError, match=cause):
            device.set(target)
    assert moves_of(b) == before
    b.goniometer.theta_r.move(30)
    assert b.goniometer.theta_i.position == pytest.approx(0, abs=0.01)


def test_a_stopped_move_is_not_continued_by_the_next_command(b):
    at_time(b.goniometer, b.goniometer.clock.now_s() + 1, b.goniometer.stop)
    assert b.goniometer.theta_i.set(-60).exception(60)
    before = moves_of(b)
    b.detector.trigger().wait()
    assert (moves_of(b)["arm"], moves_of(b)["ring"]) == (before["arm"], before["ring"])
    b.goniometer.theta_r.move(30)
    assert b.goniometer.theta_i.position == pytest.approx(0, abs=0.01)


def test_commands_given_without_waiting_build_on_each_other_and_end_with_a_fault(b):
    b.goniometer.theta_r.set(60)
    b.goniometer.theta_i.set(45).wait()
    assert b.goniometer.position[:4] == (45, 0, 60, 0)
    hardware = b.simulator.hardware
    hardware.faults.append(Fault.parse(f"stall:ring@{hardware.clock.now_s()}"))
    hardware.clock.speedup = 20  # so that the second is given before the first has failed
    first, second = b.goniometer.theta_r.set(10), b.axes["lens1"].set(20)
    assert "ring" in str(first.exception(60))
    assert "not started" in str(second.exception(60))


@pytest.mark.parametrize("bench", ["rosi", "csic"])
def test_random_joint_moves_are_refused_or_touch_nothing(bench, caplog):
    draw, outcomes = random.Random(1), set()
    with connect(bench) as b:
        b.ring.move(40)  # from home
        b.goniometer.set("0:45").wait()
        for _ in range(40):
            positioner = draw.choice([*b.arm.joints, b.ring])
            try:
                positioner.move(draw.uniform(*positioner.limits))
                outcomes.add("moved")
            except gonio.RefusedError:
                outcomes.add("refused")
    assert outcomes == {"moved", "refused"}
    assert "crash" not in caplog.text


def test_after_an_emergency_stop_nothing_moves_until_a_new_connection(b):
    hardware = b.simulator.hardware
    hardware.faults.append(Fault.parse(f"estop@{hardware.clock.now_s() + 1}+1"))
    with pytest.raises(EmergencyStopError):
        b.goniometer.theta_r.move(75)
    hardware.clock.sleep(60)
    with pytest.raises(gonio.GonioError, match="make a new one"):
        b.axes["lens1"].move(1)


def test_closing_stops_and_puts_out_the_lamp_and_later_commands_are_refused():
    with connect("ptb") as b:
        b.goniometer.set("45:0").wait()
        b.lamps["halogen"].set("on").wait()
        b.shutter.set("open").wait()
    hardware = b.simulator.hardware
    assert not hardware.shutter_open and not any(hardware.current_a.values())
    b.close()
    with pytest.raises(gonio.RefusedError, match="has been closed"):
        b.goniometer.set("0:45")


def test_the_standard_is_mounted_by_the_operator_with_the_goniometer_parked():
    with connect("csic", "red-ceramic", operator=(person := Person())) as b:
        signals = []
        for what in ("sample", "reference"):
            b.goniometer.holder.put(what)
            b.goniometer.set("0:45").wait()
            b.detector.trigger().wait()
            signals.append(b.detector.signal.get())
    assert len(person.asked) == 1 and person.asked[0].startswith("Mount the standard")
    assert signals[0] < 0.2 * signals[1]  # a red tile at 550 nm


@pytest.mark.parametrize(
    ("sample", "cause"),
    [
        ({"name": "A", "size_mm": 50}, "thickness_mm"),
        ({"name": "A", "size_mm": 500, "thickness_mm": 5, "simulate": "ptfe"}, "holds samples of"),
        ({"name": "A", "size_mm": 50, "thickness_mm": 5}, "is needed to simulate"),
        ("absent.toml", "absent.toml"),
        (None, "give the .sample. table"),
    ],
)
def test_a_sample_that_is_described_wrongly_is_refused(sample, cause):
    with pytest.raises(gonio.RefusedError, match=cause):
        gonio.connect("rosi", sample, simulate=True)


def test_a_seed_without_simulate_does_not_reach_for_hardware():
    with pytest.raises(gonio.RefusedError, match="need --simulate"):
        gonio.connect("rosi", {"name": "A", "size_mm": 50, "thickness_mm": 5}, seed=1)


def test_a_command_typed_during_a_pause_does_not_wait_for_the_door(b):
    def pausing():
        yield from bps.pause()
        yield from bps.mv(b.goniometer.theta_r, 60)

    engine, hardware = own_engine(), b.simulator.hardware
    with pytest.raises(RunEngineInterrupted):
        engine(
            stage_wrapper(
                pchain(bps.mv(b.wavelength, 600), bps.checkpoint(), pausing()), [b.goniometer]
            )
        )
    hardware.faults.append(Fault.parse(f"door@{hardware.clock.now_s()}+300"))
    with pytest.raises(FaultError, match="the door is open"):
        b.goniometer.theta_r.move(30)
    engine.resume()  # the plan's own step waits
    assert b.goniometer.theta_r.position == pytest.approx(60, abs=0.01)


def test_a_stop_between_two_steps_ends_the_plan_and_its_way_back(b):
    def stop_after_the_first_point(name, document):
        stopping = threading.Thread(target=b.stop)
        stopping.start()
        stopping.join()

    engine = own_engine()
    engine.subscribe(stop_after_the_first_point, "event")
    with pytest.raises(FailedStatus):
        engine(bp.rel_list_scan([b.detector], b.goniometer.theta_r, [5, 10, 15]))
    assert b.goniometer.theta_r.position == pytest.approx(50, abs=0.01)
    engine(bps.mv(b.goniometer.theta_r, 30))  # the next plan is not affected


def test_away_from_a_geometry_the_detector_is_protected_from_the_beam():
    with connect("ptb", scan={"detector": "photomultiplier"}) as b:
        b.goniometer.set("incident").wait()
        b.arm.j1.move(b.arm.j1.position + 100)
        b.detector.trigger().wait()
        assert b.axes["attenuator_slide"].position == pytest.approx(45)
        assert b.detector.beam.get() == "incident"
    with connect("metas") as b:
        b.goniometer.set("park").wait()
        b.ring.move(180)
        b.arm.j6.move(b.arm.j6.position + 1)
        for status in (b.detector.trigger, lambda: b.shutter.set("open")):
            with pytest.raises(gonio.RefusedError, match="cannot take the beam"):
                status().wait()


def test_a_shutter_that_is_stuck_open_fails_a_reading(b):
    b.shutter.set("open").wait()
    hardware = b.simulator.hardware
    hardware.faults.append(Fault.parse(f"shutter@{hardware.clock.now_s()}"))
    with pytest.raises(FaultError, match="that the shutter moves"):
        b.detector.trigger().wait()
    assert math.isnan(b.detector.signal.get())


def test_any_error_closes_the_shutter_and_cancels_the_commands_behind_it(b):
    b.simulator.hardware.clock.speedup = 20  # so that all are given before the first has ended
    b.goniometer.theta_r.set(40)
    refused, reading = b.goniometer.theta_i.set(40), b.detector.trigger()
    assert isinstance(refused.exception(60), gonio.RefusedError)
    assert "not started" in str(reading.exception(60))
    b.simulator.hardware.clock.speedup = None
    b.detector.supervisor.drivers["receiver"].sample = None
    assert isinstance(b.detector.trigger().exception(60), TypeError)
    assert not b.simulator.hardware.shutter_open


def test_a_callback_that_waits_for_the_bench_is_refused_and_does_not_hang_it(b):
    outcome = Future()

    def callback(status, obj):
        try:
            b.wavelength.move(600)
        except gonio.RefusedError as refusal:
            outcome.set_result(str(refusal))

    b.simulator.hardware.clock.speedup = 20
    b.goniometer.theta_r.move(30, moved_cb=callback)
    assert "cannot wait" in outcome.result(60)


def test_a_shutter_that_was_left_open_closes_when_the_door_opens(b):
    hardware = b.simulator.hardware
    b.shutter.set("open").wait()
    hardware.faults.append(Fault.parse("door"))
    wait_until(lambda: not hardware.shutter_open)
    with pytest.raises(FaultError, match="the door is open"):
        b.instruments["receiver"].trigger().wait()


@pytest.mark.parametrize(
    ("bench", "geometry", "faults", "warning"),
    [
        ("rosi", None, [], "sees neither the sample nor the incident beam"),
        ("aalto", None, [], "sees neither the sample nor the incident beam"),
        ("cnam", "0:45", ["lamp"], "within its noise"),
    ],
)
def test_a_reading_that_has_seen_no_light_says_so(bench, geometry, faults, warning, caplog):
    with connect(bench, ideal=False, faults=faults) as b:
        if geometry:
            b.goniometer.set(geometry).wait()
        b.detector.trigger().wait()
    assert warning in caplog.text
    with pytest.raises(gonio.RefusedError, match="has been closed"):
        b.ring.trigger()
