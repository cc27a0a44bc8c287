"""The credit risk of a data frame, from a lossfold server or from a private one on this machine.

import lossfold, pandas
book = pandas.DataFrame({"loss": [100, 250, 80], "pd": [0.01, 0.02, 0.05]})
result = lossfold.Client().risk(book, rho=0.2, confidence=0.999)
print(result.value_at_risk)
"""

from ._aggregate import AggregateJobSpec, AggregateQuery, AggregateResult
from ._calibration import CalibrationJobSpec, CalibrationQuery, CalibrationResult, CorrelationEstimate
from ._capital import (
    CapitalQuery,
    CapitalResult,
    OptimiseQuery,
    OptimiseResult,
    Scenario,
    TrancheQuery,
    TrancheResult,
)
from ._charge import DrcResult, ExplainResult
from ._client import Client
from ._counts import CountsFit, CountsProbability
from ._drc import DrcJobSpec, DrcQuery, ExplainJobSpec, ExplainQuery, Stress
from ._errors import Error, Fault, InputError, RiskWarning
from ._factors import FactorsQuery, FactorsResult
from ._live import LiveBook
from ._query import RiskJobSpec, RiskQuery
from ._records import Job, StoredBook
from ._result import RiskResult

__all__ = [
    "AggregateJobSpec",
    "AggregateQuery",
    "AggregateResult",
    "CalibrationJobSpec",
    "CalibrationQuery",
    "CalibrationResult",
    "CapitalQuery",
    "CapitalResult",
    "Client",
    "CorrelationEstimate",
    "CountsFit",
    "CountsProbability",
    "DrcJobSpec",
    "DrcQuery",
    "DrcResult",
    "Error",
    "ExplainJobSpec",
    "ExplainQuery",
    "ExplainResult",
    "FactorsQuery",
    "FactorsResult",
    "Fault",
    "InputError",
    "Job",
    "LiveBook",
    "OptimiseQuery",
    "OptimiseResult",
    "RiskJobSpec",
    "RiskQuery",
    "RiskResult",
    "RiskWarning",
    "Scenario",
    "StoredBook",
    "Stress",
    "TrancheQuery",
    "TrancheResult",
]
