"""Access control for every request: the page, its files, its WebSocket and the downloads.

Whoever can use the console can move the robot. A request is therefore let in only if it names
this server as its host, does not come from another site's page, and carries the token that
`gonio serve` has printed.
"""

import hmac
import ipaddress
import secrets
import socket
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any, TypeAlias
from urllib.parse import parse_qs

from gonio.console.folder import MAX_UPLOAD_BYTES

Message: TypeAlias = MutableMapping[str, Any]
Receive: TypeAlias = Callable[[], Awaitable[Message]]
Send: TypeAlias = Callable[[Message], Awaitable[None]]
App: TypeAlias = Callable[[Message, Receive, Send], Awaitable[None]]

_MAX_BODY_BYTES = MAX_UPLOAD_BYTES + 2**16  # with room for the multipart framing
_SECURITY_HEADERS = {
    # Vue compiles its templates in the browser, which needs eval.
    "content-security-policy": (
        "default-src 'self'; script-src 'self' 'unsafe-inline' 'unsafe-eval'; "
        "style-src 'self' 'unsafe-inline'; img-src 'self' data:; font-src 'self' data:; "
        "frame-src 'none'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
    ),
    "x-frame-options": "DENY",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
}


def authority(host: str, port: int) -> str:
    """Return host and port as a URL writes them, with an IPv6 address in brackets."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class AccessControl:
    """ASGI middleware that refuses unauthorized requests, and adds security headers to replies.

    The token is new at every start. A browser presents it once in the URL, and from then on as a
    cookie.
    """

    def __init__(self, app: App, host: str, port: int) -> None:
        self._app, self._host, self._port = app, host, port
        self.token = secrets.token_urlsafe(24)
        self._cookie_name = f"gonio-{port}"  # a browser shares cookies between a host's ports

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return
        query = parse_qs(scope["query_string"].decode("latin-1"))
        token_in_url = any(map(self._is_token, query.get("token", [])))
        added_headers = dict(_SECURITY_HEADERS)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                # Without CORS headers, a browser lets no other origin read the response.
                kept = [
                    pair
                    for pair in message.get("headers", [])
                    if b"access-control" not in pair[0].lower()
                ]
                added = [(name.encode(), text.encode()) for name, text in added_headers.items()]
                message["headers"] = kept + added
            await send(message)

        if refusal := self._refusal(scope, token_in_url):
            await _send_refusal(scope, send_with_headers, *refusal)
            return
        if token_in_url:
            cookie = f"{self._cookie_name}={self.token}; Path=/; HttpOnly; SameSite=Strict"
            added_headers["set-cookie"] = cookie
        # NiceGUI would write a forwarded prefix into the page, and there is no proxy.
        scope["headers"] = [
            pair for pair in scope["headers"] if not pair[0].startswith(b"x-forwarded")
        ]
        await self._app(scope, receive, send_with_headers)

    def _refusal(self, scope: Message, token_in_url: bool) -> tuple[int, str] | None:
        """Return the HTTP status and message with which to refuse a request, or None."""
        headers = _request_headers(scope)
        host = headers.get("host", "").lower()
        if host not in self._allowed_hosts(scope["server"][0]):
            return 403, "This is not the console's host name. Use the address that it printed."
        # "same-site" is not enough: it includes pages on other ports of this machine, for which
        # the browser would send the cookie too. A link that carries the token may be anywhere.
        from_other_page = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        other_origin = headers.get("origin", f"http://{host}").lower() != f"http://{host}"
        if other_origin or (from_other_page and not token_in_url):
            return 403, "Other sites cannot use the console. Open the address that it printed."
        if not (token_in_url or self._has_token_cookie(headers.get("cookie", ""))):
            return 403, "This needs the token. Open the address that `gonio serve` printed."
        if "transfer-encoding" in headers:
            return 411, "A request must state its length."
        length = headers.get("content-length", "0")
        if not length.isdecimal() or len(length) > 12 or int(length) > _MAX_BODY_BYTES:
            return 413, f"An upload may have {MAX_UPLOAD_BYTES >> 20} MB at most."
        return None

    def _has_token_cookie(self, cookie_header: str) -> bool:
        cookies = (each.strip().partition("=") for each in cookie_header.split(";"))
        return any(name == self._cookie_name and self._is_token(text) for name, _, text in cookies)

    def _is_token(self, text: str) -> bool:
        return hmac.compare_digest(text.encode(errors="replace"), self.token.encode())

    def _allowed_hosts(self, local_address: str) -> set[str]:
        """Return the valid Host headers for a request that came in on a local IP address.

        No other name is accepted, since its owner could point it at this machine (DNS rebinding).
        """
        names = {self._host, local_address}
        if ipaddress.ip_address(local_address).is_loopback:
            names.add("localhost")
        if self._host in ("0.0.0.0", "::"):
            names.add(socket.gethostname())
        hosts = {authority(name.lower(), self._port) for name in names}
        return hosts | {each.removesuffix(":80") for each in hosts}  # browsers omit this port


def _request_headers(scope: Message) -> dict[str, str]:
    """Return a request's headers by name, with the values of a repeated one joined."""
    headers: dict[str, str] = {}
    for key, value in scope["headers"]:
        name, text = key.decode("latin-1"), value.decode("latin-1")
        headers[name] = f"{headers[name]}; {text}" if name in headers else text
    return headers


async def _send_refusal(scope: Message, send: Send, status: int, text: str) -> None:
    if scope["type"] == "websocket":
        await send({"type": "websocket.close", "code": 1008})  # policy violation
        return
    body = f"{text}\n".encode()
    headers = [
        (b"content-type", b"text/plain; charset=utf-8"),
        (b"content-length", b"%d" % len(body)),
    ]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})
