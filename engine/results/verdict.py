"""A comparison in words: which strategy was best, and which differences are more than chance."""

from functools import partial

from rollfolio.engine.results import statistics
from rollfolio.engine.results.comparison import MEASURES, Comparison
from rollfolio.errors import listed


def answer(comparison: Comparison) -> str:
    """Say which strategy had the least risk and the best Sharpe ratio, in a few sentences."""
    summary = comparison.summary.loc[comparison.finished]
    by_risk = list(summary["annual_volatility"].loc[lambda own: own > 1e-12].sort_values().index)
    by_sharpe = list(summary["annual_net_sharpe"].dropna().sort_values(ascending=False).index)
    if not by_risk or not by_sharpe:
        return "No strategy can be ranked: none finished with returns that vary."
    sentences = [
        _on_the_best(comparison, by_risk, "risk", "had the least risk: a volatility of", ".1%"),
        _on_the_best(comparison, by_sharpe, "sharpe", "had the best net Sharpe ratio:", ".2f"),
    ]
    if comparison.baseline in by_risk[2:]:
        verdict = _chance(_p_value(comparison, by_risk[0], by_risk[1], statistics.log_variance))
        sentences.append(
            f"The gap in risk between {by_risk[0]} and the next, {by_risk[1]}, {verdict}."
        )
    return "\n".join(sentences)


def _on_the_best(comparison: Comparison, ranked: list[str], test: str, had: str, spec: str) -> str:
    """Set the best against the baseline or, if it is the baseline, against the runner-up."""
    column = "annual_volatility" if test == "risk" else "annual_net_sharpe"
    values, best, baseline = comparison.summary[column], ranked[0], comparison.baseline
    claim = f"{best} {had} {values[best]:{spec}}"
    against_baseline = partial(comparison.deciding_p_value, test=test)
    if comparison.is_against_cash and test == "sharpe":
        return f"{claim}, and its gap to cash {_chance(against_baseline(best))}."
    if baseline in ranked[1:]:
        rival, p_value = baseline, against_baseline(best)
    elif len(ranked) == 1:
        return f"{claim}."
    elif best == baseline:
        rival, p_value = ranked[1], against_baseline(ranked[1])
    else:
        rival, p_value = ranked[1], _p_value(comparison, best, ranked[1], MEASURES[test])
    for _ in range(2):  # show enough digits to tell the two apart
        if f"{values[best]:{spec}}" == f"{values[rival]:{spec}}" and values[best] != values[rival]:
            spec = f".{int(spec[1]) + 1}{spec[2]}"
    figures = f"{values[best]:{spec}}, against {values[rival]:{spec}} for {rival}"
    return f"{best} {had} {figures}, a gap that {_chance(p_value)}."


def _p_value(comparison: Comparison, one: str, other: str, measure: statistics.Measure) -> float:
    """Test a pair that was picked for its results, and so allow for the number of rivals."""
    rivals, pair = len(comparison.finished) - 1, map(comparison.paired_excess, (one, other))
    return rivals * statistics.paired_test_among(next(pair), next(pair), measure, rivals).p_value


def _chance(p_value: float) -> str:
    if p_value != p_value:
        return "cannot be tested on these returns"
    return "is more than chance" if p_value < statistics.LEVEL else "could be chance"


def details(comparison: Comparison) -> str:
    """Say which strategies differ from the baseline, and how much the tests can tell."""
    tested = comparison.tests.dropna(subset=["sharpe_p"])
    if tested.empty:
        return f"No test against {comparison.baseline} was made: {_why_untested(comparison)}."

    def findings(test: str, even: float) -> str:
        clear = tested[tested[f"{test}_holm"] < statistics.LEVEL]
        sides = {"lower": clear[test] < even, "higher": clear[test] > even}
        found = [f"{s} for {listed(clear.index[on], 4)}" for s, on in sides.items() if on.any()]
        if undecided := len(tested) - len(clear):
            who = f"the other {undecided}" if found else "any strategy"
            found.append(f"no difference can be told from chance for {who}")
        return "; ".join(found)

    sentences = [
        f"Against {comparison.baseline}, net of costs, at the 5% level and allowing for "
        f"{len(tested)} comparison(s).",
        *([] if comparison.is_against_cash else [f"Volatility: {findings('risk', 1)}."]),
        f"Sharpe ratio: {findings('sharpe', 0)}.",
    ]
    if len(unclear := tested[tested["sharpe_holm"] >= statistics.LEVEL]):
        margin = (unclear["sharpe_high"] - unclear["sharpe"]).median()
        years = len(comparison.dates) / comparison.periods_per_year
        sentences.append(
            f"An unclear gap may still be real: in {years:.1f} years of returns, "
            f"noise can hide about {margin:.2f} of annual Sharpe ratio."
        )
    return " ".join([*sentences, "Variants tried outside this comparison are not allowed for."])


def _why_untested(comparison: Comparison) -> str:
    if not comparison.has_baseline:
        return "it did not finish"
    if not set(comparison.finished) - {comparison.baseline}:
        return "no other strategy finished"
    if len(comparison.dates) < statistics.FEWEST_PERIODS:
        return f"that needs at least {statistics.FEWEST_PERIODS} periods"
    return (
        "returns that never vary have no Sharpe ratio, and equal returns have no gap to test. "
        'To judge a strategy against the risk-free rate, use the baseline "cash"'
    )
