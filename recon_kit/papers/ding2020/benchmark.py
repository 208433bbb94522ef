"""Table 6 of Ding et al. as a benchmark for ``study.tune`` and ``study.compare``."""

from recon_kit.metrics import ssim
from recon_kit.papers.ding2020.experiments import METHODS, UNSTRETCHED, cases, snr
from recon_kit.study.benchmark import Benchmark
from recon_kit.study.tables import published_table, recorded_table

GROUP = "brain slices (stand-ins for fastMRI)"

BENCHMARK = Benchmark(
    cases=lambda profile, split: {GROUP: cases(profile, split)},
    score=lambda image, case: {"snr": snr(image, case.truth), "ssim": ssim(image, case.truth)},
    baselines={
        "back-projection, not stretched": "zero-filled",
        UNSTRETCHED: "unet",
        **{label: METHODS[label] for label in ("M1 ADMM", "M3 PnP DnCNN", "M4 PnP IRCNN")},
    },
    reference="M4 PnP IRCNN",
    recorded=lambda: recorded_table("ding2020-images"),
    published=lambda: published_table("ding2020-table6").assign(
        group=GROUP, published=lambda table: table["snr"]
    ),
    subject=lambda name: name.rpartition(" ")[0],
    subjects="people",
    note="The published scores are of other images, so compare only rankings and differences.",
)
