"""The angles in the equation: the cosine, the beam's centring, and the BRDF's own slopes."""

import numpy as np

from gonio.config.fields import InputEstimate
from gonio.evaluation.angle_sensitivity import AXES, StandGeometry
from gonio.evaluation.aperture import finite_aperture_factor
from gonio.evaluation.terms import Terms, input_from_estimate
from gonio.model.arrays import Floats, Ints
from gonio.uncertainty.dual import Number, Rows, Variables
from gonio.uncertainty.inputs import Input

_PER_MRAD = 1e-3


class Alignment:
    def __init__(self, terms: Terms) -> None:
        self._terms, self._bench = terms, terms.bench
        signals, bench = terms.signals, terms.bench
        self.geometry = StandGeometry(signals.stands, bench.source_on_ring)
        self._stand = signals.reflected.light.pose[signals.reflected_row[0]]
        self.place = signals.stands.place[self._stand]
        self._slopes: Floats = np.zeros((4, 0))  # of ln f along the four tangents, (4, N)
        self._sloped = [False] * 4

        self._beam = 0 if bench.reads_radiance else 1
        self._has_cosine = terms.context.quantity.per_solid_angle
        self._has_aperture = self._has_cosine and bench.method != "relative-radiance"
        self._cf = finite_aperture_factor(bench, signals.stands.asked_deg)
        self._of_cosine = self.geometry.jacobian[:, 2 * self._beam].T * _PER_MRAD
        self._sample_errors = self._errors("sample")
        self._standard_errors = self._errors("standard") if bench.is_relative else {}
        self._centring = self._centring_offsets()

    def _errors(self, mounted: str) -> dict[int, list[Input]]:
        """By axis. An input with labels has an entry for each stand of the goniometer."""
        angles, stands = self._bench.angles, self._terms.signals.stands
        errors: dict[int, list[Input]] = {}
        for number, axis in enumerate(AXES):
            tilt = axis.startswith("sample")
            effect = "sample-alignment" if tilt else "alignment"
            u = angles.u_sample_mrad if tilt else angles.u_instrument_mrad
            stated = None if tilt and mounted == "standard" else getattr(angles, f"{axis}_mrad")
            if stated is None and u is not None:
                stated = InputEstimate(u=u, distribution=angles.distribution)
            if stated is None:
                self._terms.leave_out(effect)
            else:
                name = axis.replace("sample", mounted) if tilt else f"{axis}_alignment"
                scope = "mounting" if tilt else "bench"
                errors[number] = [input_from_estimate(name, stated, effect, "mrad", scope=scope)]
            if angles.u_repeatability_mrad is None:
                self._terms.leave_out("angle-repeatability")
            elif not tilt:
                repeat = Input.of(
                    f"{axis}_repeatability", 0.0 * stands.move, angles.u_repeatability_mrad,
                    unit="mrad", distribution=angles.distribution, labels=stands.move,
                    effect="angle-repeatability", scope="run",
                )  # fmt: skip
                errors.setdefault(number, []).append(repeat)
        return errors

    def _centring_offsets(self) -> list[Input]:
        u_mm = self._bench.optics.u_centring_mm
        if u_mm is None and self._has_cosine:
            self._terms.leave_out("centring")
        if u_mm is None or not self._has_aperture:
            return []
        return [
            Input.of(f"centring_{axis}", 0, u_mm, unit="mm", effect="centring") for axis in "yz"
        ]

    def add_slopes(self, slopes: Floats) -> None:
        self._slopes, self._sloped = slopes, [bool(row.any()) for row in slopes]

    def repeatability_rel(self) -> Floats:
        """The scatter of a result that comes from setting the axes anew."""
        geometry, variance = self.geometry, np.zeros(len(self.place))
        tangent = np.tan(geometry.theta_rad[:, self._beam])[self.place]
        for axis in range(AXES.index("ring") + 1):
            turns = geometry.jacobian[:, :, axis].T
            change = -tangent * turns[2 * self._beam][self.place]
            for at in np.flatnonzero(self._sloped):
                change += self._slopes[at] * turns[at][self.place]
            variance += change * change
        return np.sqrt(variance) * ((self._bench.angles.u_repeatability_mrad or 0.0) * _PER_MRAD)

    def sample(self, x: Variables, rows: Rows) -> Number:
        """One over the projection, carried back to the geometry that was asked for."""
        place, errors = self.place[rows], _summed(x, self._sample_errors, self._stand[rows])
        offsets = [x(offset) for offset in self._centring]
        factor = 1 / self._projection(place, errors, offsets)
        if not any(self._sloped):
            return factor
        geometry, slopes = self.geometry, [slope[rows] for slope in self._slopes]

        def along_slopes(by_place: Floats, first: int = 0) -> Floats:
            columns = enumerate(by_place.T, start=first)
            used = (slopes[at] * column[place] for at, column in columns if self._sloped[at])
            return np.asarray(sum(used))

        change = along_slopes(geometry.miss_rad)
        for axis, error in errors.items():
            change = change + error * along_slopes(geometry.jacobian[:, :, axis] * _PER_MRAD)
        for axis, offset in enumerate(offsets):
            seen = np.einsum(
                "ptx,px->pt", geometry.tangents[:, geometry.ring], geometry.spot_shift[:, axis]
            )
            per_mm = -seen / self._bench.optics.distance_mm.value
            change = change + offset * along_slopes(per_mm, 2 * geometry.ring)
        return factor / (1 + change)

    def standard(self, x: Variables, row: Ints) -> Number:
        """One over the projection, for a reading of the standard."""
        stand = self._terms.signals.incident.light.pose[row]
        errors = _summed(x, self._standard_errors, stand)
        place = self._terms.signals.stands.place[stand]
        return 1 / self._projection(place, errors, [x(offset) for offset in self._centring])

    def _projection(self, place: Ints, errors: dict[int, Number], offsets: list[Number]) -> Number:
        """|cos θ| Cf, with the spot's true distance and direction from the aperture."""
        if not self._has_cosine:
            return 1.0
        geometry = self.geometry
        theta = geometry.theta_rad[:, self._beam]
        scale = (np.sign(np.cos(theta)) * (self._cf if self._has_aperture else 1.0))[place]
        theta = theta[place]
        for axis, error in errors.items():
            theta = theta + error * self._of_cosine[axis][place]
        projection = np.cos(theta) * scale
        if not offsets:
            return projection
        # The spot stays in the face, so only its distance d changes: cos θ/d² goes as 1/d³.
        y, z = offsets
        shift = geometry.spot_shift / self._bench.optics.distance_mm.value
        nearer = np.einsum("px,pax->ap", geometry.beams[:, geometry.ring], shift)
        (yy, yz), (_, zz) = np.einsum("pax,pbx->abp", shift, shift)
        squared = 1 + y * (y * yy[place] + z * (2 * yz[place]) - 2 * nearer[0][place])
        squared = squared + z * (z * zz[place] - 2 * nearer[1][place])
        return projection / (squared * np.sqrt(squared))


def _summed(x: Variables, errors: dict[int, list[Input]], stand: Ints) -> dict[int, Number]:
    summed = {}
    for axis, inputs in errors.items():
        first, *others = (x(each, None if each.labels is None else stand) for each in inputs)
        summed[axis] = sum(others, first)
    return summed
