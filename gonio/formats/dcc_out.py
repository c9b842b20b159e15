"""Write a Digital Calibration Certificate, schema 3.2.1, with quantities in D-SI 2.1.0."""

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from gonio.config.bench import Lab
from gonio.formats import statements
from gonio.formats.export_format import ExportFormat
from gonio.formats.rows import (
    incident_states,
    measured_rows,
)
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
    """Return the certificate's text, with the points that have a result."""
    rows = measured_rows(run)
    root = Element("dcc:digitalCalibrationCertificate", _ROOT)
    _add_administrative_data(_add(root, "administrativeData"), run, rows)
    _add_measurement(_add(root, "measurementResults/measurementResult"), run, rows)
    indent(root)
    return ['<?xml version="1.0" encoding="UTF-8"?>\n', tostring(root, encoding="unicode"), "\n"]


def _add(parent: Element, path: str, text: str | None = None) -> Element:
    """Append nested elements for a path such as "items/item", and return the innermost.

    A name without a prefix gets `dcc:`. An empty text is written as "not stated".
    """
    for name in path.split("/"):
        parent = SubElement(parent, name if ":" in name else f"dcc:{name}")
    if text is not None:
        parent.text = _NOT_XML.sub("\ufffd", text).strip() or _UNKNOWN
    return parent


def _add_text(parent: Element, path: str, *texts: str) -> None:
    """Append an element of the schema's text type, with the texts joined as English content."""
    holder = _add(parent, path)
    _add(holder, "content", " ".join(filter(None, texts))).set("lang", "en")


def _add_administrative_data(node: Element, run: Run, rows: Ints) -> None:
    """Fill in the software, the dates, the sample, the parties and the statements."""
    lab, sample = run.bench.lab, run.scan.sample if run.scan else None
    software = _add(node, "dccSoftware/software")
    _add_text(software, "name", "gonio")
    _add(software, "release", run.setup.software["gonio"])

    core = _add(node, "coreData")
    for name, text in {
        "countryCodeISO3166_1": lab.country_code or _NO_COUNTRY,
        "usedLangCodeISO639_1": "en",
        "mandatoryLangCodeISO639_1": "en",
        "uniqueIdentifier": f"SIMULATED-{run.setup.run_id}" if run.simulated else run.setup.run_id,
        "beginPerformanceDate": run.setup.started[:10],
        "endPerformanceDate": (run.history.ended or run.setup.started)[:10],
        "performanceLocation": "laboratory",
    }.items():
        _add(core, name, text)

    item = _add(node, "items/item")
    _add_text(item, "name", run.sample)
    if sample:
        _add_text(
            item,
            "description",
            "; ".join(filter(None, (sample.description, statements.describe_size(sample)))),
        )
    identification = _add(item, "identifications/identification")
    _add(identification, "issuer", "calibrationLaboratory")
    _add(identification, "value", run.sample)

    _add_contact(_add(node, "calibrationLaboratory/contact"), lab)
    _add_text(node, "respPersons/respPerson/person/name", lab.contact_person)
    _add_contact(_add(node, "customer"), Lab(name=sample.customer if sample else ""))
    section = _add(node, "statements")
    for text in _declarations(run, rows):
        _add_text(section, "statement/declaration", text)


def _add_contact(node: Element, lab: Lab) -> None:
    _add_text(node, "name", lab.name)
    if lab.email:
        _add(node, "eMail", lab.email)
    location = _add(node, "location")
    parts = {"city": lab.city, "countryCode": lab.country_code, "postCode": lab.postal_code}
    for name, text in (parts | {"street": lab.street, "streetNo": lab.building_nr}).items():
        if text:
            _add(location, name, text)
    if lab.country or not len(location):
        _add_text(location, "further", lab.country)


def _declarations(run: Run, rows: Ints) -> list[str]:
    """Return the texts of the certificate's statements."""
    omitted = "the budgets, and the correlation between the points' errors"
    records = (
        f"Calibration record applied: {record.kind}, of {record.date}, valid until "
        f"{record.valid_until}. {record.summary}"
        for record in run.bench.records
    )
    texts = [
        *statements.warnings_of(run, rows),
        "The results hold for this sample, in its state at the time of the measurement.",
        run.bench.lab.traceability,
        statements.describe_standard(run),
        *records,
        *statements.caveats(run, rows),
        statements.describe_omissions(run, rows, omitted),
    ]
    if run.setup.kind == "table":
        texts.append("The dates are those of the evaluation.")
    texts.append("This file is not signed.")
    return [text for text in texts if text]


def _add_measurement(node: Element, run: Run, rows: Ints) -> None:
    """Fill in the methods, the equipment, the conditions and the results."""
    name = run.results.quantity.title
    _add_text(node, "name", name, "(SIMULATED)" if run.simulated else "")
    _add_text(node, "description", statements.CONVENTION)
    methods = _add(node, "usedMethods")
    measuring, evaluating = _add(methods, "usedMethod"), _add(methods, "usedMethod")
    _add_text(measuring, "name", "Gonioreflectometry")
    _add_text(measuring, "description", statements.describe_method(run))
    _add_text(evaluating, "name", "Expanded uncertainty, from the effective degrees of freedom")
    _add(evaluating, "norm", "JCGM 100:2008")

    equipments = _add(node, "measuringEquipments")
    for title, text in [(run.bench.name, run.bench.description), *run.history.identities.items()]:
        equipment = _add(equipments, "measuringEquipment")
        _add_text(equipment, "name", title)
        _add_text(equipment, "description", text)

    conditions = _add(node, "influenceConditions")
    bandwidth = {"Full width at half maximum": statements.bandwidth_nm(run)}
    _add_condition(conditions, "Spectral bandwidth", bandwidth, r"\nano\metre")
    if len(room_c := statements.room_temperatures_c(run)):
        extremes_k = {
            "Least": round(room_c.min() + 273.15, 2),
            "Greatest": round(room_c.max() + 273.15, 2),
        }
        _add_condition(conditions, "Room temperature", extremes_k, r"\kelvin")

    result = _add(node, "results/result")
    _add_text(result, "name", name)
    _add_columns(_add(result, "data/list"), run, rows)


def _add_condition(parent: Element, name: str, values: dict[str, float], unit: str) -> None:
    condition = _add(parent, "influenceCondition")
    _add_text(condition, "name", name)
    data = _add(condition, "data")
    for label, value in values.items():
        real = _add(_add_quantity(data, label), "si:real")
        _add(real, "si:value", repr(float(value)))
        _add(real, "si:unit", unit)


def _add_quantity(parent: Element, name: str) -> Element:
    quantity = _add(parent, "quantity")
    _add_text(quantity, "name", name)
    return quantity


def _add_columns(node: Element, run: Run, rows: Ints) -> None:
    """Append the results as parallel lists, named as the columns of the results table."""

    def column(name: str, unit: str) -> Element:
        numbers = _add(_add_quantity(node, name), "si:realListXMLList")
        _add(numbers, "si:valueXMLList", _xml_list(run[name][rows]))
        _add(numbers, "si:unitXMLList", unit)
        return numbers

    results, measurand = run.results, run.results.measurand
    for name in ANGLES:
        column(name, r"\degree")
    if results.points.position_mm.any():
        column("x_mm", r"\milli\metre")
        column("y_mm", r"\milli\metre")
    column("wavelength_nm", r"\nano\metre")
    states = incident_states(run, rows)
    _add(_add_quantity(node, "polarization"), "charsXMLList", " ".join(states))
    units = {measurand: _PER_SR if results.quantity.per_solid_angle else _ONE}
    units |= {name: _ONE for name in ("radiance_factor", *STOKES_OUTPUTS) if name in run.columns}
    for name, unit in units.items():
        k = results.budgets.get(name, results.budget).k[rows]
        expanded = _add(column(name, unit), "si:expandedUncXMLList")
        _add(expanded, "si:uncertaintyXMLList", _xml_list(k * run[f"u_{name}"][rows]))
        _add(expanded, "si:coverageFactorXMLList", _xml_list(k))
        _add(expanded, "si:coverageProbabilityXMLList", str(COVERAGE))
    if results.flags[rows].any():
        flags = (names.replace(" ", ",") or "none" for names in run["flags"][rows])
        _add(_add_quantity(node, "flags"), "charsXMLList", " ".join(flags))


def _xml_list(values: Floats) -> str:
    return " ".join(map(repr, np.asarray(values, dtype=float).tolist()))


DCC = ExportFormat(
    label="Digital calibration certificate (XML)",
    suffix=".xml",
    media_type="application/xml",
    write=dcc_xml,
)
