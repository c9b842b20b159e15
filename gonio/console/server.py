"""The web server: the page, the stop route and the downloads, all behind access control."""

import os
import socket
import threading
from pathlib import PurePosixPath
from typing import Self
from urllib.parse import quote

import uvicorn
from fastapi import FastAPI, Request
from fastapi.responses import FileResponse, PlainTextResponse, Response, StreamingResponse
from nicegui import ui

from gonio.console.access import AccessControl, authority
from gonio.console.archive import downloads
from gonio.console.controller import ConsoleController
from gonio.console.readouts import BenchReadouts
from gonio.console.views.page import Page
from gonio.errors import GonioError, RefusedError

_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16" fill="none" stroke-width="2">'
    '<path d="M1 14h14" stroke="#0072b2"/><path d="M2 3l6 10l6-10" stroke="#e69f00"/></svg>'
)
_RECONNECT_TIMEOUT_S = 20.0
_SHUTDOWN_GRACE_S = 2


def listen(host: str, port: int) -> socket.socket:
    """Open the server's socket, or refuse with the cause. Port 0 takes any free one."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        cause = os.strerror(error.errno) if type(error) is OSError and error.errno else error
        raise RefusedError(
            f"cannot listen on {authority(host, port)}: {cause}. Choose another --port or --host"
        ) from None


class ConsoleServer:
    """A context manager that serves the console from a thread of its own.

    NiceGUI allows only one in a process.

    Attributes:
        url: The address to open in a browser, with the token.
    """

    def __init__(self, controller: ConsoleController, host: str, listener: socket.socket) -> None:
        port = listener.getsockname()[1]
        access = AccessControl(_build_app(controller), host, port)
        url_host = socket.gethostname() if host in ("0.0.0.0", "::") else host
        self.url = f"http://{authority(url_host, port)}/?token={access.token}"
        config = uvicorn.Config(
            access,
            interface="asgi3",
            log_level="error",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=_SHUTDOWN_GRACE_S,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)

    @property
    def serving(self) -> bool:
        """Whether the server's thread is running."""
        return self._thread.is_alive()

    def __enter__(self) -> Self:
        self._thread.start()
        while not self._server.started:
            self._thread.join(0.02)
            if not self.serving:
                raise GonioError("the console's web server did not start")
        return self

    def __exit__(self, *_: object) -> None:
        self._server.should_exit = True
        self._thread.join(3 * _SHUTDOWN_GRACE_S)


def _build_app(controller: ConsoleController) -> FastAPI:
    app = FastAPI(openapi_url=None)
    readouts = BenchReadouts(controller.bench_state)

    @app.exception_handler(RefusedError)
    async def refused(_: Request, error: RefusedError) -> Response:
        return PlainTextResponse(f"{controller.folder.shorten_paths(str(error))}\n", 404)

    @app.post("/stop")
    async def stop() -> Response:
        """Stop the bench, also for a page whose WebSocket is down.

        This is a coroutine so that it never waits for a free thread of the server's pool.
        """
        controller.stop()
        return Response(status_code=204)

    @app.get("/download")
    def download(run: str, format: str) -> Response:
        """Send a run as one of `downloads()`. A format may end in ":" and a wavelength in nm."""
        if format == "run":
            response: Response = FileResponse(controller.archive.run_file(run))
        else:
            response = StreamingResponse(controller.archive.export(run, format))
        offered = downloads()[format.partition(":")[0]]
        name = PurePosixPath(run).stem + offered.suffix
        response.headers["content-type"] = offered.media_type
        response.headers["content-disposition"] = f"attachment; filename*=utf-8''{quote(name)}"
        response.headers["cache-control"] = "no-store"
        return response

    @ui.page("/")
    def page(view: str = "") -> None:
        Page(controller, readouts, view)

    ui.run_with(
        app,
        title="gonio",
        favicon=_ICON,
        tailwind=False,
        show_welcome_message=False,
        reconnect_timeout=_RECONNECT_TIMEOUT_S,
        binding_refresh_interval=None,
        message_history_length=0,  # a page that missed an update reloads, and loses nothing
        gzip_middleware_factory=None,
    )
    return app
