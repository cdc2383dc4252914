"""Decisions and estimates as what JSON can hold, and the arrays that go with it."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from rollfolio.engine.events import Decision, Fit
from rollfolio.estimators import Estimate, LowRank


@dataclass(frozen=True)
class Record:
    fields: dict[str, Any]
    arrays: list[np.ndarray]


def record_of_decision(decision: Decision) -> Record:
    arrays = [] if decision.target is None else [decision.target]
    return Record(asdict(replace(decision, target=None)), arrays)


def decision_from(record: Record) -> Decision:
    fit = record.fields["fit"] and Fit(**record.fields["fit"])
    target = record.arrays[0] if record.arrays else None
    return replace(Decision(**record.fields), fit=fit, target=target)


def record_of_estimate(estimate: Estimate, fit: Fit) -> Record:
    """The mean, then the dense part of the matrix, if any, then the sparse part, if any."""
    matrix, parts, sign = estimate.given, [], 1
    if isinstance(matrix, LowRank):
        matrix, parts, sign = matrix.specific, [matrix.loadings], matrix.sign
    if isinstance(matrix, np.ndarray):
        parts.append(matrix)
    else:
        parts += [matrix.data, matrix.indices, matrix.indptr]
    fields = {
        "kind": estimate.kind,
        "symmetric": estimate.symmetric,
        "sign": sign,
        "fit": asdict(fit),
    }
    return Record(fields, [estimate.mean, *parts])


def estimate_from(record: Record, assets: tuple[str, ...]) -> tuple[Estimate, Fit]:
    from scipy.sparse import csr_array

    (mean, *parts), fit = record.arrays, Fit(**record.fields["fit"])
    matrix = parts[0] if len(parts) == 1 else csr_array(tuple(parts[-3:]), (len(mean),) * 2)
    if len(parts) == 4:
        matrix = LowRank(parts[0], matrix, record.fields["sign"])
    given = {record.fields["kind"]: matrix, "symmetric": record.fields["symmetric"]}
    estimate = Estimate(mean, diagnostics=fit.diagnostics, **given)
    estimate.repairs, estimate.assets = list(fit.repairs), assets
    return estimate, fit
