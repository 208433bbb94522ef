"""Every result checks itself: can the scan's model explain its data, and if not, why not?

A method's image may miss the data by the method's own fault. So the model is blamed only if an
image that is fitted without any prior still has a high misfit.
"""

import torch
from torch import Tensor

from recon_kit.physics.scan import Scan

MAX_ROUNDS = 30


def complaints(scan: Scan, image: Tensor, misfit: Tensor) -> list[str | None]:
    """For each scan of a batch whose model cannot explain its data, a warning with the causes."""
    check = None if scan.caveat else scan.model_check()
    if check is None:
        return [None] * len(image)
    latest = torch.full_like(misfit, torch.inf)
    for _ in range(MAX_ROUNDS):
        if not (misfit > check.limit).any():
            break
        image, before = check.closer_fit(image), latest
        latest = scan.normalised_residual(image)
        misfit = torch.minimum(misfit, latest)
        if (latest > 0.98 * before)[misfit > check.limit].all():
            break
    return [
        "The scan's model cannot explain its data, so the image may be wrong. At best, the misfit"
        f" is {value:.1f} times what the noise allows."
        f" Likely causes: {'; '.join(check.causes(image, n))}."
        if (misfit > check.limit)[n]
        else None
        for n, value in enumerate(misfit.flatten().tolist())
    ]
