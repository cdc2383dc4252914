import base64
import csv
import json
import re
import shutil
from unittest import mock
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, Fixed, account, assert_same_results, cli, panel, write_config

from rollfolio.datasets import Table
from rollfolio.engine import ConfigError, backtest, compare, load_run
from rollfolio.engine.cli.running import run_config
from rollfolio.engine.files import file_name
from rollfolio.engine.reports import tearsheets
from rollfolio.engine.reports.attribution import attribution_views
from rollfolio.engine.reports.charts import chord_image, comparison_figures
from rollfolio.engine.reports.holdings import holdings_views
from rollfolio.engine.results.comparison import Compared
from rollfolio.errors import RunError
from rollfolio.estimators import Estimator, LedoitWolf
from rollfolio.strategies import GMV, Given, MeanVariance, Strategy

MARKUP, FORMULA = '<b>"a"/../b', "=1+1</script>{{7*7}}%{meta}$a$"
LW = Strategy(LedoitWolf(), GMV())

pytestmark = pytest.mark.xdist_group("reports")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    returns = (4 * panel(130, freq="ME")).rename(columns={"S00": "<i>$x^$", "S01": "=cmd"})
    returns.to_csv(folder / "returns.csv")
    estimators = [
        f"name = 'space-weighted'\nlabel = '{MARKUP}'",
        f"name = 'poet'\nlabel = '{FORMULA}'",
        "name = 'poet'\nfactors = 50",
    ]
    data = 'path = "returns.csv"\nrisk_free = { rate = 0.02 }'
    write_config(
        folder, estimators, top="name = '<u>name'", data=data, backtest="window = 40\ncost_bps = 10"
    )
    cli(folder, "run", "config.toml", "--out", "run", status=1, env={})
    return load_run(folder / "run")


def table(page, name, labels=1):
    """A table of percentages, whose first columns are its `labels`."""
    script = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    cells = page.locator(f"#{name} :is(tbody, tfoot) tr").evaluate_all(script)
    frame = pd.DataFrame(cells).set_index(list(range(labels)))
    return frame.map(lambda text: float(text.replace("−", "-").rstrip("%")) / 100)


def test_the_portfolio_views_equal_the_result_tables(browser, tmp_path):
    returns = panel(400, 25).rename(columns={"S00": MARKUP})
    groups = {name: [FORMULA, "b", "c"][k % 3] for k, name in enumerate(returns)}
    neutral = MeanVariance(budget=0, groups=groups, group_bounds={"*": (-0.5, 0.5)})
    strategies = [LW, Strategy(LedoitWolf(), neutral, FORMULA)]
    result = backtest(returns, strategies, window=80, rebalance=2, cost_bps=10)
    compare(result).save(tmp_path / "report.html")
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    page.select_option("#strategy", label=FORMULA)

    def lines(name):
        traces = page.evaluate(f"document.getElementById('{name}').data.map(t => [t.x, t.y])")
        last_day = f"{returns.index[-1]:%Y-%m-%d}"
        assert all(x[-1] == last_day and y[-1] == y[-2] for x, y in traces)
        return [y[:-1] for _, y in traces]

    def check_holdings(strategy, date):
        expected = result.holdings(strategy, date)
        shown = table(page, "holdings", 2).sort_index()
        assert list(shown.index) == sorted(zip(expected.index, expected["group"], strict=True))
        assert np.allclose(shown, expected.sort_index()[["weight", "risk_share"]], atol=1.1e-5)
        by_group = table(page, "group-weights").sort_index()
        assert np.allclose(by_group, expected.groupby("group").sum(), atol=6e-5)

    weights, net = result.weights_wide(FORMULA), result.returns_wide()
    check_holdings(FORMULA, None)
    page.select_option("#date", day := f"{weights.index[30]:%Y-%m-%d}")
    check_holdings(FORMULA, day)
    page.fill("#search", "s1")
    assert sorted(table(page, "holdings", 2).index.levels[0]) == [f"S1{k}" for k in range(10)]
    page.fill("#search", "")

    for against, label in (("equal-weight", "against equal-weight"), (None, "alone")):
        page.select_option("#against", label=label)
        page.select_option("#year", "2020")
        for column, year in enumerate([None, 2019, 2020]):
            for by in ("group", "factor"):
                expected = result.attribution(FORMULA, year, year, by, against)["contribution"]
                expected = dict(expected) | {"Total": expected.sum()}
                shown = table(page, f"by-{by}").iloc[:, column]
                assert dict(shown) == pytest.approx(expected, abs=6e-5)
        assets = result.attribution(FORMULA, 2020, 2020, against=against)["contribution"][:-2]
        for name, ranked in (("helped", assets[assets > 0]), ("hurt", assets[assets < 0][::-1])):
            assert dict(table(page, name)[1]) == pytest.approx(dict(ranked[:10]), abs=6e-5)
        assert np.allclose(
            table(page, "by-year").iloc[0, 1:], table(page, "years").loc[FORMULA], atol=6e-4
        )

    sides = [weights.clip(lower=0).sum(axis=1), weights.clip(upper=0).sum(axis=1)]
    assert np.allclose(lines("exposure")[:2], sides, rtol=1e-4)
    assert np.allclose(
        lines("effective"), weights.abs().sum(axis=1) ** 2 / (weights**2).sum(axis=1), rtol=1e-4
    )
    by_group = weights.T.groupby(groups).sum().to_numpy()
    assert np.allclose(np.sort(lines("groups"), axis=0), np.sort(by_group, axis=0), atol=1e-4)
    assert FORMULA in page.locator("#groups .legendtext").all_text_contents()
    by_year = ((1 + net).groupby(net.index.year).prod() - 1).T
    ranked = (net.mean() / net.std()).sort_values(ascending=False).index
    assert np.allclose(table(page, "years"), by_year.loc[ranked], atol=6e-4)
    page.select_option("#strategy", label="equal-weight")
    page.select_option("#date", index=0)
    risk = returns[:-2].tail(80).cov().sum()
    shown = table(page, "holdings", 2).droplevel(1)[3]
    assert np.allclose(shown, risk[shown.index] / risk.sum(), atol=1e-5)
    drawn = page.evaluate("document.querySelector('[data-figure=correlations]').data[0].z")
    assert np.allclose(drawn, net[ranked].corr(), atol=6e-4)
    assert page.locator("b, i, u").count() == 0


def test_the_answer_and_the_new_views_equal_a_plain_calculation(browser, tmp_path):
    returns = panel(400, 14)
    neutral = Strategy(LedoitWolf(), MeanVariance(budget=0), FORMULA)
    factors = returns.mean(axis=1).to_frame(MARKUP)
    costs = {"cost_bps": 20, "borrow_bps": 100, "factors": factors}
    result = backtest(returns, [LW, neutral], window=80, rebalance=10, **costs)
    compare(result).save(tmp_path / "report.html")
    page = browser.new_page(viewport={"width": 375, "height": 700})
    page.goto((tmp_path / "report.html").as_uri())
    net, gross = result.returns_wide(), result.returns_wide("gross")
    sharpe = (net.mean() / net.std()).sort_values(ascending=False)

    def values(name):
        script = "rows => rows.map(r => [...r.cells].slice(1).map(c => Number(c.dataset.value)))"
        names = page.locator(f"#{name} tbody td:first-child").all_inner_texts()
        return pd.DataFrame(page.locator(f"#{name} tbody tr").evaluate_all(script), names)

    lead = page.locator("#answer").inner_text()
    assert f"{net.std().idxmin()} had the least risk" in lead
    assert (
        f"{sharpe.index[0]} had the best net Sharpe ratio: {sharpe.iloc[0] * 252**0.5:.2f}" in lead
    )
    assert list(values("summary").index) == list(sharpe.index)
    assert page.locator("#summary .tied").count() == 5 and "cash" in page.inner_text(".warning")
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert page.locator("#summary td").nth(3).bounding_box()["x"] < 320

    steps = values("costs").loc[net.columns]
    compound = [(1 + own).prod() ** (252 / len(own)) - 1 for own in (gross, net)]
    paid = [-252 * result.returns_wide(kind).mean() for kind in ("trading_cost", "holding_cost")]
    assert np.allclose(steps[[0, 1, 2, 4]].T, [compound[0], *paid, compound[1]])
    assert np.allclose(steps.iloc[:, :4].sum(axis=1), steps[4])

    wealth = (1 + net["equal-weight"]).cumprod()
    trough = (wealth / wealth.cummax()).idxmin()
    through = (1 + net[wealth[:trough].idxmax() : trough][1:]).prod() - 1
    assert np.allclose(values("drawdowns").loc[net.columns, 0], through)
    assert np.allclose(values("loadings")[1], np.polyfit(factors[MARKUP][80:], net, 1)[0])

    page.select_option("#strategy", label=LW.name)
    drawn = page.evaluate("document.getElementById('allocation').data.map(t => [t.name, t.y])")
    by_name = (
        pd.DataFrame([y[:-1] for _, y in drawn], [name for name, _ in drawn]).groupby(level=0).sum()
    )
    weights = result.weights_wide(LW.name)
    largest = weights.abs().sum().nlargest(10).index
    assert np.allclose(by_name.loc[largest].T, weights[largest], atol=1e-4)
    assert np.allclose(by_name.sum(), 1, atol=1e-3)
    page.select_option("#strategy", label=FORMULA)
    assert set(page.evaluate("document.getElementById('exposure').data[2].y")) == {0}

    page.get_by_role("checkbox", name=LW.name).uncheck()
    shown = [name for name in sharpe.index if name != LW.name]
    assert page.locator("#metrics th:visible").all_inner_texts() == ["Metric", *shown]
    worst = (
        page.locator("#metrics tr", has_text="Worst Day").locator("td:visible").all_inner_texts()
    )
    assert worst[1:] == [f"{net[name].min():.2%}" for name in shown]
    assert page.locator("b, i, u").count() == 0


def small_project(folder):
    panel(120).to_csv(folder / "r.csv")
    config = ['estimators = ["sample"]', 'allocators = ["gmv"]', 'data.path = "r.csv"']
    (folder / "c.toml").write_text("\n".join([*config, "backtest.window = 60"]))


def test_the_answer_is_stored_and_printed_before_any_page_is_drawn(tmp_path, capsys):
    def interrupted(result, comparison):
        assert "had the least risk" in capsys.readouterr().out
        raise KeyboardInterrupt

    small_project(tmp_path)
    with mock.patch("rollfolio.engine.reports.comparison.write_report", interrupted):
        assert run_config(str(tmp_path / "c.toml"), [], tmp_path / "run", 1, True, None) == 130
    assert "had the least risk" in load_run(tmp_path / "run").manifest["answer"]
    assert not list(tmp_path.glob("run/**/*.html"))


@pytest.mark.parametrize("failure", [SystemExit(1), OSError("disk full")])
def test_a_verdict_that_cannot_be_printed_does_not_cost_the_report(tmp_path, failure):
    small_project(tmp_path)
    with (
        mock.patch("rollfolio.engine.cli.terminal.show", side_effect=failure),
        mock.patch.object(tearsheets, "sheets_of", return_value={}),
        pytest.raises((SystemExit, RunError)),
    ):
        run_config(str(tmp_path / "c.toml"), [], tmp_path / "run", 1, True, None)
    assert (tmp_path / "run/report.html").exists()


def test_a_chord_joins_its_assets_whose_names_stay_text():
    names = [MARKUP, "A&B\x01", "日本", "D"]
    edges = pd.DataFrame({"first": names[:1], "second": ["D"], "partial_correlation": [-0.3]})
    image = ElementTree.fromstring(base64.b64decode(chord_image(edges, names, names).split(",")[1]))
    assert [text.text for text in image.findall(".//{*}text")] == [MARKUP, "A&B ", "日本", "D"]
    [chord] = image.findall(".//{*}path[@stroke='#d6336c']")
    start, _, end = re.findall(r"(-?[\d.]+),(-?[\d.]+)", chord.get("d"))
    assert np.array([start, end], float) == pytest.approx(68.6 * np.array([[1, -1], [-1, -1]]))


def test_a_long_line_keeps_its_extremes_and_its_end_on_their_dates():
    result = backtest(panel(4001, 2), [], window=2)
    wealth = (1 + account(result, "equal-weight")["net"]).cumprod()
    [line] = comparison_figures(Compared([result]))["wealth"]["data"]
    assert 750 < len(line["x"]) <= 1501
    assert line["y"] == pytest.approx(wealth[line["x"]].tolist(), rel=1e-4)
    assert {wealth.idxmin(), wealth.idxmax(), wealth.index[-1]} <= {*pd.to_datetime(line["x"])}


def test_the_report_comes_before_the_tear_sheets(tmp_path):
    def interrupted(result, *others):
        assert (tmp_path / "run/report.html").exists()
        raise KeyboardInterrupt

    with (
        mock.patch.object(tearsheets, "sheets_of", interrupted),
        pytest.raises(KeyboardInterrupt),
    ):
        backtest(panel(), [], window=40, out=tmp_path / "run")
    assert_same_results(load_run(tmp_path / "run"), backtest(panel(), [], window=40))


def test_the_report_works_offline_in_a_browser(run, browser):
    with browser.new_page() as page:
        problems = []
        page.on(
            "console", lambda message: message.type == "error" and problems.append(message.text)
        )
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda r: r.url.startswith(("file:", "data:")) or problems.append(r.url))
        page.goto((run.folder / "report.html").as_uri())
        assert page.locator("h1").inner_text() == "<u>name" and page.locator("b, i, u").count() == 0
        assert "factors = 50 leaves no remainder" in page.locator(".warning").inner_text()
        curves = page.locator("[data-figure=wealth] .scatterlayer .trace")
        assert page.locator(".chart .plot-container").count() == 8 and curves.count() == 3
        page.evaluate("Plotly.relayout(document.querySelector('.chart'), {showlegend: true})")
        assert f"{FORMULA}+gmv" in page.locator(".legendtext").all_text_contents()
        page.get_by_role("checkbox", name="equal-weight").uncheck()
        assert curves.count() == 2
        for ascending in (True, False):
            page.locator("#summary th", has_text="Volatility").click()
            expected = run.summary.sort_values("annual_volatility", ascending=ascending)["strategy"]
            assert page.locator("#summary tbody td:first-child").all_inner_texts() == list(expected)
        page.get_by_role("link", name=MARKUP).click()
        page.wait_for_url("**/tearsheets/*")
        assert page.locator("h1").inner_text() == f"{MARKUP}+gmv"
        assert page.locator(".charts > svg").count() >= 8
    assert problems == []


def test_the_report_keeps_its_place(run, browser):
    page, chosen = browser.new_page(), f"{MARKUP}+gmv"
    page.goto((run.folder / "report.html").as_uri())
    names = page.locator("#summary tbody td:first-child").all_inner_texts()
    assert page.locator(".switches input").evaluate_all("all => all.map(b => b.value)") == names
    assert page.locator("#metrics tbody tr").count() == 12 and not page.is_visible("#more-metrics")

    wealth, date = (
        page.locator("[data-figure=wealth]"),
        f"{run.rebalances['date'].iloc[9]:%Y-%m-%d}",
    )
    wealth.scroll_into_view_if_needed()
    box = wealth.bounding_box()
    page.mouse.move(box["x"] + 150, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 350, box["y"] + 250, steps=3)
    page.mouse.up()
    zoom = wealth.evaluate("chart => chart.layout.xaxis.range")
    page.get_by_role("checkbox", name="equal-weight").uncheck()
    page.locator("#summary th", has_text="Turnover").press("Space")
    page.select_option("#strategy", label="equal-weight")
    page.select_option("#date", date)
    page.select_option("#strategy", label=chosen)
    page.click("#more summary")
    page.wait_for_url("**/*open=more*")

    def check():
        order = run.summary.sort_values("annual_turnover")["strategy"]
        assert page.locator("#summary tbody td:first-child").all_inner_texts() == list(order)
        ticked = page.locator(".switches input:checked").evaluate_all("a => a.map(b => b.value)")
        assert set(ticked) == set(names) - {"equal-weight"}
        drawn = wealth.evaluate("chart => chart.data.map(trace => trace.meta)")
        assert set(drawn) == set(ticked) - {"poet+gmv"}  # which failed
        assert set(page.locator("#more-metrics th:visible").all_inner_texts()[1:]) == set(drawn)
        assert wealth.evaluate("chart => chart.layout.xaxis.range") == zoom and zoom[0] > "2023"
        assert [page.input_value("#strategy"), page.input_value("#date")] == [chosen, date]
        held = dict(run.holdings(chosen, date)["weight"])
        assert dict(table(page, "holdings", 2).droplevel(1)[2]) == pytest.approx(held, abs=1e-5)
        assert page.inner_text("#why-of") == chosen

    check()
    for go_back in (page.go_back, page.get_by_role("link", name="Report").click):
        page.get_by_role("link", name=MARKUP).click()
        page.wait_for_url("**/tearsheets/*")
        go_back()
        page.wait_for_url("**/report.html#*")
        check()
    address, page = page.url, browser.new_page()
    page.goto(address)
    wealth = page.locator("[data-figure=wealth]")
    check()
    wealth.dblclick()
    page.wait_for_function("!location.hash.includes('wealth')")
    assert wealth.evaluate("chart => chart.layout.xaxis.range[0]") < "2023"

    page.evaluate("scrollBy(0, document.getElementById('more').getBoundingClientRect().top + 99)")
    bottom = "document.querySelector('.switches').getBoundingClientRect().bottom"
    top = "document.querySelector('#more thead').getBoundingClientRect().top"
    page.wait_for_function(f"Math.abs({top} - {bottom}) < 2")


def test_on_a_phone_a_swipe_over_a_chart_scrolls_the_page(run, browser):
    phone = {"viewport": {"width": 375, "height": 700}, "is_mobile": True, "has_touch": True}
    page = browser.new_page(**phone)
    page.goto((run.folder / "report.html").as_uri())
    page.locator("[data-figure=wealth]").evaluate("c => c.scrollIntoView({block: 'center'})")
    before, touches = page.evaluate("scrollY"), page.context.new_cdp_session(page)
    for kind, y in [("Start", 420), *(("Move", y) for y in range(400, 250, -20))]:
        touch = {"type": f"touch{kind}", "touchPoints": [{"x": 200, "y": y}]}
        touches.send("Input.dispatchTouchEvent", touch)
    page.wait_for_function(f"scrollY > {before + 80}", timeout=5000)
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert page.locator("[data-figure=correlations] .nsewdrag").bounding_box()["width"] > 300


def test_a_page_says_why_there_is_no_attribution(browser, tmp_path):
    returns = panel()
    result = backtest(returns, LW, window=40, rebalance=20, benchmark=returns["S00"].rename("ix"))
    page = browser.new_page()
    for name, shown, note in (
        ("new", result, "given"),
        ("old", DATA / "run-format-1", "run again"),
    ):
        compare(shown).save(tmp_path / f"{name}.html")
        page.goto((tmp_path / f"{name}.html").as_uri())
        assert note in page.inner_text("#why-note") and "`" not in page.inner_text("body")
        assert page.is_visible("#by-factor") == (name == "new")
        assert page.locator("#holdings tbody tr").count() >= 4


def test_a_comparison_attributes_only_the_whole_months_that_it_has():
    early, late = named("early", panel(300)), named("late", panel(300), window=80)
    views = attribution_views(compare([early, late], end="2019-12-10"))
    assert views["span"] == "2019-05 to 2019-11"
    growth = [(1 + run.returns_wide().loc["2019-05":"2019-11"]).prod() for run in (early, late)]
    _, total, _ = views["strategies"][f"late: {LW.name}"]["against"]["total"]
    assert total == pytest.approx(growth[1][LW.name] - growth[0]["equal-weight"], abs=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        {"groups": dict(zip(panel(), "abcabc", strict=True))},
        {"exposures": {"signal": panel(seed=2)}},
        {"membership": pd.DataFrame({"asset": panel().columns[1:], "start": None, "end": None})},
    ],
    ids=lambda change: next(iter(change)),
)
def test_runs_with_other_factors_are_not_set_against_each_other_by_factor(change):
    groups = dict(zip(panel(), "aabbcc", strict=True))
    terms = {"groups": groups, "exposures": {"signal": panel(seed=1)}}
    runs = [named(name, panel(), **terms | (change if name == "z" else {})) for name in "xyz"]
    views = attribution_views(compare(runs))["strategies"]
    alike, unlike = views["y: equal-weight"], views["z: equal-weight"]
    assert [row[1] for row in alike["against"]["factors"]] == [0] * 8
    assert not unlike["against"]["factors"] and "not split by factor" in unlike["note"]


def test_the_page_has_the_day_on_which_a_waiting_order_was_filled():
    returns = panel(120, 4)
    returns.iloc[58:62, 0] = np.nan
    weights = pd.DataFrame(1.0, returns.index, returns.columns)
    weights.iloc[50:, 0] = 0.0
    given = Strategy(None, Given(table="w", normalise=True), "given")
    result = backtest(
        returns, given, window=40, rebalance=20, tables={"w": Table(weights, kind="weights")}
    )
    view = holdings_views(compare(result), 1e6)["given"]
    assert view["dates"] == list(returns.index[[39, 59, 62, 79, 99]].strftime("%Y-%m-%d"))
    assert [book[0].startswith("0,") for book in view["books"]] == [False, False, True, True, True]


def test_holdings_that_do_not_fit_the_page_keep_the_last_of_each_period():
    comparison = compare(backtest(panel(400, 30), LW, window=40))
    views = holdings_views(comparison, 15_000)
    assert len(json.dumps([view["books"] for view in views.values()])) < 15_000
    dates = comparison.rebalances["date"]
    ends = dates.groupby(dates.dt.to_period("M")).max().dt.strftime("%Y-%m-%d")
    assert views[LW.name]["thinned"] == "each month" and views[LW.name]["dates"] == list(ends)


def test_labels_stay_text_in_file_names_and_csv(run):
    assert len(list((run.folder / "tearsheets").iterdir())) == 3
    with (run.folder / "summary.csv").open() as file:
        assert [row[0] for row in csv.reader(file)][1:3] == [f"{MARKUP}+gmv", f"'{FORMULA}+gmv"]
    assert run.summary["strategy"][1] == f"{FORMULA}+gmv"
    assert MARKUP not in run._repr_html_()
    names = [file_name(label) for label in ("a", "A", "a/", "a?", "..", "con", "é", "x" * 400)]
    assert len({name.lower() for name in names}) == 8
    assert all(re.fullmatch(r"[\w-]{1,100}", name) for name in names) and "con" not in names


def test_a_monthly_tear_sheet_agrees_with_the_summary(run):
    page = (run.folder / tearsheets.sheet_path(f"{MARKUP}+gmv")).read_text("utf-8")
    rows = {
        m[1]: m[2] for m in re.finditer(r"<tr><td>([^<]*?) *</td><td>[^<]*</td><td>([^<%]*)", page)
    }
    summary = run.summary.iloc[0]
    assert float(rows["CAGR"]) == pytest.approx(100 * summary["annual_net_return"], abs=0.01)
    assert float(rows["Volatility (ann.)"]) == pytest.approx(
        100 * summary["annual_volatility"], abs=0.01
    )
    assert float(rows["Sharpe"]) == pytest.approx(summary["annual_net_sharpe"], abs=0.01)
    assert "Risk-Adjusted" not in page and "Daily" not in page


def test_python_can_store_a_run_with_its_report(tmp_path):
    result = backtest(panel(), [], window=40, out=tmp_path / "mine")
    assert_same_results(load_run(tmp_path / "mine"), backtest(panel(), [], window=40))
    assert (result.folder / "report.html").exists() and result.warnings == []


def named(name, returns, **terms):
    result = backtest(returns, LW, **{"window": 40, "rebalance": 2} | terms)
    result.manifest["name"] = name
    return result


def test_runs_are_compared_on_the_dates_they_share():
    early, late = named("early", panel(200)[:150]), named("late", panel(200), window=80)
    comparison = Compared([early, late], baseline="late: ledoit-wolf+gmv")
    assert "compared on those they share" in comparison.span and len(comparison.dates) == 70
    shared = account(early, LW.name)["net"][-70:]
    assert comparison.summary.loc["early: ledoit-wolf+gmv", "net_variance"] == pytest.approx(
        shared.var()
    )
    with pytest.raises(ConfigError, match="different frequency"):
        Compared([early, named("monthly", panel(freq="ME"))])
    with pytest.raises(ConfigError, match="share no dates"):
        Compared([early, named("later", panel(400)[200:])])


def test_the_cost_curve_and_break_even_agree_with_new_backtests():
    returns = panel(300) + 0.001
    comparison = Compared([free := named("free", returns)])
    at_40 = named("", returns, cost_bps=40).summary["annual_net_sharpe"][0]
    assert comparison.cost_curves[LW.name][40] == pytest.approx(at_40)
    even = named("", returns, cost_bps=comparison.tests.loc[LW.name, "break_even_bps"])
    assert even.summary["net_mean"][0] == pytest.approx(0, abs=1e-12)
    assert free.plot().data[0].y[-1] == pytest.approx(
        (1 + account(free, LW.name)["net"]).prod(), rel=1e-4
    )


def test_compare_links_to_each_runs_tear_sheets(run, tmp_path):
    copy = shutil.copytree(run.folder, tmp_path / "a copy")
    done = cli(tmp_path, "compare", run.folder, copy, "--out", "pages/both.html")
    assert "a copy: equal-weight" in done.stdout and "Against run: equal-weight" in done.stdout
    links = re.findall(r'<td><a href="([^"]*)"', (tmp_path / "pages/both.html").read_text("utf-8"))
    assert len(links) == 6 and all(
        (tmp_path / "pages" / x.replace("%20", " ")).exists() for x in links
    )


def test_wealth_keeps_the_bars_that_another_run_lacks():
    returns = panel(200)
    returns.iloc[100] = -0.3
    whole, holed = named("whole", returns), named("holed", returns.drop(returns.index[100]))
    comparison = Compared([whole, holed])
    figures = ["annual_net_return", "max_drawdown"]
    for run in (whole, holed):
        row = comparison.summary.loc[f"{run.manifest['name']}: {LW.name}", figures]
        assert list(row) == list(run.summary.loc[0, figures])
    assert "159 periods" in comparison.span and "whole has 1" in comparison.span
    assert comparison.tests.loc["holed: equal-weight", "volatility_ratio"] == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.parametrize(("one", "other"), [("W-FRI", "W-SUN"), ("MS", "BME"), ("QS", "QE")])
def test_slower_runs_are_matched_by_period(one, other):
    comparison = Compared([named(freq, panel(freq=freq)) for freq in (one, other)])
    assert len(comparison.dates) == 80 and "different" not in comparison.span
    assert comparison.tests.loc[f"{other}: equal-weight", "sharpe_difference_p"] == 1


@pytest.mark.parametrize(("length", "status"), [(100, "ok"), (101, "failed")])
def test_a_failure_voids_a_strategy_only_inside_the_shared_dates(length, status):
    returns = panel(200)

    class Fragile(Estimator):
        def fit(self, window):
            assert window[-1, 0] != returns.iloc[99, 0]
            return LedoitWolf().fit(window)

    long = backtest(returns, Strategy(Fragile(), GMV()), window=40, rebalance=2)
    summary = Compared([long, named("short", returns[:length])]).summary
    assert summary["status"].iloc[0] == status
    assert np.isclose(*summary["variance"].iloc[[0, 2]], rtol=1e-12, atol=0) == (status == "ok")


def test_the_verdict_says_which_way_each_difference_goes():
    returns = panel(400, 2) + np.array([0.004, -0.004])
    weights = {"winner": (1, 0), "calm": (0.2, 0.2), "wild": (1, 1), "loser": (0, 1)}

    def verdict(name):
        result = backtest(
            returns,
            Strategy(LedoitWolf(), Fixed(weights=weights[name]), name),
            window=40,
            rebalance=50,
        )
        return compare(result).verdict

    assert "Volatility: lower for calm." in verdict("calm")
    assert "Volatility: higher for wild." in verdict("wild")
    assert "Sharpe ratio: higher for winner." in verdict("winner")
    assert "Sharpe ratio: lower for loser." in verdict("loser")


def test_one_of_many_strategies_can_still_be_significant():
    returns = panel(110, 2)
    scales = [0.1, *[0.5] * 254]
    strategies = [
        Strategy(LedoitWolf(), Fixed(weights=(s, s)), f"s{k}") for k, s in enumerate(scales)
    ]
    tests = Compared([backtest(returns, strategies, window=10, rebalance=50)]).tests
    assert tests.loc["s0", "volatility_ratio_p_holm"] < 0.02


def test_tear_sheets_are_against_the_baseline(tmp_path):
    result = backtest(panel(50), LW, window=40, baseline=LW.name, out=tmp_path / "run")
    page = (result.folder / tearsheets.sheet_path("equal-weight")).read_text("utf-8")
    assert f"The benchmark is {LW.name}" in page
