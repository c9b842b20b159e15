"""Check standards, and what follows when one fails."""

import math

import pytest

import gonio
from gonio.acquisition.simulating import Simulation
from gonio.campaign.check_standards import default_limit
from gonio.campaign.layout import CampaignLayout
from gonio.campaign.runner import CampaignRunner
from gonio.config.campaign import Campaign

from helpers.campaigning import campaign_of, sample_scan
from helpers.running import cli


def flat(path, value):
    path.write_text(f"wavelength_nm,reflectance\n400,{value}\n700,{value}\n")
    return path


def test_en_against_a_value_and_a_certificate(tmp_path):
    scan = sample_scan(
        "tile", simulate=flat(tmp_path / "tile.csv", 0.5), geometries=["0:45", "0:30"]
    )
    stated = {"quantity": "radiance_factor", "u_rel": 0.002}
    certificate = {"certificate": "tile.csv", "geometry": "0:45"}
    entries = [{"scan": "tile", "check": stated | c} for c in ({"value": 0.52}, certificate)]
    summary = gonio.run_campaign(campaign_of(tmp_path, *entries, tile=scan), simulate=True)
    for name, expected, passed in (("01-tile", 0.52, False), ("02-tile", 0.5, True)):
        run, verdict = gonio.open_run(summary.runs[name]), summary.checks[name]
        expanded = math.hypot(run["k"][0] * run["u_radiance_factor"][0], 2 * 0.002 * expected)
        assert verdict.en[0] == pytest.approx((run["radiance_factor"][0] - expected) / expanded)
        assert verdict.passed == passed
    assert math.isnan(verdict.en[1])  # the certificate says nothing of 0:30
    assert "FAILED checks: 01-tile." in str(summary)


def test_a_change_hidden_in_the_whole_uncertainty_stops_it_until_it_is_measured_again(tmp_path):
    entry = {"scan": "tile", "check": {"first": True, "on_failure": "stop"}}
    path, runs = campaign_of(tmp_path, entry, entry, "other"), []

    def measure(measurement):
        if runs:  # the aperture has got dirty: 0.4 %, where a run's own U is 0.75 %
            errors = measurement.session.simulated.errors
            errors.efficiency = lambda name, was=errors.efficiency: 0.996 * was(name)
        runs.append(measurement.run())
        return runs[-1]

    with pytest.raises(gonio.StoppedError, match=r"FAILED the check standard 'tile' in 02-tile"):
        CampaignRunner(CampaignLayout(Campaign.load(path), Simulation()), None, measure).run()
    assert len(runs) == 2
    assert abs(runs[1]["brdf"] - runs[0]["brdf"]) < runs[1]["k"] * runs[1]["u_brdf"]

    outcome = cli("campaign", path, "--simulate")
    assert outcome.status == 0
    assert "passed the check standard 'tile' in 02-tile-again-1.h5" in outcome.err
    assert "FAILED checks: 02-tile." in outcome.out
    assert (tmp_path / "runs" / "03-other.h5").exists()


def test_the_limit_allows_for_the_number_of_points():
    # The normal distribution's quantiles for tails of 0.025 and 0.0025.
    assert [default_limit(1), default_limit(10)] == pytest.approx([1, 2.807 / 1.960], 1e-3)
