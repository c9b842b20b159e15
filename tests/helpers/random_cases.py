"""Scans drawn at random from all presets and built-in samples, with default settings."""

from typing import NamedTuple

import numpy as np

import gonio
from gonio.config.presets import load_bench, preset_names
from gonio.simulators.optics import BUILT_IN_NAMES, built_in

from helpers.running import STANDARD

GLOSSY = ("satin", "aluminium-facets")
CERTIFIED_NM = (380, 780)


class Case(NamedTuple):
    bench: str
    scan: dict

    def __str__(self):
        settings, nm = self.scan["scan"], self.scan["scan"]["wavelengths_nm"]
        spectrum = f"{nm[0]}" if len(nm) == 1 else f"{nm[0]} to {nm[-1]} by {nm[1] - nm[0]}"
        standard = self.scan.get("reference", {}).get("name", "")
        names = [self.bench, self.scan["sample"]["name"], *settings["geometries"], f"{spectrum} nm"]
        return " ".join([*names, standard]).strip()


def write_tables(folder):
    """Write the certificate of a red standard, and the fluorescent tile's table."""
    rows = [f"{nm},{0.06 + 0.7 / (1 + np.exp((595 - nm) / 15)):.6f}" for nm in range(370, 791, 2)]
    (folder / "red.csv").write_text("\n".join(["wavelength_nm,radiance_factor", *rows]))
    exciting, emitted, table = built_in("fluorescent-tile").fluorescence_table()
    rows = [
        f"{ex},{em},{table[row, column]}"
        for row, ex in enumerate(exciting)
        for column, em in enumerate(emitted)
    ]
    (folder / "glow.csv").write_text("\n".join(["excitation_nm,emission_nm,value", *rows]))


def draw_cases(count, seed, folder):
    """Return cases that their benches can measure. Their tables are written into the folder."""
    write_tables(folder)
    random, cases = np.random.default_rng(seed), []
    while len(cases) < count:
        bench = load_bench(str(random.choice(preset_names())))
        sample = str(random.choice(BUILT_IN_NAMES))
        if sample == "mirror" and bench.is_relative:
            continue
        while not gonio.check(scan := _draw_scan(random, bench, sample, folder), bench).ok:
            pass
        cases.append(Case(bench.name, scan))
    return cases


def _draw_scan(random, bench, name, folder):
    sample = {"name": name, "simulate": name, "size_mm": 75, "thickness_mm": 10}
    geometries = [_draw_geometry(random, bench, name) for _ in range(random.integers(1, 4))]
    settings = {"geometries": geometries, "wavelengths_nm": _draw_wavelengths(random, bench)}
    scan = {"sample": sample, "scan": settings}
    if name == "mirror":
        settings["quantity"] = "specular"
    if name == "fluorescent-tile":
        # No reading of a scan can reveal fluorescence, so its owner has to say so.
        can_correct = bench.monochromatic_source or all(s.spectrum for s in bench.sources.values())
        sample |= (
            {"fluorescence": str(folder / "glow.csv")} if can_correct else {"fluorescent": True}
        )
    if bench.is_relative:
        flat = {"name": "flat standard", "certificate": str(STANDARD), "k": 2}
        red = {"name": "red standard", "certificate": str(folder / "red.csv"), "u_rel": 2e-3}
        scan["reference"] = flat if random.random() < 0.5 else red
        scan["reference"] |= {"quantity": "radiance_factor", "geometry": "0:45"}
    return scan


def _draw_geometry(random, bench, sample):
    theta_i, theta_r = (int(each) for each in random.integers(0, 71, 2))
    in_plane = bench.goniometer.kind == "in-plane" or random.random() < 0.5
    phi_r = int(random.choice([0, 180]) if in_plane else random.integers(1, 360))
    if sample == "mirror":
        theta_r, phi_r = theta_i, 180
    elif sample in GLOSSY and random.random() < 0.7:  # on the lobe, where such samples are measured
        theta_r = abs(theta_i + int(random.integers(-20, 21)))
        phi_r = 180 if in_plane else 180 + int(random.integers(-20, 21))
    return f"{theta_i},0:{theta_r},{phi_r}"


def _draw_wavelengths(random, bench):
    """Return one wavelength, a coarse spectrum or a fine one, anywhere in the bench's range."""
    ends_nm = [end for band in bench.bands for end in band.range_nm]
    low, high = int(min(ends_nm)), int(max(ends_nm))
    if bench.is_relative:
        low, high = max(low, CERTIFIED_NM[0]), min(high, CERTIFIED_NM[1])
    if high > 1000 and random.random() < 0.5:  # the colours are in the visible
        high = 800
    kind = random.choice(["single", "coarse", "fine"])
    if kind == "single":
        return [int(random.integers(low, high + 1))]
    step = int(random.choice([20, 25, 50, 100] if kind == "coarse" else [1, 2, 5, 10]))
    count = min(int(random.integers(3, 10)), (high - low) // step + 1)
    start = int(random.integers(low, high - (count - 1) * step + 1))
    return list(range(start, start + count * step, step))
