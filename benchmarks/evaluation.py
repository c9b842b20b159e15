"""The evaluator against GTC, and Monte Carlo against its random numbers alone.

python benchmarks/evaluation.py

Both sides start from the averaged signals of 20,000 points on `ptb`, each with a bracket of its
own, and end with value, u, degrees of freedom and every signed component. Times are medians.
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


def averaged_signals(geometries, wavelengths):
    scan = {
        "sample": {"name": "Tile", "size_mm": 100, "thickness_mm": 10},
        "scan": {
            "geometries": [[theta, 0, 0, 0] for theta in np.linspace(15, 70, geometries).tolist()],
            "wavelengths_nm": (450 + 2 * np.arange(wavelengths)).tolist(),
        },
    }
    context, random = gonio.check(scan, "ptb").context, np.random.default_rng(0)
    points, reducer = context.points, Reducer(context.bench, context.points)
    for point, (angles, nm) in enumerate(zip(points.angles_deg, points.wavelength_nm, strict=True)):
        reflected_a = 5e-9 * math.cos(math.radians(angles[0])) * (1 + 0.2 * math.sin(nm / 40))
        sides = [
            ("incident", 1e-5, 2e-5),
            ("reflected", reflected_a, 2e-8),
            ("incident", 1e-5, 2e-5),
        ]
        for step, (role, level_a, scale) in enumerate(sides):
            for dark in (False, True):
                number = 6 * point + 2 * step + dark
                signal = random.normal(1e-12 + level_a * (not dark), 3e-4 * level_a, 10)
                block = Block(
                    role + "_dark" * dark, signal, np.zeros(0), 10.0 * number + np.arange(10),
                    "halogen", "silicon", number, point, point, dark=number + 1, point=point,
                    closes=number % 6 == 5, asked_deg=tuple(angles), wavelength_nm=nm, range=scale,
                    move=point,
                )  # fmt: skip
                reducer.add(block)
    return context, reducer.signals()


def with_gonio(context, signals):
    budget = evaluate_signals(context, signals).budget
    return budget.value, budget.u, budget.dof, [part.signed for part in budget.components]


def with_gtc(context, signals):
    """Santourian's equation 5. The spectrum's and the BRDF's slopes, the bandwidth correction and
    Cf, which gonio works out in its time, are given to GTC for nothing."""

    def means(table, row):
        return GTC.ureal(table.value[row], table.u[row], table.dof[row])

    def net(side, row):
        light, dark = means(side.light, row), means(side.dark, side.light.dark[row])
        own.extend((light, dark))
        return light - dark

    def axis(u_mrad):
        return GTC.ureal(0, u_mrad * 1e-3)

    distance, area = GTC.ureal(782.66, 0.25 / 3**0.5), GTC.ureal(1257.34, 0.072)
    heating, wavelength = GTC.ureal(25, 5 / 3**0.5), GTC.ureal(0, 0.1 / 3**0.5)
    low, high, polarization = (GTC.ureal(1, u) for u in (5e-4 / 2**0.5, 5e-4 / 2**0.5, 5e-4))
    axes = [axis(u) for u in (0.17, 0.17, 0.17, 0.35, 0.35)]
    shared, found = [distance, area, heating, wavelength, low, high, polarization, *axes], []
    for point, theta_deg in enumerate(context.points.angles_deg[:, 0].tolist()):
        own = [axis(0.0843), axis(0.0843), axis(0.0843), GTC.ureal(1, 1e-5), GTC.ureal(1, 1e-5, 99)]
        delta, gamma, ring = (
            own[0] + axes[0] + axes[3],
            own[1] + axes[1] + axes[4],
            own[2] + axes[2],
        )
        before, after = signals.incident_row[0, :, point]
        incident = (net(signals.incident, before) + net(signals.incident, after)) / (2 * high)
        ratio = net(signals.reflected, signals.reflected_row[0, point]) / low / incident
        cosine = GTC.cos(gamma) * GTC.cos(math.radians(theta_deg) + ring - delta)
        brdf = ratio * distance**2 / (area * (1 + 23e-6 * heating) ** 2 * 0.99934 * cosine)
        brdf = brdf * polarization * own[3] * own[4] * (1 - 1e-3 * wavelength)
        components = [reporting.u_component(brdf, each) for each in (*shared, *own)]
        found.append((brdf.x, brdf.u, brdf.df, components))
    return found


def cpu_s(work, repeats):
    times_s = []
    for _ in range(repeats):
        started_s = time.process_time()
        result = work()
        times_s.append(time.process_time() - started_s)
    return float(np.median(times_s)), result


def first_order():
    context, signals = averaged_signals(GEOMETRIES, WAVELENGTHS)
    ours_s, ours = cpu_s(lambda: with_gonio(context, signals), 15)
    theirs_s, theirs = cpu_s(lambda: with_gtc(context, signals), 3)
    apart = np.median(abs(ours[0] / [each[0] for each in theirs] - 1))
    inputs = f"{len(ours[3])} and {len(theirs[0][3])} inputs"
    print(f"{len(theirs):,} points: {inputs}, values {apart:.0e} apart")
    print(f"gonio {ours_s:.3f} s, GTC {theirs_s:.1f} s: {theirs_s / ours_s:.0f} times faster")


def monte_carlo():
    """The floor draws the very same numbers, by the same calls, and does nothing with them."""
    context, signals = averaged_signals(2, DRAWN_POINTS // 2)
    equation, calls, draw = MeasurementEquation(context, signals), [], montecarlo.standard_draws

    def noting(*arguments):
        calls.append(arguments)
        return draw(*arguments)

    def floor():
        for arguments in calls:
            draw(*arguments)

    def whole():
        montecarlo.monte_carlo(equation.measurand, DRAWN_POINTS, DRAWS)

    montecarlo.standard_draws = noting
    whole()
    montecarlo.standard_draws = draw
    (whole_s, _), (floor_s, _) = cpu_s(whole, 2), cpu_s(floor, 2)
    print(f"Monte Carlo, {DRAWN_POINTS} points of {DRAWS:,} draws: {whole_s:.1f} s")
    print(f"its random numbers {floor_s:.1f} s: {whole_s / floor_s:.2f} times")


if __name__ == "__main__":
    first_order()
    monte_carlo()
