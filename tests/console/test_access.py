"""Who is let in, tried on a console of the test's own on loopback."""

import http.client
import re
import socket
from contextlib import closing
from urllib.parse import urlencode

import pytest

from helpers.running import cli, scan_of, simulate
from helpers.support import optional

POLLING = "/_nicegui_ws/socket.io/?EIO=4&transport=polling"
WEBSOCKET = "/_nicegui_ws/socket.io/?EIO=4&transport=websocket"
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",
}


def send_request(served, path, headers=(), method="GET"):
    with closing(http.client.HTTPConnection("127.0.0.1", served.port, timeout=60)) as connection:
        connection.request(method, path, headers=dict(headers))
        response = connection.getresponse()
        response.body = b"" if response.status == 101 else response.read()
        return response


def cookie(served, token=None):
    return {"Cookie": f"other=1; gonio-{served.port}={served.token if token is None else token}"}


@pytest.fixture(scope="module")
def requests(served):
    """Each kind of request, and the status that it gets when it is let in."""
    run = simulate(served.data, scan_of())[0].path
    page = send_request(served, "/", cookie(served)).body.decode()
    script = re.search(r'src="([^"]+/nicegui\.js)"', page)[1]
    yield [
        ("GET", "/", {}, 200),
        ("GET", script, {}, 200),
        ("GET", POLLING, {}, 200),
        ("GET", WEBSOCKET, UPGRADE, 101),
        ("GET", f"/download?run={run.name}&format=results", {}, 200),
        ("GET", f"/download?run={run.name}&format=run", {}, 200),
        ("POST", "/stop", {}, 204),
    ]
    run.unlink()


def statuses(served, requests, headers):
    return [
        send_request(served, path, own | headers, method).status
        for method, path, own, _ in requests
    ]


def test_the_token_admits_every_kind_of_request(served, requests):
    headers = cookie(served) | {"Origin": served.origin}
    assert statuses(served, requests, headers) == [status for *_, status in requests]


def test_without_the_token_every_request_is_refused(served, requests):
    wrong = ("", served.token[:-1], served.token + "x", "é")
    for headers in ({}, {"Cookie": f"gonio-1={served.token}"}, *(cookie(served, w) for w in wrong)):
        assert set(statuses(served, requests, headers)) == {403}
    assert send_request(served, "/?token=%C3%A9").status == 403


@pytest.mark.parametrize(
    "foreign",
    [
        {"Host": "other.invalid:{port}"},
        {"Host": "other.invalid:{port}", "Origin": "http://other.invalid:{port}"},
        {"Host": "127.0.0.1.other.invalid:{port}"},
        {"Origin": "http://other.invalid"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
    ],
    ids=str,
)
def test_a_foreign_host_or_origin_is_refused_even_with_the_cookie(served, requests, foreign):
    headers = {name: value.format(port=served.port) for name, value in foreign.items()}
    assert set(statuses(served, requests, cookie(served) | headers)) == {403}


def test_the_address_sets_a_cookie_that_scripts_and_other_sites_cannot_use(served):
    answer = send_request(served, f"/?token={served.token}", {"Host": f"localhost:{served.port}"})
    expected = f"gonio-{served.port}={served.token}; Path=/; HttpOnly; SameSite=Strict"
    assert answer.getheader("Set-Cookie") == expected
    assert answer.getheader("X-Frame-Options") == "DENY"
    assert "frame-ancestors 'none'" in answer.getheader("Content-Security-Policy")
    assert served.token.encode() not in answer.body
    assert served.url.startswith("http://127.0.0.1:")


def test_only_runs_of_the_data_folder_are_served(served, requests):
    outside = simulate(served.data.parent, scan_of())[0].path
    (served.data / "notes.txt").write_text("private")
    names = [str(outside), f"../{outside.name}", f"..\\{outside.name}", "C:\\run.h5", "notes.txt"]
    for name in [*names, "", "a\0.h5", "x" * 5000 + ".h5"]:
        for kind in ("run", "results", "report"):
            query = urlencode({"run": name, "format": kind})
            assert send_request(served, f"/download?{query}", cookie(served)).status == 404
    assert send_request(served, requests[4][1] + "x", cookie(served)).status == 404
    assert send_request(served, "/notes.txt", cookie(served)).status == 404


def test_a_large_upload_is_refused_before_it_is_read(served):
    for headers, status in (
        ({"Content-Length": str(30 * 2**20)}, 413),
        ({"Transfer-Encoding": "chunked"}, 411),
    ):
        path = "/_nicegui/client/a/upload/1"
        assert send_request(served, path, cookie(served) | headers, "POST").status == status


def test_what_cannot_be_served_is_refused_in_one_message(tmp_path):
    optional("nicegui", "console")
    (tmp_path / "file").touch()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for options, message in (
            (["--simulate", "--port", taken.getsockname()[1]], "cannot listen on 127.0.0.1"),
            (["--simulate", "--port", 0, "--data", tmp_path / "file"], "cannot be the data folder"),
            (["--simulate", "--speedup", 0], "speed-up must be above 0"),
            (["--speedup", 5], "need --simulate"),
            ([], "holds no addresses"),
        ):
            outcome = cli("serve", "--bench", "rosi", "--data", tmp_path / "data", *options)
            assert (outcome.status, outcome.out) == (2, "")
            assert message in outcome.err
    assert not (tmp_path / "data").exists()
