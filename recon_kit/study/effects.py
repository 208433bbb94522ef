"""The size of an effect, with its 95% interval."""

import math
from typing import NamedTuple

import pandas as pd
from scipy import stats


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
