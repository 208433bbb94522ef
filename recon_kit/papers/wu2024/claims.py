"""What Wu et al. 2024 claim, what we ask besides, and how each is measured."""

import math
from functools import partial

import pandas as pd

from recon_kit.papers.wu2024.experiments import as_released
from recon_kit.papers.wu2024.frame_study import (
    HYBRID,
    NETWORK,
    NO_THRESHOLD,
    spread_at_equal_contrast,
)
from recon_kit.study.claims import (
    AUTHORS,
    ONE_IMAGE,
    OURS,
    Claim,
    NotTestable,
    Tables,
    columns,
    lead,
    unavailable,
)
from recon_kit.study.effects import Effect, exactly, over_images, over_people

TABLES = {"MRI": "wu2024-table1", "PET": "wu2024-table2"}
# Each set's images and people. The paper does not say whose each of P16-P30 is.
SETS = {"M01-M15": ("MRI", 1), "P01-P15": ("PET", 1), "P16-P30": ("PET", 5)}
PROPOSED, MWCNN, IRCNN, DDTF = map(as_released, ("proposed", "MWCNN", "IRCNN", "DDTF"))
RIVALS = {
    "MRI": ("TV", "L1-0.5L2", "BM3D", "PANO", DDTF, IRCNN, MWCNN),
    "PET": ("EM", "TV", DDTF, IRCNN, MWCNN),
}
RUN_ON = f"{PROPOSED}, tolerance 1e-4"  # the released rule stops while the PSNR is still rising
NEAR_PUBLISHED = 0.3  # dB
# docs/results.md has the runs that show this. Remove each when its rival is tuned and recorded.
WEAK_FRAME = "The frame alone was too weak: its weights were poor, and it stopped early."
WEAK_NETWORK = "The network alone was too weak: it was not tuned, and it stopped early."
WEAK_CONTROL = "The control was too weak: it kept the hybrid's weights and loose stopping rule."
WEAK_ANOVA = f"{WEAK_NETWORK} The runs of the frame alone were unfinished, and are not tested."


def _scores(tables: Tables, images: str, metric: str = "psnr") -> pd.DataFrame:
    """A set's images by the methods. The quick profile's few stand-ins serve for every set."""
    wide = tables(TABLES[SETS[images][0]]).pivot(index="image", columns="method", values=metric)
    first, last = images.split("-")
    wide = wide[~wide.index.str.startswith("mean ")]
    return wide.loc[first:last] if first in wide.index else wide


def _lead(images: str, rivals: tuple[str, ...], tables: Tables, metric: str = "psnr") -> Effect:
    return over_images(lead(_scores(tables, images, metric), PROPOSED, *rivals), SETS[images][1])


def _lead_in_our_solver(images: str, rival: str, tables: Tables) -> Effect:
    return over_images(lead(_scores(tables, images), "proposed", rival), SETS[images][1])


def _above_published(images: str, method: str, tables: Tables) -> Effect:
    """A set's mean PSNR less the paper's. Our copy lacks the hybrid's PSNR for each image."""
    rows = tables(TABLES["PET"]).set_index(["image", "method"])
    row = rows.reindex([(f"mean {images}", method)])
    if math.isnan(gap := (row["psnr"] - row["published psnr"]).item()):
        raise NotTestable("needs the paper's images")
    return exactly(gap, f"the mean of {images}")._replace(subjects=SETS[images][1])


def _networks_match(tables: Tables) -> bool:
    """The control: alone, our compact MWCNN scores as the authors' does on their P01-P15."""
    try:
        return abs(_above_published("P01-P15", MWCNN, tables).mean) < NEAR_PUBLISHED
    except NotTestable:
        return False


def _whose_networks(table: str, tables: Tables) -> str:
    """A table has the column ``network`` if the authors' weights were given for it."""
    try:
        return AUTHORS if AUTHORS in set(tables(table).get("network", ())) else OURS
    except NotTestable:
        return OURS


def _anova(scan: str, rival: str, test: str, tables: Tables) -> Effect:
    row = tables("wu2024-anova").set_index(["scan", "test", "against"]).loc[scan, test, rival]
    if row.get("solver") != AUTHORS:
        raise NotTestable("the ANOVA with the authors' solver has not been made")
    return Effect(row["lead"], row["low"], row["high"], 1, f"{row['note']}; p = {row['p']:.2g}")


def _settles(tables: Tables) -> Effect:
    wide = tables("wu2024-convergence").pivot(index="iteration", columns="method", values="psnr")
    curve = columns(wide, RUN_ON)[RUN_ON]
    basis = f"{ONE_IMAGE}: the lowest of the last ten of {len(curve)} iterations, minus the best"
    return exactly(curve.tail(10).min() - curve.max(), basis)


def _rician(tables: Tables) -> Effect:
    wide = tables("wu2024-rician").pivot(index="image", columns="method", values="psnr")
    return over_images(lead(wide.filter(regex=r"^\S+$", axis=0), "proposed", "MWCNN"), 1)


def _frame(condition: str, rival: str, tables: Tables) -> Effect:
    rows = tables("wu2024-frame").query("condition == @condition")
    return over_people(
        lead(rows.pivot(index=["person", "image"], columns="arm", values="psnr"), HYBRID, rival)
    )


def _smoother(rival: str, tables: Tables) -> Effect:
    spreads = spread_at_equal_contrast(tables("wu2024-frame-nema"))
    effect = over_images(-lead(spreads, HYBRID, rival), 0)
    return effect._replace(basis=f"{len(spreads)} noise runs of the phantom")


def _lesions(scan: str, tables: Tables) -> Effect:
    kept = tables("trust").set_index(["scan", "method"]).loc[scan, "kept"]
    return exactly(100 * (kept["pam"] - kept["mwcnn"]), "the mean of all lesions")


_claim = partial(Claim, paper="Wu et al. 2024", data=AUTHORS, solver=AUTHORS)
_mri = partial(_claim, network=partial(_whose_networks, TABLES["MRI"]))
_pet = partial(_claim, network=partial(_whose_networks, TABLES["PET"]))
_pet_mwcnn = partial(_pet, control=_networks_match)
_question = partial(Claim, paper="Wu et al. 2024")
_UNTUNED = {
    ("PET, authors' solver", NETWORK): WEAK_NETWORK,
    ("PET, authors' solver", NO_THRESHOLD): WEAK_CONTROL,
}
_LEVELS = [("MRI", "IRCNN", 0.02), ("PET", "IRCNN", 0.01), ("PET", "MWCNN", 0.05)]
# fmt: off
CLAIMS = [
    _mri(section="4.3", claim="MRI: the hybrid beats its network alone",
         published="a higher PSNR (Figure 3)", measure=partial(_lead, "M01-M15", (MWCNN,))),
    _pet_mwcnn(section="4.3", claim="PET: the hybrid beats its network alone", size=0.26,
               published="+0.26 dB on P01-P15 (inferred)", weak_rival=WEAK_NETWORK,
               measure=partial(_lead, "P01-P15", (MWCNN,))),
    _mri(section="4.6", claim="MRI: the hybrid is over 1 dB above IRCNN", size=1, floor=1,
         published="over 1 dB", measure=partial(_lead, "M01-M15", (IRCNN,))),
    _mri(section="4.6", claim="MRI: the hybrid is over 2 dB above the frame alone", size=2,
         floor=2, published="over 2 dB", measure=partial(_lead, "M01-M15", (DDTF,))),
    _pet(section="4.7", claim="PET: the hybrid is 0.6 dB above IRCNN", size=0.6,
         published="+0.60 dB on P01-P15", weak_rival=WEAK_NETWORK,
         measure=partial(_lead, "P01-P15", (IRCNN,))),
    _pet_mwcnn(section="4.7", claim="PET: the hybrid is 0.66 dB above the frame alone", size=0.66,
               published="+0.66 dB on P01-P15", weak_rival=WEAK_FRAME,
               measure=partial(_lead, "P01-P15", (DDTF,))),
    _pet_mwcnn(section="4.7", claim="PET: the hybrid reaches the PSNR of Table 2 on P16-P30",
               published="40.23 dB", floor=-0.1,
               measure=partial(_above_published, "P16-P30", PROPOSED)),
    # The solvers of the classical baselines are ours.
    *(_mri(section="4.6", claim=f"MRI: the hybrid has the best mean {metric.upper()}",
           published="best (Figure 10)", unit=unit, solver=OURS,
           measure=partial(_lead, "M01-M15", RIVALS["MRI"], metric=metric))
      for metric, unit in (("psnr", "dB"), ("ssim", "SSIM"))),
    _pet(section="4.7", claim="PET: the hybrid has the best mean SSIM", unit="SSIM", solver=OURS,
         published="best (Figure 10)", weak_rival=f"{WEAK_FRAME} {WEAK_NETWORK}",
         measure=partial(_lead, "P01-P15", RIVALS["PET"], metric="ssim")),
    *(_claim(section="4.5", claim=f"ANOVA, {scan}: from random starts the hybrid leads {rival}",
             published=f"p < {level}", weak_rival=WEAK_ANOVA if scan == "PET" else "",
             network=partial(_whose_networks, "wu2024-anova"),
             measure=partial(_anova, scan, rival, "pooled"))
      for scan, rival, level in _LEVELS),
    _pet(section="4.4", claim="PET: the PSNR converges, and does not fall again", floor=-0.1,
         published="a flat curve (Figure 6)", measure=_settles),
    _claim(section="4.8", claim="Rician noise: the hybrid beats its network alone", solver=OURS,
           published="a higher PSNR (Figure 9)", measure=_rician),
    _claim(section="4.6", claim="MRI: the scores of Table 1", published="missing from our copy",
           measure=unavailable("our copy of the paper lacks it, and M16-M30 were not released")),
]
QUESTIONS = [
    *(_question(claim=f"{scan}: in our faster solver, does the hybrid lead {words} on {images}?",
                measure=partial(_lead_in_our_solver, images, rival))
      for scan, images in (("MRI", "M01-M15"), ("PET", "P01-P15"))
      for rival, words in (("MWCNN", "the network alone"), ("DDTF", "the frame alone"))),
    *(_question(claim=f"{condition}: does the hybrid beat {words}?",
                weak_rival=_UNTUNED.get((condition, rival), ""),
                measure=partial(_frame, condition, rival))
      for condition in ("MRI, authors' solver", "PET, authors' solver", "MRI", "PET",
                        "MRI with noise", "MRI with a weak network", "MRI of unseen anatomy")
      for rival, words in ((NETWORK, "the network alone"), (NO_THRESHOLD, "a threshold of zero"))),
    *(_question(claim=f"NEMA phantom: at equal contrast, is the hybrid smoother than {words}?",
                unit="spread", measure=partial(_smoother, rival))
      for rival, words in ((NETWORK, "the network alone"), (NO_THRESHOLD, "a threshold of zero"))),
    *(_question(claim=f"ANOVA, {scan}: does the hybrid lead {rival} by repeated measures?",
                weak_rival=WEAK_ANOVA if scan == "PET" else "",
                measure=partial(_anova, scan, rival, "repeated measures"))
      for scan, rival, _ in _LEVELS),
    *(_question(claim=f"Lesions, {scan}: does the hybrid keep more contrast than its network?",
                unit="points", measure=partial(_lesions, scan))
      for scan in TABLES),
]
# fmt: on
