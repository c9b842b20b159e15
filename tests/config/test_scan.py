"""Scan files: every key, and what is refused."""

import re
from pathlib import Path

import numpy as np
import pytest

from gonio.config.files import Files, RefusedKeyError
from gonio.config.sample import Sample
from gonio.config.scan import Reference, Scan, Settings, load_scan
from gonio.errors import RefusedError

from helpers.manual import manual_text

SAMPLE = {"name": "white", "size_mm": 50, "thickness_mm": 10}
SHORTEST = {
    "sample": {"name": '"white"', "size_mm": "50", "thickness_mm": "10"},
    "scan": {"geometries": '["0:45"]', "wavelengths_nm": "[550]"},
    "reference": {"certificate": '"standard.txt"'},
}
FULL = """\
[sample]
name = '=1+1 <b>&"'
size_mm = [50, 30]
thickness_mm = 10
simulate = "ptfe"
wedge_deg = [0.1, -0.2]
uniformity_rel = 7e-4
stokes = "stokes.csv"
fluorescence = "glow.csv"

[scan]
geometries = ["0:45", "45,0:45,90", "6/-6"]
wavelengths_nm = { start = 400, stop = 700, step = 150 }
quantity = "specular"
polarization = "stokes"
target_u_rel = 1e-3
order = "as-listed"
positions_mm = [[0, 0], [5, -2.5]]
refused = "skip"
source = "lamp"
detector = "silicon"
bandwidth_nm = 3

[reference]
certificate = "standard.txt"
quantity = "radiance_factor"
geometry = "0:45"
u_rel = 0.002
"""


def written(**changes):
    """The shortest scan, with values changed as `section__key="TOML"`."""
    sections = {name: dict(keys) for name, keys in SHORTEST.items()}
    for place, value in changes.items():
        section, key = place.split("__")
        sections[section][key] = value
    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items())
        for name, keys in sections.items()
    )


def loaded(**changes):
    return Scan.from_files(Files("s.toml", written(**changes)))


def test_every_key():
    scan = Scan.from_files(Files("s.toml", FULL))
    assert scan.model_dump(exclude_unset=True) == {
        "sample": {
            "name": '=1+1 <b>&"',
            "size_mm": (50, 30),
            "thickness_mm": 10,
            "simulate": "ptfe",
            "wedge_deg": (0.1, -0.2),
            "uniformity_rel": 7e-4,
            "stokes": "stokes.csv",
            "fluorescence": "glow.csv",
        },
        "scan": {
            "geometries": ("0:45", "45,0:45,90", "6/-6"),
            "wavelengths_nm": (400, 550, 700),
            "quantity": "specular",
            "polarization": "stokes",
            "target_u_rel": 1e-3,
            "order": "as-listed",
            "positions_mm": ((0, 0), (5, -2.5)),
            "refused": "skip",
            "source": "lamp",
            "detector": "silicon",
            "bandwidth_nm": 3,
        },
        "reference": {
            "certificate": "standard.txt",
            "quantity": "radiance_factor",
            "geometry": "0:45",
            "u_rel": 0.002,
        },
    }
    assert scan.angles_deg.tolist() == [[0, 0, 45, 0], [45, 0, 45, 90], [6, 0, 6, 180]]
    assert not scan.sample.is_round
    assert scan.notes == []


def test_defaults():
    scan = loaded()
    settings = scan.scan
    assert (settings.quantity, settings.polarization) == ("brdf", "unpolarized")
    assert (settings.readings, settings.order, settings.refused) == (20, "fastest", "stop")
    assert settings.positions_mm == ((0, 0),)
    assert scan.sample.is_round
    # What a certificate holds is never assumed.
    assert (scan.reference.geometry, scan.reference.quantity, scan.reference.k) == (None,) * 3


def test_the_manual_names_every_key():
    manual = manual_text("reference/scan-file.md")
    keys = [key for model in (Sample, Settings, Reference) for key in model.model_fields]
    assert [key for key in keys if f"| `{key}` |" not in manual] == []


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ("start = 400, stop = 700, step = 0.1", [n / 10 for n in range(4000, 7001)]),
        ("start = 400.1, stop = 400.4, step = 0.1", [400.1, 400.2, 400.3, 400.4]),
        ("start = 700, stop = 400, step = 150", [700, 550, 400]),
        ("start = 550, stop = 550, step = 10", [550]),
    ],
)
def test_steps_land_on_the_numbers_one_would_write(steps, expected):
    assert list(loaded(scan__wavelengths_nm=f"{{{steps}}}").scan.wavelengths_nm) == expected


@pytest.mark.parametrize("step", [1 / 3, 2 / 3, 10 / 3])
def test_a_computed_step_ends_on_stop(step):
    steps = f"{{start = 400, stop = 410, step = {step}}}"
    wavelengths_nm = loaded(scan__wavelengths_nm=steps).scan.wavelengths_nm
    assert wavelengths_nm[-1] == 410
    assert np.diff(wavelengths_nm) == pytest.approx(step)


def test_a_raster_and_a_named_set():
    scan = loaded(scan__positions_mm="{step = 5, radius = 5}", scan__geometries='"basic-2023"')
    assert set(scan.scan.positions_mm) == {(0, 0), (5, 0), (-5, 0), (0, 5), (0, -5)}
    assert scan.angles_deg[-1].tolist() == [45, 0, 50.1, 146.6]


def test_repeats_are_kept_and_pointed_out():
    scan = loaded(
        scan__geometries='["0:-45", "45:0", "0,0:45,180"]',
        scan__wavelengths_nm="[550, 600, 550.0]",
        scan__positions_mm="[[0, 0], [0, 0]]",
    )
    assert (len(scan.angles_deg), scan.scan.wavelengths_nm) == (3, (550, 600, 550))
    assert [note.removesuffix(" 2 times; each is measured") for note in scan.notes] == [
        "scan.geometries has 0,0:45,180",
        "scan.wavelengths_nm has 550.0",
        "scan.positions_mm has (0.0, 0.0)",
    ]


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        ("sample.name", '" "', "is empty"),
        ("sample.name", '"a\\b"', "control character"),
        ("sample.size_mm", "0", "^: must be greater than 0"),
        ("sample.size_mm", '"50 mm"', "valid number; found '50 mm'"),
        ("sample.size_mm", "[1, 2, 3]", "at most 2"),
        ("sample.thickness_mm", "-1", "greater than or equal to 0"),
        ("sample.thickness_mm", "true", "must be a number"),
        ("sample.uniformity_rel", "5", "fraction below 1"),
        ("sample.stokes", '""', "is empty"),
        ("sample.wedge_deg", "[0, 45]", r"^\[2\]: .* 10"),
        ("scan.geometries", "[]", "at least 1"),
        ("scan.geometries", '["0:45", ""]', r"^\[2\]: '' is not a geometry"),
        ("scan.geometries", '["45.5:x"]', "is not a geometry"),
        ("scan.geometries", '["90:0"]', "below 90"),
        ("scan.geometries", '["0:22,5"]', "decimals with a point"),
        ("scan.geometries", '["basic2023"]', "did you mean 'basic-2023'"),
        ("scan.geometries", '"in-plane(step=1e-9)"', "step must be"),
        ("scan.geometries", '"data\\table.csv"', "Windows path in 'single quotes'"),
        ("scan.wavelengths_nm", "[]", "at least 1"),
        ("scan.wavelengths_nm", "[500, nan]", r"^\[2\]: must be a finite"),
        ("scan.wavelengths_nm", "[inf]", "finite"),
        ("scan.wavelengths_nm", "[-550]", "greater than 0"),
        ("scan.wavelengths_nm", "{start=400, stop=700, step=0}", "^.step: .*greater than 0"),
        ("scan.wavelengths_nm", "{start=400, stop=inf, step=1}", "^.stop: .*finite"),
        ("scan.wavelengths_nm", "{start=400, stop=700}", "^.step: is missing"),
        ("scan.wavelengths_nm", "{start=400, stop=700, steps=1}", "did you mean 'step'"),
        ("scan.wavelengths_nm", "{start=400, stop=700, step=5e-324}", "more than 20,000"),
        ("scan.wavelengths_nm", "{start=400, stop=700, step=7}", "stop at 694 or 701"),
        ("scan.wavelengths_nm", "{start=400, stop=700, step=1e12}", "miss 700"),
        ("scan.positions_mm", "[0, 0]", "list of pairs"),
        ("scan.positions_mm", "[[0, nan]]", "finite"),
        ("scan.positions_mm", "{step=5e-324, radius=5}", "more than 100,000"),
        ("scan.positions_mm", "{step=1, radus=5}", "did you mean 'radius'"),
        ("scan.readings", "0", "greater than or equal to 1"),
        ("scan.readings", "2.5", "integer"),
        ("scan.target_u_rel", "0", "greater than 0"),
        ("scan.order", '"listed"', "'fastest' or 'as-listed'"),
        ("scan.polarisation", '"s"', "unknown key; did you mean 'polarization'"),
        ("scan.READINGS", "5", "did you mean 'readings'"),
        ("scan.simulate", '"ptfe"', r"belongs under \[sample\]"),
        ("reference.k", "0.5", "greater than or equal to 1"),
        ("reference.u_rel", "2", "fraction below 1"),
        ("reference.geometry", '"8°/h"', "hemispherical"),
        ("reference.geometry", '"di:8"', "hemispherical"),
        ("reference.geometry", '"45"', "is not a geometry"),
    ],
)
def test_a_refusal_names_file_line_key_and_cause(place, value, cause):
    change = {place.replace(".", "__"): value}
    line = written(**change).splitlines().index(f"{place.split('.')[1]} = {value}") + 1
    with pytest.raises(RefusedKeyError) as refusal:
        loaded(**change)
    before, _, after = str(refusal.value).partition(place)
    assert before == f"s.toml, line {line}: "
    assert re.search(cause, after)


def test_readings_and_a_target_exclude_each_other():
    with pytest.raises(RefusedError, match="line 5: scan: give readings or target_u_rel"):
        loaded(scan__readings="20", scan__target_u_rel="1e-3")


def test_the_limit_on_points():
    def scan(geometries):
        return loaded(
            scan__geometries=["0:45"] * geometries,
            scan__wavelengths_nm="{start = 401, stop = 1400, step = 1}",
            scan__positions_mm=[[x, 0] for x in range(10)],
        )

    assert len(scan(100).angles_deg) == 100
    with pytest.raises(RefusedError, match=r"too large.* 1,000,000 points"):
        scan(101)
    with pytest.raises(RefusedError, match=r"too large.* 100,000 geometries times positions"):
        loaded(scan__geometries=["0:45"] * 400, scan__positions_mm="{step = 1, radius = 10}")


@pytest.mark.parametrize("path", ["lists/g.csv", "lists\\g.csv", "lists\\plain", "~/lists/g.csv"])
def test_tables_are_found_from_the_file_and_kept(tmp_path, monkeypatch, path):
    (tmp_path / "lists").mkdir()
    for name in ("g.csv", "plain"):
        (tmp_path / "lists" / name).write_bytes(b"0;45\r\n45;-22,5\r\n")
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    (file := tmp_path / "s.toml").write_text(written(scan__geometries=f"['{path}', '6/-6']"))
    scan = load_scan(file)
    assert scan.angles_deg.tolist() == [[0, 0, 45, 0], [45, 0, 22.5, 180], [6, 0, 6, 180]]
    assert scan.notes[0].startswith(f"{path}: no header")
    stored = Scan.from_files(Files("run", scan.files.text, named=scan.files.named))
    assert stored.angles_deg.tolist() == scan.angles_deg.tolist()


def test_a_missing_table(tmp_path):
    (file := tmp_path / "s.toml").write_text(written(scan__geometries='"g.csv"'))
    with pytest.raises(RefusedError, match=r"s.toml, line 6: scan.geometries.*g.csv: no such file"):
        load_scan(file)


def test_a_scan_from_a_script():
    settings = {
        "geometries": np.array([[0, 0, 45, 0], [45, 0, 1 / 3, 1e-5]]),
        "wavelengths_nm": range(400, 701, 150),
        "readings": np.int64(5),
        "source": None,
    }
    scan = load_scan({"sample": SAMPLE | {"simulate": Path("a.csv")}, "scan": settings})
    assert scan.angles_deg.tolist() == settings["geometries"].tolist()
    assert (scan.scan.wavelengths_nm, scan.scan.readings) == ((400, 550, 700), 5)
    assert scan.sample.simulate == "a.csv"
    assert load_scan(scan) is scan
    for wrong, cause in [(range(10**12), "limit"), (object(), "object")]:
        with pytest.raises(RefusedError, match=cause):
            load_scan({"sample": SAMPLE, "scan": settings | {"wavelengths_nm": wrong}})
