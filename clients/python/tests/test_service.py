import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import lossfold
import numpy as np
import pandas
import pytest
import trustme
from google.rpc import error_details_pb2, status_pb2
from lossfold.v1 import book_service_pb2, job_service_pb2, result_pb2


def code_of(call, *arguments, **keywords):
    with pytest.raises(lossfold.Error) as raised:
        call(*arguments, **keywords)
    return raised.value.code


def endless():
    """A query that cannot meet its tolerance, and so runs until it is stopped."""
    rng = np.random.default_rng(2)
    loadings = {f"beta_{factor}": rng.uniform(0, 0.3, 200) for factor in range(8)}
    book = pandas.DataFrame({"loss": rng.integers(1, 9, 200), "pd": 0.02} | loadings)
    return {"book": book, "tolerance": 1e-11, "time_limit": 100}


def test_a_stored_book_comes_back_as_it_went(client, frame):
    rng, count = np.random.default_rng(3), 5000
    columns = {
        "desk": [f"d{row % 7}" for row in range(count)],
        "id": [f"n{row}" for row in range(count)],
        "loss": rng.uniform(1, 9, count),
        "pd": rng.uniform(0, 0.1, count),
        "beta_Market": rng.uniform(0, 0.5, count),
    }
    stored = client.upload_book(frame(columns), labels=["desk"])
    assert (
        stored.row_count == count and stored == client.get_book(stored.id) and stored in client.list_books()
    )
    pandas.testing.assert_frame_equal(
        client.download_book(stored.id), pandas.DataFrame(columns), check_dtype=False
    )
    by_id, by_value = (
        client.risk(book, group_by="desk", tolerance=1e-2) for book in (stored.id, frame(columns))
    )
    assert list(by_id.contributions["expected_shortfall"]) == list(
        by_value.contributions["expected_shortfall"]
    )
    client.delete_book(stored.id)
    assert code_of(client.get_book, stored.id) == "NOT_FOUND"


def test_a_bad_job_fails_alone(client, book):
    good = pandas.DataFrame(book)
    specs = [
        {
            "book": good,
            "rho": 0.2,
            "sensitivities": True,
            "request_id": "night",
            "annotations": {"desk": "x"},
        },
        {"book": good.assign(loss=None), "rho": 0.2},
        {"book": good.assign(pd=[0.1, 7, 0.1, 0.1]), "rho": 0.2},
        {"book": good, "rho": 0.3, "request_id": "night"},
    ]
    job, unsent, failing, clash = client.submit_jobs(specs)
    assert unsent.faults[0].row == 0 and clash.code == "ALREADY_EXISTS"
    assert client.wait_job(job.id).sensitivities.equals(
        client.risk(good, rho=0.2, sensitivities=True).sensitivities
    )
    assert client.submit_jobs(specs[:1])[0].id == job.id and client.get_job(job.id).annotations == {
        "desk": "x"
    }
    with pytest.raises(lossfold.InputError, match="row 2"):
        client.wait_job(failing.id)
    assert [(job.id, job.error.faults[0].row) for job in client.list_jobs("failed")] == [(failing.id, 1)]


def test_a_list_goes_on_past_its_first_page(book):
    with lossfold.Client(frames="polars") as client:
        stored = client.upload_book(pandas.DataFrame(book))
        jobs = client.submit_jobs([{"book": stored.id, "rho": 0.2}] * 130)
        assert sorted(job.id for job in client.list_jobs()) == sorted(job.id for job in jobs)
        assert client.wait_job(jobs[-1].id).measures.height == 2


def test_work_can_be_stopped(client):
    assert code_of(client.risk, **endless(), timeout=0.2) in ("DEADLINE_EXCEEDED", "CANCELLED")
    [job] = client.submit_jobs([endless()])
    assert client.cancel_job(job.id).state == "cancelled" and code_of(client.wait_job, job.id) == "CANCELLED"


def test_tls_and_tokens(serve, tmp_path, book):
    authority, stranger = trustme.CA(), trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    stranger.cert_pem.write_to_path(tmp_path / "stranger.pem")
    for name, issued in (
        ("server", authority.issue_cert("127.0.0.1")),
        ("desk", authority.issue_cert("desk")),
    ):
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        issued.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    token = "0123456789abcdef" * 2
    (tmp_path / "tokens").write_text(f"desk {token}\n")
    flags = "--tls-cert server.pem --tls-key server.key --client-ca ca.pem --tokens tokens"
    address = serve(*flags.split())[1]
    right = {
        "token": token,
        "server_ca": tmp_path / "ca.pem",
        "client_cert": tmp_path / "desk.pem",
        "client_key": tmp_path / "desk.key",
    }

    def ask(**change):
        with lossfold.Client(address, **right | change) as client:
            return client.risk(pandas.DataFrame(book), rho=0.2)

    assert ask().value_at_risk[0] == 250
    assert code_of(ask, token=token[::-1]) == code_of(ask, token=None) == "UNAUTHENTICATED"
    assert (
        code_of(ask, server_ca=tmp_path / "stranger.pem")
        == code_of(ask, client_cert=None, client_key=None)
        == "UNAVAILABLE"
    )


@pytest.fixture
def scripted():
    """Starts a server on loopback that answers one method with a function."""
    server = grpc.server(ThreadPoolExecutor(1))

    def start(service, method, handler):
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler(f"lossfold.v1.{service}", {method: handler})]
        )
        address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        server.start()
        return address

    yield start
    server.stop(0)


def test_a_call_is_tried_again_only_when_the_server_asks(scripted):
    delays = [1, 1, "answer", None, 5_000]

    def get_book(request, context):
        delay = delays.pop(0)
        if delay == "answer":
            return book_service_pb2.GetBookResponse(book={"row_count": 7}).SerializeToString()
        status, retry = status_pb2.Status(code=8), error_details_pb2.RetryInfo()
        if delay:
            retry.retry_delay.FromMilliseconds(delay)
            status.details.add().Pack(retry)
        context.set_trailing_metadata([("grpc-status-details-bin", status.SerializeToString())])
        context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "full")

    address = scripted("BookService", "GetBook", grpc.unary_unary_rpc_method_handler(get_book))
    with lossfold.Client(address, retry_seconds=1) as client:
        assert client.get_book("x").row_count == 7
        for left in (1, 0):
            assert (code_of(client.get_book, "x"), len(delays)) == ("RESOURCE_EXHAUSTED", left)


def test_a_broken_watch_goes_on_at_its_chunk(scripted):
    events = [
        {"result": result_pb2.RiskResult(expected_loss=3)},
        {"pmf": {"loss": [1], "probability": [0.5], "cumulative": [0.5]}},
    ]
    events.append({"pmf": {"loss": [5], "probability": [0.5], "cumulative": [1]}})

    def watch_job(request, context):
        done = job_service_pb2.WatchJobRequest.FromString(request).after_chunk
        for chunk in range(done, min(done + 2, 3)):
            yield job_service_pb2.WatchJobResponse(chunk=chunk + 1, event=events[chunk]).SerializeToString()
        if done == 0:
            context.abort(grpc.StatusCode.UNAVAILABLE, "gone")

    with lossfold.Client(
        scripted("JobService", "WatchJob", grpc.unary_stream_rpc_method_handler(watch_job))
    ) as client:
        assert client.wait_job("x").pmf["loss"].tolist() == [1, 5]


def test_a_job_is_awaited_across_a_restart(serve, book):
    process, address = serve("--data-dir", "data")
    with lossfold.Client(address) as client, ThreadPoolExecutor(1) as pool:
        [job] = client.submit_jobs([{"book": pandas.DataFrame(book), "rho": 0.2}])
        process.kill()
        process.wait()
        waiting = pool.submit(client.wait_job, job.id)
        serve("--data-dir", "data", listen=address)
        assert waiting.result().value_at_risk[0] == 250


def test_the_private_server_is_private(client):
    with lossfold.Client(client._server.address) as other:
        assert code_of(other.get_book, "x") == "UNAUTHENTICATED"
    with pytest.raises(lossfold.Error, match="no program 'absent'"):
        lossfold.Client(binary="absent")
    with pytest.raises(lossfold.Error, match="did not start"):
        lossfold.Client(binary="false")


@pytest.mark.parametrize("ending", ["del client; input()", "os.kill(os.getpid(), 9)"])
def test_the_private_server_ends_with_its_client(ending):
    start = "client = lossfold.Client(); print(client._server.address, client._server.folder, flush=True)"
    command = [sys.executable, "-c", f"import lossfold, os; {start}; {ending}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as python:
        address, folder = python.stdout.readline().split()

        def listens():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", int(address.split(":")[1]))) == 0

        # The deadline only keeps a failure from hanging.
        deadline = time.monotonic() + 60
        while listens() or os.path.exists(folder):
            assert time.monotonic() < deadline
            time.sleep(0.01)
        python.communicate("\n")


def test_a_dns_address_is_taken(serve, book):
    _, address = serve()
    with lossfold.Client(f"dns:///{address}") as client:
        assert client.risk(pandas.DataFrame(book), rho=0.2).converged
    with pytest.raises(lossfold.InputError, match="dns:///HOST:PORT"):
        lossfold.Client("ftp://127.0.0.1:1")


def test_counts_and_calibrations_take_a_time_limit(client):
    book = pandas.DataFrame({"loss": [1] * 50, "pd": [0.05] * 50})
    counts = pandas.DataFrame({"a": [1, 2, 0, 4], "b": [0, 3, 1, 2]})
    for call in [
        lambda: client.calibrate(book, [0, 1, 7, 2], time_limit=1e-9),
        lambda: client.counts_probability([2, 3], [1, 1], time_limit=1e-9),
        lambda: client.counts_sample([2, 3], time_limit=1e-9),
        lambda: client.counts_fit(counts, time_limit=1e-9),
    ]:
        with pytest.raises(lossfold.Error, match="the time limit ended"):
            call()
