"""Dependent counts: their requests, and their answers as values and frames."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._errors import Error, Fault, RiskWarning, refusal
from ._frames import Array, Library, frame
from ._result import _column
from .v1 import counts_pb2
from .v1.result_pb2 import RiskEvent

LARGEST = 2**32 - 1


@dataclass(frozen=True)
class CountsProbability:
    probability: float
    """That every count equals its entry in `at`."""
    probability_error: float
    log_probability: float
    cumulative: float
    """That no count is above its entry in `at`."""
    cumulative_error: float


@dataclass(frozen=True)
class CountsFit:
    copula: str
    """The one with the lowest AIC, to which `theta` and `log_likelihood` belong."""
    theta: float | None
    """For the Gaussian copula it is the correlation of all pairs, or None if each has its own."""
    theta_standard_error: float | None
    log_likelihood: float
    means: Array
    margins: Any
    """A frame with one row per count."""
    fits: Any
    """A frame with one row per copula, from the lowest AIC up."""
    correlations: Any
    """A frame with one row per pair, if the Gaussian copula was fitted."""
    message: counts_pb2.CountsFit


def numbers(values: ArrayLike | None) -> list[float]:
    return [] if values is None else [float(value) for value in np.ravel(values)]


def model(
    means: ArrayLike, copula: str, theta: float | None, rho: ArrayLike | None
) -> counts_pb2.CountsModel:
    return counts_pb2.CountsModel(means=numbers(means), copula=copula, theta=theta, rho=numbers(rho))


def _not_counts(values: Array) -> list[int]:
    return [
        int(at)
        for at in np.flatnonzero(~((values >= 0) & (values <= LARGEST) & (values == np.floor(values))))
    ]


def whole(values: ArrayLike, field: str) -> list[int]:
    given = np.array(numbers(values))
    if wrong := _not_counts(given):
        raise refusal(
            Fault(f"query.{field}", f"{field} has {given[wrong[0]]:g}; give a whole number from 0 up")
        )
    return [int(value) for value in given]


def _parts(events: Iterable[RiskEvent], kind: str) -> Sequence[Any]:
    parts = [getattr(event, kind) for event in events if event.WhichOneof("kind") == kind]
    if not parts:
        raise Error("the server ended the stream without a result", "INTERNAL")
    for warning in parts[0].warnings:
        warnings.warn(warning, RiskWarning, stacklevel=4)
    return parts


def probability(events: Iterable[RiskEvent]) -> CountsProbability:
    answer = _parts(events, "counts_probability")[0]
    return CountsProbability(**{name: getattr(answer, name) for name in CountsProbability.__annotations__})


def sample(events: Iterable[RiskEvent], library: Library) -> Any:
    pieces = zip(*(part.columns for part in _parts(events, "counts_sample")), strict=True)
    joined = {
        own[0].id: np.concatenate([np.array(piece.values, np.int64) for piece in own]) for own in pieces
    }
    return frame(joined, library)


def fit(events: Iterable[RiskEvent], library: Library) -> CountsFit:
    answer: counts_pb2.CountsFit = _parts(events, "counts_fit")[0]
    figures = ("theta", "theta_standard_error", "log_likelihood", "aic", "divergence", "divergence_from_best")
    pairs = [pair for fitted in answer.fits for pair in fitted.correlations]
    margins = {
        "id": list(answer.ids),
        "mean": np.array(answer.means),
        "standard_error": np.array(answer.mean_standard_errors),
        "dispersion": np.array(answer.dispersions),
    }
    fits = {
        "copula": [fitted.id for fitted in answer.fits],
        **{name: _column(answer.fits, name) for name in figures},
    }
    correlations = {
        "first": [pair.first for pair in pairs],
        "second": [pair.second for pair in pairs],
        **{name: _column(pairs, name) for name in ("rho", "standard_error")},
    }
    return CountsFit(
        copula=answer.copula,
        theta=answer.theta if answer.HasField("theta") else None,
        theta_standard_error=answer.theta_standard_error if answer.HasField("theta_standard_error") else None,
        log_likelihood=answer.log_likelihood,
        means=np.array(answer.means),
        margins=frame(margins, library),
        fits=frame(fits, library),
        correlations=frame(correlations, library),
        message=answer,
    )
