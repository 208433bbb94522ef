"""Collect what executed notebooks published, and judge each claim by their tables."""

import base64
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nbformat
import pandas as pd

from recon_kit.atomic import write_atomically
from recon_kit.report.claims import CLAIMS, ONE_IMAGE, OURS, QUESTIONS, Claim, NotTestable, Tables
from recon_kit.study.tables import Effect
from recon_kit.viz.picture import Picture
from recon_kit.viz.plots import plot_forest

REPRODUCED, SAME_DIRECTION, LARGER = "reproduced", "same direction", "larger"
SMALLER, NO_DIFFERENCE, REVERSED = "smaller", "no difference", "reversed"
INCONCLUSIVE, UNFAIR, NOT_TESTABLE = "inconclusive", "unfair comparison", "not testable"
# The smallest effect that matters, by its unit. Fresh noise alone moves a PSNR by about 0.1 dB.
SMALLEST = {"dB": 0.1, "SSIM": 0.005, "points": 2, "points of error": 0.2}
NEAR = 0.25  # An effect is near the published one if it differs by at most this share of it.
ANSWERS = {REPRODUCED: "yes", REVERSED: "no, the opposite"}  # to our own questions


def write_report(paths: Sequence[Path], out: Path) -> None:
    """Only the tables of these notebooks count, and not what an older run left behind."""
    tables, quick = [], False
    for notebook in (nbformat.read(path, 4) for path in paths):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        files = [_save(each, out) for each in outputs if "recon_kit" in each.get("metadata", {})]
        tables += [file for file in files if file.suffix == ".csv"]
        judged = any(re.match(r"[a-z]+\d{4}-|trust", file.name) for file in files)
        quick |= judged and notebook.metadata.get("recon_kit", {}).get("profile") == "quick"
    verdicts = {"claims": table_of_claims(CLAIMS, tables), "questions": answers(QUESTIONS, tables)}
    for name, table in verdicts.items():
        table["measured"] = "quick profile: " * quick + table["measured"]
        write_atomically(out / f"tables/{name}.csv", table.to_csv(index=False, lineterminator="\n"))
    write_atomically(out / "figures/claims.png", forest(verdicts["claims"]).png())


def forest(claims: pd.DataFrame) -> Picture:
    """The claims whose effect is in decibels."""
    rows = claims[claims["unit"].eq("dB") & claims["effect"].notna()]
    return plot_forest(rows.assign(claim=rows["paper"].str.split().str[0] + " · " + rows["claim"]))


def exhibit_path(output: Any) -> str:
    """Where a published output is kept, within the report."""
    name = re.sub(r"[^\w-]", "-", output.metadata.recon_kit["name"])
    return f"figures/{name}.png" if "image/png" in output.data else f"tables/{name}.csv"


def _save(output: Any, out: Path) -> Path:
    path, image = out / exhibit_path(output), output.data.get("image/png")
    write_atomically(path, base64.b64decode(image) if image else output.data["text/csv"])
    return path


def verdict_of(effect: Effect, claim: Claim) -> str:
    """What the interval shows. Stand-ins never change it: they have a column of their own."""
    mean, smallest = effect.mean, SMALLEST[claim.unit]
    low, high = (mean if math.isnan(end) else end for end in (effect.low, effect.high))
    is_positive = low > 0 and mean >= smallest
    if is_positive and claim.weak_rival:
        return UNFAIR
    if claim.floor is not None:
        if high >= claim.floor:
            return REPRODUCED if low >= claim.floor else INCONCLUSIVE
        if claim.floor < 0:
            return SMALLER
    elif is_positive:
        if not claim.size or abs(mean - claim.size) <= max(NEAR * claim.size, smallest):
            return REPRODUCED
        return LARGER if low > claim.size else SMALLER if high < claim.size else SAME_DIRECTION
    if -smallest < low and high < smallest:
        return NO_DIFFERENCE
    if high < 0 and mean <= -smallest:
        return REVERSED
    published = claim.floor or claim.size
    return SMALLER if published and high < published else INCONCLUSIVE


def table_of_claims(claims: Iterable[Claim], files: Iterable[Path]) -> pd.DataFrame:
    """A verdict for each claim, from the tables in these CSV files."""
    paths = {file.stem: file for file in files}

    def tables(name: str) -> pd.DataFrame:
        if name not in paths:
            raise NotTestable(f"{name}.csv has not been made")
        return pd.read_csv(paths[name])

    return pd.DataFrame(_row(claim, tables) for claim in claims)


def answers(questions: Iterable[Claim], files: Iterable[Path]) -> pd.DataFrame:
    """The same for our own questions, which are about our own data and methods."""
    rows = table_of_claims(questions, files)
    rows = rows.assign(question=rows["claim"], answer=rows["verdict"].replace(ANSWERS))
    numbers = ["effect", "low", "high", "subjects", "unit"]
    return rows[["paper", "question", "measured", "answer", *numbers, "caveat"]]


def _row(claim: Claim, tables: Tables) -> dict[str, object]:
    network = claim.network(tables) if callable(claim.network) else claim.network
    sources = {"data": claim.data, "network": network, "solver": claim.solver}
    try:
        effect = claim.measure(tables)
        if callable(claim.weak_rival):
            claim = replace(claim, weak_rival=claim.weak_rival(tables))
        verdict, measured = verdict_of(effect, claim), _in_words(effect, claim.unit)
        stand_ins, caveat = _stand_ins(sources, claim, tables), _caveat(effect, claim)
    except NotTestable as reason:
        effect = Effect(math.nan, math.nan, math.nan, 0, "")
        verdict, measured, stand_ins, caveat = NOT_TESTABLE, str(reason), None, None
    numbers = {"effect": effect.mean, "low": effect.low, "high": effect.high}
    return {
        **{name: getattr(claim, name) for name in ("paper", "claim", "published")},
        **{"measured": measured, "verdict": verdict},
        **{name: round(float(value), 4) for name, value in numbers.items()},
        **{"subjects": effect.subjects, **sources, "section": claim.section, "unit": claim.unit},
        **{"published effect": claim.size or math.nan, "stand-ins": stand_ins, "caveat": caveat},
    }


def _stand_ins(sources: dict[str, str], claim: Claim, tables: Tables) -> str:
    """Which of our replacements could have caused the result, whether it is good or bad."""
    ours = ", ".join(name for name, whose in sources.items() if whose == OURS)
    if not ours:
        return "none"
    if claim.control is None:
        return f"our {ours} (no control)"
    return f"our {ours} ({'cleared' if claim.control(tables) else 'not cleared'} by a control)"


def _caveat(effect: Effect, claim: Claim) -> str | None:
    notes = [str(claim.weak_rival)] if claim.weak_rival else []
    if effect.basis.startswith(ONE_IMAGE):
        notes.append("One image only.")
    elif effect.subjects == 1:
        notes.append("One person only.")
    return " ".join(notes) or None


def _in_words(effect: Effect, unit: str) -> str:
    layout = {"SSIM": "+.3f", "points": "+.1f"}.get(unit, "+.2f")
    bounded = math.isfinite(effect.low)
    interval = f" ({effect.low:{layout}} to {effect.high:{layout}})" if bounded else ""
    return f"{effect.mean:{layout}} {unit}{interval}, over {effect.basis}"
