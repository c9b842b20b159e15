"""Write a Digital Calibration Certificate, schema 3.2.1, with quantities in D-SI 2.1.0."""

import re
from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from gonio.config.bench import Lab
from gonio.formats import common_out
from gonio.formats.export_format import ExportFormat
from gonio.model.arrays import Floats, Ints
from gonio.model.results import STOKES_OUTPUTS
from gonio.storage.run import Run
from gonio.tables.quantities import ANGLES
from gonio.uncertainty.budget import COVERAGE

_ROOT = {
    "xmlns:dcc": "https://ptb.de/dcc",
    "xmlns:si": "https://ptb.de/si",
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:schemaLocation": "https://ptb.de/dcc https://ptb.de/dcc/v3.2.1/dcc.xsd",
    "schemaVersion": "3.2.1",
}
_UNKNOWN = "not stated"
_NO_COUNTRY = "ZZ"  # the schema demands a code, and ISO 3166 leaves this one to its users
_ONE, _PER_SR = r"\one", r"\steradian\tothe{-1}"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def dcc_xml(run: Run) -> list[str]:
    rows = common_out.measured_rows(run)
    root = Element("dcc:digitalCalibrationCertificate", _ROOT)
    _administrative(_add(root, "administrativeData"), run, rows)
    _measurement(_add(root, "measurementResults/measurementResult"), run, rows)
    indent(root)
    return ['<?xml version="1.0" encoding="UTF-8"?>\n', tostring(root, encoding="unicode"), "\n"]


def _add(parent: Element, path: str, text: str | None = None) -> Element:
    """A new element for each step of the path; returns the last."""
    for name in path.split("/"):
        parent = SubElement(parent, name if ":" in name else f"dcc:{name}")
    if text is not None:
        parent.text = _NOT_XML.sub("\ufffd", text).strip() or _UNKNOWN
    return parent


def _say(parent: Element, path: str, *texts: str) -> None:
    holder = _add(parent, path)
    _add(holder, "content", " ".join(filter(None, texts))).set("lang", "en")


def _administrative(node: Element, run: Run, rows: Ints) -> None:
    lab, sample = run.bench.lab, run.scan.sample if run.scan else None
    software = _add(node, "dccSoftware/software")
    _say(software, "name", "gonio")
    _add(software, "release", run.setup.software["gonio"])

    core = _add(node, "coreData")
    for name, text in {
        "countryCodeISO3166_1": lab.country_code or _NO_COUNTRY,
        "usedLangCodeISO639_1": "en",
        "mandatoryLangCodeISO639_1": "en",
        "uniqueIdentifier": "SIMULATED-" * run.simulated + run.setup.run_id,
        "beginPerformanceDate": run.setup.started[:10],
        "endPerformanceDate": (run.history.ended or run.setup.started)[:10],
        "performanceLocation": "laboratory",
    }.items():
        _add(core, name, text)

    item = _add(node, "items/item")
    _say(item, "name", run.sample)
    if sample:
        _say(
            item,
            "description",
            "; ".join(filter(None, (sample.description, common_out.describe_size(sample)))),
        )
    identification = _add(item, "identifications/identification")
    _add(identification, "issuer", "calibrationLaboratory")
    _add(identification, "value", run.sample)

    _contact(_add(node, "calibrationLaboratory/contact"), lab)
    _say(node, "respPersons/respPerson/person/name", lab.contact_person)
    _contact(_add(node, "customer"), Lab(name=sample.customer if sample else ""))
    statements = _add(node, "statements")
    for text in _statements(run, rows):
        _say(statements, "statement/declaration", text)


def _contact(node: Element, lab: Lab) -> None:
    _say(node, "name", lab.name)
    if lab.email:
        _add(node, "eMail", lab.email)
    location = _add(node, "location")
    parts = {"city": lab.city, "countryCode": lab.country_code, "postCode": lab.postal_code}
    for name, text in (parts | {"street": lab.street, "streetNo": lab.building_nr}).items():
        if text:
            _add(location, name, text)
    if lab.country or not len(location):
        _say(location, "further", lab.country)


def _statements(run: Run, rows: Ints) -> Iterable[str]:
    lost = "the budgets, and the correlation between the points' errors"
    records = (
        f"Calibration record applied: {record.kind}, of {record.date}, valid until "
        f"{record.valid_until}. {record.summary}"
        for record in run.bench.records
    )
    said = (
        *common_out.warnings_of(run),
        "The results hold for this sample, in its state at the time of the measurement.",
        run.bench.lab.traceability,
        common_out.describe_standard(run),
        *records,
        *common_out.caveats(run, rows),
        common_out.describe_omissions(run, rows, lost),
        "The dates are those of the evaluation." * (run.setup.kind == "table"),
        "This file is not signed.",
    )
    return filter(None, said)


def _measurement(node: Element, run: Run, rows: Ints) -> None:
    name = run.results.quantity.title
    _say(node, "name", name, "(SIMULATED)" * run.simulated)
    _say(node, "description", common_out.CONVENTION)
    methods = _add(node, "usedMethods")
    measuring, evaluating = _add(methods, "usedMethod"), _add(methods, "usedMethod")
    _say(measuring, "name", "Gonioreflectometry")
    _say(measuring, "description", common_out.describe_method(run))
    _say(evaluating, "name", "Expanded uncertainty, from the effective degrees of freedom")
    _add(evaluating, "norm", "JCGM 100:2008")

    equipments = _add(node, "measuringEquipments")
    for title, text in [(run.bench.name, run.bench.description), *run.history.identities.items()]:
        equipment = _add(equipments, "measuringEquipment")
        _say(equipment, "name", title)
        _say(equipment, "description", text)

    conditions = _add(node, "influenceConditions")
    bandwidth = {"Full width at half maximum": common_out.bandwidth_nm(run)}
    _condition(conditions, "Spectral bandwidth", bandwidth, r"\nano\metre")
    if len(room := common_out.room_temperatures_c(run)):
        ends = {"Least": round(room.min() + 273.15, 2), "Greatest": round(room.max() + 273.15, 2)}
        _condition(conditions, "Room temperature", ends, r"\kelvin")

    result = _add(node, "results/result")
    _say(result, "name", name)
    _columns(_add(result, "data/list"), run, rows)


def _condition(parent: Element, name: str, values: dict[str, float], unit: str) -> None:
    condition = _add(parent, "influenceCondition")
    _say(condition, "name", name)
    data = _add(condition, "data")
    for label, value in values.items():
        real = _add(_quantity(data, label), "si:real")
        _add(real, "si:value", repr(float(value)))
        _add(real, "si:unit", unit)


def _quantity(parent: Element, name: str) -> Element:
    quantity = _add(parent, "quantity")
    _say(quantity, "name", name)
    return quantity


def _columns(node: Element, run: Run, rows: Ints) -> None:
    """Parallel lists, named as the columns of the results table."""

    def column(name: str, unit: str) -> Element:
        numbers = _add(_quantity(node, name), "si:realListXMLList")
        _add(numbers, "si:valueXMLList", _listed(run[name][rows]))
        _add(numbers, "si:unitXMLList", unit)
        return numbers

    results, measurand = run.results, run.results.measurand
    for name in ANGLES:
        column(name, r"\degree")
    for name in ("x_mm", "y_mm") if results.points.position_mm.any() else ():
        column(name, r"\milli\metre")
    column("wavelength_nm", r"\nano\metre")
    states = common_out.incident_states(run, rows)
    _add(_quantity(node, "polarization"), "charsXMLList", " ".join(states))
    units = {measurand: _PER_SR if results.quantity.per_solid_angle else _ONE}
    units |= {name: _ONE for name in ("radiance_factor", *STOKES_OUTPUTS) if name in run.columns}
    for name, unit in units.items():
        k = results.budgets.get(name, results.budget).k[rows]
        expanded = _add(column(name, unit), "si:expandedUncXMLList")
        _add(expanded, "si:uncertaintyXMLList", _listed(k * run[f"u_{name}"][rows]))
        _add(expanded, "si:coverageFactorXMLList", _listed(k))
        _add(expanded, "si:coverageProbabilityXMLList", str(COVERAGE))
    if results.flags[rows].any():
        flags = (words.replace(" ", ",") or "none" for words in run["flags"][rows])
        _add(_quantity(node, "flags"), "charsXMLList", " ".join(flags))


def _listed(values: Floats) -> str:
    return " ".join(map(repr, np.asarray(values, dtype=float).tolist()))


DCC = ExportFormat(
    label="Digital calibration certificate (XML)",
    suffix=".xml",
    media_type="application/xml",
    write=dcc_xml,
)
