"""What Liu, Kuang and Zhang 2018 claim, what we ask besides, and how each is measured."""

from functools import partial

from recon_kit.study.claims import (
    ONE_IMAGE,
    Claim,
    Effect,
    Tables,
    exactly,
    lead,
    over_people,
    unavailable,
)


def _lead(
    method: str, rival: str, noises: tuple[float, ...], tables: Tables, metric: str = "psnr"
) -> Effect:
    rows = tables("liu2018-images").query("noise in @noises")
    index = ["person", "image", "pattern", "noise", "rate"]
    return over_people(
        lead(rows.pivot(index=index, columns="method", values=metric), method, rival)
    )


def _improves(tables: Tables) -> Effect:
    curve = tables("liu2018-iterations")["inference"]
    return exactly(curve.iloc[-1] - curve.iloc[0], f"{ONE_IMAGE}, from the first round to the last")


_claim = partial(Claim, paper="Liu et al. 2018", section="3")
# Each size is a mean of Table 2.
# fmt: off
CLAIMS = [
    *(_claim(claim=f"{words}, SCAE beats TV", published=f"+{size} dB", size=size,
             measure=partial(_lead, "SCAE", "TV", (noise,)))
      for words, noise, size in (("Without noise", 0, 2.65), ("With noise", 0.1, 0.91))),
    _claim(claim="With noise, SCAE has a higher SSIM than ADMM-Net", published="+0.149", size=0.149,
           unit="SSIM", measure=partial(_lead, "SCAE", "ADMM-Net", (0.1,), metric="ssim")),
    _claim(claim="The image improves over the rounds of inference", published="shown (Figure 1)",
           measure=_improves),
    _claim(claim="The scores of Table 2", published="see the table",
           measure=unavailable("its ADNI images are not available")),
]
QUESTIONS = [
    _claim(claim=f"Is SCAE better than {words}?", measure=partial(_lead, "SCAE", rival, (0, 0.1)))
    for rival, words in (("SCAE, no splitting", "the same network, trained without the splitting"),
                         ("identity", "the same iteration without a network"),
                         ("ADMM-Net", "ADMM-Net on average"))
]
# fmt: on
