"""What Ding et al. 2020 claim, what we ask besides, and how each is measured."""

from functools import partial

from recon_kit.papers.ding2020.experiments import UNSTRETCHED
from recon_kit.study.claims import Claim, Effect, Tables, lead, over_people, unavailable

# Claims are judged against the better of our two U-Nets, whose input is not stretched.
M1, M2, M3 = "M1 ADMM", UNSTRETCHED, "M3 PnP DnCNN"
IRCNN, BM3D = "M4 PnP IRCNN", "M4 PnP BM3D"


def _lead(method: str, rival: str, tables: Tables, metric: str = "snr") -> Effect:
    wide = tables("ding2020-images").pivot(
        index=["person", "image"], columns="method", values=metric
    )
    return over_people(lead(wide, method, rival))


def _any_mask(tables: Tables) -> Effect:
    """How much M3's lead over the better U-Net grows, from its own mask to the new ones."""
    rows = tables("ding2020-mask-images")
    wide = rows.pivot(index=["mask", "person", "image"], columns="method", values="snr")
    leads, own = lead(wide, M3, M2), rows["mask"].iloc[0]
    return over_people(leads.drop(own).groupby(["person", "image"]).mean() - leads[own])


_claim = partial(Claim, paper="Ding et al. 2020")
# fmt: off
CLAIMS = [
    _claim(section="4.3", claim="PnP with DnCNN beats wavelet ADMM", published="+4.93 dB",
           size=4.93, measure=partial(_lead, M3, M1)),
    _claim(section="4.4", claim="PnP with IRCNN beats wavelet ADMM", published="+6.03 dB",
           size=6.03, measure=partial(_lead, IRCNN, M1)),
    _claim(section="4.3", claim="PnP with DnCNN beats the U-Net", published="+7.49 dB",
           size=7.49, measure=partial(_lead, M3, M2)),
    _claim(section="5", claim="Wavelet ADMM has a higher SNR than the U-Net", published="+2.57 dB",
           size=2.57, measure=partial(_lead, M1, M2)),
    _claim(section="5", claim="The U-Net has a higher SSIM than wavelet ADMM", published="+0.060",
           size=0.06, unit="SSIM", measure=partial(_lead, M2, M1, metric="ssim")),
    _claim(section="4.4", claim="A generic IRCNN beats the DnCNN trained on MR images", size=1.1,
           published="+1.10 dB", measure=partial(_lead, IRCNN, M3)),
    _claim(section="4.4.1", claim="BM3D comes within 0.5 dB of IRCNN", published="-0.37 dB",
           floor=-0.5, measure=partial(_lead, BM3D, IRCNN)),
    _claim(section="3.3", claim="PnP handles a new mask better than the U-Net",
           published="argued", measure=_any_mask),
    _claim(section="4.5", claim="The scores of Table 6", published="see the table",
           measure=unavailable("its fastMRI images are not available")),
]
QUESTIONS = [
    _claim(claim="Is the U-Net better if its input is not rescaled to [0, 1]?",
           measure=partial(_lead, M2, "M2 U-Net")),
]
# fmt: on
