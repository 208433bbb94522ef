"""The docs' tables that come from results/. To write them again: python -m benchmarks.documented

Each stands between ``<!-- recorded: NAME -->`` and ``<!-- end -->``. The name is that of a function
here, with its argument; or that of a CSV file, followed by the columns to show if not all.
"""

import json
import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from recon_kit.atomic import write_atomically
from recon_kit.study import means_of, recorded_table

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "docs/results.md", "docs/benchmarks.md"]
BLOCK = re.compile(r"(<!-- recorded: (.+?) -->\n)(.*?)(<!-- end -->)", re.S)
COIL_METHODS = {
    "GRAPPA": "GRAPPA",
    "SigPy ESPIRiT + L1-wavelet": "SigPy",
    "BART ESPIRiT + L1-wavelet": "BART",
    "recon-kit auto": "`auto`",
    "recon-kit auto, with a noise scan": "`auto` with a noise scan",
}


def markdown(table: pd.DataFrame) -> str:
    def text(column: str, value: object) -> str:
        if isinstance(value, float):
            return "" if pd.isna(value) else f"{value:z.{3 if 'ssim' in column else 2}f}"
        return str(value)

    table = table.dropna(axis=1, how="all")
    rows = [[text(*cell) for cell in row.items()] for row in table.to_dict("records")]
    lines = [list(table.columns), ["---"] * table.shape[1], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def verdicts(paper: str) -> str:
    """A paper's claims, in which each verdict links to the table that holds its effect."""
    rows = recorded_table("claims").query("paper.str.startswith(@paper) and effect.notna()")
    links = "[" + rows["verdict"] + "](../results/" + rows["evidence"].str.split(";").str[0] + ")"
    measured = rows["measured"].str.replace(r", over [^;]*", "", regex=True)
    return markdown(rows[["claim", "published"]].assign(measured=measured, verdict=links))


def frame_gains(_: str) -> str:
    """The hybrid's gain over each rival in the frame study, with its interval."""
    rows = recorded_table("questions").set_index("question").filter(regex="^Frame.* better", axis=0)
    names = rows.index.str.extract(r"study, (?P<condition>.*): .* than (?P<rival>.*)\?")
    gains = rows["measured"].str.replace(r" dB|, over.*", "", regex=True)
    wide = names.assign(gain=gains.to_numpy()).pivot(index="condition", columns="rival")["gain"]
    return markdown(wide[names["rival"].unique()].add_prefix("over ").reset_index())


def means(name: str) -> str:
    table = recorded_table(name).replace({"method": {"EM": "EM (oracle stop)"}})
    wide = means_of(table)
    if "published psnr" in table:
        theirs = means_of(table, "published psnr").add_suffix(", published")
        wide = wide.join(theirs).sort_index(axis=1)
    return markdown(wide.reset_index())


def defaults(_: str) -> str:
    mri, pet = (recorded_table(f"wu2024-table{number}") for number in (1, 2))
    wide = means_of(pet).join(means_of(mri)["M01-M15"])
    wide.loc["published"] = means_of(pet, "published psnr").loc["proposed"]
    rows = {
        "published": "Published",
        "proposed (authors' solver)": "`wu2024`",
        "proposed (authors' solver, tuned)": "`wu2024`, tuned",
        "proposed": "`pam`",
        "auto": "`auto`",
    }
    columns = {"M01-M15": "15 MR images", "P01-P15": "15 simulated PET images"}
    columns["P16-P30"] = "15 real PET images"
    shown = wide.reindex(index=list(rows), columns=list(columns)).dropna(how="all")
    return markdown(shown.rename(index=rows, columns=columns).reset_index())


def commits(_: str) -> str:
    entries = json.loads((ROOT / "results/provenance.json").read_text("utf-8"))
    names = [name for name in entries if re.match(r"[a-z]+\d{4}-", name)]
    found = sorted({entries[name]["commit"] for name in names})
    source = "one commit" if len(found) == 1 else f"{len(found)} commits"
    return f"The papers' tables come from {source}: {', '.join(found)}."


def pet_slices(score: str) -> str:
    """One score for each scan of ``pet_rivals``, with a column for each method."""
    table = recorded_table("pet-rivals-slices")
    wide = table.pivot_table(score, ["image", "counts"], "method", sort=False)
    return markdown(wide.reset_index())


def pet_scans() -> pd.DataFrame:
    """The PSNR of each method on each scan of ``pet_rivals``, without the template."""
    table = recorded_table("pet-rivals-slices")
    table = table[table["image"].ne("template") & ~table["method"].str.contains("off")]
    table["kind"] = table["image"].str.replace(r" \d+$", "", regex=True)
    return table.pivot_table("psnr", ["kind", "image", "counts"], "method", sort=False)


def pet_means(_: str) -> str:
    """The mean of each method, and ``auto``'s mean and worst lead over the better rival."""
    scans = pet_scans()
    lead = (scans["auto"] - scans[["OSEM", "RDP"]].max(axis=1)).groupby("kind", sort=False)
    means = scans.groupby("kind", sort=False).mean()
    means["auto over OSEM and RDP: mean"], means["the same: worst"] = lead.mean(), lead.min()
    return markdown(means.T.reset_index())


def no_harm(_: str) -> str:
    checks = recorded_table("no-harm").groupby("check", sort=False)["value"]
    return markdown(checks.agg(mean="mean", worst="min").reset_index())


def worst_scans(_: str) -> str:
    table = recorded_table("no-harm")
    worst = table.loc[table.groupby("check", sort=False)["value"].idxmin()]
    return markdown(worst[["check", "value", "scan"]].rename(columns={"value": "worst"}))


def detectability(_: str) -> str:
    return markdown(
        recorded_table("pet-detectability").set_index("lesions").map("{:.3f}".format).reset_index()
    )


def pet_quality(_: str) -> str:
    table = recorded_table("pet-quality")
    shown = table["method"].eq("auto") | (table["object"].eq("NEMA") & table["method"].ne("osem"))
    columns = ["object", "counts", "method", "bias", "spread", "noise", "contrast"]
    table["counts"] = table["counts"].map("{:.0e}".format).str.replace("e+0", "e")
    return markdown(table.loc[shown, [*columns, "OSEM's contrast", "ring"]].astype(str))


def benchmark(argument: str) -> str:
    """The rows of one task of ``make bench``, as "task; column; column"."""
    task, *columns = argument.split("; ")
    table = recorded_table("benchmark")
    table = table.loc[table["task"] == task, columns]
    layouts = {"seconds": "{:.3g}", "error": "{:.3f}", "peak MB": "{:.0f}", "added MB": "{:.0f}"}
    for column in table.columns.intersection(list(layouts)):
        table[column] = table[column].map(layouts[column].format, na_action="ignore")
    return markdown(table)


def coil_scores(score: str, task: str = "measured") -> pd.DataFrame:
    """One score for a task with coils. Each scan is a row, and each method a column."""
    table = recorded_table("benchmark").query("task == @task")
    wide = table.pivot_table(score, "effort", "method", sort=False)
    return wide.filter(list(COIL_METHODS)).rename(columns=COIL_METHODS).rename_axis(index="scan")


def coils(score: str) -> str:
    wide = coil_scores(score)
    if score == "seconds":
        wide["`auto` over BART"] = wide["`auto`"] / wide["BART"]
    else:
        wide["`auto` minus the best other"] = wide["`auto`"] - wide.iloc[:, :-1].max(axis=1)
    return markdown(wide.reset_index())


def unrolled_coils(_: str) -> str:
    """What the unrolled network for coils gives up in PSNR, and what it saves in time."""
    rows = recorded_table("benchmark").query(
        "task == 'measured' and method == 'recon-kit unrolled'"
    )
    psnr, seconds = (rows.set_index("effort")[score] for score in ("psnr", "seconds"))
    others, times = coil_scores("psnr"), coil_scores("seconds")
    columns = {
        "PSNR": psnr,
        "minus `auto`": psnr - others["`auto`"],
        "minus the best other program": psnr - others.drop(columns="`auto`").max(axis=1),
        "seconds": seconds,
        "time over BART's": seconds / times["BART"],
    }
    return markdown(pd.DataFrame(columns, index=others.index).reset_index())


def coil_weights(task: str) -> str:
    """The weight that each rival's search chose."""
    table = recorded_table("benchmark").query("task == @task and setting.notna()")
    wide = table.pivot_table("setting", "effort", "method", aggfunc="first", sort=False)
    wide = wide.filter(list(COIL_METHODS)).rename(columns=COIL_METHODS).rename_axis(index="scan")
    return markdown(wide.map(lambda weight: f"{float(weight):g}").reset_index())


def quiet_coils(_: str) -> str:
    return markdown(coil_scores("psnr", "quiet").reset_index())


def rivals(_: str) -> str:
    """``auto`` beside the other method with the best mean, on each kind of scan."""
    head = coil_scores("psnr").rename(columns={"`auto`": "auto"})
    cine = recorded_table("series").query("image == 'cine 3'").set_index("method")["psnr"]
    pet = pet_scans().groupby("kind").mean()
    plain = pet[["OSEM", "RDP", "auto"]]
    guided = pet[["Bowsher"]].assign(auto=pet["auto, guided"])
    scans = {
        "MRI of a measured head, 8 coils, every 4th line": head.loc["head R4"],
        "The same, a random quarter of the lines": head.loc["head random"],
        "A real cine, 6 simulated coils, an eighth of the lines": cine.filter(regex="^BART|^auto$"),
        "PET of eight people with a sarcoma": plain.loc["sarcoma"],
        "PET of a real brain": plain.loc["real brain"],
        "PET of a real body": plain.loc["real body"],
        "PET of simulated brains, with an MR guide": guided.loc["painted brain"],
    }
    rows = [
        (scan, row.drop("auto").idxmax(), row.drop("auto").max(), row["auto"])
        for scan, row in scans.items()
    ]
    return markdown(pd.DataFrame(rows, columns=["scan", "best other method", "its PSNR", "`auto`"]))


def series(_: str) -> str:
    table = recorded_table("series")
    cells = [
        f"{a:.1f} / {b:.1f} / {c:.0f}"
        for a, b, c in table[["psnr", "moving psnr", "seconds"]].values
    ]
    wide = table.assign(cell=cells).pivot_table(
        "cell", "method", "image", aggfunc="first", sort=False
    )
    return markdown(wide.reset_index())


FUNCTIONS: dict[str, Callable[[str], str]] = {
    **{function.__name__: function for function in (verdicts, frame_gains, means, commits)},
    **{function.__name__: function for function in (pet_slices, pet_means, pet_quality)},
    **{function.__name__: function for function in (benchmark, coils, coil_weights, quiet_coils)},
    **{function.__name__: function for function in (no_harm, worst_scans, detectability)},
    **{function.__name__: function for function in (defaults, rivals, series, unrolled_coils)},
}


def block(title: str) -> str:
    name, _, argument = title.partition(" ")
    if name in FUNCTIONS:
        return f"\n{FUNCTIONS[name](argument)}\n\n"
    table = recorded_table(name)
    return f"\n{markdown(table[argument.split('; ')] if argument else table)}\n\n"


def rewrite(root: Path) -> None:
    for page in (root / name for name in PAGES):
        text = BLOCK.sub(lambda at: at[1] + block(at[2]) + at[4], page.read_text("utf-8"))
        write_atomically(page, text)


if __name__ == "__main__":
    rewrite(ROOT)
