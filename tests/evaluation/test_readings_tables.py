"""Tables of readings from other software, and gonio's own read back."""

import math

import numpy as np
import pytest

import gonio

from helpers.readings_tables import bracket, evaluated, part, rows, scattered, write_table
from helpers.running import REFERENCE, cli, scan_of, simulate, write_toml
from helpers.wired import preset_content

PER_RATIO = 0.3198683 / 5.9e-4  # rosi at 0:45


def ratio(run):
    return run["brdf"] / PER_RATIO


def test_darks_gains_and_monitors(tmp_path):
    def side(role, signal, monitor, gain):
        light = rows(role, signal + 0.01, monitor=monitor + 0.002, gain=gain)
        return [*light, *rows(f"{role}_dark", 0.01, monitor=0.002, gain=gain)]

    table = [
        *side("incident", 0.8, 0.1, 1e4),
        *side("reflected", 0.6, 0.125, 1e7),
        *side("incident", 0.4, 0.05, 1e4),
    ]
    assert ratio(evaluated(tmp_path, table)) == pytest.approx(
        (0.6 / 1e7 / 0.125) / (8 / 1e4), rel=1e-6
    )


@pytest.mark.parametrize(("timed", "incident"), [(True, 1.002), (False, 1.005)])
def test_the_incident_signal_is_interpolated_in_time(tmp_path, timed, incident):
    steps = [("incident", 1.0, 0), ("reflected", 5e-4, 20), ("incident", 1.01, 100)]
    table = [
        row for role, s, t in steps for row in rows(role, s, **({"time_s": t} if timed else {}))
    ]
    assert ratio(evaluated(tmp_path, table)) == pytest.approx(5e-4 / incident, rel=1e-6)


def test_s_and_p_make_one_unpolarized_point(tmp_path):
    table = [
        *bracket(6e-4, polarization="s"),
        *bracket(4e-4, polarization="p"),
        *bracket(3e-4, (0, 0, 45, 0), 600, polarization="P"),
    ]
    run = evaluated(tmp_path, table)
    assert list(run["polarization"]) == ["unpolarized", "p"]
    assert ratio(run) == pytest.approx([5e-4, 3e-4], rel=1e-6)
    assert part(run, "efficiency") == pytest.approx(0.0032 / 1.0002)  # shared, so not averaged down


def test_a_role_without_darks_is_pointed_out(tmp_path):
    run = evaluated(tmp_path, [*bracket(4e-4), *rows("incident_dark", 0.2)])
    assert ratio(run) == pytest.approx(4e-4 / 0.8, rel=1e-6)
    assert [note for note in run.setup.notes if "no reflected_dark" in note]
    assert not evaluated(tmp_path, bracket(4e-4)).setup.notes


def test_negative_photocurrents_are_explained(tmp_path):
    run = evaluated(tmp_path, [*rows("incident", -1.0), *rows("reflected", -5e-4)])
    assert np.isnan(run["brdf"][0]) and "change all signs" in run.setup.notes[0]


def test_a_reflectance_is_only_of_a_specular_geometry(tmp_path):
    run = evaluated(tmp_path, bracket(0.9, (6.02, 0, 5.97, 180.1)), quantity="specular")
    assert run["reflectance"] == pytest.approx(0.9)
    with pytest.raises(gonio.RefusedError, match=r"line 4: specular reflectance needs"):
        evaluated(tmp_path, bracket(0.9), quantity="specular")


def test_light_and_dark_may_alternate(tmp_path):
    pairs = [
        [*rows("reflected", [s]), *rows("reflected_dark", [1e-5])] for s in scattered(5e-4, 1e-6)
    ]
    run = evaluated(
        tmp_path,
        [*rows("incident", 1.0), *(r for pair in pairs for r in pair), *rows("incident", 1.0)],
    )
    assert ratio(run) == pytest.approx([4.9e-4], rel=1e-6)
    assert part(run, "reflected[") == pytest.approx(1e-6 / 4.9e-4)


def test_a_point_keeps_to_its_own_bracket(tmp_path):
    second = [*rows("incident", 2.0, point=8), *rows("reflected", 8e-4, point=8)]
    run = evaluated(tmp_path, [*second, *bracket(5e-4, point=3)])
    assert ratio(run) == pytest.approx([5e-4, 4e-4], rel=1e-6)
    assert "one-sided" in run["flags"][1] and "one-sided" not in run["flags"][0]


def test_range_errors_cancel_where_both_signals_share_a_range(tmp_path):
    assert part(evaluated(tmp_path, bracket(0.5)), "range") == pytest.approx(2e-4)
    assert part(evaluated(tmp_path, bracket(0.5, range=1)), "range") == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(
    ("reflected", "flag"),
    [
        ([5e-4], "single-reading"),
        ([5e-4] * 5, "zero-spread"),
        (scattered(-1e-7, 1e-7), "negative"),
        (scattered(1e-7, 1e-7), "weak"),
        ([5e-4 + 1e-6 * math.sin(n / 6) for n in range(60)], "correlated"),
    ],
)
def test_what_the_scatter_cannot_tell_is_flagged(tmp_path, reflected, flag):
    incident = rows("incident", scattered(1.0, 1e-5))
    run = evaluated(tmp_path, [*incident, *rows("reflected", reflected), *incident])
    assert flag in run["flags"][0].split()
    assert ratio(run) == pytest.approx(np.mean(reflected), rel=1e-6) and run["u_brdf"][0] > 0
    assert ("noise" in run["not_evaluated"][0]) == (flag == "single-reading")
    if flag == "correlated":
        assert part(run, "reflected[") > 3 * np.std(reflected, ddof=1) / math.sqrt(60) / 5e-4


def test_no_incident_light_gives_no_number(tmp_path):
    table = [
        *rows("incident", 0.0),
        *rows("reflected", 1e-4),
        *rows("incident", 0.0),
        *bracket(5e-4, wavelength_nm=600),
    ]
    run = evaluated(tmp_path, table)
    assert (
        run["flags"][0] == "no-incident-light" and np.isnan(run["brdf"][0]) and run["brdf"][1] > 0
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (rows("incident", 1.0), "line 3.*without a reflected"),
        (
            [*bracket(5e-4), *rows("reflected", 5e-4, wavelength_nm=600)],
            "line 8.*no incident reading",
        ),
        (bracket(5e-4, wavelength_nm=2600), "line 2.*2600 nm is outside"),
        (bracket(5e-4, (0, 0, 90, 0)), "line 4.*θr below 90°"),
        (bracket(5e-4, side="reference"), "line 2.*rosi is absolute"),
        ([*rows("incident", 1.0, gain=1e4), *rows("reflected", 0.5)], "line 4.*given elsewhere"),
        ([*rows("incident", 1.0), *rows("reflected", 0.5, monitor=0.1)], "line 2.*given elsewhere"),
        (bracket([5e-4, 9.9e37]), "line 5.*overload"),
        (bracket(5e-4, monitor=0), "line 2.*is 0 in the light"),
        (bracket(1 / 5e-4), "line 4.*check the roles"),
        (bracket(5e-4, polarization="circular"), "line 2.*must be s, p"),
    ],
)
def test_a_bad_table_is_refused_by_line(tmp_path, table, words):
    with pytest.raises(gonio.RefusedError, match=f"readings0.csv.*{words}"):
        evaluated(tmp_path, table)
    assert not list(tmp_path.glob("*.h5*"))


def test_a_spectrophotometers_readings_need_their_standard(tmp_path):
    path = write_table(tmp_path, bracket(0.5, side="reference"))
    command = ("evaluate", path, "--bench", "sp", "--out", tmp_path / "a.h5")
    assert "--scan" in cli(*command).err
    (tmp_path / "standard.txt").write_text("500 0.98\n600 0.98\n")
    reference = {
        "certificate": "standard.txt",
        "quantity": "radiance_factor",
        "geometry": "45:0",
        "u_rel": 0.003,
    }
    scan = write_toml(tmp_path / "scan.toml", scan_of(reference=reference))
    assert "holds for 45,0:0,0 only" in cli(*command, "--scan", scan).err
    write_toml(scan, scan_of(reference=reference | {"geometry": "0:45"}))
    assert cli(*command, "--scan", scan).status == 0
    assert gonio.open_run(tmp_path / "a.h5")["radiance_factor"] == pytest.approx([0.49])


@pytest.mark.parametrize(
    ("bench", "scan"),
    [
        ("rosi", scan_of("satin", ["0:45", "45,0:45,120"], [450, 1200], readings=4)),
        ("rosi", scan_of("mirror", ["6/-6"], quantity="specular", order="as-listed", readings=4)),
        ("ptb", scan_of("red-ceramic", ["45,0:45,90"], [400], polarization="stokes", readings=4)),
        ("ptb", scan_of("blue-ceramic", ["45:0", "30:-50"], [400, 650], readings=4, probes=True)),
        ("metas", scan_of("satin", ["30:-40"], reference=REFERENCE, readings=4, probes=True)),
    ],
    ids=["out-of-plane", "mirror", "stokes", "probes", "relative"],
)
def test_exported_readings_give_the_runs_results(tmp_path, bench, scan):
    run, _ = simulate(tmp_path, scan, bench)
    gonio.export(run, "readings", tmp_path / "readings.csv")
    described = write_toml(tmp_path / "scan.toml", scan)
    again = gonio.evaluate(
        tmp_path / "readings.csv", tmp_path / "again.h5", bench=bench, scan=described
    )
    assert again.simulated
    for name, budget in run.results.budgets.items():
        assert again[name] == pytest.approx(budget.value, rel=3e-5, abs=1e-9)
        assert again[f"u_{name}"] == pytest.approx(budget.u, rel=0.01)


def test_exported_readings_of_an_array_lack_its_other_channels(tmp_path):
    scan = scan_of("red-ceramic", ["0:45"], [490, 500, 510], reference=REFERENCE, readings=4)
    run, _ = simulate(tmp_path, scan, "csic")
    gonio.export(run, "readings", tmp_path / "readings.csv")
    described = write_toml(tmp_path / "scan.toml", scan)
    again = gonio.evaluate(
        tmp_path / "readings.csv", tmp_path / "a.h5", bench="csic", scan=described
    )
    assert "spectral-stray-light" in again["bounded"][0]
    assert "spectral-stray-light" not in run["bounded"][0]
    bound = again.results.budget.u_of_effect("spectral-stray-light")
    assert (abs(again["brdf"] - run["brdf"]) < bound).all()


def test_the_documented_columns_are_enough(tmp_path):
    run, _ = simulate(tmp_path, scan_of("satin", ["0:45", "30:-50"], [450, 1200], readings=4))
    names = ["role", "theta_i", "phi_i", "theta_r", "phi_r", "wavelength_nm", "signal"]
    names += ["polarization", "monitor", "gain", "range", "time_s", "point"]
    table = [
        {name: row[name] for name in names}
        for row in cli("export", run.path, "--format", "readings").rows
    ]
    again = evaluated(tmp_path, table)
    assert again["brdf"] == pytest.approx(run["brdf"], rel=2e-4)


def test_monte_carlo_goes_through_the_same_equation(tmp_path):
    table = [*bracket(scattered(5.9e-4, 1e-7)), *bracket(scattered(5.9e-4, 1e-7), (0, 0, 70, 0))]
    run = evaluated(tmp_path, table, monte_carlo=200_000)
    assert run["mc_mean"] == pytest.approx(run["brdf"], rel=1e-4)
    assert run["mc_u"] == pytest.approx(run["u_brdf"], rel=0.01)
    assert run["mc_high"] - run["mc_low"] == pytest.approx(2 * 1.96 * run["u_brdf"], rel=0.01)
    assert not any("first-order" in words for words in run["flags"])
    assert "Monte Carlo, 200,000 draws" in cli("budget", run.path).out


def test_monte_carlo_flags_a_result_that_one_bounded_input_rules(tmp_path):
    content = preset_content("rosi") | {"components": [{"name": "window", "half_width": 0.04}]}
    run = evaluated(
        tmp_path, bracket(5.9e-4), write_toml(tmp_path / "b.toml", content), monte_carlo=50_000
    )
    assert "first-order-fails" in run["flags"][0]
    assert run["mc_high"] / run["brdf"] == pytest.approx(1 + 0.95 * 0.04, abs=2e-3)


def test_derived_quantities_carry_the_correlation(tmp_path):
    table = [
        row for nm in (500, 700) for row in bracket(scattered(5.9e-4, 5.9e-7), wavelength_nm=nm)
    ]
    run = evaluated(tmp_path, table)
    brdf, u_rel = run.uncertain(), run["u_brdf"][0] / run["brdf"][0]
    own = math.hypot(1e-3, 0.07e-3, 0.07e-3)  # noise, and two axes at tan 45° = 1
    assert (brdf[1] / brdf[0]).u == pytest.approx(math.sqrt(2) * own)
    assert brdf.mean().u / brdf.mean().value == pytest.approx(math.sqrt(u_rel**2 - own**2 / 2))
    exported = cli("export", run.path, "--format", "covariance").rows
    assert float(exported[1]["correlation"]) == pytest.approx(1 - own**2 / u_rel**2)
    assert float(exported[0]["covariance"]) == pytest.approx(run["u_brdf"][0] ** 2)


def test_two_readings_give_monte_carlo_an_interval_but_no_u(tmp_path):
    run = evaluated(tmp_path, bracket([5.9e-4, 5.91e-4]), monte_carlo=20_000)
    assert np.isnan(run["mc_u"][0]) and run["mc_low"][0] < run["brdf"][0] < run["mc_high"][0]
