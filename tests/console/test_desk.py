"""Scans, the queue and the stop button, without a browser."""

import math
import threading

import numpy as np
import pytest
import tomli_w

import gonio
from gonio.acquisition.measurement import Measurement
from gonio.acquisition.simulating import Simulation, simulated_bench
from gonio.clock import VirtualClock
from gonio.config.presets import load_bench, preset_paths
from gonio.console.readouts import Readouts
from gonio.devices.faults import EmergencyStopError, FaultError, InterruptError
from gonio.devices.links.tasks import finish
from gonio.errors import RefusedError, StoppedError
from gonio.simulators.server import Server

from helpers.desks import fill, until
from helpers.running import scan_of, simulate

SLOW = Simulation(speedup=8.0)


def rest(desk):
    until(lambda: desk.state == "idle" and (desk.held or not desk.queue))


def runs(desk):
    return [gonio.open_run(desk.folder.root / e.name) for e in desk.archive.entries()[::-1]]


def moving_arm(desk):
    """The simulator's own arm, on its way and slowed to a crawl."""
    hardware = until(lambda: desk.hold.in_use and desk.hold.session).simulated.hardware
    arm = hardware.movers["arm"]

    def crawling():
        was_slow = desk.hold.speedup < 1
        on_its_way = arm.start_s + 0.3 < hardware.clock.now_s() < arm.end_s - 2
        desk.hold.set_speedup(0.25 if on_its_way else SLOW.speedup)
        return on_its_way and was_slow

    until(crawling)
    return hardware, arm


def stopped_run(desk, bench="rosi", name="old.h5"):
    measurement = gonio.begin(scan_of(), bench, desk.folder.root / name, simulate=True)
    measurement.close()
    return name


def test_a_scan_gives_the_numbers_of_the_command_line(desk, tmp_path):
    fill(desk.draft, scan_wavelengths_nm="500, 600")
    desk.start()
    rest(desk)
    expected, _ = simulate(tmp_path, scan_of(wavelengths_nm=(500, 600)))
    (run,) = runs(desk)
    assert run.complete
    assert run["brdf"].tolist() == expected["brdf"].tolist()
    assert desk.followed.digest.results.budget.u.tolist() == expected["u_brdf"].tolist()
    assert (desk.followed.count, desk.followed.total, desk.alert) == (2, 2, "")


def test_later_scans_start_where_the_bench_was_left_and_still_find_the_truth(desk):
    fill(desk.draft, scan_geometries="0:45\n45,0:45,90")
    desk.enqueue()
    desk.enqueue()
    assert (desk.state, desk.held) == ("idle", True)
    desk.hold_queue(False)
    rest(desk)
    first, second = runs(desk)
    truth = desk.hold.session.simulated.truth(second.results.points.angles_deg, 550)
    assert np.all(abs(second["brdf"] - truth) < 4 * second["u_brdf"])
    assert first["brdf"].tolist() != second["brdf"].tolist()  # its noise is its own
    assert not any("confirmed" in event.text for event in second.history.log)


def test_another_sample_is_asked_for_before_anything_moves(desk):
    for name in ("First", "Second"):
        fill(desk.draft, sample_name=name)
        desk.enqueue()
    desk.hold_queue(False)
    prompt = until(lambda: desk.hold.prompt)
    assert "'Second'" in prompt.text
    desk.hold.confirm(prompt.number - 1)  # a late click on an earlier question
    assert desk.state == "prompting"
    assert desk.hold.session.simulated.hardware.movers["arm"].moves == 0

    desk.stop()
    rest(desk)
    desk.resume_run(desk.resumable)
    desk.hold.confirm(until(lambda: desk.hold.prompt).number)  # it was never answered
    rest(desk)
    assert [(run.sample, run.complete) for run in runs(desk)] == [("First", True), ("Second", True)]


def test_stop_halts_the_arm_on_its_way_and_holds_the_queue(new_desk):
    desk = new_desk(simulation=SLOW)
    fill(desk.draft)
    desk.start()
    desk.enqueue()
    assert not desk.held
    hardware, arm = moving_arm(desk)
    start, goal = arm.start, arm.target
    desk.stop()
    until(lambda: arm.target != goal)
    desk.hold.set_speedup(math.inf)
    rest(desk)
    assert arm.target not in (start, goal)
    assert not hardware.shutter_open
    assert (desk.alert, desk.held, len(desk.queue)) == ("stopped by the operator", True, 1)
    readouts = Readouts(desk.hold)
    assert readouts.place()[0] == "stopped on its way"
    # Reckoned from the time at which the worker noticed the stop, so only roughly there.
    drawn = desk.hold.session.rig.goniometer.estimated_pose().axes
    assert start[2] < drawn[2] < goal[2]

    desk.resume_run(desk.resumable)
    rest(desk)
    assert [run.complete for run in runs(desk)] == [True]
    assert len(desk.queue) == 1


def test_stop_reaches_the_arm_while_the_benchs_worker_is_stuck(new_desk):
    desk = new_desk(simulation=SLOW)
    fill(desk.draft)
    desk.start()
    hardware, arm = moving_arm(desk)
    stuck, freed, goal = threading.Event(), threading.Event(), arm.target
    sleep = hardware.clock.sleep
    hardware.clock.sleep = lambda duration_s: (stuck.set(), freed.wait(), sleep(duration_s))
    try:
        stuck.wait()
        desk.stop()
        until(lambda: arm.target != goal)
        assert desk.state == "stopping"
    finally:
        desk.hold.set_speedup(math.inf)
        freed.set()


@pytest.mark.parametrize(
    ("fault", "told"), [(FaultError, InterruptError), (EmergencyStopError, EmergencyStopError)]
)
def test_a_stage_that_a_stop_has_halted_is_not_taken_for_a_blocked_one(fault, told):
    stops = []

    def poll():
        yield 1.0
        stops.append("while the reply was on its way")
        raise fault("stopped short")

    with pytest.raises(told):
        finish(VirtualClock(), poll(), lambda: bool(stops))


def test_a_stop_while_a_scan_is_being_set_up_lets_nothing_move(desk, monkeypatch):
    begin = Measurement.begin
    monkeypatch.setattr(Measurement, "begin", lambda *given: (desk.stop(), begin(*given))[1])
    fill(desk.draft)
    desk.start()
    rest(desk)
    assert desk.alert == "stopped by the operator"
    assert not any(mover.moves for mover in desk.hold.session.simulated.hardware.movers.values())


def test_after_an_abort_the_queue_goes_on_only_when_the_operator_confirms(new_desk):
    desk = new_desk(simulation=SLOW)
    fill(desk.draft)
    desk.start()
    desk.enqueue()
    moving_arm(desk)
    with pytest.raises(RefusedError, match="busy"):
        desk.move("park")
    desk.abort()
    desk.hold.set_speedup(math.inf)
    prompt = until(lambda: desk.hold.prompt)
    desk.hold.confirm(prompt.number)
    rest(desk)
    assert sorted(run.history.reason for run in runs(desk)) == ["", "aborted by the operator"]


def test_a_fault_is_shown_and_holds_the_queue(new_desk):
    desk = new_desk(simulation=Simulation(faults=["estop:arm@20"]))
    fill(desk.draft)
    desk.enqueue()
    desk.enqueue()
    desk.hold_queue(False)
    until(lambda: desk.alert)
    rest(desk)
    assert "emergency stop" in desk.alert
    assert str(desk.folder.root) not in desk.alert
    assert (len(desk.queue), desk.hold.log[-1].tone) == (1, "fault")


def test_results_that_cannot_be_drawn_do_not_end_the_run(desk, monkeypatch):
    monkeypatch.setattr("gonio.console.following.Digest", None)
    fill(desk.draft)
    desk.start()
    rest(desk)
    assert (desk.followed.outcome, desk.alert) == ("complete", "")


def test_the_queue_can_be_reordered(desk):
    for name in "abc":
        fill(desk.draft, sample_name=name)
        desk.enqueue()
    a, _, c = (each.number for each in desk.queue)
    desk.advance(c)
    desk.advance(a)
    assert [each.checked.scan.sample.name for each in desk.queue] == ["a", "c", "b"]
    desk.dequeue(a)
    assert [each.checked.scan.sample.name for each in desk.queue] == ["c", "b"]


def test_only_the_form_as_it_stands_can_start(desk):
    fill(desk.draft)
    desk.draft.enter("scan.geometries", "85:0")
    for _ in range(2):  # while it is being checked, and afterwards
        with pytest.raises(RefusedError):
            desk.start()
        until(lambda: desk.draft.settled)
    assert desk.state == "idle"


def test_a_run_of_another_bench_is_not_resumed(desk, tmp_path):
    other = tmp_path / "other.toml"
    text = preset_paths("rosi")[0].read_text(encoding="utf-8")
    other.write_text(text + "\n[cell]\nclearance_mm = 1\n", encoding="utf-8")
    for bench, words in (("cmi", "was begun on cmi"), (other, "cell.clearance_mm has changed")):
        desk.resume_run(stopped_run(desk, bench, f"{len(words)}.h5"))
        rest(desk)
        assert words in desk.alert
        assert desk.hold.session is None


def test_served_instruments_keep_their_lamp_through_a_queue_and_lose_it_after(new_desk, tmp_path):
    simulated = simulated_bench(gonio.check(scan_of(), "ptb"), Simulation())
    with Server(simulated.hub, simulated.operate) as server:
        served = tmp_path / "served.toml"
        content = server.served_bench(load_bench("ptb").files.toml())
        served.write_text(tomli_w.dumps(content), encoding="utf-8")
        desk, switched = new_desk(served, None), []
        fill(desk.draft, scan_geometries="45:0", scan_readings="3")
        put_out = desk.hold.put_out
        desk.hold.put_out = lambda names: (switched.append(names), put_out(names))
        desk.enqueue()
        desk.enqueue()
        desk.hold_queue(False)
        rest(desk)
        assert [run.complete for run in runs(desk)] == [True, True]
        assert switched == [{"halogen"}]
        assert simulated.hardware.current_a["halogen_supply"] == 0

        # A console that says "simulated" must not drive instruments, nor the other way round.
        measurement = gonio.begin(scan_of(geometries=["45:0"]), served, desk.folder.root / "w.h5")
        measurement.engine.stop("at once")
        with pytest.raises(StoppedError):
            measurement.run()
        simulating = new_desk(served)
        simulating.resume_run("w.h5")
        desk.resume_run(stopped_run(desk, served))
        assert "was begun without --simulate" in until(lambda: simulating.alert)
        assert "was begun with --simulate" in until(lambda: desk.alert)
