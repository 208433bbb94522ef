"""A case is a named true image with its scan."""

from typing import Any, NamedTuple

from recon_kit.arrays import Array
from recon_kit.physics.scan import Scan


class Case(NamedTuple):
    name: str
    truth: Array
    scan: Any  # a scan; or for a joint case, a PET scan and an MRI scan

    @property
    def scans(self) -> tuple[Scan, ...]:
        return self.scan if isinstance(self.scan, tuple) else (self.scan,)


def is_quick(profile: str) -> bool:
    if profile not in ("quick", "paper"):
        raise ValueError(f"Unknown profile {profile!r}. Choose 'quick' or 'paper'.")
    return profile == "quick"
