"""The three ROS-Industrial simple_message frames (REP-I0006) that a Stäubli controller needs.

Little-endian, with no sync marker and no checksum: a damaged stream shows only in its headers and
in values that cannot be. Those raise ValueError.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

STOP_SEQUENCE = -4

_JOINT_POSITION, _TRAJECTORY_POINT, _STATUS = 10, 11, 13
_TOPIC, _REQUEST, _REPLY = 1, 2, 3
_SUCCESS, _FAILURE = 1, 2
_HEADER = struct.Struct("<4i")
_JOINTS_HEADER = _HEADER.pack(56, _JOINT_POSITION, _TOPIC, 0)
_STATUS_HEADER = _HEADER.pack(40, _STATUS, _TOPIC, 0)
_BODIES = {_JOINTS_HEADER: struct.Struct("<i10f"), _STATUS_HEADER: struct.Struct("<7i")}
_MAX_JOINT_RAD = 7.0


class JointPosition(NamedTuple):
    joints_rad: tuple[float, ...]


class Status(NamedTuple):
    """Flags are 1, 0, or −1 for unknown."""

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
    body = struct.pack("<i6f16x2f", sequence, *joints_rad, velocity_rel, duration_s)
    return _HEADER.pack(12 + len(body), _TRAJECTORY_POINT, _REQUEST, 0) + body


def reply_length(prefix: bytes) -> int:
    length = int.from_bytes(prefix, "little")
    if not 16 <= length <= 256 or length % 4:
        raise ValueError(f"a reply of length {length}")
    return length


def read_reply(frame: bytes) -> tuple[int, bool]:
    """The sequence number that a reply echoes, and whether the point was accepted."""
    kind, role, code, sequence = _HEADER.unpack_from(frame)
    if (kind, role) != (_TRAJECTORY_POINT, _REPLY) or code not in (_SUCCESS, _FAILURE):
        raise ValueError(f"a reply that begins {frame[:12].hex(' ')}")
    if any(frame[_HEADER.size :]):
        raise ValueError("a reply whose unused fields are not zero")
    return sequence, code == _SUCCESS


def read_feedback(data: bytes) -> tuple[list[JointPosition | Status], bytes]:
    """The whole frames, and the start of the next one.

    That start is checked too: a byte gained within a frame may show only after the frame's end.
    """
    frames: list[JointPosition | Status] = []
    offset = 0
    while True:
        header = data[offset : offset + _HEADER.size]
        body = _BODIES.get(header)
        if body is None and not any(known.startswith(header) for known in _BODIES):
            raise ValueError(f"a frame that begins {header.hex(' ')}")
        if body is None or len(data) < offset + _HEADER.size + body.size:
            return frames, data[offset:]
        values = body.unpack_from(data, offset + _HEADER.size)
        frames.append(_joints(values) if header == _JOINTS_HEADER else _status(values))
        offset += _HEADER.size + body.size


def _joints(values: tuple[float, ...]) -> JointPosition:
    joints = values[1:7]
    if values[0] or any(values[7:]) or not all(abs(joint) < _MAX_JOINT_RAD for joint in joints):
        raise ValueError(f"the joint position {values}")
    return JointPosition(joints)


def _status(values: tuple[int, ...]) -> Status:
    status = Status(*values)
    if not {*values[:2], *values[3:5], values[6]} <= {-1, 0, 1} or status.mode not in (-1, 1, 2):
        raise ValueError(f"the status {values}")
    return status
