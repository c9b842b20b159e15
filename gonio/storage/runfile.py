"""Reading a run file, and writing one whole so that it is never seen half done."""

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

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# HDF5 crashes the program on a full disk, so it never gets near one.
RESERVE_BYTES = 20_000_000


def is_run_file(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(SIGNATURE)) == SIGNATURE
    except OSError:
        return False


def journal_path(path: Path) -> Path:
    return path.parent / f"{path.name}.journal"  # with_name fails for "."


def require_space(path: Path, size_bytes: int = 0) -> None:
    if shutil.disk_usage(path.absolute().parent).free < RESERVE_BYTES + size_bytes:
        raise OSError("the disk is full")


def require_new(path: Path) -> None:
    """Nothing overwrites a run."""
    if os.path.lexists(path):
        hint = f", or go on with `gonio resume {path}`" * journal_path(path).exists()
        raise RefusedError(f"{path}: exists already; choose another name{hint}")
    if not os.path.isdir(path.absolute().parent):  # noqa: PTH112 (never raises)
        raise RefusedError(f"{path}: its folder does not exist")


@contextmanager
def opened(source: Path | bytes, name: str) -> Iterator[Group]:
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
    """With `content`, that is read and the path only names it."""
    source = path if content is None else content

    def blocks() -> Iterator[Block]:
        with opened(source, str(path)) as file:
            yield from read_blocks(file["entry"])

    with opened(source, str(path)) as file:
        setup, entry = read_setup(file, str(path)), file["entry"]
        return Run(path, setup, read_history(entry), read_results(entry, setup.points), blocks)


def write_whole(
    path: Path, header: bytes, history: RunHistory, blocks: Iterable[Block], results: Results | None
) -> Path:
    """Returns where it was written: Windows keeps a file in place while a viewer has it open."""
    parts = [] if results is None else [len(b.components) for b in results.budgets.values()]
    budget_bytes = 12 * sum(parts) * (len(results.points) if results else 0)
    require_space(path, len(header) + budget_bytes + (path.stat().st_size if path.exists() else 0))
    draft = path.with_name(f"{path.name}.part")
    try:
        draft.write_bytes(header)
        with h5py.File(draft, "r+") as file:
            writer = BlockWriter(file["entry"], compress=True)
            writer.extend(blocks)
            writer.mark_used()
            write_history(file["entry"], history)
            if results is not None:
                write_results(file["entry"], results)
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        try:
            return _renamed(draft, path)
        except PermissionError:
            others = (path.with_stem(f"{path.stem}-{number}") for number in range(2, 1000))
            return _renamed(draft, next(other for other in others if not other.exists()))
    finally:
        draft.unlink(missing_ok=True)


def _renamed(draft: Path, path: Path) -> Path:
    """The new name must be on the disk before the journal is removed."""
    draft.replace(path)
    with suppress(OSError):  # Windows opens no folder
        folder = os.open(path.absolute().parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    return path


def write_new(
    path: Path, setup: Setup, history: RunHistory, blocks: Iterable[Block], results: Results | None
) -> Run:
    require_new(path)
    try:
        return read_run(write_whole(path, header_image(setup), history, blocks, results))
    except OSError as error:
        raise RefusedError(f"{path}: cannot be written: {error.strerror or error}") from None
