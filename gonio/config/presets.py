"""The benches that ship with gonio, and the choice between a preset and a file."""

from importlib.resources import files as resources
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from gonio.config.bench import Bench
from gonio.config.files import Files
from gonio.errors import RefusedError, suggest

BenchLike: TypeAlias = str | PathLike[str] | Bench

_FOLDER = Path(str(resources("gonio.configs")))


def preset_names() -> list[str]:
    return sorted(path.stem for path in (_FOLDER / "benches").glob("*.toml"))


def preset_paths(name: str) -> tuple[Path, Path]:
    """A preset's bench file and its example scan."""
    if name not in preset_names():
        raise RefusedError(
            f"{name!r} is neither a bench file nor a preset; {suggest(name, preset_names())}"
        )
    return _FOLDER / "benches" / f"{name}.toml", _FOLDER / "scans" / f"{name}.toml"


def load_bench(bench: BenchLike) -> Bench:
    """Load a preset by its name, or a bench file."""
    if isinstance(bench, Bench):
        return bench
    path = Path(bench)
    if isinstance(bench, str) and not (path.suffix or path.is_file() or len(path.parts) > 1):
        files = Files.open(preset_paths(bench)[0])
        files.name = f"preset {bench}"
        return Bench.from_files(files)
    return Bench.from_files(Files.open(path))
