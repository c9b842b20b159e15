"""Time the evaluation against the GTC library, and Monte Carlo against its random numbers alone.

    python benchmarks/evaluation.py

Both gonio and GTC start from the averaged signals of 20,000 points on `ptb`, each with a bracket of
its own, and end with value, u, degrees of freedom and every signed component. Times are medians.
"""

import math
import time

import GTC
import numpy as np
from GTC import reporting

import gonio
from gonio.evaluation.equation import MeasurementEquation
from gonio.evaluation.reduction import Reducer
from gonio.evaluation.results import evaluate_signals
from gonio.model.blocks import Block
from gonio.uncertainty import montecarlo

GEOMETRIES, WAVELENGTHS = 100, 200
DRAWN_POINTS, DRAWS = 100, 100_000
DARK_A = 1e-12


def averaged_signals(geometries, wavelengths):
    """Return the evaluation context and the averaged signals of a synthetic scan."""
    scan = {
        "sample": {"name": "Tile", "size_mm": 100, "thickness_mm": 10},
        "scan": {
            "geometries": [[theta, 0, 0, 0] for theta in np.linspace(15, 70, geometries).tolist()],
            "wavelengths_nm": (450 + 2 * np.arange(wavelengths)).tolist(),
            "probes": False,
        },
    }
    context, rng = gonio.check(scan, "ptb").context, np.random.default_rng(0)
    points, reducer = context.points, Reducer(context.bench, context.points)
    for point, (angles, nm) in enumerate(zip(points.angles_deg, points.wavelength_nm, strict=True)):
        reflected_a = 5e-9 * math.cos(math.radians(angles[0])) * (1 + 0.2 * math.sin(nm / 40))
        bracket = [
            ("incident", 1e-5, 2e-5),
            ("reflected", reflected_a, 2e-8),
            ("incident", 1e-5, 2e-5),
        ]
        for step, (role, level_a, range_a) in enumerate(bracket):
            for dark in (False, True):
                number = 6 * point + 2 * step + dark
                mean_a = DARK_A if dark else DARK_A + level_a
                block = Block(
                    role=f"{role}_dark" if dark else role,
                    signal=rng.normal(mean_a, 3e-4 * level_a, 10),
                    monitor=np.zeros(0),
                    time_s=10.0 * number + np.arange(10),
                    source="halogen",
                    detector="silicon",
                    number=number,
                    bracket=point,
                    attempt=point,
                    dark=number + 1,
                    point=point,
                    closes=number % 6 == 5,
                    asked_deg=tuple(angles),
                    wavelength_nm=nm,
                    range=range_a,
                    move=point,
                )
                reducer.add(block)
    return context, reducer.signals()


def with_gonio(context, signals):
    """Return the values, u, dof and signed components of all points, from gonio's evaluation."""
    budget = evaluate_signals(context, signals).budget
    return budget.value, budget.u, budget.dof, [part.signed for part in budget.components]


def with_gtc(context, signals):
    """Return each point's value, u, dof and components, from GTC and Santourian's equation 5.

    The comparison favours GTC. It is given as constants the slopes of the spectrum and the BRDF,
    the bandwidth correction and Cf, all of which gonio has to compute.
    """

    def mean_of_block(table, row):
        return GTC.ureal(table.value[row], table.u[row], table.dof[row])

    def net_signal(beam, row):
        light, dark = mean_of_block(beam.light, row), mean_of_block(beam.dark, beam.light.dark[row])
        point_inputs.extend((light, dark))
        return light - dark

    def angle_error(u_mrad):
        return GTC.ureal(0, u_mrad * 1e-3)

    distance, area = GTC.ureal(782.66, 0.25 / 3**0.5), GTC.ureal(1257.34, 0.072)
    heating, wavelength = GTC.ureal(25, 5 / 3**0.5), GTC.ureal(0, 0.1 / 3**0.5)
    low_range, high_range, polarization = (
        GTC.ureal(1, u) for u in (5e-4 / 2**0.5, 5e-4 / 2**0.5, 5e-4)
    )
    axes = [angle_error(u) for u in (0.17, 0.17, 0.17, 0.35, 0.35)]
    shared_inputs = [distance, area, heating, wavelength, low_range, high_range, polarization]
    shared_inputs += axes
    results = []
    for point, theta_deg in enumerate(context.points.angles_deg[:, 0].tolist()):
        point_inputs = [
            angle_error(0.0843),
            angle_error(0.0843),
            angle_error(0.0843),
            GTC.ureal(1, 1e-5),
            GTC.ureal(1, 1e-5, 99),
        ]
        delta = point_inputs[0] + axes[0] + axes[3]
        gamma = point_inputs[1] + axes[1] + axes[4]
        ring = point_inputs[2] + axes[2]
        before, after = signals.incident_row[0, :, point]
        incident = net_signal(signals.incident, before) + net_signal(signals.incident, after)
        reflected = net_signal(signals.reflected, signals.reflected_row[0, point])
        ratio = reflected / low_range / (incident / (2 * high_range))
        cosine = GTC.cos(gamma) * GTC.cos(math.radians(theta_deg) + ring - delta)
        brdf = ratio * distance**2 / (area * (1 + 23e-6 * heating) ** 2 * 0.99934 * cosine)
        brdf = brdf * polarization * point_inputs[3] * point_inputs[4] * (1 - 1e-3 * wavelength)
        components = [reporting.u_component(brdf, each) for each in (*shared_inputs, *point_inputs)]
        results.append((brdf.x, brdf.u, brdf.df, components))
    return results


def median_cpu_s(work, repeats):
    """Return the median CPU time of calling `work`, and its result."""
    times_s = []
    for _ in range(repeats):
        started_s = time.process_time()
        result = work()
        times_s.append(time.process_time() - started_s)
    return float(np.median(times_s)), result


def time_first_order():
    """Print the times of gonio and GTC for the same budgets."""
    context, signals = averaged_signals(GEOMETRIES, WAVELENGTHS)
    gonio_s, gonio_results = median_cpu_s(lambda: with_gonio(context, signals), 15)
    gtc_s, gtc_results = median_cpu_s(lambda: with_gtc(context, signals), 3)
    difference_rel = np.median(abs(gonio_results[0] / [each[0] for each in gtc_results] - 1))
    inputs = f"{len(gonio_results[3])} and {len(gtc_results[0][3])} inputs"
    print(f"{len(gtc_results):,} points: {inputs}, values {difference_rel:.0e} apart")
    print(f"gonio {gonio_s:.3f} s, GTC {gtc_s:.1f} s: {gtc_s / gonio_s:.0f} times faster")


def time_monte_carlo():
    """Print the time of Monte Carlo, and that of only drawing the same random numbers."""
    context, signals = averaged_signals(2, DRAWN_POINTS // 2)
    equation, calls, draw = MeasurementEquation(context, signals), [], montecarlo.standard_draws

    def recording(*arguments):
        calls.append(arguments)
        return draw(*arguments)

    def random_numbers_only():
        for arguments in calls:
            draw(*arguments)

    def propagate():
        montecarlo.monte_carlo(equation.measurand, DRAWN_POINTS, DRAWS)

    montecarlo.standard_draws = recording
    propagate()
    montecarlo.standard_draws = draw
    (total_s, _), (random_s, _) = median_cpu_s(propagate, 2), median_cpu_s(random_numbers_only, 2)
    print(f"Monte Carlo, {DRAWN_POINTS} points of {DRAWS:,} draws: {total_s:.1f} s")
    print(f"its random numbers {random_s:.1f} s: {total_s / random_s:.2f} times")


if __name__ == "__main__":
    time_first_order()
    time_monte_carlo()
