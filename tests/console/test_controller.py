"""Scans, the queue and the stop button, without a browser."""

import math
import threading
from contextlib import closing

import numpy as np
import pytest
import tomli_w

import gonio
from gonio.acquisition.measurement import Measurement
from gonio.acquisition.simulating import Simulation, simulated_bench
from gonio.clock import VirtualClock
from gonio.config.presets import load_bench, preset_paths
from gonio.console.readouts import BenchReadouts
from gonio.console.run_progress import RunProgress
from gonio.devices.faults import EmergencyStopError, FaultError, InterruptError
from gonio.devices.links.tasks import finish
from gonio.errors import RefusedError, StoppedError
from gonio.simulators.server import Server

from helpers.console_forms import fill, until
from helpers.running import scan_of, simulate

SLOW = Simulation(speedup=8.0)


def wait_until_idle(controller):
    until(lambda: controller.state == "idle" and (controller.queue_held or not controller.queue))


def runs(controller):
    return [
        gonio.open_run(controller.folder.root / e.name) for e in controller.archive.entries()[::-1]
    ]


def moving_arm(controller):
    """The simulator's own arm, on its way and slowed to a crawl."""
    hardware = until(
        lambda: controller.bench_state.in_use and controller.bench_state.session
    ).simulated.hardware
    arm = hardware.movers["arm"]

    def crawling():
        was_slow = controller.bench_state.speedup < 1
        on_its_way = arm.start_s + 0.3 < hardware.clock.now_s() < arm.end_s - 2
        controller.bench_state.set_speedup(0.25 if on_its_way else SLOW.speedup)
        return on_its_way and was_slow

    until(crawling)
    return hardware, arm


def stopped_run(controller, bench="rosi", name="old.h5"):
    measurement = gonio.begin(scan_of(), bench, controller.folder.root / name, simulate=True)
    measurement.close()
    return name


def test_a_scan_gives_the_numbers_of_the_command_line(controller, tmp_path):
    fill(controller.draft, scan_wavelengths_nm="500, 600")
    controller.start()
    wait_until_idle(controller)
    expected, _ = simulate(tmp_path, scan_of(wavelengths_nm=(500, 600), probes=True))
    (run,) = runs(controller)
    assert run.complete
    assert run["brdf"].tolist() == expected["brdf"].tolist()
    assert controller.latest_run.displayed.results.budget.u.tolist() == expected["u_brdf"].tolist()
    assert (
        controller.latest_run.measured_points,
        controller.latest_run.total_points,
        controller.alert,
    ) == (2, 2, "")


def test_later_scans_start_where_the_bench_was_left_and_still_find_the_truth(controller):
    fill(controller.draft, scan_geometries="0:45\n45,0:45,90")
    controller.enqueue()
    controller.enqueue()
    assert (controller.state, controller.queue_held) == ("idle", True)
    controller.run_queue()
    wait_until_idle(controller)
    first, second = runs(controller)
    truth = controller.bench_state.session.simulated.truth(second.results.points.angles_deg, 550)
    assert np.all(abs(second["brdf"] - truth) < 4 * second["u_brdf"])
    assert first["brdf"].tolist() != second["brdf"].tolist()  # its noise is its own
    assert not any("confirmed" in event.text for event in second.history.log)


def test_another_sample_is_asked_for_before_anything_moves(controller):
    for name in ("First", "Second"):
        fill(controller.draft, sample_name=name)
        controller.enqueue()
    controller.run_queue()
    prompt = until(lambda: controller.bench_state.prompt)
    assert "'Second'" in prompt.text
    controller.bench_state.confirm(prompt.number - 1)  # a late click on an earlier question
    assert controller.state == "prompting"
    assert controller.bench_state.session.simulated.hardware.movers["arm"].moves == 0

    controller.stop()
    wait_until_idle(controller)
    controller.resume_run(controller.resumable_run)
    controller.bench_state.confirm(
        until(lambda: controller.bench_state.prompt).number
    )  # it was never answered
    wait_until_idle(controller)
    assert [(run.sample, run.complete) for run in runs(controller)] == [
        ("First", True),
        ("Second", True),
    ]


def test_stop_halts_the_arm_on_its_way_and_holds_the_queue(new_controller):
    controller = new_controller(simulation=SLOW)
    fill(controller.draft)
    controller.start()
    controller.enqueue()
    assert not controller.queue_held
    hardware, arm = moving_arm(controller)
    start, target = arm.start, arm.target
    controller.stop()
    until(lambda: arm.target != target)
    controller.bench_state.set_speedup(math.inf)
    wait_until_idle(controller)
    assert arm.target not in (start, target)
    assert not hardware.shutter_open
    assert (controller.alert, controller.queue_held, len(controller.queue)) == (
        "stopped by the operator",
        True,
        1,
    )
    readouts = BenchReadouts(controller.bench_state)
    assert readouts.position()[0] == "stopped on its way"
    # Reckoned from the time at which the worker noticed the stop, so only roughly there.
    drawn = controller.bench_state.session.rig.goniometer.estimated_pose().axes
    assert start[2] < drawn[2] < target[2]

    controller.resume_run(controller.resumable_run)
    wait_until_idle(controller)
    assert [run.complete for run in runs(controller)] == [True]
    assert len(controller.queue) == 1


def test_stop_reaches_the_arm_while_the_benchs_worker_is_stuck(new_controller):
    controller = new_controller(simulation=SLOW)
    fill(controller.draft)
    controller.start()
    hardware, arm = moving_arm(controller)
    stuck, freed, target = threading.Event(), threading.Event(), arm.target
    sleep = hardware.clock.sleep
    hardware.clock.sleep = lambda duration_s: (stuck.set(), freed.wait(), sleep(duration_s))
    try:
        stuck.wait()
        controller.stop()
        until(lambda: arm.target != target)
        assert controller.state == "stopping"
    finally:
        controller.bench_state.set_speedup(math.inf)
        freed.set()


@pytest.mark.parametrize(
    ("fault", "raised"), [(FaultError, InterruptError), (EmergencyStopError, EmergencyStopError)]
)
def test_a_stage_that_a_stop_has_halted_is_not_taken_for_a_blocked_one(fault, raised):
    stops = []

    def poll():
        yield 1.0
        stops.append("while the reply was on its way")
        raise fault("stopped short")

    with pytest.raises(raised):
        finish(VirtualClock(), poll(), lambda: bool(stops))


def test_a_stop_while_a_scan_is_being_set_up_lets_nothing_move(controller, monkeypatch):
    begin = Measurement.begin
    monkeypatch.setattr(Measurement, "begin", lambda *given: (controller.stop(), begin(*given))[1])
    fill(controller.draft)
    controller.start()
    wait_until_idle(controller)
    assert controller.alert == "stopped by the operator"
    assert not any(
        mover.moves for mover in controller.bench_state.session.simulated.hardware.movers.values()
    )


def test_after_an_abort_the_queue_goes_on_only_when_the_operator_confirms(new_controller):
    controller = new_controller(simulation=SLOW)
    fill(controller.draft)
    controller.start()
    controller.enqueue()
    moving_arm(controller)
    with pytest.raises(RefusedError, match="busy"):
        controller.move("park")
    controller.abort()
    controller.bench_state.set_speedup(math.inf)
    prompt = until(lambda: controller.bench_state.prompt)
    controller.bench_state.confirm(prompt.number)
    wait_until_idle(controller)
    assert sorted(run.history.reason for run in runs(controller)) == ["", "aborted by the operator"]


def test_a_fault_is_shown_and_holds_the_queue(new_controller):
    controller = new_controller(simulation=Simulation(faults=["estop:arm@20"]))
    fill(controller.draft)
    controller.enqueue()
    controller.enqueue()
    controller.run_queue()
    until(lambda: controller.alert)
    wait_until_idle(controller)
    assert "emergency stop" in controller.alert
    assert str(controller.folder.root) not in controller.alert
    assert (len(controller.queue), controller.bench_state.log[-1].severity) == (1, "fault")


def test_results_that_cannot_be_drawn_do_not_end_the_run(controller, monkeypatch):
    monkeypatch.setattr("gonio.console.run_progress.DisplayedResults", None)
    fill(controller.draft)
    controller.start()
    wait_until_idle(controller)
    assert (controller.latest_run.outcome, controller.alert) == ("complete", "")


def test_the_queue_can_be_reordered(controller):
    for name in "abc":
        fill(controller.draft, sample_name=name)
        controller.enqueue()
    a, _, c = (each.number for each in controller.queue)
    controller.move_up_in_queue(c)
    controller.move_up_in_queue(a)
    assert [each.checked.scan.sample.name for each in controller.queue] == ["a", "c", "b"]
    controller.dequeue(a)
    assert [each.checked.scan.sample.name for each in controller.queue] == ["c", "b"]


def test_only_the_form_as_it_stands_can_start(controller):
    fill(controller.draft)
    controller.draft.set_text("scan.geometries", "85:0")
    for _ in range(2):  # while it is being checked, and afterwards
        with pytest.raises(RefusedError):
            controller.start()
        until(lambda: controller.draft.check_is_current)
    assert controller.state == "idle"


def test_the_progress_of_a_resumed_run_does_not_count_probes_as_points(tmp_path):
    scan = scan_of(wavelengths_nm=(500, 600), probes=True)
    with closing(gonio.begin(scan, "rosi", tmp_path / "run.h5", simulate=True)) as measurement:
        measurement.live.done = lambda: {0, 2, 3}  # the first point, and two probes
        progress = RunProgress(measurement)
    assert (progress.total_points, progress.fraction_done) == (2, 0.5)


def test_a_run_of_another_bench_is_not_resumed(controller, tmp_path):
    other = tmp_path / "other.toml"
    text = preset_paths("rosi")[0].read_text(encoding="utf-8")
    other.write_text(text + "\n[cell]\nclearance_mm = 1\n", encoding="utf-8")
    for bench, message in (("cmi", "was begun on cmi"), (other, "cell.clearance_mm has changed")):
        controller.resume_run(stopped_run(controller, bench, f"{len(message)}.h5"))
        wait_until_idle(controller)
        assert message in controller.alert
        assert controller.bench_state.session is None


def test_served_instruments_keep_their_lamp_through_a_queue_and_lose_it_after(
    new_controller, tmp_path
):
    simulated = simulated_bench(gonio.check(scan_of(), "ptb"), Simulation())
    with Server(simulated.hub, simulated.operate) as server:
        served = tmp_path / "served.toml"
        content = server.served_bench(load_bench("ptb").files.toml())
        served.write_text(tomli_w.dumps(content), encoding="utf-8")
        controller, switched = new_controller(served, None), []
        fill(controller.draft, scan_geometries="45:0", scan_readings="3")
        switch_off_lamps = controller.bench_state.switch_off_lamps
        controller.bench_state.switch_off_lamps = lambda names: (
            switched.append(names),
            switch_off_lamps(names),
        )
        controller.enqueue()
        controller.enqueue()
        controller.run_queue()
        wait_until_idle(controller)
        assert [run.complete for run in runs(controller)] == [True, True]
        assert switched == [{"halogen"}]
        assert simulated.hardware.current_a["halogen_supply"] == 0

        # A console that says "simulated" must not drive instruments, nor the other way round.
        measurement = gonio.begin(
            scan_of(geometries=["45:0"]), served, controller.folder.root / "w.h5"
        )
        measurement.engine.stop("at once")
        with pytest.raises(StoppedError):
            measurement.run()
        simulating = new_controller(served)
        simulating.resume_run("w.h5")
        controller.resume_run(stopped_run(controller, served))
        assert "was begun without --simulate" in until(lambda: simulating.alert)
        assert "was begun with --simulate" in until(lambda: controller.alert)
