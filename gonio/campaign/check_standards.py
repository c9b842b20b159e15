"""Check standards: samples of known value that show whether the bench still measures correctly.

Each point of a run is compared with its expected value by the normalized error of ISO 13528,
En = (measured − expected) / √(U² + U_expected²), where U is an expanded uncertainty. The expected
value is a stated number, a certificate, or the result of the standard's first run in the campaign.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from gonio.acquisition.checking import CheckedScan
from gonio.config.campaign import Campaign, Check
from gonio.config.files import RefusedKeyError
from gonio.config.scan import Reference
from gonio.errors import RefusedError
from gonio.evaluation.combining import Repetition, difference
from gonio.evaluation.standard_loading import load_standard
from gonio.evaluation.tabulated import geometry_keys
from gonio.model.arrays import Floats
from gonio.model.quantities import BRDF
from gonio.report.wording import format_point, percent
from gonio.uncertainty.budget import COVERAGE

_K_EXPECTED = 2.0  # the coverage factor for the uncertainty of the expected value
_CERTIFICATE_KEYS = {"certificate", "quantity", "geometry", "u_rel", "k", "column"}


class CheckVerdict(NamedTuple):
    """The outcome of one run of a check standard.

    Attributes:
        en: The normalized error En of each point; NaN where there is nothing to compare.
        limit: The largest |En| that passes.
        passed: Whether every compared point has a result within the limit.
        text: One line that gives the worst point and the number of points beyond the limit.
    """

    en: Floats
    limit: float
    passed: bool
    text: str


class CheckStandard:
    """The values that one entry of a campaign is expected to give, and the test of a run.

    Args:
        campaign: The campaign, for the location in error messages.
        index: The entry's position in `[[scans]]`, counted from 0.
        check: The entry's `check` table.
        checked: The entry's scan.

    Raises:
        RefusedError: The scan cannot be compared with what the check states. This is found here,
            so that it does not come up only after the run.
    """

    def __init__(self, campaign: Campaign, index: int, check: Check, checked: CheckedScan) -> None:
        self.check = check
        self._files = campaign.files
        self._key_path = ("scans", index, "check")
        self._points = checked.context.points.take(slice(checked.points))
        self._quantity = checked.context.quantity
        self._is_compared = self._points.refusal == ""
        self._expected = np.full(len(self._points), np.nan)
        self._u_expected = np.full(len(self._points), np.nan)

        stated, measured = check.quantity or BRDF.column, self._quantity.column
        convertible = stated == "radiance_factor" and self._quantity.has_radiance_factor
        if not (check.first or convertible or stated == measured):
            raise self._refusal(f"the scan measures {measured}, not {stated}", "quantity")
        if check.value is not None:
            self._expected[:] = check.value / (math.pi if stated == "radiance_factor" else 1.0)
            self._u_expected = self._expected * (check.u_rel or 0.0)
        elif check.certificate is not None:
            self._read_certificate(checked)

    def judge(self, run: Repetition, first: Repetition) -> CheckVerdict:
        """Compare a run with the expected values.

        `first` is the standard's first run. Only a check with `first = true` uses it.
        """
        en, deviation_rel = self._normalized_errors(run, first)
        compared = int(self._is_compared.sum())
        limit = self.check.max_en or default_limit(compared)
        # A point without a result fails, and one that is not compared is never the worst.
        severity = np.where(np.isnan(en), np.inf, abs(en))
        severity[~self._is_compared] = -1.0
        worst, failed = int(severity.argmax()), int((severity > limit).sum())
        where = " ".join(format_point(run.results, worst).split())
        if np.isnan(en[worst]):
            text = f"no result at {where}"
        else:
            text = f"En = {en[worst]:+.2f} at {where}, off by {percent(abs(deviation_rel[worst]))}"
        text += f"; {failed} of {compared} points beyond |En| = {limit:.2f}"
        return CheckVerdict(en, limit, passed=failed == 0, text=text)

    def _normalized_errors(self, run: Repetition, first: Repetition) -> tuple[Floats, Floats]:
        """Return En and the relative deviation from the expected value, for each point."""
        if self.check.first:
            budget = difference(run, first)  # the errors that both runs share cancel
            expected = first.results.budget.value
            u_expected = expected * (self.check.u_rel or 0.0)
        else:
            budget, expected, u_expected = run.results.budget, self._expected, self._u_expected
        deviation = run.results.budget.value - expected
        with np.errstate(divide="ignore", invalid="ignore"):
            en = deviation / np.hypot(budget.k * budget.u, _K_EXPECTED * u_expected)
            return np.where(deviation == 0, 0.0, en), deviation / expected

    def _read_certificate(self, checked: CheckedScan) -> None:
        """Take the expected values from the certificate, at the geometries that it lists."""
        points = self._points
        if points.polarization[0] in ("s", "p") or not self._quantity.has_radiance_factor:
            raise self._refusal("holds for the BRDF in unpolarized light only", "certificate")
        # The certificate is read like that of a reference standard, but from the campaign's folder.
        table = self.check.model_dump(include=_CERTIFICATE_KEYS)
        reference = self._files.validate(Reference, table, *self._key_path)
        scan = checked.scan.model_copy(update={"reference": reference})
        scan._files = self._files
        try:
            standard = load_standard(scan, points.angles_deg, checked.notes)
        except RefusedKeyError as error:
            raise self._refusal(error.cause, error.key_path[-1]) from None
        if standard is None:
            return
        # Its values are not used at other geometries: a check standard is not quite Lambertian.
        certified = set(geometry_keys(standard.angles_for(standard.table.angles_deg)))
        self._is_compared &= np.array([k in certified for k in geometry_keys(points.angles_deg)])
        rows = self._is_compared
        if not rows.any():
            raise self._refusal("the scan has no geometry of the certificate's", "geometry")
        try:
            value, *u_parts = standard.at(points.angles_deg[rows], points.wavelength_nm[rows]).T
        except RefusedError as error:
            raise self._refusal(str(error), "certificate") from None
        self._expected[rows] = value
        self._u_expected[rows] = np.hypot(*u_parts)

    def _refusal(self, cause: str, key: str | int) -> RefusedKeyError:
        """Return the error for one key of the entry's `check` table."""
        return self._files.refuse((*self._key_path, key), cause)


def default_limit(points: int) -> float:
    """Return the limit on |En| that a correct run of this many points passes 95 times in 100.

    It is 1 for one point. Of many points, one in twenty would exceed 1 by chance, so the limit
    is widened by the Bonferroni correction.
    """
    tail = (1 - COVERAGE) / 2
    return float(ndtri(tail / points) / ndtri(tail))
