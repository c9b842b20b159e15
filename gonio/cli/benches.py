"""The commands `gonio benches` and `gonio init`, which list the presets and copy one to edit."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gonio.errors import RefusedError


def benches() -> None:
    """List the presets."""
    from gonio.config.presets import load_bench, preset_names

    for name in preset_names():
        print(f"{name:14} {load_bench(name).description}")
    print("Presets follow published descriptions, and are not the institutes' own.")


def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="Created if it does not exist.")],
    bench: Annotated[str, Option("--bench", metavar="NAME", help="The preset to start from.")],
) -> None:
    """Write a bench.toml and a scan.toml to edit."""
    files = _starter_files(bench)
    try:
        for name in files:
            if (folder / name).exists():
                raise RefusedError(f"{folder / name}: exists already; choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise RefusedError(f"{folder}: cannot be written: {error.strerror}") from None
    print(f"wrote {', '.join(files)} in {folder}. From there, try:")
    print("  gonio run scan.toml --bench bench.toml --out run.h5 --simulate")
    print("For real instruments, fill in their addresses and run gonio doctor --bench bench.toml")


def _starter_files(preset: str) -> dict[str, bytes]:
    """Return a preset's bench file, its example scan and any certificate, by file name."""
    from gonio.config.presets import load_bench, preset_paths
    from gonio.config.scan import load_scan
    from gonio.devices.drivers.catalog import driver_class

    bench_path, scan_path = preset_paths(preset)
    bench, scan = load_bench(str(bench_path)), load_scan(scan_path)

    def add_example_address(header: re.Match[str]) -> str:
        example = getattr(driver_class(bench, header[1]), "EXAMPLE_ADDRESS", "")
        return f"{header[0]}\n# address = '{example}'"

    text = re.sub(r"(?m)^\[instruments\.(\w+)\].*$", add_example_address, bench.files.text)
    files = {"bench.toml": text.encode(), "scan.toml": scan_path.read_bytes()}
    if scan.reference:
        files[scan.reference.certificate] = scan.files.read(scan.reference.certificate)
    return files
