"""Groups, columns and texts in HDF5, written the way NeXus readers expect them."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import h5py
import numpy as np

from gonio.tables.text import storable

Group: TypeAlias = Any  # h5py has no type annotations

TEXT = h5py.string_dtype("utf-8")
_COMPRESS_ABOVE_VALUES = 2000  # below this, the index of chunks outweighs the gain


def group(parent: Group, name: str, nx_class: str = "NXcollection") -> Group:
    """Create a group with a NeXus class, which keeps its members in the order of writing."""
    created = parent.create_group(name, track_order=True)
    created.attrs["NX_class"] = nx_class
    return created


def write(parent: Group, values: Mapping[str, Any]) -> None:
    """Write each value as a dataset: text as UTF-8, bytes as uint8, and long arrays compressed."""
    for name, value in values.items():
        if isinstance(value, bytes):
            value = np.frombuffer(value, dtype=np.uint8)
        elif isinstance(value, str):
            parent.create_dataset(name, data=storable(value), dtype=TEXT)
            continue
        array = np.asarray(value)
        if array.dtype.kind in "UO":
            array = _fixed_width(array)
        compression = (
            {"compression": "gzip", "shuffle": True} if array.size > _COMPRESS_ABOVE_VALUES else {}
        )
        parent.create_dataset(name, data=array, **compression)


def read(dataset: Any, rows: Any = ()) -> Any:
    """Read a dataset, or some of its rows. Text comes back as str, and a scalar as a Python one."""
    if h5py.check_string_dtype(dataset.dtype):
        return dataset.asstr()[rows]
    value = dataset[rows]
    return value.item() if isinstance(value, np.generic) else value


def read_all(parent: Group) -> dict[str, Any]:
    """Read every dataset directly in a group, by name."""
    return {name: read(each) for name, each in parent.items() if isinstance(each, h5py.Dataset)}


def _fixed_width(texts: np.ndarray) -> np.ndarray:
    """Convert texts to a fixed width, since HDF5 cannot compress those of varying length."""
    encoded = np.array([storable(str(text)).encode() for text in texts.tolist()], dtype=bytes)
    return encoded.astype(h5py.string_dtype("utf-8", max(encoded.itemsize, 1)))
