"""A comparison, a race or a study as a LaTeX table, and any text as LaTeX that needs no package."""

import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import pandas as pd

from rollfolio.engine.analysis.books import INVESTED
from rollfolio.engine.analysis.replications import MEASURES
from rollfolio.engine.reports.study import measured, panels
from rollfolio.engine.results.comparison import Compared
from rollfolio.engine.results.race import Race
from rollfolio.engine.results.result import Result

HEADINGS = (
    r"Strategy & Return (\%) & Volatility (\%) & Sharpe & Turnover a year & Sharpe difference & "
    r"95\% interval & Holm $p$ & Volatility ratio & 95\% interval & Holm $p$"
)
HORIZON_HEADINGS = r"Strategy & Volatility over {} bars (\%) & Ratio & 95\% interval & Holm $p$"

BOOKTABS = r"Needs \usepackage{booktabs}."
RANKING = {
    "ratio": ("Ratio", ".3f"),
    "horizon_ratio": ("Horizon ratio", ".3f"),
    "annual_turnover": ("Turnover", ".1f"),
}
Column = tuple[str, list[str]]  # a heading, and its cells as LaTeX

# More columns go on in a further table below.
MOST_COLUMNS, MOST_ROWS = 6, 24
PAGE_CM, COLUMN_CM, GAP_CM = 12.0, 1.3, 0.15
LETTERS_PER_CM = 5.5

ESCAPES = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
SIGNS = (
    "≤ leq ≥ geq ≠ neq ≈ approx ≡ equiv ± pm ∓ mp × times ÷ div · cdot ∞ infty √ surd ∑ sum ∏ prod "
    "∫ int ∂ partial ∇ nabla ∈ in ∉ notin ∝ propto ∼ sim ≪ ll ≫ gg → rightarrow ← leftarrow "
    "↔ leftrightarrow ⇒ Rightarrow ↑ uparrow ↓ downarrow ℓ ell ‖ Vert ⊥ perp ∆ Delta ∗ ast ⋅ cdot "
    "• bullet ∩ cap ∪ cup ⊂ subset ⊗ otimes ⊕ oplus ς varsigma ϕ phi ϵ epsilon µ mu"
).split()
ESCAPES |= {sign: f"$\\{name}$" for sign, name in zip(SIGNS[::2], SIGNS[1::2], strict=True)}
ESCAPES |= {"−": "$-$", "′": "$'$", "°": r"$^\circ$", "–": "--{}", "—": "---{}", "€": "EUR"}
ESCAPES |= {"‘": "`", "’": "'", "“": "``", "”": "''", "«": r"$\ll$", "»": r"$\gg$", "⁄": "/"}
ESCAPES |= {"£": r"\pounds{}", "¥": "JPY"}
# The Greek letters that look like Latin ones have no command.
ESCAPES |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
LATIN_LETTERS = "ßæÆøØœŒłŁı§¶©¿¡"
ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
ACCENT_COMMANDS = dict(zip(ACCENTS, "`'^~=u.\"rHvc", strict=True))


def _number(value: float, spec: str) -> str:
    return f"${value:{spec}}$" if math.isfinite(value) else "--"


def _with_book(name: str, books: "pd.Series[str]") -> str:
    return name if books.get(name, INVESTED) == INVESTED else f"{name} ({books[name]})"


def _test_cells(row: dict[Any, Any], test: str) -> list[str]:
    low, high = row[f"{test}_low"], row[f"{test}_high"]
    interval = f"$[{low:.2f}, {high:.2f}]$" if math.isfinite(low) else "--"
    return [_number(row[test], ".2f"), interval, _number(row[f"{test}_p_holm"], ".4f")]


def comparison_latex(comparison: Compared) -> str:
    """The figures and the paired tests, and then those at the horizon. It needs no package."""
    metrics, rows, at_horizon = comparison.metric_names, [], []
    for name, row in zip(comparison.entries, comparison.table.to_dict("records"), strict=True):
        label = latex_text(_with_book(name, comparison.books))
        rows.append(
            [
                label,
                *(_number(100 * row[k], ".2f") for k in ("annual_net_return", "annual_volatility")),
                *(_number(row[k], ".2f") for k in ("annual_net_sharpe", "annual_turnover")),
                *_test_cells(row, "sharpe_difference"),
                *_test_cells(row, "volatility_ratio"),
                *(_number(comparison.summary[metric][name], ".3f") for metric in metrics),
            ]
        )
        risk = _number(100 * row["horizon_volatility"], ".2f")
        at_horizon.append([label, risk, *_test_cells(row, "horizon_ratio")])
    headings, columns = [HEADINGS, *map(latex_text, metrics)], "l" + "r" * (10 + len(metrics))
    lines = [
        f"% Annual, net of costs, against {latex_text(comparison.baseline_label)}.",
        f"% {latex_text(comparison.span)}",
        _tabular(columns, headings, rows, rules=("hline",) * 3),
    ]
    if comparison.horizon > 1 and comparison.summary["horizon_volatility"].notna().any():
        heading = HORIZON_HEADINGS.format(comparison.horizon)
        lines += [r"\par\medskip", _tabular("lrrrr", [heading], at_horizon, rules=("hline",) * 3)]
    return "\n".join(lines) + "\n"


def _wrapped(text: str, width_cm: float) -> str:
    """Let a long label break after its punctuation, or anywhere within a word that cannot fit."""
    pieces = re.findall(rf"\w{{1,{int(LETTERS_PER_CM * width_cm)}}}\W{{0,3}}|\W", text)
    return r"\hspace{0pt}".join(map(latex_text, pieces))


def _figure(value: float, is_best: bool, is_tied: bool, has_failed: bool) -> str:
    if not math.isfinite(value):
        return "failed" if has_failed else "--"
    text = f"{100 * value:.2f}"
    if is_best:
        return rf"\textbf{{{text}}}"
    return text + (r"\rlap{$^*$}" if is_tied else "")


def race_latex(race: Race) -> str:
    """The volatilities, for a paper. It needs booktabs, and fits an article's page."""
    ranking = race.ranking
    tables = race.table(), race.is_best, race.tested("in_confidence_set") == 1, race.has_failed
    columns = [
        (
            race.heading_of(*contest),
            list(map(_figure, *(t.loc[ranking.index].iloc[:, k] for t in tables))),
        )
        for k, contest in enumerate(race.contests)
    ]
    for key in RANKING if race.horizons else ["ratio"]:  # all that an older race's table had
        heading, spec = RANKING[key]
        columns.append((heading, [_number(value, spec).strip("$") for value in ranking[key]]))
    names = [_with_book(name, ranking["book"]) for name in ranking.index]
    comments = [
        f"{BOOKTABS} Annual volatility in percent, net of costs.",
        "Bold is the least. A star marks those in the model confidence set with it, at 10%.",
        f"Ratio: the geometric mean of its volatility over {latex_text(race.baseline)}.",
    ]
    if race.horizons:
        comments.append(f"Horizon ratio: the same over {race.horizon_words}. Turnover is a year.")
    return _for_a_paper(comments, _split_table("Strategy", names, columns))


def study_latex(result: Result) -> str:
    """For each market and allocator, the means and then the paired differences."""
    total, parts = result.manifest["config"]["study"]["replications"], []

    def table(title: str, rows: pd.DataFrame, suffix: str, count: str) -> list[str]:
        names = [f"{e}, n = {n}, p = {p}" for e, n, p in rows[["estimator", "n", "p"]].to_numpy()]
        columns = []
        for measure in measured(rows):
            figures = rows[[measure + suffix, f"{measure}{suffix}_se", measure + count]].to_numpy()
            columns.append((MEASURES[measure][0], [_mean(m, e, k, total) for m, e, k in figures]))
        heading = rf"\noindent\textbf{{{latex_text(title)}}}\par\nopagebreak"
        return [heading, *_split_table("Estimator", names, columns, MOST_ROWS // 2)]

    for (market, allocator), rows in panels(result).items():
        parts += table(f"{market}, {allocator}", rows, "", "_replications")
        baseline = rows["baseline"].iloc[0]
        if len(rivals := rows[rows["estimator"] != baseline]):
            title = f"{market}, {allocator}: paired differences from {baseline}"
            parts += table(title, rivals, "_difference", "_pairs")
    note = (
        f"Means over {total} replications, with standard errors in parentheses. Where a figure is "
        "defined in fewer, their number is in square brackets."
    )
    return _for_a_paper([BOOKTABS], [*parts, rf"\noindent {note}\par"])


def _mean(mean: float, error: float, count: float, total: int) -> str:
    if not count:
        return "--"
    lines = [_number(mean, "#.4g"), f"({_number(error, '.2g')})"]
    lines = [
        re.sub(r"e([+-]\d+)", lambda m: rf"\!\cdot\!10^{{{int(m[1])}}}", text) for text in lines
    ]
    lines += [f"{{[{count:.0f}]}}"] * int(count < total)
    return r"\begin{tabular}[t]{@{}r@{}}" + r"\\".join(lines) + r"\end{tabular}"


def _for_a_paper(comments: list[str], parts: list[str]) -> str:
    head = [f"% {comment}" for comment in comments]
    small = r"\begingroup\footnotesize\setlength{\tabcolsep}{2pt}"
    return "\n".join([*head, small, *parts, r"\endgroup"]) + "\n"


def _split_table(
    corner: str, names: list[str], columns: list[Column], most_rows: int = MOST_ROWS
) -> list[str]:
    """Return as many tables as it takes for each to fit a page."""
    if not columns:
        return []
    per_table = math.ceil(len(columns) / math.ceil(len(columns) / MOST_COLUMNS))
    needed = 0.5 + max(map(len, names)) / LETTERS_PER_CM
    width = min(PAGE_CM - GAP_CM - per_table * (COLUMN_CM + GAP_CM), max(needed, 1.5))
    labels, tables = [rf"\raggedright {_wrapped(name, width)}" for name in names], []
    for top, left in product(range(0, len(names), most_rows), range(0, len(columns), per_table)):
        texts, cells = zip(*columns[left : left + per_table], strict=True)
        headings = (
            rf"\parbox[b]{{{COLUMN_CM}cm}}{{\raggedleft {_wrapped(text, COLUMN_CM + 0.3)}\strut}}"
            for text in texts
        )
        rows = list(zip(labels, *cells, strict=True))[top : top + most_rows]
        layout, rules = (
            f"p{{{width:.2f}cm}}{'r' * len(texts)}",
            ("toprule", "midrule", "bottomrule"),
        )
        tables.append(rf"\noindent{_tabular(layout, [corner, *headings], rows, rules)}\par\medskip")
    return tables


def _tabular(
    columns: str, headings: Iterable[str], rows: Iterable[Iterable[str]], rules: Sequence[str]
) -> str:
    """The cells are LaTeX already. `rules` names the lines above, between and below."""
    top, middle, bottom = (f"\\{rule}" for rule in rules)
    head, *body = (" & ".join(cells) + r" \\" for cells in (headings, *rows))
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", top, head, middle, *body, bottom, r"\end{tabular}"]
    )


def latex_text(text: str) -> str:
    parts = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", text))  # or they make a dash
    escaped = "{}".join("".join(map(_escaped, part)) for part in parts)
    # After a line break, LaTeX would take a bracket or a star for that command's argument.
    return ("{}" if escaped[:1] in "[* " else "") + escaped


def _escaped(mark: str) -> str:
    if mark in ESCAPES:
        return ESCAPES[mark]
    if not mark.isprintable():
        return " "
    if mark.isascii() or mark in LATIN_LETTERS:
        return mark
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(mark, ""))
    if greek and "Α" <= mark <= "ω":
        name = greek[2].lower().replace("lamda", "lambda")
        return f"$\\{name.title() if greek[1] == 'CAPITAL' else name}$"
    form = unicodedata.decomposition(mark)
    base, *rest = list(unicodedata.normalize("NFKD", mark))
    if form.startswith(("<super>", "<sub>")):
        command = "textsuperscript" if "super" in form else "textsubscript"
        return f"\\{command}{{{''.join(map(_escaped, [base, *rest]))}}}"
    if form.startswith("<"):  # another shape of the same text, such as ½
        return "".join(map(_escaped, [base, *rest]))
    if len(rest) == 1 and rest[0] in ACCENT_COMMANDS:
        return f"\\{ACCENT_COMMANDS[rest[0]]}{{{base}}}" if base.isascii() else _escaped(base)
    logging.getLogger("rollfolio").warning(
        "pdflatex has no %r without a package, so the table has its code, U+%04X.", mark, ord(mark)
    )
    return f"(U+{ord(mark):04X})"
