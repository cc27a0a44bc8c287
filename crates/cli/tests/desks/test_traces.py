"""Spans reach a collector by OTLP."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc

TRACE, PARENT = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"


class Collector(trace_service_pb2_grpc.TraceServiceServicer):
    def __init__(self):
        self.exports = []

    def Export(self, request, context):
        self.exports.append(request)
        return trace_service_pb2.ExportTraceServiceResponse()


@pytest.fixture
def collector():
    collector, server = Collector(), grpc.server(ThreadPoolExecutor(1))
    trace_service_pb2_grpc.add_TraceServiceServicer_to_server(collector, server)
    collector.url = f"http://127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    yield collector
    server.stop(None)


def test_a_call_continues_its_callers_trace_with_spans_for_its_steps(serve, collector):
    server = serve("--otlp-endpoint", collector.url)
    rows = "".join(f"secret-name-{row},{987654 + 1000.5 * row},0.01\n" for row in range(40))
    book = server.answer("POST /v1/books", csv=f"id,loss,pd\n{rows}")["book"]
    request = f"POST /v1/risk?book-id={book}&rho=0.3&contributions=true&tolerance=1e-3&method=spectral"
    server.answer(request, headers={"traceparent": f"00-{TRACE}-{PARENT}-01"})
    server.answer("GET /v1/books", headers={"traceparent": f"00-{TRACE}-{PARENT}-00"})
    subprocess.run(["lossfold", "books", "list", "--server", server.addresses["gRPC"]], check=True)
    server.session.close()
    server.process.terminate()
    assert server.process.wait(60) == 0

    resources = [own for export in collector.exports for own in export.resource_spans]
    spans = [span for own in resources for scope in own.scope_spans for span in scope.spans]
    names = {span.span_id: span.name for span in spans} | {bytes.fromhex(PARENT): "caller"}
    call = "lossfold.v1.RiskService/ComputeLossDistribution"
    assert {(names[span.parent_span_id], span.name) for span in spans if span.trace_id.hex() == TRACE} == {
        ("caller", call),
        *((call, step) for step in ("store", "queue", "compute")),
        *(("compute", step) for step in ("store", "prepare", "solve", "attribute")),
        ("solve", "pass"),
    }
    assert "lossfold.v1.LiveBookService/ListLiveBooks" in names.values()
    assert 'string_value: "lossfold"' in str(resources[0].resource)
    assert "secret-name" not in str(resources) and not any(span.events for span in spans)
    assert not [line for line in server.log if "}:compute" in line or "}:queue" in line]


def test_a_collector_that_is_down_costs_no_answer(serve):
    server = serve("--otlp-endpoint", "http://127.0.0.1:1")
    assert server.answer("POST /v1/risk", csv="loss,pd\n1,0.5\n")["converged"]
    command = ["lossfold", "serve", "--listen", "127.0.0.1:0", "--otlp-endpoint", "collector:4317"]
    refusal = subprocess.run(command, capture_output=True, text=True, check=False, timeout=60)
    assert refusal.returncode == 2 and "otlp-endpoint" in refusal.stderr
