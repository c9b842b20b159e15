"""The form, and what the browser may name."""

import os

import pytest

from gonio.config.files import Files
from gonio.config.presets import load_bench, preset_names, preset_paths
from gonio.config.scan import Scan, Settings
from gonio.console.folder import MAX_UPLOAD_BYTES, DataFolder
from gonio.console.form import fields_for, form_texts, parse_form, scan_toml
from gonio.errors import RefusedError
from gonio.storage.runfile import HDF5_MAGIC

from helpers.console_forms import fill, until
from helpers.running import STANDARD

RICH = """
[sample]
name = "Tile <b>7</b>"
size_mm = [50, 30.25]
thickness_mm = 0.1
wedge_deg = [-0.1, 1e-5]
description = "two\\nlines"
finish = "glossy"
colour = "neutral"
fluorescent = false
temperature_c = { half_width = 0.5, value = -2.25, distribution = "triangular" }
thermochromism_nm_per_k = { u = 1e-5 }
u_speckle_rel = 1e-4
u_translucency_rel = 0
u_flatness_mrad = 0.3
[scan]
probes = false
geometries = [[45, 0, 45, 90], "hemisphere(theta_i=[0, 45], n=5)", "6/-6"]
wavelengths_nm = { start = 700, stop = 699.7, step = 0.1 }
positions_mm = POSITIONS
target_u_rel = 1.2345678901234e-3
order = "as-listed"
"""
ANGLES = b"theta_i,phi_i,theta_r,phi_r\n0,0,45,0\n"


def through_the_form(bench, files):
    fields = fields_for(load_bench(bench))
    content, errors = parse_form(fields, form_texts(fields, files))
    assert not errors
    return Scan.from_files(Files("form", scan_toml(content), files.folder)).model_dump()


@pytest.mark.parametrize("bench", preset_names())
def test_an_example_comes_through_the_form_unchanged(bench):
    files = Files.open(preset_paths(bench)[1])
    assert through_the_form(bench, files) == Scan.from_files(files).model_dump()


@pytest.mark.parametrize("positions", ["[[0, 0], [-5.5, 1]]", "{ step = 2.5, radius = 5 }"])
def test_every_way_to_write_a_value_comes_through_the_form(positions):
    files = Files("rich", RICH.replace("POSITIONS", positions))
    assert through_the_form("rosi", files) == Scan.from_files(files).model_dump()


def test_every_setting_has_a_field():
    assert {f"scan.{key}" for key in Settings.model_fields} <= set(fields_for(load_bench("rosi")))


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("sample.size_mm", "50,5", "decimals with a point"),
        ("sample.size_mm", "900", "holds samples of"),
        ("sample.thickness_mm", "nan", "not a number"),
        ("sample.thickness_mm", "1e999", "finite"),
        ("sample.name", "a\x01", "control character"),
        ("sample.simulate", "ptef", "did you mean 'ptfe'"),
        ("sample.temperature_c", "23 ± 1", "as 23, u = 0.5"),
        ("sample.temperature_c", "23", "either u or half_width"),
        ("scan.geometries", "0:45\n0;45", "entry 2"),
        ("scan.wavelengths_nm", "400 to 700", "400 to 700 step 10"),
        ("scan.wavelengths_nm", "400 to 700 step 7", "miss 700"),
        ("scan.wavelengths_nm", "400 to 700 step 0", "step must be greater than 0"),
        ("scan.wavelengths_nm", "9000", "outside the range"),
        ("scan.readings", "2.5", "integer"),
        ("scan.positions_mm", "1, 2, 3", "pairs"),
        ("scan.geometries", "missing.csv", "upload it"),
    ],
)
def test_a_bad_entry_is_explained_at_its_field(controller, key, text, message):
    check = fill(controller.draft, **{key.replace(".", "_"): text})
    assert list(check.errors) == [key]
    assert message in check.errors[key]


def test_probes_are_on_by_default_and_are_not_drawn_or_counted_as_points(controller):
    assert controller.draft.fields["scan.probes"].placeholder == "true"
    check = fill(controller.draft)
    (accepted,) = check.hemisphere.options()["series"]
    assert check.checked.forecast.probes and check.checked.points == len(accepted["data"]) == 1


def test_an_empty_form_says_what_it_needs_and_marks_nothing(controller):
    needed = ("sample", "size", "thickness", "geometries", "wavelengths")
    assert controller.draft.last_check[:2] == ({}, needed)


def test_refused_geometries_are_drawn_with_their_reasons(controller):
    hemisphere = fill(controller.draft, scan_geometries="30,10:45,100\n85:0").hemisphere
    accepted, refused = (series["data"] for series in hemisphere.options()["series"])
    assert accepted == [{"value": [45, 90], "description": "30,10:45,100"}]
    assert refused[0]["description"] == "85:0: θi = 85° is above the bench's limit of 80°"
    assert [len(series["data"]) for series in hemisphere.options(85)["series"]] == [0, 1]


def test_a_table_that_is_loaded_later_mends_the_scan(controller):
    assert fill(controller.draft, scan_geometries="angles.csv\nbad.csv").errors
    controller.draft.load("angles.csv", ANGLES)
    controller.draft.load("bad.csv", ANGLES.replace(b"45", b"x"))
    until(lambda: controller.draft.check_is_current)
    assert controller.draft.last_check.errors["scan.geometries"].startswith("bad.csv")
    assert fill(controller.draft, scan_geometries="angles.csv").checked.points == 1


def test_the_example_of_a_relative_bench_brings_its_certificate(new_controller):
    draft = new_controller("sp").draft
    draft.load_example()
    until(lambda: draft.check_is_current)
    assert draft.checked_scan().points == 4


def test_a_bench_file_is_not_taken(controller):
    with pytest.raises(RefusedError, match="is a bench file"):
        controller.draft.load("bench.toml", preset_paths("rosi")[0].read_bytes())
    assert not list(controller.folder.root.iterdir())


@pytest.mark.parametrize(
    "field",
    [
        "scan_geometries",
        "sample_simulate",
        "sample_stokes",
        "sample_fluorescence",
        "reference_certificate",
    ],
)
def test_no_field_names_a_file_outside_the_data_folder(new_controller, tmp_path, field):
    controller, outside = new_controller("sp"), tmp_path / "outside.csv"
    outside.write_bytes(ANGLES if field == "scan_geometries" else STANDARD.read_bytes())
    controller.folder.save_table("standard.csv", STANDARD.read_bytes())
    names = [str(outside), "../outside.csv", "..\\outside.csv", "~/a.csv", "C:\\a.csv", "C:a.csv"]
    if os.name == "posix":
        (controller.folder.root / "link.csv").symlink_to(outside)
        (controller.folder.root / "up").symlink_to(tmp_path)
        names += ["link.csv", "up/outside.csv"]
    standard = {
        "reference_certificate": "standard.csv",
        "reference_quantity": "radiance_factor",
        "reference_geometry": "0:45",
        "reference_k": "2",
    }
    assert fill(controller.draft, **standard).checked
    for name in names:
        errors = fill(controller.draft, **standard | {field: name}).errors
        assert "outside the data folder" in errors[field.replace("_", ".")]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("../a.csv", b"1", "outside"),
        ("a.csv:stream", b"1", "outside"),
        ("NUL.csv", b"1", "outside"),
        ("sub/a.csv", b"1", "only a scan"),
        ("driver.py", b"1", "only a scan"),
        ("bench.lamp-hours.json", b"{}", "only a scan"),
        ("run.csv", HDF5_MAGIC, "only a scan"),
        ("kept.csv", b"other", "another file of this name"),
        ("large.csv", None, "limit of 20 MB"),
    ],
)
def test_an_upload_is_a_new_table_of_a_limited_size(tmp_path, name, content, message):
    folder = DataFolder(tmp_path / "data")
    for _ in range(2):
        folder.save_table("kept.csv", b"first")
    with pytest.raises(RefusedError, match=message):
        folder.save_table(name, content or bytes(MAX_UPLOAD_BYTES + 1))
    assert [path.read_bytes() for path in tmp_path.rglob("*.*")] == [b"first"]
