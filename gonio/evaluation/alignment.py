"""The factor of the measurement equation that depends on the angles and on the beam's centring.

    factor = (d/D)³ / (Cf |cos θ|) / (1 + g · δ)

θ is θi for a detector that reads radiance, and θr for one that reads flux. It is the angle read
back, plus the effect of the axes' errors. Each axis has a misalignment, common to all poses, and a
repeatability error, new at each move; the sample has two tilts (Santourian et al. 2022, equation
8). Cf is the finite-aperture factor. The method `relative-radiance` has neither Cf nor d/D.

Two offsets of the fixed beam, along the lab's y and z, move the spot on the sample. Its distance
from the aperture is then d instead of D. In plane this gives equations A1 to A3 of Patrick et al.
2021.

The last term refers the result to the geometry that was asked for. g is the gradient of ln f, and δ
the offset of the true geometry, both along the tangents of `angle_sensitivity`. An error of an axis
is one input for both θ and δ, so it is not counted twice (Patrick et al. 2021, equation 16).

Arrays are for N measured points, or for the P distinct sets of angles in `PoseGeometry`. Beam 0 is
the incident one and beam 1 the reflected one. Tangents 2b and 2b + 1 belong to beam b, and the
first of them is along its θ. In `einsum`, p is a set of angles, t one of a beam's two tangents, a
and b each an offset of the fixed beam (along y or z), and x a vector's Cartesian component.

`x(input, entries)` gives an input's value, and `rows` selects the points to evaluate. A `Number` is
such a value or a result of them: an array that may carry derivatives or draws (see `builder`).
"""

import numpy as np

from gonio.config.fields import InputEstimate
from gonio.evaluation.angle_sensitivity import AXES, MOVING_AXES, PoseGeometry
from gonio.evaluation.aperture import finite_aperture_factor
from gonio.evaluation.builder import EquationBuilder, input_from_estimate
from gonio.model.arrays import Floats, Ints
from gonio.uncertainty.dual import Number, Rows, Variables
from gonio.uncertainty.inputs import Input

_RAD_PER_MRAD = 1e-3


class Alignment:
    """The input quantities for the angles and the centring, and the factors that use them.

    Attributes:
        geometry: The directions and sensitivities for each distinct set of angles. Its `jacobian`
            (P, 4 tangents, 5 axes) is the change of geometry per rotation about each of `AXES`. Its
            `spot_shift` (P, 2 offsets, 3) is the spot's movement per offset of the fixed beam.
        angles_row: Each measured point's row in the arrays of `geometry`, shape (N,).
    """

    def __init__(self, builder: EquationBuilder) -> None:
        self._builder, self._bench = builder, builder.bench
        signals, bench = builder.signals, builder.bench
        self.geometry = PoseGeometry(signals.poses, bench.source_on_ring)
        # A point has a block for each state of polarization. The first state's gives its pose.
        first_state_row = signals.reflected_row[0]
        self._pose = signals.reflected.light.pose[first_state_row]
        self.angles_row = signals.poses.angles_row[self._pose]
        self._slopes: Floats = np.zeros((4, 0))  # of ln f along the four tangents, (4, N)
        self._has_slope = [False] * 4

        self._cosine_beam = 0 if bench.reads_radiance else 1  # cos θi or cos θr
        self._has_cosine = builder.context.quantity.per_solid_angle
        self._has_aperture = self._has_cosine and bench.method != "relative-radiance"
        self._cf = finite_aperture_factor(bench, signals.poses.asked_deg)  # (P,)
        self._theta_tangent = 2 * self._cosine_beam
        # The change of the cosine's θ in rad, per mrad about each axis: (5 axes, P).
        self._theta_per_mrad = self.geometry.jacobian[:, self._theta_tangent].T * _RAD_PER_MRAD
        self._sample_errors = self._axis_errors("sample")
        self._standard_errors = self._axis_errors("standard") if bench.is_relative else {}
        self._centring = self._centring_offsets()

    def _axis_errors(self, mounted: str) -> dict[int, list[Input]]:
        """Return the angular errors in mrad, by index into `AXES`, for "sample" or "standard".

        An input with labels has an entry for each pose. Effects for which the bench file gives no
        uncertainty are marked as not evaluated.
        """
        angles, poses = self._bench.angles, self._builder.signals.poses
        errors: dict[int, list[Input]] = {}
        for number, axis in enumerate(AXES):
            is_tilt = axis.startswith("sample")
            effect = "sample-alignment" if is_tilt else "alignment"
            u = angles.u_sample_mrad if is_tilt else angles.u_instrument_mrad
            # The standard is mounted separately, so the sample's measured tilt is not its own.
            stated = None if is_tilt and mounted == "standard" else getattr(angles, f"{axis}_mrad")
            if stated is None and u is not None:
                stated = InputEstimate(u=u, distribution=angles.distribution)
            if stated is None:
                self._builder.mark_not_evaluated(effect)
            else:
                name = axis.replace("sample", mounted) if is_tilt else f"{axis}_alignment"
                scope = "mounting" if is_tilt else "bench"
                errors[number] = [input_from_estimate(name, stated, effect, "mrad", scope=scope)]
            if angles.u_repeatability_mrad is None:
                self._builder.mark_not_evaluated("angle-repeatability")
            elif not is_tilt:
                repeatability = Input.of(
                    f"{axis}_repeatability",
                    np.zeros(len(poses.move)),
                    angles.u_repeatability_mrad,
                    unit="mrad",
                    distribution=angles.distribution,
                    labels=poses.move,
                    effect="angle-repeatability",
                    scope="run",
                )
                errors.setdefault(number, []).append(repeatability)
        return errors

    def _centring_offsets(self) -> list[Input]:
        """Return the beam's offsets along the lab's y and z in mm, or none if they do not enter."""
        u_mm = self._bench.optics.u_centring_mm
        # Centring acts on the projected solid angle. A quantity without one, such as a specular
        # reflectance, has no such term in its equation, so nothing is missing from its budget.
        if u_mm is None and self._builder.context.quantity.per_solid_angle:
            self._builder.mark_not_evaluated("centring")
        if u_mm is None or not self._has_aperture:
            return []
        return [
            Input.of(f"centring_{axis}", 0, u_mm, unit="mm", effect="centring") for axis in "yz"
        ]

    def set_slopes(self, slopes: Floats) -> None:
        """Set the gradient g of ln f, per radian, with the shape (4 tangents, N)."""
        self._slopes, self._has_slope = slopes, [bool(row.any()) for row in slopes]

    def repeatability_rel(self) -> Floats:
        """Return the relative standard deviation of each result that comes from moving the axes."""
        geometry, variance = self.geometry, np.zeros(len(self.angles_row))
        tan_theta = np.tan(geometry.theta_rad[:, self._cosine_beam])[self.angles_row]
        for axis in map(AXES.index, MOVING_AXES):
            per_rotation = geometry.jacobian[:, :, axis].T  # (4 tangents, P)
            # The signal goes with f cos θ, and the derivative of ln cos θ is −tan θ.
            change = -tan_theta * per_rotation[self._theta_tangent][self.angles_row]
            for tangent in np.flatnonzero(self._has_slope):
                change += self._slopes[tangent] * per_rotation[tangent][self.angles_row]
            variance += change * change
        u_rad = (self._bench.angles.u_repeatability_mrad or 0.0) * _RAD_PER_MRAD
        return np.sqrt(variance) * u_rad

    def sample_factor(self, x: Variables, rows: Rows) -> Number:
        """Evaluate the whole factor for the sample's readings."""
        angles_row = self.angles_row[rows]
        errors = _total_errors(x, self._sample_errors, self._pose[rows])
        offsets = [x(offset) for offset in self._centring]
        factor = 1 / self._projection(angles_row, errors, offsets)
        if not any(self._has_slope):
            return factor
        return factor / (1 + self._brdf_change_rel(rows, errors, offsets))

    def _brdf_change_rel(
        self, rows: Rows, errors: dict[int, Number], offsets: list[Number]
    ) -> Number:
        """Return g · δ, by which f in the true geometry exceeds f in the one asked for.

        `errors` are in mrad, by index into `AXES`. `offsets` are the beam's along y and z in mm.
        """
        geometry, angles_row = self.geometry, self.angles_row[rows]
        slopes = [slope[rows] for slope in self._slopes]

        def along_slopes(offsets_rad: Floats, first_tangent: int = 0) -> Floats:
            """Return g · offsets. These have a row for each set of angles, a column per tangent."""
            parts = (
                slopes[tangent] * column[angles_row]
                for tangent, column in enumerate(offsets_rad.T, start=first_tangent)
                if self._has_slope[tangent]
            )
            return np.asarray(sum(parts))

        change = along_slopes(geometry.setting_error_rad)
        for axis, error in errors.items():
            change = change + error * along_slopes(geometry.jacobian[:, :, axis] * _RAD_PER_MRAD)
        # A displaced spot sees the aperture on the ring from another direction.
        ring_tangents = geometry.tangents[:, geometry.ring_beam]  # (P, 2 tangents, 3)
        for y_or_z, offset in enumerate(offsets):
            across_beam = np.einsum("ptx,px->pt", ring_tangents, geometry.spot_shift[:, y_or_z])
            rad_per_mm = -across_beam / self._bench.optics.distance_mm.value
            change = change + offset * along_slopes(rad_per_mm, 2 * geometry.ring_beam)
        return change

    def standard_factor(self, x: Variables, row: Ints) -> Number:
        """Evaluate the factor without the gradient, for the given rows of the standard's means.

        On a relative bench the standard is read in place of the incident beam, so its means are
        those in `signals.incident`.
        """
        pose = self._builder.signals.incident.light.pose[row]
        errors = _total_errors(x, self._standard_errors, pose)
        angles_row = self._builder.signals.poses.angles_row[pose]
        return 1 / self._projection(angles_row, errors, [x(offset) for offset in self._centring])

    def _projection(
        self, angles_row: Ints, errors: dict[int, Number], offsets: list[Number]
    ) -> Number:
        """Evaluate Cf |cos θ| (D/d)³, or 1 for a quantity that has no cosine."""
        if not self._has_cosine:
            return 1.0
        geometry = self.geometry
        theta = geometry.theta_rad[:, self._cosine_beam]
        scale = (np.sign(np.cos(theta)) * (self._cf if self._has_aperture else 1.0))[angles_row]
        theta = theta[angles_row]
        for axis, error in errors.items():
            theta = theta + error * self._theta_per_mrad[axis][angles_row]
        projection = np.cos(theta) * scale
        if not offsets:
            return projection
        # The spot stays in the sample's plane, so the aperture's height h above it is fixed, and
        # cos θ/d² = h/d³. Below, the distance d is in units of D.
        # For the spot's shift s and the direction e of the aperture, d² = 1 − 2 e·s + s·s.
        # With s = y sy + z sz, `yz` is sy·sz, `nearer_y` is e·sy, and so on; each is (P,).
        y, z = offsets
        shift = geometry.spot_shift / self._bench.optics.distance_mm.value
        nearer_y, nearer_z = np.einsum("px,pax->ap", geometry.beams[:, geometry.ring_beam], shift)
        (yy, yz), (_, zz) = np.einsum("pax,pbx->abp", shift, shift)
        distance_squared = 1 + y * (
            y * yy[angles_row] + z * (2 * yz[angles_row]) - 2 * nearer_y[angles_row]
        )
        distance_squared = distance_squared + z * (z * zz[angles_row] - 2 * nearer_z[angles_row])
        return projection / (distance_squared * np.sqrt(distance_squared))


def _total_errors(x: Variables, errors: dict[int, list[Input]], pose: Ints) -> dict[int, Number]:
    """Evaluate the sum of each axis's errors in the given poses, in mrad."""
    summed = {}
    for axis, inputs in errors.items():
        first, *others = (x(each, None if each.labels is None else pose) for each in inputs)
        summed[axis] = sum(others, first)
    return summed
