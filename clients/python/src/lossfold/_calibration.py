"""The asset correlation that explains a history of losses."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Required

import numpy as np
from numpy.typing import ArrayLike

from . import _query
from ._errors import Error, InputError, RiskWarning
from ._tables import Reader, Reading, Table, Wanted, is_path
from .v1 import calibration_pb2
from .v1.result_pb2 import RiskEvent
from .v1.risk_service_pb2 import CalibrateRequest


class CalibrationQuery(Reading, total=False):
    """The keywords of `Client.calibrate`, which mean what they do in `Client.risk`."""

    ratings: Mapping[str, float] | Table
    copula: str
    dof: float | None
    transitions: Table | None
    rescale_transitions: bool
    curves: Table | None
    pd_scale: float | None
    time_limit: float | None
    priority: Literal["interactive", "batch"] | None


class CalibrationJobSpec(CalibrationQuery, _query.JobKeywords, total=False):
    """A calibration for `Client.submit_jobs`."""

    book: Required[Table]
    losses: Required[ArrayLike | Table]


@dataclass(frozen=True)
class CorrelationEstimate:
    rho: float
    standard_error: float | None
    """None at either end of the range, and where the history says too little."""


@dataclass(frozen=True)
class CalibrationResult:
    maximum_likelihood: CorrelationEstimate
    moments: CorrelationEstimate
    converged: bool
    message: calibration_pb2.CalibrationResult


def request(reader: Reader, book: Table, losses: Any, query: Mapping[str, Any]) -> CalibrateRequest:
    if isinstance(book, str):
        raise InputError(
            "a calibration takes a frame or a pathlib.Path; give download_book(id) for a stored book"
        )
    of_model = _query.model_tables(query)
    wanted = [*of_model, Wanted("BOOK", book, "query.book")]
    if is_path(losses):
        wanted.append(Wanted("LOSSES", losses, "query.losses"))
    elif np.ndim(losses) != 1 or np.asarray(losses).dtype.kind not in "iuf":
        raise InputError("losses is not one list of numbers; give what the book lost in each period")
    read = reader.read(wanted, query)
    asked = calibration_pb2.CalibrationQuery(
        book=read[len(of_model)].book,
        model=_query.model(query, read),
        losses=read[-1].amounts if is_path(losses) else np.asarray(losses).tolist(),
        time_limit_seconds=query.get("time_limit"),
    )
    return CalibrateRequest(query=asked, priority=_query.priority(query))


def answer(events: Iterable[RiskEvent]) -> CalibrationResult:
    found = next((event.calibration for event in events if event.HasField("calibration")), None)
    if found is None:
        raise Error("the server ended the stream without a calibration", "INTERNAL")
    for warning in found.warnings:
        warnings.warn(warning, RiskWarning, stacklevel=3)
    likelihood, moments = (
        CorrelationEstimate(one.rho, one.standard_error if one.HasField("standard_error") else None)
        for one in (found.maximum_likelihood, found.moments)
    )
    return CalibrationResult(likelihood, moments, found.converged, found)
