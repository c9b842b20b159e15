"""Finds, within a bracket, the dark and the incident blocks that belong to a block of readings."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from gonio.model.blocks import DARK, Block
from gonio.model.points import Points


def _hashable(number: float) -> float | None:
    """Round a setting for use as a key. NaN, which never equals itself, becomes None."""
    return None if math.isnan(number) else round(number, 6)


def _around(blocks: list[Block], number: int) -> list[Block]:
    """Return the last block before a block number and the first after it, where they exist."""
    at = bisect_left(blocks, number, key=lambda block: block.number)
    return blocks[max(at - 1, 0) : at + 1]


def gain_settings(block: Block) -> Hashable:
    """Return the beam, detector, gain and ranges, which a block shares with its dark block."""
    settings = (block.gain_v_per_a, block.range, block.monitor_range)
    return block.role.removesuffix(DARK), block.detector, *map(_hashable, settings)


class BlockMatcher:
    """An index of the blocks of one bracket, which must be given in the order of their numbers.

    With `same_geometry`, a reflected block matches only readings of the standard in its geometry,
    which for a probe is that of its parent among `points`.

    Attributes:
        dark_roles: The roles for which the bracket has any dark block.
    """

    def __init__(self, blocks: list[Block], points: Points, same_geometry: bool) -> None:
        self._points, self._same_geometry = points, same_geometry
        self._darks = {block.number: block for block in blocks if block.is_dark}
        self._darks_by_settings: dict[Hashable, list[Block]] = defaultdict(list)
        for block in self._darks.values():
            self._darks_by_settings[gain_settings(block)].append(block)
        self.dark_roles = {block.role.removesuffix(DARK) for block in self._darks.values()}
        self._incidents: dict[Hashable, dict[float | None, list[Block]]] = defaultdict(dict)
        for block in blocks:
            if block.role in ("incident", "reference"):
                by_angle = self._incidents[self._match_key(block, block.group)]
                by_angle.setdefault(_hashable(block.setting_deg), []).append(block)

    def _match_key(self, block: Block, group: int) -> Hashable:
        """Return what an incident block must share with a reflected one."""
        geometry = block.asked_deg if self._same_geometry else None
        if geometry and block.point >= 0 and (parent := self._points.parent[block.point]) >= 0:
            geometry = tuple(self._points.angles_deg[parent].tolist())
        return group, block.source, block.detector, _hashable(block.wavelength_nm), geometry

    def dark(self, light: Block) -> Block | None:
        """Return the dark block that was taken for a block, if the bracket has it."""
        return self._darks.get(light.dark)

    def darks_like(self, dark: Block) -> list[Block]:
        """Return all dark blocks with the same settings as one of them."""
        return self._darks_by_settings[gain_settings(dark)]

    def dark_opposite(self, light: Block, dark: Block) -> Block | None:
        """Return the nearest dark block like its own on the other side of a block, if any."""
        for other in _around(self.darks_like(dark), light.number):
            is_opposite = (other.number > light.number) != (dark.number > light.number)
            if is_opposite and other.group == dark.group:
                return other
        return None

    def incidents(self, reflected: Block) -> list[tuple[float, list[Block]]]:
        """Return the terms whose sum is the incident signal for a reflected block.

        Each term is a weight, and the one or two incident blocks next to the reflected one in time.
        There is one term of weight 1, or three if the polarizer's angle has to be interpolated, or
        none if no block matches.
        """
        by_angle = self._incidents.get(self._match_key(reflected, reflected.group))
        # In a table of readings, incident rows without a group serve every group.
        by_angle = by_angle or self._incidents.get(self._match_key(reflected, -1), {})
        # Prefer blocks at the same angle of the polarizer, then those that have no angle.
        for setting in (_hashable(reflected.setting_deg), None):
            if setting in by_angle:
                return [(1.0, _around(by_angle[setting], reflected.number))]
        angles = [angle for angle in by_angle if angle is not None]
        if len(angles) != 3 or math.isnan(reflected.setting_deg):
            return []
        # By Malus's law the flux is a + b cos 2α + c sin 2α, so three angles α of the polarizer
        # give it at any other.
        doubled = np.radians([*angles, reflected.setting_deg]) * 2
        basis = np.array([np.ones(4), np.cos(doubled), np.sin(doubled)])
        weights = np.linalg.solve(basis[:, :3], basis[:, 3]).tolist()
        return [
            (w, _around(by_angle[a], reflected.number))
            for w, a in zip(weights, angles, strict=True)
        ]
