"""R's .rds and .rda files: a data frame, a matrix with dated rows, or an xts or zoo series."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata

from rollfolio.notices import Notes

DAY_SECONDS = 86_400
PERIODS = {"yearmon": "M", "yearqtr": "Q"}


def read_r(path: Path, timezone: str | None, notes: Notes) -> pd.DataFrame:
    def times(values: Any, attributes: Any) -> Any:
        zone = timezone or _first(attributes.get("tzone"))
        if not zone and (np.asarray(values) % DAY_SECONDS > 0).any():
            notes.warn(
                "R saved these times without a zone, so they were dated in UTC. See `timezone`.",
                "zone-assumed",
            )
        instants = pd.to_datetime(values, unit="s", utc=True)
        return instants.tz_convert(zone or "UTC").tz_localize(None)

    converter = rdata.conversion.SimpleConverter(
        {
            **rdata.conversion.DEFAULT_CLASS_MAP,
            "Date": lambda values, attributes: pd.to_datetime(values, unit="D"),
            "POSIXct": times,
            "yearmon": lambda values, attributes: _periods(values, "M"),
            "yearqtr": lambda values, attributes: _periods(values, "Q"),
        }
    )
    parsed = rdata.parser.parse_file(path, extension=".rds")
    frames = {}
    for name, stored in _objects(parsed.object, converter).items():
        found = converter.convert(stored)
        found = next(iter(found.values())) if isinstance(found, dict) and len(found) == 1 else found
        attributes = _attributes(stored, converter)
        if "index" in attributes and np.ndim(found) in (1, 2) and not hasattr(found, "to_pandas"):
            found = pd.DataFrame(found).rename(columns={0: "value"})
        found = found.to_pandas() if hasattr(found, "to_pandas") else found
        if not isinstance(found, pd.DataFrame):
            continue
        if "index" in attributes:
            # xts keeps the zone and the class of its dates on the index; older versions, on itself.
            converted = {key: converter.convert(value) for key, value in attributes.items()}
            of_index = _attributes(attributes["index"], converter)
            marks = {key: converter.convert(value) for key, value in of_index.items()}
            found.index = _index(converted, marks, times)
        frames[name] = found.rename(columns=str)
    if not frames:
        raise ValueError("it holds no data frame, and no matrix with names")
    return _only_dated(frames)


def _objects(stored: Any, converter: Any) -> dict[str, Any]:
    """An .rda file is a list of named objects, and an .rds file one object."""
    return _pairs(stored, converter) if stored.info.type.name == "LIST" else {"": stored}


def _attributes(stored: Any, converter: Any) -> dict[str, Any]:
    if stored.info.type.name == "ALTREP":
        return _pairs(stored.value[2], converter)
    return _pairs(stored.attributes, converter)


def _pairs(link: Any, converter: Any) -> dict[str, Any]:
    pairs = {}
    while link is not None and link.info.type.name == "LIST":
        pairs[str(converter.convert(link.tag))], link = link.value
    return pairs


def _first(values: Any) -> str:
    return "" if values is None else str(next(iter(np.ravel(values)), ""))


def _periods(years: Any, frequency: str) -> pd.PeriodIndex:
    """zoo counts months and quarters in fractions of a year."""
    count = 12 if frequency == "M" else 4
    ordinals = np.round((np.asarray(years) - 1970) * count).astype(np.int64)
    return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)


def _index(series: dict[str, Any], marks: dict[str, Any], times: Any) -> Any:
    index = series["index"]
    if "xts" not in series.get("class", ()) or isinstance(index, pd.Index):
        return index
    zones = (marks.get("tzone"), series.get("tzone"), series.get(".indexTZ"))
    kinds = (marks.get("tclass"), series.get("tclass"), series.get(".indexCLASS"))
    zone, kind = (next(filter(None, map(_first, candidates)), "") for candidates in (zones, kinds))
    if kind in ("Date", *PERIODS) and not (np.asarray(index) % DAY_SECONDS).any():
        dates = pd.to_datetime(index, unit="s")
    else:
        dates = times(index, {"tzone": [zone]})
    return dates.to_period(PERIODS[kind]) if kind in PERIODS else dates


def _only_dated(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A series is often saved with a list that describes its assets."""
    dated = [f for f in frames.values() if isinstance(f.index, pd.DatetimeIndex | pd.PeriodIndex)]
    candidates = dated or list(frames.values())
    if len(candidates) > 1:
        raise ValueError(f"it holds several tables: {', '.join(frames)}")
    return candidates[0]
