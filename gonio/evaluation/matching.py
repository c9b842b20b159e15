"""Which dark and incident blocks of a bracket belong to a block."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from gonio.model.blocks import DARK, Block


def _key(number: float) -> float | None:
    return None if math.isnan(number) else round(number, 6)


def _around(blocks: list[Block], number: int) -> list[Block]:
    """The last block before a number and the first after it, as far as there are such."""
    at = bisect_left(blocks, number, key=lambda block: block.number)
    return blocks[max(at - 1, 0) : at + 1]


def setting_of(block: Block) -> Hashable:
    """What a dark reading must share with the light one."""
    settings = (block.gain_v_per_a, block.range, block.monitor_range)
    return block.role.removesuffix(DARK), block.detector, *map(_key, settings)


class Matcher:
    def __init__(self, blocks: list[Block], same_geometry: bool) -> None:
        self._same_geometry = same_geometry
        self._darks = {block.number: block for block in blocks if block.is_dark}
        self.dark_roles = {block.role.removesuffix(DARK) for block in self._darks.values()}
        self._incidents: dict[Hashable, dict[float | None, list[Block]]] = defaultdict(dict)
        for block in blocks:
            if block.role in ("incident", "reference"):
                by_setting = self._incidents[self._channel(block, block.group)]
                by_setting.setdefault(_key(block.setting_deg), []).append(block)

    def _channel(self, block: Block, group: int) -> Hashable:
        geometry = block.asked_deg if self._same_geometry else None
        return group, block.source, block.detector, _key(block.wavelength_nm), geometry

    def dark(self, light: Block) -> Block | None:
        return self._darks.get(light.dark)

    def incidents(self, reflected: Block) -> list[tuple[float, list[Block]]]:
        """Weights, each with the incident blocks before and after; empty if there are none."""
        found = self._incidents.get(self._channel(reflected, reflected.group))
        found = found or self._incidents.get(self._channel(reflected, -1), {})
        for setting in (_key(reflected.setting_deg), None):
            if setting in found:
                return [(1.0, _around(found[setting], reflected.number))]
        angles = [angle for angle in found if angle is not None]
        if len(angles) != 3 or math.isnan(reflected.setting_deg):
            return []
        # By Malus's law, three angles of the polarizer give the flux at any other.
        doubled = np.radians([*angles, reflected.setting_deg]) * 2
        basis = np.array([np.ones(4), np.cos(doubled), np.sin(doubled)])
        weights = np.linalg.solve(basis[:, :3], basis[:, 3]).tolist()
        return [
            (w, _around(found[a], reflected.number)) for w, a in zip(weights, angles, strict=True)
        ]
