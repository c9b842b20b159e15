"""The true values behind what the bench file states, each drawn when it is first needed."""

import math
from functools import cached_property

import numpy as np

from gonio.config.fields import Distribution, InputEstimate
from gonio.config.optics import ComponentSection, Factors
from gonio.config.sample import Sample
from gonio.simulators.hardware import Hardware
from gonio.simulators.kinematics import Floats

_MOVES_PER_DRAW = 64
_PATCH_MM = 4.0  # the correlation length of a sample's non-uniformity
_SQUARE = np.mgrid[-0.475:0.5:0.05, -0.475:0.5:0.05].reshape(2, -1)  # a face of unit size
_DISC = _SQUARE[:, np.hypot(*_SQUARE) < 0.5]


def unit_draws(
    random: np.random.Generator, shape: Distribution, size: int, dof: float | None = None
) -> Floats:
    """Draw errors from a distribution, in units of their standard uncertainty."""
    if shape == "rectangular":
        return random.uniform(-math.sqrt(3), math.sqrt(3), size)
    if shape == "triangular":
        return random.triangular(-math.sqrt(6), 0, math.sqrt(6), size)
    if shape == "arcsine":
        return math.sqrt(2) * np.cos(random.uniform(0, math.pi, size))
    return random.standard_normal(size) if dof is None else random.standard_t(dof, size)


class HiddenErrors:
    """How the true bench differs from its file.

    Each error has a name, and its draw depends only on that name and the seed. What has no stated
    uncertainty is exact, as is everything on an ideal bench. Each `mounting` has its own tilts, and
    each `repetition` its own errors in the components that are not shared.
    """

    def __init__(
        self, hardware: Hardware, sample: Sample, mounting: int = 0, repetition: int = 0
    ) -> None:
        self._mounting_suffix = f".{mounting}" if mounting else ""
        self._repetition_suffix = f".{repetition}" if repetition else ""
        self._hardware, self._bench, self._sample = hardware, hardware.bench, sample
        self._draws: dict[str, float] = {}
        self._move_draws: dict[tuple[str, int], list[float]] = {}

    def error(
        self, name: str, u: float | None, shape: Distribution = "normal", dof: float | None = None
    ) -> float:
        """Return the error of that name, for a standard uncertainty `u` and in its unit."""
        if not u or self._hardware.ideal:
            return 0.0
        if name not in self._draws:
            self._draws[name] = float(unit_draws(self._hardware.hidden(name), shape, 1, dof)[0])
        return u * self._draws[name]

    def true_value(self, name: str, stated: InputEstimate | None, unstated: float = 0.0) -> float:
        """Return a stated value plus its error, or `unstated` if the bench file has none."""
        if stated is None:
            return unstated
        return stated.value + self.error(name, stated.standard_u, stated.shape, stated.dof)

    def optics(self, key: str) -> float:
        """Return the true value of a key of [optics] that is stated with its uncertainty."""
        return self.true_value(key, getattr(self._bench.optics, key))

    @cached_property
    def finite_aperture(self) -> float:
        """A factor on scattered light: what the correction for the finite aperture misses."""
        return 1 + self.error("finite_aperture", self._bench.optics.u_finite_aperture_rel)

    @cached_property
    def centring_mm(self) -> tuple[float, float]:
        """The horizontal and vertical offset of the fixed beam from the centre of rotation."""
        u_mm = self._bench.optics.u_centring_mm
        return self.error("centring_y_mm", u_mm), self.error("centring_z_mm", u_mm)

    @cached_property
    def retardance_deg(self) -> float:
        """The true retardance of the analyzer's retarder."""
        analyzer = self._bench.analyzer
        return self.true_value("retardance_deg", analyzer.retardance_deg if analyzer else None)

    @cached_property
    def attenuator_transmission(self) -> float:
        """The attenuator's true transmission, or 1 without one."""
        insert = self._bench.attenuator
        return self.true_value(
            "attenuator_transmission", insert.transmission if insert else None, 1.0
        )

    def efficiency(self, detector: str) -> float:
        """Return a detector's true mean efficiency over its aperture, Ce."""
        return self.true_value(
            f"efficiency.{detector}", self._bench.detectors[detector].efficiency, 1.0
        )

    def specular_uniformity(self, detector: str) -> float:
        """Return the factor on mirrored light, from a detector's uneven response."""
        u_rel = self._bench.detectors[detector].u_specular_uniformity_rel
        return 1 + self.error(f"specular_uniformity.{detector}", u_rel)

    def polarization_residual(self, detector: str) -> float:
        """Return the factor on reflected light that the polarization correction misses."""
        entry = self._bench.detectors[detector]
        u_rel = entry.u_polarization_rel if entry.polarization else None
        return 1 + self.error(f"polarization_residual.{detector}", u_rel)

    def p2(self, detector: str, wavelength_nm: Floats) -> Floats:
        """Return P2, the detection path's response to S1 over its response to S0."""
        if (curve := self._bench.detectors[detector].polarization) is None:
            return np.zeros_like(wavelength_nm, dtype=float)
        values = np.array(curve.value) + np.array(curve.u) * self.error(f"p2.{detector}", 1.0)
        return np.asarray(np.interp(wavelength_nm, curve.wavelength_nm, values))

    def gain_factor(self, detector: str, gain_v_per_a: float) -> float:
        """Return a preamplifier's true gain over that nominal one."""
        entry = self._bench.detectors[detector]
        name = f"gain.{detector}"
        return self._factor(name, gain_v_per_a, entry.gain_factors, entry.u_gain_ratio_rel)

    def range_factor(self, detector: str, full_scale: float, monitor: bool = False) -> float:
        """Return the indicated over the true value on a range of the meter, or of the monitor."""
        entry = self._bench.detectors[detector]
        name = f"{'monitor_range' if monitor else 'range'}.{detector}"
        table = None if monitor else entry.range_factors
        return self._factor(name, full_scale, table, entry.u_range_ratio_rel)

    def _factor(
        self, name: str, setting: float, table: Factors | None, u_ratio: float | None
    ) -> float:
        """Return the factor of a gain or range: from its table if it is listed, else near 1."""
        if table is not None:
            for row, listed in enumerate(table.settings):
                if math.isclose(listed, setting, rel_tol=1e-6):
                    return table.value[row] + table.u[row] * float(
                        self._row_draws(name, table)[row]
                    )
        # Each setting gets u / √2, so that the ratio of any two has the stated uncertainty.
        return 1 + self.error(f"{name}.{setting:.6g}", (u_ratio or 0.0) / math.sqrt(2))

    def _row_draws(self, name: str, table: Factors) -> Floats:
        """Return a unit error for each row of a table, with the table's correlation."""
        draws = np.array([self.error(f"{name}.{setting:.6g}", 1.0) for setting in table.settings])
        if table.correlation is None:
            return draws
        variances, axes = np.linalg.eigh(np.array(table.correlation))
        return np.asarray(axes @ (np.sqrt(np.maximum(variances, 0)) * (axes.T @ draws)))

    def axis_mrad(self, axis: str) -> float:
        """Return the constant angular error of "delta", "gamma" or "ring"."""
        return self._angle(f"{axis}_mrad", self._bench.angles.u_instrument_mrad)

    def tilt_mrad(self, holder: str) -> tuple[float, float]:
        """Return the tilt of the "sample" or the "standard" about its own x and y axes."""
        u_mrad = self._bench.angles.u_sample_mrad
        x, y = (
            self._angle(f"{holder}_tilt_{axis}_mrad", u_mrad, self._mounting_suffix)
            for axis in "xy"
        )
        return x, y

    def _angle(self, name: str, u_mrad: float | None, suffix: str = "") -> float:
        """Return an angle's error: about its measured value if the bench has one, else about 0."""
        angles = self._bench.angles
        if (stated := getattr(angles, name, None)) is not None:
            return self.true_value(name + suffix, stated)
        return self.error(name + suffix, u_mrad, angles.distribution)

    def repeatability_mrad(self, axis: str) -> float:
        """Return the angular error that an axis's latest move left."""
        angles, movers = self._bench.angles, self._hardware.movers
        mover = movers.get(axis) or movers.get("arm")
        if not angles.u_repeatability_mrad or self._hardware.ideal:
            return 0.0
        block, move = divmod(mover.moves if mover else 0, _MOVES_PER_DRAW)
        if (axis, block) not in self._move_draws:
            random = self._hardware.noise(f"repeatability.{axis}.{block}")
            draws = unit_draws(random, angles.distribution, _MOVES_PER_DRAW)
            self._move_draws[axis, block] = draws.tolist()
        return angles.u_repeatability_mrad * self._move_draws[axis, block][move]

    def components(self, wavelength_nm: Floats, point: str) -> Floats | float:
        """Return the product of the lab's own factors. They correct results, so they divide light.

        `point` names the pose and wavelength, for the factors that are not shared.
        """
        product: Floats | float = 1.0
        for entry in self._bench.components:
            error = self._component(entry, len(wavelength_nm), point)
            if entry.range_nm:
                low, high = entry.range_nm
                error = np.where((low <= wavelength_nm) & (wavelength_nm <= high), error, 0.0)
            product = product * (1 + error)
        return product

    def _component(self, entry: ComponentSection, size: int, point: str) -> Floats | float:
        if entry.shared or self._hardware.ideal:
            return self.true_value(f"component.{entry.name}", entry)
        random = self._hardware.hidden(f"component.{entry.name}.{point}{self._repetition_suffix}")
        return entry.value + entry.standard_u * unit_draws(random, entry.shape, size, entry.dof)

    def uniformity(self, x_mm: float, y_mm: float) -> float:
        """Return the reflectance at a place on the sample, over the mean of the face."""
        if not self._sample.uniformity_rel or self._hardware.ideal:
            return 1.0
        waves, phases, mean, scale = self._uniformity_pattern
        return 1 + scale * (float(np.cos(waves @ (x_mm, y_mm) + phases).sum()) - mean)

    @cached_property
    def _uniformity_pattern(self) -> tuple[Floats, Floats, float, float]:
        """Random plane waves, as wave vectors and phases, with their sum's mean and scale."""
        random, sample = self._hardware.hidden("uniformity"), self._sample
        waves = random.normal(0, 1 / min(_PATCH_MM, min(sample.size_mm) / 8), (16, 2))
        phases = random.uniform(0, 2 * math.pi, 16)
        face = _DISC if sample.is_round else _SQUARE
        angles = (waves * sample.size_mm) @ face + phases[:, None]
        field = np.cos(angles, dtype=np.float32).sum(axis=0)  # several times faster than in double
        return waves, phases, float(field.mean()), (sample.uniformity_rel or 0) / float(field.std())

    def true_values(self) -> dict[str, float]:
        """Return, by name, the true values that depend on no setting."""
        values = {
            key: self.optics(key)
            for key in (
                "distance_mm",
                "aperture_area_mm2",
                "aperture_heating_k",
                "wavelength_error_nm",
                "stray_incident_rel",
                "stray_reflected_rel",
            )
        }
        values["finite_aperture"] = self.finite_aperture
        values["centring_y_mm"], values["centring_z_mm"] = self.centring_mm
        values["retardance_deg"] = self.retardance_deg
        values["attenuator_transmission"] = self.attenuator_transmission
        for axis in ("delta", "gamma", "ring"):
            values[f"{axis}_mrad"] = self.axis_mrad(axis)
        for holder in ("sample", "standard"):
            for axis, tilt in zip("xy", self.tilt_mrad(holder), strict=True):
                values[f"{holder}_tilt_{axis}_mrad"] = tilt
        for name in self._bench.detectors:
            values[f"efficiency.{name}"] = self.efficiency(name)
            values[f"specular_uniformity.{name}"] = self.specular_uniformity(name)
            values[f"polarization_residual.{name}"] = self.polarization_residual(name)
        for entry in self._bench.components:
            if entry.shared:
                name = f"component.{entry.name}"
                values[name] = 1 + self.true_value(name, entry)
        return values
