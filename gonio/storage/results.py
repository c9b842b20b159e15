"""Results and their budgets in a run file, so that opening one never changes a number."""

from dataclasses import fields
from typing import Any

import numpy as np

from gonio.model.flags import Flag
from gonio.model.points import Points
from gonio.model.quantities import Quantity
from gonio.model.results import Results
from gonio.storage import nexus
from gonio.storage.nexus import Group
from gonio.uncertainty.budget import Budget, Component
from gonio.uncertainty.inputs import Input
from gonio.uncertainty.montecarlo import MonteCarlo

_DESCRIBED = ("name", "unit", "type", "distribution", "effect", "scope")
_PER_ENTRY = ("value", "u", "dof")
_ANGLES = ("theta_i", "phi_i", "theta_r", "phi_r")


def write_results(entry: Group, results: Results) -> None:
    table = results.columns() | {"not_evaluated": results.missing_words()}
    table["time_s"] = results.time_s
    stored = nexus.group(entry, "results")
    stored.attrs["measurand"] = results.measurand
    for name, budget in results.budgets.items():
        table |= {name: budget.value, f"u_{name}": budget.u}
    nexus.write(stored, table)
    _write_plot(entry, results.quantity, table)
    _write_budgets(nexus.group(entry, "budget"), results.budgets)
    if drawn := results.monte_carlo:
        values = {each.name: getattr(drawn, each.name) for each in fields(drawn)}
        nexus.write(nexus.group(entry, "monte_carlo"), values)


def _write_plot(entry: Group, quantity: Quantity, table: dict[str, Any]) -> None:
    """What NeXus viewers draw: spectra, one for each geometry, or the values over what varies."""
    name = quantity.column
    varying = [key for key in (*_ANGLES, "x_mm", "y_mm") if np.ptp(table[key])]
    wavelength_nm, value = table["wavelength_nm"], table[name]
    width = len(np.unique(wavelength_nm))
    shape: tuple[int, ...] = (len(value),)
    axes = {varying[0]: table[varying[0]]} if len(varying) == 1 else {"point": table["point"]}
    if width > 1 and not varying:
        axes = {"wavelength": wavelength_nm}
    elif width > 1:
        axes = {"point": table["point"]}
        if np.array_equal(np.tile(wavelength_nm[:width], len(value) // width), wavelength_nm):
            shape = (len(value) // width, width)
            axes = {"geometry": np.arange(shape[0]), "wavelength": wavelength_nm[:width]}
    data = nexus.group(entry, "data", "NXdata")
    signals = {name: value.reshape(shape), f"{name}_errors": table[f"u_{name}"].reshape(shape)}
    nexus.write(data, signals | axes)
    data.attrs.update(signal=name, axes=list(axes))
    units = {"wavelength": "nm", "x_mm": "mm", "y_mm": "mm"} | dict.fromkeys(_ANGLES, "degree")
    units |= dict.fromkeys(signals, quantity.ascii_unit)
    for key in data:
        if key in units:
            data[key].attrs["units"] = units[key]
    entry.attrs["default"] = "data"


def _write_budgets(group: Group, budgets: dict[str, Budget]) -> None:
    inputs = {p.quantity.name: p.quantity for b in budgets.values() for p in b.components}
    numbers, quantities = {name: at for at, name in enumerate(inputs)}, list(inputs.values())
    table = nexus.group(group, "inputs")
    nexus.write(
        table, {key: np.array([getattr(q, key) for q in quantities], object) for key in _DESCRIBED}
    )
    nexus.write(table, {"entries": np.array([len(q.u) for q in quantities], dtype=int)})
    kinds = [
        "" if q.correlation is None else "full" if q.fully_correlated else "matrix"
        for q in quantities
    ]
    nexus.write(table, {"correlation": np.array(kinds, dtype=object)})
    entries = nexus.group(group, "entries")
    nexus.write(
        entries, {k: np.concatenate([[], *(getattr(q, k) for q in quantities)]) for k in _PER_ENTRY}
    )
    labels, matrices = nexus.group(group, "labels"), nexus.group(group, "correlations")
    for number, quantity in enumerate(quantities):
        if quantity.labels is not None:
            nexus.write(labels, {f"input_{number}": quantity.labels})
        if isinstance(quantity.correlation, np.ndarray):
            nexus.write(matrices, {f"input_{number}": quantity.correlation})
    outputs = nexus.group(group, "outputs")
    for name, budget in budgets.items():
        output, parts = nexus.group(outputs, name), budget.components
        nexus.write(output, {"input": np.array([numbers[p.quantity.name] for p in parts], int)})
        shape = (len(parts), len(budget.value))
        for key, dtype in (("entry", np.int32), ("sensitivity", float)):
            # Row by row, and quickly packed: these are most of a large run.
            chunked = shape[0] * shape[1] > 20_000
            packed = {"compression": "gzip", "compression_opts": 1, "chunks": (1, shape[1])}
            rows = [getattr(part, key) for part in parts]
            if not chunked:
                output.create_dataset(key, data=np.array(rows, dtype).reshape(shape))
                continue
            dataset = output.create_dataset(key, shape, dtype, shuffle=True, **packed)
            for row, values in enumerate(rows):
                dataset[row] = values


def read_results(entry: Group, points: Points) -> Results | None:
    if "results" not in entry:
        return None
    stored, inputs = entry["results"], _read_inputs(entry["budget"])
    budgets = {}
    for name, output in entry["budget/outputs"].items():
        rows = zip(output["input"][()], output["entry"][()], output["sensitivity"][()], strict=True)
        parts = (Component(inputs[n], index.astype(np.intp), slope) for n, index, slope in rows)
        budgets[name] = Budget(stored[name][()], tuple(parts))
    flags = nexus.read(stored["flags"]).tolist()
    values = {words: int(Flag.of(words)) for words in set(flags)}
    missing, kind = np.unique(nexus.read(stored["not_evaluated"]), return_inverse=True)
    effects = dict.fromkeys(" ".join(sorted(missing, key=len, reverse=True)).split())
    return Results(
        points.take(slice(len(flags))),
        stored.attrs["measurand"],
        budgets,
        np.array([values[words] for words in flags], dtype=np.int64),
        {e: np.array([e in words.split() for words in missing])[kind] for e in effects},
        stored["time_s"][()] if "time_s" in stored else np.full(len(flags), np.nan),
        MonteCarlo(**nexus.read_all(entry["monte_carlo"])) if "monte_carlo" in entry else None,
    )


def _read_inputs(group: Group) -> list[Input]:
    table, entries = nexus.read_all(group["inputs"]), nexus.read_all(group["entries"])
    labels, matrices = nexus.read_all(group["labels"]), nexus.read_all(group["correlations"])
    ends = np.cumsum(table["entries"])
    return [
        Input(
            **{key: table[key][number] for key in _DESCRIBED},
            **{key: entries[key][end - size : end] for key in _PER_ENTRY},
            labels=labels.get(f"input_{number}"),
            correlation=matrices.get(f"input_{number}", table["correlation"][number] or None),
        )
        for number, (size, end) in enumerate(zip(table["entries"], ends, strict=True))
    ]
