"""The three ROS-Industrial simple_message frames (REP-I0006) that a Stäubli controller needs.

Frames are little-endian, with no sync marker and no checksum. So a damaged stream shows only as a
wrong header or an impossible value, for which the readers here raise ValueError.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

STOP_SEQUENCE = -4  # as a point's sequence number, it stops the arm

_JOINT_POSITION, _TRAJECTORY_POINT, _STATUS = 10, 11, 13  # message types
_TOPIC, _REQUEST, _REPLY = 1, 2, 3  # communication types
_SUCCESS, _FAILURE = 1, 2  # reply codes
_HEADER = struct.Struct("<4i")  # length, message type, communication type, reply code
_JOINTS_HEADER = _HEADER.pack(56, _JOINT_POSITION, _TOPIC, 0)
_STATUS_HEADER = _HEADER.pack(40, _STATUS, _TOPIC, 0)
_BODIES = {_JOINTS_HEADER: struct.Struct("<i10f"), _STATUS_HEADER: struct.Struct("<7i")}
_MAX_JOINT_RAD = 7.0


class JointPosition(NamedTuple):
    """A JOINT_POSITION frame: the arm's six joint angles."""

    joints_rad: tuple[float, ...]


class RobotStatus(NamedTuple):
    """A STATUS frame. Its flags are 1 for yes, 0 for no and −1 for unknown."""

    drives_powered: int
    e_stopped: int
    error_code: int
    in_error: int
    in_motion: int
    mode: int  # 1 manual, 2 automatic
    motion_possible: int


def trajectory_point(
    sequence: int, joints_rad: Sequence[float], velocity_rel: float, duration_s: float
) -> bytes:
    """Encode a JOINT_TRAJ_PT request. `velocity_rel` is a fraction of the arm's top speed."""
    body = struct.pack("<i6f16x2f", sequence, *joints_rad, velocity_rel, duration_s)
    return _HEADER.pack(12 + len(body), _TRAJECTORY_POINT, _REQUEST, 0) + body


def reply_length(prefix: bytes) -> int:
    """Decode a reply's four-byte prefix: the number of bytes that follow it."""
    length = int.from_bytes(prefix, "little")
    if not 16 <= length <= 256 or length % 4:
        raise ValueError(f"a reply of length {length}")
    return length


def read_reply(frame: bytes) -> tuple[int, bool]:
    """Return the sequence number that a reply echoes, and whether the point was accepted.

    `frame` is the reply without its length prefix.
    """
    # Without its length, the frame's fourth integer is the first of the body.
    message_type, comm_type, code, sequence = _HEADER.unpack_from(frame)
    if (message_type, comm_type) != (_TRAJECTORY_POINT, _REPLY) or code not in (_SUCCESS, _FAILURE):
        raise ValueError(f"a reply that begins {frame[:12].hex(' ')}")
    if any(frame[_HEADER.size :]):
        raise ValueError("a reply whose unused fields are not zero")
    return sequence, code == _SUCCESS


def read_feedback(data: bytes) -> tuple[list[JointPosition | RobotStatus], bytes]:
    """Decode the complete frames in `data`, and return them with the bytes that are left over.

    Those bytes must be the start of a valid header, because a stray byte within a frame may show
    only after the frame's end.
    """
    frames: list[JointPosition | RobotStatus] = []
    offset = 0
    while True:
        header = data[offset : offset + _HEADER.size]
        body = _BODIES.get(header)
        if body is None and not any(known.startswith(header) for known in _BODIES):
            raise ValueError(f"a frame that begins {header.hex(' ')}")
        if body is None or len(data) < offset + _HEADER.size + body.size:
            return frames, data[offset:]
        values = body.unpack_from(data, offset + _HEADER.size)
        frames.append(_parse_joints(values) if header == _JOINTS_HEADER else _parse_status(values))
        offset += _HEADER.size + body.size


def _parse_joints(values: tuple[float, ...]) -> JointPosition:
    sequence, joints, unused = values[0], values[1:7], values[7:]
    if sequence or any(unused) or not all(abs(joint) < _MAX_JOINT_RAD for joint in joints):
        raise ValueError(f"the joint position {values}")
    return JointPosition(joints)


def _parse_status(values: tuple[int, ...]) -> RobotStatus:
    status = RobotStatus(*values)
    flags = {
        status.drives_powered,
        status.e_stopped,
        status.in_error,
        status.in_motion,
        status.motion_possible,
    }
    if not flags <= {-1, 0, 1} or status.mode not in (-1, 1, 2):
        raise ValueError(f"the status {values}")
    return status
