from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize

import recon_kit as rk
from benchmarks.choi_peer import small_case
from recon_kit.papers import choi2018
from recon_kit.papers.choi2018.joint import (
    PLAIN_LAMBDA,
    RULES,
    framelet_bregman,
    parallel_level_sets,
)
from recon_kit.priors.frames import analyse, joint_threshold, spline_filters
from recon_kit.report.claims import CLAIMS
from recon_kit.report.collect import table_of_claims
from recon_kit.study import recorded_table


@pytest.fixture(scope="module")
def case():
    images = choi2018.simulated_images(side=64)
    return choi2018.joint_case("", images["PET"], images["T2"], "radial")


def gains(results, scans, truths):
    trios = zip(results, scans, truths, strict=True)
    return np.array([rk.psnr(r.image, x) - rk.psnr(scan.initial(), x) for r, scan, x in trios])


def test_the_joint_threshold_is_the_best_of_all_supports(rng):
    U, mu, lam = rng.normal(size=(2, 3, 2, 2)), np.array([0.4, 1.7])[:, None, None, None], 0.6

    def value(V):
        return (mu / 2 * (V - U) ** 2).sum() + lam * V[:, 1:].any(0).sum()

    supports = (np.reshape([1] * 4 + list(bits), (3, 2, 2)) for bits in product((0, 1), repeat=8))
    found = joint_threshold(torch.tensor(U), torch.tensor(np.sqrt(2 * lam / mu))).numpy()
    assert value(found) == pytest.approx(min(value(U * support) for support in supports))


@pytest.mark.parametrize("coupling", [None, 0, 1])
def test_split_bregman_reaches_the_minimum(rng, coupling):
    noisy, filters = torch.tensor(rng.normal(size=(2, 5, 5))), spline_filters(4).double()

    def value(u):
        energy = analyse(u, filters)[:, 1:].square()
        groups = {None: energy, 0: energy.sum(1), 1: energy.sum((0, 1))}
        lengths = (groups[coupling] + 1e-12).sqrt()
        return (u - noisy).square().sum() / 2 + 0.1 * lengths.sum()

    def with_slope(flat):
        u = torch.tensor(flat.reshape(2, 5, 5), requires_grad=True)
        return value(u).item(), torch.autograd.grad(value(u), u)[0].numpy().ravel()

    tenth = torch.full((2, 1, 1), 0.1)
    images = framelet_bregman(
        noisy, lambda a, w, _: (noisy + w * a) / (1 + w), tenth, tenth / 2, coupling
    )
    found = [next(images) for _ in range(300)][-1]
    best = minimize(with_slope, noisy.ravel().numpy(), jac=True, method="L-BFGS-B").fun
    assert value(found).item() == pytest.approx(best, rel=1e-3)


def test_parallel_edges_cost_nothing(rng):
    u = torch.tensor(rng.normal(size=(6, 6)))
    assert parallel_level_sets(torch.stack([u, -3 * u]), 1, 0).item() == pytest.approx(36)
    assert parallel_level_sets(torch.stack([u, u.T]), 1, 0) > 50


def test_qpls_has_the_general_form_of_ehrhardt_and_arridge(rng):
    """It is φ(ψ(|a|·|b|) − ψ(|⟨a, b⟩|)) with smoothed norms, ψ(s) = s² and φ(s) = √(1 + s)."""
    images, beta = rng.normal(size=(2, 6, 6)), 1.6
    a, b = (np.stack([np.roll(u, -1, axis) - u for axis in (0, 1)]) for u in images)
    lengths = np.hypot(np.hypot(*a), beta) * np.hypot(np.hypot(*b), beta)
    inner = np.hypot((a * b).sum(0), beta**2)
    expected = np.sqrt(1 + lengths**2 - inner**2).sum()
    assert parallel_level_sets(torch.tensor(images), 1, beta).item() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["jstf", "jsddtf"])
def test_plain_pam_never_raises_the_objective_and_its_steps_shrink(case, method):
    history = rk.reconstruct_joint(*case.scan, method, plain=True, iterations=80)[0].history
    assert history["objective"].pct_change().max() < 1e-6
    assert history["objective"].iloc[-1] < 0.95 * history["objective"].iloc[0]
    assert history["change"].iloc[-1] < history["change"].iloc[1] / 3


@pytest.mark.parametrize("method", RULES)
def test_each_method_improves_both_images_in_any_units(case, method):
    pet, mri = case.scan
    scans = pet, rk.MRIScan(2000 * mri.data, mri.mask, real=True)
    first, second = rk.reconstruct_joint(*scans, method)
    scores = [
        rk.psnr(first.image, case.truth[:, :64]),
        rk.psnr(second.image / 2000, case.truth[:, 64:]),
    ]
    before = [
        rk.psnr(scan.initial(), x)
        for scan, x in zip(case.scan, np.hsplit(case.truth, 2), strict=True)
    ]
    assert (np.subtract(scores, before) > 1).all()


def test_only_coupling_lets_one_scan_affect_the_other(case):
    pet, mri = case.scan
    other = rk.simulate_mri(case.truth[::-1, 64:].T, mri.mask, 0.05)
    for coupling in (0, 1):
        right, wrong = (
            rk.reconstruct_joint(pet, m, coupling=coupling)[0].image for m in (mri, other)
        )
        assert np.allclose(right, wrong, atol=1e-5) == (coupling == 0)
    assert rk.psnr(right, case.truth[:, :64]) > rk.psnr(wrong, case.truth[:, :64])


@pytest.mark.parametrize("coils", [None, 4])
def test_an_mr_image_with_phase_stays_complex(case, coils):
    truths = case.truth[:, :64], case.truth[:, 64:] * np.exp(2j * np.linspace(0, 1, 64))
    scans = case.scan[0], rk.simulate_mri(truths[1], case.scan[1].mask, 0.02, coils=coils)
    results = rk.reconstruct_joint(*scans)
    assert results[1].image.dtype == np.complex64 and (gains(results, scans, truths) > 1).all()


def test_bad_input_names_the_cause(case):
    pet, mri = case.scan
    small = rk.MRIScan(np.ones((8, 8)))
    causes = {"same kind": (pet, pet), "PET scan first": (mri, pet), "share their": (pet, small)}
    for cause, arguments in (causes | {"Unknown joint method": (pet, mri, "pam")}).items():
        with pytest.raises(ValueError, match=cause):
            rk.reconstruct_joint(*arguments)
    with pytest.raises(ValueError, match="from 0 to 1"):
        rk.reconstruct_joint(pet, mri, coupling=2)


@pytest.mark.parametrize("method", ["jstf", "jsddtf", "janal"])
def test_a_fully_sampled_noisy_scan_is_denoised_about_as_well_as_by_tv(case, method):
    truth = choi2018.halves(case.truth)["MRI"]
    scan = rk.simulate_mri(truth, np.ones(truth.shape), noise=0.08)
    _, joint = rk.reconstruct_joint(case.scan[0], scan, method)
    assert rk.psnr(joint.image, truth) > rk.psnr(rk.reconstruct(scan, "tv").image, truth) - 0.5


def test_factors_replace_those_of_the_method():
    images = choi2018.simulated_images(side=32)
    scans = choi2018.joint_case("", images["PET"], images["T1"], "radial").scan

    def run(**options):
        return rk.reconstruct_joint(*scans, "analysis", iterations=4, **options)[0].image

    doubled = {"pet_weight": 2 * RULES["analysis"].pet_weight}
    np.testing.assert_array_equal(run(factors=doubled), run(smoothing=2))
    assert not np.allclose(run(factors=doubled), run())
    with pytest.raises(ValueError, match="Unknown factor 'weight'"):
        run(factors={"weight": 1})


@pytest.fixture(scope="module")
def high_dose():
    images = choi2018.simulated_images(side=64)
    sharp = np.round(3 * images["PET"]) / 3
    return choi2018.joint_case("", sharp, images["T2"], "radial", scale=80_000)


def scores(case, method, **options):
    results = rk.reconstruct_joint(*case.scan, method, **options)
    truths = choi2018.halves(case.truth).values()
    return np.array([rk.psnr(r.image, x) for r, x in zip(results, truths, strict=True)])


@pytest.mark.parametrize("method", ["analysis", "qpls"])
def test_a_rival_has_converged_at_a_high_dose(high_dose, method):
    by_default, at_length = scores(high_dose, method), scores(high_dose, method, iterations=300)
    assert by_default == pytest.approx(at_length, abs=0.1)


def test_a_nearly_exact_pet_scan_helps_the_mr_image(high_dose):
    assert scores(high_dose, "jsddtf")[1] > scores(high_dose, "ddtf")[1] + 0.2


@pytest.mark.parametrize("method", ["JSTF", "JAnal"])
def test_plain_mode_scores_as_the_released_code_did(method):
    rows = recorded_table("choi2018-released-code").query("method == @method")
    theirs = rows[rows["their tolerance"] == rows["their tolerance"].min()]["their psnr"]
    ours = scores(small_case(), method.lower(), plain=True, bound=1)
    assert ours == pytest.approx(theirs.to_numpy(), abs=0.1)


@pytest.fixture(scope="module")
def printed():
    images = choi2018.simulated_images(side=32)
    return choi2018.printed_case("", images["PET"], images["T1"], "radial")


@pytest.mark.parametrize("method", PLAIN_LAMBDA)
def test_plain_mode_keeps_its_bound_and_says_whether_it_converged(printed, method):
    def run(**options):
        return rk.reconstruct_joint(*printed.scan, method, plain=True, bound=0.5, **options)

    assert not run(iterations=3)[0].history["converged"].iloc[-1]
    for result in run():
        assert result.history["converged"].iloc[-1]
        assert result.image.min() >= 0 and result.image.max() == pytest.approx(0.5)


@pytest.mark.parametrize("method", ["analysis", "ddtf"])
def test_a_separate_model_has_a_lambda_for_each_scan(printed, method):
    (pet, mri), (same_pet, other_mri) = (
        rk.reconstruct_joint(*printed.scan, method, plain=True, lam=lam, iterations=5)
        for lam in (1e-3, (1e-3, 1e-2))
    )
    assert np.array_equal(pet.image, same_pet.image)
    assert not np.allclose(mri.image, other_mri.image, atol=1e-3)


def test_bad_settings_of_plain_mode_name_the_cause(printed):
    pet, mri = printed.scan
    for cause, options in {
        "bound needs plain": {"bound": 1},
        "bound must": {"plain": True, "bound": 0},
        "lam must": {"plain": True, "lam": (1e-3, 1e-3)},
        "Plain mode is for": {"plain": True, "method": "jsddtf-mwcnn"},
    }.items():
        with pytest.raises((ValueError, TypeError), match=cause):
            rk.reconstruct_joint(pet, mri, **options)
    with pytest.raises(ValueError, match="real MR image"):
        rk.reconstruct_joint(pet, rk.MRIScan(mri.data, mri.mask, real=False), plain=True, bound=1)


@pytest.mark.parametrize(("method", "best"), [("ddtf", (4, 0.5)), ("jstf", 2)])
def test_the_search_brackets_each_best_lambda(printed, method, best, monkeypatch):
    def run_cases(_, methods):
        """PET's error is least at λ = 4, and MRI's at 0.5 if it has its own λ, or else at 1."""
        lams = np.broadcast_to(methods[""]["lam"], 2)
        errors = 0.01 * np.exp(np.log(lams / (4, 0.5 if method == "ddtf" else 1)) ** 2 / 4)
        image = printed.truth + np.repeat(errors, 32) * np.sign(0.5 - printed.truth)
        return {"": rk.Result(image, pd.DataFrame({"converged": [True]}), method)}

    monkeypatch.setattr(choi2018.experiments, "run_cases", run_cases)
    found, trials = choi2018.search_lambda({"method": method}, printed, 4, 1)
    assert found == best and len(trials) == 8 and trials["chosen"].sum() == 2
    for _, rows in trials.groupby("modality"):
        assert rows["lam"].min() < rows.loc[rows["chosen"], "lam"].item() < rows["lam"].max()


@pytest.mark.parametrize(
    ("tuned", "converged", "gap", "verdict"),
    [
        ({}, True, 0, "same direction on our data"),
        ({}, True, 0.3, "same direction on our data and solver"),
        ({}, False, 0, "undecided: DDTF converged in only 0% of its runs"),
        ({"lam": 4}, True, 0, "undecided: a tuned value is at an end of its range (DDTF's λ)"),
        ({"lam": 1}, True, 0, "undecided: a tuned value is at an end of its range (DDTF's λ)"),
        ({"trials": 3}, True, 0, "undecided: the numbers of trials differ (4, 3)"),
    ],
)
def test_a_verdict_follows_the_recorded_runs(tmp_path, tuned, converged, gap, verdict):
    search = {"images": "heads", "modality": "PET", "lam": 2, "lowest": 1, "highest": 4}
    search |= {"trials": 4}
    arms = {"JSDDTF": (30.44, True), "DDTF": (30, converged), "Initial": (20, None)}
    tables = {
        "tuning": [search | {"method": "JSDDTF"}, search | {"method": "DDTF"} | tuned],
        "images": [
            {"person": n, "image": n, "modality": "PET", "method": method}
            | {"psnr": psnr, "converged": has_converged}
            for n in range(3)
            for method, (psnr, has_converged) in arms.items()
        ],
        "released-code": [{"their tolerance": 1e-6, "their psnr": 30, "our psnr": 30 + gap}],
    }
    for name, rows in tables.items():
        pd.DataFrame(rows).to_csv(tmp_path / f"choi2018-{name}.csv", index=False)
    claims = [claim for claim in CLAIMS if claim.claim == "PET: JSDDTF beats DDTF"]
    assert table_of_claims(claims, tmp_path.iterdir())["verdict"].item() == verdict
