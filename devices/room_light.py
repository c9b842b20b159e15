"""Noticing that the room's light has changed, on a bench whose door has no switch.

Steady room light is taken off with the dark. A change between a light block and its dark is not.
"""

from gonio.devices.detector import Detector
from gonio.devices.faults import PassingFaultError
from gonio.devices.links.tasks import Task
from gonio.devices.ranging import Step
from gonio.devices.readings import has_left
from gonio.devices.source import Source
from gonio.model.blocks import Block
from gonio.planning.steps import AcquisitionStep


class RoomLight:
    """One more reading of the earlier block, after the later one, shows a change that lasts."""

    def __init__(self, source: Source, detector: Detector) -> None:
        self._source, self._detector = source, detector
        self._needed = not source.bench.environment.door_input and source.monochromator is not None
        self.oldest: tuple[AcquisitionStep, Block, list[Step]] | None = (
            None  # of a bracket's shared darks
        )

    def check(
        self, take: AcquisitionStep, light: Block, dark: Block, dark_is_new: bool
    ) -> Task[None]:
        if not self._needed or take.role != "reflected":
            return
        if dark_is_new:
            yield from self._source.shutter(True)
            if has_left(light, (yield from self._detector.probe(take))):
                raise PassingFaultError(
                    f"{light.detector}: the signal changed while its dark was read. Check the "
                    "source, and that no light gets in from the room"
                )
        elif self.oldest is None or dark.number < self.oldest[1].number:
            self.oldest = take, dark, self._detector.chosen(take)

    def has_changed(self) -> Task[bool]:
        """Since the first dark that later blocks have shared."""
        if self.oldest is None:
            return False
        take, dark, steps = self.oldest
        yield from self._source.shutter(False)
        return has_left(dark, (yield from self._detector.probe(take, steps)))
