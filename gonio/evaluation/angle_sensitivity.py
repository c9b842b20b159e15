"""How small errors of the goniometer's axes and of the beam's position change a geometry.

Changes are told along four tangents, in radians: along θi, along the incident beam's s axis, and
the same two for the reflected beam.
"""

import numpy as np

from gonio.evaluation.signals import Stands
from gonio.geometry.angles import direction, directions, s_direction
from gonio.geometry.frames import lay_out
from gonio.model.arrays import Floats

AXES = ("delta", "gamma", "ring", "sample_tilt_x", "sample_tilt_y")


def tangents(angles_deg: Floats) -> Floats:
    """Shape (N, 2 beams, 2 tangents, 3)."""
    theta, phi = angles_deg[:, 0::2], angles_deg[:, 1::2]
    return np.stack([direction(theta + 90, phi), s_direction(phi)], axis=2)


def offsets_rad(angles_deg: Floats, other_deg: Floats) -> Floats:
    """Where other geometries, shape (N, M, 4), lie along the tangents of each: (N, M, 4)."""
    basis, own = tangents(angles_deg), np.stack(directions(angles_deg), axis=1)
    other = np.stack(directions(other_deg), axis=2)
    along = np.einsum("nbtx,nmbx->nmbt", basis, other)
    sine = np.linalg.norm(along, axis=-1, keepdims=True)
    arc = np.arctan2(sine, np.einsum("nbx,nmbx->nmb", own, other)[..., None])
    return np.asarray(along * arc / np.maximum(sine, 1e-300)).reshape(*other_deg.shape)


class StandGeometry:
    def __init__(self, stands: Stands, source_on_ring: bool) -> None:
        asked = stands.asked_deg
        self.ring, self.fixed = (0, 1) if source_on_ring else (1, 0)  # 0 incident, 1 reflected
        self.rotation = lay_out(asked, stands.side, source_on_ring).rotation
        self.beams = np.stack(directions(asked), axis=1)  # (P, 2, 3), in the sample's frame
        self.tangents = tangents(asked)
        self.miss_rad = offsets_rad(asked, stands.reached_deg[:, None])[:, 0]
        self.theta_rad = np.radians(stands.reached_deg[:, 0::2])
        self.jacobian = self._jacobian()  # (P, 4 tangents, 5 axes)

        # Where the fixed beam meets the face when it is 1 mm off along the lab's y or z.
        beam, across = self.beams[:, None, self.fixed], self.rotation[:, 1:]
        self.spot_shift = across - beam * (across[..., 2:] / beam[..., 2:])  # (P, 2, 3)

    def _jacobian(self) -> Floats:
        up = self.rotation[:, 2]
        raising = np.cross([0.0, 0.0, 1.0], up)
        raising /= np.linalg.norm(raising, axis=-1, keepdims=True)
        x, y = np.broadcast_to(np.eye(3)[:2, None], (2, *up.shape))
        # Turning the sample one way turns both beams the other way, as the sample sees them.
        turns = np.stack([-up, -raising, up, -x, -y], axis=1)
        moved = np.cross(turns[:, None], self.beams[:, :, None])  # (P, beam, axis, 3)
        moved[:, self.fixed, AXES.index("ring")] = 0
        return np.asarray(np.einsum("pbtx,pbax->pbta", self.tangents, moved)).reshape(-1, 4, 5)
