"""The calls of the service."""

import datetime
import uuid
import warnings
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, Unpack, cast

from numpy.typing import ArrayLike

from . import (
    _aggregate,
    _books,
    _calibration,
    _capital,
    _charge,
    _counts,
    _drc,
    _factors,
    _live,
    _query,
    _records,
)
from ._aggregate import AggregateJobSpec, AggregateQuery, AggregateResult
from ._calibration import CalibrationJobSpec, CalibrationQuery, CalibrationResult
from ._capital import CapitalQuery, CapitalResult, OptimiseQuery, OptimiseResult, TrancheQuery, TrancheResult
from ._charge import DrcResult, ExplainResult
from ._counts import CountsFit, CountsProbability
from ._drc import DrcJobSpec, DrcQuery, ExplainJobSpec, ExplainQuery, LiveBookTerms
from ._errors import Error, InputError, RiskWarning, of_failure
from ._factors import FactorsQuery, FactorsResult
from ._frames import Library, frame, library_of
from ._keywords import check_keywords
from ._live import LiveBook
from ._local import PROGRAM, LocalServer
from ._query import RiskJobSpec, RiskQuery
from ._records import Job, StoredBook
from ._result import RiskResult, assemble
from ._tables import Extracts, Reader, Reading, Table, Wanted
from ._transport import File, Transport, open_channel
from .v1 import book_service_pb2 as books
from .v1 import counts_pb2, query_pb2, result_pb2
from .v1 import job_service_pb2 as jobs
from .v1 import live_book_service_pb2 as live
from .v1 import risk_service_pb2 as risks
from .v1.drc_pb2 import DrcTerms
from .v1.result_pb2 import PmfChunk, RiskEvent

# A chart cannot show a finer distribution, and a finer one can take a hundred times as long as the figures.
SKETCH_TOLERANCE = 1e-2


class Client:
    """A connection to a lossfold server. It may be shared between threads.

    With no `address` it starts a private server from `binary`, which ends when the client is closed or
    dropped, and takes its books and jobs with it.

    It uses TLS if the address starts with https://, or if `server_ca` names the authority to trust. `client_cert`
    and `client_key` are its own certificate, and `token` its bearer token. When the server asks to be tried
    again later, it waits for up to `retry_seconds` in all. `frames` is the library of the frames that come
    back; the default is that of the frame that went in, or else pandas.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        token: str | None = None,
        server_ca: File | None = None,
        client_cert: File | None = None,
        client_key: File | None = None,
        retry_seconds: float = 60.0,
        frames: Library | None = None,
        binary: File = PROGRAM,
    ) -> None:
        self._server = None
        if frames not in (None, "pandas", "polars"):
            raise InputError(f"there are no frames {frames!r}; give 'pandas' or 'polars'")
        if address is None:
            if any(setting is not None for setting in (token, server_ca, client_cert, client_key)):
                raise InputError("a token or certificate was given and no address; give the server's address")
            self._server = LocalServer(binary)
            self._stop_server = weakref.finalize(self, self._server.stop)
            address, token = self._server.address, self._server.token
        channel = open_channel(address, server_ca, client_cert, client_key, direct=self._server is not None)
        self._transport, self._frames = Transport(channel, token, retry_seconds), frames

    def close(self) -> None:
        self._transport.channel.close()
        if self._server is not None:
            self._stop_server()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def risk(
        self, book: Table | LiveBook, *, timeout: float | None = None, **query: Unpack[RiskQuery]
    ) -> RiskResult:
        """The risk of a book in a frame or at a `pathlib.Path`, of a live book, or of the stored book with this id.

        After `timeout` seconds the call fails. With `time_limit` it returns the best answer so far.
        """
        check_keywords(query, RiskQuery.__annotations__)
        reader = Reader(self._transport, timeout)
        message, priority = _query.message(reader, book, query), _query.priority(query)

        def sketch() -> PmfChunk:
            rough = query_pb2.RiskQuery(pmf=True)
            rough.MergeFrom(message)
            for field in (
                "contributions",
                "group_by",
                "reverse_stress",
                "cdf_at",
                "cubature",
                "validate",
                "draws",
                "tranches",
                "hurdle_rate",
            ):
                rough.ClearField(field)
            if rough.method not in _query.SIMULATIONS:
                rough.ClearField("paths")
            if rough.method not in (*_query.SIMULATIONS, *_query.APPROXIMATIONS):
                rough.ClearField("method")
            if rough.what_if.candidate:
                rough.ClearField("what_if")
            rough.tolerance = max(rough.tolerance, SKETCH_TOLERANCE)
            return self._compute(rough, False, priority, timeout)[1]

        answer = self._compute(message, query.get("sensitivities", False), priority, reader.left())
        return RiskResult(answer, self._frames or library_of(book), sketch)

    def _compute(
        self, query: query_pb2.RiskQuery, sensitivities: bool, priority: risks.Priority, timeout: float | None
    ) -> tuple[result_pb2.RiskResult, PmfChunk]:
        rpc = "ComputeSensitivities" if sensitivities else "ComputeLossDistribution"
        return assemble(
            self._events(rpc, getattr(risks, f"{rpc}Request")(query=query, priority=priority), timeout)
        )

    def capital(
        self, book: Table, *, timeout: float | None = None, **query: Unpack[CapitalQuery]
    ) -> CapitalResult:
        """A loan book's IRB capital and concentration, and with a correlation its economic capital and each one's share."""
        check_keywords(query, CapitalQuery.__annotations__)
        reader = Reader(self._transport, timeout)
        request, about = _capital.capital_request(reader, book, query), _capital.report_of(book, query)

        def report(title: str) -> list[RiskEvent]:
            again = risks.ComputeCapitalRequest(query={"report": about})
            again.MergeFrom(request)
            again.query.report.title = title
            return self._events("ComputeCapital", again, timeout)

        return CapitalResult(
            self._events("ComputeCapital", request, reader.left()), self._frames or library_of(book), report
        )

    def optimise(
        self, book: Table, candidates: Table, *, timeout: float | None = None, **query: Unpack[OptimiseQuery]
    ) -> OptimiseResult:
        """The sizes of candidate hedges, sales or deals that make expected shortfall least within a budget."""
        check_keywords(query, OptimiseQuery.__annotations__)
        reader = Reader(self._transport, timeout)
        request = _capital.optimise_request(reader, book, candidates, query)
        return OptimiseResult(
            self._events("OptimiseSizes", request, reader.left()), self._frames or library_of(book)
        )

    def tranche(
        self, pool: Table, *, timeout: float | None = None, **query: Unpack[TrancheQuery]
    ) -> TrancheResult:
        """The fair spreads of tranches or n-th-to-default swaps, or the base correlations of their quotes."""
        check_keywords(query, TrancheQuery.__annotations__)
        reader = Reader(self._transport, timeout)
        request = _capital.tranche_request(reader, pool, query)
        return TrancheResult(
            self._events("PriceTranches", request, reader.left()), self._frames or library_of(pool)
        )

    def drc(
        self, positions: Table | LiveBook, *, timeout: float | None = None, **query: Unpack[DrcQuery]
    ) -> DrcResult:
        """The default risk charge of a trading book in a frame or a file, or of a live one."""
        check_keywords(query, DrcQuery.__annotations__)
        reader = Reader(self._transport, timeout)
        events = self._events(
            "ComputeDefaultRiskCharge", _drc.drc_request(reader, positions, query), reader.left()
        )
        return _charge.charge(events, self._frames or library_of(positions))

    def rule_set(self, name: str = "basel") -> str:
        """One of the rule sets of the default risk charge as TOML, to read or to change."""
        request = risks.GetRuleSetRequest(name=name)
        return self._transport.call("RiskService/GetRuleSet", request, risks.GetRuleSetResponse).text

    def factors(
        self, history: Table, issuers: Table, *, timeout: float | None = None, **query: Unpack[FactorsQuery]
    ) -> FactorsResult:
        """Estimates the factors' correlations and the issuers' loadings, from dates and a column per obligor."""
        check_keywords(query, FactorsQuery.__annotations__)
        reader = Reader(self._transport, timeout)
        request, columns = _factors.request(reader, history, issuers, query)
        events = self._events("EstimateFactors", request, reader.left())
        return FactorsResult(events, columns, self._frames or library_of(history))

    def explain(
        self,
        before: Table | LiveBook,
        after: Table | LiveBook,
        *,
        timeout: float | None = None,
        **query: Unpack[ExplainQuery],
    ) -> ExplainResult:
        """Why a measure moved between two books, or with an `approach` the charge between two trading books."""
        check_keywords(query, ExplainQuery.__annotations__)
        reader = Reader(self._transport, timeout)
        events = self._events(
            "ExplainChange", _drc.explain_request(reader, before, after, query), reader.left()
        )
        return _charge.explanation(events, self._frames or library_of(after))

    def calibrate(
        self,
        book: Table,
        losses: ArrayLike | File,
        *,
        timeout: float | None = None,
        **query: Unpack[CalibrationQuery],
    ) -> CalibrationResult:
        """Estimates one `rho` for all names from what the book lost in each period."""
        check_keywords(query, CalibrationQuery.__annotations__)
        reader = Reader(self._transport, timeout)
        return _calibration.answer(
            self._events("Calibrate", _calibration.request(reader, book, losses, query), reader.left())
        )

    def aggregate(
        self,
        model: str | Mapping[str, str | float],
        *,
        timeout: float | None = None,
        **query: Unpack[AggregateQuery],
    ) -> AggregateResult:
        """The law of each node of a model, which is the text of its TOML or an expression for each node."""
        check_keywords(query, AggregateQuery.__annotations__)
        reader = Reader(self._transport, timeout)
        events = self._events("ComputeAggregate", _aggregate.request(reader, model, query), reader.left())
        return AggregateResult(events, self._frames or library_of(None))

    def counts_probability(
        self,
        means: ArrayLike,
        at: ArrayLike,
        *,
        copula: str = "gaussian",
        theta: float | None = None,
        rho: ArrayLike | None = None,
        time_limit: float | None = None,
        timeout: float | None = None,
    ) -> CountsProbability:
        """The joint pmf and distribution function of dependent Poisson counts, at one count for each mean."""
        model = _counts.model(means, copula, theta, rho)
        request = risks.ComputeCountsProbabilityRequest(
            query={"model": model, "at": _counts.whole(at, "at"), "time_limit_seconds": time_limit}
        )
        return _counts.probability(self._events("ComputeCountsProbability", request, timeout))

    def counts_sample(
        self,
        means: ArrayLike,
        *,
        rows: int = 1000,
        seed: int = 0,
        copula: str = "gaussian",
        theta: float | None = None,
        rho: ArrayLike | None = None,
        time_limit: float | None = None,
        timeout: float | None = None,
    ) -> Any:
        """A frame of random rows, with the columns n1, n2 and so on."""
        [rows], [seed] = _counts.whole(rows, "rows"), _counts.whole(seed, "seed")
        request = risks.SampleCountsRequest(
            query={
                "model": _counts.model(means, copula, theta, rho),
                "rows": rows,
                "seed": seed,
                "time_limit_seconds": time_limit,
            }
        )
        return _counts.sample(
            self._events("SampleCounts", request, timeout), self._frames or library_of(None)
        )

    def counts_fit(
        self,
        counts: Table,
        *,
        copula: str | Sequence[str] = (),
        pairwise: bool = False,
        theta: float | None = None,
        rho: ArrayLike | None = None,
        time_limit: float | None = None,
        timeout: float | None = None,
        **reading: Unpack[Reading],
    ) -> CountsFit:
        """Fits Poisson means to every column, and then each copula, or all four. A `theta` or `rho` is held."""
        check_keywords(reading, Reading.__annotations__)
        reader = Reader(self._transport, timeout)
        query = counts_pb2.CountsFitQuery(
            columns=reader.read([Wanted("COUNTS", counts, "query")], reading)[0].counts,
            copulas=[copula] if isinstance(copula, str) else copula,
            pairwise=pairwise,
            theta=theta,
            rho=_counts.numbers(rho),
            time_limit_seconds=time_limit,
        )
        request = risks.FitCountsRequest(query=query)
        return _counts.fit(
            self._events("FitCounts", request, reader.left()), self._frames or library_of(counts)
        )

    def _events(self, rpc: str, request: Any, timeout: float | None) -> list[RiskEvent]:
        def call(left: float | None) -> list[RiskEvent]:
            parts = self._transport.stream(
                f"RiskService/{rpc}", request, getattr(risks, f"{rpc}Response"), left
            )
            return [part.event for part in parts]

        return self._transport.retrying(call, timeout)

    def upload_book(
        self,
        book: Table,
        *,
        labels: Sequence[str] = (),
        as_of: datetime.date | None = None,
        **reading: Unpack[Extracts],
    ) -> StoredBook:
        """Stores the columns of the model, and of the others the `labels`, for `group_by`."""
        check_keywords(reading, Extracts.__annotations__)
        wanted = Wanted(
            "STORED_BOOK", book, "query.book", [labels] if isinstance(labels, str) else labels, as_of
        )
        message = (
            Reader(self._transport)
            .read([*_query.mapping(reading), *_query.extracts(reading), wanted], reading)[-1]
            .book
        )
        requests = [books.UploadBookRequest(rows=chunk) for chunk in _books.chunks(message)]
        requests.append(books.UploadBookRequest(row_count=_books.row_count(message)))
        return _records.stored_book(
            self._transport.upload("BookService/UploadBook", requests, books.UploadBookResponse).book
        )

    def get_book(self, id: str) -> StoredBook:
        request = books.GetBookRequest(id=id)
        return _records.stored_book(
            self._transport.call("BookService/GetBook", request, books.GetBookResponse).book
        )

    def download_book(self, id: str) -> Any:
        """The rows of a stored book, as a frame."""

        def download(_: float | None) -> dict[str, Any]:
            request = books.DownloadBookRequest(id=id)
            parts = self._transport.stream(
                "BookService/DownloadBook", request, books.DownloadBookResponse, None
            )
            return _books.joined(part.rows for part in parts)

        return frame(self._transport.retrying(download), self._frames or library_of(None))

    def list_books(self) -> Iterator[StoredBook]:
        request = books.ListBooksRequest()
        for page in self._transport.pages("BookService/ListBooks", request, books.ListBooksResponse):
            yield from map(_records.stored_book, page.books)

    def delete_book(self, id: str) -> None:
        self._transport.call(
            "BookService/DeleteBook", books.DeleteBookRequest(id=id), books.DeleteBookResponse
        )

    def upload_live_book(self, name: str, book: Table, **terms: Unpack[LiveBookTerms]) -> int:
        """Stores all the positions of a book of either kind as the next version of `name`, and returns its number."""
        check_keywords(terms, LiveBookTerms.__annotations__)
        requests = list(_live.upload_requests(*_drc.live_book(Reader(self._transport), name, book, terms)))
        response = self._transport.upload(
            "LiveBookService/UploadLiveBook", requests, live.UploadLiveBookResponse
        )
        return response.book.version

    def apply_fill(
        self,
        book: LiveBook,
        trades: Table,
        *,
        request_id: str | None = None,
        as_of: datetime.date | None = None,
        **reading: Unpack[Extracts],
    ) -> int:
        """Applies the trades, all or none, and returns the new version. A version in `book` must be the latest."""
        check_keywords(reading, Extracts.__annotations__)
        latest = live.GetLiveBookRequest(book={"name": book.name, "owner": book.owner})
        known = self._transport.call("LiveBookService/GetLiveBook", latest, live.GetLiveBookResponse).book
        kind, labels = ("DRC_TRADES", ()) if known.trading else ("TRADES", known.labels)
        terms = DrcTerms(approach=known.approach) if known.trading else None
        if known.trading:
            _drc.refuse_rates(reading)
        *_, table = Reader(self._transport).read(
            [
                *_query.mapping(reading),
                *_query.extracts(reading),
                Wanted(kind, trades, "query.what_if", labels, as_of, terms),
            ],
            reading,
        )
        # With an id of its own, no fill is applied twice by a second try.
        request = live.ApplyFillRequest(
            book=_live.reference(book, {"as_of": as_of}),
            request_id=request_id or str(uuid.uuid4()),
            strict=reading.get("strict", False),
            **{kind.lower(): getattr(table, kind.lower())},
        )
        response = self._transport.call("LiveBookService/ApplyFill", request, live.ApplyFillResponse)
        for text in response.warnings:
            warnings.warn(text, RiskWarning, stacklevel=2)
        return response.version

    def share_live_book(
        self,
        name: str,
        caller: str,
        *,
        read: bool = False,
        what_if: bool = False,
        apply: bool = False,
        groups: Mapping[str, str | Sequence[str]] | None = None,
    ) -> None:
        """Sets what another caller may do. `groups` are its own, such as {"desk": "Credit"}."""
        grant = live.Grant(caller=caller, read=read, what_if=what_if, apply=apply)
        for label, values in (groups or {}).items():
            for value in [values] if isinstance(values, str) else values:
                grant.groups.add(label=label, value=value)
        request = live.ShareLiveBookRequest(name=name, grant=grant)
        self._transport.call("LiveBookService/ShareLiveBook", request, live.ShareLiveBookResponse)

    def delete_live_book(self, name: str) -> None:
        request = live.DeleteLiveBookRequest(name=name)
        self._transport.call("LiveBookService/DeleteLiveBook", request, live.DeleteLiveBookResponse)

    def submit_jobs(
        self,
        specs: Iterable[RiskJobSpec | DrcJobSpec | ExplainJobSpec | AggregateJobSpec | CalibrationJobSpec],
    ) -> list[Job | Error]:
        """Stores jobs that run whether or not anyone waits. One that is refused has its error in its place."""
        outcomes: dict[int, Job | Error] = {}
        messages: dict[int, jobs.JobSpec] = {}
        for place, spec in enumerate(specs):
            try:
                messages[place] = _job_spec(Reader(self._transport), spec)
            except InputError as error:
                outcomes[place] = error
        if messages:
            request = jobs.SubmitJobsRequest(jobs=messages.values())
            response = self._transport.call("JobService/SubmitJobs", request, jobs.SubmitJobsResponse)
            for place, done in zip(messages, response.submissions, strict=True):
                outcomes[place] = _records.job(done.job) if done.HasField("job") else of_failure(done.refusal)
        return [outcomes[place] for place in sorted(outcomes)]

    def get_job(self, id: str) -> Job:
        return _records.job(
            self._transport.call("JobService/GetJob", jobs.GetJobRequest(id=id), jobs.GetJobResponse).job
        )

    def wait_job(self, id: str, *, timeout: float | None = None) -> Any:
        """What the job's own call would have returned, or its error.

        If the server goes away, this goes on where it was once it is back.
        """
        events, library = self._watch(id, timeout), self._frames or library_of(None)
        match events[0].WhichOneof("kind") if events else None:
            case "drc":
                return _charge.charge(events, library)
            case "explanation":
                return _charge.explanation(events, library)
            case "capital":
                return CapitalResult(events, library, None)
            case "optimum":
                return OptimiseResult(events, library)
            case "tranches":
                return TrancheResult(events, library)
            case "factors":
                return FactorsResult(events, [], library)
            case "calibration":
                return _calibration.answer(events)
            case "aggregate":
                return AggregateResult(events, library)
            case "counts_probability":
                return _counts.probability(events)
            case "counts_sample":
                return _counts.sample(events, library)
            case "counts_fit":
                return _counts.fit(events, library)
        return RiskResult(assemble(events), library, None)

    def _watch(self, id: str, timeout: float | None) -> list[RiskEvent]:
        events: list[RiskEvent] = []
        request = jobs.WatchJobRequest(id=id)

        def watch(left: float | None) -> None:
            for response in self._transport.stream(
                "JobService/WatchJob", request, jobs.WatchJobResponse, left
            ):
                if response.chunk:
                    events.append(response.event)
                    request.after_chunk = response.chunk

        self._transport.retrying(watch, timeout, reconnect=True)
        return events

    def list_jobs(self, state: str | None = None) -> Iterator[Job]:
        """The oldest come first."""
        if state is not None and state not in _records.STATES:
            raise InputError(
                f"there is no state {state!r}; choose from {', '.join(list(_records.STATES)[1:])}"
            )
        request = jobs.ListJobsRequest(state=f"JOB_STATE_{(state or 'unspecified').upper()}")
        pages = self._transport.pages("JobService/ListJobs", request, jobs.ListJobsResponse)
        return (_records.job(job) for page in pages for job in page.jobs)

    def cancel_job(self, id: str) -> Job:
        request = jobs.CancelJobRequest(id=id)
        return _records.job(self._transport.call("JobService/CancelJob", request, jobs.CancelJobResponse).job)


def _job_spec(reader: Reader, spec: Mapping[str, Any]) -> jobs.JobSpec:
    # With an id of its own, no job is stored twice by a second try.
    message = jobs.JobSpec(
        request_id=spec.get("request_id") or str(uuid.uuid4()), annotations=spec.get("annotations")
    )
    if "positions" in spec:
        check_keywords(spec, DrcJobSpec.__annotations__)
        message.drc.CopyFrom(_drc.drc_request(reader, spec["positions"], spec))
    elif "losses" in spec:
        check_keywords(spec, CalibrationJobSpec.__annotations__)
        message.calibration.CopyFrom(_calibration.request(reader, spec["book"], spec["losses"], spec))
    elif "model" in spec:
        check_keywords(spec, AggregateJobSpec.__annotations__)
        message.aggregate.CopyFrom(_aggregate.request(reader, spec["model"], cast(AggregateQuery, spec)))
    elif "before" in spec:
        check_keywords(spec, ExplainJobSpec.__annotations__)
        message.explanation.CopyFrom(_drc.explain_request(reader, spec["before"], spec["after"], spec))
    else:
        check_keywords(spec, RiskJobSpec.__annotations__)
        work = message.sensitivities if spec.get("sensitivities") else message.loss_distribution
        work.query.CopyFrom(_query.message(reader, spec["book"], cast(RiskQuery, spec)))
        work.priority = _query.priority(spec)
    return message
