"""The true values behind what the bench file states, each drawn when it is first needed."""

import math
from functools import cached_property

import numpy as np

from gonio.config.fields import Distribution, InputEstimate
from gonio.config.optics import Component, Factors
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
    """Errors in units of their standard uncertainty."""
    if shape == "rectangular":
        return random.uniform(-math.sqrt(3), math.sqrt(3), size)
    if shape == "triangular":
        return random.triangular(-math.sqrt(6), 0, math.sqrt(6), size)
    if shape == "arcsine":
        return math.sqrt(2) * np.cos(random.uniform(0, math.pi, size))
    return random.standard_normal(size) if dof is None else random.standard_t(dof, size)


class HiddenErrors:
    def __init__(
        self, hardware: Hardware, sample: Sample, mounting: int = 0, repetition: int = 0
    ) -> None:
        self._mounting = f".{mounting}" if mounting else ""
        self._repetition = f".{repetition}" if repetition else ""
        self._hardware, self._bench, self._sample = hardware, hardware.bench, sample
        self._draws: dict[str, float] = {}
        self._move_draws: dict[tuple[str, int], list[float]] = {}

    def error(
        self, name: str, u: float | None, shape: Distribution = "normal", dof: float | None = None
    ) -> float:
        if not u or self._hardware.ideal:
            return 0.0
        if name not in self._draws:
            self._draws[name] = float(unit_draws(self._hardware.hidden(name), shape, 1, dof)[0])
        return u * self._draws[name]

    def true(self, name: str, stated: InputEstimate | None, unstated: float = 0.0) -> float:
        if stated is None:
            return unstated
        return stated.value + self.error(name, stated.standard_u, stated.shape, stated.dof)

    def optics(self, key: str) -> float:
        """The true value of a key of [optics] that is stated with its uncertainty."""
        return self.true(key, getattr(self._bench.optics, key))

    @cached_property
    def finite_aperture(self) -> float:
        return 1 + self.error("finite_aperture", self._bench.optics.u_finite_aperture_rel)

    @cached_property
    def centring_mm(self) -> tuple[float, float]:
        u_mm = self._bench.optics.u_centring_mm
        return self.error("centring_y_mm", u_mm), self.error("centring_z_mm", u_mm)

    @cached_property
    def retardance_deg(self) -> float:
        analyzer = self._bench.analyzer
        return self.true("retardance_deg", analyzer.retardance_deg if analyzer else None)

    @cached_property
    def attenuator_transmission(self) -> float:
        insert = self._bench.attenuator
        return self.true("attenuator_transmission", insert.transmission if insert else None, 1.0)

    def efficiency(self, detector: str) -> float:
        return self.true(f"efficiency.{detector}", self._bench.detectors[detector].efficiency, 1.0)

    def specular_uniformity(self, detector: str) -> float:
        u_rel = self._bench.detectors[detector].u_specular_uniformity_rel
        return 1 + self.error(f"specular_uniformity.{detector}", u_rel)

    def polarization_residual(self, detector: str) -> float:
        entry = self._bench.detectors[detector]
        u_rel = entry.u_polarization_rel if entry.polarization else None
        return 1 + self.error(f"polarization_residual.{detector}", u_rel)

    def p2(self, detector: str, wavelength_nm: Floats) -> Floats:
        if (curve := self._bench.detectors[detector].polarization) is None:
            return np.zeros_like(wavelength_nm, dtype=float)
        values = np.array(curve.value) + np.array(curve.u) * self.error(f"p2.{detector}", 1.0)
        return np.asarray(np.interp(wavelength_nm, curve.wavelength_nm, values))

    def gain_factor(self, detector: str, gain_v_per_a: float) -> float:
        entry = self._bench.detectors[detector]
        name = f"gain.{detector}"
        return self._factor(name, gain_v_per_a, entry.gain_factors, entry.u_gain_ratio_rel)

    def range_factor(self, detector: str, full_scale: float, monitor: bool = False) -> float:
        entry = self._bench.detectors[detector]
        name = f"{'monitor_range' if monitor else 'range'}.{detector}"
        table = None if monitor else entry.range_factors
        return self._factor(name, full_scale, table, entry.u_range_ratio_rel)

    def _factor(
        self, name: str, setting: float, table: Factors | None, u_ratio: float | None
    ) -> float:
        for row, listed in enumerate(table.settings if table else ()):
            if table and math.isclose(listed, setting, rel_tol=1e-6):
                draws = np.array([self.error(f"{name}.{each:.6g}", 1.0) for each in table.settings])
                if table.correlation is not None:
                    variances, axes = np.linalg.eigh(np.array(table.correlation))
                    draws = axes @ (np.sqrt(np.maximum(variances, 0)) * (axes.T @ draws))
                return table.value[row] + table.u[row] * float(draws[row])
        return 1 + self.error(f"{name}.{setting:.6g}", (u_ratio or 0.0) / math.sqrt(2))

    def axis_mrad(self, axis: str) -> float:
        """The instrument's error in "delta", "gamma" or "ring"."""
        return self._angle(f"{axis}_mrad", self._bench.angles.u_instrument_mrad)

    def tilt_mrad(self, holder: str) -> tuple[float, float]:
        """Of the "sample" or the "standard", about its own x and y axes."""
        u_mrad = self._bench.angles.u_sample_mrad
        x, y = (self._angle(f"{holder}_tilt_{axis}_mrad", u_mrad, self._mounting) for axis in "xy")
        return x, y

    def _angle(self, name: str, u_mrad: float | None, occasion: str = "") -> float:
        angles = self._bench.angles
        if (stated := vars(angles).get(name)) is not None:
            return self.true(name + occasion, stated)
        return self.error(name + occasion, u_mrad, angles.distribution)

    def repeatability_mrad(self, axis: str) -> float:
        """The error that the axis's last move left."""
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
        """The product of the lab's own factors. They correct the result, so they divide light.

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

    def _component(self, entry: Component, size: int, point: str) -> Floats | float:
        if entry.shared or self._hardware.ideal:
            return self.true(f"component.{entry.name}", entry)
        random = self._hardware.hidden(f"component.{entry.name}.{point}{self._repetition}")
        return entry.value + entry.standard_u * unit_draws(random, entry.shape, size, entry.dof)

    def uniformity(self, x_mm: float, y_mm: float) -> float:
        """What a spot at that place on the sample reflects, over the mean of the face."""
        if not self._sample.uniformity_rel or self._hardware.ideal:
            return 1.0
        waves, phases, mean, scale = self._patches
        return 1 + scale * (float(np.cos(waves @ (x_mm, y_mm) + phases).sum()) - mean)

    @cached_property
    def _patches(self) -> tuple[Floats, Floats, float, float]:
        random, sample = self._hardware.hidden("uniformity"), self._sample
        waves = random.normal(0, 1 / min(_PATCH_MM, min(sample.size_mm) / 8), (16, 2))
        phases = random.uniform(0, 2 * math.pi, 16)
        angles = (waves * sample.size_mm) @ (_DISC if sample.is_round else _SQUARE) + phases[
            :, None
        ]
        field = np.cos(angles, dtype=np.float32).sum(axis=0)  # several times faster than in double
        return waves, phases, float(field.mean()), (sample.uniformity_rel or 0) / float(field.std())

    def named(self) -> dict[str, float]:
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
            for value in (self.efficiency, self.specular_uniformity, self.polarization_residual):
                values[f"{value.__name__}.{name}"] = value(name)
        for entry in self._bench.components:
            if entry.shared:
                values[f"component.{entry.name}"] = 1 + self.true(f"component.{entry.name}", entry)
        return values
