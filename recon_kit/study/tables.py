"""Score methods on cases."""

from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from recon_kit.arrays import Array
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.study.metrics import scores
from recon_kit.study.wu2024 import Case


def score_table(
    cases: Sequence[Case], methods: Mapping[str, str | Callable[[Case], Array]]
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """A row of metrics for each case and method, and the first case's images.

    ``methods`` maps a row's label to a name for ``reconstruct``, or to a function of the case.
    """
    rows, first_images = [], {}
    for case in cases:
        for label, method in methods.items():
            image = (
                reconstruct(case.scan, method).image if isinstance(method, str) else method(case)
            )
            rows.append({"image": case.name, "method": label, **scores(image, case.truth)})
            if case is cases[0]:
                first_images[label] = image
    return pd.DataFrame(rows), first_images
