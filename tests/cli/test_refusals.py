"""Bad input: one message, exit status 2, no traceback, and no file left behind."""

import json

import pytest

from gonio.devices.drivers.instrument import Instrument

from helpers.running import REFERENCE, cli, scan_of, simulate, write_toml
from helpers.wired import preset_content


def standard(**changes):
    return {key: value for key, value in (REFERENCE | changes).items() if value is not None}


CASES = [
    ("rosi", scan_of(reading=5), "scan.reading: unknown key; did you mean 'readings'"),
    ("rosi", scan_of(geometries=["0:45", "85:0"]), "85,0:0,0: "),
    ("rosi", scan_of(geometries=["30:31"]), "one shadows the other"),
    (
        "rosi",
        scan_of(wavelengths_nm=[550, 2500]),
        "2500 nm is outside the range of rosi, 250 to 2400 nm",
    ),
    ("rosi", scan_of(wavelengths_nm=[300], source="supercontinuum"), "source 'supercontinuum'"),
    ("rosi", scan_of(detector="silcon"), "did you mean 'silicon'"),
    ("rosi", scan_of(polarization="stokes"), "analyzer"),
    ("rosi", scan_of(sample={"stokes": "short.txt"}), "is for unpolarized light"),
    ("rosi", scan_of(bandwidth_nm=5), "fixed at 14 nm"),
    ("rosi", scan_of(sample={"thickness_mm": 50}), "up to 40 mm thick"),
    ("rosi", scan_of("teflon"), "no table or built-in sample"),
    ("rosi", scan_of("absent.csv"), "absent.csv"),
    ("rosi", scan_of(REFERENCE["certificate"], wavelengths_nm=[2400]), "never extrapolated"),
    ("rosi", scan_of(reference=REFERENCE), "uses no standard"),
    ("ptb", scan_of(geometries=["45:0"], polarization="s"), "no polarizer"),
    (
        "ptb",
        scan_of(geometries=["45:0"], wavelengths_nm=[550.5], detector="array"),
        "whole nanometres",
    ),
    ("aalto", scan_of(geometries=["45,0:45,90"]), "45,0:45,90: the geometry is out of plane"),
    ("csic", scan_of(), "needs a [reference] section"),
    (
        "csic",
        scan_of(
            reference=standard(certificate="short.txt", k=None, u_rel=0.002), wavelengths_nm=[700]
        ),
        "short.txt: covers 400 to 600 nm, not 700 nm",
    ),
    (
        "csic",
        scan_of(reference=standard(certificate="short.txt", k=None)),
        "short.txt has no uncertainty",
    ),
    ("csic", scan_of(reference=standard(certificate="three.txt", k=None)), "coverage factor"),
    ("csic", scan_of(reference=standard(geometry=None)), "an 8°/h value is not a 0:45 one"),
    ("csic", scan_of(reference=standard(quantity=None)), "radiance_factor"),
    ("csic", scan_of(reference=standard(quantity="brdf")), "heads its values"),
    ("csic", scan_of(reference=standard(k=95)), "reference.k: must be less than or equal to 15"),
    (
        "csic",
        scan_of(reference=standard(certificate="three.txt", quantity="brdf")),
        "a BRDF of 0.98 is too high",
    ),
    (
        "csic",
        scan_of(geometries=["0:45", "45:0"], reference=standard(geometry="same")),
        "one spectrum",
    ),
    ("rosy", scan_of(), "did you mean 'rosi'"),
]


@pytest.fixture
def unconnected(monkeypatch):
    monkeypatch.setattr(
        Instrument, "connect", lambda self: pytest.fail(f"{self.name} was connected")
    )


@pytest.mark.parametrize(("bench", "scan", "words"), CASES, ids=[case[2][:30] for case in CASES])
def test_a_bad_scan_is_refused_before_anything_moves(tmp_path, unconnected, bench, scan, words):
    (tmp_path / "short.txt").write_text("400 0.98\n500 0.98\n600 0.98\n")
    (tmp_path / "three.txt").write_text("400 0.98 0.005\n500 0.98 0.005\n600 0.98 0.005\n")
    path = write_toml(tmp_path / "scan.toml", scan)
    outcome = cli("run", path, "--bench", bench, "--out", tmp_path / "run.h5", "--simulate")
    assert (outcome.status, outcome.out) == (2, "") and words in outcome.err
    assert not list(tmp_path.glob("run.h5*"))


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ((), "gonio init DIR --bench rosi"),
        (("--ideal",), "need --simulate"),
        (("--simulate", "--seed", "-1"), "seed"),
        (("--simulate", "--fault", "smoke"), "unknown kind"),
        (("--simulate", "--fault", "stall:rink"), "did you mean 'ring'"),
        (("--simulate", "--out", "no/such/run.h5"), "folder does not exist"),
        (("--simulate", "--out", "."), "exists already"),
    ],
)
def test_bad_options_are_refused(tmp_path, unconnected, extra, words):
    path = write_toml(tmp_path / "scan.toml", scan_of())
    outcome = cli("run", path, "--bench", "rosi", "--out", tmp_path / "run.h5", *extra)
    assert outcome.status == 2 and words in outcome.err
    assert not list(tmp_path.glob("run.h5*"))


def test_nothing_overwrites_a_run(tmp_path):
    run, _ = simulate(tmp_path, scan_of(readings=2))
    before, scan = run.path.read_bytes(), write_toml(tmp_path / "scan.toml", scan_of())
    for command in (
        ("run", scan, "--bench", "rosi", "--simulate"),
        ("evaluate", run.path),
        ("export", run.path, "--format", "results"),
        ("simulate", scan, "--bench", "rosi"),
    ):
        assert cli(*command, "--out", run.path).status == 2
    assert run.path.read_bytes() == before


def test_an_export_does_not_replace_a_bench_file(tmp_path):
    run, _ = simulate(tmp_path, scan_of(readings=2))
    (bench := tmp_path / "bench.toml").write_text("mine")
    assert cli("export", run.path, "--out", bench).status == 2
    assert bench.read_text() == "mine"


def test_a_bench_that_cannot_clear_the_beam_is_named(tmp_path):
    content = preset_content("rosi")
    content["goniometer"]["height_mm"] = 82.5
    bench = write_toml(tmp_path / "low.toml", content)
    outcome = cli("check", write_toml(tmp_path / "scan.toml", scan_of()), "--bench", bench)
    assert outcome.status == 2 and "low.toml: the sample cannot be taken out" in outcome.err


@pytest.mark.parametrize("command", ["budget", "export", "resume"])
def test_what_is_no_run_is_refused(tmp_path, command):
    run, _ = simulate(tmp_path, scan_of(readings=2))
    (tmp_path / "cut.h5").write_bytes(run.path.read_bytes()[:50_000])
    (tmp_path / "text.h5").write_text("hello")
    for name, words in (
        ("cut.h5", "damaged"),
        ("text.h5", "not a run"),
        ("none.h5", "no such file"),
        ("", "not a run"),
    ):
        outcome = cli(command, tmp_path / name)
        assert outcome.status == 2 and words in outcome.err


def test_check_lists_every_refused_point(tmp_path):
    path = write_toml(
        tmp_path / "scan.toml",
        scan_of(geometries=["0:45", "30:31", "85:0"], wavelengths_nm=[500, 600]),
    )
    outcome = cli("check", path, "--bench", "rosi", "--json", "--plot", tmp_path / "cell.png")
    found = json.loads(outcome.out)
    assert (outcome.status, found["ok"], found["points"]) == (2, False, 6) and found[
        "duration_s"
    ] > 0
    assert [each["geometry"] for each in found["refused"]] == ["30,0:31,0", "85,0:0,0"]
    assert (tmp_path / "cell.png").stat().st_size > 10_000


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "scan.toml").write_text("mine")
    assert cli("init", tmp_path, "--bench", "rosi").status == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
