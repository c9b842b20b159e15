"""The measurement equation of every method, written once for budgets and for Monte Carlo."""

import numpy as np

from gonio.evaluation import bench_effects, sample_effects, spectral
from gonio.evaluation.alignment import Alignment
from gonio.evaluation.clipping import add_clipping
from gonio.evaluation.context import Context
from gonio.evaluation.polarization import (
    add_detector_polarization,
    doubled_s_angle_rad,
    stokes_vector,
)
from gonio.evaluation.ratio import Ratios
from gonio.evaluation.signals import Signals
from gonio.evaluation.terms import Terms, input_from_estimate
from gonio.model.arrays import Floats
from gonio.uncertainty.dual import ALL, Number, Rows, Variables, best_estimates


class MeasurementEquation:
    """The signal ratio times the factors of `Terms`.

    Some factors need the spectrum's or the BRDF's own shape. They take it from a first pass
    through the equation without them.
    """

    def __init__(self, context: Context, signals: Signals) -> None:
        bench = context.bench
        self.name = context.quantity.column
        self.terms = terms = Terms(context, signals)
        self._ratios = Ratios(terms)
        alignment = Alignment(terms)
        self._turn_rad = doubled_s_angle_rad(terms, alignment.geometry.rotation, alignment.place)
        self._retardance = None
        if terms.points.polarization[0] == "stokes" and bench.analyzer:
            stated = bench.analyzer.retardance_deg
            self._retardance = input_from_estimate("retardance", stated, "polarization", "deg")

        if bench.is_relative:
            self._ratios.weighting = alignment.standard
            bench_effects.add_standard(terms)
        elif context.quantity.per_solid_angle:
            bench_effects.add_solid_angle(terms)
        bench_effects.add_detectors(terms)
        bench_effects.add_stray_light(terms)
        terms.multiply(alignment.sample)
        add_clipping(terms, alignment)

        value, noise_rel = self.measurand(best_estimates, ALL), self._noise_rel()
        near = spectral.spectral_neighbours(terms.points, context.bandwidth_nm)
        spectral.add_wavelength(terms, near, value)
        if bench.optics.bandwidth_correction:
            incident = self._ratios.incident_signal(best_estimates, ALL, 0)
            spectral.add_bandwidth(terms, near, value, noise_rel, incident)
        else:
            terms.leave_out("bandwidth")
        sample_effects.add_slopes(terms, alignment, value, noise_rel)
        sample_effects.add_uniformity(terms, value)
        sample_effects.add_fluorescence(terms, value)
        if self._retardance is None:
            # After the slopes: the points that only serve for those go without it.
            add_detector_polarization(terms, self._turn_rad)
        terms.leave_out("reproducibility")
        bench_effects.add_components(terms)

    def __call__(self, x: Variables, rows: Rows) -> dict[str, Number]:
        """The measurand, with the s and p behind it or the state of the reflected light."""
        ratios, factor = self._ratios(x, rows), self.terms.product(x, rows)
        outputs = {self.name: self._combined(x, rows, ratios)[0] * factor}
        if self._retardance:
            total, *others = self._combined(x, rows, ratios)
            s1, s2, s3 = (each / total for each in others)
            dop = np.sqrt(s1 * s1 + s2 * s2 + s3 * s3 + 1e-300)
            outputs |= {"s1": s1, "s2": s2, "s3": s3, "dop": dop}
        elif len(ratios) == 2:
            outputs |= {f"{self.name}_s": ratios[0] * factor, f"{self.name}_p": ratios[1] * factor}
        return outputs

    def measurand(self, x: Variables, rows: Rows) -> Number:
        return self._combined(x, rows, self._ratios(x, rows))[0] * self.terms.product(x, rows)

    def _combined(self, x: Variables, rows: Rows, ratios: list[Number]) -> list[Number]:
        if self._retardance:
            return stokes_vector(ratios, x(self._retardance), self._turn_rad[rows])
        return ratios if len(ratios) == 1 else [(ratios[0] + ratios[1]) / 2]

    def _noise_rel(self) -> Floats:
        """The reflected signal's, which is what differs from one point to its neighbours."""
        side, rows = self.terms.signals.reflected, self.terms.signals.reflected_row
        light, dark = side.light, side.dark
        net = np.abs(light.value - dark.value[light.dark])
        relative = np.hypot(light.u, dark.u[light.dark]) / np.where(net > 0, net, np.inf)
        return np.asarray(np.sqrt(np.sum(relative[rows] ** 2, axis=0)) / len(rows))
