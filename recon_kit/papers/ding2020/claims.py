"""What Ding et al. 2020 claim, and the rule that judges each claim."""

from functools import partial

import pandas as pd

from recon_kit.study.claims import Claim, Finding, Tables

M1, M2, M3 = "M1 ADMM", "M2 U-Net", "M3 PnP DnCNN"
IRCNN, FINISHED, BM3D = "M4 PnP IRCNN", "M4 PnP IRCNN + DnCNN3", "M4 PnP BM3D"


def _table(tables: Tables) -> pd.DataFrame:
    return tables("ding2020-table6").set_index("method")


def _lead(method: str, rival: str, low: float, high: float, tables: Tables) -> Finding:
    lead = _table(tables)["snr"][method] - _table(tables)["snr"][rival]
    return f"{lead:+.2f} dB, on stand-in images", bool(low <= lead <= high)


def _unet_trades(tables: Tables) -> Finding:
    lead = _table(tables).loc[M2, ["snr", "ssim"]] - _table(tables).loc[M1, ["snr", "ssim"]]
    measured = f"{lead['snr']:+.2f} dB and {lead['ssim']:+.3f} SSIM, on stand-in images"
    return measured, bool(lead["snr"] < 0 < lead["ssim"])


def _unet_is_fastest(tables: Tables) -> Finding:
    seconds = _table(tables)["seconds"].drop("back-projection")
    measured = f"{seconds[M2]:.2f} s, and the next {seconds.drop(M2).min():.2f} s"
    return measured, bool(seconds.idxmin() == M2)


def _any_mask(tables: Tables) -> Finding:
    """M3's lead over the U-Net is greater under each new mask than under its own."""
    table = tables("ding2020-masks").set_index("mask")
    leads = table[M3] - table[M2]
    first, others = leads.iloc[0], leads.iloc[1:]
    measured = f"M3 leads the U-Net by {first:+.1f} dB, and under new masks by"
    return f"{measured} {others.min():+.1f} to {others.max():+.1f}", bool((others > first).all())


_claim = partial(Claim, "Ding et al. 2020")
_ANY = float("inf")
# fmt: off
CLAIMS = [
    _claim("PnP with DnCNN is about 5 dB above wavelet ADMM", "+4.93 dB",
           partial(_lead, M3, M1, 4.5, _ANY)),
    _claim("PnP with IRCNN is about 6 dB above wavelet ADMM", "+6.03 dB",
           partial(_lead, IRCNN, M1, 5.5, _ANY)),
    _claim("PnP with DnCNN beats the U-Net", "+7.49 dB", partial(_lead, M3, M2, 0, _ANY)),
    _claim("The U-Net has a lower SNR than wavelet ADMM, but a higher SSIM",
           "-2.57 dB and +0.060 SSIM", _unet_trades),
    _claim("The U-Net is the fastest method", "1.3 s, and the next 29 s", _unet_is_fastest),
    _claim("A generic IRCNN beats the DnCNN trained on MR images", "+1.10 dB",
           partial(_lead, IRCNN, M3, 0, _ANY)),
    _claim("A last pass of DnCNN3 changes the SNR by less than 0.1 dB", "+0.004 dB",
           partial(_lead, FINISHED, IRCNN, -0.1, 0.1)),
    _claim("BM3D is within 0.5 dB of IRCNN", "-0.37 dB", partial(_lead, BM3D, IRCNN, -0.5, 0.5)),
    _claim("PnP copes with a new mask better than the U-Net", "argued (section 3.3)", _any_mask),
    _claim("The scores of Table 6", "see the table",
           lambda _: ("its fastMRI images are not available", None)),
]
# fmt: on
