"""How long each lamp has burnt, kept in a file beside the bench file."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from gonio.config.bench import Bench
from gonio.errors import RefusedError
from gonio.tables import decode_text


class LampHours:
    """The file `BENCH.lamp-hours.json`, as it was when the bench was taken into use."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._path = bench, None
        self._hours: dict[str, float] = {}
        if bench.files.folder is None:
            return
        self._path = path = bench.files.folder / f"{Path(bench.files.name).stem}.lamp-hours.json"
        try:
            if path.exists():
                content = json.loads(decode_text(path.read_bytes(), str(path)))
                self._hours = {name: float(hours) for name, hours in content.items()}
        except (OSError, ValueError, TypeError, AttributeError):
            raise RefusedError(f'{path}: must read like {{"halogen": 12.5}}, in hours') from None

    def warnings(self) -> list[str]:
        """Return a warning for each lamp that is past its rated hours."""
        return [
            f"the lamp {name!r} has burnt {self._hours[name]:.0f} h of its rated {rated_h:g} h; "
            f"after replacing it, set its hours to 0 in {self._path}"
            for name, source in self._bench.sources.items()
            if (rated_h := source.lamp and source.lamp.rated_hours)
            and self._hours.get(name, 0.0) > rated_h
        ]

    def save(self, hours_since_start: Mapping[str, float]) -> None:
        """Write the hours that were found at the start plus these. It can be repeated."""
        burnt = {name: hours for name, hours in hours_since_start.items() if hours}
        if self._path and burnt:
            totals = {name: round(self._hours.get(name, 0.0) + h, 3) for name, h in burnt.items()}
            with suppress(OSError):  # a folder that cannot be written must not cost a run
                draft = self._path.with_suffix(".part")  # half a file would refuse the resume
                draft.write_text(json.dumps(self._hours | totals, indent=2) + "\n")
                draft.replace(self._path)
