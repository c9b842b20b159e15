"""Manual moves and the live signal."""

import math

import pytest

from gonio.acquisition.simulating import Simulation
from gonio.console.readouts import Readouts
from gonio.devices.goniometer import Coordinates

from helpers.desks import fill, until


def go(desk, goal="geometry", **texts):
    for key, text in texts.items():
        desk.aligner.enter(f"aim.{key}", text)
    desk.move(goal)
    until(lambda: desk.free)


def signal(desk):
    desk.aligner.show_signal(True)
    until(lambda: len(desk.aligner.signals) > 1 or desk.aligner.faults)
    return desk.aligner.signals[-1]


def hardware(desk):
    return desk.hold.session.simulated.hardware


def test_the_signal_of_a_lambertian_sample_goes_with_the_cosine_of_the_viewing_angle(new_desk):
    desk = new_desk(simulation=Simulation(ideal=True))
    fill(desk.draft)
    go(desk, theta_r="30")
    near = signal(desk)
    go(desk, theta_r="60")
    far = signal(desk)
    assert far.unit == "A"
    assert far.value / near.value == pytest.approx(0.5 / math.sqrt(0.75), rel=2e-3)
    assert Readouts(desk.hold).place()[1]["θr"] == "60.00°"
    desk.aligner.show_signal(False)
    until(lambda: not hardware(desk).shutter_open)


@pytest.mark.parametrize("bench", ["ptb", "csic", "aalto"])
def test_other_benches_move_and_read(new_desk, bench):
    desk = new_desk(bench)
    fill(desk.draft)
    go(desk)
    assert signal(desk).value > 0
    states = Readouts(desk.hold).instruments()
    assert {row["lamp"] for row in states} == {"good"}
    desk.aligner.release()
    until(lambda: desk.state == "idle")
    assert not any(hardware(desk).current_a.values())


@pytest.mark.parametrize(
    ("texts", "key", "words"),
    [
        ({"theta_i": "85"}, "geometry", "above the bench's limit"),
        ({"theta_r": "1"}, "geometry", "shadows"),
        ({"x_mm": "40"}, "geometry", "mm"),
        ({"theta_r": "4,5"}, "aim.theta_r", "decimals with a point"),
        ({"phi_r": ""}, "aim.phi_r", "is needed"),
        ({"wavelength_nm": "9000"}, "aim.wavelength_nm", "outside the range"),
    ],
)
def test_what_a_scan_would_refuse_moves_nothing(desk, texts, key, words):
    fill(desk.draft)
    go(desk, **texts)
    assert words in desk.aligner.faults[key]
    assert not (desk.hold.session and any(m.moves for m in hardware(desk).movers.values()))


def test_nothing_moves_for_an_unknown_or_oversized_sample(desk):
    go(desk)
    assert desk.aligner.faults["sample.size_mm"] == "is needed"
    fill(desk.draft, sample_size_mm="900")
    go(desk)
    assert "holds samples of" in desk.aligner.faults["sample.size_mm"]
    assert desk.hold.session is None


def test_parked_behind_the_beam_the_shutter_stays_closed(desk):
    fill(desk.draft)
    go(desk, "beam")
    assert signal(desk).value > 0
    go(desk, "park")
    desk.aligner.show_signal(True)
    assert "move to a geometry" in until(lambda: desk.aligner.faults)["signal"]
    assert not hardware(desk).shutter_open


def test_an_open_door_holds_a_move_back(new_desk):
    desk = new_desk(simulation=Simulation(faults=["door"], speedup=100))
    fill(desk.draft)
    desk.move("geometry")
    until(lambda: any("door is open" in line.text for line in desk.hold.log.copy()))
    assert (desk.state, hardware(desk).movers["arm"].moves) == ("moving", 0)


def test_the_bench_stays_where_it_was_left_and_another_sample_is_asked_for(desk):
    fill(desk.draft)
    go(desk)
    left = hardware(desk).movers["arm"].target
    fill(desk.draft, sample_name="Other")
    desk.move("park")
    assert "'Other'" in until(lambda: desk.hold.prompt).text
    assert hardware(desk).movers["arm"].target == left
    desk.stop()
    until(lambda: desk.state == "idle")
    assert desk.alert == "stopped by the operator"
    assert hardware(desk).movers["arm"].target == left


def test_a_page_that_looks_during_a_move_leaves_no_stale_angles(desk):
    fill(desk.draft)
    go(desk, theta_r="30")
    goniometer = desk.hold.session.rig.goniometer
    reached, arrived = goniometer.planner.reached, goniometer.place(Coordinates(theta_r=60))

    def overtaken(pose):
        goniometer.mechanics.pose = arrived
        return reached(pose)

    goniometer.mechanics.pose = goniometer.place(Coordinates(theta_r=50))
    goniometer.planner.reached = overtaken
    goniometer.reached()
    assert goniometer.reached()[2] == pytest.approx(60, abs=1e-3)


def test_after_a_relative_scan_the_standard_may_be_on_the_holder_so_a_move_asks(new_desk):
    desk = new_desk("sp")
    desk.draft.load_example()
    until(lambda: desk.draft.settled)
    desk.start()
    assert "Mount the standard" in until(lambda: desk.hold.prompt).text
    desk.stop()
    until(lambda: desk.state == "idle")
    desk.move("geometry")
    assert "'White ceramic tile' is mounted" in until(lambda: desk.hold.prompt).text


def test_a_scan_takes_the_bench_over_from_manual_use(desk):
    fill(desk.draft)
    go(desk)
    signal(desk)
    desk.start()
    until(lambda: desk.state == "idle")
    assert (desk.followed.outcome, desk.aligner.live) == ("complete", False)
