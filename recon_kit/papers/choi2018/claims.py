"""What Choi, Bao and Zhang 2018 claim, what we ask besides, and how each is measured."""

from functools import partial

from recon_kit.study.claims import AUTHORS, Claim, Effect, Tables, lead, over_people, unavailable

EARLIER = ("Analysis", "DDTF", "QPLS", "JAnal")


def _lead(
    table: str, modality: str, method: str, rivals: tuple[str, ...], tables: Tables
) -> Effect:
    rows = tables(table).query("modality == @modality")
    wide = rows.pivot(index=["person", "image"], columns="method", values="psnr")
    return over_people(lead(wide, method, *rivals))


_claim = partial(Claim, paper="Choi et al. 2018", section="4", network=AUTHORS)
_simulated = partial(_lead, "choi2018-images")
# Each size is a mean of Table 1.
# fmt: off
CLAIMS = [
    *(_claim(claim=f"{modality}: JSDDTF beats DDTF, which reconstructs each scan alone", size=size,
             published=published, measure=partial(_simulated, modality, "JSDDTF", ("DDTF",)))
      for modality, size, published in (("PET", 0.44, "+0.32 to +0.55 dB"),
                                        ("MRI", 0.86, "+0.71 to +1.06 dB"))),
    *(_claim(claim=f"{modality}: JSTF beats the separate and the earlier joint models", size=size,
             published=f"+{size} dB", measure=partial(_simulated, modality, "JSTF", EARLIER))
      for modality, size in (("PET", 0.08), ("MRI", 0.48))),
    *(_claim(claim=f"MRI: Analysis alone beats the joint {method}", size=size,
             published=f"+{size} dB", measure=partial(_simulated, "MRI", "Analysis", (method,)))
      for method, size in (("QPLS", 1.43), ("JAnal", 0.96))),
    _claim(claim="The scores of Table 1", published="see the table",
           measure=unavailable("its slices and its PET scale are not available")),
]
QUESTIONS = [
    _claim(claim=f"{modality}: is JSDDTF better than DDTF {words}?",
           measure=partial(_lead, f"choi2018-{table}", modality, "JSDDTF", ("DDTF",)))
    for table, words in (("real-images", "on real pairs"),
                         ("tuned-on-each", "when both are tuned on each test image"))
    for modality in ("PET", "MRI")
]
# fmt: on
