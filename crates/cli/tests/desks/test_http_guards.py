"""Tokens, callers and limits hold over HTTP as they do over gRPC, and web pages are kept out."""

import contextlib
import gzip
import json
import socket
import subprocess
import time

import pytest
import requests
import trustme

BOOK = "id,desk,loss,pd\nsecret-name,a,987654,0.1\nb,b,5,0.2\n"
ENDLESS = "/v1/risk?method=monte-carlo&paths=1e11&seed="
DESK, NIGHT = ({"Authorization": f"Bearer {name}-token-0123456789"} for name in ("desk", "night"))


def until(holds):
    """The deadline only keeps a failure from hanging."""
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def waiting(server, path):
    """A request whose answer nobody reads."""
    host, port = server.addresses["HTTP"].split(":")
    head = f"POST {path} HTTP/1.1\r\nHost: {host}\r\nContent-Type: text/csv\r\nContent-Length: {len(BOOK)}"
    with socket.create_connection((host, int(port))) as connection:
        connection.sendall(f"{head}\r\n\r\n{BOOK}".encode())
        yield


def keeps_apart(server, first, second):
    book = server.answer("POST /v1/books", csv=BOOK, **first)["book"]
    server.answer("PUT /v1/books/loans?rho=0.2", csv=BOOK, **first)
    job = server.answer("POST /v1/risk?detach=true&request-id=same", csv=BOOK, **first)["job"]
    server.answer(f"GET /v1/jobs/{job}/result", **first)
    for request in [
        *(f"GET /v1/books/{own}{rest}" for own in (book, "desk%2Floans") for rest in ("", "/rows")),
        *(f"GET /v1/jobs/{job}{rest}" for rest in ("", "/result")),
        *(f"POST /v1/risk?{own}" for own in (f"book-id={book}", "book=desk/loans")),
        f"DELETE /v1/books/{book}",
        f"POST /v1/jobs/{job}/cancel",
    ]:
        assert server.send(request, **second).status_code == 404, request
    for name, known in [("books", book), ("jobs", job)]:
        assert [known in str(server.answer(f"GET /v1/{name}", **own)) for own in (first, second)] == [1, 0]
    assert [server.answer("POST /v1/risk", csv=BOOK, **own)["cached"] for own in (first, second)] == [1, 0]

    server.answer("POST /v1/books/loans/grants", json={"caller": "night", "whatIf": True}, **first)
    server.answer("POST /v1/risk?book=desk/loans", **second)
    assert server.send("GET /v1/books/desk%2Floans/rows", **second).status_code == 403
    assert server.send("POST /v1/books/desk%2Floans/fills", csv=BOOK, **second).status_code == 403


def test_tokens_name_the_caller_and_change_without_a_restart(serve, tmp_path):
    (tmp_path / "tokens").write_text("desk desk-token-0123456789\nnight night-token-0123456789\n")
    server = serve("--tokens", "tokens", "--data-dir", "data")
    keeps_apart(server, {"headers": DESK}, {"headers": NIGHT})
    for request in ["POST /v1/risk", "GET /v1/books", "GET /v1/jobs", "GET /openapi.json", "GET /nothing"]:
        for headers in ({}, {"Authorization": "Bearer wrong-token-0123456789"}):
            refusal = server.send(request, headers=headers)
            assert (refusal.status_code, refusal.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert server.metric("rejections_total", "unauthenticated") == 10
    (tmp_path / "tokens").write_text("night night-token-0123456789\n")
    until(lambda: server.send("GET /v1/books", headers=DESK).status_code == 401)
    assert not [line for line in server.log if "token-0123" in line or "secret-name" in line]


def test_certificates_name_the_caller_and_wrong_ones_are_refused(serve, tmp_path):
    def holder(authority, name, file):
        certificate = authority.issue_cert("127.0.0.1", common_name=name)
        certificate.private_key_and_cert_chain_pem.write_to_path(tmp_path / file)
        return {"cert": str(tmp_path / file), "verify": str(tmp_path / "bank.pem")}

    bank = trustme.CA()
    bank.cert_pem.write_to_path(tmp_path / "bank.pem")
    _, desk, night = (holder(bank, name, name) for name in ("server", "desk", "night"))
    server = serve(
        "--tls-cert", "server", "--tls-key", "server", "--client-ca", "bank.pem", "--data-dir", "data"
    )
    keeps_apart(server, desk, night)
    for wrong in (holder(trustme.CA(), "desk", "false"), {"verify": desk["verify"]}):
        with pytest.raises(requests.ConnectionError):
            server.send("GET /v1/books", **wrong)


def test_an_open_address_needs_authentication():
    refusal = subprocess.run(
        ["lossfold", "serve", "--http-listen", "0.0.0.0:0"], capture_output=True, check=False, timeout=60
    )
    assert refusal.returncode == 2 and b"http-listen: anyone" in refusal.stderr


def test_a_page_of_another_site_cannot_use_the_server(serve):
    server = serve("--http-hosts", "risk.example")
    for headers, status in [
        ({"Origin": "https://pages.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Host": "pages.example"}, 403),
        ({"Host": "localhost.pages.example:80"}, 403),
        ({"Content-Type": "text/plain"}, 415),
        ({"Content-Type": "application/x-www-form-urlencoded"}, 415),
        ({"Content-Type": None}, 415),
        ({"Sec-Fetch-Site": "none"}, 200),
        *(({"Host": host}, 200) for host in ("LocalHost:8080", "[::1]:8080", "risk.example")),
    ]:
        response = server.send("POST /v1/risk", csv=BOOK.encode(), headers=headers)
        assert response.status_code == status, headers
        assert "Access-Control-Allow-Origin" not in response.headers
    assert server.send("GET /v1/books", headers={"Host": "pages.example"}).status_code == 403
    assert server.metric("rejections_total", "origin") == 6


def exhausted(response, limit, can_retry):
    assert response.status_code == 429 and limit in response.json()["message"], response.text
    assert ("Retry-After" in response.headers) == can_retry


def test_calls_are_limited_and_hanging_up_stops_the_work(serve):
    server = serve("--calls-per-caller", "1")
    with waiting(server, f"{ENDLESS}1"):
        until(lambda: server.metric("running_requests") == 1)
        exhausted(server.send("GET /v1/books"), "calls-per-caller", True)
    until(lambda: server.metric("running_requests") == 0)
    until(lambda: server.metric("requests_total", "RiskService/ComputeLossDistribution", "Cancelled") == 1)
    until(lambda: server.send("GET /v1/books", headers={"X-Request-Id": "mine"}).ok)
    until(lambda: any('request_id="mine"' in line and 'code="Ok"' in line for line in server.log))


def test_a_full_batch_queue_refuses_batch_work_and_still_answers_a_desk(serve):
    server = serve("--workers", "1", "--queue-length", "1")
    with waiting(server, f"{ENDLESS}1&priority=batch"), waiting(server, f"{ENDLESS}2&priority=batch"):
        until(lambda: (server.metric("running_requests"), server.metric("queue_depth")) == (1, 1))
        exhausted(server.send("POST /v1/risk?priority=batch", csv=BOOK), "queue-length", True)
        assert server.answer("POST /v1/risk", csv=BOOK)["converged"]


def test_each_limit_on_size_is_named_by_its_refusal(serve):
    server = serve("--message-limit", "1MiB", "--memory-limit", "16MiB", "--storage-limit", "1KiB")
    large = b"loss,pd\n" + b"1,0.1\n" * 200_000
    for body in (large, iter([large[:500_000], large[500_000:]])):
        refusal = server.send("POST /v1/risk", csv=body)
        assert refusal.status_code == 413 and "message-limit" in refusal.json()["message"]
    exhausted(server.send("POST /v1/books", csv=BOOK), "storage-limit", False)
    exhausted(
        server.send("POST /v1/risk", csv=gzip.compress(large + b"1,0.1\n" * 5_000_000)), "memory-limit", False
    )
    # Three bytes of JSON make a message of a kilobyte.
    hollow = json.dumps({"credit": [{}] * 200_000})
    refusal = server.send("POST /v1/aggregate", data=hollow, headers={"Content-Type": "application/json"})
    exhausted(refusal, "memory-limit", False)
    exhausted(server.send("POST /v1/counts/sample?means=9,9,9&rho=0.1&rows=1000000"), "memory-limit", False)
    until(lambda: server.metric("reserved_memory_bytes") == 0)


def test_an_open_request_outlasts_the_signal_to_stop(serve):
    server = serve()
    with waiting(server, f"{ENDLESS}1"):
        until(lambda: server.metric("running_requests") == 1)
        server.process.terminate()
        until(lambda: any("draining" in line for line in server.log))
        assert server.metric("running_requests") == 1
    assert server.process.wait(60) == 0
