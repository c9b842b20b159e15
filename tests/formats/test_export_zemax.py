"""Zemax files, written."""

import re
from types import SimpleNamespace

import numpy as np
import pytest

import gonio
from gonio.errors import RefusedError
from gonio.formats.detect import read_brdf_file
from gonio.formats.export import export_content
from gonio.model.flags import Flag

from helpers.made_runs import glossy, made_run
from helpers.running import scan_of, simulate

HALF = [f"30,0:{theta},{phi}" for theta in range(0, 81, 5) for phi in range(0, 181, 10)]


def written(run, format="zemax"):
    text = "".join(export_content(run, format))
    return text, read_brdf_file(text.encode(), "file.bsdf")


def totals_of(text):
    return [float(each) for each in re.findall(r"(?m)^TIS (\S+)", text)]


def errors_of(table, width_deg=25, up_to_deg=70):
    truth = glossy(SimpleNamespace(angles_deg=table.angles_deg), width_deg)
    return np.abs(table.brdf / truth - 1)[table.angles_deg[:, 2] <= up_to_deg]


def test_the_named_set_is_written_as_it_was_measured():
    run = made_run(["zemax(theta_i=[15, 45], gap=0)"], value=lambda points: glossy(points, 5))
    text, table = written(run)
    assert errors_of(table, 5, 80).max() < 1e-7
    assert "Symmetry  Asymmetrical\n" in text and "AngleOfIncidence  2\n15\t45\n" in text
    for theta_i in (15, 45):
        own = table.angles_deg[:, 0] == theta_i
        peak = table.angles_deg[own][table.brdf[own].argmax()]
        assert peak == pytest.approx([theta_i, 0, theta_i, 180])


def test_the_table_is_laid_out_as_zemax_describes_it():
    """Without our reader: azimuths are rows, and azimuth 0 leads from the ray to the normal."""
    run = made_run(["zemax(theta_i=40, gap=0)"], value=lambda points: 1 + points.angles_deg[:, 2])
    block = written(run)[0].partition("DataBegin\n")[2].splitlines()[1:-1]
    rows = np.array([line.split("\t") for line in block], dtype=float)
    assert rows[0, :6] == pytest.approx([41, 31, 21, 11, 1, 11])
    assert rows[6, :7] == pytest.approx([41, 51, 61, 71, 81, 0, 0])  # 180°, to below the horizon
    assert rows[-1] == pytest.approx(rows[0])


def test_a_dense_scan_on_another_grid_is_resampled():
    _, table = written(made_run(["hemisphere(theta_i=40, phi_i=30, n=2000)"], value=glossy))
    assert errors_of(table).max() < 0.02
    assert table.angles_deg[table.brdf.argmax()] == pytest.approx([40, 30, 40, 210], abs=3)


def test_half_a_hemisphere_is_written_as_symmetric():
    text, table = written(made_run(HALF, value=glossy))
    assert "PlaneSymmetrical" in text and "mirror image" in text
    assert errors_of(table).max() < 0.02


def test_several_rotations_need_every_incidence():
    sets = ["zemax(theta_i=[20, 40])", "zemax(theta_i=[20, 40], phi_i=90)"]
    text, table = written(made_run(sets, value=glossy))
    assert "Asymmetrical4D" in text and np.median(errors_of(table)) < 1e-7
    with pytest.raises(RefusedError, match="θi = 40° has no result at φi = 90°"):
        written(made_run([sets[0], "zemax(theta_i=20, phi_i=90)"]))


@pytest.mark.parametrize(
    ("geometries", "total"),
    [
        ("zemax(theta_i=[0, 60])", 0.5),
        ("hemisphere(theta_i=30)", 0.5),
        ("zemax(radial_max=30, step=5)", 0.125),  # times sin² 30°
    ],
)
def test_the_total_scatter_of_a_lambertian_sample_is_its_reflectance(geometries, total):
    totals = totals_of(written(made_run([geometries], value=0.5 / np.pi))[0])
    assert totals == pytest.approx([total] * max(len(totals), 1), rel=0.002)


def test_what_had_to_be_bent_is_said():
    text, table = written(made_run(["zemax"], value=lambda p: 0.4 - 0.5 * (p.view == 41)))
    assert totals_of(text) == [1] and table.brdf.min() == 0
    for words in ("A TIS above 1", "below 0 are written as 0", "specular ray was not measured"):
        assert words in text


@pytest.mark.parametrize(
    "geometries",
    ["0:45", "basic-2023", "in-plane(theta_i=45, step=1)", "hemisphere(theta_i=45, n=15)",
     "hemisphere(theta_i=30, max=40)"],
)  # fmt: skip
def test_sparse_data_is_refused(geometries):
    with pytest.raises(RefusedError, match=r"too sparse to resample.*from the nearest result"):
        written(made_run([geometries]))


def test_an_unfinished_scan_is_not_taken_for_a_small_cone():
    flags = dict.fromkeys(range(37, len(made_run(["zemax"]))), Flag.NOT_MEASURED)
    with pytest.raises(RefusedError, match="too sparse"):
        written(made_run(["zemax"], flags=flags))


def test_a_peak_that_the_scan_does_not_resolve_is_refused():
    with pytest.raises(RefusedError, match="more than half its peak"):
        written(made_run(["hemisphere(theta_i=40)"], value=lambda points: glossy(points, 5)))


def test_one_of_several_wavelengths_is_named():
    run = made_run(["zemax"], (500, 632.8), lambda points: points.wavelength_nm / 4000)
    for format in ("zemax", "zemax:550", "zemax:x"):
        with pytest.raises(RefusedError, match=r"at 500, 632.8 nm.*--format zemax:632.8"):
            written(run, format)
    text, table = written(run, "zemax:632.8")
    assert set(table.brdf) == {0.1582} and "the other wavelengths" in text


def test_an_exported_file_can_be_measured_again(tmp_path):
    gonio.export(made_run(["zemax(theta_i=[15, 45])"], value=glossy), "zemax", tmp_path / "a.bsdf")
    scan = scan_of(tmp_path / "a.bsdf", ["45:-45", "45:5"], readings=2)
    run, _ = simulate(tmp_path, scan, ideal=True)
    assert run["brdf"] == pytest.approx([0.4, 0.1 + 0.3 * np.exp(-4)], rel=0.03)
