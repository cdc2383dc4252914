"""Public datasets that are fetched on first use, checked, and cached as Parquet."""

import hashlib
import logging
import os
import warnings
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path

from rollfolio.datasets.atomic import replacing
from rollfolio.datasets.errors import DataError, nearest
from rollfolio.datasets.options import ReadOptions, RiskFree

BASE_URL = (
    "https://raw.githubusercontent.com/lcallot/nodewise_portfolio/"
    "17655022a1229b6e6b929d1e883f8bd6eb31570a/empirical_application/data/"
)
CREDIT = (
    "Data: Callot, Caner, Önder and Ulaşan, replication material for “A Nodewise Regression "
    "Approach to Estimating Large Portfolios” (MIT licence, © 2018 Laurent Callot)."
)
SURVIVORSHIP = (
    "Survivorship bias: this panel holds only stocks that survived to 2018, so its mean returns "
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
    notices: tuple[str, ...] = (CREDIT, SURVIVORSHIP)

    def with_rate(self, options: ReadOptions) -> ReadOptions:
        """The bill rate is the default risk-free rate, and is never an asset."""
        if options.risk_free is None:
            return options.model_copy(update={"risk_free": RATE})
        return options.model_copy(update={"exclude": (*options.exclude, RATE.column)})

    def parquet(self) -> Path:
        import pooch

        cache = Path(os.environ.get("ROLLFOLIO_CACHE") or pooch.os_cache("rollfolio"))
        converted = cache / f"{Path(self.file).stem}-{self.sha256[:12]}.parquet"
        original = self._in_data_folder()
        if not converted.exists():
            cache.mkdir(parents=True, exist_ok=True)
            _convert(original or self._download(cache), converted)
        return converted

    def _in_data_folder(self) -> Path | None:
        folder = os.environ.get("ROLLFOLIO_DATA")
        if not folder or not (path := Path(folder) / self.file).is_file():
            return None
        if hashlib.sha256(path.read_bytes()).hexdigest() != self.sha256:
            raise DataError(f"{path} has the wrong SHA-256 checksum. {self._how_to_supply()}")
        return path

    def _download(self, cache: Path) -> Path:
        import pooch

        if not (cache / self.file).exists():
            logging.getLogger("rollfolio").warning("Downloading %s", self.url + self.file)
        pooch.get_logger().setLevel(logging.ERROR)
        downloader = pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)
        try:
            return Path(
                pooch.retrieve(
                    self.url + self.file, self.sha256, self.file, cache, downloader=downloader
                )
            )
        except ValueError:
            cause = "the download has the wrong SHA-256 checksum, and was discarded"
        except OSError as error:
            cause = _why_it_failed(error, self.url)
        raise DataError(f"{self.file} is needed, but {cause}. {self._how_to_supply()}")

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


def _convert(rds: Path, parquet: Path) -> None:
    import pandas as pd
    import rdata

    with warnings.catch_warnings(action="ignore"):
        matrix = rdata.read_rds(rds)
    dates, names = (matrix.coords[axis].to_numpy() for axis in matrix.dims)
    frame = pd.DataFrame(matrix.to_numpy(), columns=[n.removesuffix(".Adjusted") for n in names])
    frame.insert(0, "date", pd.to_datetime(dates).date)
    with replacing(parquet) as temporary:
        frame.to_parquet(temporary, index=False)
