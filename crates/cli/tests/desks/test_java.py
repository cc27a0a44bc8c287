"""The Java example, which scripts/java compiles, and the unary calls that it stands for."""

import subprocess

import grpc
import pytest
from lossfold.v1 import book_pb2, book_service_pb2, live_book_service_pb2, risk_service_pb2


def test_a_trade_is_approved_only_within_the_limit(serve, examples):
    server = serve()
    names = {"positions": "today", "factors": "factors", "ratings": "ratings"}
    files = {name: (examples / f"drc/{file}.csv").read_bytes() for name, file in names.items()}
    server.answer("PUT /v1/books/trading?approach=internal&as-of=2026-12-18", files=files)
    trade = "id,desk,obligor,seniority,notional,market_value,maturity,lgd,lgd_sd\nT,credit,Alder Steel,senior,500,500,5,0.6,0.2"
    check = "POST /v1/drc?book=trading&group-by=desk&stand-alone=true&tolerance=1e-3"
    groups = server.answer(check, files={"what-if": trade})["groups"]
    [alone] = [group["standAlone"] for group in groups if group["id"] == "credit"]
    classpath = (examples.parent / ".tools/java/classpath").read_text().strip()

    def run(obligor, limit):
        arguments = [server.addresses["gRPC"], "trading", "credit", obligor, "500", str(limit)]
        command = ["java", "-XX:TieredStopAtLevel=1", "-classpath", classpath, "PreTrade", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        return done.returncode, (done.stdout or done.stderr).split(":")[0]

    assert run("Alder Steel", 1.01 * alone) == (0, "Approved")
    assert run("Alder Steel", 0.99 * alone) == (1, "Refused")
    assert run("Nobody", 1e9) == (2, "No answer")


def test_a_book_goes_up_in_one_message(serve):
    server = serve()
    book = book_pb2.Book(loss=[100, 250], pd=[0.01, 0.02])
    with grpc.insecure_channel(server.addresses["gRPC"]) as channel:

        def call(rpc, request, response):
            return response.FromString(
                channel.unary_unary(f"/lossfold.v1.{rpc}")(request.SerializeToString())
            )

        request = book_service_pb2.StoreBookRequest(book=book)
        stored = call("BookService/StoreBook", request, book_service_pb2.StoreBookResponse).book
        assert stored.id == server.answer("POST /v1/books", csv="loss,pd\n100,0.01\n250,0.02\n")["book"]
        request = live_book_service_pb2.StoreLiveBookRequest(header={"name": "loans"}, rows=book)
        live = call(
            "LiveBookService/StoreLiveBook", request, live_book_service_pb2.StoreLiveBookResponse
        ).book
        assert (live.name, live.version, live.row_count) == ("loans", 1, 2)
        request.rows.pd.append(0.5)
        with pytest.raises(grpc.RpcError, match="one entry per row"):
            call("LiveBookService/StoreLiveBook", request, live_book_service_pb2.StoreLiveBookResponse)
        with pytest.raises(grpc.RpcError, match="give what_if"):
            request = risk_service_pb2.CheckTradesRequest(query={"live_book": {"name": "loans"}})
            call("RiskService/CheckTrades", request, risk_service_pb2.CheckTradesResponse)
