"""The results and their uncertainty budgets in a run file.

Both are stored in full, so that opening a run evaluates nothing and no later version of gonio
changes a number.
"""

from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gonio.model.flags import Flag
from gonio.model.points import Points
from gonio.model.quantities import Quantity
from gonio.model.results import EFFECT_COLUMNS, Results
from gonio.storage import nexus
from gonio.storage.nexus import Group
from gonio.uncertainty.budget import Budget, Component
from gonio.uncertainty.inputs import Input
from gonio.uncertainty.montecarlo import MonteCarlo

_INPUT_TEXTS = ("name", "unit", "type", "distribution", "effect", "scope")
_INPUT_ARRAYS = ("value", "u", "dof")
_ANGLES = ("theta_i", "phi_i", "theta_r", "phi_r")
_COMPRESS_ABOVE_VALUES = 20_000


def write_results(entry: Group, results: Results) -> None:
    """Write the results table, the default plot, the budgets and any Monte Carlo results."""
    table = results.columns() | results.effect_columns()
    table["time_s"] = results.time_s
    stored = nexus.group(entry, "results")
    stored.attrs["measurand"] = results.measurand
    for name, budget in results.budgets.items():
        table |= {name: budget.value, f"u_{name}": budget.u}
    nexus.write(stored, table)
    _write_default_plot(entry, results.quantity, table)
    _write_budgets(nexus.group(entry, "budget"), results.budgets)
    if monte_carlo := results.monte_carlo:
        values = {each.name: getattr(monte_carlo, each.name) for each in fields(monte_carlo)}
        nexus.write(nexus.group(entry, "monte_carlo"), values)


def _write_default_plot(entry: Group, quantity: Quantity, table: dict[str, Any]) -> None:
    """Write the NXdata group that NeXus viewers draw.

    It has a spectrum for each geometry if the points form such a grid. Otherwise it has the values
    over the one coordinate that varies, or over the points' numbers.
    """
    name = quantity.column
    varying = [key for key in (*_ANGLES, "x_mm", "y_mm") if np.ptp(table[key])]
    wavelength_nm, value = table["wavelength_nm"], table[name]
    wavelengths = len(np.unique(wavelength_nm))
    shape: tuple[int, ...] = (len(value),)
    axes = {varying[0]: table[varying[0]]} if len(varying) == 1 else {"point": table["point"]}
    if wavelengths > 1 and not varying:
        axes = {"wavelength": wavelength_nm}
    elif wavelengths > 1:
        axes = {"point": table["point"]}
        if np.array_equal(
            np.tile(wavelength_nm[:wavelengths], len(value) // wavelengths), wavelength_nm
        ):
            shape = (len(value) // wavelengths, wavelengths)
            axes = {"geometry": np.arange(shape[0]), "wavelength": wavelength_nm[:wavelengths]}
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
    """Write the inputs that all budgets share, and then each budget's sensitivities to them."""
    inputs = {
        component.quantity.name: component.quantity
        for budget in budgets.values()
        for component in budget.components
    }
    _write_inputs(group, list(inputs.values()))
    input_numbers = {name: number for number, name in enumerate(inputs)}
    outputs = nexus.group(group, "outputs")
    for name, budget in budgets.items():
        output = nexus.group(outputs, name)
        numbers = [input_numbers[component.quantity.name] for component in budget.components]
        nexus.write(output, {"input": np.array(numbers, int)})
        for key, dtype in (("entry", np.int32), ("sensitivity", float)):
            rows = [getattr(component, key) for component in budget.components]
            _write_matrix(output, key, rows, len(budget.value), dtype)


def _write_inputs(group: Group, inputs: list[Input]) -> None:
    """Write a row for each input quantity, and the entries of all of them end to end."""
    columns = {
        key: np.array([getattr(each, key) for each in inputs], object) for key in _INPUT_TEXTS
    }
    columns["entries"] = np.array([len(each.u) for each in inputs], int)
    columns["correlation"] = np.array([_correlation_kind(each) for each in inputs], object)
    nexus.write(nexus.group(group, "inputs"), columns)
    entries = nexus.group(group, "entries")
    for key in _INPUT_ARRAYS:
        arrays = [getattr(each, key) for each in inputs]
        nexus.write(entries, {key: np.concatenate([np.zeros(0), *arrays])})
    labels, matrices = nexus.group(group, "labels"), nexus.group(group, "correlations")
    for number, each in enumerate(inputs):
        if each.labels is not None:
            nexus.write(labels, {f"input_{number}": each.labels})
        if isinstance(each.correlation, np.ndarray):
            nexus.write(matrices, {f"input_{number}": each.correlation})


def _correlation_kind(quantity: Input) -> str:
    if quantity.correlation is None:
        return ""
    return "full" if quantity.fully_correlated else "matrix"


def _write_matrix(group: Group, name: str, rows: list[Any], points: int, dtype: type) -> None:
    """Write a dataset with a row for each budget component and a column for each point."""
    shape = (len(rows), points)
    if len(rows) * points <= _COMPRESS_ABOVE_VALUES:
        group.create_dataset(name, data=np.array(rows, dtype).reshape(shape))
        return
    # These are most of a large run, so they go row by row and with the fastest compression.
    dataset = group.create_dataset(
        name, shape, dtype, chunks=(1, points), shuffle=True, compression="gzip", compression_opts=1
    )
    for number, row in enumerate(rows):
        dataset[number] = row


def read_results(entry: Group, points: Points) -> Results | None:
    """Read the results for a run's points, or return None if the file has none."""
    if "results" not in entry:
        return None
    stored, inputs = entry["results"], _read_inputs(entry["budget"])
    budgets = {
        name: Budget(stored[name][()], _read_components(output, inputs))
        for name, output in entry["budget/outputs"].items()
    }
    flags = _parse_flags(nexus.read(stored["flags"]).tolist())
    monte_carlo = entry.get("monte_carlo")
    return Results(
        points.take(slice(len(flags))),
        stored.attrs["measurand"],
        budgets,
        flags,
        time_s=stored["time_s"][()] if "time_s" in stored else np.full(len(flags), np.nan),
        monte_carlo=None if monte_carlo is None else MonteCarlo(**nexus.read_all(monte_carlo)),
        # Release 0.1.0 wrote only the first of these columns.
        **{key: _parse_effects(nexus.read(stored[key])) for key in EFFECT_COLUMNS if key in stored},
    )


def _parse_flags(texts: list[str]) -> NDArray[np.int64]:
    """Convert the column `flags`, with the names of each point's flags, into bit masks."""
    masks = {text: int(Flag.of(text)) for text in set(texts)}
    return np.array([masks[text] for text in texts], dtype=np.int64)


def _parse_effects(texts: NDArray[Any]) -> dict[str, NDArray[np.bool_]]:
    """Convert a column such as `not_evaluated` into a mask of the points for each effect in it."""
    distinct, index_of_point = np.unique(texts, return_inverse=True)
    # The longest list goes first, as it best preserves the order in which effects were written.
    effects = dict.fromkeys(" ".join(sorted(distinct, key=len, reverse=True)).split())
    return {
        effect: np.array([effect in text.split() for text in distinct])[index_of_point]
        for effect in effects
    }


def _read_components(output: Group, inputs: list[Input]) -> tuple[Component, ...]:
    rows = zip(output["input"][()], output["entry"][()], output["sensitivity"][()], strict=True)
    return tuple(
        Component(inputs[number], entries.astype(np.intp), sensitivity)
        for number, entries, sensitivity in rows
    )


def _read_inputs(group: Group) -> list[Input]:
    table, entries = nexus.read_all(group["inputs"]), nexus.read_all(group["entries"])
    labels, matrices = nexus.read_all(group["labels"]), nexus.read_all(group["correlations"])
    ends = np.cumsum(table["entries"])
    return [
        Input(
            **{key: table[key][number] for key in _INPUT_TEXTS},
            **{key: entries[key][end - size : end] for key in _INPUT_ARRAYS},
            labels=labels.get(f"input_{number}"),
            correlation=matrices.get(f"input_{number}", table["correlation"][number] or None),
        )
        for number, (size, end) in enumerate(zip(table["entries"], ends, strict=True))
    ]
