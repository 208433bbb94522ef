"""The ledger: each claim of a paper, judged by code from the tables that the notebooks made."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from recon_kit.loading import shipped
from recon_kit.study.effects import Effect

REPRODUCED, SMALLER, NO_DIFFERENCE = "reproduced", "smaller", "no difference"
REVERSED, INCONCLUSIVE, NOT_TESTABLE = "reversed", "inconclusive", "not testable"
AUTHORS, OURS = "authors'", "ours"
# The smallest effect that matters, by its unit. Fresh noise alone moves a PSNR by about 0.1 dB.
SMALLEST = {"dB": 0.1, "SSIM": 0.005, "points": 2, "spread": 0.2, "s": 0.1, "steps": 0.5}
ANSWERS = {REPRODUCED: "yes", REVERSED: "no, the opposite"}  # to our own questions

Tables = Callable[[str], pd.DataFrame]


class NotTestable(Exception):
    """Why a claim cannot be measured."""


@dataclass(frozen=True, kw_only=True)
class Claim:
    """That an effect is positive, and of the published ``size``; or else no lower than a ``floor``.

    ``data``, ``network`` and ``solver`` say whose each is; a method without a network has the
    authors'. A ``control`` says whether the tables show that our stand-ins do no harm.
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
    network: str = OURS
    solver: str = OURS
    control: Callable[[Tables], bool] | None = None


def face_value(effect: Effect, claim: Claim) -> str:
    """The verdict of the interval alone."""
    mean, smallest = effect.mean, SMALLEST[claim.unit]
    low, high = (mean if math.isnan(end) else end for end in (effect.low, effect.high))
    if claim.floor is not None:
        return REPRODUCED if low >= claim.floor else SMALLER if high < claim.floor else INCONCLUSIVE
    if low > 0 and mean >= smallest:
        return REPRODUCED if max(high, mean + smallest) >= claim.size else SMALLER
    if -smallest < low and high < smallest:
        return NO_DIFFERENCE
    return REVERSED if high < 0 and mean <= -smallest else INCONCLUSIVE


def ledger(claims: Iterable[Claim], files: Iterable[Path]) -> pd.DataFrame:
    """A verdict for each claim, from the tables in these CSV files."""
    tables = _reader(files)
    return pd.DataFrame(_row(claim, tables, excuse_stand_ins=True) for claim in claims)


def answers(questions: Iterable[Claim], files: Iterable[Path]) -> pd.DataFrame:
    """The same for our own questions, which are about our own data and methods."""
    tables = _reader(files)
    rows = pd.DataFrame(_row(each, tables, excuse_stand_ins=False) for each in questions)
    rows = rows.assign(question=rows["claim"], answer=rows["verdict"].replace(ANSWERS))
    return rows[
        ["paper", "question", "measured", "answer", "effect", "low", "high", "subjects", "unit"]
    ]


def findings(paper: str, about: str = "") -> pd.DataFrame:
    """What the recorded full run found, of the claims and questions that mention ``about``."""
    claims, questions = (
        pd.read_csv(shipped("results") / f"{n}.csv") for n in ("claims", "questions")
    )
    questions = questions.rename(columns={"question": "claim", "answer": "verdict"})
    rows = pd.concat([claims, questions.assign(published="our question")])
    chosen = rows["paper"].str.startswith(paper) & rows["claim"].str.contains(about)
    return rows.loc[chosen, ["claim", "published", "measured", "verdict"]]


def _row(claim: Claim, tables: Tables, excuse_stand_ins: bool) -> dict[str, object]:
    sources = {"data": claim.data, "network": claim.network, "solver": claim.solver}
    try:
        effect = claim.measure(tables)
        verdict, measured = face_value(effect, claim), _in_words(effect, claim.unit)
        if excuse_stand_ins and verdict not in (REPRODUCED, INCONCLUSIVE):
            ours = " and ".join(name for name, whose in sources.items() if whose == OURS)
            if ours and claim.control and claim.control(tables):
                measured += f". A control clears our {ours}"
            elif ours:
                measured += f". At face value: {verdict}; but our {ours} may be the cause"
                verdict = INCONCLUSIVE
    except NotTestable as reason:
        effect = Effect(math.nan, math.nan, math.nan, 0, "")
        verdict, measured = NOT_TESTABLE, str(reason)
    numbers = {"effect": effect.mean, "low": effect.low, "high": effect.high}
    return {
        **{name: getattr(claim, name) for name in ("paper", "claim", "published")},
        **{"measured": measured, "verdict": verdict},
        **{name: round(float(value), 4) for name, value in numbers.items()},
        **{"subjects": effect.subjects, **sources},
        **{
            "section": claim.section,
            "unit": claim.unit,
            "published effect": claim.size or math.nan,
        },
    }


def _in_words(effect: Effect, unit: str) -> str:
    layout = {"SSIM": "+.3f", "points": "+.1f", "steps": "+.0f"}.get(unit, "+.2f")
    bounded = math.isfinite(effect.low)
    interval = f" ({effect.low:{layout}} to {effect.high:{layout}})" if bounded else ""
    unit = "points of spread" if unit == "spread" else unit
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
