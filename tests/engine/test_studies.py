"""Studies from Python, their paired differences, and what `Result.save` writes."""

import shutil
import subprocess
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import cli, stocks
from scipy import stats

from rollfolio.datasets import Market, Truth
from rollfolio.engine import ConfigError, backtest, compare, load_run, study
from rollfolio.estimators import Estimate, Estimator, Gerber, LedoitWolf, Sample
from rollfolio.strategies import GMV, EqualWeight, Strategy

PAIR = [Strategy(Sample(), GMV()), Strategy(LedoitWolf(), GMV())]


class Unequal(Market):
    def truth(self, rng):
        return Truth(np.zeros(self.n_assets), 1e-4 * np.diag(np.arange(1.0, self.n_assets + 1)))


class Identity(Estimator):
    def fit(self, returns):
        return Estimate(returns.mean(axis=0), 1e-4 * np.eye(returns.shape[1]))


def test_variance_loss_is_the_true_variance_over_the_least():
    strategies = [Strategy(Identity(), GMV()), PAIR[0]]
    result = study(Unequal(), strategies, sizes=[(30, 3)], replications=300)
    equal, sample = result.summary.itertuples()
    assert equal.variance_loss == pytest.approx((6 / 9) * (1 + 1 / 2 + 1 / 3))
    expected = (30 - 2) / (30 - 3 - 1)  # Kempf and Memmel (2006), for normal returns
    assert abs(sample.variance_loss - expected) < 3 * sample.variance_loss_se


def test_a_call_gives_what_its_config_does_with_any_jobs(tmp_path):
    (tmp_path / "a.toml").write_text(
        'estimators = ["sample", "ledoit-wolf"]\nallocators = ["gmv"]\ndata.market = "toeplitz"\n'
        "study = { replications = 4, sizes = [[30, 5]], seed = 3 }\n"
        'report.baseline = "ledoit-wolf+gmv"'
    )
    cli(tmp_path, "run", "a.toml", "--out", "run", "--no-report", "--jobs", "1")
    terms = {"sizes": [(30, 5)], "replications": 4, "seed": 3, "baseline": "ledoit-wolf+gmv"}
    called = study("toeplitz", PAIR, jobs=2, **terms)
    pd.testing.assert_frame_equal(
        called.summary, load_run(tmp_path / "run").summary, check_dtype=False
    )
    assert called.summary["e_w_difference"].isna().tolist() == [False, True]


class Moody(Estimator):
    """It predicts no risk to speak of on some draws, which leaves e_v_inverse undefined."""

    def fit(self, returns):
        return Estimate(
            returns.mean(axis=0), np.cov(returns.T) * (1e-30 if returns[0, 0] > 0 else 1)
        )


def test_differences_are_paired_within_an_allocator_and_means_say_their_count(tmp_path):
    long_only = [Strategy(e, GMV(long_only=True), n) for e, n in ((Gerber(), "g"), (Sample(), "s"))]
    strategies = [*PAIR, Strategy(Moody(), GMV(), "moody"), *long_only]
    result = study("toeplitz", strategies, sizes=[(40, 8)], replications=12)
    summary = result.summary.set_index("strategy")
    for name, baseline, measure in [
        ("ledoit-wolf+gmv", "sample+gmv", "variance_loss"),
        ("s", "g", "e_w"),
        ("moody", "sample+gmv", "e_v_inverse"),
    ]:
        wide = result.errors.pivot(index="replication", columns="strategy", values=measure).dropna(
            subset=name
        )
        row, oracle = summary.loc[name], stats.ttest_rel(wide[name], wide[baseline])
        assert row[f"{measure}_difference"] == pytest.approx((wide[name] - wide[baseline]).mean())
        assert row[f"{measure}_difference"] / row[f"{measure}_difference_se"] == pytest.approx(
            oracle.statistic
        )
        assert row[f"{measure}_pairs"] == row[f"{measure}_replications"] == len(wide)
    assert 1 < len(wide) < 12
    for suffix, words in (("html", f"of {len(wide)} replication(s)"), ("tex", f"[{len(wide)}]")):
        result.save(tmp_path / f"a.{suffix}")
        text = (tmp_path / f"a.{suffix}").read_text("utf-8")
        assert words in text and "aired differences from g" in text


@pytest.mark.parametrize(
    ("strategy", "terms", "words"),
    [
        (Strategy(None, EqualWeight()), {}, "has no estimator"),
        (Strategy(Sample(), GMV(), window=9), {}, "`window` does not apply"),
        (PAIR[0], {"baseline": "sampel+gmv"}, "Did you mean"),
        (PAIR[0], {"replications": 0}, "replications"),
        ([], {}, "at least one"),
    ],
)
def test_mistakes_are_named(strategy, terms, words):
    with pytest.raises(ConfigError, match=words):
        study("toeplitz", strategy, sizes=[(30, 5)], **terms)


def test_a_strategy_that_fails_is_no_baseline_and_has_a_page_alone(tmp_path):
    terms = {"sizes": [(10, 20)], "replications": 2}
    summary = study("toeplitz", [*PAIR, Strategy(Gerber(), GMV())], **terms).summary
    assert dict(summary[["strategy", "e_w_pairs"]].to_numpy())["gerber+gmv"] == 2
    study("toeplitz", PAIR[0], **terms).save(tmp_path / "a.html")
    assert "singular" in (tmp_path / "a.html").read_text("utf-8")


def test_save_writes_a_file_by_its_ending_and_otherwise_a_folder(tmp_path, no_pages):
    studied = study("toeplitz", PAIR, sizes=[(30, 5)], replications=3)
    tested = backtest(stocks(100, 4), PAIR, window=40, rebalance=20)
    for name, result, table in (
        ("s", studied, studied.summary),
        ("b", tested, compare(tested).table),
    ):
        for suffix, read in (
            ("csv", pd.read_csv),
            ("xlsx", partial(pd.read_excel, engine="calamine")),
        ):
            result.save(tmp_path / f"{name}.{suffix}")
            numbers = table.select_dtypes("number")
            assert np.allclose(
                read(tmp_path / f"{name}.{suffix}")[list(numbers)], numbers, equal_nan=True
            )
        result.save(folder=tmp_path / f"{name}.v2")
        with pytest.raises(ConfigError, match="overwritten"):
            load_run(tmp_path / f"{name}.v2").save(tmp_path / f"{name}.v2" / "summary.csv")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_a_studys_latex_compiles_and_fits_the_page(tmp_path):
    strategies = [*PAIR, Strategy(Gerber(), GMV(), "[50% of a_long & odd label] σ²")]
    sizes = [(n, p) for n in (20, 40, 60) for p in (10, 30)]
    study(["toeplitz", "equity"], strategies, sizes=sizes, replications=3).save(tmp_path / "a.tex")
    (tmp_path / "b.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{a}\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "b.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
