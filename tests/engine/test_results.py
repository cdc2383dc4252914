"""A result's tables, and comparisons as tables and files."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import assert_same_results, cli, config, market, panel, rollfolio, write_config

from rollfolio.engine import ConfigError, backtest, compare, load_run, race
from rollfolio.engine.results.result import TABLES, declared
from rollfolio.estimators import (
    LedoitWolf,
    Space,
)
from rollfolio.strategies import GMV, Strategy

HOSTILE = "=1+1 & 50%_{x} \\input $<b>"


@pytest.fixture(scope="module")
def result():
    strategies = [Strategy(LedoitWolf(), GMV(), HOSTILE), Strategy(Space(), GMV(), "[b]")]
    return backtest(panel(300), strategies, window=40, rebalance=5, cost_bps=10)


def test_wide_tables(result):
    wide, weights = result.returns_wide("gross"), result.weights_wide("[b]")
    assert list(wide) == [HOSTILE, "[b]", "equal-weight"]
    assert wide["[b]"].iloc[0] == pytest.approx(weights.iloc[0] @ panel(300).iloc[40])
    with pytest.raises(ConfigError, match="Did you mean 'net'"):
        result.returns_wide("nett")


def test_compare_on_some_dates(result):
    table = compare(result, baseline="[b]", start="2019-06", end="2019-12-15").table
    net = result.returns_wide()["2019-06":"2019-12-15"]
    assert np.allclose(table["annual_volatility"], net.std() * 252**0.5)
    row = table.loc[HOSTILE]
    assert row["volatility_ratio"] == pytest.approx(net[HOSTILE].std() / net["[b]"].std())
    assert row["volatility_ratio_low"] < row["volatility_ratio"] < row["volatility_ratio_high"]
    assert row["volatility_ratio_p"] <= row["volatility_ratio_p_holm"] <= 1
    assert len(compare([result, backtest(panel(300), [], window=60)]).table) == 4
    with pytest.raises(ConfigError, match="YYYY-MM-DD"):
        compare(result, start="01/02/2019")


def test_exports_keep_text_as_text(result, tmp_path):
    compared = compare([result])
    for suffix in ("csv", "xlsx", "tex"):
        compared.save(tmp_path / f"a.{suffix}")
    written = pd.read_csv(tmp_path / "a.csv", index_col=0)
    assert written.index[0] == f"'{HOSTILE}"
    assert np.allclose(
        written["sharpe_difference_p"], compared.table["sharpe_difference_p"], equal_nan=True
    )
    cell = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == (HOSTILE, "s")
    latex = (tmp_path / "a.tex").read_text("utf-8")
    assert r"=1+1 \& 50\%\_\{x\} \textbackslash{}input \$\textless{}b\textgreater{} &" in latex
    assert (
        "\n{}[b] &" in latex
        and f"${100 * compared.table['annual_volatility']['[b]']:.2f}$" in latex
    )
    with pytest.raises(ConfigError, match=r"\.tex"):
        compared.save(tmp_path / "a.pdf")


def test_a_result_is_saved_after_the_fact(result, tmp_path):
    result.save(tmp_path / "kept")
    assert_same_results(load_run(tmp_path / "kept"), result)
    assert (tmp_path / "kept/report.html").exists() and len(
        list((tmp_path / "kept/tearsheets").iterdir())
    ) == 3
    cli(tmp_path, "compare", "kept", "--start", "2019-06-01", "--out", "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["periods"][0] == len(panel(300)["2019-06":])


def test_progress_is_shown_when_asked_for(capsys):
    backtest(panel(), [], window=20, progress=True)
    assert "101 of 101" in capsys.readouterr().err
    backtest(panel(), [], window=20)
    assert capsys.readouterr().err == ""


def test_month_ends_and_business_month_ends_are_the_same_months():
    for name, frequency in (("first", "ME"), ("second", "BME")):
        returns = market(dates=pd.date_range("2005-01-01", periods=160, freq=frequency), scale=0.04)
        assert (
            rollfolio("run", config(returns, name=name), "--out", name, "--no-report").returncode
            == 0
        )
    done = rollfolio("compare", "first", "second", "--out", "both.html")
    assert "120 periods" in done.stdout + Path("both.html").read_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_with_greek_signs_and_accents(tmp_path):
    labels = ["λ ≤ 0.5", "αβγδεζηθικλμνξοπρςστυφχψω ΑΒΓΔΘΛΞΠΣΦΨΩ", "σ² ± ½ × x₁ → ∞ − 5°"]
    labels += ["Société Škoda Łódź İş € £ “a” – b---c", "日経 Газ ą µ"]
    strategies = [Strategy(LedoitWolf(), GMV(), label) for label in labels]
    compare(backtest(panel(), strategies, window=60, rebalance=30)).save(tmp_path / "a.tex")
    assert r"$\lambda$ $\leq$ 0.5 &" in (tmp_path / "a.tex").read_text("utf-8")
    (tmp_path / "b.tex").write_text(
        r"\documentclass{article}\begin{document}\input{a}\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "b.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout[-600:]


def test_a_table_that_is_declared_once_is_made_stored_and_opened(tmp_path, monkeypatch, no_pages):
    monkeypatch.setitem(TABLES, "worst_days", None)  # so that it is taken out again

    @declared("strategy net")
    def worst_days(result):
        return result.returns.groupby("strategy", as_index=False)["net"].min()

    backtest(panel(), [], window=1, out=tmp_path / "run")
    assert (tmp_path / "run/worst_days.parquet").exists()
    stored = load_run(tmp_path / "run").table("worst_days")
    assert stored["net"].item() == pytest.approx(panel()[1:].mean(axis=1).min())


def test_a_table_must_have_the_columns_that_it_declares(monkeypatch):
    monkeypatch.setitem(TABLES, "worst_days", None)

    @declared("strategy net")
    def worst_days(result):
        return result.returns.groupby("strategy")[["net"]].min()

    with pytest.raises(AssertionError, match=r"lacks the columns \['strategy'\]"):
        backtest(panel(), [], window=1).table("worst_days")


def test_what_is_saved_may_start_at_home(tmp_path, monkeypatch, no_pages):
    (home := tmp_path / "home").mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    result = backtest(panel(), [], window=20, out="~/run")
    result.save("~/copy")
    compare("~/copy").save("~/compared.csv")
    race({"a": panel()}, Strategy("sample", "gmv"), window=60, rebalance=30).save("~/race.csv")
    assert {path.name for path in home.iterdir()} == {"run", "copy", "compared.csv", "race.csv"}
    panel().to_csv("returns.csv")
    cli(tmp_path, "import", "returns.csv", "~/clean.parquet")
    cli(tmp_path, "run", write_config(tmp_path), "--no-report", "--out=~/typed")
    assert (home / "clean.parquet").is_file() and (home / "typed" / "summary.csv").is_file()
    old = shutil.move(home / "run", tmp_path / "~" / "run")
    assert load_run("~/run").folder == old.resolve()  # where 0.1 put it
