"""What Liu, Kuang and Zhang 2018 claim, and the rule that judges each claim."""

from functools import partial

import pandas as pd

from recon_kit.study.claims import Claim, Finding, Tables

SPLIT = ["SCAE", "SNLAE", "GAN"]


def _scores(tables: Tables, metric: str = "psnr") -> pd.DataFrame:
    rows = ["noise", "pattern", "rate"]
    return tables("liu2018-table2").pivot(index=rows, columns="method", values=metric)


def _wins(leads: pd.Series, unit: str = " dB") -> Finding:
    measured = f"in {(leads > 0).sum()} of {len(leads)} conditions, by {leads.mean():+.2f}{unit}"
    return f"{measured} on average, on stand-in images", bool((leads > 0).all())


def _beats_tv(tables: Tables) -> Finding:
    rows = _scores(tables).loc[0]
    return _wins(rows["SCAE"] - rows["TV"])


def _learning_wins(tables: Tables) -> Finding:
    rows = _scores(tables)
    return _wins(rows[["ADMM-Net", *SPLIT]].max(axis=1) - rows[["ZF", "TV"]].max(axis=1))


def _cleaner(tables: Tables) -> Finding:
    rows = _scores(tables, "ssim").loc[0.1]
    return _wins(rows[SPLIT].min(axis=1) - rows["ADMM-Net"], " SSIM")


def _on_average(methods: list[str], rival: str, tables: Tables) -> Finding:
    means = _scores(tables).mean()
    leads = means[methods] - means[rival]
    measured = ", ".join(f"{name} {lead:+.2f} dB" for name, lead in leads.items())
    return f"{measured}, on stand-in images", bool((leads > 0).all())


def _converges(tables: Tables) -> Finding:
    curve = tables("liu2018-iterations")["inference"].dropna()
    measured = f"from {curve.iloc[0]:.2f} to {curve.iloc[-1]:.2f} dB, on one stand-in image"
    return measured, bool(curve.iloc[-1] > curve.iloc[0])


_claim = partial(Claim, "Liu et al. 2018")
# fmt: off
CLAIMS = [
    _claim("Without noise, SCAE beats TV", "9 of 9 conditions", _beats_tv),
    _claim("A learned method has the best PSNR in every condition", "18 of 18", _learning_wins),
    _claim("With noise, all three networks have a higher SSIM than ADMM-Net", "9 of 9", _cleaner),
    _claim("SCAE is above ADMM-Net on average", "+0.21 dB",
           partial(_on_average, ["SCAE"], "ADMM-Net")),
    _claim("The image improves over the iterations of Eq. 13", "shown (Figure 1)", _converges),
    _claim("Training with the splitting beats training without it", "implied, and not tested",
           partial(_on_average, ["SCAE"], "SCAE, no splitting")),
    _claim("The networks add to what Eq. 13 does with the identity", "implied, and not tested",
           partial(_on_average, SPLIT, "identity")),
    _claim("The scores of Table 2", "see the table",
           lambda _: ("its ADNI images are not available", None)),
]
# fmt: on
