"""Reading a run file, and writing one atomically, so that no reader sees it half written."""

import io
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from gonio.errors import GonioError, RefusedError
from gonio.model.blocks import Block
from gonio.model.results import Results
from gonio.storage.blocks import BlockWriter, read_blocks
from gonio.storage.header import header_image, read_history, read_setup, write_history
from gonio.storage.nexus import Group
from gonio.storage.results import read_results, write_results
from gonio.storage.run import Run
from gonio.storage.setup import RunHistory, Setup

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"  # the first bytes of an HDF5 file
# HDF5 crashes the program on a full disk, so this much is always left free.
RESERVE_BYTES = 20_000_000


def is_run_file(path: Path) -> bool:
    """Return whether a file can be read and begins as an HDF5 file does."""
    try:
        with path.open("rb") as file:
            return file.read(len(HDF5_MAGIC)) == HDF5_MAGIC
    except OSError:
        return False


def journal_path(path: Path) -> Path:
    """Return where the journal of the run file at `path` is."""
    return path.parent / f"{path.name}.journal"  # with_name fails for "."


def require_space(path: Path, size_bytes: int = 0) -> None:
    """Raise OSError unless the disk of `path` has room for `size_bytes` and the reserve."""
    if shutil.disk_usage(path.absolute().parent).free < RESERVE_BYTES + size_bytes:
        raise OSError("the disk is full")


def require_new(path: Path) -> None:
    """Refuse a path that exists already, since nothing overwrites a run, or that has no folder."""
    if os.path.lexists(path):
        message = f"{path}: exists already; choose another name"
        if journal_path(path).exists():
            message += f", or go on with `gonio resume {path}`"
        raise RefusedError(message)
    if not os.path.isdir(path.absolute().parent):  # noqa: PTH112 (never raises)
        raise RefusedError(f"{path}: its folder does not exist")


@contextmanager
def open_hdf5(source: Path | bytes, name: str) -> Iterator[Group]:
    """Open a run file, or its bytes, for reading. It is called `name` in messages.

    Any error that a damaged file causes, in the `with` block too, becomes a RefusedError.
    """
    if isinstance(source, Path) and not is_run_file(source):
        cause = "is not a run file (HDF5)" if os.path.lexists(source) else "no such file"
        raise RefusedError(f"{name}: {cause}")
    try:
        with h5py.File(io.BytesIO(source) if isinstance(source, bytes) else source, "r") as file:
            yield file
    except GonioError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise RefusedError(f"{name}: is damaged, or another program writes it ({error})") from None


def read_run(path: Path, content: bytes | None = None) -> Run:
    """Read a run file, ignoring any journal. The readings are read only when asked for.

    If `content` is given, those bytes are read, and `path` is only the run's name.
    """
    source = path if content is None else content

    def blocks() -> Iterator[Block]:
        with open_hdf5(source, str(path)) as file:
            yield from read_blocks(file["entry"])

    with open_hdf5(source, str(path)) as file:
        setup, entry = read_setup(file, str(path)), file["entry"]
        return Run(path, setup, read_history(entry), read_results(entry, setup.points), blocks)


def write_atomically(
    path: Path, header: bytes, history: RunHistory, blocks: Iterable[Block], results: Results | None
) -> Path:
    """Write a complete run file under a temporary name, and then rename it to `path`.

    `header` is the content of an HDF5 file that holds only the run's setup, as `header_image` makes
    it and the journal keeps it. The rest is added to a copy of that.

    Returns the path that it got. That has a number added if the old file cannot be replaced, as on
    Windows while a viewer has it open.
    """
    existing_bytes = path.stat().st_size if path.exists() else 0
    require_space(path, len(header) + _budget_bytes(results) + existing_bytes)
    temporary = path.with_name(f"{path.name}.part")
    try:
        temporary.write_bytes(header)
        with h5py.File(temporary, "r+") as file:
            writer = BlockWriter(file["entry"], compress=True)
            writer.extend(blocks)
            writer.write_used_column()
            write_history(file["entry"], history)
            if results is not None:
                write_results(file["entry"], results)
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        try:
            return _rename_durably(temporary, path)
        except PermissionError:
            others = (path.with_stem(f"{path.stem}-{number}") for number in range(2, 1000))
            return _rename_durably(temporary, next(other for other in others if not other.exists()))
    finally:
        temporary.unlink(missing_ok=True)


def _budget_bytes(results: Results | None) -> int:
    """Return the uncompressed size of the budgets: an int32 and a float64 for each sensitivity."""
    if results is None:
        return 0
    components = sum(len(budget.components) for budget in results.budgets.values())
    return 12 * components * len(results.points)


def _rename_durably(temporary: Path, path: Path) -> Path:
    """Rename a file and sync its folder: the new name must be on disk before the journal goes."""
    temporary.replace(path)
    with suppress(OSError):  # Windows cannot open a folder
        folder = os.open(path.absolute().parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    return path


def write_new(
    path: Path, setup: Setup, history: RunHistory, blocks: Iterable[Block], results: Results | None
) -> Run:
    """Write a complete run to a file that does not exist yet, and return it as read back."""
    require_new(path)
    try:
        return read_run(write_atomically(path, header_image(setup), history, blocks, results))
    except OSError as error:
        raise RefusedError(f"{path}: cannot be written: {error.strerror or error}") from None
