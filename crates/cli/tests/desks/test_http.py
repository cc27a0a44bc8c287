"""Each route gives what its command prints."""

import gzip
import json
import os
import subprocess
from pathlib import Path

import pytest

MODEL = {"factors": "drc/factors.csv", "ratings": "drc/ratings.csv"}
BOOK = {"positions": "sovereigns.csv"}
LOANS = {"positions": "loans.csv"}
DAY = "as-of=2026-12-18"
COMMANDS = [
    ("risk", "rho=0.3&contributions&confidence=0.99,0.995&fix-factor=common=-0.5", BOOK),
    ("risk", "rho=0.3&sensitivities", BOOK),
    ("drc", f"approach=both&{DAY}&tolerance=0.02&group-by=desk", {"positions": "drc/today.csv"} | MODEL),
    ("explain", "stepwise=2", {"before": "sovereigns-previous.csv", "after": "sovereigns.csv"}),
    ("capital", "rho=0.2&tolerance=0.05&scenario=pd-scale=2&scenario=rho=0.3", LOANS),
    ("optimise", "rho=0.2&tolerance=0.05", LOANS | {"candidates": "hedges.csv"}),
    ("tranche", "rho=0.2&tranche=0-3%25&years=0.5&rate=0.03&tolerance=0.05", LOANS),
    ("calibrate", "time-limit=100", BOOK | {"losses": "sovereigns-losses.csv"}),
    ("factors", "prices", {"returns": "drc/prices.csv", "issuers": "drc/issuers.csv"}),
    ("aggregate", "tolerance=0.01", {"model": "operational.toml"}),
    ("counts/probability", "means=2,3&at=1,2&rho=0.5", {}),
    ("counts/sample", "means=2,3&rows=4&rho=-0.5", {}),
    ("counts/fit", "copula=frank", {"file": "incidents.csv"}),
]
ARGUMENTS = {"positions", "before", "after", "returns", "model", "file"}
SMALL = {"book": {"loss": [100, 250], "pd": [0.01, 0.02]}, "model": {"rho": 0.2}}
SMALL_CSV = "loss,pd\n100,0.01\n250,0.02\n"


def parts(examples, files):
    return {name: (Path(path).name, (examples / path).read_bytes()) for name, path in files.items()}


def timeless(result):
    return {
        name: timeless(value) if isinstance(value, dict) else value
        for name, value in result.items()
        if name not in ("computeSeconds", "cached", "warnings")
    }


def faults(response, status=400):
    assert response.status_code == status, response.text
    return [(fault["field"], fault["description"]) for fault in response.json()["faults"]]


@pytest.mark.parametrize(("path", "parameters", "files"), COMMANDS, ids=[own[0] for own in COMMANDS])
def test_a_computation_gives_what_its_command_prints(serve, examples, path, parameters, files):
    words = [own if name in ARGUMENTS else f"--{name}={own}" for name, own in files.items()]
    words += [f"--{own}" for own in parameters.replace("%25", "%").split("&")]
    server = serve("--data-dir", "data")

    def printed(kind):
        command = [
            "lossfold",
            *path.split("/"),
            *words,
            "--format",
            kind,
            "--server",
            server.addresses["gRPC"],
        ]
        return subprocess.run(command, cwd=examples, capture_output=True, check=True).stdout.decode()

    request, sent = f"POST /v1/{path}?{parameters}", parts(examples, files)
    answer, expected = server.answer(request, files=sent), json.loads(printed("json"))
    assert timeless(answer) == timeless(expected) and expected["cached"]
    assert answer["warnings"][len(answer["warnings"]) - len(expected["warnings"]) :] == expected["warnings"]
    assert server.answer(request, files=sent, headers={"Accept": "text/csv"}) == printed("csv")
    job = server.answer(f"{request}&detach=true", files=sent)["job"]
    assert timeless(server.answer(f"GET /v1/jobs/{job}/result")).keys() == timeless(expected).keys()
    page = server.send(f"{request}&format=html", files=sent)
    if path in ("risk", "drc", "explain", "capital", "calibrate", "aggregate"):
        assert (
            page.text.startswith("<!DOCTYPE html>")
            and "<table" in page.text
            and "The report has no" not in page.text
        )
    else:
        assert faults(page)[0][0] == "format"


def test_json_a_file_and_a_packed_file_give_the_same(serve):
    server = serve()
    measures = server.answer("POST /v1/risk", json=SMALL)["measures"]
    assert [own["valueAtRisk"] for own in measures] == [250, 250]
    assert server.answer("POST /v1/risk?rho=0.2", csv=SMALL_CSV)["measures"] == measures
    packed = {"data": gzip.compress(SMALL_CSV.encode()), "headers": {"Content-Type": "application/gzip"}}
    assert server.answer("POST /v1/risk?rho=0.2", **packed)["measures"] == measures
    for request, body in [("format=pmf", {"json": SMALL}), ("format=pmf&rho=0.2", {"csv": SMALL_CSV})]:
        rows = server.answer(f"POST /v1/risk?{request}", **body).split()
        assert [float(row.split(",")[0]) for row in rows[1:]] == [0, 100, 250, 350]
    assert "<svg" in server.answer("POST /v1/risk", json=SMALL, headers={"Accept": "text/html"})
    assert "Expected shortfall" in server.answer("POST /v1/risk?format=table", json=SMALL)


def test_warnings_reach_json_and_csv_and_stay_text(serve):
    server = serve()
    files = {"positions": ("bö%k.csv", 'loss,pd,"ccy\r\nSet-Cookie: a=b"\n100,0.01,EUR\n250,0.02,JPY\n')}
    [warning] = server.answer("POST /v1/risk?rho=0.2", files=files)["warnings"]
    assert warning.startswith("bö%k.csv: ") and "currenc" in warning
    headers = server.send("POST /v1/risk?rho=0.2&format=csv", files=files).headers
    assert headers["lossfold-warning"].startswith("b%C3%B6%25k.csv: ") and "Set-Cookie" not in headers
    assert headers["lossfold-converged"] == "true"
    assert "currenc" in faults(server.send("POST /v1/risk?rho=0.2&strict=true", files=files))[0][1]


def test_errors_keep_their_fields(serve):
    server = serve()
    bad = {"book": {"loss": [1, 2], "pd": [0.1, 7]}}
    assert faults(server.send("POST /v1/risk", json=bad))[0][0] == "query.book.pd[1]"
    [(field, words)] = faults(
        server.send("POST /v1/risk", files={"positions": ("b.csv", "loss,pd\n1,0.1\n2,x\n")})
    )
    assert field == "positions.pd[1]" and words.startswith("b.csv: ")
    [(field, words)] = faults(server.send("POST /v1/risk?rho=7", csv=SMALL_CSV))
    assert field == "query.model.rho" and words.startswith("--rho: ")
    for request, body, field, words in [
        ("risk?roh=0.3", {"csv": SMALL_CSV}, "roh", "no parameter"),
        ("risk?rho=high", {"csv": SMALL_CSV}, "", "'high'"),
        ("risk?contributions=1", {"csv": SMALL_CSV}, "contributions", "true or false"),
        ("risk?rho=0.3", {"json": SMALL}, "rho", "put it in the body"),
        ("risk?request-id=a", {"json": SMALL}, "request-id", "detach"),
        ("risk", {"json": {"books": {}}}, "body", "unknown field `books`"),
        ("risk", {"files": {"positions": SMALL_CSV, "rho": (None, "0.3")}}, "rho", "as parameters"),
    ]:
        [fault] = faults(server.send(f"POST /v1/{request}", **body))
        assert fault[0] == field and words in fault[1], fault
    assert server.send("POST /v1/risks", json=SMALL).status_code == 404
    wrong = server.send("GET /v1/risk")
    assert (wrong.status_code, wrong.headers["Allow"]) == (405, "POST")


def test_a_request_reaches_no_file_of_the_server(serve, tmp_path):
    (tmp_path / "kept.csv").write_text(SMALL_CSV)
    server = serve()
    for request in [
        *(f"risk?{name}=kept.csv" for name in ("positions", "factors", "what-if", "token-file")),
        *(f"risk?{name}=out" for name in ("report", "pmf", "server", "threads")),
        *(f"drc?approach=both&{name}=out.csv" for name in ("manifest", "rejects", "output", "rule-set")),
        "drc?approach=both&append-history=true",
        "factors?loadings=out.csv",
    ]:
        name = request.replace("?", "&").split("&")[-1].split("=")[0]
        assert faults(server.send(f"POST /v1/{request}", csv=SMALL_CSV))[0][0] == name
    assert (
        faults(server.send("POST /v1/drc", files={"positions": SMALL_CSV, "rejects": ""}))[0][0] == "rejects"
    )
    model = '[credit.loans]\nbook = "{}"\nrho = 0.2\n[nodes]\ntotal = "credit(loans)"\n'
    for path in ("kept.csv", tmp_path / "kept.csv"):
        refusal = server.send("POST /v1/aggregate", files={"model": model.format(path)})
        assert "the request has no such file" in faults(refusal)[0][1]
    files = {"model": model.format("books/kept.csv"), "file": ("kept.csv", SMALL_CSV)}
    assert server.answer("POST /v1/aggregate", files=files)["converged"]
    assert os.listdir(tmp_path) == ["kept.csv"]


def test_a_day_on_a_live_book(serve, examples):
    server, trade = serve(), {"what-if": "drc/trade.csv", "limits": "drc/limits.csv"}
    upload = parts(examples, {"positions": "drc/today.csv"} | MODEL)
    assert server.answer(f"PUT /v1/books/trading?approach=both&{DAY}", files=upload)["version"] == 1
    check = server.answer(
        "POST /v1/drc?book=trading&group-by=desk&tolerance=0.01", files=parts(examples, trade)
    )
    assert check["change"] > 0 and [limit["id"] for limit in check["limits"]] == ["", "credit"]
    fill = {"csv": (examples / "drc/trade.csv").read_bytes()}
    assert server.answer("POST /v1/drc?book=trading&tolerance=0.01", **fill)["change"] == pytest.approx(
        check["change"], abs=2 * check["changeError"]
    )
    charges = sorted([check["charge"], check["standardised"]["charge"]])
    for limit, outcome in [(sum(charges) / 2, "breached"), (2 * charges[1], "within")]:
        files = {"what-if": fill["csv"], "limits": f"group,limit\n,{limit}\n"}
        response = server.send("POST /v1/drc?book=trading&tolerance=0.01", files=files)
        assert response.headers["lossfold-limits"] == outcome
    assert server.answer("POST /v1/drc?book=trading&tolerance=0.05&supervisor-pack=true")["stresses"]
    fills = [server.answer("POST /v1/books/trading/fills?request-id=a", **fill) for _ in range(2)]
    assert [(own["version"], own["repeated"]) for own in fills] == [(2, False), (2, True)]
    after = server.answer("POST /v1/drc?book=trading&tolerance=0.01")
    assert after["standardised"]["charge"] == pytest.approx(check["standardised"]["charge"])
    removal = {"drcTrades": {"positions": {"id": ["T1"]}, "remove": [True]}}
    assert server.send("POST /v1/books/trading@1/fills", json=removal).status_code == 409
    other = removal | {"book": {"name": "other"}}
    assert faults(server.send("POST /v1/books/trading/fills", json=other))[0][0] == "book.name"
    assert server.answer("POST /v1/books/trading@2/fills", json=removal)["version"] == 3
    assert ["T1," in server.answer(f"GET /v1/books/trading@{own}/rows") for own in (2, 3)] == [True, False]
    assert server.answer("GET /v1/books/trading")["version"] == 3
    assert server.answer("DELETE /v1/books/trading") == {}
    assert server.send("GET /v1/books/trading").status_code == 404


def test_books_by_content_and_jobs(serve):
    server = serve("--data-dir", "data")
    book = server.answer("POST /v1/books", csv=SMALL_CSV)["book"]
    assert server.answer("POST /v1/books", json=SMALL["book"]) == {"book": book}
    assert server.answer("PUT /v1/books/loans", json={"rows": SMALL["book"]}) == {
        "name": "loans",
        "version": 1,
    }
    listed = server.answer("GET /v1/books")
    assert ([own["id"] for own in listed["books"]], len(listed["liveBooks"])) == ([book], 1)
    assert server.answer(f"GET /v1/books/{book}")["rowCount"] == 2
    assert len(server.answer(f"GET /v1/books/{book}/rows").split()) == 3

    submit = f"POST /v1/risk?book-id={book}&detach=true&rho="
    job, again = (server.answer(f"{submit}0.2&request-id=night")["job"] for _ in range(2))
    assert job == again and server.answer(f"GET /v1/jobs/{job}/result")["measures"][0]["valueAtRisk"] == 250
    failed = server.answer(f"{submit}7")["job"]
    assert faults(server.send(f"GET /v1/jobs/{failed}/result"))[0][0] == "query.model.rho"
    endless = server.answer(f"{submit}0.2&method=monte-carlo&paths=1e11")["job"]
    assert server.answer(f"POST /v1/jobs/{endless}/cancel")["state"] == "JOB_STATE_CANCELLED"
    assert server.send(f"GET /v1/jobs/{endless}/result").status_code == 409
    assert [own["id"] for own in server.answer("GET /v1/jobs?state=failed")["jobs"]] == [failed]
    assert server.answer(f"GET /v1/jobs/{job}")["requestId"] == "night"
