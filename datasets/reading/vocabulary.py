"""What vendors call their columns. Each list is in order of preference."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

DATE = (
    "date dates datetime timestamp tradedate tradingday observationdate datadate caldt dlycaldt "
    "mthcaldt asofdate day time period yearmonth yyyymm yyyymmdd month datum fecha data dt"
).split()
ASSET = (
    "permno asset ticker symbol tic assetid secid securityid isin cusip sedol figi ric gvkey "
    "code security instrument stock sym id name variable"
).split()
RETURNS = (
    "ret return returns totalreturn totret dlyret mthret simplereturn dailyreturn monthlyreturn "
    "pctchange changepct retx rendite"
).split()
LOG_RETURNS = [
    name
    for log in ("log", "ln", "l")
    for word in ("ret", "rets", "return", "returns", "rendite")
    for name in (log + word, word + log, f"daily{log}{word}", f"monthly{log}{word}")
    if log != "l" or name in ("lret", "lreturn")
] + ["logtotalreturn", "totallogreturn", "continuousreturn", "continuouslycompoundedreturn"]
ADJUSTED = (
    "adjclose adjustedclose closeadj adjusted adjprice adjustedprice totreturnindexgrossdvds "
    "totalreturnindex"
).split()
PRICES = (
    ADJUSTED
    + (
        "close closelast closeprice closingprice pxlast lastprice last price prices prc dlyprc "
        "mthprc prccd nav settle schlusskurs schluss kurs cierre"
    ).split()
)
NEUTRAL = ["value", "val", "rate"]
OTHER = (
    "open high low volume vol dividends dividend stocksplits capitalgains change adjopen "
    "adjhigh adjlow adjvolume divcash splitfactor openint vwap pxopen pxhigh pxlow pxvolume "
    "shrout currency exchange"
).split()
FIELDS = frozenset(RETURNS + LOG_RETURNS + PRICES + NEUTRAL + OTHER)


def key(name: str) -> str:
    """A name without its letter case, punctuation, or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.casefold())


def first_named(names: Sequence[str], wanted: Sequence[str]) -> int | None:
    """The position of the most preferred of `wanted` among `names`."""
    keys = [key(name) for name in names]
    return next((keys.index(word) for word in wanted if word in keys), None)


def mentions_field(name: str) -> bool:
    return any(key(part) in FIELDS for part in (name, *re.split(r"[._ ]", name)))


def is_log_return(name: str) -> bool:
    """Whether a column's name says so, as `log_ret` and `Return (log)` do."""
    return (
        re.sub(r"[\W_]|\d+[dwm]?$", "", name.casefold()) in LOG_RETURNS or key(name) in LOG_RETURNS
    )


def log_return_asset(name: str) -> str | None:
    """The asset in a name such as AAA_log_return or logret.AAA."""
    for cut in re.finditer(r"[._ -]", name):
        before, after = name[: cut.start()], name[cut.end() :]
        for asset, field in ((before, after), (after, before)):
            if asset and key(field) in LOG_RETURNS:
                return asset
    return None


def label(cell: str) -> str:
    """A name without padding, and with its accents composed one way."""
    return unicodedata.normalize("NFC", cell.strip().strip("\x00\ufeff\u200b"))


def look_alikes(names: Iterable[str]) -> list[list[str]]:
    """Groups of names that differ only in letter case, width or a final full stop."""
    groups = defaultdict(list)
    for name in sorted(names):
        groups[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(name)
    return [group for group in groups.values() if len(group) > 1]
