"""The benches that ship with gonio, and the choice between a preset and a file."""

from importlib.resources import files as resources
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from gonio.config.bench import Bench
from gonio.config.files import Files
from gonio.errors import RefusedError, suggest

BenchLike: TypeAlias = str | PathLike[str] | Bench

_PRESET_PREFIX = "preset "  # of the name that stands for a preset's file in messages and runs
_FOLDER = Path(str(resources("gonio.configs")))


def preset_names() -> list[str]:
    """Return the names of the benches that ship with gonio, sorted."""
    return sorted(path.stem for path in (_FOLDER / "benches").glob("*.toml"))


def preset_paths(name: str) -> tuple[Path, Path]:
    """Return a preset's bench file and its example scan. Raises RefusedError if it is unknown."""
    if name not in preset_names():
        raise RefusedError(
            f"{name!r} is neither a bench file nor a preset; {suggest(name, preset_names())}"
        )
    return _FOLDER / "benches" / f"{name}.toml", _FOLDER / "scans" / f"{name}.toml"


def is_preset(bench: Bench) -> bool:
    """Whether a bench was loaded by a preset's name, and so has no file of the user's."""
    return bench.files.name.startswith(_PRESET_PREFIX)


def load_bench(bench: BenchLike) -> Bench:
    """Load and validate a bench, with the calibration records that it adopts.

    Args:
        bench: A preset's name, the path of a bench file, or a bench that is already loaded.

    Returns:
        The bench.

    Raises:
        RefusedError: There is no such preset or file, or the file has a mistake.
    """
    if isinstance(bench, Bench):
        return bench
    path = Path(bench)
    looks_like_file = path.suffix or path.is_file() or len(path.parts) > 1
    if isinstance(bench, str) and not looks_like_file:
        files = Files.open(preset_paths(bench)[0])
        files.name = f"{_PRESET_PREFIX}{bench}"
        return Bench.from_files(files)
    return Bench.from_files(Files.open(path))
