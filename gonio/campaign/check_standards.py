"""Check standards: a run against what is expected of it, by the normalized error of ISO 13528."""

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

_K_EXPECTED = 2.0
_OF_A_CERTIFICATE = {"certificate", "quantity", "geometry", "u_rel", "k", "column"}


class Verdict(NamedTuple):
    en: Floats  # by point; NaN where there is nothing to compare
    limit: float
    passed: bool
    text: str


class Expectation:
    """Refuses now whatever could not be compared after the run."""

    def __init__(self, campaign: Campaign, number: int, check: Check, checked: CheckedScan) -> None:
        self.check, self._files, self._place = check, campaign.files, ("scans", number, "check")
        self._points = points = checked.context.points.take(slice(checked.points))
        self._compared = points.refusal == ""
        self._measured = measured = checked.context.quantity
        self._value, self._u = np.full((2, len(points)), np.nan)
        quantity = check.quantity or BRDF.column
        convertible = quantity == "radiance_factor" and measured.has_radiance_factor
        if not (check.first or convertible or quantity == measured.column):
            raise self._refuse(f"the scan measures {measured.column}, not {quantity}", "quantity")
        if check.value is not None:
            self._value[:] = check.value / (math.pi if quantity == "radiance_factor" else 1.0)
            self._u = self._value * (check.u_rel or 0.0)
        elif check.certificate is not None:
            self._read_certificate(checked)

    def judge(self, run: Repetition, first: Repetition) -> Verdict:
        budget, expected, u_expected = run.results.budget, self._value, self._u
        if self.check.first:
            budget, expected = difference(run, first), first.results.budget.value
            u_expected = expected * (self.check.u_rel or 0.0)
        deviation = run.results.budget.value - expected
        with np.errstate(divide="ignore", invalid="ignore"):
            en = deviation / np.hypot(budget.k * budget.u, _K_EXPECTED * u_expected)
            relative = deviation / expected
        en = np.where(deviation == 0, 0.0, en)
        limit = self.check.max_en or default_limit(int(self._compared.sum()))
        # A point without a result is no pass.
        size = np.where(self._compared, np.where(np.isnan(en), np.inf, abs(en)), -1.0)
        worst, beyond = int(size.argmax()), int((size > limit).sum())
        where = " ".join(format_point(run.results, worst).split())
        text = f"En = {en[worst]:+.2f} at {where}, off by {percent(abs(relative[worst]))}"
        if np.isnan(en[worst]):
            text = f"no result at {where}"
        text += f"; {beyond} of {self._compared.sum()} points beyond |En| = {limit:.2f}"
        return Verdict(en, limit, not beyond, text)

    def _read_certificate(self, checked: CheckedScan) -> None:
        points, content = self._points, self.check.model_dump(include=_OF_A_CERTIFICATE)
        if points.polarization[0] in ("s", "p") or not self._measured.has_radiance_factor:
            raise self._refuse("holds for the BRDF in unpolarized light only", "certificate")
        reference = self._files.validate(Reference, content, *self._place)
        scan = checked.scan.model_copy(update={"reference": reference})
        scan._files = self._files
        try:
            standard = load_standard(scan, points.angles_deg, checked.notes)
        except RefusedKeyError as error:
            raise self._refuse(error.cause, error.key_path[-1]) from None
        if standard is None:
            return
        # It is not carried over to other geometries: a check standard is not quite Lambertian.
        held = standard.angles_for(standard.table.angles_deg)
        known = set(geometry_keys(held))
        self._compared &= np.array([key in known for key in geometry_keys(points.angles_deg)])
        if not (rows := self._compared).any():
            raise self._refuse("the scan has no geometry of the certificate's", "geometry")
        try:
            value, *parts = standard.at(points.angles_deg[rows], points.wavelength_nm[rows]).T
        except RefusedError as error:
            raise self._refuse(str(error), "certificate") from None
        self._value[rows], self._u[rows] = value, np.hypot(*parts)

    def _refuse(self, cause: str, key: str | int) -> RefusedKeyError:
        return self._files.refuse((*self._place, key), cause)


def default_limit(points: int) -> float:
    """1 for one point. Of many, one in twenty would pass that by chance (Bonferroni)."""
    tail = (1 - COVERAGE) / 2
    return float(ndtri(tail / points) / ndtri(tail))
