"""Write the BiRD universal BRDF format, version 1.0."""

import json
import math
from typing import Any

import numpy as np

from gonio.config.bench import Lab
from gonio.config.sample import Sample
from gonio.formats import statements
from gonio.formats.export_format import ExportFormat
from gonio.formats.rows import (
    incident_states,
    measured_rows,
)
from gonio.geometry.angles import normalize
from gonio.model.arrays import Ints
from gonio.model.quantities import BRDF
from gonio.model.results import STOKES_OUTPUTS
from gonio.storage.run import Run
from gonio.tables.quantities import ANGLES

_SCHEMA = (
    "https://raw.githubusercontent.com/BiRD-project/BiRD_view/master/BRDF_JSON_schema/"
    "brdf_json_schema_v1.0.json"
)
_UNKNOWN = "NA"
_NO_EMAIL = "not-stated@example.invalid"  # the schema demands an address


def bird_json(run: Run) -> list[str]:
    """Return the file's text, with a row for each point that has a result."""
    rows = measured_rows(run)
    content = {"metadata": _metadata(run, rows), "data": _data(run, rows)}
    return [_format_json(content), "\n"]


def _format_json(node: Any, indent: str = "") -> str:
    """Return indented JSON in which each list stays on one line."""
    if not (isinstance(node, dict) and node):
        return json.dumps(node, allow_nan=False)
    inner = indent + "  "
    lines = (f"{inner}{json.dumps(key)}: {_format_json(each, inner)}" for key, each in node.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _metadata(run: Run, rows: Ints) -> dict[str, Any]:
    omitted = "the budgets, and the correlation between the points' errors"
    comments = [
        *statements.warnings_of(run, rows),
        statements.CONVENTION,
        statements.describe_omissions(run, rows, omitted),
        *statements.caveats(run, rows),
        statements.describe_origin(run),
    ]
    room_c = statements.room_temperatures_c(run)
    description = [*statements.warnings_of(run, rows), f"BRDF of {run.sample}."]
    return {
        "schema": _SCHEMA,
        "id": f"urn:uuid:{run.setup.run_id}",
        "type": "BRDF",
        "timestamp": run.setup.started,
        "provenance": _provenance(run.bench.lab),
        "description": " ".join(description),
        "method": "simulation" if run.simulated else "measurement",
        # The schema's own section demands the source's power, which a bench file does not give.
        "instrumentation": _UNKNOWN,
        "software": {"name": "gonio", "version": run.setup.software["gonio"]},
        "sample": _sample(run.sample, run.scan.sample if run.scan else None),
        "environment": (
            {"temperature": _with_unit(round(room_c.mean(), 2), "°C")} if len(room_c) else _UNKNOWN
        ),
        "comments": " ".join(comments),
        "adhoc_section": {"bench": _bench(run)},
    }


def _with_unit(value: float, unit: str = "mm") -> dict[str, Any]:
    return {"value": float(value), "unit": unit}


def _provenance(lab: Lab) -> dict[str, Any]:
    address_keys = ("country", "city", "street", "building_nr", "postal_code")
    return {
        "organization": lab.name or _UNKNOWN,
        "location": {key: getattr(lab, key) or _UNKNOWN for key in address_keys},
        "email": lab.email if "@" in lab.email else _NO_EMAIL,
        "contact_person": lab.contact_person or _UNKNOWN,
    }


def _sample(name: str, sample: Sample | None) -> dict[str, Any]:
    shape, sizes = _UNKNOWN, {}
    if sample:
        shape = "disc" if sample.is_round else "rectangle"
        keys = ("diameter",) if sample.is_round else ("width", "height")
        sizes = dict(zip(keys, sample.size_mm, strict=True)) | {"thickness": sample.thickness_mm}
    return {
        "name": name,
        "type": sample.description if sample and sample.description else _UNKNOWN,
        "shape": shape,
        "dimensions": {key: _with_unit(size) for key, size in sizes.items()},
        "zero_azimuth_location": "the mark on the sample",
    }


def _bench(run: Run) -> dict[str, Any]:
    """Describe the bench, for the section of the metadata that the schema leaves free."""
    bench, optics = run.bench, run.bench.optics
    described = {
        "name": bench.name,
        "description": bench.description,
        "method": statements.describe_method(run),
        "standard": statements.describe_standard(run),
        "traceability": bench.lab.traceability,
        "lit_diameter": _with_unit(optics.spot_diameter_mm),
        "viewed_diameter": _with_unit(optics.field_of_view_mm),
        "aperture_on": "source" if bench.source_on_ring else "detector",
        "aperture_area": _with_unit(optics.aperture_area_mm2.value, "mm^2"),
        "aperture_distance": _with_unit(optics.distance_mm.value),
        "instruments": run.history.identities,
    }
    return {key: value for key, value in described.items() if value}


def _data(run: Run, rows: Ints) -> dict[str, Any]:
    points, brdf = run.results.points, run[BRDF.column][rows]
    data: dict[str, Any] = {
        name: {"unit": "deg", "values": angles.tolist()}
        for name, angles in zip(ANGLES, normalize(points.angles_deg[rows]).T, strict=True)
    }
    data["wavelength_i" if run.bench.monochromatic_source else "wavelength_r"] = {
        "unit": "nm",
        "values": points.wavelength_nm[rows].tolist(),
        "comments": f"The bandwidth is {statements.bandwidth_nm(run):g} nm (FWHM).",
    }
    # The format writes "s", "p" and "u".
    states = [state[0] for state in incident_states(run, rows)]
    data["polarization_i"] = {"notation": "sp", "values": states}
    data["BRDF"] = {"unit": "1/sr", "values": np.maximum(brdf, 0).tolist()}
    data["uBRDF"] = {
        "unit": "1/sr",
        "values": run["u_brdf"][rows].tolist(),
        "comments": "Standard uncertainty (k = 1).",
    }
    data["adhoc_variables"] = extra = _adhoc_variables(run, rows)
    if negative := np.count_nonzero(brdf < 0):
        data["BRDF"]["comments"] = (
            f"{negative} value(s) below 0, which the format forbids, are written as 0. "
            "The variable BRDF_signed has them as they were measured."
        )
        extra["BRDF_signed"] = _variable(
            "The BRDF, with its negative values", "1/sr", brdf.tolist()
        )
    return data


def _variable(description: str, unit: str, values: list[Any]) -> dict[str, Any]:
    """Return an entry of `adhoc_variables`."""
    kind = "string" if isinstance(values[0], str) else "number"
    return {"description": description, "unit": unit, "type": kind, "values": values}


def _adhoc_variables(run: Run, rows: Ints) -> dict[str, Any]:
    """Return the columns of the results for which the schema has no variable."""

    def column(name: str, description: str, unit: str = "") -> dict[str, Any]:
        return {name: _variable(description, unit, run[name][rows].tolist())}

    dof = [each if math.isfinite(each) else None for each in run["dof"][rows].tolist()]
    variables = column("k", "The factor that takes uBRDF to a coverage of 95 %")
    variables["dof"] = _variable("Effective degrees of freedom; null is infinite", "", dof)
    if run.results.flags[rows].any():
        variables |= column("flags", "Warnings, which the metadata's comments explain")
    if run.results.points.position_mm.any():
        for axis in "xy":
            variables |= column(f"{axis}_mm", f"{axis} on the sample, from its centre", "mm")
    for name in STOKES_OUTPUTS:
        if name not in run.results.budgets:
            continue
        what = "Degree of polarization" if name == "dop" else f"Normalized Stokes parameter {name}"
        variables |= column(name, f"{what} of the reflected light; s-polarized is s1 = 1")
        variables |= column(f"u_{name}", f"Standard uncertainty of {name}")
    return variables


BIRD = ExportFormat(
    label="BiRD (JSON)",
    suffix=".brdf",
    media_type="application/json",
    write=bird_json,
    only_for=BRDF,
)
