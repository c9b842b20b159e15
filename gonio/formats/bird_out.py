"""Write the BiRD universal BRDF format, version 1.0."""

import json
import math
from typing import Any

import numpy as np

from gonio.config.bench import Lab
from gonio.config.sample import Sample
from gonio.formats import common_out
from gonio.formats.export_format import ExportFormat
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
    rows = common_out.measured_rows(run)
    content = {"metadata": _metadata(run, rows), "data": _data(run, rows)}
    return [_laid_out(content), "\n"]


def _laid_out(node: Any, margin: str = "") -> str:
    """Indented, but with each column on one line."""
    if not (isinstance(node, dict) and node):
        return json.dumps(node, allow_nan=False)
    inner = margin + "  "
    lines = (f"{inner}{json.dumps(key)}: {_laid_out(each, inner)}" for key, each in node.items())
    return "{\n" + ",\n".join(lines) + f"\n{margin}}}"


def _metadata(run: Run, rows: Ints) -> dict[str, Any]:
    lost = "the budgets, and the correlation between the points' errors"
    comments = [
        *common_out.warnings_of(run),
        common_out.CONVENTION,
        common_out.describe_omissions(run, rows, lost),
        *common_out.caveats(run, rows),
        common_out.describe_origin(run),
    ]
    room = common_out.room_temperatures_c(run)
    description = [*common_out.warnings_of(run), f"BRDF of {run.sample}."]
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
            {"temperature": _size(round(room.mean(), 2), "°C")} if len(room) else _UNKNOWN
        ),
        "comments": " ".join(comments),
        "adhoc_section": {"bench": _bench(run)},
    }


def _size(value: float, unit: str = "mm") -> dict[str, Any]:
    return {"value": float(value), "unit": unit}


def _provenance(lab: Lab) -> dict[str, Any]:
    place = ("country", "city", "street", "building_nr", "postal_code")
    return {
        "organization": lab.name or _UNKNOWN,
        "location": {key: getattr(lab, key) or _UNKNOWN for key in place},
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
        "type": (sample and sample.description) or _UNKNOWN,
        "shape": shape,
        "dimensions": {key: _size(size) for key, size in sizes.items()},
        "zero_azimuth_location": "the mark on the sample",
    }


def _bench(run: Run) -> dict[str, Any]:
    bench, optics = run.bench, run.bench.optics
    described = {
        "name": bench.name,
        "description": bench.description,
        "method": common_out.describe_method(run),
        "standard": common_out.describe_standard(run),
        "traceability": bench.lab.traceability,
        "lit_diameter": _size(optics.spot_diameter_mm),
        "viewed_diameter": _size(optics.field_of_view_mm),
        "aperture_on": "source" if bench.source_on_ring else "detector",
        "aperture_area": _size(optics.aperture_area_mm2.value, "mm^2"),
        "aperture_distance": _size(optics.distance_mm.value),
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
        "comments": f"The bandwidth is {common_out.bandwidth_nm(run):g} nm (FWHM).",
    }
    states = [state[0] for state in common_out.incident_states(run, rows)]
    data["polarization_i"] = {"notation": "sp", "values": states}
    data["BRDF"] = {"unit": "1/sr", "values": np.maximum(brdf, 0).tolist()}
    data["uBRDF"] = {
        "unit": "1/sr",
        "values": run["u_brdf"][rows].tolist(),
        "comments": "Standard uncertainty (k = 1).",
    }
    data["adhoc_variables"] = extra = _further_variables(run, rows)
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
    kind = "string" if isinstance(values[0], str) else "number"
    return {"description": description, "unit": unit, "type": kind, "values": values}


def _further_variables(run: Run, rows: Ints) -> dict[str, Any]:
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
    for name in filter(run.results.budgets.__contains__, STOKES_OUTPUTS):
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
