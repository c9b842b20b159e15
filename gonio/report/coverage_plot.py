"""The figure of a validation: how often the stated intervals held the simulated truth."""

import numpy as np
from matplotlib.figure import Figure

from gonio.model.coverage import Coverage
from gonio.report.wording import format_geometry

_Z_LIMIT = 5.0
_MAX_NAMED = 8


def validation_figure(coverage: Coverage) -> Figure:
    """Draw the histogram of errors in units of u, beside the coverage of each point."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    histogram, by_point = figure.subplots(1, 2)
    title = f"{coverage.sample} on {coverage.benches:,} simulated {coverage.bench} benches"
    figure.suptitle(title, parse_math=False)

    z = np.linspace(-_Z_LIMIT, _Z_LIMIT, 201)
    beyond = f"results; those beyond ±{_Z_LIMIT:g} are drawn at the edge"
    clipped = np.clip(coverage.z, -_Z_LIMIT, _Z_LIMIT).ravel()
    histogram.hist(clipped, z[::5].tolist(), density=True, color="#8fb4d9", label=beyond)
    histogram.plot(z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi), "k", label="if u is right")
    histogram.set(xlabel="(result − truth) / u", ylabel="density")
    histogram.margins(y=0.25)
    histogram.legend(loc="upper left", frameon=False)

    points, (low, high) = coverage.points, coverage.by_chance
    by_point.axhspan(100 * low, 100 * high, color="#dcebd5", label="within chance of 95 %")
    by_point.axhline(95, color="k", linewidth=0.8)
    by_point.plot(100 * coverage.by_point, "o", color="#1f5c99")
    by_point.set(ylabel="intervals that hold the truth / %", xlim=(-0.5, len(points) - 0.5))
    by_point.set_ylim(min(85, 100 * coverage.by_point.min() - 3), 100.5)
    by_point.legend(loc="lower right", frameon=False)
    if len(points) > _MAX_NAMED:
        by_point.set_xlabel("point")
    else:
        pairs = zip(points.angles_deg, points.wavelength_nm, strict=True)
        by_point.set_xticks(
            range(len(points)), [f"{format_geometry(a)}\n{nm:g} nm" for a, nm in pairs]
        )
    return figure
