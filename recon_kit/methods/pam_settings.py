"""PAM's settings, those that its authors released, and the checks on a user's own."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from recon_kit.arrays import check_count, check_number
from recon_kit.priors.noise import ESTIMATORS
from recon_kit.solvers.pam import Weight

LEAST_COUPLING = 0.01  # keeps ξ + μ far above the proximal weights α and γ, as in the paper


@dataclass(frozen=True)
class Settings:
    """The options of ``pam`` and its relatives; docs/methods.md explains each."""

    xi: Weight
    mu: Weight
    level: Weight | str
    iterations: int
    lam: Weight | None = None
    threshold: Weight = 1.0
    first_level: Weight | None = None
    level_gain: float = 5.0
    alpha: float = 1e-4
    beta: float = 5e-5
    gamma: float = 5e-5
    momentum: float = 0.0
    dual: bool = False
    subsets: int = 1
    tolerance: float = 0.0
    frame: str = "dct"

    def in_use(self) -> dict[str, Any]:
        """The settings by name. Of ``lam`` and ``threshold``, only the one that applies."""
        return vars(self) | ({} if self.lam is None else {"threshold": None})


OPTIONS = tuple(field.name for field in fields(Settings))


def _by_method(hybrid: Settings, **network_alone: Any) -> dict[str, Settings]:
    network = replace(hybrid, mu=0.0, **network_alone)
    return {"pam": hybrid, "ddtf": replace(hybrid, xi=0.0), "mwcnn": network, "ircnn": network}


# These are the settings in the code that Wu et al. released.
AUTHORS_MRI = _by_method(
    Settings(
        xi=0.1, mu=0.01, level="immerkaer", iterations=500, lam=1e-5, alpha=1e-3, tolerance=1e-4
    )
)
AUTHORS_PET = _by_method(
    Settings(
        xi=0.4, mu=2.1, level="immerkaer", iterations=100, lam=6e-4, alpha=1e-3, tolerance=5e-4
    ),
    xi=1.0,
    level_gain=9.0,
)


def with_options(settings: Settings, options: dict[str, Any]) -> Settings:
    """``settings`` with a user's options in their place, once those have been checked."""
    given = {name: _checked(name, value) for name, value in options.items() if value is not None}
    if "threshold" in given:
        if "lam" in given:
            raise ValueError("Give either lam or threshold: each sets the other.")
        given["lam"] = None
    settings = replace(settings, **given)
    if not (is_on(settings.xi) or is_on(settings.mu)):
        raise ValueError("xi and mu are both 0, which leaves no prior. Raise one of them.")
    return settings


def is_on(weight: Weight) -> bool:
    return bool(torch.any(weight > 0) if isinstance(weight, Tensor) else weight > 0)


def _checked(name: str, value: Any) -> Any:
    if name in ("iterations", "subsets"):
        return check_count(value, name)
    if name == "dual":
        if value not in (True, False):
            raise ValueError(f"dual must be True or False, not {value!r}.")
        return bool(value)
    if name == "frame" or (name == "level" and isinstance(value, str)):
        choices = ["dct", "haar"] if name == "frame" else list(ESTIMATORS)
        if value not in choices:
            raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
        return value
    number = check_number(value, name, positive="level" in name)
    if name == "momentum" and number >= 1:
        raise ValueError(f"momentum must be below 1, not {value!r}.")
    return number
