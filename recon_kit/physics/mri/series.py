"""One calibration for all frames of a slice."""

from collections.abc import Sequence

import numpy as np

from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.scan import Scan


def calibrated_together(scans: Sequence[Scan]) -> list[Scan]:
    frames = [each for each in scans if isinstance(each, MRIScan)]
    if frames and frames[0].coils > 1 and frames[0].given_maps is None:
        times = np.sum([each.mask for each in frames], 0)
        average = np.sum([each.data for each in frames], 0) / times.clip(1)
        maps = {"sensitivities": MRIScan(average, times > 0, check=False).sensitivities}
        scans = [MRIScan(**each.arguments() | maps, check=False) for each in frames]
    return [each.calibrated() for each in scans]
