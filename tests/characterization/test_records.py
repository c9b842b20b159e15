"""gonio characterize as its users meet it, and what later runs do with its records."""

import datetime
import re
import tomllib

import pytest

import gonio
from gonio.characterization.kinds import KINDS
from gonio.config.calibrations import Calibration

from helpers.characterizing import adopting, bench_text
from helpers.running import cli, scan_of, simulate, write_toml

ROSI = bench_text("rosi")
TODAY = datetime.date.today()


def record(folder, **content):
    plain = {"kind": "wavelength", "bench": "rosi", "date": TODAY, "valid_until": TODAY}
    write_toml(folder / "record.toml", plain | {"values": {}} | content)
    return adopting(folder, ROSI, ["record.toml"])


def test_the_printed_line_adopts_the_record_and_later_runs_cite_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    taken = tmp_path / f"gains-{TODAY}.png"
    taken.write_text("mine")
    bench = tmp_path / "bench.toml"
    bench.write_text(text := bench_text("cnam"), encoding="utf-8")
    done = cli("characterize", "gains", "--bench", "bench.toml", "--simulate")
    assert done.status == 0
    assert "SIMULATED" in done.out
    assert taken.read_text() == "mine"
    stem = f"gains-{TODAY}-2"
    assert (tmp_path / f"{stem}.png").read_bytes().startswith(b"\x89PNG")
    measured = gonio.open_run(f"{stem}.h5")
    assert (measured.setup.kind, measured.complete, measured.has_results) == ("gains", True, False)
    assert len({block.gain_v_per_a for block in measured.blocks()}) > 3

    line = re.search(r"calibrations = .*", done.out)[0]
    assert line == f'calibrations = ["{stem}.toml"]'
    bench.write_text(f"{line}\n{text}", encoding="utf-8")
    run, simulated = simulate(tmp_path, scan_of(readings=5), bench)
    (cited,) = run.bench.records
    assert (cited.run_id, cited.date, cited.simulated) == (measured.setup.run_id, TODAY, True)
    assert f"uses the gains calibration {stem}.toml of {TODAY}, from {stem}.h5" in run.setup.notes
    factors = run.bench.detectors["silicon"].gain_factors
    hidden = [simulated.errors.gain_factor("silicon", gain) for gain in factors.settings[:3]]
    assert factors.value[2] == pytest.approx(hidden[2] / hidden[0], abs=3 * factors.u[2])
    # They share the first ratio, which alone would give this, and the non-linearity too.
    assert factors.u[1] / factors.u[2] < factors.correlation[1][2] < 1

    assert "has readings, but no results" in cli("budget", f"{stem}.h5").err
    assert cli("export", f"{stem}.h5", "--format", "readings").rows[0]["role"] == "incident"
    scan = write_toml(tmp_path / "scan.toml", scan_of())
    real = cli("run", scan, "--bench", bench, "--out", "real.h5")
    assert real.status == 2
    assert "was measured on a simulated bench" in real.err


@pytest.mark.parametrize(
    ("what", "bench", "reason"),
    [
        ("gains", "csic", "no gains or ranges"),
        ("solid-angle", "ptb", "only under-illumination"),
        ("solid-angle", "aalto", "cannot scan the aperture upwards"),
        ("signature", "sp", "scale from a standard"),
        ("alignment", "metas", "mirror would overload"),
        ("polarization", "cnam", "source's own polarization"),
        ("wavelength", "leuven", "cannot shift its channels"),
        ("uniformity", "ptb", "cannot shift the sample"),
        ("linearity", "csic", "follows its brightest channel"),
        ("dark", "rosi", "a lock-in does not see the dark current"),
        ("dark", "csic", "subtracts its own dark"),
        ("gain", "rosi", "did you mean 'gains'"),
    ],
)
def test_a_bench_that_cannot_do_it_is_refused_with_the_reason(tmp_path, what, bench, reason):
    done = cli("characterize", what, "--bench", bench, "--simulate", "--out", tmp_path / "new")
    assert done.status == 2
    assert reason in done.err
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_and_nothing_moves_without_simulate(tmp_path):
    (tmp_path / "mine.toml").write_text("mine")
    with pytest.raises(gonio.RefusedError, match=r"mine\.toml: exists already"):
        gonio.characterize("gains", "rosi", tmp_path / "mine.h5", simulate=True)
    with pytest.raises(gonio.RefusedError, match="holds no addresses"):
        gonio.characterize("gains", "rosi", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.toml"]


def test_every_pose_is_checked_before_anything_moves(tmp_path):
    scan = scan_of(positions_mm={"step": 10, "radius": 30})
    with pytest.raises(gonio.RefusedError, match="beyond the sample's edge"):
        gonio.characterize("uniformity", "rosi", tmp_path, scan=scan, simulate=True)
    assert not list(tmp_path.iterdir())


def test_a_stopped_characterization_keeps_its_readings_and_writes_no_record(tmp_path):
    out = tmp_path / "cut.h5"
    options = ("--bench", "rosi", "--simulate", "--out", out, "--fault", "estop@150")
    done = cli("characterize", "alignment", *options)
    assert done.status == 1
    assert "no record was written" in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["cut.h5"]
    assert list(gonio.open_run(out).blocks())


def test_a_samples_record_serves_that_sample_and_no_other(tmp_path):
    tile = {"name": "Tile", "uniformity_rel": 5e-3}
    scan = scan_of(sample=tile, readings=3, positions_mm={"step": 9, "radius": 13})
    done = gonio.characterize("uniformity", "rosi", tmp_path / "u.h5", scan=scan, simulate=True)
    bench = adopting(tmp_path, ROSI, [path.name for path in done.records])
    run, _ = simulate(tmp_path, scan_of(sample=tile, readings=3), bench)
    (line,) = [line for line in run.budget(0) if "uniformity" in line.input]
    assert line.u == pytest.approx(done.estimates["uniformity.550"].value)

    other, _ = simulate(tmp_path, scan_of(readings=3))
    with pytest.raises(gonio.RefusedError, match="holds only for the sample 'Tile'"):
        gonio.check(scan_of(), bench)
    with pytest.raises(gonio.RefusedError, match="holds only for the sample 'Tile'"):
        gonio.evaluate(other.path, tmp_path / "again.h5", bench=bench)


@pytest.mark.parametrize(
    "content", [{"uniformity_rel": 1e-3}, {"values": {"angles": {"sample_tilt_x_mrad": {"u": 1}}}}]
)
def test_a_record_of_a_sample_must_name_it(tmp_path, content):
    with pytest.raises(gonio.RefusedError, match="holds for one sample"):
        gonio.check(scan_of(), record(tmp_path, **content))


def test_expired_and_out_of_range_records_are_reported_before_a_scan(tmp_path):
    ended = TODAY - datetime.timedelta(1)
    bench = record(tmp_path, valid_until=ended, range_nm=[600, 700])
    scan, out = write_toml(tmp_path / "scan.toml", scan_of(readings=3)), tmp_path / "run.h5"
    checked = cli("check", scan, "--bench", bench)
    ran = cli("run", scan, "--bench", bench, "--simulate", "--out", out)
    notes = "\n".join(gonio.open_run(out).setup.notes)
    for text in (checked.err, ran.err.partition("of bench time")[0], notes):
        assert f"record.toml expired on {ended}" in text
        assert "covers 600 to 700 nm" in text
    assert "warning" not in cli("check", scan, "--bench", record(tmp_path)).err


def test_a_new_record_replaces_an_older_one_only_if_it_states_as_much():
    def of(*detectors):
        values = {"detectors": {name: {"efficiency": {"value": 1, "u": 0}} for name in detectors}}
        return Calibration(
            kind="solid-angle", bench="b", date=TODAY, valid_until=TODAY, values=values
        )

    assert of("silicon", "ingaas").replaces(of("silicon"))
    assert not of("silicon").replaces(of("silicon", "ingaas"))


def test_results_below_the_signature_are_flagged(tmp_path):
    stray = ROSI + "\n[simulation]\nsignature_sr = 0.01\n"
    scan = scan_of(wavelengths_nm=(550, 600), readings=5)
    plain = adopting(tmp_path, stray, [])
    done = gonio.characterize("signature", plain, tmp_path / "s.h5", scan=scan, simulate=True)
    (path,) = done.records
    curve = tomllib.loads(path.read_text("utf-8"))["values"]["detectors"]["silicon"]["signature_sr"]
    assert curve["value"] == pytest.approx([0.0102, 0.0102], abs=2e-4)
    run, _ = simulate(tmp_path, scan_of("black", readings=5), adopting(tmp_path, ROSI, [path.name]))
    assert "signature" in run["flags"][0]


def test_the_help_names_every_kind():
    words = "".join(cli("characterize", "--help").out.split())
    assert all(kind in words for kind in KINDS)
