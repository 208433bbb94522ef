import shutil
import subprocess
from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.ndimage import gaussian_filter
from skimage.metrics import peak_signal_noise_ratio

import recon_kit as rk
from recon_kit import study
from recon_kit.study import runner
from recon_kit.study.benchmark import BENCHMARKS, benchmark_of
from recon_kit.study.withheld import withhold

AWKWARD = "[50%] a_b & <i>{c}</i> #1 ~^\\ $x$ λ=2×ℓ₁"


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr(runner, "local_workers", lambda: 1)


def smoothed(scan, width=1.0):
    return gaussian_filter(scan.initial(), width)


def magnitude_psnr(image, truth):
    return peak_signal_noise_ratio(abs(truth), abs(image), data_range=abs(truth).max())


def mean_error(image, truth):
    image -= truth  # in place, which must spoil no other score
    return np.abs(image).mean()


def noisy_cases(head, seeds):
    full = np.ones(head.shape)
    return [study.Case(f"{n}", head, rk.simulate_mri(head, full, 0.15, n)) for n in seeds]


def test_tune_finds_what_a_fine_grid_finds(head):
    cases = noisy_cases(head, [0])
    best = study.tune(smoothed, {"width": (0.05, 20.0)}, on=cases, trials=12)
    grid = max(
        magnitude_psnr(smoothed(cases[0].scan, w), head) for w in np.geomspace(0.05, 20, 200)
    )
    assert len(best.trials) == 12 and best.trials["psnr"].max() > grid - 0.02
    found = magnitude_psnr(smoothed(cases[0].scan, **best), head)
    assert found == pytest.approx(best.trials["psnr"].max())


@pytest.mark.parametrize(("ends", "named"), [((0.05, 20.0), []), ((3.0, 20.0), ["width"])])
def test_tune_names_a_setting_whose_best_lies_outside_its_range(head, ends, named):
    best = study.tune(smoothed, {"width": ends}, on=noisy_cases(head, [0]), trials=12)
    assert best.at_an_end == named


def test_tune_searches_numbers_integers_and_choices_and_survives_divergence(head):
    def method(scan, a, n, kind):
        if a > 0.9:
            raise FloatingPointError
        return head + 0.01 * (0.1 + abs(a - 0.3) + abs(n - 7) / 10 + (kind != "right"))

    ranges = {"a": (0, 1), "n": (1, 9), "kind": ["wrong", "right"]}
    best = study.tune(method, ranges, on=noisy_cases(head, [1]), trials=40)
    assert (best["n"], best["kind"]) == (7, "right") and best["a"] == pytest.approx(0.3, abs=0.1)
    assert len(best.trials) == 40 and not best.trials.duplicated([*ranges]).any()


@pytest.mark.parametrize("name", BENCHMARKS)
def test_tune_sees_no_test_case_and_compare_sees_only_those(name):
    seen = []

    def method(scan, width=1):
        if isinstance(scan, list):  # the frames of a series
            return [method(frame, width) for frame in scan]
        seen.append(scan.data.tobytes())
        return smoothed(scan, width)

    study.tune(method, {"width": (0.3, 2.0)}, on=name, profile="quick", trials=2)
    in_tuning, seen[:] = set(seen), []
    table = study.compare({"mine": method}, on=name, profile="quick", baselines=False)
    assert in_tuning and seen and not in_tuning & set(seen) and "stand-ins" in repr(table)


@pytest.mark.parametrize("name", ["wu2024-mri", "wu2024-pet", "ding2020", "liu2018"])
def test_a_recorded_baseline_is_what_its_method_gives_today(public_data, name):
    benchmark = benchmark_of(name, "paper")
    label, method = next(iter(benchmark.baselines.items()))
    cases = [case for group in benchmark.cases("paper", "test").values() for case in group]
    recorded = benchmark.recorded().set_index(["image", "method"])
    assert {(case.name, benchmark.reference) for case in cases} <= set(recorded.index)
    found = benchmark.score(
        study.run_cases(cases[-1:], {label: method}).popitem()[1].image, cases[-1]
    )
    for metric, value in found.items():
        assert value == pytest.approx(recorded.loc[(cases[-1].name, label), metric], abs=0.01)


@pytest.mark.parametrize("unit", [1e-6, 0.3, 1.4, 4000])
@pytest.mark.parametrize("phase", [1, -1, np.exp(1j * np.linspace(0, 6, 64))])
def test_a_users_scores_are_the_same_in_any_units_and_phase(head, unit, phase):
    blurred = 1.3 * gaussian_filter(head, 1)  # Its highest values are above the truth's.

    def table(unit, phase):
        case = study.Case("", unit * head, rk.simulate_mri(unit * head, head >= 0))
        return study.compare({"mine": lambda scan: unit * phase * blurred}, on=[case])

    found, plain = table(unit, phase), table(1, 1)
    assert found.summary["psnr"].item() == pytest.approx(magnitude_psnr(blurred, head), abs=1e-4)
    assert found.summary["ssim"].item() == pytest.approx(plain.summary["ssim"].item(), abs=1e-5)
    assert "compare magnitudes" in repr(found)


def test_a_papers_table_keeps_the_papers_metric():
    table = study.compare({"mine": smoothed}, on="wu2024-mri", profile="quick", baselines=False)
    expected = [rk.psnr(smoothed(scan), truth, peak=1) for _, truth, scan in table.cases]
    assert table.scores["psnr"].tolist() == pytest.approx(expected) and "real part" in repr(table)


def test_score_cases_takes_the_magnitude_of_a_scan_with_phase(head):
    case = study.Case("", head, rk.simulate_mri(head * np.exp(2j), head >= 0))
    table, results = study.score_cases([case], {"": "zero-filled"})
    assert min(table["psnr"].item(), results["", ""].history["psnr"].item()) > 80


@pytest.mark.parametrize("own", [False, True])
def test_the_figure_shows_the_tables_numbers_in_the_chosen_window(head, own):
    case = study.Case("", 3e-4 * head, rk.simulate_mri(3e-4 * head, head >= 0, 3e-5))
    metrics = {"error": (mean_error, "lower")} if own else None
    table = study.compare({"mine": smoothed}, on=[case], metrics=metrics)
    truth, _, mine, *_ = table.figure(limits=(1e-5, 2e-4)).axes
    numbers = [word for word in mine.get_title().split() if word[0].isdigit()]
    assert len(numbers) == 2 - own and all(number in repr(table) for number in numbers)
    assert truth.images[0].get_clim() == mine.images[0].get_clim() == (1e-5, 2e-4)


def test_a_users_metrics_decide_the_tuning_and_the_table(head):
    cases = {"validation": noisy_cases(head, [50]), "test": noisy_cases(head, [51])}
    metrics = {"<i>error": (mean_error, "lower"), "mean": (lambda x, _: x.mean(), "higher")}
    widths = [0.01, 1.0, 9.0]
    assert study.tune(smoothed, {"width": widths}, on=cases, metrics=metrics) == {"width": 1.0}
    table = study.compare({"raw": "zero-filled", "mine": smoothed}, on=cases, metrics=metrics)
    image = smoothed(cases["test"][0].scan)
    error, mine = np.abs(image - head).mean(), table.summary.iloc[1]
    assert (mine["<i>error"], mine["mean"]) == pytest.approx((error, image.mean()))
    assert f"<b>{error:#.4g}</b>" in table._repr_html_() and "<i>" not in table._repr_html_()


def test_each_person_counts_once(head):
    errors = {"ann 1": 0.01, "ann 2": 0.02, "ann 3": 0.03, "bob 1": 0.1, "eve 1": 0.06}
    cases = [study.Case(k, head + e, rk.simulate_mri(head, head >= 0)) for k, e in errors.items()]
    methods = {"bright": lambda scan: head + 0.2, "exact": "zero-filled"}
    options = {"metrics": {"error": (mean_error, "lower")}, "people": lambda name: name[:3]}
    table = study.compare(methods, on=cases, **options)
    by_person, exact = np.array([0.02, 0.1, 0.06]), table.summary.iloc[1]
    interval = stats.ttest_rel(by_person, 0.2 - by_person).confidence_interval()
    assert exact["error"] == pytest.approx(0.06, rel=1e-4) and "over people" in repr(table)
    assert (exact["low"], exact["high"]) == pytest.approx(tuple(interval), rel=1e-4)
    with pytest.warns(UserWarning, match="same people"):
        study.compare(methods, on={"validation": cases[:1], "test": cases[1:]}, **options)


@pytest.mark.parametrize("source", ["image", "denoiser", "metric"])
def test_a_trial_with_nan_loses(head, source):
    def method(scan, gain):
        factor = np.nan if gain > 0.7 and source != "metric" else 1
        if source == "denoiser":
            return gain * rk.denoise(head, 0.1, lambda image, _: factor * image)
        return gain * factor * head

    metrics = {
        "peak": (lambda x, truth: x.max() if x.max() < 0.7 * truth.max() else np.nan, "higher")
    }
    options = {"on": noisy_cases(head, [60]), "metrics": metrics if source == "metric" else None}
    best = study.tune(method, {"gain": [0.9, 0.3, 0.8, 0.6, 1.0]}, **options)
    assert best == {"gain": 0.6} and best.trials.iloc[:, 1].isna().sum() == 3
    with pytest.raises(FloatingPointError, match="NaN"):
        study.tune(method, {"gain": [0.8, 0.9]}, **options)


def test_the_interval_is_the_paired_t_interval(head):
    table = study.compare(
        {"raw": "zero-filled", "mine": smoothed}, on=noisy_cases(head, range(10, 15))
    )
    by_method = table.scores.groupby("method")["psnr"]
    expected = stats.ttest_rel(*map(by_method.get_group, ("mine", "raw"))).confidence_interval()
    mine = table.summary.set_index("method").loc["mine"]
    assert (mine["low"], mine["high"]) == pytest.approx(tuple(expected)) and mine["seconds"] > 0


def test_comparing_on_the_cases_that_were_tuned_on_is_labelled(head):
    cases = noisy_cases(head, [20])
    study.tune(smoothed, {"width": (0.5, 2.0)}, on=cases, trials=2)
    with pytest.warns(UserWarning, match="tuned on these same cases"):
        assert "tuned on these same" in study.compare({"mine": smoothed}, on=cases).to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_labels_stay_text(head, tmp_path):
    methods = {AWKWARD: smoothed, "raw": "zero-filled"}
    table = study.compare(methods, on=noisy_cases(head, [30, 31]))
    latex = table.to_latex(tmp_path / "table.tex", caption=AWKWARD)
    best, other = (f"{value:.2f}" for value in table.summary["psnr"])
    assert rf"\textbf{{{best}}}" in latex and rf"\textbf{{{other}}}" not in latex
    assert "<i>" not in table._repr_html_() and f"<b>{best}</b>" in table._repr_html_()
    formula = r"With $\lambda = 2$.\label{mine}"
    assert formula in table.to_latex(tmp_path / "raw.tex", formula, escape=False)
    table.figure(tmp_path / "figure.pdf")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{graphicx}\begin{document}\input{table}\input{raw}"
        r"\includegraphics[width=\textwidth]{figure}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-800:]


def spokes(image):
    k = np.linspace(-0.5, 0.49, 96)[:, None] * np.exp(1j * np.arange(40) * np.pi / 40)
    points = np.stack([k.real, k.imag], -1)
    samples = rk.NonCartesianScan(np.ones(k.shape), points, image.shape).forward(image)
    return rk.NonCartesianScan(samples, points, image.shape)


@pytest.mark.parametrize("kind", ["one coil", "coils", "spokes", "pet"])
def test_withheld_data_rank_methods_as_the_truth_does(head, kind):
    mask = rk.cartesian_mask(head.shape, 2, centre=0.25)
    scan = {
        "one coil": lambda: rk.simulate_mri(head, mask, 0.005),
        "coils": lambda: rk.MRIScan(rk.simulate_mri(head, mask, 0.005, coils=4).data),
        "spokes": lambda: spokes(head),
        "pet": lambda: rk.simulate_pet(head, counts=1e6, background=3),
    }[kind]()
    methods = {"blurred": partial(smoothed, width=2), "tv": "tv"}
    table = study.compare(methods, on=[scan])
    assert table.summary["difference"].iloc[1] < 0 and table.figure().png()
    rest, score = withhold(scan)
    assert np.abs(rest.data).sum() < 0.995 * np.abs(scan.data).sum()
    if kind == "pet":  # the true image has a deviance of about 1 for each ray
        assert score(head)["withheld deviance"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("coils", [None, 4])
def test_withheld_data_score_any_smooth_phase_alike(head, coils):
    down, across = np.mgrid[-1:1:64j, -1:1:64j]
    truth = head * np.exp(1j * (2 * down + across**2))
    mask = rk.cartesian_mask(head.shape, 2, centre=0.25)
    scan = rk.simulate_mri(truth, mask, 0.003, coils=coils)
    _, score = withhold(scan)
    images = truth, -1j * truth, head, truth * np.exp(2j * across), gaussian_filter(head, 1)
    *errors, blurred = (score(image)["withheld error"] for image in images)
    assert errors == pytest.approx([errors[0]] * 4, abs=0.01) and max(errors) < blurred / 4


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda c: study.compare({"a": "tv"}, on="wu"), "Unknown benchmark 'wu'.*wu2024-pet"),
        (lambda c: study.compare({"a": "tv"}, on=c, reference="b"), "reference 'b'"),
        (lambda c: study.compare({"a": "tv"}, on=c + c), "different name"),
        (lambda c: study.compare({"a": "tv"}, on=[*c, c[0].scan]), "different ways"),
        (lambda c: study.compare({"a": "tv"}, on=[c[0].truth]), "Item 1 is a ndarray"),
        (lambda c: study.compare({"a": "tv"}, on=c, metrics={"e": mean_error}), '"lower"'),
        (lambda c: study.compare({"a": "tv"}, on=c, metrics={"low": (max, "lower")}), "Rename"),
        (lambda c: study.compare({"a": "tv"}, on=c, people={"41": "ann"}), "no person.*'40'"),
        (lambda c: study.compare({"a": "tv"}, on=c[0]._replace(truth=[[0]])), "all zero"),
        (lambda c: study.compare(["tv"], on=c), "by label"),
        (lambda c: study.tune("tv", {"weight": (1, 0.1)}, on=c), "range of weight"),
        (lambda c: study.tune("tv", {"weight": ("a", "b")}, on=c), "range of weight"),
        (lambda c: study.tune("tv", {"wait": (0.1, 1)}, on=c), "no option 'wait'"),
        (lambda c: study.tune("tv", {"weight": (0.1, 1)}, on={"test": c}), "no 'validation'"),
    ],
)
def test_bad_input_names_the_cause(head, call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(noisy_cases(head, [40]))
