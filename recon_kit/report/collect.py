"""Collect what executed notebooks published, and judge each claim by their tables."""

import base64
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import nbformat
import pandas as pd

from recon_kit.atomic import write_atomically
from recon_kit.report.claims import CLAIMS, ONE_IMAGE, OURS, QUESTIONS, Claim, NotTestable, Tables
from recon_kit.study.tables import Effect, over_people
from recon_kit.viz.picture import Picture
from recon_kit.viz.plots import plot_forest

# Only an experiment without stand-ins may use the words on the left.
ON_STAND_INS = {
    "reproduced": "same direction",
    "larger": "same direction but larger",
    "smaller": "same direction but smaller",
    "reversed": "opposite direction",
}
ANSWERS = {"same direction": "yes", "opposite direction": "no, the opposite"}  # to our questions
# The smallest effect that matters, by its unit. Fresh noise alone moves a PSNR by about 0.1 dB.
SMALLEST = {"dB": 0.1, "SSIM": 0.005, "points": 2, "points of error": 0.2}
NEAR = 0.25  # An effect is near the published one if it differs by at most this share of it.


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
    labels = rows["paper"].str.split().str[0] + " · " + rows["claim"]
    return plot_forest(rows.assign(claim=labels, verdict=in_brief(rows["verdict"])))


def in_brief(verdicts: pd.Series, stand_ins: str = " on stand-ins") -> pd.Series:
    """Verdicts without their reasons, and with these words in place of the stand-ins' names."""
    return verdicts.replace({":.*": "", " on our .*": stand_ins}, regex=True)


def exhibit_path(output: Any) -> str:
    """Where a published output is kept, within the report."""
    name = re.sub(r"[^\w-]", "-", output.metadata.recon_kit["name"])
    return f"figures/{name}.png" if "image/png" in output.data else f"tables/{name}.csv"


def _save(output: Any, out: Path) -> Path:
    path, image = out / exhibit_path(output), output.data.get("image/png")
    write_atomically(path, base64.b64decode(image) if image else output.data["text/csv"])
    return path


def finding_of(effect: Effect, claim: Claim) -> str:
    """What the interval shows, in the words for a fair experiment without stand-ins."""
    mean, smallest = effect.mean, SMALLEST[claim.unit]
    low, high = (mean if math.isnan(end) else end for end in (effect.low, effect.high))
    if claim.floor is not None and low >= claim.floor:
        return "reproduced" if claim.floor > 0 else "within the bound"
    if claim.floor is not None and claim.floor < 0:
        return "below the bound" if high < claim.floor else "inconclusive"
    if low > 0 and mean >= smallest:
        is_near = not claim.size or abs(mean - claim.size) <= max(NEAR * claim.size, smallest)
        if is_near and claim.floor is None:
            return "reproduced"
        return (
            "larger" if low > claim.size else "smaller" if high < claim.size else "same direction"
        )
    if -smallest < low and high < smallest:
        return "no difference"
    return "reversed" if high < 0 and mean <= -smallest else "inconclusive"


def table_of_claims(claims: Iterable[Claim], files: Iterable[Path]) -> pd.DataFrame:
    """A verdict for each claim, from the tables in these CSV files."""
    paths = {file.stem: file for file in files}
    return pd.DataFrame(_row(claim, paths) for claim in claims)


def answers(questions: Iterable[Claim], files: Iterable[Path]) -> pd.DataFrame:
    """The same for our own questions, which are about our own data and methods."""
    rows = table_of_claims(questions, files)
    answer = in_brief(rows["verdict"], stand_ins="").replace(ANSWERS)
    rows = rows.assign(question=rows["claim"], answer=answer)
    numbers = ["effect", "low", "high", "subjects", "unit"]
    return rows[["paper", "question", "measured", "answer", *numbers, "caveat", "evidence"]]


def _row(claim: Claim, paths: dict[str, Path]) -> dict[str, object]:
    evidence: dict[str, pd.DataFrame] = {}

    def tables(name: str) -> pd.DataFrame:
        if name not in paths:
            raise NotTestable(f"{name}.csv has not been made")
        return evidence.setdefault(paths[name].name, pd.read_csv(paths[name]))

    network = claim.network(tables) if callable(claim.network) else claim.network
    sources = {"data": claim.data, "network": network, "solver": claim.solver}
    evidence.clear()  # It lists each table that is read from here on, so the effect's comes first.
    try:
        effect, opposed = _measure(claim, tables)
        measured, caveat = _in_words(effect, claim.unit) + opposed, _caveat(effect, claim)
        flaws = "; ".join(claim.flaws(tables))
        uncleared, stand_ins = _stand_ins(sources, claim, tables)
        verdict = "mixed" if opposed else finding_of(effect, claim)
        if flaws:
            verdict = f"undecided: {flaws}"
        elif uncleared:
            verdict = f"{ON_STAND_INS.get(verdict, verdict)} on our {_listed(uncleared)}"
    except NotTestable as reason:
        effect = Effect(math.nan, math.nan, math.nan, 0, "")
        verdict, measured, stand_ins, caveat = "not testable", str(reason), None, None
    numbers = {"effect": effect.mean, "low": effect.low, "high": effect.high}
    return {
        **{name: getattr(claim, name) for name in ("paper", "claim", "published")},
        **{"measured": measured, "verdict": verdict},
        **{name: round(float(value), 4) for name, value in numbers.items()},
        **{"subjects": effect.subjects, **sources, "section": claim.section, "unit": claim.unit},
        **{"published effect": claim.size or math.nan, "stand-ins": stand_ins, "caveat": caveat},
        "evidence": "; ".join(evidence),
    }


def _measure(claim: Claim, tables: Tables) -> tuple[Effect, str]:
    """The effect; and words for its extreme conditions, if both matter and their signs differ."""
    found = claim.measure(tables)
    if isinstance(found, Effect):
        return found, ""
    effect = over_people(found)
    if not (conditions := found.index.names.difference(["person", "image"])):
        return effect, ""
    means = found.groupby(conditions).mean()
    if min(means.max(), -means.min()) < SMALLEST[claim.unit]:
        return effect, ""
    rows = means.sort_values().reset_index(name="mean").to_dict("records")
    low, high = (
        f"{row['mean']:+.2f} ({', '.join(f'{name} {row[name]}' for name in conditions)})"
        for row in (rows[0], rows[-1])
    )
    return effect, f"; from {low} to {high}"


def _stand_ins(sources: dict[str, str], claim: Claim, tables: Tables) -> tuple[list[str], str]:
    """Our replacements that could have caused the result; and all of them, in words."""
    ours = [name for name, whose in sources.items() if whose == OURS]
    tested = {name: claim.controls[name](tables) for name in ours if name in claim.controls}
    notes = {None: "no control", False: "not cleared by a control", True: "cleared by a control"}
    groups = {note: [x for x in ours if tested.get(x) == key] for key, note in notes.items()}
    words = "; ".join(f"our {_listed(names)} ({note})" for note, names in groups.items() if names)
    return [name for name in ours if not tested.get(name)], words or "none"


def _listed(names: list[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def _caveat(effect: Effect, claim: Claim) -> str | None:
    notes = [claim.caveat] if claim.caveat else []
    if effect.low <= 0 <= effect.high < claim.size:
        notes.append("The interval excludes the published size.")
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
