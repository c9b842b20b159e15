"""Tables of readings, as a lab's own software would write them."""

import csv
import math

import gonio

COLUMNS = ("role", "theta_i", "phi_i", "theta_r", "phi_r", "wavelength_nm", "signal")


def rows(role, signals, angles=(0, 0, 45, 0), wavelength_nm=550, **more):
    angles = ("",) * 4 if role.startswith("incident") else angles
    signals = signals if isinstance(signals, list | tuple) else [signals] * 2
    return [
        dict(zip(COLUMNS, (role, *angles, wavelength_nm, s), strict=True), **more) for s in signals
    ]


def scattered(mean, u, count=10):
    """Readings with exactly that mean and standard deviation of the mean, and no trend."""
    return [mean + (-1) ** n * u * math.sqrt(count - 1) for n in range(count)]


def bracket(ratio, angles=(0, 0, 45, 0), wavelength_nm=550, side="incident", **more):
    incident = rows(side, 1.0, (0, 0, 45, 0), wavelength_nm, **more)
    return [*incident, *rows("reflected", ratio, angles, wavelength_nm, **more), *incident]


def write_table(folder, table):
    path = folder / f"readings{len(list(folder.glob('readings*.csv')))}.csv"
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in table for key in row)))
        writer.writeheader()
        writer.writerows(table)
    return path


def evaluated(folder, table, bench="rosi", **options):
    path = write_table(folder, table)
    return gonio.evaluate(path, path.with_suffix(".h5"), bench=bench, **options)


def part(run, *prefixes, point=0):
    """The relative uncertainty from the inputs whose names begin so."""
    lines = [line for line in run.budget(point) if line.input.startswith(prefixes)]
    assert lines, f"no input begins with {prefixes}"
    return math.hypot(*(line.contribution for line in lines))
