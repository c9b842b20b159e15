"""Which plots a run gets, and that they show its numbers in their places."""

import numpy as np
import pytest
from matplotlib.text import Text

from gonio.model.flags import Flag
from gonio.report.figures import escape_label, figure_bytes
from gonio.report.plots import figures_of, plots_of, side_by_side

from helpers.made_runs import AWKWARD, glossy, made_run, saved
from helpers.running import cli

SPECTRUM = (400, 500, 600, 700)
MIRRORED = ("6:-6", "30:-30", "60:-60")
RASTER = {"step": 5, "radius": 10}


def texts_of(figure):
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.mark.parametrize(
    ("scan", "names"),
    [
        ({}, "points budget"),
        ({"geometries": ["basic-2023"]}, "points budget"),
        ({"wavelengths_nm": SPECTRUM}, "spectra budget"),
        ({"geometries": ["in-plane(theta_i=45)"]}, "in-plane budget"),
        ({"geometries": ["hemisphere(theta_i=45)"]}, "in-plane hemisphere budget"),
        ({"geometries": ["hemisphere(theta_i=45, n=200)"]}, "hemisphere budget"),
        ({"geometries": [f"45,0:30,{phi}" for phi in range(30, 180, 10)]}, "azimuth budget"),
        ({"geometries": ["20:0", "40:0", "60:0"]}, "incidence budget"),
        ({"geometries": [f"45,{phi}:0,0" for phi in (0, 90, 180)]}, "rotation budget"),
        ({"geometries": MIRRORED, "measurand": "reflectance"}, "incidence budget"),
        ({"geometries": ["0:110", "0:130", "0:150"], "measurand": "btdf"}, "in-plane budget"),
        ({"positions_mm": RASTER}, "positions budget"),
        ({"positions_mm": [[0, 0], [0, 5], [0, 9]]}, "along-y budget"),
        ({"wavelengths_nm": SPECTRUM, "polarization": "stokes"}, "spectra stokes budget"),
        ({"flags": {0: Flag.NOT_MEASURED}}, ""),
        ({"value": 0.0}, "points"),
    ],
)  # fmt: skip
def test_a_run_gets_the_plots_that_its_points_support(scan, names):
    figures = figures_of(made_run(**scan, simulated=True, status="stopped"))
    assert list(figures) == names.split()
    assert all("SIMULATED, UNFINISHED" in texts_of(figure) for figure in figures.values())


def test_a_spectrum_rises_in_wavelength_with_its_95_percent_band_and_its_gaps():
    run = made_run(
        wavelengths_nm=(700, 400, 500, 600),
        value=lambda points: points.wavelength_nm / 2000,
        flags={3: Flag.REFUSED},
    )
    figure = figures_of(run)["spectra"]
    upper, lower = figure.axes
    assert upper.lines[0].get_xydata() == pytest.approx(
        np.array([[400, 0.2], [500, 0.25], [600, np.nan], [700, 0.35]]), nan_ok=True
    )
    assert upper.lines[1].get_xdata().tolist() == [600]
    bar, band = upper.collections
    assert bar.get_segments()[0][:, 1] == pytest.approx([0.34657, 0.35343], abs=1e-5)
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(0.25245, abs=1e-5)
    assert lower.lines[0].get_ydata()[0] == pytest.approx(0.98, abs=1e-3)
    assert not any("SIMULATED" in text for text in texts_of(figure))


def test_a_cut_has_its_peak_on_the_negative_side_whatever_the_samples_rotation():
    run = made_run(["in-plane(theta_i=30, phi_i=70)"], value=glossy)
    x, y = figures_of(run)["in-plane"].axes[0].lines[0].get_data()
    assert x[y.argmax()] == -30


def peak_of(image):
    values, (left, right, bottom, top) = image.get_array(), image.get_extent()
    rows, columns = np.nonzero((values == values.max()).filled(False))
    x, y = (columns.mean() + 0.5) / values.shape[1], (rows.mean() + 0.5) / values.shape[0]
    assert image.origin == "lower"
    return left + x * (right - left), bottom + y * (top - bottom)


def test_maps_have_their_peaks_in_place():
    run = made_run(["hemisphere(theta_i=40, phi_i=60)"], value=lambda points: glossy(points, 10))
    (image,) = figures_of(run)["hemisphere"].axes[0].images
    assert peak_of(image) == pytest.approx((-20, -34.6), abs=1.5)  # θr = 40° at φr = 240°

    run = made_run(
        positions_mm=RASTER, value=lambda p: 1 + 0.13 * (p.position_mm == (5, -5)).all(1)
    )
    (image,) = figures_of(run)["positions"].axes[0].images
    assert peak_of(image) == pytest.approx((5, -5), abs=0.5)
    assert image.get_array().max() == pytest.approx(100 * (1.13 / 1.01 - 1))  # of 13 positions


def test_a_map_leaves_blank_what_was_not_measured():
    half = [f"45,0:{theta},{phi}" for theta in range(10, 80, 10) for phi in range(0, 181, 15)]
    (image,) = figures_of(made_run(half))["hemisphere"].axes[0].images
    blank = np.ma.getmaskarray(image.get_array())
    assert not blank[280, 180] and blank[80, 180]  # θr = 50°, at φr = 90° and at 270°


def test_the_budget_shows_each_effect_against_wavelength():
    axes = figures_of(made_run(wavelengths_nm=SPECTRUM))["budget"].axes[0]
    assert {line.get_label(): line.get_ydata()[2] for line in axes.lines} == pytest.approx(
        {"Combined": 0.5, "Solid angle": 0.4, "Signal noise": 0.3}
    )


def test_a_plot_of_many_curves_says_that_it_shows_a_few():
    run = made_run(["hemisphere(n=100)"], range(400, 500))
    assert "8 of 100 curves" in plots_of(run)["spectra"].caption
    assert "4 of 100 maps" in plots_of(run)["hemisphere"].caption


@pytest.mark.parametrize("name", [AWKWARD, r"$\nonsense{$ or \$5", "_白板\nx"])
def test_a_name_stays_text(name):
    figure = side_by_side([made_run(name=name, simulated=True)])
    svg = figure_bytes(figure, "svg")  # as a formula, the second could not be drawn
    assert escape_label(name) in texts_of(figure) and "SIMULATED" in texts_of(figure)
    assert b"<b>" not in svg


@pytest.mark.parametrize(
    ("ending", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")]
)
def test_plot_writes_the_type_that_the_name_says(tmp_path, ending, start):
    path, out = saved(made_run(), tmp_path / "run.h5"), tmp_path / f"plot.{ending}"
    assert cli("plot", path, "--out", out, "--only", "budget").status == 0
    assert out.read_bytes().startswith(start)


def test_plot_refuses_with_the_cause(tmp_path):
    path, out = saved(made_run(), tmp_path / "run.h5"), tmp_path / "plot.png"
    empty = saved(made_run(flags={0: Flag.REFUSED}), tmp_path / "empty.h5")
    for arguments, cause in (
        ((path, "--out", tmp_path / "plot.jpg"), "must end in .png, .svg or .pdf"),
        ((path, "--out", out, "--only", "budgets"), "did you mean 'budget'"),
        ((empty, "--out", out), "no point has a result"),
    ):
        outcome = cli("plot", *arguments)
        assert outcome.status == 2 and cause in outcome.err
    assert not list(tmp_path.glob("plot*"))
