"""What each paper claims, what we ask besides, and how each is measured from the tables."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recon_kit.papers.ding2020 import UNSTRETCHED
from recon_kit.papers.wu2024 import as_released, as_tuned
from recon_kit.papers.wu2024.frame_study import HYBRID, NETWORK, NO_THRESHOLD
from recon_kit.study.tables import Effect, over_images, over_people

Tables = Callable[[str], pd.DataFrame]  # It reads a table by its name.
Measure = Callable[[Tables], Effect]

AUTHORS, OURS = "authors'", "ours"
ONE_IMAGE = "one image"  # The basis of an effect begins with this if it has no more.
CASE_COLUMNS = ("person", "image", "pattern", "noise", "rate")  # Together they identify a scan.


class NotTestable(Exception):
    """Why a claim cannot be measured."""


@dataclass(frozen=True, kw_only=True)
class Claim:
    """That an effect is positive, and of the published ``size``; or else no lower than a ``floor``.

    ``data``, ``network`` and ``solver`` say whose each is; a method without a network has the
    authors', and a function reads the answer from the tables. A ``control`` says whether the
    tables show that our stand-ins do no harm.
    ``weak_rival`` says why the rival scores too low. A win over such a rival supports nothing.
    """

    paper: str
    section: str = ""
    claim: str
    published: str = ""
    measure: Measure
    size: float = 0
    floor: float | None = None
    unit: str = "dB"
    data: str = OURS
    network: str | Callable[[Tables], str] = OURS
    solver: str = OURS
    control: Callable[[Tables], bool] | None = None
    weak_rival: str | Callable[[Tables], str] = ""


def exactly(value: float, basis: str) -> Effect:
    """A single measurement, which has no interval."""
    return Effect(value, math.nan, math.nan, 1, basis)


def lead(wide: pd.DataFrame, method: str, *rivals: str) -> pd.Series:
    """In each row, the method's score less that of the rival whose mean is best."""
    scores = _columns(wide, method, *rivals)
    return scores[method] - scores[scores[list(rivals)].mean().idxmax()]


def _columns(wide: pd.DataFrame, *names: str) -> pd.DataFrame:
    """The rows of a table of methods that have a score for each of these."""
    if missing := [name for name in names if name not in wide]:
        raise NotTestable(f"the row {missing[0]!r} has not been made")
    return wide[list(names)].dropna()


def lead_in(
    table: str, method: str, *rivals: str, where: str = "", metric: str = "psnr"
) -> Measure:
    """The method's lead over people, in the rows of a ``table`` that pass the query ``where``."""

    def measure(tables: Tables) -> Effect:
        rows = tables(table).rename(columns={"arm": "method"})
        rows = rows.query(where) if where else rows
        index = [name for name in CASE_COLUMNS if name in rows]
        wide = rows.pivot(index=index, columns="method", values=metric)
        return over_people(lead(wide, method, *rivals))

    return measure


def unavailable(reason: str) -> Measure:
    def measure(_: Tables) -> Effect:
        raise NotTestable(reason)

    return measure


# Wu et al. 2024.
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


def _unconverged(runs: pd.DataFrame, rivals: tuple[str, ...]) -> str:
    shares = runs[runs["method"].isin(rivals)].groupby("method")["converged"].mean()
    weak = shares[shares < CONVERGED].items()
    return " ".join(f"{name} converged in only {share:.0%} of its runs." for name, share in weak)


def _lead(images: str, method: str, rivals: tuple[str, ...], metric: str, tables: Tables) -> Effect:
    wide = _rows(tables, images).pivot(index="image", columns="method", values=metric)
    return over_images(lead(wide, method, *rivals), SETS[images][1])


def _margin(images: str, *rivals: str, metric: str = "psnr") -> dict[str, Any]:
    """The hybrid against the best of these rivals, where all have had the same tuning."""
    return {
        "measure": partial(_lead, images, PROPOSED, rivals, metric),
        "weak_rival": lambda tables: _unconverged(_rows(tables, images), rivals),
    }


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
    curve = _columns(wide, RUN_ON)[RUN_ON]
    basis = f"{ONE_IMAGE}: the lowest of the last ten of {len(curve)} iterations, minus the best"
    return exactly(curve.tail(10).min() - curve.max(), basis)


def _rician(rival: str, tables: Tables) -> Effect:
    wide = tables("wu2024-rician").pivot(index="image", columns="method", values="psnr")
    return over_images(lead(wide.filter(regex=r"^\S+$", axis=0), "proposed", rival), 1)


def _smoother(rival: str, tables: Tables) -> Effect:
    """The error in the water, at the middle of the contrasts that all methods reach."""
    curves = tables("wu2024-frame-nema")
    contrasts = curves.groupby(["arm", "level"])["contrast"].mean().groupby("arm")
    target = (contrasts.min().max() + contrasts.max().min()) / 2
    spreads = pd.DataFrame()
    for arm, rows in curves.groupby("arm"):
        contrast = rows.groupby("level")["contrast"].mean().sort_values()
        by_run = rows.pivot(index="run", columns="level", values="spread")[contrast.index]
        spreads[arm] = [np.interp(target, contrast, row) for row in by_run.to_numpy()]
    effect = over_images(-lead(spreads, HYBRID, rival), 0)
    return effect._replace(basis=f"{len(spreads)} noise realisations of the phantom")


def _lesions(scan: str, tables: Tables) -> Effect:
    kept = tables("trust").set_index(["scan", "method"]).loc[scan, "kept"]
    return exactly(100 * (kept["pam"] - kept["mwcnn"]), "the mean of all lesions")


_wu = partial(Claim, paper="Wu et al. 2024")
_released = partial(_wu, data=AUTHORS, solver=AUTHORS)
_mri = partial(_released, network=partial(_whose_networks, TABLES["MRI"]))
_pet = partial(_released, network=partial(_whose_networks, TABLES["PET"]))
_pet_mwcnn = partial(_pet, control=_networks_match)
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
    *(_released(section="4.5", claim=f"ANOVA, {scan}: from random starts the hybrid beats {rival}",
                published=f"p < {level}", network=partial(_whose_networks, "wu2024-anova"),
                measure=partial(_anova, scan, rival),
                weak_rival=partial(_unconverged_in_anova, scan, rival))
      for scan, rival, level in _LEVELS),
    _pet(section="4.4", claim="PET: the PSNR converges, and does not fall again", floor=-0.1,
         published="a flat curve (Figure 6)", measure=_settles),
    _released(section="4.8", claim="Rician noise: the hybrid beats its network alone", solver=OURS,
              published="a higher PSNR (Figure 9)", measure=partial(_rician, "MWCNN")),
    _released(section="4.6", claim="MRI: the scores of Table 1", published="missing from our copy",
              measure=unavailable("our copy of the paper lacks it, and M16-M30 were not released")),
]
QUESTIONS = [
    *(_wu(claim=f"{scan}: in our solver, is the hybrid better than {words} on {images}?",
          measure=partial(_lead, images, "proposed", (rival,), "psnr"))
      for scan, images in (("MRI", "M01-M15"), ("PET", "P01-P15"))
      for rival, words in (("MWCNN", "the network alone"), ("DDTF", "the frame alone"))),
    _wu(claim="Rician noise: is the hybrid better than a tuned simple bias correction?",
        measure=partial(_rician, "simple correction")),
    *(_wu(claim=f"Frame study, {condition}: is the hybrid better than {words}?",
          measure=lead_in("wu2024-frame", HYBRID, rival, where=f"condition == {condition!r}"))
      for condition in ("MRI", "PET", "MRI with noise", "MRI with a weak network",
                        "MRI of unseen anatomy")
      for rival, words in _FRAME_RIVALS.items()),
    *(_wu(claim=f"Frame study, phantom: at equal contrast, is the hybrid smoother than {x}?",
          unit="points of error", measure=partial(_smoother, rival))
      for rival, x in _FRAME_RIVALS.items()),
    *(_wu(claim=f"Lesions, {scan}: does the hybrid keep more contrast than its network?",
          unit="points", measure=partial(_lesions, scan))
      for scan in TABLES),
]
# fmt: on

# Choi, Bao and Zhang 2018. Each size is a mean of Table 1.
_choi = partial(Claim, paper="Choi et al. 2018", section="4", network=AUTHORS)
EARLIER = ("Analysis", "DDTF", "QPLS", "JAnal")


def _joint(modality: str, method: str, *rivals: str, table: str = "images") -> Measure:
    return lead_in(f"choi2018-{table}", method, *rivals, where=f"modality == {modality!r}")


# fmt: off
CLAIMS += [
    *(_choi(claim=f"{modality}: JSDDTF beats DDTF, which reconstructs each scan alone", size=size,
            published=published, measure=_joint(modality, "JSDDTF", "DDTF"))
      for modality, size, published in (("PET", 0.44, "+0.32 to +0.55 dB"),
                                        ("MRI", 0.86, "+0.71 to +1.06 dB"))),
    *(_choi(claim=f"{modality}: JSTF beats the separate and the earlier joint models", size=size,
            published=f"+{size} dB", measure=_joint(modality, "JSTF", *EARLIER))
      for modality, size in (("PET", 0.08), ("MRI", 0.48))),
    *(_choi(claim=f"MRI: Analysis alone beats the joint {method}", size=size,
            published=f"+{size} dB", measure=_joint("MRI", "Analysis", method))
      for method, size in (("QPLS", 1.43), ("JAnal", 0.96))),
    _choi(claim="The scores of Table 1", published="see the table",
          measure=unavailable("its slices and its PET scale are not available")),
]
QUESTIONS += [
    _choi(claim=f"{modality}: is JSDDTF better than DDTF {words}?",
          measure=_joint(modality, "JSDDTF", "DDTF", table=table))
    for table, words in (("real-images", "on real pairs"),
                         ("tuned-on-each", "when both are tuned on each test image"))
    for modality in ("PET", "MRI")
]
# fmt: on

# Ding et al. 2020. The claims are judged against our better U-Net, whose input is not stretched.
_ding = partial(Claim, paper="Ding et al. 2020")
_table6 = partial(lead_in, "ding2020-images", metric="snr")
M1, M2, M3 = "M1 ADMM", UNSTRETCHED, "M3 PnP DnCNN"
M4_IRCNN, M4_BM3D = "M4 PnP IRCNN", "M4 PnP BM3D"


def _any_mask(tables: Tables) -> Effect:
    """How much M3's lead over the better U-Net grows, from its own mask to the new ones."""
    rows = tables("ding2020-mask-images")
    wide = rows.pivot(index=["mask", "person", "image"], columns="method", values="snr")
    leads, own = lead(wide, M3, M2), rows["mask"].iloc[0]
    return over_people(leads.drop(own).groupby(["person", "image"]).mean() - leads[own])


# fmt: off
CLAIMS += [
    _ding(section="4.3", claim="PnP with DnCNN beats wavelet ADMM", published="+4.93 dB",
          size=4.93, measure=_table6(M3, M1)),
    _ding(section="4.4", claim="PnP with IRCNN beats wavelet ADMM", published="+6.03 dB",
          size=6.03, measure=_table6(M4_IRCNN, M1)),
    _ding(section="4.3", claim="PnP with DnCNN beats the U-Net", published="+7.49 dB",
          size=7.49, measure=_table6(M3, M2)),
    _ding(section="5", claim="Wavelet ADMM has a higher SNR than the U-Net", published="+2.57 dB",
          size=2.57, measure=_table6(M1, M2)),
    _ding(section="5", claim="The U-Net has a higher SSIM than wavelet ADMM", published="+0.060",
          size=0.06, unit="SSIM", measure=_table6(M2, M1, metric="ssim")),
    _ding(section="4.4", claim="A generic IRCNN beats the DnCNN trained on MR images", size=1.1,
          published="+1.10 dB", measure=_table6(M4_IRCNN, M3)),
    _ding(section="4.4.1", claim="BM3D comes within 0.5 dB of IRCNN", published="-0.37 dB",
          floor=-0.5, measure=_table6(M4_BM3D, M4_IRCNN)),
    _ding(section="3.3", claim="PnP handles a new mask better than the U-Net",
          published="argued", measure=_any_mask),
    _ding(section="4.5", claim="The scores of Table 6", published="see the table",
          measure=unavailable("its fastMRI images are not available")),
]
QUESTIONS += [
    _ding(claim="Is the U-Net better if its input is not rescaled to [0, 1]?",
          measure=_table6(M2, "M2 U-Net")),
]
# fmt: on

# Liu, Kuang and Zhang 2018. Each size is a mean of Table 2.
_liu = partial(Claim, paper="Liu et al. 2018", section="3")
_scae_over = partial(lead_in, "liu2018-images", "SCAE")


def _improves(tables: Tables) -> Effect:
    curve = tables("liu2018-iterations")["inference"]
    return exactly(curve.iloc[-1] - curve.iloc[0], f"{ONE_IMAGE}, from the first round to the last")


# fmt: off
CLAIMS += [
    *(_liu(claim=f"{words}, SCAE beats TV", published=f"+{size} dB", size=size,
           measure=_scae_over("TV", where=f"noise == {noise}"))
      for words, noise, size in (("Without noise", 0, 2.65), ("With noise", 0.1, 0.91))),
    _liu(claim="With noise, SCAE has a higher SSIM than ADMM-Net", published="+0.149", size=0.149,
         unit="SSIM", measure=_scae_over("ADMM-Net", where="noise == 0.1", metric="ssim")),
    _liu(claim="The image improves over the rounds of inference", published="shown (Figure 1)",
         measure=_improves),
    _liu(claim="The scores of Table 2", published="see the table",
         measure=unavailable("its ADNI images are not available")),
]
QUESTIONS += [
    _liu(claim=f"Is SCAE better than {words}?", measure=_scae_over(rival))
    for rival, words in (("SCAE, no splitting", "the same network, trained without the splitting"),
                         ("identity", "the same iteration without a network"),
                         ("ADMM-Net", "ADMM-Net on average"))
]
# fmt: on
