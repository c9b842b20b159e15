"""A mirror on the holder throws the beam at the precision aperture on the ring."""

import math
from typing import Any

import numpy as np

from gonio.characterization.steps import Job, SpectralSetting, UnfitError
from gonio.config.cell import aperture_radius_mm, footprint_mm
from gonio.geometry.arms import euler_zyz
from gonio.geometry.frames import Layout, geometry_of
from gonio.model.arrays import Floats
from gonio.planning.motion import Pose
from gonio.planning.steps import AcquisitionStep

_READINGS = 3
_LEAST_MARGIN_MM = 5.0
_BEYOND_SEPARATION_DEG = 6.0
# A rim that is brighter than this, relative to the centre, shows that light was missed.
RIM_REL = 0.02


class Mirror:
    """The lengths that a scan over the aperture needs, and its takes."""

    def __init__(self, job: Job) -> None:
        bench = job.bench
        self.job, self.distance_mm = job, bench.optics.distance_mm.value
        self.aperture_mm, self.beam_mm = aperture_radius_mm(bench), footprint_mm(bench)
        self.margin_mm = max(self.beam_mm, _LEAST_MARGIN_MM)  # for a beam that is off centre
        self.reach_mm = self.aperture_mm + self.beam_mm + self.margin_mm
        self.step_mm = self.beam_mm / 2
        self.least_deg = (bench.limits.min_separation_deg + _BEYOND_SEPARATION_DEG) / 2
        self.can_tilt = bench.goniometer.kind != "in-plane"
        if bench.is_relative:
            raise UnfitError("it is built for a diffuse standard, and a mirror would overload it")
        if bench.goniometer.kind == "manual":
            raise UnfitError("its sample is turned by hand, and this takes hundreds of poses")
        if any(bench.detectors[name].attenuated for name in job.by_detector):
            raise UnfitError("a mirror would overload a detector that needs the attenuator")
        if not self.aperture_mm / 25 < self.beam_mm < 0.9 * self.aperture_mm:
            raise UnfitError(
                f"its beam is {2 * self.beam_mm:g} mm wide, and must be between 4 % and 90 % of "
                f"the aperture's {2 * self.aperture_mm:.1f} mm"
            )

    def takes(
        self,
        colour: SpectralSetting,
        incidence_deg: float,
        offsets_mm: Any,
        roll_deg: float = 0.0,
        near: Pose | None = None,
    ) -> list[AcquisitionStep]:
        """The ring stands still, and the mirror puts the beam (across, up) from the centre."""
        turns_deg = np.degrees(np.asarray(offsets_mm, dtype=float) / (2 * self.distance_mm))
        turns_deg[:, 1] /= math.cos(math.radians(incidence_deg))
        rotations = [euler_zyz(incidence_deg + a, 90 - b, 90 + roll_deg) for a, b in turns_deg]
        layout = Layout(np.array(rotations), np.full(len(rotations), 2.0 * incidence_deg))
        angles = geometry_of(layout, self.job.bench.source_on_ring).round(9)
        takes = []
        placed = self.job.motion.place(angles, (0, 0), auxiliary=True, near=near)
        for row, pose in zip(angles.tolist(), placed, strict=True):
            if isinstance(pose, str):
                raise UnfitError(f"the mirror cannot stand at {incidence_deg:g}°: {pose}")
            take = self.job.take("reflected", pose, colour, _READINGS)
            # At 45° to the vertical, a mirror would reflect more when tilted up than down.
            takes.append(take._replace(asked_deg=tuple(row), setting_deg=0 * take.setting_deg))
        if len({take.pose.ring_deg > 0 for take in takes}) > 1:
            raise UnfitError(f"at {incidence_deg:g}° the ring would have to change sides")
        return takes

    def ripple(self, per_mm: float) -> Floats:
        """What aperture and beam each keep, at most, of a wave of this spatial frequency.

        A sum over a grid differs from the integral by the product at the grid's own frequency.
        """
        x = 2 * math.pi * per_mm * np.array([self.aperture_mm, self.beam_mm])
        return np.asarray(math.sqrt(8 / math.pi) * x**-1.5)
