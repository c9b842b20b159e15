"""The commands of release 0.1.0: arguments, flags, exit statuses, JSON keys and faults."""

import math
import re
import tomllib

import pytest

import gonio

SIMULATION = "--simulate --seed 1 --ideal --fault door"
TILED = "--tiled http://127.0.0.1:8000"
# Only parsed: `--help` follows each of these.
LINES = [
    "demo --out DIR",
    "benches",
    "init DIR --bench rosi",
    "check SCAN --bench BENCH --json --plot cell.png",
    f"run SCAN --bench BENCH --out RUN.h5 {SIMULATION} --speedup 2 {TILED}",
    f"resume RUN.h5 --bench BENCH --fault door --speedup 2 {TILED}",
    "evaluate RUN.h5 --out NEW.h5 --bench BENCH --scan SCAN --quantity specular --monte-carlo 1000",
    "budget RUN.h5 --point 1 --all --target 0.01",
    "export RUN.h5 --format results --out FILE",
    "report RUN.h5 --out FILE.html",
    "plot RUN.h5 --out FILE.png --only spectra",
    "compare A B --method ccpr --isotropic --json --out FILE.html",
    f"characterize gains --bench BENCH --scan SCAN --out DIR {SIMULATION}",
    "validate --bench BENCH --scan SCAN --benches 400 --seed 1 --jobs 1 --out FILE.png --json",
    f"campaign FILE --check {SIMULATION} {TILED}",
    "doctor --bench BENCH --simulate --fault drop",
    "simulate SCAN --bench BENCH --out SERVED.toml --seed 1 --ideal --fault door --speedup 2",
    f"serve --bench BENCH --data DIR --port 0 --host 127.0.0.1 {SIMULATION} --speedup inf",
    "queue --bench BENCH --out DIR --start-redis --redis-port 6379 --port 60615 --info-port 60625 "
    f"--host 127.0.0.1 {TILED} {SIMULATION} --speedup 2 --operator",
    "tiled DIR --port 8000",
    f"send RUN.h5 {TILED}",
]
FAULT_KINDS = [
    *("timeout", "late", "garbled", "drop", "split", "overload", "chopper", "shutter", "lamp"),
    *("stall", "estop", "door", "temperature"),
]
CHARACTERIZATIONS = [
    *("gains", "solid-angle", "signature", "stability", "alignment", "polarization"),
    *("wavelength", "uniformity"),
]
PNG = b"\x89PNG"
RUN = ("run", "one.toml", "--bench", "cnam", "--out", "run.h5")


def words(text):
    return set(re.findall(r"[\w-]+", text))


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.split()[0])
def test_each_command_takes_and_lists_its_flags(command, line):
    name, *arguments = line.split()
    assert name in words(command("--help").out)
    listed = words(command(name, *arguments, "--help").out)
    assert {each for each in arguments if each.startswith("--")} <= listed
    assert "--no-such-flag" in command(name, "--no-such-flag", "--help", status=2).err


@pytest.mark.parametrize(
    ("name", "defaults"),
    [
        ("serve", ["8750", "127.0.0.1", "gonio-data"]),
        ("queue", ["6379", "60615", "60625", "127.0.0.1"]),
        ("tiled", ["8000"]),
        ("validate", ["400", "validation.png"]),
    ],
)
def test_the_defaults_stay(command, name, defaults):
    text = command(name, "--help").out
    assert [each for each in defaults if each not in text] == []


def test_demo(command, user_folder):
    assert "BRDF" in command("demo").out
    assert (user_folder / "gonio-demo" / "demo.png").read_bytes().startswith(PNG)


def test_init_writes_a_bench_and_a_scan_that_pass_the_check(command, user_folder):
    command("init", "mylab", "--bench", "csic")
    assert command("check", "mylab/scan.toml", "--bench", "mylab/bench.toml", "--json").json()["ok"]


def test_check_prints_json_and_draws(command, user_folder):
    found = command("check", "small.toml", "--bench", "rosi", "--json", "--plot", "c.png").json()
    assert (found["ok"], found["points"], found["refused"], found["warnings"]) == (True, 4, [], [])
    assert found["duration_s"] > 0
    assert (user_folder / "c.png").read_bytes().startswith(PNG)


def test_check_ends_with_2_unless_run_would_measure(command, user_folder):
    found = command("check", "small.toml", "--bench", "aalto", "--json", status=2).json()
    (refused,) = found["refused"]
    assert (found["ok"], refused["position_mm"]) == (False, [0, 0])
    assert re.findall(r"\d+", refused["geometry"]) == ["45", "0", "45", "90"]
    assert "plane" in refused["reason"]
    with (user_folder / "small.toml").open("a") as file:
        file.write('refused = "skip"\n')
    found = command("check", "small.toml", "--bench", "aalto", "--json").json()
    assert (found["ok"], found["refused"]) == (True, [refused])


@pytest.mark.parametrize("flag", ["--seed 1", "--ideal", "--fault door", "--speedup 2"])
def test_a_simulation_flag_without_simulate_is_refused(command, user_folder, flag):
    outcome = command(*RUN, *flag.split(), status=2)
    assert (outcome.out, "simulate" in outcome.err) == ("", True)
    assert not (user_folder / "run.h5").exists()


def test_nothing_overwrites_a_run(command, user_folder, small_run):
    (user_folder / "run.h5").write_bytes(before := small_run.read_bytes())
    command(*RUN, "--simulate", status=2)
    command("evaluate", small_run, "--out", "run.h5", status=2)
    command("export", small_run, "--format", "results", "--out", "run.h5", status=2)
    assert (user_folder / "run.h5").read_bytes() == before


def test_a_stopped_run_ends_with_3_and_is_resumed(command, user_folder):
    command(*RUN, "--simulate", "--speedup", "1e6", "--fault", "estop@20", status=3)
    (row,) = command("export", "run.h5", "--format", "results").rows()
    assert "not-measured" in row["flags"].split()
    command("resume", "run.h5", "--bench", "cnam", "--fault", "split")
    assert gonio.open_run("run.h5").complete


def test_doctor_ends_with_1_if_something_is_amiss(command, user_folder):
    assert "monochromator" in command("doctor", "--bench", "under.toml", "--simulate").out
    bench, record = user_folder / "under.toml", user_folder / "record.toml"
    bench.write_text(bench.read_text().replace("ations = []", 'ations = ["record.toml"]'))
    record.write_text(record.read_text().replace("2999", "2021"))
    assert "expired" in command("doctor", "--bench", bench, "--simulate", status=1).out


def test_every_kind_and_form_of_fault(command, user_folder):
    faults = [f"{kind}@100000+0" for kind in FAULT_KINDS]
    faults += ["split", "split:arm", "stall:ring@100000", "lamp:supercontinuum@100000+2.5"]
    faults += ["split:receiver+1", "drop:arm@5+0"]
    arguments = [each for fault in faults for each in ("--fault", fault)]
    command("run", "one.toml", "--bench", "rosi", "--out", "run.h5", "--simulate", *arguments)
    assert gonio.open_run("run.h5").complete


@pytest.mark.parametrize("fault", ["earthquake", "drop:nobody", "door@soon"])
def test_a_fault_that_means_nothing_is_refused(command, user_folder, fault):
    assert fault in command(*RUN, "--simulate", "--fault", fault, status=2).err


def test_budget(command, small_run):
    brief = command("budget", small_run, "--point", 3).out
    assert "distance" in brief
    assert brief != command("budget", small_run).out
    assert len(command("budget", small_run, "--point", 3, "--all").out) > len(brief)
    assert len(command("budget", small_run, "--point", 3, "--target", 0.01).out) > len(brief)
    command("budget", small_run, "--point", 4, status=2)


def test_evaluate_applies_another_bench_and_scan(command, user_folder, array_run):
    (user_folder / "white.csv").write_text("wavelength_nm,value,u\n400,0.5,0.001\n700,0.5,0.001\n")
    command("evaluate", array_run, "--out", "new.h5", "--bench", "csic", "--scan", "relative.toml")
    ratio = gonio.open_run("new.h5")["brdf"][0] / gonio.open_run(array_run)["brdf"][0]
    assert ratio == pytest.approx(0.5 / 0.9875)


def test_report(command, user_folder, small_run):
    command("report", small_run, "--out", "report.html")
    page = (user_folder / "report.html").read_text("utf-8")
    assert ("White tile" in page, "SIMULATED" in page, "<script" in page) == (True, True, False)


@pytest.mark.parametrize(
    ("name", "mark", "only"),
    [("a.png", PNG, "spectra"), ("a.svg", b"<svg", "budget"), ("a.pdf", b"%PDF", "spectra")],
)
def test_plot(command, user_folder, small_run, name, mark, only):
    command("plot", small_run, "--out", name, "--only", only)
    assert mark in (user_folder / name).read_bytes()[:1000]


# θi, φi, θr, φr, x and y of points that call for each plot.
PLOTS = {
    "in-plane": [(0, 0, theta, 0, 0, 0) for theta in (20, 40, 60)],
    "azimuth": [(45, 0, 30, phi, 0, 0) for phi in (30, 60, 90)],
    "incidence": [(theta, 0, 10, 90, 0, 0) for theta in (20, 40, 60)],
    "rotation": [(45, phi, 30, phi + 90, 0, 0) for phi in (0, 30, 60)],
    "along-x": [(0, 0, 45, 0, x, 0) for x in (-5, 0, 5)],
    "along-y": [(0, 0, 45, 0, 0, y) for y in (-5, 0, 5)],
    "hemisphere": [(0, 0, t, phi, 0, 0) for t in (20, 40, 60) for phi in range(0, 360, 45)],
    "positions": [(0, 0, 45, 0, x, y) for x in (0, 5) for y in (0, 5)],
    "points": [(0, 0, 45, 0, 0, 0)],
}


@pytest.mark.parametrize("name", PLOTS)
def test_the_plots_keep_their_names(command, user_folder, name):
    rows = ["role,theta_i,phi_i,theta_r,phi_r,x_mm,y_mm,wavelength_nm,signal"]
    rows += ["incident,,,,,,,550,1"]
    rows += [f"reflected,{','.join(map(str, point))},550,5e-4" for point in PLOTS[name]]
    (user_folder / "t.csv").write_text("\n".join(rows))
    command("evaluate", "t.csv", "--bench", "rosi", "--out", "run.h5")
    command("plot", "run.h5", "--out", "a.svg", "--only", name)
    assert b"<svg" in (user_folder / "a.svg").read_bytes()


@pytest.mark.parametrize("method", ["weighted-mean", "ccpr", "mandel-paule"])
def test_compare_prints_json(command, user_folder, method):
    found = command("compare", "comparison.csv", "--method", method, "--json").json()
    matched, unmatched = sorted(found, key=lambda each: each["group"]["wavelength_nm"])
    assert set(matched["group"]) >= {"sample", "geometry", "polarization", "quantity"}
    assert 0.9012 < matched["reference"] < 0.9031
    assert 0 < matched["u_reference"] < 0.0018
    assert (matched["s"], matched["consistent"]) == (0, True)
    assert 0 < matched["chi2"] < matched["chi2_limit"]
    labs = {each["lab"]: each for each in matched["labs"]}
    scale = matched["reference"] if method == "ccpr" else 1
    assert labs["Guest"]["d"] * scale == pytest.approx(0.908 - matched["reference"])
    assert [labs[name]["U_d"] > 0 for name in ("North", "South", "Guest")] == [True] * 3
    numbers = ("reference", "u_reference", "s", "chi2", "chi2_limit")
    assert [unmatched[key] for key in numbers] == [None] * 5


def test_compare_matches_turned_geometries_if_isotropic(command, user_folder):
    (user_folder / "a.csv").write_text("geometry,brdf,u\n0:45,0.31,0.01\n")
    (user_folder / "b.csv").write_text("geometry,brdf,u\n0:-45,0.33,0.01\n")
    arguments = ("compare", "a.csv", "b.csv", "--method", "weighted-mean")
    command(*arguments, status=2)
    (found,) = command(*arguments, "--isotropic", "--json", "--out", "both.html").json()
    assert found["reference"] == pytest.approx(0.32)
    assert found["u_reference"] == pytest.approx(0.01 / math.sqrt(2))
    assert [each["lab"] for each in found["labs"]] == ["a", "b"]
    assert "<html" in (user_folder / "both.html").read_text("utf-8")


def test_validate_prints_json(command, user_folder):
    options = ("--scan", "one.toml", "--benches", 20, "--jobs", 1, "--out", "v.png", "--json")
    found = command("validate", "--bench", "aalto", *options).json()
    assert (found["benches"], 0.5 < found["coverage"] <= 1) == (20, True)
    assert set(found) >= {"verdict", "not_evaluated"}
    (point,) = found["points"]
    assert set(point) >= {"geometry", "coverage", "u_rel", "rms_error_rel", "bias_rel"}
    assert point["wavelength_nm"] == 550
    assert (user_folder / "v.png").read_bytes().startswith(PNG)


def test_characterize_writes_a_run_a_plot_and_a_record(command, user_folder):
    options = ("--scan", "small.toml", "--out", "dark.h5", "--simulate", "--seed", 1, "--ideal")
    outcome = command("characterize", "signature", "--bench", "under.toml", *options)
    assert 'calibrations = ["dark.toml"]' in outcome.out
    record = tomllib.loads((user_folder / "dark.toml").read_text("utf-8"))
    assert (record["kind"], record["bench"], record["simulated"]) == ("signature", "under", True)
    assert (record["valid_until"] - record["date"]).days == 180
    assert "signature_sr" in record["values"]["detectors"]["silicon"]
    assert {path.suffix for path in user_folder.glob("dark.*")} == {".h5", ".png", ".toml"}


@pytest.mark.parametrize("what", CHARACTERIZATIONS)
def test_each_characterization_is_known(command, user_folder, what):
    """It is refused for the scan file, and not for its name."""
    options = ("--bench", "rosi", "--scan", "absent.toml", "--simulate")
    assert "absent.toml" in command("characterize", what, *options, status=2).err


def test_an_unknown_characterization_is_refused_with_the_known_ones(command, user_folder):
    refusal = command("characterize", "colour", "--bench", "rosi", "--simulate", status=2).err
    assert words(refusal) >= {"colour", *CHARACTERIZATIONS}


def test_simulate_serves_a_bench_that_run_measures_on(command, running_command, user_folder):
    served = user_folder / "served.toml"
    arguments = ("simulate", "one.toml", "--bench", "cnam", "--out", served, "--fault", "door@9999")
    with running_command(user_folder, lambda text: text and served.exists(), *arguments):
        content = tomllib.loads(served.read_text("utf-8"))
        assert (content["simulated"], "127.0.0.1" in content["clock"]) == (True, True)
        assert all("127.0.0.1" in each["address"] for each in content["instruments"].values())
        command("run", "one.toml", "--bench", served, "--out", "run.h5")
    run = gonio.open_run("run.h5")
    assert (run.complete, run.simulated) == (True, True)
