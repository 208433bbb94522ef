"""Effects with their 95% intervals, and each claim of a paper judged from the notebooks' tables."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from scipy import stats

from recon_kit.study.tables import recorded_table

REPRODUCED, SAME_DIRECTION, LARGER = "reproduced", "same direction", "larger"
SMALLER, NO_DIFFERENCE, REVERSED = "smaller", "no difference", "reversed"
INCONCLUSIVE, UNFAIR, NOT_TESTABLE = "inconclusive", "unfair comparison", "not testable"
AUTHORS, OURS = "authors'", "ours"
ONE_IMAGE = "one image"  # The basis of an effect begins with this if it has no more.
# The smallest effect that matters, by its unit. Fresh noise alone moves a PSNR by about 0.1 dB.
SMALLEST = {"dB": 0.1, "SSIM": 0.005, "points": 2, "points of error": 0.2}
NEAR = 0.25  # An effect is near the published one if it differs by at most this share of it.
ANSWERS = {REPRODUCED: "yes", REVERSED: "no, the opposite"}  # to our own questions

Tables = Callable[[str], pd.DataFrame]


class Effect(NamedTuple):
    mean: float
    low: float
    high: float
    subjects: int  # people
    basis: str  # what the interval is over


def over_people(differences: pd.Series) -> Effect:
    """Student's interval, for differences whose index names the ``person``.

    Each person's are averaged first. With one person, the interval can only be over their images.
    """
    means = differences.groupby("person").mean()
    if len(means) == 1:
        return over_images(differences.groupby("image").mean(), people=1)
    return Effect(*_interval(means), len(means), f"{len(means)} people")


def over_images(differences: pd.Series, people: int) -> Effect:
    """Student's interval over images. It says nothing of other people than these."""
    whose = "one person" if people == 1 else f"{people} people"
    return Effect(*_interval(differences), people, f"{len(differences)} images of {whose}")


def exactly(value: float, basis: str) -> Effect:
    """A single measurement, which has no interval."""
    return Effect(value, math.nan, math.nan, 1, basis)


def _interval(values: pd.Series) -> tuple[float, float, float]:
    mean, count = float(values.mean()), len(values)
    if count < 2:
        return mean, -math.inf, math.inf
    half = float(stats.t.ppf(0.975, count - 1) * values.sem())
    return mean, mean - half, mean + half


class NotTestable(Exception):
    """Why a claim cannot be measured."""


@dataclass(frozen=True, kw_only=True)
class Claim:
    """That an effect is positive, and of the published ``size``; or else no lower than a ``floor``.

    ``data``, ``network`` and ``solver`` say whose each is; a method without a network has the
    authors', and a function reads the answer from the tables. A ``control`` says whether the
    tables show that our stand-ins do no harm.
    ``weak_rival`` says why the rival scores too low. A win over such a rival supports nothing.
    """

    paper: str
    section: str = ""
    claim: str
    published: str = ""
    measure: Callable[[Tables], Effect]
    size: float = 0
    floor: float | None = None
    unit: str = "dB"
    data: str = OURS
    network: str | Callable[[Tables], str] = OURS
    solver: str = OURS
    control: Callable[[Tables], bool] | None = None
    weak_rival: str | Callable[[Tables], str] = ""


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
    tables = _reader(files)
    return pd.DataFrame(_row(claim, tables) for claim in claims)


def answers(questions: Iterable[Claim], files: Iterable[Path]) -> pd.DataFrame:
    """The same for our own questions, which are about our own data and methods."""
    rows = table_of_claims(questions, files)
    rows = rows.assign(question=rows["claim"], answer=rows["verdict"].replace(ANSWERS))
    numbers = ["effect", "low", "high", "subjects", "unit"]
    return rows[["paper", "question", "measured", "answer", *numbers, "caveat"]]


def findings(paper: str, about: str = "") -> pd.DataFrame:
    """What the recorded full run found, of the claims and questions that mention ``about``."""
    questions = recorded_table("questions").assign(published="our question")
    questions = questions.rename(columns={"question": "claim", "answer": "verdict"})
    rows = pd.concat([recorded_table("claims"), questions])
    chosen = rows["paper"].str.startswith(paper) & rows["claim"].str.contains(about)
    shown = rows.loc[chosen, ["claim", "published", "measured", "verdict", "stand-ins", "caveat"]]
    return shown.dropna(axis=1, how="all") if len(shown) else shown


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


def _reader(files: Iterable[Path]) -> Tables:
    paths = {file.stem: file for file in files}

    def read(name: str) -> pd.DataFrame:
        if name not in paths:
            raise NotTestable(f"{name}.csv has not been made")
        return pd.read_csv(paths[name])

    return read


def columns(wide: pd.DataFrame, *names: str) -> pd.DataFrame:
    """The rows of a table of methods that have a score for each of these."""
    if missing := [name for name in names if name not in wide]:
        raise NotTestable(f"the row {missing[0]!r} has not been made")
    return wide[list(names)].dropna()


def lead(wide: pd.DataFrame, method: str, *rivals: str) -> pd.Series:
    """In each row, the method's score less that of the rival whose mean is best."""
    scores = columns(wide, method, *rivals)
    return scores[method] - scores[scores[list(rivals)].mean().idxmax()]


def unavailable(reason: str) -> Callable[[Tables], Effect]:
    def measure(_: Tables) -> Effect:
        raise NotTestable(reason)

    return measure
