"""What Wu et al. 2024 claim, and the rule that judges each claim."""

from functools import partial

import pandas as pd

from recon_kit.study.claims import Claim, Finding, Tables

OURS = "proposed"
TABLES = {"MRI": "wu2024-table1", "PET": "wu2024-table2"}
RIVALS = {
    "MRI": ["TV", "L1-0.5L2", "BM3D", "PANO", "DDTF", "IRCNN", "MWCNN"],
    "PET": ["EM", "TV", "DDTF", "IRCNN", "MWCNN"],
}
SETTLED = 0.1  # dB of movement over the last tenth of the iterations


def _scores(tables: Tables, scan: str, metric: str = "psnr") -> pd.DataFrame:
    """Images, and the means of their sets, by the paper's methods."""
    wide = tables(TABLES[scan]).pivot(index="image", columns="method", values=metric)
    return wide[[*RIVALS[scan], OURS]].dropna()


def _means(tables: Tables, scan: str, metric: str = "psnr") -> pd.DataFrame:
    return _scores(tables, scan, metric).filter(regex="^mean ", axis=0)


def _listed(values: pd.Series, layout: str = "{:+.2f} dB") -> str:
    return "; ".join(
        f"{layout.format(value)} on {name.removeprefix('mean ')}" for name, value in values.items()
    )


def _leads(scan: str, rivals: list[str], least: float, tables: Tables) -> Finding:
    """On every set, the hybrid's mean is more than ``least`` above each rival's."""
    means = _means(tables, scan)
    leads = means[OURS] - means[rivals].max(axis=1)
    return _listed(leads), bool((leads > least).all())


def _pet_margin(rival: str, published: float, tables: Tables) -> Finding:
    """The paper's PET margins are those of its first set. Fresh noise may take 0.1 dB off."""
    means = _means(tables, "PET").iloc[:1]
    leads = means[OURS] - means[rival]
    return _listed(leads), bool((leads >= published - 0.1).all())


def _best_mean(scan: str, metric: str, tables: Tables) -> Finding:
    best = _means(tables, scan, metric).idxmax(axis=1)
    return _listed(best, "{} is best"), bool((best == OURS).all())


def _best_on_most(scan: str, tables: Tables) -> Finding:
    wins = _scores(tables, scan).filter(regex="^(?!mean )", axis=0).idxmax(axis=1) == OURS
    return f"best on {wins.sum()} of {len(wins)} images", bool(wins.mean() >= 0.8)


def _reaches_table2(tables: Tables) -> Finding:
    table = tables(TABLES["PET"]).set_index("image").filter(regex="^mean ", axis=0)
    rows = table[table["method"] == OURS].dropna(subset="published psnr")
    if rows.empty:
        return "needs the paper's images", None
    reached = (rows["psnr"] >= rows["published psnr"] - 0.1).all()
    return _listed(rows["psnr"], "{:.2f} dB"), bool(reached)


def _significant(scan: str, rival: str, level: float, test: str, tables: Tables) -> Finding:
    rows = tables("wu2024-anova").set_index(["scan", "test", "against"])
    row = rows.loc[scan, test, rival]
    measured = f"{row['lead']:+.2f} dB, p = {row['p']:.2g} ({row['note']})"
    return measured, bool(row["lead"] > 0 and row["p"] < level)


def _methods_differ(scan: str, tables: Tables) -> Finding:
    rows = tables("wu2024-anova").set_index(["scan", "test", "against"])
    row = rows.loc[scan, "pooled", "all methods"]
    return f"p = {row['p']:.2g} ({row['note']})", bool(row["p"] < 0.05)


def _converges(tables: Tables) -> Finding:
    curves = tables("wu2024-convergence")
    quality = curves.loc[curves["method"] == f"{OURS} (plain)", "psnr"]
    last = quality.tail(max(len(quality) // 10, 2))
    movement = last.max() - last.min()
    measured = f"moves {movement:.3f} dB over the last {len(last)} of {len(quality)} iterations"
    return measured, bool(movement < SETTLED)


def _rician_lead(tables: Tables) -> Finding:
    table = tables("wu2024-rician").set_index("image").filter(regex="^mean ", axis=0)
    means = table.pivot(columns="method", values="psnr")
    leads = means[OURS] - means["MWCNN"]
    return _listed(leads), bool((leads > 0).all())


def _general(tables: Tables) -> Finding:
    """Each other R must work in the same solver, which means beating zero filling by 1 dB."""
    means = tables("wu2024-generality").set_index("method")["psnr"]
    gains = means[["frame + TV", "frame + dictionary"]] - means["zero filling"]
    measured = "; ".join(f"{name} {gain:+.2f} dB" for name, gain in gains.items())
    return f"{measured}, against zero filling", bool((gains > 1).all())


def _safer(scan: str, tables: Tables) -> Finding:
    """Safer than the network alone: it keeps more of the lesions, and its worst spot is fainter."""
    rows = tables("trust").set_index(["scan", "method"]).loc[scan]
    ours, network = rows.loc["pam"], rows.loc["mwcnn"]
    measured = (
        f"keeps {ours['kept']:.1%} of lesion contrast against {network['kept']:.1%};"
        f" worst false spot {ours['worst false spot']:.3f} against"
        f" {network['worst false spot']:.3f}"
    )
    fainter = ours["worst false spot"] <= network["worst false spot"]
    return measured, bool(ours["kept"] > network["kept"] and fainter)


_claim = partial(Claim, "Wu et al. 2024")
_LEVELS = [("MRI", "IRCNN", 0.02), ("PET", "IRCNN", 0.01), ("PET", "MWCNN", 0.05)]
_TESTS = {"pooled": "the paper's test", "repeated measures": "repeated measures"}
# fmt: off
CLAIMS = [
    _claim("MRI: the hybrid beats each prior alone", "a higher PSNR (Fig. 3)",
           partial(_leads, "MRI", ["DDTF", "MWCNN"], 0)),
    _claim("PET: the hybrid beats each prior alone", "+0.26 dB on P01-P15",
           partial(_leads, "PET", ["DDTF", "MWCNN"], 0)),
    _claim("MRI: the hybrid is over 1 dB above IRCNN", "over 1 dB",
           partial(_leads, "MRI", ["IRCNN"], 1)),
    _claim("MRI: the hybrid is over 2 dB above DDTF", "over 2 dB",
           partial(_leads, "MRI", ["DDTF"], 2)),
    _claim("PET: the hybrid is 0.6 dB above IRCNN", "+0.60 dB on P01-P15",
           partial(_pet_margin, "IRCNN", 0.6)),
    _claim("PET: the hybrid is 0.66 dB above DDTF", "+0.66 dB on P01-P15",
           partial(_pet_margin, "DDTF", 0.66)),
    _claim("PET: the hybrid reaches the means of Table 2, to 0.1 dB", "33.12 and 40.23 dB",
           _reaches_table2),
    *(_claim(f"{scan}: the hybrid has the best mean {metric.upper()}", "best (Fig. 10)",
             partial(_best_mean, scan, metric))
      for scan in TABLES for metric in ("psnr", "ssim")),
    _claim("MRI: the hybrid is best on nearly every image (at least 80%)", "best (Table 1)",
           partial(_best_on_most, "MRI")),
    *(_claim(f"{scan}: IRCNN, MWCNN and the hybrid differ, by the paper's test at 5%",
             "significant (Fig. 7)", partial(_methods_differ, scan))
      for scan in TABLES),
    *(_claim(f"{scan}: the lead over {rival} is significant at {level:.0%}, by {words}",
             f"p < {level}" if test == "pooled" else "not tested",
             partial(_significant, scan, rival, level, test))
      for scan, rival, level in _LEVELS for test, words in _TESTS.items()),
    _claim(f"PET: plain PAM converges (PSNR settles to {SETTLED} dB)", "a flat curve (Fig. 6)",
           _converges),
    _claim("Rician noise: the hybrid beats MWCNN alone", "a higher PSNR (Fig. 9)", _rician_lead),
    _claim("The framework is general: TV or a learned dictionary can be R", "argued, not tested",
           _general),
    *(_claim(f"{scan}: the hybrid is safer for small lesions than the network alone",
             "argued, not tested", partial(_safer, scan))
      for scan in TABLES),
    _claim("MRI: the scores of Table 1, and those on M16-M30", "missing from our copy",
           lambda _: ("M16-M30 and the authors' weights were not released", None)),
]
# fmt: on
