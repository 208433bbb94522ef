"""The summary of a comparison as text, HTML and LaTeX. Labels always stay plain text."""

import html
import math
import unicodedata
from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from recon_kit.study.benchmark import LOWER_IS_BETTER

METRICS = {"psnr": ("PSNR (dB)", 2), "snr": ("SNR (dB)", 2), "ssim": ("SSIM", 4)}  # with decimals
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"−": "$-$", "≥": r"$\geq$", "≤": r"$\leq$", "≈": r"$\approx$", "ℓ": r"$\ell$", "\n": " "},
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΦΨΩ"  # the others look like Latin letters, and have no command


def as_text(summary: pd.DataFrame, notes: Sequence[str]) -> str:
    parts = [
        f"{group}\n{pd.DataFrame(rows, columns=_header(summary)).to_string(index=False)}"
        for group, rows in _groups(summary, str, "{}*")
    ]
    return "\n\n".join([*parts, " ".join([*notes, "A star marks the best score."])])


def as_html(summary: pd.DataFrame, notes: Sequence[str]) -> str:
    header = _header(summary)

    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ["left", *["right"] * (len(cells) - 1)]
        pairs = zip(sides, cells, strict=True)
        inner = "".join(f'<{tag} style="text-align: {s}">{cell}</{tag}>' for s, cell in pairs)
        return f"<tr>{inner}</tr>"

    lines = [f"<thead>{line('th', header)}</thead><tbody>"]
    for group, rows in _groups(summary, html.escape, "<b>{}</b>"):
        lines.append(f'<tr><th colspan="{len(header)}" style="text-align: left">{group}</th></tr>')
        lines += [line("td", cells) for cells in rows]
    table = f'<table class="dataframe">{"".join(lines)}</tbody></table>'
    footer = f"<p><small>{html.escape(' '.join(notes))}</small></p>"
    # These classes keep Jupyter from typesetting a label that holds dollar signs.
    return f'<div class="mathjax_ignore tex2jax_ignore">{table}{footer}</div>'


def as_latex(summary: pd.DataFrame, caption: Sequence[str]) -> str:
    header = [_escaped(title) for title in _header(summary)]
    lines = [r"\begin{table}", r"\centering\small"]
    lines.append(rf"\caption{{{_escaped(' '.join(caption).strip())}}}")
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\hline"]
    lines.append(" & ".join(header) + r" \\")
    for group, rows in _groups(summary, _escaped, r"\textbf{{{}}}"):
        lines += [r"\hline", rf"\multicolumn{{{len(header)}}}{{l}}{{\textit{{{group}}}}} \\"]
        lines += [" & ".join(cells) + r" \\" for cells in rows]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def _metrics(summary: pd.DataFrame) -> list[str]:
    return [*summary.columns[2 : summary.columns.get_loc("difference")]]


def _header(summary: pd.DataFrame) -> list[str]:
    titles = [METRICS.get(name, (name.capitalize(),))[0] for name in _metrics(summary)]
    published = ["Published"] if "published" in summary else []
    return ["Method", titles[0], *published, "Difference", *titles[1:], "Time (s)"]


def _groups(
    summary: pd.DataFrame, escape: Callable[[str], str], bold: str
) -> Iterator[tuple[str, list[list[str]]]]:
    """Each group's heading and the cells of its rows, with the best of each score in ``bold``."""
    metrics = _metrics(summary)
    decimals = {name: METRICS.get(name, ("", 4))[1] for name in metrics}
    main = decimals[metrics[0]]
    for group, part in summary.round(decimals).groupby("group", sort=False):
        best = {m: part[m].min() if m in LOWER_IS_BETTER else part[m].max() for m in metrics}
        rows = []
        for row in part.to_dict("records"):
            first, *others = (
                (bold if row[m] == best[m] else "{}").format(_number(row[m], f".{decimals[m]}f"))
                for m in metrics
            )
            published = [_number(row["published"], f".{main}f")] if "published" in row else []
            mean, low, high = (_number(row[k], f"+.{main}f") for k in ("difference", "low", "high"))
            difference = escape(f"{mean} ({low}, {high})" if low else mean)
            seconds = _number(row["seconds"], ".2f")
            rows.append(
                [escape(str(row["method"])), first, *published, difference, *others, seconds]
            )
        yield escape(str(group)), rows


def _number(value: float, layout: str) -> str:
    text = format(value, layout) if math.isfinite(value) else ""
    return text.replace("-", "−") if layout.startswith("+") else text


def _escaped(text: str) -> str:
    def one(sign: str) -> str:
        if ("α" <= sign <= "ω" and sign not in "ος") or sign in _GREEK_CAPITALS:
            name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
            return f"$\\{name.capitalize() if sign.isupper() else name}$"
        if "₀" <= sign <= "₉":
            return f"$_{unicodedata.digit(sign)}$"
        return _LATEX.get(sign, sign)

    return "".join(map(one, text))
