"""The wheel, away from the checkout."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from helpers.support import optional

ROOT = Path(__file__).resolve().parents[2]
FOLDERS = ("gonio", "configs", "devices", "plans", "simulators")


def test_the_wheel_holds_every_file_under_one_name(tmp_path):
    optional("setuptools.command.bdist_wheel", "test")
    source = tmp_path / "source"
    for folder in FOLDERS:  # as in a clone without symbolic links
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", *FOLDERS)
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    expected = {
        "gonio/" + path.relative_to(source).as_posix().removeprefix("gonio/")
        for folder in FOLDERS
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == expected
