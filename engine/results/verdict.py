"""A comparison or a race in words: which strategy was best, and what is more than chance."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rollfolio.engine.analysis.books import HELD_CASH, INVESTED, NEUTRAL, RANKED, RISKLESS, fields
from rollfolio.engine.analysis.long_run import LEVEL
from rollfolio.engine.analysis.performance import FEWEST_PERIODS
from rollfolio.engine.analysis.statistics import paired_test
from rollfolio.errors import listed

if TYPE_CHECKING:
    from rollfolio.engine.results.comparison import Compared
    from rollfolio.engine.results.race import Race

# By tested figure: its column in the summary, and its format.
SHOWN = {
    "volatility_ratio": ("annual_volatility", ".1%"),
    "horizon_ratio": ("horizon_volatility", ".1%"),
    "sharpe_difference": ("annual_net_sharpe", ".2f"),
}
MOST_DESCRIBED = 3
OTHER_KIND = {INVESTED: NEUTRAL, NEUTRAL: INVESTED}
NOT_RANKED = {HELD_CASH: "held cash through failures or missing data", RISKLESS: "took no risk"}


def answer(comparison: "Compared") -> str:
    """Say which strategy had the least risk and the best Sharpe ratio, in a few sentences."""
    books, sentences = comparison.books, list[str]()
    ranked = fields(books)
    for kind in sorted(ranked, key=lambda kind: set(ranked[kind]) <= comparison.benchmarks):
        names = ranked[kind]
        if len(names) > 1 or len(books) == 1:
            among = f"Among the {kind} books, " * (len(ranked) > 1)
            sentences += _on_a_field(comparison, names, among)
        elif not (sentences and names[0] in comparison.benchmarks):
            sentences.append(_alone(names[0], kind, ranked) + _its_figures(comparison, names[0]))
    sentences = sentences or ["No strategy can be ranked: none is left with returns that vary."]
    if (books == HELD_CASH).sum() <= MOST_DESCRIBED:
        for name in books.index[books == HELD_CASH]:
            idle, bars = (comparison.summary[key][name] for key in ("periods_in_cash", "periods"))
            reason = f"it {NOT_RANKED[HELD_CASH]}, on {idle:,.0f} of {bars:,} bars"
            sentences.append(f"{name} is not ranked: {reason}.{_its_figures(comparison, name)}")
        books = books[books != HELD_CASH]
    return "\n".join([*sentences, *_not_ranked(books)])


def _alone(name: str, kind: str, ranked: Collection[str]) -> str:
    if len(ranked) == 1:
        return f"{name} is the only strategy that can be ranked."
    return f"{name} is the only {kind} book, so it is not ranked with the {OTHER_KIND[kind]} ones."


def _its_figures(comparison: "Compared", name: str) -> str:
    risk, sharpe = (comparison.summary[k][name] for k in ("annual_volatility", "annual_net_sharpe"))
    if np.isnan(sharpe):
        return ""
    chance = _chance(comparison, name, None, "sharpe_difference")
    return (
        f" Its volatility was {risk:.1%} and its net Sharpe ratio {sharpe:.2f}, and its gap to "
        f"cash {chance}."
    )


def _not_ranked(books: "pd.Series[str]") -> list[str]:
    apart = {reason: books.index[books == kind] for kind, reason in NOT_RANKED.items()}
    return [_are_not_ranked(names, reason) for reason, names in apart.items() if len(names)]


def _are_not_ranked(names: Collection[str], reason: str) -> str:
    subject = "is not ranked: it" if len(names) == 1 else "are not ranked: they"
    return f"{listed(names, 4)} {subject} {reason}."


def _on_a_field(comparison: "Compared", names: list[str], among: str) -> list[str]:
    """Rank strategies that are alike."""
    summary, baseline = comparison.summary.loc[names], comparison.baseline_label
    by_risk = list(summary["annual_volatility"].dropna().sort_values().index)
    by_sharpe = list(summary["annual_net_sharpe"].dropna().sort_values(ascending=False).index)
    if not by_sharpe:
        return []

    def gap(ranked: list[str], figure: str) -> str:
        """Set the best against the baseline or, if that is no rival, against the runner-up."""
        rival = baseline if baseline in ranked[1:] else next(iter(ranked[1:]), None)
        is_for_cash = comparison.is_against_cash or (
            comparison.books[ranked[0]] == NEUTRAL and baseline not in names
        )
        if figure == "sharpe_difference" and is_for_cash:
            chance = _chance(comparison, ranked[0], None, figure)
            return f"{_gap(comparison, ranked[0], None, figure)}, and its gap to cash {chance}"
        return _gap(comparison, ranked[0], rival, figure)

    least, best = by_risk[0], by_sharpe[0]
    sentences = [
        f"{among}{least} had the least risk: a volatility of {gap(by_risk, 'volatility_ratio')}.",
        f"{among}{best} had the best net Sharpe ratio: {gap(by_sharpe, 'sharpe_difference')}.",
    ]
    if baseline in by_risk[2:]:
        chance = _chance(comparison, least, by_risk[1], "volatility_ratio")
        sentences.append(f"The gap in risk between {least} and the next, {by_risk[1]}, {chance}.")
    risks = summary["annual_volatility"], summary["horizon_volatility"]
    if comparison.horizon > 1 and (rival := _rival_at_the_horizon(least, *risks)):
        over = f"Over {comparison.horizon} bars"
        if risks[1][rival] < risks[1][least]:
            figures = _gap(comparison, rival, least, "horizon_ratio")
            sentences.append(f"{over}, {rival} was the least risky instead: {figures}.")
        else:
            figures = _gap(comparison, least, rival, "horizon_ratio")
            sentences.append(f"{over}, most of the lead of {least} is gone: {figures}.")
    return sentences


def _rival_at_the_horizon(
    leader: str, by_bar: "pd.Series[float]", by_horizon: "pd.Series[float]"
) -> str | None:
    """Return the least risky at the horizon of those on which the leader loses half of its lead."""
    leads, left = by_bar / by_bar[leader] - 1, by_horizon / by_horizon[leader] - 1
    closer = left[left < leads.clip(lower=0) / 2 - 1e-9]
    return str(closer.idxmin()) if len(closer) else None


def _gap(comparison: "Compared", best: str, rival: str | None, figure: str) -> str:
    column, spec = SHOWN[figure]
    values = comparison.summary[column]
    if rival is None:
        return f"{values[best]:{spec}}"
    for _ in range(2):  # show enough digits to tell the two apart
        if f"{values[best]:{spec}}" == f"{values[rival]:{spec}}" and values[best] != values[rival]:
            spec = f".{int(spec[1]) + 1}{spec[2]}"
    figures = f"{values[best]:{spec}}, against {values[rival]:{spec}} for {rival}"
    return f"{figures}, a gap that {_chance(comparison, best, rival, figure)}"


def _chance(comparison: "Compared", one: str, other: str | None, figure: str) -> str:
    """Test a pair that was picked for its results. An `other` of None is cash."""
    baseline = None if comparison.is_against_cash else comparison.baseline_label
    if other == baseline:
        p_value = comparison.tests[f"{figure}_p_holm"][one]
    elif one == baseline and other is not None:
        p_value = comparison.tests[f"{figure}_p_holm"][other]
    else:
        theirs = None if other is None else comparison.tested_returns(other)
        rivals = max(len(comparison.finished) - 1, 1)
        p_value = (
            rivals * paired_test(comparison.tested_returns(one), theirs, figure, rivals).p_value
        )
    if np.isnan(p_value):
        return "cannot be tested on these returns"
    return "is more than chance" if p_value < LEVEL else "could be chance"


def details(comparison: "Compared") -> str:
    """Say which strategies differ from the baseline, and how much the tests can tell."""
    made = comparison.tests.dropna(subset=["sharpe_difference_p"])
    if made.empty:
        return f"No test against {comparison.baseline_label} was made: {_why_untested(comparison)}."
    tested = made[made.index.isin(comparison.like_the_baseline)]
    unlike, apart = made.index.difference(tested.index, sort=False), []
    if len(unlike):
        apart.append(
            f"{comparison.baseline_label} is not compared with {listed(unlike, 4)}, as their books "
            "are of different kinds."
        )
    if tested.empty:
        return apart[0]

    def findings(test: str, even: float) -> str:
        clear = tested[tested[f"{test}_p_holm"] < LEVEL]
        sides = {"lower": clear[test] < even, "higher": clear[test] > even}
        found = [f"{s} for {listed(clear.index[on], 4)}" for s, on in sides.items() if on.any()]
        if undecided := tested[f"{test}_p"].count() - len(clear):
            who = f"the other {undecided}" if found else "any strategy"
            found.append(f"no difference can be told from chance for {who}")
        return "; ".join(found)

    sentences = [
        f"Against {comparison.baseline_label}, net of costs, at the 5% level and allowing for "
        f"{len(made)} comparison(s)."
    ]
    if not comparison.is_against_cash:
        sentences.append(f"Volatility: {findings('volatility_ratio', 1)}.")
    if comparison.horizon > 1 and tested["horizon_ratio_p"].notna().any():
        sentences.append(f"Over {comparison.horizon} bars: {findings('horizon_ratio', 1)}.")
    sentences.append(f"Sharpe ratio: {findings('sharpe_difference', 0)}.")
    if len(unclear := tested[tested["sharpe_difference_p_holm"] >= LEVEL]):
        margin = (unclear["sharpe_difference_high"] - unclear["sharpe_difference"]).median()
        years = len(comparison.dates) / comparison.periods_per_year
        sentences.append(
            f"An unclear gap may still be real: in {years:.1f} years of returns, "
            f"noise can hide about {margin:.2f} of annual Sharpe ratio."
        )
    untried = "Variants tried outside this comparison are not allowed for."
    return " ".join([*sentences, *apart, untried])


def _why_untested(comparison: "Compared") -> str:
    if not comparison.has_baseline:
        return "it did not finish"
    if not set(comparison.finished) - {comparison.baseline_label}:
        return "no other strategy finished"
    if len(comparison.dates) < FEWEST_PERIODS:
        return f"that needs at least {FEWEST_PERIODS} periods"
    return (
        "returns that never vary have no Sharpe ratio, and equal returns have no gap to test. "
        'To judge a strategy against the risk-free rate, use the baseline "cash"'
    )


def race_verdict(race: "Race") -> str:
    """Say which strategy had the least risk over a race, and whether that is more than chance."""
    ranking = race.ranking.dropna(subset="ratio")
    ranked = fields(ranking["book"])
    sentences = [] if ranked else [_why_no_ranking(race)]
    for kind, names in ranked.items():
        if len(names) == 1 and (len(ranked) > 1 or not race.ranking["book"].isin(RANKED).all()):
            sentences.append(_alone(names[0], kind, ranked))
            continue
        field, among = ranking.loc[names], f"Among the {kind} books, " * (len(ranked) > 1)
        sentences += [among + _on_the_leader(race, field), *_on_its_rivals(race, field)]
        sentences += _on_the_horizon(race, field)
        contenders = [name for name in race.manifest.get("contenders", ()) if name in names[1:]]
        sentences += [_on_a_contender(race, name, field) for name in contenders[:3]]
    if failed := list(race.failures["strategy"].unique()):
        sentences.append(_are_not_ranked(failed, "failed in some cells"))
    sentences += _not_ranked(race.ranking["book"].drop(failed))
    return " ".join([*sentences, *_on_disagreements(race)])


def _why_no_ranking(race: "Race") -> str:
    if race.baseline in set(race.failures["strategy"]):
        cause = "failed"
    elif (kind := race.ranking["book"][race.baseline]) not in RANKED:
        cause = NOT_RANKED[kind]
    else:
        return "No strategy can be ranked."
    return f"No strategy can be ranked, as the baseline {race.baseline} {cause}. Choose another."


def _more(ratios: "pd.Series[float]", name: str, than: str) -> str:
    return f"{ratios[name] / ratios[than] - 1:.1%} more"


def _in(race: "Race", count: int) -> str:
    total = len(race.contests)
    if total == 1:
        return "here" if count else "nowhere"
    share = f"{count} of the {total}" if count < total else "both" if total == 2 else f"all {total}"
    return f"in {share} {race.contest_word}"


def _on_the_leader(race: "Race", field: pd.DataFrame) -> str:
    claim = f"{field.index[0]} had the least risk"
    if race.baseline in field.index[1:]:
        claim += f": {field['ratio'].iloc[0]:.1%} of the volatility of {race.baseline}"
    if len(race.contests) > 1:
        claim += f", and the lowest {_in(race, int(field['wins'].iloc[0]))}"
    return f"{claim}."


def _on_its_rivals(race: "Race", field: pd.DataFrame) -> list[str]:
    best, *rivals = field.index
    in_set = race.tested("in_confidence_set") == 1
    if race.tests["confidence_set_p"].isna().all():
        return ["There are too few returns to tell that from chance."]
    if not race.horizons and RISKLESS in set(race.books):
        return ["The stored tests set it against a book in cash, so run the race again."]
    if tied := [name for name in rivals if in_set.loc[name].all()]:
        if len(race.contests) == 1:
            return [f"Its lead over {listed(tied, 3)} could be chance."]
        return [f"In no market is the best strategy significantly better than {listed(tied, 3)}."]
    if not rivals:
        return []
    behind = int((in_set.loc[best] & ~in_set.loc[rivals[0]]).sum())
    chance = f"is more than chance {_in(race, behind)}" if behind else "could be chance"
    return [f"The next, {rivals[0]}, had {_more(field['ratio'], rivals[0], best)}, which {chance}."]


def _on_the_horizon(race: "Race", field: pd.DataFrame) -> list[str]:
    if max(race.horizons, default=1) == 1:
        return []
    best, by_horizon = str(field.index[0]), field["horizon_ratio"]
    by_bar = race.against_baseline("annual_volatility", with_horizon=True)[field.index]
    if (rival := _rival_at_the_horizon(best, by_bar, by_horizon)) is None:
        return []
    over = f"At the horizon ({race.horizon_words}),"
    if by_horizon[rival] < by_horizon[best]:
        more = _more(by_horizon, best, rival)
        return [f"{over} {rival} was the least risky instead, and {best} had {more}."]
    return [
        f"{over} most of the lead of {best} is gone: {rival} had {_more(by_horizon, rival, best)}, "
        f"where by the bar it had {_more(by_bar, rival, best)}."
    ]


def _on_a_contender(race: "Race", name: str, field: pd.DataFrame) -> str:
    more = _more(field["ratio"], name, field.index[0])
    beaten = int(np.count_nonzero(race.tested("in_confidence_set").loc[name] == 0))
    return (
        f"Your {name} is number {list(field.index).index(name) + 1} of {len(field)}, with "
        f"{more} volatility than the first; it is clearly beaten {_in(race, beaten)}."
    )


def _on_disagreements(race: "Race") -> list[str]:
    """Name the gaps to the baseline that one kind of test finds, and the other does not."""
    ratios, in_set = race.tested("volatility_ratio"), race.tested("in_confidence_set") == 1
    is_clear, is_calmer = race.tested("volatility_ratio_p_holm") < LEVEL, ratios < 1
    baseline_in_set, baseline_is_best = in_set.loc[race.baseline], race.is_best.loc[race.baseline]
    keeps_the_riskier = (is_calmer & baseline_in_set) | (~is_calmer & in_set)
    has_the_best = (is_calmer & race.is_best) | (~is_calmer & baseline_is_best)
    differ = (is_clear & keeps_the_riskier) | (~is_clear & has_the_best & ~keeps_the_riskier)
    differ &= ratios.notna() & race.is_like_the_baseline
    if not (names := list(differ.index[differ.any(axis=1)])):
        return []
    return [
        f"The paired tests and the confidence set disagree on the gap between {race.baseline} and "
        f"{listed(names, 3)} {_in(race, int(differ.any().sum()))}, so take it as borderline: the "
        "set allows for all pairs, at 10%, and the paired tests for the baseline's, at 5%."
    ]
