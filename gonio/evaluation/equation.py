"""The measurement equation of every method, written once for values, budgets and Monte Carlo.

Sr and Si are the reflected and the incident net signal, and f is the BRDF or the BTDF:

    specular            ρ = Sr/Si
    under-illumination  f = Sr/Si · D² / (A Ce Cf |cos θr|)
    over-illumination   f = Sr/Si · D² / (A (1 + α ΔT)² Cf cos θi) · Tf
    relative-radiance   f = S/Sref · fref · cos θi,ref / cos θi
    relative-flux       f = S/Sref · fref · (Cf cos θr)ref / (Cf cos θr)

See Patrick et al. 2021, equations 1, 2 and 7; Santourian et al. 2022, equations 4, 5 and 9; and
Basic et al. 2023, equations 2 to 4. The factors, and the corrections that multiply them, come from:

- `ratio`: Sr/Si or S/Sref, with the darks, gains, ranges and monitor.
- `bench_effects`: the aperture's area A, distance D, efficiency Ce and thermal expansion α ΔT; the
  attenuator's transmission Tf; the standard's BRDF fref; drift and stray light.
- `alignment`: the cosine, with the errors of the angles and of the beam's centring, and the
  finite-aperture factor Cf from `aperture`.
- `clipping`, `spectral`, `aperture_averaging`, `sample_effects` and `polarization`: corrections
  near 1.

In a factor, `x(input, entries)` gives an input's value, and `rows` selects the points to evaluate
(see `builder`).
"""

import numpy as np

from gonio.evaluation import bench_effects, sample_effects, spectral
from gonio.evaluation.alignment import Alignment
from gonio.evaluation.aperture_averaging import add_angular_effects
from gonio.evaluation.builder import EquationBuilder, input_from_estimate
from gonio.evaluation.clipping import add_clipping
from gonio.evaluation.context import Context
from gonio.evaluation.polarization import (
    add_detector_polarization,
    doubled_s_angle_rad,
    stokes_vector,
)
from gonio.evaluation.ratio import SignalRatios
from gonio.evaluation.signals import AveragedSignals
from gonio.model.arrays import Floats
from gonio.uncertainty.dual import ALL, Number, Rows, Variables, best_estimates


class MeasurementEquation:
    """The equation for the measured points of one run: the signal ratio times a product of factors.

    Attributes:
        name: The column of the measured quantity, such as "brdf".
        builder: The factors, and the effects that could not be evaluated.
    """

    def __init__(self, context: Context, signals: AveragedSignals) -> None:
        self.name = context.quantity.column
        self.builder = builder = EquationBuilder(context, signals)
        self._ratios = SignalRatios(builder)
        alignment = Alignment(builder)
        self._stokes_rotation_rad = doubled_s_angle_rad(
            builder, alignment.geometry.rotation, alignment.angles_row
        )
        self._retardance = None
        analyzer = context.bench.analyzer
        if builder.points.polarization[0] == "stokes" and analyzer:
            stated = analyzer.retardance_deg
            self._retardance = input_from_estimate("retardance", stated, "polarization", "deg")

        self._add_bench_factors(alignment)
        self._add_value_dependent_factors(alignment)
        if self._retardance is None:
            # The points that were added for the slopes do not get this correction, so it must
            # come after the slopes have been taken.
            add_detector_polarization(builder, self._stokes_rotation_rad)
        builder.mark_not_evaluated("reproducibility")  # it takes several runs: see `combining`
        bench_effects.add_components(builder)

    def _add_bench_factors(self, alignment: Alignment) -> None:
        """Add the method's scale and the corrections that follow from the bench alone."""
        builder = self.builder
        if builder.bench.is_relative:
            self._ratios.incident_factor = alignment.standard_factor
            bench_effects.add_standard(builder)
        elif builder.context.quantity.per_solid_angle:
            bench_effects.add_solid_angle(builder)
        bench_effects.add_detectors(builder)
        bench_effects.add_stray_light(builder)
        builder.multiply(alignment.sample_factor)
        add_clipping(builder, alignment)

    def _add_value_dependent_factors(self, alignment: Alignment) -> None:
        """Add the corrections that need the results, which the factors so far approximate."""
        builder = self.builder
        value, noise_rel = self.measurand(best_estimates, ALL), self._noise_rel()
        neighbours = spectral.spectral_neighbours(builder.points, builder.context.bandwidth_nm)
        spectral.add_wavelength(builder, neighbours, value)
        if builder.bench.optics.bandwidth_correction:
            incident = self._ratios.incident_signal(best_estimates, ALL, state=0)
            spectral.add_bandwidth(builder, neighbours, value, noise_rel, incident)
        else:
            builder.mark_not_evaluated("bandwidth")
        add_angular_effects(builder, alignment, value, noise_rel)
        sample_effects.add_uniformity(builder, value)
        sample_effects.add_fluorescence(builder, value)

    def __call__(self, x: Variables, rows: Rows) -> dict[str, Number]:
        """Evaluate all outputs, by the names of their columns.

        Besides the measurand, these are its values for s and p where both were measured, or after a
        Stokes analysis the normalized parameters and the degree of polarization.
        """
        ratios, factor = self._ratios(x, rows), self.builder.product(x, rows)
        outputs = {self.name: self._combine_states(x, rows, ratios)[0] * factor}
        if self._retardance:
            total, *others = self._combine_states(x, rows, ratios)
            s1, s2, s3 = (each / total for each in others)
            dop = np.sqrt(s1 * s1 + s2 * s2 + s3 * s3 + 1e-300)  # keeps the derivative finite
            outputs |= {"s1": s1, "s2": s2, "s3": s3, "dop": dop}
        elif len(ratios) == 2:
            outputs |= {f"{self.name}_s": ratios[0] * factor, f"{self.name}_p": ratios[1] * factor}
        return outputs

    def measurand(self, x: Variables, rows: Rows) -> Number:
        """Evaluate the measured quantity alone."""
        return self._combine_states(x, rows, self._ratios(x, rows))[0] * self.builder.product(
            x, rows
        )

    def _combine_states(self, x: Variables, rows: Rows, ratios: list[Number]) -> list[Number]:
        """Return the Stokes vector, or a list of the one ratio, or of the mean of s and p.

        In each case, element 0 is the ratio from which the measurand follows.
        """
        if self._retardance:
            return stokes_vector(ratios, x(self._retardance), self._stokes_rotation_rad[rows])
        return ratios if len(ratios) == 1 else [(ratios[0] + ratios[1]) / 2]

    def _noise_rel(self) -> Floats:
        """Return the reflected signal's relative noise, which a point's neighbours do not share."""
        signals = self.builder.signals
        light, dark, rows = signals.reflected.light, signals.reflected.dark, signals.reflected_row
        # `rows` is (states, N). The result is the noise of the mean over the states.
        net = np.abs(light.value - dark.value[light.dark])
        relative = np.hypot(light.u, dark.u[light.dark]) / np.where(net > 0, net, np.inf)
        return np.asarray(np.sqrt(np.sum(relative[rows] ** 2, axis=0)) / len(rows))
