from itertools import pairwise

import numpy as np
import pytest

from gonio.planning.motion import NoPathError, Pose

from helpers.moving import CENTRE, Mechanics, accepted, keep_out, planner, random_geometries

BEHIND = keep_out([-250, 0, 100], [100, 100, 100])
# A cable tray that rides on the ring and reaches in towards the arm.
TRAY = keep_out([500, 0, -150], [500, 60, 60], on_ring=True)


def wander(motion, count):
    """Random accepted moves, now and then out of the beam."""
    poses = accepted(motion.place(random_geometries(motion, count * 6 // 5 + 10), CENTRE))[:count]
    assert len(poses) == count
    for at in range(0, count, 25):
        poses[at] = (motion.park if at % 50 else motion.incident)(poses[at])
    assert not any(motion.check_paths(list(pairwise([motion.home, *poses]))))
    return poses


@pytest.mark.parametrize(
    ("preset", "count"),
    [("rosi", 1000), ("ptb", 1000), ("msl", 100), ("aalto", 100), ("leuven", 50)],
)
def test_no_contact_in_random_accepted_moves(preset, count):
    motion = planner(preset)
    mechanics = Mechanics(motion)
    for pose in wander(motion, count):
        mechanics.go(pose)
    assert mechanics.hardware.movers["ring"].moves >= count
    assert mechanics.watch.finish() == []


@pytest.mark.parametrize(
    ("quantity", "size_mm", "shift_mm"), [("brdf", 300, 75), ("btdf", 100, 10)]
)
def test_no_contact_with_large_shifted_and_edge_held_samples(quantity, size_mm, shift_mm):
    motion = planner("rosi", None, quantity, size_mm=size_mm)
    positions = np.random.default_rng(2).uniform(-shift_mm, shift_mm, (80, 2))
    poses = accepted(motion.place(random_geometries(motion, 80), positions))
    assert len(poses) > 50
    mechanics = Mechanics(motion)
    for pose in poses:
        mechanics.go(pose)
    assert mechanics.watch.finish() == []


def test_in_a_cramped_cell_detours_avoid_the_contacts_of_the_direct_way():
    motion = planner("rosi", BEHIND)
    poses = accepted(motion.place(random_geometries(motion, 100), CENTRE))
    planned, bypassed = Mechanics(motion), Mechanics(motion)
    assert max([planned.go(pose) for pose in poses]) > 1
    assert planned.watch.finish() == []
    for pose in poses:
        bypassed.leg(pose)
    assert {contact.one for contact in bypassed.watch.finish()} == {"keep-out box 'post'"}


@pytest.mark.parametrize(
    ("preset", "reach_mm", "count"), [("rosi", 450, 25), ("ptb", 300, 25), ("msl", 100, 6)]
)
def test_no_path_slips_through_pins_even_without_a_clearance(preset, reach_mm, count):
    free, rng = planner(preset), np.random.default_rng(4)
    centres = rng.uniform(-reach_mm, [reach_mm, reach_mm, reach_mm / 3], (25, 3)).tolist()
    pins = [{"name": "pin", "centre_mm": centre, "size_mm": [1, 1, 1]} for centre in centres]
    poses = accepted(free.place(random_geometries(free, 40), CENTRE))
    direct = 0
    for group in range(5):
        motion = planner(preset, {"cell.keep_out": pins[group::5], "cell.clearance_mm": 0})
        legs = list(pairwise([*poses, free.incident()] if group % 2 else poses))[-count:]
        for (start, end), fault in zip(legs, motion.check_paths(legs), strict=True):
            if not fault:
                mechanics = Mechanics(motion, start)
                direct += mechanics.go(end) == 1
                assert mechanics.watch.finish() == []
    assert count < direct < 5 * count


@pytest.mark.parametrize("first", ["arm", "ring"])
def test_a_leg_is_safe_whichever_controller_is_late(first):
    motion = planner("rosi", TRAY)
    poses = accepted(motion.place(random_geometries(motion, 40), CENTRE))
    mechanics, legs = Mechanics(motion, poses[0]), 0
    for pose in [*poses, motion.incident()]:
        for stop in motion.path(mechanics.pose, pose):
            mechanics.leg(stop, only=first)
            mechanics.leg(stop)
            legs += 1
    assert legs > len(poses) + 1
    assert mechanics.watch.finish() == []


@pytest.mark.parametrize("preset", ["rosi", "ptb"])
def test_the_first_move_from_anywhere_is_safe_or_refused(preset):
    motion, rng, moved = planner(preset), np.random.default_rng(3), 0
    spans = np.array([150, 60, 110, 200 * (preset == "rosi"), 90, 200, 180])
    for *joints, ring in rng.uniform(-spans, spans, (25, 7)).tolist():
        mechanics = Mechanics(motion, Pose(tuple(joints), ring))
        try:
            mechanics.go(motion.incident())
        except NoPathError:
            continue
        moved += 1
        assert mechanics.watch.finish() == []
    assert moved >= 20


def test_a_start_inside_the_clearance_is_left_and_one_in_contact_is_not():
    # Upright, the sample's face is 375 + 290 + 310 + 70 + 100 − 825 = 320 mm above the beam.
    close, touching = (planner("rosi", keep_out([80, 20, z], [70, 10, 10])) for z in (331, 320))
    assert "within 6.0 mm" in close.check_paths([(close.incident(), close.home)])[0]
    mechanics = Mechanics(close)
    mechanics.go(close.incident())
    assert mechanics.watch.finish() == []
    with pytest.raises(NoPathError, match="move it clear by hand"):
        touching.path(touching.home, touching.incident())


def test_the_ring_goes_the_long_way_round_and_not_through_a_wall():
    motion = planner("rosi")
    start, end = motion.out_of_beam(170), motion.out_of_beam(-170)
    assert motion.duration_s(start, end) == pytest.approx(340 / 5 + 1)
    walled = planner("rosi", keep_out([0, -780, -300], [0.5, 300, 100]))
    with pytest.raises(NoPathError, match=r"detector's arm would .* keep-out box 'post'"):
        walled.path(start, end)


@pytest.mark.parametrize(
    ("end", "reason"),
    [
        (Pose((0, -60, 100, 0, 30, 0), 183), "cable wrap"),
        (Pose((0, -60, 100, 0, 30, 271), 90), "J6 would stand at 271°"),
        (Pose((0, -60, 100, 0, 2, 0), 90), "singularity"),
        (Pose((0, -60, 100, 0, -30, 0), 90), "singularity"),
        (Pose((0, 127, 50, 0, 10, 0), 90), "collide with the floor"),
        (Pose((0, np.nan, 100, 0, 30, 0), 90), "J2"),
    ],
)
def test_no_path_leads_to_an_unsafe_pose(end, reason):
    motion = planner("rosi")
    with pytest.raises(NoPathError, match=reason):
        motion.path(motion.home, end)


def test_a_position_that_is_no_number_moves_nothing():
    motion = planner("rosi")
    with pytest.raises(NoPathError, match="no number"):
        motion.path(Pose((np.nan,) * 6, 90), motion.incident())


@pytest.mark.parametrize("preset", ["rosi", "ptb", "msl"])
def test_the_planned_duration_is_the_simulated_one(preset):
    motion = planner(preset)
    mechanics, planned_s = Mechanics(motion), 0.0
    for pose in wander(motion, 20):
        planned_s += motion.duration_s(mechanics.pose, pose)
        mechanics.go(pose)
    assert planned_s == pytest.approx(mechanics.clock.now_s())
