"""Real certificates, with values as their files print them, and uncertainty columns."""

import pytest

from gonio.errors import RefusedError
from gonio.tables import has_angles, read_spectrum

CERTIFICATES = {
    "SRS-99-010-99AA02-0318-9710.txt": (2251, {250: 0.9540, 550: 0.9888, 2500: 0.9404}),
    "Spectralon_Num4.txt": (2151, {350: 0.9878, 550: 0.9898, 2500: 0.9316}),
    "c7101904_specchioformat.txt": (2251, {250: 0.931984, 550: 0.992377, 2500: 0.907245}),
    "CP_SAM_8166_RADCAL_20250613131352.TXT": (136, {350: 0.974, 360: 0.982, 1700: 0.949}),
}


def certificate(data, start):
    (path,) = (data / "certificates").glob(f"{start}*")
    return read_spectrum(path.read_bytes(), path.name)


@pytest.mark.parametrize("name", CERTIFICATES)
def test_certificate(data, name):
    count, expected = CERTIFICATES[name]
    spectrum = certificate(data, name)
    values = dict(zip(spectrum.wavelength_nm, spectrum.value, strict=True))
    assert len(values) == count
    assert {nm: values[nm] for nm in expected} == expected
    assert spectrum.geometry_hint is None
    assert not has_angles((data / "certificates" / name).read_bytes(), name)


def test_a_spike_is_pointed_out_and_kept(data):
    spectrum = certificate(data, "SRS")
    assert "a spike above 1 at 919 to 920 nm, up to 1.0434" in spectrum.notes
    assert spectrum.value.max() == 1.0434


def test_an_unnamed_uncertainty_has_no_k(data):
    spectrum = certificate(data, "Spectralon")
    assert spectrum.uncertainty[[0, 251, 1151, 1851]].tolist() == [0.0053, 0.0049, 0.0088, 0.032]
    assert spectrum.k is None


def test_frm4soc_uncertainty_is_relative_and_expanded(data):
    spectrum = certificate(data, "CP_SAM")
    assert spectrum.uncertainty[[0, -1]] == pytest.approx([0.974 * 0.0117, 0.949 * 0.0047])
    assert spectrum.k == 2


def test_every_tile(data):
    content = (data / "tiles" / "RepresentativeBCRA.csv").read_bytes()
    header, *rows = (line.split(",") for line in content.decode().splitlines())
    assert len(header) == 13
    for at, tile in enumerate(header[1:], 1):
        spectrum = read_spectrum(content, "tiles", tile.upper())
        assert spectrum.wavelength_nm.tolist() == list(range(380, 731, 10))
        assert spectrum.value.tolist() == [float(row[at]) for row in rows]
    with pytest.raises(RefusedError, match="choose one as `column`: Black, Deep Grey"):
        read_spectrum(content, "tiles")
    with pytest.raises(RefusedError, match="did you mean 'Deep Grey'"):
        read_spectrum(content, "tiles", "Deep Gray")


@pytest.mark.parametrize(
    ("table", "uncertainty", "k"),
    [
        ("nm,R,u\n500,0.5,0.002", 0.002, 1),
        ("nm,R,u(R)\n500,0.5,0.002", 0.002, 1),
        ("nm,R,U\n500,0.5,0.002", 0.002, None),
        ("nm,R,Uncertainty\n500,0.5,0.002", 0.002, None),
        ("nm,R,U,k\n500,0.5,0.002,2.1", 0.002, 2.1),
        ("nm,R,U (k = 2)\n500,0.5,0.002", 0.002, 2),
        ("nm,R,u (k=2)\n500,0.5,0.002", 0.002, 2),
        ("Uncertainties for k=2\nnm,R,U\n500,0.5,0.002", 0.002, 2),
        ("Uncertainties for k=2\nnm,R,uncertainty\n500,0.5,0.002", 0.002, 2),
        ("nm,R,U (95 %)\n500,0.5,0.002", 0.002, None),
        ("nm,R,u (95 %)\n500,0.5,0.002", 0.002, None),
        ("nm,R,u (2σ)\n500,0.5,0.002", 0.002, 2),
        ("nm,R,+/-\n500,0.5,0.002", 0.002, None),
        ("nm,R (%),u (fraction)\n500,50,0.002", 0.002, 1),
        ("Customers get k=2\nnm,R,u (k=1)\n500,0.5,0.002", 0.002, 1),
        ("nm,R,U95%\n500,0.5,0.002", 0.002, None),
        ("nm;R;Uncertainty (k=2, 95.45 %)\n500;0.5;0.002", 0.002, 2),
        ("nm,Spectralon 50%,u\n500,0.5,0.002", 0.002, 1),
        ("nm,R,Relative standard uncertainty\n500,0.5,0.002", 0.001, 1),
        ("nm,R,u_rel\n500,0.5,0.002", 0.001, 1),
        ("nm,R,U (%)\n500,0.5,0.2", 0.001, None),
        ("nm,R (%),U (%)\n500,50,0.2", 0.002, None),
        ("nm,R (%),U (% rel.)\n500,50,0.2", 0.001, None),
        ("nm,R (%),Rel. uncertainty (%)\n500,50,0.2", 0.001, None),
        ("nm,R (%),Rel. unc. (%)\n500,50,0.2", 0.001, None),
        ("nm,R (%),Expanded uncertainty (k=2)\n500,50,0.2", 0.002, 2),
    ],
)
def test_uncertainty_columns(table, uncertainty, k):
    spectrum = read_spectrum(table.encode(), "grey.csv")
    assert (spectrum.value[0], spectrum.k) == (0.5, k)
    assert spectrum.uncertainty == pytest.approx([uncertainty])


@pytest.mark.parametrize(
    ("title", "hint"),
    [
        ("8°/Hemispherical Spectral Reflectance", "8/h"),
        ("Geometry: 8°/h", "8/h"),
        ("8:di", "8/d"),
        ("d/8", "d/8"),
        ("Gerichtet-hemisphärisch", "hemispherical"),
        ("Directional-hemispherical reflectance", "hemispherical"),
        ("8/h, traceable to a 0/45 scale", "8/h"),
        ("Radiance factor 0°/45°", "0:45"),
        ("45a:0", "45:0"),
        ("Measured 2024/8/12 at 10:45:00", None),
    ],
)
def test_geometry_hint(title, hint):
    assert read_spectrum(f"{title}\nnm,R\n500,0.9".encode(), "c").geometry_hint == hint


def test_geometry_in_a_header_or_a_column():
    for table in (
        "nm,Reflectance (8°/h)\n500,0.9",
        "nm,R_8_h\n500,90",
        "nm,R,geometry\n500,0.9,8/h",
    ):
        assert read_spectrum(table.encode(), "c").geometry_hint == "8/h"
        assert not has_angles(table.encode(), "c")


def test_a_hemispherical_geometry_is_pointed_out():
    def noted(title):
        return "not the same as 0:45" in read_spectrum(title + b"\nnm,R\n500,0.9", "c").notes[-1]

    assert noted(b"Geometry 8/h")
    assert not noted(b"Geometry 0/45")


@pytest.mark.parametrize(
    ("header", "hint"), [("BRDF (1/sr)", "brdf"), ("β", "radiance_factor"), ("Tile 3", None)]
)
def test_quantity_hint(header, hint):
    assert read_spectrum(f"nm,{header}\n500,0.3".encode(), "c").quantity_hint == hint


@pytest.mark.parametrize(
    ("table", "doubt"),
    [("nm,R (%)\n500,0.98", "not fractions"), ("nm,R,u\n500,0.98,0.3", "a tenth of the value")],
)
def test_unlikely_sizes_are_pointed_out(table, doubt):
    assert doubt in read_spectrum(table.encode(), "c").notes[-1]


def test_a_spectrum_that_is_no_reflectance():
    spectrum = read_spectrum(b"400,-0.2\n500,80\n600,9000", "lamp", fraction=False)
    assert spectrum.value.tolist() == [-0.2, 80, 9000]


@pytest.mark.parametrize("header", ["µm\t(vacuum)", "(vacuum)\tµm"])
def test_a_tab_may_stand_between_a_unit_and_a_remark(header):
    spectrum = read_spectrum(f"{header},R\n0.4,0.9\n0.5,0.8\n".encode(), "white.csv")
    assert spectrum.wavelength_nm.tolist() == [400, 500]
    assert "wavelengths converted from μm to nm" in spectrum.notes
