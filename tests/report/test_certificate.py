"""The calibration report."""

import datetime
import hashlib
import re

import pytest

import gonio
from gonio.formats.accounting import FLAG_MEANINGS
from gonio.model.flags import Flag
from gonio.report.certificate import report_html

from helpers.made_runs import AWKWARD, LAB, glossy, made_run, saved, without_scan
from helpers.pages import facts_of, page_of, table_after, words_of
from helpers.running import REFERENCE, STANDARD, cli, scan_of, simulate


def test_results_are_rounded_by_the_gums_rules():
    page = page_of(report_html(made_run(["45,0:45,90"], value=0.3198683, lab=LAB)))
    # U = 1.96 × 0.5 % × 0.3198683 = 0.003135, and π times that is 0.009848.
    (row,) = table_after(page, "Values")
    assert " ".join(row.values()) == "0 45 0 45 90 550 0.3199 0.0031 1.0049 0.0098 1.96"
    assert [list(row.values()) for row in table_after(page, "Uncertainty")] == [
        ["Solid angle", "B", "measured", "0.40 %"],
        ["Signal noise", "A", "measured", "0.30 %"],
        ["Combined standard uncertainty", "", "", "0.50 %"],
    ]
    assert table_after(page, "Not evaluated") == [{"Effect": "Fluorescence", "Points": "all"}]
    words = words_of(page)
    assert all(LAB[key] in words for key in LAB if key != "country_code")
    assert "Approved by" in words and "SIMULATED" not in words
    assert words_of(page.xpath("//h2")[5]) == "Uncertainty"  # the text calls it section 6


def test_flags_are_explained_and_empty_points_stay_in_the_table():
    flags = {0: Flag.REFUSED, 1: Flag.WEAK | Flag.DRIFTED, 2: Flag.NOT_MEASURED}
    run = made_run(["45:44", "0:45", "45:0"], flags=flags, status="stopped", simulated=True)
    run.history.reason = "the lamp failed"
    page = page_of(report_html(run))
    values = table_after(page, "Values")
    assert [row["f / sr⁻¹"] for row in values] == ["–", "0.3000", "–"]
    names = {row["Flag"]: row["Name"] for row in table_after(page, "Flags")}
    assert [[names[letter] for letter in row["Flags"].split()] for row in values] == [
        ["refused"],
        ["weak", "drifted"],
        ["not-measured"],
    ]
    (refused,) = table_after(page, "Points that the bench cannot measure")
    assert refused["Geometry"] == "45:44" and "shadow" in refused["Reason"]
    warnings = [words_of(each).split(":")[0] for each in page.find_class("warning")]
    assert warnings == ["SIMULATED DATA", "UNFINISHED RUN"]
    assert 'content: "SIMULATED, UNFINISHED"' in page.findtext(".//style")  # on each printed page
    assert "the lamp failed" in words_of(page) and "Approved by" not in words_of(page)


def test_every_flag_has_a_meaning():
    assert set(FLAG_MEANINGS) == {flag.words for flag in Flag}


def test_a_run_without_any_result_has_a_report():
    page = page_of(report_html(made_run(flags={0: Flag.NOT_MEASURED}, status="running")))
    assert facts_of(page)["Points"] == "1, of which 0 have a result"


def test_users_text_stays_text_and_the_page_needs_nothing_else():
    name = f"{AWKWARD}</title></style><script>{{{{ 7*7 }}}}"
    text = report_html(made_run(name=name, lab=dict.fromkeys(("name", "traceability"), name)))
    page = page_of(text)
    assert facts_of(page)["Sample"] == words_of(page.find(".//header//strong")) == name
    assert not page.xpath("//script | //link | //dd/* | //*[@href]")
    assert all(source.startswith("data:") for source in page.xpath("//@src"))
    assert not re.search(r"url\(|@import", text)


def test_calibration_records_are_cited_and_an_expired_one_is_marked():
    def record(kind, until):
        dates = {"date": datetime.date(2020, 1, 2), "valid_until": datetime.date(until, 1, 2)}
        return {"kind": kind, "bench": "rosi", "summary": "Ce = 1.0003", "values": {}, **dates}

    records = {"a.toml": record("solid-angle", 2021), "b.toml": record("gain", 2999)}
    rows = table_after(page_of(report_html(made_run(records=records))), "Traceability")
    assert [(row["Record"], row["Valid until"], row["Result"]) for row in rows] == [
        ("solid-angle", "2021-01-02 (EXPIRED)", "Ce = 1.0003"),
        ("gain", "2999-01-02", "Ce = 1.0003"),
    ]


@pytest.mark.parametrize(
    ("kind", "readings"), [("table", "readings.csv"), ("combined", "repeated")]
)
def test_a_run_without_a_scan_says_where_it_came_from(kind, readings):
    facts = facts_of(page_of(report_html(without_scan(made_run(), kind))))
    assert readings in facts["Readings"] and facts["Size"] == "not stated"
    assert ("Measured" in facts) == (kind == "combined")  # a table does not say when


def test_stokes_parameters_have_their_own_table():
    page = page_of(report_html(made_run(polarization="stokes")))
    (row,) = table_after(page, "Polarization of the light from the sample")
    assert (row["s₂"], row["U(s₂)"], row["DoP"]) == ("-0.4000", "0.0039", "0.5001")


def test_ten_thousand_points_give_a_small_report_that_says_what_it_omits():
    text = report_html(made_run(["hemisphere(theta_i=45, n=10000)"], value=glossy))
    assert len(text) < 1_000_000 and "Listed are 200 of the 10,000 points" in text


def test_a_measured_run_names_its_standard_instruments_and_software(tmp_path):
    run, _ = simulate(tmp_path, scan_of(reference=REFERENCE, readings=5), "csic")
    again = gonio.evaluate(run.path, tmp_path / "drawn.h5", monte_carlo=20_000)
    gonio.export(again, "report", out := tmp_path / "report.html")
    page = page_of(out.read_text(encoding="utf-8"))
    words = words_of(page)
    assert (
        f"standard.csv (SHA-256 {hashlib.sha256(STANDARD.read_bytes()).hexdigest()[:16]})" in words
    )
    assert str(STANDARD.parent) not in words
    assert f"gonio {gonio.__version__}" in words and "cos θi,ref / cos θi" in words
    identities = [
        row["Identity, as it reported it"] for row in table_after(page, "Software and instruments")
    ]
    assert identities == list(run.history.identities.values())
    (interval,) = table_after(page, "Monte Carlo")
    assert float(interval["From"]) < run["brdf"][0] < float(interval["To"])


def test_the_command_writes_html_and_nothing_else(tmp_path):
    path = saved(made_run(), tmp_path / "run.h5")
    assert cli("report", path, "--out", tmp_path / "report.html").status == 0
    assert facts_of(page_of((tmp_path / "report.html").read_bytes()))["Sample"] == "Tile"
    for out in (path, tmp_path / "report.pdf"):
        outcome = cli("report", path, "--out", out)
        assert outcome.status == 2 and "must end in .html" in outcome.err
    assert sorted(each.name for each in tmp_path.iterdir()) == ["report.html", "run.h5"]
