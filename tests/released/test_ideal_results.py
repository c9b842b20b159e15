"""With noise and hidden errors off, every release gives the results of 0.1.0.

The numbers in `stored/ideal.json` are what commit a280221 gave, not independent values. That is
the point here: they show any change in a result, and must not be made anew by a later release.
The scans are the presets' examples, some with fewer wavelengths, and a few of other kinds.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import gonio

STORED = Path(__file__).with_name("stored")
CASES = json.loads((STORED / "ideal.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ideal")

    @cache
    def measure(name):
        scan = dict(CASES[name]["scan"])
        if reference := scan.get("reference"):
            scan["reference"] = reference | {"certificate": str(STORED / reference["certificate"])}
        out = folder / f"{name}.h5"
        return gonio.run(scan, CASES[name]["bench"], out, simulate=True, ideal=True)

    return measure


@pytest.mark.parametrize("name", CASES)
def test_the_values_are_those_of_the_first_release(measured, name):
    for column, values in CASES[name]["values"].items():
        # A normalized Stokes parameter is a share of the intensity, and may be 0.
        atol = 1e-6 if column in ("s1", "s2", "s3", "dop") else 0
        np.testing.assert_allclose(
            measured(name)[column], values, rtol=1e-6, atol=atol, equal_nan=False, err_msg=column
        )


@pytest.mark.parametrize("name", CASES)
def test_the_uncertainties_are_those_of_the_first_release(measured, name):
    for column, u in CASES[name]["u"].items():
        np.testing.assert_allclose(
            measured(name)[f"u_{column}"], u, rtol=1e-3, atol=1e-12, equal_nan=False, err_msg=column
        )
