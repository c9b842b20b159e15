"""Files written for release 0.1.0 stay valid: every key, and every value that has a name."""

import math

import pytest

import gonio

# With the number of points in each one's example scan.
PRESETS = {
    "rosi": 14,
    "ptb": 42,
    "csic-absolute": 9,
    "csic": 63,
    "cnam": 8,
    "cmi": 6,
    "msl": 5,
    "metas": 9,
    "aalto": 8,
    "leuven": 42,
    "sp": 4,
}
# With the bounds of the radiance factor at 0:45 and 550 nm.
SAMPLES = {
    "ptfe": (0.95, 1.05),
    "grey-ptfe": (0.45, 0.55),
    "white-ceramic": (0.7, 1),
    "red-ceramic": (0.01, 0.3),
    "blue-ceramic": (0.01, 0.3),
    "satin": (0.5, 1.1),
    "mirror": (-0.001, 0.001),
    "black": (0.005, 0.05),
    "lambertian": (0.989, 0.991),
    "diffuser": (0.499, 0.501),
    "fluorescent-tile": (0.7, 1),
    "aluminium-facets": (0, 0.001),
}
EFFECTS = [
    *("noise", "drift", "non-linearity", "gain-ratio", "solid-angle", "view-factor"),
    *("aperture-averaging", "centring", "detector-uniformity", "alignment", "angle-repeatability"),
    *("sample-alignment", "slopes", "wavelength", "bandwidth", "stray-light", "polarization"),
    *("fluorescence", "attenuator", "sample-uniformity", "reproducibility", "reference"),
]


@pytest.fixture
def edit(user_folder):
    def replace(name, old, new):
        text = (user_folder / name).read_text("utf-8")
        assert old in text
        (user_folder / name).write_text(text.replace(old, new), "utf-8")

    return replace


@pytest.fixture
def checked(command, user_folder):
    """The answer of `gonio check` for a scan that `run` would measure."""

    def check(scan="one.toml", bench="under.toml"):
        found = command("check", scan, "--bench", bench, "--json").json()
        assert found["ok"]
        return found

    return check


@pytest.fixture
def measured(command, user_folder):
    def measure(scan="one.toml", bench="under.toml"):
        command("run", scan, "--bench", bench, "--out", "run.h5", "--simulate", "--ideal")
        return gonio.open_run("run.h5")

    return measure


# Bench files


def test_the_presets_keep_their_names(command):
    assert set(command("benches").out.split()) >= set(PRESETS)


@pytest.mark.parametrize(("name", "points"), PRESETS.items())
def test_a_copy_of_a_preset_and_its_scan(checked, copy_of_files, name, points):
    """Between them they have every `method` and every kind of goniometer."""
    folder = copy_of_files("presets")
    found = checked(folder / "scans" / f"{name}.toml", folder / "benches" / f"{name}.toml")
    assert (found["points"], found["refused"], found["warnings"]) == (points, [], [])


def test_every_key_of_an_under_illuminated_bench(measured):
    """A run, since only a driver reads its options."""
    run = measured()
    assert run["radiance_factor"][0] == pytest.approx(0.99, abs=0.03)
    assert any("own_factor" in line.input for line in run.budget(0))


def test_every_key_of_an_over_illuminated_bench_and_of_a_scan(command, measured):
    run = measured("every-scan-key.toml", "over.toml")
    assert run["wavelength_nm"].tolist() == [560, 550]
    assert run["radiance_factor"] == pytest.approx([0.5, 0.5], abs=0.01)
    effects = {line.effect for line in run.budget(0)}
    assert effects >= {"polarization", "fluorescence", "sample-uniformity"}
    examined = command("doctor", "--bench", "over.toml", "--simulate", status=None).out
    assert ("spectrometer" in examined, "led_supply" in examined) == (True, True)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"aperture-and-spot"', '"aperture"'),
        ('"aperture-and-spot"', '"none"'),
        ('\ndistribution = "normal"', '\ndistribution = "rectangular"'),
        ('\ndistribution = "normal"', '\ndistribution = "triangular"'),
        ('\ndistribution = "normal"', '\ndistribution = "arcsine"'),
        ('kind = "supercontinuum"', 'kind = "xenon"'),
        ('kind = "silicon"', 'kind = "ingaas"'),
        ('kind = "silicon"', 'kind = "photomultiplier"'),
        ('room_input = "B"', 'room_input = "A"'),
        ('door_input = "C"', 'door_input = "D"'),
        ("grating = 2\nfilter = 2", "grating = 4\nfilter = 6"),
        ("simulated = false", 'simulated = true\nclock = "tcp://127.0.0.1:5000"'),
    ],
    ids=lambda text: " ".join(text.split()),
)
def test_the_other_values_in_a_bench_file(checked, edit, old, new):
    edit("under.toml", old, new)
    assert checked()["warnings"] == []


def test_every_form_of_address(checked, edit):
    """`gonio check` connects to nothing."""
    addresses = {
        "arm": "tcp://127.0.0.1:11000",
        "stages": "COM4",
        "monochromator": "/dev/ttyUSB0",
        "chopper": "socket://127.0.0.1:5001",
        "receiver": "GPIB0::8::INSTR",
        "monitor": "ASRL5::INSTR",
        "thermometer": "TCPIP::127.0.0.1::7777::SOCKET",
    }
    for name, address in addresses.items():
        header = f"[instruments.{name}]\n"
        edit("under.toml", header, f'{header}address = "{address}"\n')
    assert checked()["warnings"] == []


def test_the_keys_for_a_driver_of_ones_own(checked, edit):
    own = 'driver = "acme:Array"\nsimulator = "acme:ArraySimulator"\nchannels_nm = [350, 800]'
    edit("over.toml", 'driver = "cs2000"', own)
    edit("over.toml", 'driver = "esp301"', 'driver = "acme:Stages"\nsimulator = "esp301"')
    assert checked(bench="over.toml")["warnings"] == []


def test_a_component_can_cover_each_effect(checked, user_folder):
    with (user_folder / "under.toml").open("a") as file:
        for number, effect in enumerate(EFFECTS):
            file.write(f'[[components]]\nname = "c{number}"\nu = 0\ncovers = "{effect}"\n')
    assert checked()["warnings"] == []


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("under.toml", "u_centring_mm", "u_centering_mm"),
        ("under.toml", "spin_up_s", "spinup_s"),
        ("under.toml", '"aperture-and-spot"', '"everything"'),
        ("one.toml", "readings", "reedings"),
        ("one.toml", '"ptfe"', '"marble"'),
    ],
)
def test_an_unknown_key_or_value_is_refused(command, edit, name, old, new):
    """So a file that is accepted has none."""
    edit(name, old, new)
    options = ("--bench", "under.toml", "--out", "run.h5", "--simulate")
    assert name in command("run", "one.toml", *options, status=2).err


# Scan files


@pytest.mark.parametrize(
    ("keys", "geometry", "points"),
    [
        ('quantity = "specular"', "6/-6", 1),
        ('quantity = "btdf"', "0,0:150,0", 1),
        ('polarization = "s"', "0:45", 1),
        ('polarization = "p"', "0:45", 1),
        ('order = "as-listed"', "0:45", 1),
        ('refused = "skip"', "0:45", 1),
        ('slopes = "measure"', "0:45", 1),
        ('slopes = "none"', "0:45", 1),
        ("positions_mm = [[0, 0], [5, 0]]", "0:45", 2),
        ("positions_mm = { step = 5, radius = 5 }", "0:45", 5),
    ],
)
def test_the_other_values_in_a_scan_file(checked, edit, keys, geometry, points):
    edit("one.toml", '"0:45"', f'"{geometry}"\n{keys}')
    assert checked()["points"] == points


def test_every_way_to_write_a_geometry(measured, edit):
    written = '["0:45", "0/45", "30/-6", "45,0:45,90", "(45°, 0°):(45°, 90°)", [45, 0, 45, 90], '
    edit("one.toml", '"0:45"', written + '"angles.csv"]')
    run = measured(bench="cnam")
    angles = list(zip(*(run[k] for k in ("theta_i", "phi_i", "theta_r", "phi_r")), strict=True))
    plain, turned = (0, 0, 45, 0), (45, 0, 45, 90)
    assert angles == [plain, plain, (30, 0, 6, 180), turned, turned, turned, plain, turned]


@pytest.mark.parametrize(
    ("entry", "count"),
    [
        ("basic-2023", 5),
        ("astm-e2539", 8),
        ("in-plane", 32),
        ("in-plane(theta_i=[15, 45], phi_i=90, gap=10, start=-60, stop=60, step=30)", 10),
        ("hemisphere", 96),
        ("hemisphere(theta_i=45, phi_i=90, gap=10, step=30, phi_step=90, max=60)", 9),
        ("hemisphere(theta_i=45, n=7, max=60)", 7),
        ("zemax", 96),
        ("zemax(theta_i=15, phi_i=0, gap=8, step=20, azimuth_step=90, radial_max=40, max=80)", 9),
    ],
)
def test_the_named_sets(command, edit, entry, count):
    """On a bench that is quick to check; it need not reach them all."""
    edit("one.toml", '"0:45"', f'"{entry}"')
    outcome = command("check", "one.toml", "--bench", "aalto", "--json", status=None)
    assert outcome.out, outcome.err
    assert outcome.json()["points"] == count


@pytest.mark.parametrize("name", SAMPLES)
def test_the_built_in_samples(measured, edit, name):
    edit("one.toml", '"ptfe"', f'"{name}"')
    low, high = SAMPLES[name]
    assert low < measured(bench="cnam")["radiance_factor"][0] < high


def test_every_key_of_a_reference(checked, edit, user_folder):
    assert checked("every-reference-key.toml", "csic")["points"] == 1
    (user_folder / "two-samples.csv").write_text("wavelength_nm,white\n400,0.31\n700,0.32\n")
    edit("every-reference-key.toml", '"radiance_factor"', '"brdf"')
    edit("every-reference-key.toml", 'geometry = "0:45"', 'geometry = "same"')
    assert checked("every-reference-key.toml", "csic")["points"] == 1


# Calibration records and campaigns


def test_every_key_of_a_record(command, checked, edit, user_folder):
    command("evaluate", "readings.csv", "--bench", "under.toml", "--out", "a.h5")
    edit("under.toml", "calibrations = []", 'calibrations = ["record.toml"]')
    assert checked()["warnings"] == []
    options = ("--bench", "under.toml", "--scan", "one.toml", "--out", "b.h5")
    command("evaluate", "readings.csv", *options)
    ratio = gonio.open_run("b.h5")["brdf"][0] / gonio.open_run("a.h5")["brdf"][0]
    assert ratio == pytest.approx((660 / 657.57) ** 2 * 1.0002 / 1.001, rel=3e-4)


def test_every_key_of_a_campaign(command, user_folder):
    assert "standard" in command("campaign", "campaign.toml", "--check", "--simulate").out
    assert not list(user_folder.glob("weekend/*.h5"))
    command("campaign", "campaign.toml", "--simulate", "--seed", 1, "--ideal", "--fault", "split")
    assert {path.name for path in (user_folder / "weekend").iterdir()} >= {
        *("01-standard.h5", "02-one-1.h5", "02-one-2.h5", "02-one.h5", "03-one.h5"),
        *("04-one.h5", "summary.txt", "campaign.json"),
    }


@pytest.mark.parametrize(
    ("quantity", "scan"),
    [
        ("radiance_factor", '"0:45"'),
        ("reflectance", '"6/-6"\nquantity = "specular"'),
        ("btdf", '"0,0:150,0"\nquantity = "btdf"'),
    ],
    ids=["radiance_factor", "reflectance", "btdf"],
)
def test_the_quantities_of_a_check_standard(command, edit, user_folder, quantity, scan):
    edit("one.toml", '"0:45"', scan)
    check = f'check = {{ value = 0.3, quantity = "{quantity}", u_rel = 0.01 }}'
    text = f'bench = "under.toml"\nout = "runs"\n[[scans]]\nscan = "one.toml"\n{check}\n'
    (user_folder / "c.toml").write_text(text)
    assert "White tile" in command("campaign", "c.toml", "--check", "--simulate").out


# Tables


def test_every_column_of_a_table_of_readings(command, user_folder):
    command("evaluate", "readings.csv", "--bench", "rosi", "--out", "run.h5")
    run = gonio.open_run("run.h5")
    expected = 5e-4 * 657.57**2 / (1128.636 * math.cos(math.pi / 4))
    assert run["brdf"] == pytest.approx([expected], rel=2e-3)
    assert (list(run["polarization"]), run.simulated) == (["s"], False)


@pytest.mark.parametrize(
    ("angles", "options", "column"),
    [("6,-6", ["--quantity", "specular"], "reflectance"), ("0,150", [], "btdf")],
)
def test_readings_of_the_other_quantities(command, user_folder, angles, options, column):
    rows = f"incident,,,550,1\nreflected,{angles},550,0.001\nincident,,,550,1\n"
    (user_folder / "t.csv").write_text("role,theta_i,theta_r,wavelength_nm,signal\n" + rows)
    command("evaluate", "t.csv", "--bench", "rosi", "--out", "run.h5", *options)
    (row,) = command("export", "run.h5", "--format", "results").rows()
    assert 0 < float(row[f"u_{column}"]) < float(row[column])


HEAD = "theta_i,phi_i,theta_r,phi_r,wavelength_nm"
# Each gives a radiance factor of 0.9 at 0:45 and 550 nm, with u = 1 %.
CERTIFICATES = {
    "U and k": "wavelength_nm,reflectance,U,k\n500,0.9,0.018,2\n600,0.9,0.018,2\n",
    "u": "wavelength_nm,radiance_factor,u\n500,0.9,0.009\n600,0.9,0.009\n",
    "u_rel": "wl\tvalue\tu_rel\n500\t0.9\t0.01\n600\t0.9\t0.01\n",
    "u(R)": "λ / nm|R|u(R)\n500|0.9|0.009\n600|0.9|0.009\n",
    "percent": "Wellenlänge;R [%];U (%) (k=2)\n500;90,0;1,8\n600;90,0;1,8\n",
    "title": "# k=2\nWavelength (µm),β,uncertainty\n0.5,0.9,0.018\n0.6,0.9,0.018\n",
    "relative": "wavelength_nm,value,U (% rel.),k\n500,0.9,2,2\n600,0.9,2,2\n",
    "BRDF table": f"{HEAD},brdf,u_brdf,polarization\n"
    f"0,0,45,0,550,{0.9 / math.pi},{0.009 / math.pi},unpolarized\n",
}


@pytest.mark.parametrize("form", CERTIFICATES)
def test_certificates_and_relative_readings(command, edit, user_folder, form):
    (user_folder / "white.csv").write_text(CERTIFICATES[form], "utf-8")
    reference = 'quantity = "radiance_factor"\ngeometry = "0:45"\n'
    edit("relative.toml", '[scan]\ngeometries = "0:45"\nwavelengths_nm = [550, 560]\n', "")
    edit("relative.toml", "readings = 3\n", "")
    edit("relative.toml", reference, "" if form == "BRDF table" else reference)
    options = ("--bench", "sp", "--scan", "relative.toml", "--out", "run.h5")
    command("evaluate", "relative-readings.csv", *options)
    run = gonio.open_run("run.h5")
    assert run["radiance_factor"] == pytest.approx([0.45])
    parts = [line.contribution for line in run.budget(0) if line.effect == "reference"]
    assert math.hypot(*parts) == pytest.approx(0.01)


@pytest.mark.parametrize("column", ["value", "brdf", "radiance_factor", "reflectance", "btdf"])
def test_every_column_of_comparison_data(command, user_folder, column):
    angles = "0,0,150,0" if column == "btdf" else "45,0,45,180"
    labs = [("A", 0.2, "yes"), ("B", 0.22, "yes"), ("C", 0.3, "no"), ("D", 0.3, "false")]
    rows = [f"{lab},Tile,{angles},550,s,{x},0.01,{on}" for lab, x, on in [*labs, ("E", 0.3, 0)]]
    header = f"lab,sample,{HEAD},polarization,{column},u,include"
    (user_folder / "t.csv").write_text("\n".join([header, *rows]))
    (found,) = command("compare", "t.csv", "--method", "weighted-mean", "--json").json()
    assert found["reference"] == pytest.approx(0.21)
    assert [each["lab"] for each in found["labs"]] == list("ABCDE")
    assert (found["group"]["sample"], found["group"]["polarization"]) == ("Tile", "s")
