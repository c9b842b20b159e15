"""Joining tables of points."""

import numpy as np
import pytest

from gonio.model.points import Points


def table(view: int, polarization: str) -> Points:
    return Points(
        angles_deg=np.array([[0.0, 0.0, 10.0 * view, 180.0]]),
        position_mm=np.zeros((1, 2)),
        wavelength_nm=np.array([550.0]),
        polarization=np.array([polarization]),
        view=np.array([view]),
        band=np.array([0]),
        source=np.array(["lamp"]),
        detector=np.array(["silicon"]),
        requested=np.array([True]),
        refusal=np.array([""], dtype=object),
    )


def test_concatenate_keeps_the_order_and_the_longer_texts():
    joined = Points.concatenate([table(1, "s"), table(2, "unpolarized")])
    assert joined.view.tolist() == [1, 2]
    assert joined.angles_deg.tolist() == [[0, 0, 10, 180], [0, 0, 20, 180]]
    assert joined.polarization.tolist() == ["s", "unpolarized"]
    assert joined.requested.dtype == bool


def test_concatenate_needs_a_table():
    with pytest.raises(ValueError, match="no points"):
        Points.concatenate([])
