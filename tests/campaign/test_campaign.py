"""Whole campaigns on simulated benches."""

import math

import numpy as np
import pytest

import gonio
from gonio.acquisition import simulating
from gonio.acquisition.simulating import Simulation
from gonio.campaign.layout import CampaignLayout
from gonio.campaign.runner import CampaignRunner
from gonio.config.campaign import Campaign
from gonio.planning.timing import EXCHANGE_S

from helpers.campaigning import Person, campaign_of, sample_scan
from helpers.running import REFERENCE, cli, write_toml


def contents(folder):
    return {path.name: path.read_bytes() for path in (folder / "runs").glob("*.h5")}


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The summary, the operator, and the simulator behind each run."""
    folder, simulators = tmp_path_factory.mktemp("campaign"), []
    grey = {"scan": "grey", "name": "again", "repetitions": 2, "remount": True}
    path = campaign_of(folder, {"scan": "white", "repetitions": 2}, "grey", grey)

    def measure(measurement):
        simulators.append(measurement.session.simulated)
        simulators[-1].hardware.shutter_open = True
        return measurement.run()

    def look():
        hardware = simulators[-1].hardware
        return hardware.shutter_open, sum(mover.moves for mover in hardware.movers.values())

    person = Person(look)
    summary = CampaignRunner(
        CampaignLayout(Campaign.load(path), Simulation(3)), person, measure
    ).run()
    return summary, person, simulators


def test_each_scan_has_a_result_and_the_summary_is_saved(done):
    summary = done[0]
    assert list(summary.results) == ["01-white", "02-grey", "03-again"]
    assert list(summary.runs) == ["01-white-1", "01-white-2", "02-grey", "03-again-1", "03-again-2"]
    assert summary.path.read_text(encoding="utf-8") == f"{summary}\n"
    assert "SIMULATED: complete, 3 of 3 scans" in str(summary)


def test_the_operator_is_asked_in_the_dark_before_anything_moves(done):
    person = done[1]
    assert person.asked == [
        "See that the sample 'white' is mounted",
        "See that the sample 'grey' is mounted",
        *["Take the sample 'grey' off and mount it again"] * 2,
    ]
    assert person.seen == [(False, 0)] * 4


def test_runs_share_the_bench_but_not_noise_or_a_new_mounting(done):
    summary, _, simulators = done
    hidden = [each.hidden for each in simulators]
    assert len({each["distance_mm"] for each in hidden}) == 1
    tilts = [each["sample_tilt_y_mrad"] for each in hidden]
    assert (tilts[0] == tilts[1], len(set(tilts))) == (True, 4)
    first, second = (gonio.open_run(summary.runs[f"01-white-{n}"]) for n in (1, 2))
    scatters = [np.diff(next(run.blocks()).signal) for run in (first, second)]
    assert abs(np.corrcoef(scatters)[0, 1]) < 0.99


def test_a_component_that_is_not_shared_is_drawn_anew_for_each_repetition():
    checked = gonio.check(sample_scan("tile", reference=REFERENCE), "sp")
    benches = [simulating.simulated_bench(checked, Simulation(repetition=n)) for n in (0, 1, 1)]
    a, b, c = (each.errors.components(np.array([550.0]), "a pose") for each in benches)
    assert a != b == c


@pytest.mark.parametrize(("name", "mountings"), [("01-white", 1), ("03-again", 2)])
def test_the_combined_budget_follows_from_the_runs_lines(done, name, mountings):
    summary = done[0]
    runs = [gonio.open_run(summary.runs[f"{name}-{n}"]) for n in (1, 2)]
    own = ("reflected", "incident", "drift", "monitor_stability", "repeatability")
    halves = {}
    for number, run in enumerate(runs):
        for line in run.budget(0):
            apart = line.input.startswith(own) or "repeatability" in line.input
            apart |= line.input.startswith(("sample_tilt", "sample_height")) and mountings == 2
            pair = halves.setdefault((line.input, number * apart + apart), [0.0, 0.0])
            pair[number] += line.sensitivity * line.u / 2
    a, b = (run["brdf"][0] for run in runs)
    explained = sum((p - q) ** 2 for p, q in halves.values())
    variance = sum((p + q) ** 2 for p, q in halves.values()) + max((a - b) ** 2 / 4 - explained, 0)
    combined = gonio.open_run(summary.results[name])
    assert combined["brdf"][0] == pytest.approx((a + b) / 2, 1e-14)
    assert combined["u_brdf"][0] == pytest.approx(math.sqrt(variance), 1e-9)
    assert combined.uncertain().u[0] == pytest.approx(math.sqrt(variance), 1e-9)
    assert sum("tilt_y" in line.input for line in combined.budget(0)) == mountings
    assert "reproducibility" in runs[0]["not_evaluated"][0]
    assert "reproducibility" not in combined["not_evaluated"][0]
    assert np.isfinite(runs[0]["time_s"]).all() and np.isnan(combined["time_s"]).all()


def test_other_commands_take_a_combined_run(done, tmp_path):
    path = done[0].results["03-again"]
    run = gonio.open_run(path)
    assert (run.setup.kind, run.simulated, run.complete) == ("combined", True, True)
    assert "reproducibility" in cli("budget", path, "--all").out
    assert float(cli("export", path).rows[0]["u_brdf"]) == run["u_brdf"][0]
    for format in ("budget", "covariance", "astm"):
        assert cli("export", path, "--format", format).status == 0
    assert cli("report", path, "--out", tmp_path / "report.html").status == 0
    assert "Reproducibility" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_finished_campaign_is_only_summed_up(done):
    summary, person = done[0], Person()
    folder = summary.path.parents[1]
    before = contents(folder)
    again = gonio.run_campaign(folder / "campaign.toml", simulate=True, seed=3, operator=person)
    assert (str(again), person.asked, contents(folder)) == (str(summary), [], before)


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("campaign.toml", "remount = true", "remount = false", "scans[3].remount"),
        ("grey.toml", "readings = 3", "readings = 4", "scans[2].scan.readings"),
        ("campaign.toml", '"rosi"', '"msl"', "bench."),
    ],
)
def test_a_changed_campaign_is_refused(done, file, old, new, named):
    folder = done[0].path.parents[1]
    text = (folder / file).read_text()
    (folder / file).write_text(text.replace(old, new))
    outcome = cli("campaign", folder / "campaign.toml", "--simulate", "--seed", 3)
    (folder / file).write_text(f"# a comment changes nothing\n{text}")
    assert outcome.status == 2
    assert named in outcome.err


def test_another_seed_is_refused(done):
    outcome = cli("campaign", done[0].path.parents[1] / "campaign.toml", "--simulate")
    assert (outcome.status, "--seed has changed" in outcome.err) == (2, True)


def test_a_lasting_fault_stops_it_and_it_is_picked_up(tmp_path):
    path = campaign_of(tmp_path, {"scan": "white", "repetitions": 2, "remount": True})
    middle_s = 1.5 * gonio.check(tmp_path / "white.toml", "rosi").duration_s + 2 * EXCHANGE_S + 60
    outcome = cli("campaign", path, "--simulate", "--fault", f"stall@{middle_s:.0f}")
    assert outcome.status == 3
    assert "STOPPED, 0 of 1 scans" in (tmp_path / "runs" / "summary.txt").read_text("utf-8")
    assert ("gonio resume" in outcome.err, f"start {path} again" in outcome.err) == (False, True)
    before, stopped = contents(tmp_path), gonio.open_run(tmp_path / "runs" / "01-white-2.h5")
    assert not stopped.complete

    person, tilts = Person(), set()
    layout = CampaignLayout(Campaign.load(path), Simulation())

    def measure(measurement):
        assert measurement.setup.repetition == 1
        tilts.add(measurement.session.simulated.errors.tilt_mrad("sample"))
        return measurement.run()

    summary = CampaignRunner(layout, person, measure).run()
    assert len(person.asked) == 1
    assert contents(tmp_path)["01-white-1.h5"] == before["01-white-1.h5"]
    assert gonio.open_run(summary.runs["01-white-2"]).setup.run_id == stopped.setup.run_id
    assert gonio.open_run(summary.results["01-white"]).complete
    second = simulating.simulated_bench(layout.runs[0].checked, Simulation(mounting=1))
    assert tilts == {second.errors.tilt_mrad("sample")}


def test_lamps_burn_between_scans_and_are_out_after_any_end(simulated_bench, tmp_path):
    bench, currents = simulated_bench("ptb"), []
    served = bench.serve(sample_scan("white"))
    hardware = bench.simulator.hardware
    path = campaign_of(tmp_path, {"scan": "white", "repetitions": 2}, bench=served)

    def measure(measurement):
        currents.append(sum(hardware.current_a.values()))
        if len(currents) == 2:
            raise KeyboardInterrupt
        return measurement.run()

    with pytest.raises(gonio.StoppedError, match="signal"):
        CampaignRunner(CampaignLayout(Campaign.load(path), None), None, measure).run()
    assert (currents[0], currents[1] > 3, sum(hardware.current_a.values())) == (0, True, 0)

    killed = CampaignRunner(CampaignLayout(Campaign.load(path), None))
    killed._put_out = lambda names: None  # as if it had got no further than its last run
    killed.run()
    assert sum(hardware.current_a.values()) > 3
    gonio.run_campaign(path)
    assert (sum(hardware.current_a.values()), hardware.shutter_open) == (0, False)


def test_a_relative_bench_is_cleared_first_and_mounts_anew_in_each_run(tmp_path):
    scan, person = sample_scan("tile", reference=REFERENCE), Person()
    path = campaign_of(tmp_path, {"scan": "tile", "repetitions": 2}, bench="csic", tile=scan)
    summary = gonio.run_campaign(path, simulate=True, operator=person)
    assert person.asked[:2] == ["Take off whatever is on the holder", "Mount the standard"]
    names = [line.input for line in gonio.open_run(summary.results["01-tile"]).budget(0)]
    assert (names.count("standard"), sum("sample_tilt_y" in name for name in names)) == (1, 2)


@pytest.mark.parametrize(
    ("entry", "scan", "cause"),
    [
        ({}, sample_scan("last", geometries=["89.9:0"]), "cannot measure 1 of 1"),
        ({}, sample_scan("last", simulate="ptfee"), "did you mean 'ptfe'"),
        ({"repetition": 2}, None, "did you mean 'repetitions'"),
        ({"repetitions": 101}, None, "100"),
        ({"name": "../up"}, None, "file names"),
        ({"check": {}}, None, "give one of"),
        ({"check": {"value": 0.9}}, None, "needs its quantity"),
        ({"check": {"first": True, "k": 2}}, None, "k does not go with first"),
        ({"check": {"value": 1, "quantity": "btdf", "u_rel": 0}}, None, "measures brdf"),
        ({"check": REFERENCE | {"certificate": "gone.csv"}}, None, "scans[2].check.certificate"),
        ({"check": REFERENCE | {"geometry": "45:0"}}, None, "no geometry of the certificate's"),
    ],
)
def test_a_fault_in_the_last_scan_is_found_before_the_first_runs(tmp_path, entry, scan, cause):
    outcome = cli(
        "campaign",
        campaign_of(tmp_path, "first", {"scan": "last"} | entry, last=scan),
        "--simulate",
    )
    assert (outcome.status, (tmp_path / "runs").exists()) == (2, False)
    assert "campaign.toml" in outcome.err
    assert "scans[2]" in outcome.err
    assert cause in outcome.err


def test_a_forgotten_simulate_leaves_the_folder_usable(tmp_path):
    path = campaign_of(tmp_path, "white")
    assert cli("campaign", path).status == 2
    assert list((tmp_path / "runs").iterdir()) == []
    assert "1 × 1 point" in cli("campaign", path, "--check").out


def test_a_folder_with_other_runs_is_refused(tmp_path):
    path = campaign_of(tmp_path, "white")
    (tmp_path / "runs").mkdir()
    write_toml(tmp_path / "runs" / "01-white.h5", {})
    assert "not this campaign's" in cli("campaign", path, "--simulate").err
