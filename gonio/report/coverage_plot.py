"""The outcome of a validation as a picture."""

import numpy as np
from matplotlib.figure import Figure

from gonio.model.coverage import Coverage
from gonio.report.wording import format_geometry

_SHOWN_U = 5.0
_MAX_NAMED = 8


def validation_figure(coverage: Coverage) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    spread, shares = figure.subplots(1, 2)
    title = f"{coverage.sample} on {coverage.benches:,} simulated {coverage.bench} benches"
    figure.suptitle(title, parse_math=False)

    z = np.linspace(-_SHOWN_U, _SHOWN_U, 201)
    beyond = f"results; those beyond ±{_SHOWN_U:g} are drawn at the edge"
    seen = np.clip(coverage.z, -_SHOWN_U, _SHOWN_U).ravel()
    spread.hist(seen, z[::5].tolist(), density=True, color="#8fb4d9", label=beyond)
    spread.plot(z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi), "k", label="if u is right")
    spread.set(xlabel="(result − truth) / u", ylabel="density")
    spread.margins(y=0.25)
    spread.legend(loc="upper left", frameon=False)

    points, (low, high) = coverage.points, coverage.by_chance
    shares.axhspan(100 * low, 100 * high, color="#dcebd5", label="within chance of 95 %")
    shares.axhline(95, color="k", linewidth=0.8)
    shares.plot(100 * coverage.by_point, "o", color="#1f5c99")
    shares.set(ylabel="intervals that hold the truth / %", xlim=(-0.5, len(points) - 0.5))
    shares.set_ylim(min(85, 100 * coverage.by_point.min() - 3), 100.5)
    shares.legend(loc="lower right", frameon=False)
    if len(points) > _MAX_NAMED:
        shares.set_xlabel("point")
    else:
        pairs = zip(points.angles_deg, points.wavelength_nm, strict=True)
        shares.set_xticks(
            range(len(points)), [f"{format_geometry(a)}\n{nm:g} nm" for a, nm in pairs]
        )
    return figure
