"""The summary of a comparison as text, HTML and LaTeX. Labels always stay plain text."""

import html
import math
import unicodedata
from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from recon_kit.study.benchmark import metrics_in

METRICS = {  # the headings of our own, with their decimals
    "psnr": ("PSNR (dB)", 2),
    "snr": ("SNR (dB)", 2),
    "ssim": ("SSIM", 4),
    "withheld error": ("Withheld error", 4),
    "withheld deviance": ("Withheld deviance", 4),
}
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"−": "$-$", "≥": r"$\geq$", "≤": r"$\leq$", "≈": r"$\approx$", "ℓ": r"$\ell$", "\n": " "},
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΦΨΩ"  # the others look like Latin letters, and have no command


def as_text(summary: pd.DataFrame, lower_is_better: Sequence[str], notes: Sequence[str]) -> str:
    parts = [
        f"{group}\n{pd.DataFrame(rows, columns=_header(summary)).to_string(index=False)}"
        for group, rows in _groups(summary, lower_is_better, str, "{}*")
    ]
    return "\n\n".join([*parts, " ".join([*notes, "A star marks the best score."])])


def as_html(summary: pd.DataFrame, lower_is_better: Sequence[str], notes: Sequence[str]) -> str:
    header = [html.escape(title) for title in _header(summary)]

    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ["left", *["right"] * (len(cells) - 1)]
        pairs = zip(sides, cells, strict=True)
        inner = "".join(f'<{tag} style="text-align: {s}">{cell}</{tag}>' for s, cell in pairs)
        return f"<tr>{inner}</tr>"

    lines = [f"<thead>{line('th', header)}</thead><tbody>"]
    for group, rows in _groups(summary, lower_is_better, html.escape, "<b>{}</b>"):
        lines.append(f'<tr><th colspan="{len(header)}" style="text-align: left">{group}</th></tr>')
        lines += [line("td", cells) for cells in rows]
    table = f'<table class="dataframe">{"".join(lines)}</tbody></table>'
    footer = f"<p><small>{html.escape(' '.join(notes))}</small></p>"
    # These classes keep Jupyter from typesetting a label that holds dollar signs.
    return f'<div class="mathjax_ignore tex2jax_ignore">{table}{footer}</div>'


def as_latex(
    summary: pd.DataFrame, lower_is_better: Sequence[str], notes: Sequence[str], caption: str
) -> str:
    header = [escaped(title) for title in _header(summary)]
    lines = [r"\begin{table}", r"\centering\small"]
    text = f"{caption} {escaped(' '.join(notes))}".strip()
    lines.append(rf"\caption{{{text}}}")
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\hline"]
    lines.append(" & ".join(header) + r" \\")
    for group, rows in _groups(summary, lower_is_better, escaped, r"\textbf{{{}}}"):
        lines += [r"\hline", rf"\multicolumn{{{len(header)}}}{{l}}{{\textit{{{group}}}}} \\"]
        lines += [" & ".join(cells) + r" \\" for cells in rows]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def as_title(scores: pd.Series, summary: pd.DataFrame) -> str:
    """The first two of one case's ``scores``, with the table's digits, to go above its image."""
    first, *others = (
        _number(scores[name], layout) for name, layout in list(_layouts(summary).items())[:2]
    )
    name = metrics_in(summary)[0]
    return " / ".join([f"{first} dB" if name in ("psnr", "snr") else f"{name} {first}", *others])


def _layouts(summary: pd.DataFrame) -> dict[str, str]:
    """Each metric's format. A user's gets four significant digits, since it may have any size."""
    return {
        name: f".{METRICS[name][1]}f" if name in METRICS else "#.4g" for name in metrics_in(summary)
    }


def _header(summary: pd.DataFrame) -> list[str]:
    titles = [METRICS.get(name, (name,))[0] for name in metrics_in(summary)]
    published = ["Published"] if "published" in summary else []
    return ["Method", titles[0], *published, "Difference", *titles[1:], "Time (s)"]


def _groups(
    summary: pd.DataFrame, lower_is_better: Sequence[str], escape: Callable[[str], str], bold: str
) -> Iterator[tuple[str, list[list[str]]]]:
    """Each group's heading and the cells of its rows, with the best of each score in ``bold``."""
    layouts = _layouts(summary)
    main = next(iter(layouts.values()))
    for group, part in summary.groupby("group", sort=False):
        best = {
            name: _number(part[name].min() if name in lower_is_better else part[name].max(), layout)
            for name, layout in layouts.items()
        }
        rows = []
        for row in part.to_dict("records"):
            cells = {name: _number(row[name], layout) for name, layout in layouts.items()}
            first, *others = (
                bold.format(cell) if cell and cell == best[name] else cell
                for name, cell in cells.items()
            )
            published = [_number(row["published"], main)] if "published" in row else []
            mean, low, high = (_number(row[k], f"+{main}") for k in ("difference", "low", "high"))
            difference = escape(f"{mean} ({low}, {high})" if low else mean)
            seconds = _number(row["seconds"], ".2f")
            rows.append(
                [escape(str(row["method"])), first, *published, difference, *others, seconds]
            )
        yield escape(str(group)), rows


def _number(value: float, layout: str) -> str:
    text = format(value, layout) if math.isfinite(value) else ""
    return text.replace("-", "−") if layout.startswith("+") else text


def escaped(text: str) -> str:
    def one(sign: str) -> str:
        if ("α" <= sign <= "ω" and sign not in "ος") or sign in _GREEK_CAPITALS:
            name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
            return f"$\\{name.capitalize() if sign.isupper() else name}$"
        if "₀" <= sign <= "₉":
            return f"$_{unicodedata.digit(sign)}$"
        return _LATEX.get(sign, sign)

    return "".join(map(one, text))
