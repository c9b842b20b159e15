"""No route to an axis bypasses the checks, and a move that is stopped says so."""

import random

import ophyd
import pytest

import gonio
from gonio.extending import EmergencyStopError, FaultError
from gonio.simulators.faults import Fault

from helpers.connected import connect, moves_of
from helpers.faulting import moving
from helpers.operating import Person, at_time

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
