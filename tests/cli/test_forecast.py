"""What the commands say of the budget before a run, and after it."""

import json

from helpers.running import cli, scan_of, write_toml


def test_check_gives_the_probes_cost_and_the_key_for_what_is_not_stated(tmp_path):
    scan = write_toml(tmp_path / "scan.toml", scan_of("ptfe", probes=True))
    text = cli("check", scan, "--bench", "rosi").out
    assert text.startswith("1 point on rosi") and "INCOMPLETE" not in text
    assert "Probes for the budget" in text and "fluorescence (sample.fluorescent = false" in text
    found = json.loads(cli("check", scan, "--bench", "rosi", "--json").out)
    assert found["points"] == 1 and 0 < found["probes_s"] < found["duration_s"]
    assert "slopes" in found["measured"] and not found["incomplete"]
    assert list(found["cures"]) == found["not_evaluated"]


def test_a_gap_is_told_first_by_check_by_run_and_by_a_campaign(tmp_path):
    scan = write_toml(tmp_path / "scan.toml", scan_of("red-ceramic", wavelengths_nm=[600]))
    checked = cli("check", scan, "--bench", "rosi")
    assert checked.status == 0 and checked.out.startswith("INCOMPLETE BUDGET expected")
    ran = cli("run", scan, "--bench", "rosi", "--simulate", "--out", tmp_path / "run.h5")
    assert ran.err.startswith("warning: INCOMPLETE BUDGET expected")
    assert ran.out.splitlines()[1].startswith("INCOMPLETE BUDGET") and "probes = true" in ran.out
    content = {"bench": "rosi", "out": "runs", "scans": [{"scan": "scan.toml"}]}
    ran = cli("campaign", write_toml(tmp_path / "campaign.toml", content), "--simulate")
    assert "INCOMPLETE BUDGET expected" in ran.err
    assert ".h5: INCOMPLETE BUDGET" in ran.out.splitlines()[1]
