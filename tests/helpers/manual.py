"""Reading the manual's pages."""

from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"


def manual_text(*pages):
    """The Markdown of these pages, one after the other. Paths are relative to docs/."""
    return "\n".join((DOCS / page).read_text(encoding="utf-8") for page in pages)
