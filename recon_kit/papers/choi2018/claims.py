"""What Choi, Bao and Zhang 2018 claim, and the rule that judges each claim."""

from functools import partial

import pandas as pd

from recon_kit.study.claims import Claim, Finding, Tables

RIVALS = ["Analysis", "DDTF", "QPLS", "JAnal"]
ROUNDING = 1e-6  # of the objective, in float32


def _psnr(tables: Tables) -> pd.DataFrame:
    rows = ["modality", "sampling", "pair"]
    return tables("choi2018-table1").pivot(index=rows, columns="method", values="psnr")


def _span(values: pd.Series) -> str:
    return f"{values.min():+.2f} to {values.max():+.2f} dB on simulated slices"


def _margin(modality: str, least: float, tables: Tables) -> Finding:
    """Every gain reaches the least published one, less 0.1 dB for fresh noise."""
    rows = _psnr(tables).loc[modality]
    gains = rows["JSDDTF"] - rows["DDTF"]
    return _span(gains), bool((gains >= least - 0.1).all())


def _beats(method: str, rivals: list[str], tables: Tables) -> Finding:
    rows = _psnr(tables)
    wins = rows[method] > rows[rivals].max(axis=1)
    return f"in {wins.sum()} of {len(wins)} rows, on simulated slices", bool(wins.all())


def _harms_mri(method: str, tables: Tables) -> Finding:
    rows = _psnr(tables).loc["MRI"]
    changes = rows[method] - rows["Analysis"]
    return _span(changes), bool((changes < 0).all())


def _real_pairs(modality: str, tables: Tables) -> Finding:
    table = tables("choi2018-real").set_index(["modality", "method"])
    row = table.loc[modality, "JSDDTF"]
    measured = f"{row['over DDTF']:+.2f} ± {row['its spread']:.2f} dB, {row['images']}"
    return measured, bool(row["over DDTF"] > 0)


def _converges(tables: Tables) -> Finding:
    curve = tables("choi2018-convergence")
    rises = (curve["objective"].pct_change() > ROUNDING).sum()
    first, last = curve["change"].iloc[[1, -1]]
    measured = f"{rises} rises in {len(curve)} steps, which shrink from {first:.1e} to {last:.1e}"
    return measured, bool(rises == 0 and last < first / 2)


_claim = partial(Claim, "Choi et al. 2018")
# fmt: off
CLAIMS = [
    _claim("PET: JSDDTF is at least 0.3 dB above DDTF", "+0.32 to +0.55 dB",
           partial(_margin, "PET", 0.3)),
    _claim("MRI: JSDDTF is at least 0.7 dB above DDTF", "+0.71 to +1.06 dB",
           partial(_margin, "MRI", 0.7)),
    *(_claim(f"{modality}: JSDDTF is above DDTF on real pairs", "on one slice (Table 1)",
             partial(_real_pairs, modality))
      for modality in ("PET", "MRI")),
    _claim("JSDDTF is best in every row", "12 of 12", partial(_beats, "JSDDTF", [*RIVALS, "JSTF"])),
    _claim("JSTF beats the separate and the earlier joint models", "12 of 12",
           partial(_beats, "JSTF", RIVALS)),
    *(_claim(f"{method} makes the MR image worse than Analysis alone", published,
             partial(_harms_mri, method))
      for method, published in (("QPLS", "-2.54 to -0.69 dB"), ("JAnal", "-2.09 to -0.15 dB"))),
    _claim("Plain PAM never raises the objective, and its steps shrink", "proved (section 3.3)",
           _converges),
    _claim("The scores of Table 1", "see the table",
           lambda _: ("its slices and its PET scale are not available", None)),
]
# fmt: on
