"""A Tiled server on this computer, which keeps its catalog and tables in one folder."""

import os
from collections.abc import Callable
from pathlib import Path

from gonio.errors import RefusedError
from gonio.services.prerequisites import LOOPBACK, require_extra, require_free_port
from gonio.services.tiled_runs import KEY_VARIABLE


def serve(folder: Path, port: int, notify: Callable[[str], None]) -> None:
    """Serve the catalog in `folder` on loopback until Ctrl-C, creating it if need be.

    Raises:
        RefusedError: Tiled is not installed, the key is too weak, the port is taken, or the folder
            cannot be written.
    """
    require_extra("tiled", "tiled", "duckdb", "uvicorn")
    key = os.environ.get(KEY_VARIABLE, "")
    if not (key.isascii() and key.isalnum() and len(key) >= 16):
        raise RefusedError(
            f"set {KEY_VARIABLE} to a secret of at least 16 letters and digits, here and for "
            'each client; python -c "import secrets; print(secrets.token_hex(16))" makes one'
        )
    require_free_port(LOOPBACK, port, "--port")
    folder = folder.resolve()
    try:
        (folder / "files").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RefusedError(f"{folder}: cannot be written: {error.strerror}") from None
    import uvicorn
    from tiled.catalog import from_uri
    from tiled.config import Authentication
    from tiled.server.app import build_app

    storage = [folder / "files", f"duckdb:///{(folder / 'tables.duckdb').as_posix()}"]
    catalog = from_uri(folder / "catalog.db", writable_storage=storage, init_if_not_exists=True)
    app = build_app(catalog, authentication=Authentication(single_user_api_key=key))
    notify(f"serving {folder} on http://{LOOPBACK}:{port}, until Ctrl-C")
    uvicorn.run(app, host=LOOPBACK, port=port, log_level="warning")
