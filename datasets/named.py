"""Public datasets that are fetched on first use, checked, and cached as Parquet."""

import hashlib
import logging
import os
import warnings
from dataclasses import dataclass
from datetime import date
from http import HTTPStatus
from pathlib import Path
from typing import TYPE_CHECKING

from rollfolio.datasets.atomic import replacing, write_bytes
from rollfolio.datasets.options import ReadOptions, RiskFree
from rollfolio.errors import DataError, nearest

if TYPE_CHECKING:
    import pandas as pd

GITHUB = "https://raw.githubusercontent.com/"
BASE_URL = (
    f"{GITHUB}lcallot/nodewise_portfolio/"
    "17655022a1229b6e6b929d1e883f8bd6eb31570a/empirical_application/data/"
)
CREDIT = (
    "Data: Callot, Caner, Önder and Ulaşan, replication material for “A Nodewise Regression "
    "Approach to Estimating Large Portfolios” (MIT licence, © 2018 Laurent Callot)."
)
SURVIVORSHIP = (
    "Survivorship bias: this panel holds only stocks that survived to {}, so its mean returns "
    "are flattering."
)
RATE = RiskFree(column="IRX", unit="annual_percent")
TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class Dataset:
    description: str
    file: str
    sha256: str
    url: str = BASE_URL
    notices: tuple[str, ...] = (CREDIT, SURVIVORSHIP.format(2018))
    # How its file is read. The two without this are R matrices of returns and the bill rate.
    reading: ReadOptions | None = None

    def with_rate(self, options: ReadOptions) -> ReadOptions:
        """The bill rate is the default risk-free rate, and is never an asset."""
        if self.reading is not None:
            return options
        if options.risk_free is None:
            return options.model_copy(update={"risk_free": RATE})
        return options.model_copy(update={"exclude": (*options.exclude, RATE.column)})

    @property
    def _converted(self) -> Path:
        from platformdirs import user_cache_dir

        cache = Path(os.environ.get("ROLLFOLIO_CACHE") or user_cache_dir("rollfolio"))
        return cache.expanduser() / f"{Path(self.file).stem}-{self.sha256[:12]}.parquet"

    def is_here(self) -> bool:
        """Whether it can be had without a download."""
        return self._converted.exists() or self._in_data_folder() is not None

    def parquet(self) -> Path:
        converted, original = self._converted, self._in_data_folder()
        if not converted.exists():
            try:
                converted.parent.mkdir(parents=True, exist_ok=True)
                original = original or self._download(converted.parent)
                frame = _read(original, self.reading) if self.reading else _read_matrix(original)
                with replacing(converted) as temporary:
                    frame.to_parquet(temporary, index=False)
            except OSError as error:
                raise DataError(
                    f"{self.file} could not be saved in {converted.parent} ({error}). "
                    "Make room there, or set ROLLFOLIO_CACHE to another folder."
                ) from None
        return converted

    def _in_data_folder(self) -> Path | None:
        folder = os.environ.get("ROLLFOLIO_DATA")
        if not folder or not (path := Path(folder).expanduser() / self.file).is_file():
            return None
        if not self._is_genuine(path.read_bytes()):
            raise DataError(f"{path} has the wrong SHA-256 checksum. {self._how_to_supply()}")
        return path

    def _is_genuine(self, contents: bytes) -> bool:
        return hashlib.sha256(contents).hexdigest() == self.sha256

    def _download(self, cache: Path) -> Path:
        import requests

        path = cache / self.file
        if path.is_file() and self._is_genuine(path.read_bytes()):
            return path
        logging.getLogger("rollfolio").warning("Downloading %s", self.url + self.file)
        try:
            response = requests.get(self.url + self.file, timeout=TIMEOUT_SECONDS)
            response.raise_for_status()
        except OSError as error:
            raise self._needed(_why_it_failed(error, self.url)) from None
        if not self._is_genuine(response.content):
            raise self._needed("the download has the wrong SHA-256 checksum, and was discarded")
        write_bytes(path, response.content)
        return path

    def _needed(self, cause: str) -> DataError:
        return DataError(f"{self.file} is needed, but {cause}. {self._how_to_supply()}")

    def _how_to_supply(self) -> str:
        return (
            f"Get {self.url}{self.file}, put it in a folder, and set ROLLFOLIO_DATA to that folder."
        )


DATASETS = {
    "sp500-daily": Dataset(
        "452 S&P 500 stocks and the bill rate, 1,216 days from 2013-07 to 2018-04",
        "snp_returns_daily_2013_2018.rds",
        "205718890aaa9dacf5e03d23d9d37f8b0d274b90fd693e492badeef836e4ca9d",
    ),
    "sp500-monthly": Dataset(
        "304 S&P 500 stocks and the bill rate, 293 months from 1994-01 to 2018-05",
        "snp_returns_monthly_1994_2018.rds",
        "5569e5b0ee0216d86e218378a204011fa47fe0d72256203806e14373d0bd2b46",
    ),
    "sp500-2020": Dataset(
        "471 S&P 500 stocks, daily from 2015 to 2020-09",
        "SP500_stocks_2015to2020.rds",
        "636a1257ae4a35e0e12e26213aa81e1f65120bcbbbb9ea50dd2153601f48517f",
        f"{GITHUB}dppalomar/pob/e64738212cbb3885e39d28e0ba249bceaa90ddf0/python/pob_python/data/",
        ("Data: Daniel Palomar, repository dppalomar/pob (GPL-3).", SURVIVORSHIP.format(2020)),
        ReadOptions(kind="prices"),
    ),
    "ftse100": Dataset(
        "64 FTSE 100 stocks, daily from 2000 to 2023-05",
        "ftse100_dataset.csv.gz",
        "c3110775a28fbd5aaee3eda694cff8f5a844a6e7558d8911e70f21ab75e8282e",
        f"{GITHUB}skfolio/skfolio-datasets/0d1874e1d97ba3d50e6c29a42797bfd0888dbba2/datasets/",
        (
            "Data: skfolio, repository skfolio/skfolio-datasets. It has no licence, and skfolio "
            "offers it only for non-commercial use.",
            SURVIVORSHIP.format(2023),
        ),
        ReadOptions(kind="prices"),
    ),
    "hang-seng": Dataset(
        "50 Hang Seng stocks, daily from 2000 to 2014",
        "HSI_const.rda",
        "c6ee6db666fc6094ef1a4ce6de00668c61f20e8172e4a0d85a0cce09a5560ea5",
        f"{GITHUB}cran/qrmdata/fdf2539473e37d9624e7dbca93f006b762d87eef/data/",
        (
            "Data: Marius Hofert and others, the R package qrmdata (GPL-2 or GPL-3).",
            SURVIVORSHIP.format(2016),
        ),
        ReadOptions(kind="prices", end=date(2014, 12, 31)),  # 2015 has false splits
    ),
    "industries": Dataset(
        "49 US industries, monthly from 1926 to 2018",
        "ind49_m_vw_rets.csv",
        "1ea62275616c22fcb12c3655379c7140b6d670f19a1d33f22b0bfafeece471d0",
        f"{GITHUB}JunHwaHong/Investment_Python_ML/0462c776fbb69fe99e62d503fea79597d4301b63/data/",
        ("Data: Kenneth French's data library.",),
        ReadOptions(unit="percent"),
    ),
}


def dataset_named(name: str) -> Dataset:
    if name not in DATASETS:
        raise DataError(f"unknown dataset {name!r}. {nearest(name, DATASETS)}")
    return DATASETS[name]


def _why_it_failed(error: OSError, url: str) -> str:
    from requests.utils import get_environ_proxies, select_proxy

    proxy = select_proxy(url, get_environ_proxies(url))
    status = getattr(getattr(error, "response", None), "status_code", None)
    cause = type(error).__name__ + (f" {status}" if status else "")
    if proxy is None and status != HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
        return f"the download failed ({cause})"
    address = (proxy or "").rpartition("@")[2]  # without any password
    return f"the download failed at or behind the proxy {address} ({cause}): check HTTPS_PROXY"


def _read(file: Path, reading: ReadOptions) -> "pd.DataFrame":
    import pandas as pd

    from rollfolio.datasets.load import inspect_source

    panel = inspect_source(file, reading)[0]
    frame = pd.DataFrame(panel.rows(0, len(panel.dates)), columns=list(panel.assets))
    frame.insert(0, "date", panel.dates.tolist())
    return frame


def _read_matrix(rds: Path) -> "pd.DataFrame":
    import pandas as pd
    import rdata

    with warnings.catch_warnings(action="ignore"):
        matrix = rdata.read_rds(rds)
    dates, names = (matrix.coords[axis].to_numpy() for axis in matrix.dims)
    frame = pd.DataFrame(matrix.to_numpy(), columns=[n.removesuffix(".Adjusted") for n in names])
    frame.insert(0, "date", pd.to_datetime(dates).date)
    return frame
