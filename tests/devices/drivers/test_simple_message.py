"""The Stäubli's codec against Appendix A of REP-I0006, and the VAL3 server's traps."""

import struct

import pytest

from gonio.devices.drivers import simple_message
from gonio.devices.drivers.simple_message import RobotStatus, read_feedback, trajectory_point

from helpers.wired import Wired


def frame(words):
    """The REP prints big-endian words; a Stäubli is little-endian."""
    return b"".join(bytes.fromhex(word.zfill(8))[::-1] for word in words.split())


POSITION = frame("38 A 1 0 0 B81AD9FA B6836312 B7C043F5 B8B81516 B865D055 B8B6365E 0 0 0 0")
POINT = frame(
    "40 B 2 0 1 A7600000 3EA7CDE8 BF5D9E57 C0490FDB 3F34815F C0490FDB 0 0 0 0 3DCCCCCD 40A00000"
)
STATUS = frame("28 D 1 0 1 FFFFFFFF 0 0 0 2 1")
POSITION_RAD = [-36919e-9, -3916e-9, -22920e-9, -87777e-9, -54792e-9, -86886e-9]
# The first is printed as −0.000000000.
POINT_RAD = [-1.75 * 2**-49, 0.327742815, -0.865697324, -3.141592741, 0.705099046, -3.141592741]


def test_a_trajectory_point_is_the_rep_s_frame():
    assert trajectory_point(1, POINT_RAD, 0.1, 5.0) == POINT


def test_the_rep_s_feedback_is_read_wherever_the_stream_is_cut():
    stream = POSITION + STATUS
    for cut in range(len(stream)):
        first, rest = read_feedback(stream[:cut])
        second, rest = read_feedback(rest + stream[cut:])
        position, status = first + second
        assert position.joints_rad == pytest.approx(POSITION_RAD, abs=5e-10)
        assert (status, rest) == (RobotStatus(1, -1, 0, 0, 0, 2, 1), b"")


def test_a_byte_lost_or_gained_anywhere_never_gives_other_joints():
    for at in range(len(POSITION)):
        for damaged in (POSITION[:at] + POSITION[at + 1 :], POSITION[:at] + b"U" + POSITION[at:]):
            with pytest.raises(ValueError, match=r"frame|joint position"):
                read_feedback(damaged + STATUS)


def test_the_simulator_takes_the_rep_s_point_and_sends_frames_of_its_layout():
    rig = Wired("rosi", "arm").ready()
    rig.driver.link.write(POINT)
    assert rig.driver.link.read_exactly(68, 1) == frame("40 B 3 1 1" + " 0" * 12)
    rig.clock.sleep(10)
    assert rig.place("arm") == pytest.approx((0, 18.7783, -49.6008, -180, 40.3992, -180), abs=1e-4)
    feedback = rig.driver.feedback.read_exactly(60 + 44, 1)
    assert (feedback[:20], feedback[44:60]) == (POSITION[:20], POSITION[44:])
    assert feedback[60:] == frame("28 D 1 0 1 0 0 0 0 2 1")


def test_the_driver_sends_only_stops_and_points_numbered_zero():
    rig = Wired("rosi", "arm").ready()
    rig.run(rig.driver.move((90, 0, 0, 0, 0, -180), 2.3))
    rig.driver.halt()
    stop = frame("40 B 2 0 FFFFFFFC" + " 0" * 12)
    point = frame("40 B 2 0 0 3FC90FDB 0 0 0 0 C0490FDB 0 0 0 0 3DCCCCCD 0")
    assert rig.sent == [stop, point, stop]


def test_a_point_sent_before_feedback_starts_is_acknowledged_and_lost():
    rig = Wired("rosi", "arm")
    for link in rig.driver.links:
        link.open()
    rig.driver.link.write(POINT)
    assert simple_message.read_reply(rig.driver.link.read_exactly(68, 1)[4:]) == (1, True)
    rig.clock.sleep(10)
    assert rig.place("arm") == (0,) * 6


def test_a_ping_puts_the_server_out_of_step():
    rig = Wired("rosi", "arm").ready()
    rig.driver.link.write(struct.pack("<4i40x", 52, 1, 2, 0) + POINT)
    rig.clock.sleep(10)
    assert rig.place("arm") == (0,) * 6
