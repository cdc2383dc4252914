import hashlib
import socket
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest
import rdata
from helpers import REAL, panel, real
from rdata.conversion.to_r import build_r_object
from rdata.parser import RObjectType

from rollfolio.datasets import DataError, named, read_returns
from rollfolio.engine import backtest

FRAME = panel(30, 3).assign(IRX=2.52)


def r_matrix(path):
    """An .rds file laid out as the published ones are."""
    names = [
        FRAME.index.strftime("%Y-%m-%d").to_numpy(str),
        np.array([f"{c}.Adjusted" for c in FRAME]),
    ]
    converter = rdata.conversion.ConverterFromPythonToR()
    attributes = converter.convert_to_r_attributes(
        {"dim": np.array(FRAME.shape), "dimnames": names}
    )
    data = converter.convert_to_r_data(0.0)
    values = FRAME.to_numpy().ravel(order="F")
    data.object = build_r_object(RObjectType.REAL, value=values, attributes=attributes)
    rdata.unparser.unparse_file(path, data)
    return path.read_bytes()


@pytest.fixture
def server(tmp_path, monkeypatch):
    content = r_matrix(tmp_path / "made-up.rds")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(self.server.status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(self.server.alter(content))

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        http.requests, http.alter, http.status = 0, bytes, 200
        threading.Thread(target=http.serve_forever, daemon=True).start()
        local = {
            "url": f"http://127.0.0.1:{http.server_port}/",
            "sha256": hashlib.sha256(content).hexdigest(),
        }
        monkeypatch.setitem(
            named.DATASETS,
            "test",
            replace(named.DATASETS["sp500-daily"], file="made-up.rds", **local),
        )
        monkeypatch.delenv("ROLLFOLIO_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield http
        http.shutdown()


def test_a_dataset_is_downloaded_once_and_comes_with_its_rate_and_notices(server):
    for _ in range(2):
        returns = read_returns(dataset="test")
        pd.testing.assert_frame_equal(returns, FRAME.drop(columns="IRX"))
    result = backtest(returns, [], window=20)
    assert server.requests == 1 and result.returns["rf"].iloc[0] == pytest.approx(1e-4)
    assert "Callot" in result.warnings[0] and "Survivorship" in result.warnings[1]


@pytest.mark.parametrize(
    ("alter", "cause"), [(lambda b: b[::-1], "checksum"), (lambda b: b[:100], "download failed")]
)
def test_a_bad_download_is_not_kept(server, tmp_path, alter, cause):
    server.alter = alter
    with pytest.raises(DataError, match=cause):
        read_returns(dataset="test")
    assert list((tmp_path / "cache").iterdir()) == []
    server.alter = bytes
    assert len(read_returns(dataset="test")) == 30


def test_a_file_that_is_gone_is_not_taken_for_a_corrupt_one(server):
    server.status = 404
    with pytest.raises(DataError, match=r"download failed \(HTTPError 404\)"):
        read_returns(dataset="test")


def test_a_cached_download_is_converted_again_unless_it_is_damaged(server, tmp_path):
    def read_without_the_parquet():
        for converted in (tmp_path / "cache").glob("*.parquet"):
            converted.unlink()
        assert len(read_returns(dataset="test")) == 30
        return server.requests

    assert [read_without_the_parquet(), read_without_the_parquet()] == [1, 1]
    (tmp_path / "cache" / "made-up.rds").write_bytes(b"cut short")
    assert read_without_the_parquet() == 2


@pytest.mark.parametrize("write", [(named, "write_bytes"), (pd.DataFrame, "to_parquet")])
def test_a_full_disk_is_not_blamed_on_the_download(server, monkeypatch, write):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(*write, full)
    with pytest.raises(DataError, match=r"saved in .*cache .*No space left.*ROLLFOLIO_CACHE"):
        read_returns(dataset="test")


def test_the_folders_may_start_at_home(server, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("ROLLFOLIO_CACHE", "~/kept")
    monkeypatch.setenv("ROLLFOLIO_DATA", "~")
    assert len(read_returns(dataset="test")) == 30
    assert server.requests == 0 and len(list(tmp_path.glob("kept/*.parquet"))) == 1


def test_offline_it_says_which_file_to_put_where(server, tmp_path, monkeypatch):
    server.shutdown()
    server.server_close()
    with pytest.raises(DataError, match=r"made-up\.rds is needed.*ROLLFOLIO_DATA"):
        read_returns(dataset="test")
    monkeypatch.setenv("ROLLFOLIO_DATA", str(tmp_path))
    assert len(read_returns(dataset="test")) == 30
    (tmp_path / "made-up.rds").write_bytes(b"something else")
    with pytest.raises(DataError, match="checksum"):
        read_returns(dataset="test")


@pytest.mark.parametrize("frequency", ["daily", "monthly"])
def test_the_published_files_equal_their_parquet_twins(frequency, monkeypatch):
    real(named.DATASETS[f"sp500-{frequency}"].file)
    twin = pd.read_parquet(real(f"sp500_{frequency}.parquet")).drop(columns=["date", "IRX"])
    monkeypatch.setenv("ROLLFOLIO_DATA", str(REAL))
    returns = read_returns(dataset=f"sp500-{frequency}", bad_returns="keep")
    assert list(returns) == list(twin) and np.array_equal(returns, twin)


def test_a_failure_at_a_proxy_names_it_without_its_password(monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        for name in ("no_proxy", "NO_PROXY", "ROLLFOLIO_DATA"):
            monkeypatch.delenv(name, raising=False)
        for name in ("https_proxy", "HTTPS_PROXY"):
            monkeypatch.setenv(name, f"http://me:secret@{address}")
        with pytest.raises(DataError, match=f"the proxy {address} .ProxyError") as raised:
            read_returns(dataset="sp500-daily")
    assert "secret" not in str(raised.value)
