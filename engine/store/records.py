"""Decisions and estimates as what JSON can hold, and the arrays that go with it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rollfolio.estimators import Estimate, LowRank
from rollfolio.strategies.decision import Decision, Fit
from rollfolio.strategies.optimiser.program import Program, Row


@dataclass(frozen=True)
class Record:
    fields: dict[str, Any]
    arrays: list[np.ndarray]


def record_of_decision(decision: Decision) -> Record:
    """Store the target, if there is one, and then any limits."""
    plain = {own.name: getattr(decision, own.name) for own in fields(decision)}
    plain |= {"target": None, "fit": decision.fit and vars(decision.fit)}
    arrays = [] if decision.target is None else [decision.target]
    if decision.limits is not None:
        plain["limits"], packed = _packed(decision.limits)
        arrays += packed
    return Record(plain, arrays)


def decision_from(record: Record) -> Decision:
    fit, limits = record.fields["fit"] and Fit(**record.fields["fit"]), record.fields["limits"]
    target = record.arrays[0] if record.arrays else None
    limits = limits and _unpacked(limits, len(record.arrays[0]), *record.arrays[1:])
    parts: dict[str, Any] = {"fit": fit, "target": target, "limits": limits}
    return Decision(**record.fields | parts)


def _packed(program: Program) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Keep a constant vector as one number, and of the others only the entries that are not 0."""
    varying: list[np.ndarray] = []

    def pack(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        if (value == value[0]).all():
            return {"constant": float(value[0])}
        varying.append(value)
        return {"row": len(varying) - 1}

    names = [own.name for own in fields(program) if own.name not in ("rows", "risk", "objective")]
    settings = {name: pack(getattr(program, name)) for name in names}
    settings["rows"] = [list(map(pack, vars(row).values())) for row in program.rows]
    matrix = np.array(varying).reshape(len(varying), len(program.lower))
    return settings, [np.packbits(matrix != 0, axis=1), matrix[matrix != 0]] if varying else []


def _unpacked(settings: dict[str, Any], size: int, *arrays: np.ndarray) -> Program:
    matrix = np.zeros((len(arrays[0]) if arrays else 0, size))
    if arrays:
        matrix[np.unpackbits(arrays[0], axis=1, count=size).astype(bool)] = arrays[1]

    def unpack(value: Any) -> Any:
        if not isinstance(value, dict):
            return tuple(value) if isinstance(value, list) else value
        return matrix[value["row"]] if "row" in value else np.full(size, value["constant"])

    rows = [Row(*map(unpack, row)) for row in settings["rows"]]
    return Program(rows, **{key: unpack(own) for key, own in settings.items() if key != "rows"})


def record_of_estimate(estimate: Estimate, fit: Fit) -> Record:
    """The mean, then the dense part of the matrix, if any, then the sparse part, if any."""
    matrix, parts, sign = estimate.given, [], 1
    if isinstance(matrix, LowRank):
        matrix, parts, sign = matrix.specific, [matrix.loadings], matrix.sign
    if isinstance(matrix, np.ndarray):
        parts.append(matrix)
    else:
        parts += [matrix.data, matrix.indices, matrix.indptr]
    plain = {
        "kind": estimate.kind,
        "symmetric": estimate.symmetric,
        "sign": sign,
        "fit": vars(fit),
    }
    return Record(plain, [estimate.mean, *parts])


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
