"""What Wu et al. 2024 claim, what we ask besides, and how each is measured."""

import math
from functools import partial
from typing import Any

import pandas as pd

from recon_kit.papers.wu2024.experiments import as_released
from recon_kit.papers.wu2024.frame_study import (
    HYBRID,
    NETWORK,
    NO_THRESHOLD,
    spread_at_equal_contrast,
)
from recon_kit.papers.wu2024.tuning import as_tuned
from recon_kit.study.claims import (
    AUTHORS,
    ONE_IMAGE,
    OURS,
    Claim,
    Effect,
    NotTestable,
    Tables,
    columns,
    exactly,
    lead,
    over_images,
    over_people,
    unavailable,
)

TABLES = {"MRI": "wu2024-table1", "PET": "wu2024-table2"}
# Each set's images and people. The paper does not say whose each of P16-P30 is.
SETS = {"M01-M15": ("MRI", 1), "P01-P15": ("PET", 1), "P16-P30": ("PET", 5)}
PROPOSED, MWCNN, IRCNN, DDTF = map(as_tuned, ("proposed", "MWCNN", "IRCNN", "DDTF"))
RIVALS = {
    "MRI": ("TV", "L1-0.5L2", "BM3D", "PANO", DDTF, IRCNN, MWCNN),
    "PET": ("EM", "TV", DDTF, IRCNN, MWCNN),
}
RUN_ON = f"{as_released('proposed')}, tolerance 1e-4"  # the released tolerance stops it earlier
NEAR_PUBLISHED = 0.3  # dB
CONVERGED = 0.8  # A rival is too weak unless it has converged in this share of its runs.


def _rows(tables: Tables, images: str) -> pd.DataFrame:
    """The rows of a set's images. The quick profile's few stand-ins serve for every set."""
    rows = tables(TABLES[SETS[images][0]]).dropna(subset="settings")
    is_in_set = rows["image"].between(*images.split("-"))
    return rows[is_in_set] if is_in_set.any() else rows


def _scores(tables: Tables, images: str, metric: str = "psnr") -> pd.DataFrame:
    return _rows(tables, images).pivot(index="image", columns="method", values=metric)


def _unconverged(runs: pd.DataFrame, rivals: tuple[str, ...]) -> str:
    shares = runs[runs["method"].isin(rivals)].groupby("method")["converged"].mean()
    weak = shares[shares < CONVERGED].items()
    return " ".join(f"{name} converged in only {share:.0%} of its runs." for name, share in weak)


def _margin(images: str, *rivals: str, metric: str = "psnr") -> dict[str, Any]:
    """The hybrid against the best of these rivals, where all have had the same tuning."""
    return {
        "measure": partial(_lead, images, rivals, metric=metric),
        "weak_rival": lambda tables: _unconverged(_rows(tables, images), rivals),
    }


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


def _anova(scan: str, rival: str, tables: Tables) -> Effect:
    """By repeated measures: the paper's pooled test depends on how many starts are run."""
    tests = tables("wu2024-anova").set_index(["scan", "test", "against"])
    row = tests.loc[scan, "repeated measures", rival]
    return Effect(row["lead"], row["low"], row["high"], 1, f"{row['note']}; p = {row['p']:.2g}")


def _unconverged_in_anova(scan: str, rival: str, tables: Tables) -> str:
    return _unconverged(tables("wu2024-anova-runs").query("scan == @scan"), (rival,))


def _settles(tables: Tables) -> Effect:
    wide = tables("wu2024-convergence").pivot(index="iteration", columns="method", values="psnr")
    curve = columns(wide, RUN_ON)[RUN_ON]
    basis = f"{ONE_IMAGE}: the lowest of the last ten of {len(curve)} iterations, minus the best"
    return exactly(curve.tail(10).min() - curve.max(), basis)


def _rician(rival: str, tables: Tables) -> Effect:
    wide = tables("wu2024-rician").pivot(index="image", columns="method", values="psnr")
    return over_images(lead(wide.filter(regex=r"^\S+$", axis=0), "proposed", rival), 1)


def _frame(condition: str, rival: str, tables: Tables) -> Effect:
    rows = tables("wu2024-frame").query("condition == @condition")
    return over_people(
        lead(rows.pivot(index=["person", "image"], columns="arm", values="psnr"), HYBRID, rival)
    )


def _smoother(rival: str, tables: Tables) -> Effect:
    spreads = spread_at_equal_contrast(tables("wu2024-frame-nema"))
    effect = over_images(-lead(spreads, HYBRID, rival), 0)
    return effect._replace(basis=f"{len(spreads)} noise realisations of the phantom")


def _lesions(scan: str, tables: Tables) -> Effect:
    kept = tables("trust").set_index(["scan", "method"]).loc[scan, "kept"]
    return exactly(100 * (kept["pam"] - kept["mwcnn"]), "the mean of all lesions")


_claim = partial(Claim, paper="Wu et al. 2024", data=AUTHORS, solver=AUTHORS)
_mri = partial(_claim, network=partial(_whose_networks, TABLES["MRI"]))
_pet = partial(_claim, network=partial(_whose_networks, TABLES["PET"]))
_pet_mwcnn = partial(_pet, control=_networks_match)
_question = partial(Claim, paper="Wu et al. 2024")
_LEVELS = [("MRI", "IRCNN", 0.02), ("PET", "IRCNN", 0.01), ("PET", "MWCNN", 0.05)]
_FRAME_RIVALS = {NETWORK: "the network alone", NO_THRESHOLD: "itself with a threshold of zero"}
# fmt: off
CLAIMS = [
    _mri(section="4.3", claim="MRI: the hybrid beats its network alone",
         published="a higher PSNR (Figure 3)", **_margin("M01-M15", MWCNN)),
    _pet_mwcnn(section="4.3", claim="PET: the hybrid beats its network alone", size=0.26,
               published="+0.26 dB on P01-P15 (inferred)", **_margin("P01-P15", MWCNN)),
    _mri(section="4.6", claim="MRI: the hybrid is over 1 dB above IRCNN", size=1, floor=1,
         published="over 1 dB", **_margin("M01-M15", IRCNN)),
    _mri(section="4.6", claim="MRI: the hybrid is over 2 dB above the frame alone", size=2,
         floor=2, published="over 2 dB", **_margin("M01-M15", DDTF)),
    _pet(section="4.7", claim="PET: the hybrid is 0.6 dB above IRCNN", size=0.6,
         published="+0.60 dB on P01-P15", **_margin("P01-P15", IRCNN)),
    _pet_mwcnn(section="4.7", claim="PET: the hybrid is 0.66 dB above the frame alone", size=0.66,
               published="+0.66 dB on P01-P15", **_margin("P01-P15", DDTF)),
    _pet_mwcnn(section="4.7", claim="PET: the hybrid reaches the PSNR of Table 2 on P16-P30",
               published="40.23 dB", floor=-0.1,
               measure=partial(_above_published, "P16-P30", PROPOSED)),
    # The solvers of the classical baselines are ours.
    *(_mri(section="4.6", claim=f"MRI: the hybrid has the best mean {metric.upper()}",
           published="best (Figure 10)", unit=unit, solver=OURS,
           **_margin("M01-M15", *RIVALS["MRI"], metric=metric))
      for metric, unit in (("psnr", "dB"), ("ssim", "SSIM"))),
    _pet(section="4.7", claim="PET: the hybrid has the best mean SSIM", unit="SSIM", solver=OURS,
         published="best (Figure 10)", **_margin("P01-P15", *RIVALS["PET"], metric="ssim")),
    *(_claim(section="4.5", claim=f"ANOVA, {scan}: from random starts the hybrid beats {rival}",
             published=f"p < {level}", network=partial(_whose_networks, "wu2024-anova"),
             measure=partial(_anova, scan, rival),
             weak_rival=partial(_unconverged_in_anova, scan, rival))
      for scan, rival, level in _LEVELS),
    _pet(section="4.4", claim="PET: the PSNR converges, and does not fall again", floor=-0.1,
         published="a flat curve (Figure 6)", measure=_settles),
    _claim(section="4.8", claim="Rician noise: the hybrid beats its network alone", solver=OURS,
           published="a higher PSNR (Figure 9)", measure=partial(_rician, "MWCNN")),
    _claim(section="4.6", claim="MRI: the scores of Table 1", published="missing from our copy",
           measure=unavailable("our copy of the paper lacks it, and M16-M30 were not released")),
]
QUESTIONS = [
    *(_question(claim=f"{scan}: in our solver, is the hybrid better than {words} on {images}?",
                measure=partial(_lead_in_our_solver, images, rival))
      for scan, images in (("MRI", "M01-M15"), ("PET", "P01-P15"))
      for rival, words in (("MWCNN", "the network alone"), ("DDTF", "the frame alone"))),
    _question(claim="Rician noise: is the hybrid better than a tuned simple bias correction?",
              measure=partial(_rician, "simple correction")),
    *(_question(claim=f"Frame study, {condition}: is the hybrid better than {words}?",
                measure=partial(_frame, condition, rival))
      for condition in ("MRI", "PET", "MRI with noise", "MRI with a weak network",
                        "MRI of unseen anatomy")
      for rival, words in _FRAME_RIVALS.items()),
    *(_question(claim=f"Frame study, phantom: at equal contrast, is the hybrid smoother than {x}?",
                unit="points of error", measure=partial(_smoother, rival))
      for rival, x in _FRAME_RIVALS.items()),
    *(_question(claim=f"Lesions, {scan}: does the hybrid keep more contrast than its network?",
                unit="points", measure=partial(_lesions, scan))
      for scan in TABLES),
]
# fmt: on
