"""BiRD, DCC and ASTM files, written: against their schemas, and read back."""

import json
import math

import numpy as np
import pytest
from jsonschema import Draft202012Validator
from lxml import etree
from referencing import Registry, Resource

from gonio.errors import RefusedError
from gonio.formats.detect import read_brdf_file
from gonio.formats.export import export_content
from gonio.model.flags import Flag

from helpers.made_runs import AWKWARD, LAB, glossy, made_run, saved, without_scan
from helpers.running import REFERENCE, cli, scan_of, simulate

NAMES = {"dcc": "https://ptb.de/dcc", "si": "https://ptb.de/si"}
BLANK_LAB = {"name": " ", "email": "none", "city": " a\n", "contact_person": "\t"}
RUNS = {
    "plain": lambda: made_run(["0:45", "45,350:45,90"], (500, 600), lab=LAB),
    "no lab": lambda: made_run(simulated=True),
    "blank lab": lambda: made_run(lab=BLANK_LAB, name=AWKWARD),
    "no scan": lambda: without_scan(made_run(), "combined"),
    "stokes": lambda: made_run(polarization="stokes", positions_mm=[[0, 0], [5, 0]]),
    "negative": lambda: made_run(value=-1e-7, flags={0: Flag.NEGATIVE | Flag.WEAK}),
    "unfinished": lambda: made_run(
        ["0:45", "45:0"], flags={1: Flag.NOT_MEASURED}, status="stopped"
    ),
}


def text_of(run, format):
    return "".join(export_content(run, format))


def read_back(run, format):
    return read_brdf_file(text_of(run, format).encode(), format)


@pytest.fixture(scope="module")
def bird_schema(data):
    # One file of the set is not JSON, and nothing refers to it.
    paths = [p for p in (data / "bird/schema").glob("*.json") if "sample_holder" not in p.name]
    schemas = {path.name: json.loads(path.read_text(encoding="utf-8")) for path in paths}
    registry = Registry(retrieve=lambda uri: Resource.from_contents(schemas[uri.split("/")[-1]]))
    checker = Draft202012Validator.FORMAT_CHECKER
    assert {"date-time", "uri", "email"} <= set(checker.checkers)
    root = schemas["brdf_json_schema_v1.0.json"]
    return Draft202012Validator(root, registry=registry, format_checker=checker)


@pytest.fixture(scope="module")
def dcc_schema(data):
    folder = data / "dcc/schema"

    class Local(etree.Resolver):
        def resolve(self, url, _, context):
            names = {"SI_Format.xsd": "dsi_2_1_0.xsd", "xmldsig-core-schema.xsd": "ds_0_1.xsd"}
            if name := names.get(url.split("/")[-1]):
                return self.resolve_filename(str(folder / name), context)
            return None

    parser = etree.XMLParser(no_network=True)
    parser.resolvers.add(Local())
    return etree.XMLSchema(etree.parse(str(folder / "dcc_3_2_1.xsd"), parser))


def dcc_of(run):
    return etree.fromstring(text_of(run, "dcc").encode())


def column(root, name, part="si:valueXMLList"):
    path = f"//dcc:list/dcc:quantity[dcc:name/dcc:content='{name}']//{part}/text()"
    (text,) = root.xpath(path, namespaces=NAMES)
    return text.split()


@pytest.mark.parametrize("kind", RUNS)
def test_bird_and_dcc_files_are_valid(bird_schema, dcc_schema, kind):
    run = RUNS[kind]()
    bird_schema.validate(bird := json.loads(text_of(run, "bird")))
    dcc_schema.assertValid(dcc := dcc_of(run))
    # Neither schema checks that the columns are equally long.
    columns = bird["data"].pop("adhoc_variables") | bird["data"]
    lists = "//si:valueXMLList | //si:uncertaintyXMLList | //dcc:charsXMLList"
    lengths = {len(each.text.split()) for each in dcc.xpath(lists, namespaces=NAMES)}
    assert {len(each["values"]) for each in columns.values()} == lengths
    assert lengths == {np.isfinite(run["brdf"]).sum()}


@pytest.mark.parametrize(("bench", "reference"), [("ptb", None), ("csic", REFERENCE)])
def test_measured_runs_give_valid_files(bird_schema, dcc_schema, tmp_path, bench, reference):
    run, _ = simulate(tmp_path, scan_of(readings=3, reference=reference), bench)
    bird, dcc = (cli("export", run.path, "--format", format).out for format in ("bird", "dcc"))
    bird_schema.validate(json.loads(bird))
    dcc_schema.assertValid(etree.fromstring(dcc.encode()))
    assert read_brdf_file(bird.encode(), "bird").simulated


def test_the_schemas_do_refuse(bird_schema, dcc_schema):
    bird = json.loads(text_of(made_run(), "bird"))
    bird["metadata"]["timestamp"] = "2026-01-01T00:00:00+02"
    assert not bird_schema.is_valid(bird)
    dcc = text_of(made_run(), "dcc").replace(">0.3<", ">0,3<")
    assert not dcc_schema.validate(etree.fromstring(dcc.encode()))


@pytest.mark.parametrize("format", ["bird", "astm"])
def test_a_round_trip_keeps_every_value_and_the_peak_in_its_place(format):
    def value(points):
        return glossy(points, 10) * points.wavelength_nm / 500

    run = made_run(["hemisphere(theta_i=40, phi_i=30)"], (500, 632.8), value, lab=LAB)
    table = read_back(run, format)
    assert table.angles_deg[table.brdf.argmax()] == pytest.approx([40, 30, 40, 210])
    assert table.angles_deg == pytest.approx(run.results.points.angles_deg)
    assert table.wavelength_nm.tolist() == run["wavelength_nm"].tolist()
    assert table.brdf.tolist() == run["brdf"].tolist()
    assert (table.lab, table.simulated) == ("Example Institute", False)


def test_bird_keeps_standard_uncertainties_polarization_and_negative_values():
    run = made_run(["0:45", "45:0"], value=np.array([0.2, -1e-6]), polarization="p")
    assert json.loads(text_of(run, "bird"))["data"]["BRDF"]["values"] == [0.2, 0]
    table = read_back(run, "bird")
    assert table.brdf.tolist() == [0.2, -1e-6] and table.polarization == "p"
    assert table.u_brdf == pytest.approx([1e-3, 5e-9])


def test_astm_is_in_radians_with_a_column_for_each_wavelength():
    flags = {5: Flag.NOT_MEASURED}
    run = made_run(["30:-60", "30:-60", "0:45"], (600, 500), np.arange(1, 7) / 8, flags=flags)
    *head, names, row = text_of(run, "astm").splitlines()
    assert names == "VARS theta_i,phi_i,theta_s,phi_s,500nm,600nm" and "NUM_POINTS 1" in head
    assert list(map(float, row.split(","))) == pytest.approx(
        [math.pi / 6, 0, math.pi / 3, math.pi, 3 / 8, 2 / 8]
    )
    assert "1 result(s) of geometries that lack a wavelength" in "".join(head)


@pytest.mark.parametrize(
    ("measurand", "unit"),
    [
        ("brdf", r"\steradian\tothe{-1}"),
        ("btdf", r"\steradian\tothe{-1}"),
        ("reflectance", r"\one"),
    ],
)
def test_dcc_gives_expanded_uncertainties_with_their_factor(dcc_schema, measurand, unit):
    dcc_schema.assertValid(root := dcc_of(made_run(["30:-30"], value=0.2, measurand=measurand)))
    assert column(root, measurand) == ["0.2"] and column(root, "phi_r") == ["180.0"]
    assert column(root, measurand, "si:unitXMLList") == [unit]
    parts = ("uncertainty", "coverageFactor", "coverageProbability")
    numbers = [float(column(root, measurand, f"si:{part}XMLList")[0]) for part in parts]
    assert numbers == pytest.approx([0.00196, 1.96, 0.95], rel=1e-4)


@pytest.mark.parametrize("name", [AWKWARD, "白板\nVARS a,b\n]]>"])
def test_a_name_stays_text(name):
    run = made_run(["zemax"], name=name, lab={"name": name})
    run.history.identities["meter"] = "bad \x00 byte"
    assert read_back(run, "bird").sample == name
    assert dcc_of(run).findtext(".//dcc:item/dcc:name/dcc:content", namespaces=NAMES) == name
    line = " ".join(name.split())
    assert read_back(run, "astm").sample == line
    assert f"# Sample: {line}\n" in text_of(run, "zemax") and len(read_back(run, "zemax").brdf)


@pytest.mark.parametrize("format", ["bird", "dcc", "astm", "zemax"])
def test_each_file_states_its_convention_its_omissions_and_its_warnings(format):
    flags = {0: Flag.NOT_MEASURED, 1: Flag.DRIFTED}
    text = text_of(made_run(["zemax"], flags=flags, simulated=True, status="stopped"), format)
    for words in ("anticlockwise", "Left out: ", "1 point(s) without a result", "flagged drifted"):
        assert words in text
    assert all(words in text for words in ("SIMULATED", "UNFINISHED", "fluorescence"))
    assert "SIMULATED" not in text_of(made_run(["zemax"]), format)


@pytest.mark.parametrize(
    ("formats", "scan", "cause"),
    [
        ("bird astm zemax", {"measurand": "reflectance"}, "holds a reflectance"),
        ("bird astm zemax", {"measurand": "btdf"}, "holds a btdf"),
        ("bird astm zemax dcc", {"flags": {0: Flag.REFUSED}}, "no point has a result"),
        ("astm zemax", {"positions_mm": [[0, 0], [5, 0]]}, "has 2 positions"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_before_anything_is_written(
    tmp_path, formats, scan, cause
):
    path, out = saved(made_run(**scan), tmp_path / "run.h5"), tmp_path / "old.txt"
    out.write_text("kept")
    for format in formats.split():
        outcome = cli("export", path, "--format", format, "--out", out)
        assert outcome.status == 2 and cause in outcome.err and out.read_text() == "kept"


def test_astm_refuses_what_a_table_of_readings_can_mix():
    run = made_run(["0:45", "45:0"], polarization="s")
    run.results.points.wavelength_nm[1] = 600
    with pytest.raises(RefusedError, match="different wavelengths"):
        text_of(run, "astm")
    run.results.points.polarization[1] = "p"
    with pytest.raises(RefusedError, match="mixes polarizations"):
        text_of(run, "astm")
