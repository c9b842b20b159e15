"""Tells before a run how each effect will be accounted for.

What depends on the bench alone is found by evaluating made-up readings of a few points. What
depends on the neighbours of each point follows from the same searches that the evaluation makes.
"""

from dataclasses import replace

import numpy as np

from gonio.evaluation.context import Context
from gonio.evaluation.limits import Limits
from gonio.evaluation.neighbours import (
    Neighbours,
    PointIndex,
    angular_neighbours,
    in_spectrum,
    spectral_neighbours,
)
from gonio.evaluation.results import evaluate_blocks
from gonio.evaluation.sample_effects import fluorescence_correction
from gonio.model.arrays import Floats
from gonio.model.blocks import RETARDER_ANGLES_DEG, Block
from gonio.model.flags import EFFECTS
from gonio.model.points import ANALYZED, Points

_GREY_SR = 0.1  # stands for the sample's values, which are not known yet
_POSITIONS = 3  # as many as the spread over the sample needs
_STATES = ("measured", "bounded", "incomplete", "not_evaluated")

Effects = tuple[str, ...]


def forecast_effects(context: Context) -> tuple[Effects, Effects, Effects, Effects]:
    """Return the effects that will be measured, bounded, seriously lacking, and else lacking."""
    usable = context.points.refusal == ""
    if not usable.any():
        return (), (), (), ()
    states = _states_of_few(context)
    points = context.points.take(usable)
    index = PointIndex(points)
    limits = Limits(context, points, np.full(len(points), _GREY_SR))

    def replace_states(effect: str, neighbours: Neighbours, limit: Floats) -> None:
        # An effect that does not apply, or whose size the bench file does not state, stays so.
        unstated = effect == "wavelength" and context.bench.optics.wavelength_error_nm is None
        if effect not in states or unstated:
            return
        only_bounded = effect in ("temperature", "bandwidth") and not _is_corrected(context, effect)
        measured = neighbours.measured & (not only_bounded)
        bounded = ~measured & (neighbours.known | np.isfinite(limit))
        masks = zip(_STATES, (measured, bounded, ~measured & ~bounded), strict=False)
        states[effect] = {state for state, where in masks if (where & points.requested).any()}

    angular = angular_neighbours(context, points, index, np.isfinite(limits.slope_per_rad()))
    replace_states("slopes", angular, limits.slope_per_rad())
    replace_states("aperture-averaging", angular, limits.curvature_per_rad2())
    spectral = spectral_neighbours(context, points, index, in_spectrum(context, points))
    for effect in ("wavelength", "bandwidth", "temperature"):
        replace_states(effect, spectral, limits.slope_per_nm())
    if ANALYZED in points.polarization:
        states["polarization"] = states["polarization"] - {"bounded"} | {"measured"}
    if context.bench.monochromatic_source and fluorescence_correction(context, points).any():
        states["fluorescence"] = {"incomplete"}
    measured, bounded, incomplete, lacking = (
        tuple(effect for effect in EFFECTS if state in states.get(effect, ())) for state in _STATES
    )
    return measured, bounded, incomplete, lacking


def _is_corrected(context: Context, effect: str) -> bool:
    """Whether known derivatives correct the bandwidth or the temperature, and not just bound it."""
    if effect == "bandwidth":
        return context.bench.optics.bandwidth_correction
    return bool(context.sample and context.sample.thermochromism_nm_per_k)


def _states_of_few(context: Context) -> dict[str, set[str]]:
    """Return the states of each effect that applies, at one point of each band."""
    points = context.points
    rows = np.flatnonzero(points.requested & (points.refusal == ""))
    rows = rows[(points.angles_deg[rows] == points.angles_deg[rows[0]]).all(axis=1)]
    position = np.unique(points.position_mm[rows], axis=0, return_inverse=True)[1].ravel()
    keys = points.band[rows] * _POSITIONS + np.minimum(position, _POSITIONS - 1)
    few = points.take(rows[np.unique(keys, return_index=True)[1]])
    few = replace(few, view=np.arange(len(few)))
    blocks = [block for point in range(len(few)) for block in _made_up(context, few, point)]
    for number, block in enumerate(blocks):
        block.number, block.closes = number, block is blocks[-1]
    results = evaluate_blocks(replace(context, points=few), blocks)
    states: dict[str, set[str]] = {}
    for effect in {*results.budget.effects, *results.not_evaluated}:
        masks = [results.bounded, results.incomplete, results.not_evaluated]
        by_point = np.select([each.get(effect, few.view < 0) for each in masks], [1, 2, 3], 0)
        states[effect] = {_STATES[number] for number in by_point.tolist()}
    detectors = [context.bench.detectors[name] for name in few.detector.tolist()]
    if any(each.dark_flicker_a or each.u_dark_drift_a_per_h for each in detectors):
        states.setdefault("dark", set()).add("measured")  # the made-up readings have no darks
    return states


def _made_up(context: Context, points: Points, point: int) -> list[Block]:
    """Return a bracket for a point, with readings as of a dark grey sample."""
    bench, detector = context.bench, str(points.detector[point])
    channels = bench.detector_kind(detector).channels_nm
    angles_deg = points.angles_deg[point : point + 1]
    standard_deg = context.standard.angles_for(angles_deg) if context.standard else angles_deg
    states = RETARDER_ANGLES_DEG if points.polarization[point] == "stokes" else (np.nan,)

    def block(role: str, level: float, setting_deg: float) -> Block:
        readings = level * (1 + 1e-6 * np.array([-1.0, 1.0]))
        return Block(
            role,
            signal=np.outer(readings, np.ones(len(channels))) if channels else readings,
            monitor=np.zeros(0),
            time_s=np.zeros(2),
            source=str(points.source[point]),
            detector=detector,
            point=point if role == "reflected" else -1,
            group=point,
            asked_deg=tuple((angles_deg if role == "reflected" else standard_deg)[0].tolist()),
            setting_deg=setting_deg,
            range=2 * level,
        )

    side = "reference" if bench.is_relative else "incident"
    beams = [(side, 1.0), ("reflected", 0.3 if context.standard else 1e-5), (side, 1.0)]
    return [block(role, level, state) for role, level in beams for state in states]
