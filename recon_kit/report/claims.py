"""What each paper claims, what we ask besides, and how each is measured from the tables."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from recon_kit.papers.ding2020 import UNSTRETCHED
from recon_kit.papers.liu2018.experiments import BY_EQ13, TOLD_THE_NOISE
from recon_kit.papers.wu2024 import as_released, as_tuned
from recon_kit.papers.wu2024.frame_study import HYBRID, NETWORK, NO_THRESHOLD
from recon_kit.study.tables import Effect, over_images

Tables = Callable[[str], pd.DataFrame]  # It reads a table by its name.
# An effect; or the difference in each scan, indexed by its person, its image and any conditions.
Measure = Callable[[Tables], Effect | pd.Series]
Flaws = Callable[[Tables], Iterable[str]]

AUTHORS, OURS = "authors'", "ours"
ONE_IMAGE = "one image"  # The basis of an effect begins with this if it has no more.
CONDITIONS = ("sampling", "pair", "pattern", "noise", "rate")
AT_AN_END = "a tuned value is at an end of its range"
CONVERGED = 0.8  # A method has converged if this share of its runs has.


class NotTestable(Exception):
    """Why a claim cannot be measured."""


@dataclass(frozen=True, kw_only=True)
class Claim:
    """That an effect is positive, and of the published ``size``; or else no lower than a ``floor``.

    ``data``, ``network`` and ``solver`` say whose each is; a method without a network has the
    authors', and a function reads the answer from the tables. ``controls`` has a test for some
    of these three names, which passes if the tables show that our stand-in does no harm.
    ``flaws`` lists why the comparison can decide nothing, whichever method wins.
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
    controls: Mapping[str, Callable[[Tables], bool]] = field(default_factory=dict)
    flaws: Flaws = lambda _: ()
    caveat: str = ""


def flaws_of(arms: pd.DataFrame, ranges: Mapping[str, tuple[float, float]]) -> Iterator[str]:
    """Why these methods cannot be compared. Each is a row, with its tuned values as columns.

    A value is at an end if ``ranges`` show it, or if the column "at an end" names its setting.
    """
    for column, words in (("solver", "solvers"), ("trials", "numbers of trials")):
        if arms[column].nunique() > 1:
            yield f"the {words} differ ({', '.join(map(str, arms[column].unique()))})"
    for name, share in arms.get("converged", {}).items():
        if share < CONVERGED:
            yield f"{name} converged in only {share:.0%} of its runs"
    at_an_end = [
        f"{name}'s {setting}"
        for name, (setting, ends) in product(arms.index, ranges.items())
        if np.isclose(arms.loc[name, setting], ends, rtol=0.02, atol=0).any()
    ]
    at_an_end += [
        f"{name}'s {x}" for name, x in arms.get("at an end", pd.Series()).dropna().items()
    ]
    if at_an_end:
        yield f"{AT_AN_END} ({', '.join(at_an_end)})"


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
    """The method's lead in the rows of a ``table`` that pass the query ``where``."""

    def measure(tables: Tables) -> pd.Series:
        rows = tables(table).rename(columns={"arm": "method"})
        rows = rows.query(where) if where else rows
        index = [name for name in ("person", "image", *CONDITIONS) if name in rows]
        return lead(rows.pivot(index=index, columns="method", values=metric), method, *rivals)

    return measure


def unavailable(table: str, reason: str) -> Measure:
    """A claim that the paper's scores can be reached, for which ours in ``table`` cannot stand."""

    def measure(tables: Tables) -> Effect:
        tables(table)
        raise NotTestable(reason)

    return measure


# Wu et al. 2024.
TABLES = {"MRI": "wu2024-table1", "PET": "wu2024-table2"}
# Each set's images and people. The paper does not say whose each of P16-P30 is.
SETS = {"M01-M15": ("MRI", 1), "P01-P15": ("PET", 1), "P16-P30": ("PET", 5)}
TUNED_ON = {"M01-M15": "MRI", "P01-P15": "T1 as activity", "P16-P30": "real PET"}
RUN_ON = f"{as_released('proposed')}, tolerance 1e-4"  # the released tolerance stops it earlier
IN_WORDS = {"proposed": "the hybrid"}
NEAR_PUBLISHED = 0.3  # dB
STARTS = 5  # for each image of the paper's ANOVA


def _rows(tables: Tables, images: str) -> pd.DataFrame:
    """The rows of a set's images. The quick profile's few stand-ins serve for every set."""
    rows = tables(TABLES[SETS[images][0]]).dropna(subset="settings")
    is_in_set = rows["image"].between(*images.split("-"))
    return rows[is_in_set] if is_in_set.any() else rows


def _searches(images: str, methods: tuple[str, ...], tables: Tables) -> pd.DataFrame:
    """How each of these methods was tuned in the authors' solver."""
    tuning = tables(f"wu2024-tuning-{SETS[images][0].lower()}").set_index(["images", "method"])
    return tuning.loc[TUNED_ON[images]].loc[list(methods)]


def _tuning_flaws(images: str, methods: tuple[str, ...], tables: Tables) -> Iterator[str]:
    """The flaws of the tuned rows in the authors' solver."""
    runs = _rows(tables, images).groupby("method").agg({"solver": "first", "converged": "mean"})
    arms = _searches(images, methods, tables)
    return flaws_of(arms.join(runs, on=arms.index.map(as_tuned)).rename(IN_WORDS), {})


def _anova_flaws(images: str, methods: tuple[str, ...], tables: Tables) -> Iterator[str]:
    runs = tables("wu2024-anova-runs")
    runs = runs[runs["scan"] == SETS[images][0]]
    if (starts := runs["start"].nunique()) < STARTS:
        yield f"only {starts} of the paper's {STARTS} starts were run"
    arms = _searches(images, methods, tables).join(runs.groupby("method")["converged"].mean())
    yield from flaws_of(arms.assign(solver=AUTHORS).rename(IN_WORDS), {})


def _rician_flaws(rival: str, tables: Tables) -> Iterator[str]:
    tuning = tables("wu2024-tuning-rician").query("task == 'denoising'").set_index("method")
    return flaws_of(tuning.loc[["proposed", rival]].assign(solver=OURS).rename(IN_WORDS), {})


def _lead(images: str, method: str, rivals: tuple[str, ...], metric: str, tables: Tables) -> Effect:
    wide = _rows(tables, images).pivot(index="image", columns="method", values=metric)
    return over_images(lead(wide, method, *rivals), SETS[images][1])


def _margin(images: str, *rivals: str, metric: str = "psnr") -> dict[str, Any]:
    """The hybrid against the best of these rivals, all tuned in the authors' solver."""
    tuned = tuple(map(as_tuned, rivals))
    return {
        "measure": partial(_lead, images, as_tuned("proposed"), tuned, metric),
        "flaws": partial(_tuning_flaws, images, ("proposed", *rivals)),
        "caveat": "The hybrid has twice as many settings, so it may end further from its best.",
    }


def _above_published(images: str, method: str, tables: Tables) -> Effect:
    """A set's mean PSNR less the paper's. Our copy lacks the hybrid's PSNR for each image."""
    rows = tables(TABLES["PET"]).set_index(["image", "method"])
    row = rows.reindex([(f"mean {images}", as_tuned(method))])
    if math.isnan(gap := (row["psnr"] - row["published psnr"]).item()):
        raise NotTestable("needs the paper's images")
    return exactly(gap, f"the mean of {images}")._replace(subjects=SETS[images][1])


def _networks_match(tables: Tables) -> bool:
    """The control: alone, our large MWCNN scores as the authors' does on their P01-P15."""
    try:
        return abs(_above_published("P01-P15", "MWCNN", tables).mean) < NEAR_PUBLISHED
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
_pet_mwcnn = partial(_pet, controls={"network": _networks_match})
_LEVELS = [("M01-M15", "IRCNN", 0.02), ("P01-P15", "IRCNN", 0.01), ("P01-P15", "MWCNN", 0.05)]
_PRIORS = ("DDTF", "IRCNN", "MWCNN")
_FRAME_RIVALS = {NETWORK: "the network alone", NO_THRESHOLD: "itself with a threshold of zero"}
# fmt: off
CLAIMS = [
    _mri(section="4.3", claim="MRI: the hybrid beats its network alone",
         published="a higher PSNR (Figure 3)", **_margin("M01-M15", "MWCNN")),
    _pet_mwcnn(section="4.3", claim="PET: the hybrid beats its network alone", size=0.26,
               published="+0.26 dB on P01-P15 (inferred)", **_margin("P01-P15", "MWCNN")),
    _mri(section="4.6", claim="MRI: the hybrid is over 1 dB above IRCNN", size=1, floor=1,
         published="over 1 dB", **_margin("M01-M15", "IRCNN")),
    _mri(section="4.6", claim="MRI: the hybrid is over 2 dB above the frame alone", size=2,
         floor=2, published="over 2 dB", **_margin("M01-M15", "DDTF")),
    _pet(section="4.7", claim="PET: the hybrid is 0.6 dB above IRCNN", size=0.6,
         published="+0.60 dB on P01-P15", **_margin("P01-P15", "IRCNN")),
    _pet_mwcnn(section="4.7", claim="PET: the hybrid is 0.66 dB above the frame alone", size=0.66,
               published="+0.66 dB on P01-P15", **_margin("P01-P15", "DDTF")),
    _pet_mwcnn(section="4.7", claim="PET: the hybrid reaches the PSNR of Table 2 on P16-P30",
               published="40.23 dB", floor=-0.1,
               measure=partial(_above_published, "P16-P30", "proposed"),
               flaws=partial(_tuning_flaws, "P16-P30", ("proposed",))),
    # BM3D runs only in our solver. There the hybrid had the same search as its closest rival.
    *(_wu(section="4.6", claim=f"MRI: the hybrid has the best mean {metric.upper()}", data=AUTHORS,
          published="best (Figure 10)", unit=unit,
          measure=partial(_lead, "M01-M15", "proposed", ("BM3D", *_PRIORS), metric))
      for metric, unit in (("psnr", "dB"), ("ssim", "SSIM"))),
    _pet(section="4.7", claim="PET: the hybrid has the best mean SSIM", unit="SSIM",
         published="best (Figure 10)", **_margin("P01-P15", *_PRIORS, metric="ssim")),
    *(_released(section="4.5", published=f"p < {level}",
                claim=f"ANOVA, {SETS[images][0]}: from random starts the hybrid beats {rival}",
                network=partial(_whose_networks, "wu2024-anova"),
                measure=partial(_anova, SETS[images][0], rival),
                flaws=partial(_anova_flaws, images, ("proposed", rival)))
      for images, rival, level in _LEVELS),
    _pet(section="4.4", claim="PET: the PSNR converges, and does not fall again", floor=-0.1,
         published="a flat curve (Figure 6)", measure=_settles),
    _released(section="4.8", claim="Rician noise: the hybrid beats its network alone", solver=OURS,
              published="a higher PSNR (Figure 9)", measure=partial(_rician, "MWCNN"),
              flaws=partial(_rician_flaws, "MWCNN")),
    _released(section="4.6", claim="MRI: the scores of Table 1", published="missing from our copy",
              measure=unavailable(TABLES["MRI"], "we lack that table, and the images M16-M30")),
]
QUESTIONS = [
    *(_wu(claim=f"{scan}: with our defaults, is the hybrid better than {words} on {images}?",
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
CHOI_SCORES = {"heads": "images", "atlas": "real-images", "sarcoma": "sarcoma-images"}
NEAR_RELEASED = 0.1  # dB


def _joint_flaws(images: str, modality: str, arms: list[str], tables: Tables) -> Iterator[str]:
    """Each model has its own paper's solver, so the models are compared only at convergence."""
    runs = tables(f"choi2018-{CHOI_SCORES[images]}")
    if "converged" not in runs:
        return iter(["convergence was not recorded"])
    tuning = tables("choi2018-tuning")
    tuning = tuning[tuning["images"].eq(images) & tuning["modality"].eq(modality)]
    # This is the factor from λ to the nearer end of its range, so it is 1 at either end.
    room = np.minimum(tuning["lam"] / tuning["lowest"], tuning["highest"] / tuning["lam"])
    found = tuning.assign(λ=room).groupby("method").agg({"λ": "min", "trials": "sum"})
    found["converged"] = runs["converged"].astype(float).groupby(runs["method"]).mean()
    return flaws_of(found.loc[arms].assign(solver="its paper's"), {"λ": (1, 1)})


def _joint(images: str, modality: str, method: str, rival: str) -> dict[str, Any]:
    table, where = f"choi2018-{CHOI_SCORES[images]}", f"modality == {modality!r}"
    return {
        "measure": lead_in(table, method, rival, where=where),
        "flaws": partial(_joint_flaws, images, modality, [method, rival]),
    }


def _solvers_match(tables: Tables) -> bool:
    """The control: run to convergence, the released JSTF and JAnal score as ours do."""
    try:
        rows = tables("choi2018-released-code")
    except NotTestable:
        return False
    rows = rows[rows["their tolerance"] == rows["their tolerance"].min()]
    return bool((rows["our psnr"] - rows["their psnr"]).abs().max() < NEAR_RELEASED)


def _beats(modality: str, method: str, rival: str, size: float) -> Claim:
    named = partial(_choi, claim=f"{modality}: {method} beats {rival}", published=f"+{size} dB")
    named = partial(named, size=size, **_joint("heads", modality, method, rival))
    if rival == "QPLS":
        return named(caveat="Our QPLS is not checked against its own paper or code.")
    caveat = "The control covers JSTF and JAnal, whose solvers the other models share."
    return named(controls={"solver": _solvers_match}, caveat=caveat)


# Each margin's modality, method, rival and size.
_MARGINS = [("PET", "JSDDTF", "DDTF", 0.44), ("MRI", "JSDDTF", "DDTF", 0.86)]
_MARGINS += [("PET", "JSTF", "DDTF", 0.08), ("MRI", "JSTF", "DDTF", 0.48)]
_MARGINS += [("PET", "JSTF", "QPLS", 1.02), ("MRI", "JSTF", "QPLS", 2.32)]
_MARGINS += [("MRI", "Analysis", "QPLS", 1.43), ("MRI", "Analysis", "JAnal", 0.96)]
# fmt: off
CLAIMS += [
    *(_beats(*margin) for margin in _MARGINS),
    _choi(claim="The scores of Table 1", published="see the table",
          measure=unavailable("choi2018-table1", "its slices are not available")),
]
QUESTIONS += [
    _choi(claim=f"{modality}: is {method} better than {rival} on real pairs of {words}?",
          **_joint(images, modality, method, rival))
    for images, words in (("atlas", "a brain"), ("sarcoma", "sarcomas"))
    for modality, method, rival, _ in _MARGINS
]
# fmt: on

# Ding et al. 2020. The paper's U-Net has a stretched input, and we also train one without.
_ding = partial(Claim, paper="Ding et al. 2020")
_table6 = partial(lead_in, "ding2020-images", metric="snr")
M1, M3, M4_IRCNN, M4_BM3D = "M1 ADMM", "M3 PnP DnCNN", "M4 PnP IRCNN", "M4 PnP BM3D"
U_NETS = {"M2 U-Net": "the stretched U-Net", UNSTRETCHED: "the unstretched U-Net"}


def _m1_flaws(tables: Tables) -> Iterator[str]:
    """Only M1 has a search, and a tolerance. The others run for a fixed number of iterations."""
    sweep = tables("ding2020-rho").set_index("rho")
    best = sweep.nlargest(1, "snr").reset_index().set_axis([M1])
    arms = best.assign(solver="ADMM", trials=len(sweep))
    return flaws_of(arms, {"rho": (sweep.index.min(), sweep.index.max())})


_with_m1 = partial(_ding, flaws=_m1_flaws)
_two_denoisers = partial(_ding, caveat="The margin depends on our schedule of levels.")


def _any_mask(tables: Tables) -> pd.Series:
    """How much M3's lead over the U-Net grows, from its own mask to the new ones."""
    rows = tables("ding2020-mask-images")
    wide = rows.pivot(index=["mask", "person", "image"], columns="method", values="snr")
    leads, own = lead(wide, M3, UNSTRETCHED), rows["mask"].iloc[0]
    return leads.drop(own) - leads[own]


# fmt: off
CLAIMS += [
    _with_m1(section="4.3", claim="PnP with DnCNN beats wavelet ADMM", published="+4.93 dB",
             size=4.93, measure=_table6(M3, M1)),
    _with_m1(section="4.4", claim="PnP with IRCNN beats wavelet ADMM", published="+6.03 dB",
             size=6.03, measure=_table6(M4_IRCNN, M1)),
    *(_ding(section="4.3", claim=f"PnP with DnCNN beats {words}", published="+7.49 dB",
            size=7.49, measure=_table6(M3, unet)) for unet, words in U_NETS.items()),
    *(_with_m1(section="5", claim=f"In SNR, wavelet ADMM beats {words}", published="+2.57 dB",
               size=2.57, measure=_table6(M1, unet)) for unet, words in U_NETS.items()),
    *(_with_m1(section="5", claim=f"In SSIM, {words} beats wavelet ADMM", published="+0.060",
               size=0.06, unit="SSIM", measure=_table6(unet, M1, metric="ssim"))
      for unet, words in U_NETS.items()),
    _two_denoisers(section="4.4", claim="A generic IRCNN beats the DnCNN trained on MR images",
                   size=1.1, published="+1.10 dB", measure=_table6(M4_IRCNN, M3)),
    _two_denoisers(section="4.4.1", claim="BM3D comes within 0.5 dB of IRCNN", floor=-0.5,
                   published="-0.37 dB", measure=_table6(M4_BM3D, M4_IRCNN)),
    _ding(section="3.3", claim="PnP handles a new mask better than the unstretched U-Net",
          published="argued", measure=_any_mask),
    _ding(section="4.5", claim="The scores of Table 6", published="see the table",
          measure=unavailable("ding2020-table6", "its fastMRI images are not available")),
]
QUESTIONS += [
    _ding(claim="Is the U-Net better if its input is not rescaled to [0, 1]?",
          measure=_table6(UNSTRETCHED, "M2 U-Net")),
]
# fmt: on

# Liu, Kuang and Zhang 2018. Each size is a mean of Table 2.
_liu = partial(Claim, paper="Liu et al. 2018", section="3")
_scae_over = partial(lead_in, "liu2018-images", "SCAE")
_NOISES = {0: "Without noise", 0.1: "With noise"}
EXACT_FIT = 1e-5  # A relative misfit below this is only the rounding of float32.


def _liu_flaws(noise: float, tables: Tables) -> list[str]:
    """The flaws of TV's and SCAE's tuning, in any sampling pattern."""
    rows = tables("liu2018-tuning").query("noise == @noise").assign(solver="its own")
    # TV that fits the data exactly is the limit of a weight of zero, so nothing lies below it.
    rows["lowest"] = rows["lowest"].mask(rows["misfit"] < EXACT_FIT)
    flaws: list[str] = []
    for _, arms in rows.set_index("method").groupby("pattern"):
        ranges = {arm["setting"]: (arm["lowest"], arm["highest"]) for _, arm in arms.iterrows()}
        flaws += flaws_of(arms.join(arms.pivot(columns="setting", values="best")), ranges)
    return list(dict.fromkeys(flaws))


def _learned_is_best(noise: float, tables: Tables) -> Effect:
    """The best learned method's lead over the best other, in the condition where it is least."""
    leads = []
    for _, rows in tables("liu2018-images").query("noise == @noise").groupby(["pattern", "rate"]):
        wide = rows.pivot(index="image", columns="method", values="psnr")
        best = wide[["ADMM-Net", "SCAE", "SNLAE", "GAN"]].mean().idxmax()
        leads.append(over_images(lead(wide, best, "ZF", "TV"), 1))
    least = min(leads, key=lambda effect: effect.mean)
    return least._replace(basis=f"{least.basis}, in the closest of {len(leads)} conditions")


def _improves(tables: Tables) -> Effect:
    curve = tables("liu2018-iterations")["inference"]
    return exactly(curve.iloc[-1] - curve.iloc[0], f"{ONE_IMAGE}, from the first round to the last")


# fmt: off
CLAIMS += [
    *(_liu(claim=f"{_NOISES[noise]}, SCAE beats TV", published=f"+{size} dB", size=size,
           measure=_scae_over("TV", where=f"noise == {noise}"), flaws=partial(_liu_flaws, noise))
      for noise, size in ((0, 2.65), (0.1, 0.91))),
    *(_liu(claim=f"{words}, a learned method always has the best PSNR", published="in Table 2",
           measure=partial(_learned_is_best, noise), flaws=partial(_liu_flaws, noise),
           caveat="SNLAE and the GAN were trained by Eq. 13.")
      for noise, words in _NOISES.items()),
    _liu(claim="The image improves over the rounds of inference", published="shown (Figure 1)",
         measure=_improves),
    _liu(claim="The scores of Table 2", published="see the table",
         measure=unavailable("liu2018-table2", "its ADNI images are not available")),
]
QUESTIONS += [
    _liu(claim=f"Is SCAE better than {words}?", measure=_scae_over(rival))
    for rival, words in (("SCAE, no splitting", "the same network, trained without the splitting"),
                         ("identity", "the same iteration without a network"))
]
QUESTIONS += [
    _liu(claim="Is SCAE better than ADMM-Net?", measure=_scae_over("ADMM-Net"),
         caveat="Only SCAE is told the noise, and one ADMM-Net serves both noise levels."),
    _liu(claim="Is SCAE better if it is trained by Eq. 13, without the truth in its inputs?",
         measure=lead_in("liu2018-images", BY_EQ13, "SCAE")),
    _liu(claim="Is ADMM-Net better if it is told the noise?",
         measure=lead_in("liu2018-images", TOLD_THE_NOISE, "ADMM-Net")),
]
# fmt: on
