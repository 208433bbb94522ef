"""What solvers rely on, for every scan, and for the one that docs/recipes.md adds."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import recon_kit as rk
from recon_kit.data.public import resized
from recon_kit.methods.registry import METHODS
from recon_kit.physics.scan import stack
from recon_kit.study import Case
from recon_kit.study.cache import content_of

TRUTH = resized(rk.example_image(), (40, 32))
MASK = rk.cartesian_mask(TRUTH.shape, 1.6, centre=0.4)


def huber_scan():
    page = (Path(__file__).parents[2] / "docs/recipes.md").read_text(encoding="utf-8")
    (code,) = [each for each in re.findall(r"```python\n(.*?)```", page, re.S) if "rk.Scan" in each]
    exec(code.split("\ntruth =")[0], names := {})
    return names["HuberScan"](
        TRUTH + 0.06 * np.random.default_rng(0).standard_t(3, TRUTH.shape), 0.08
    )


def spokes(coils):
    k = np.linspace(-0.5, 0.5, 48, endpoint=False)[:, None] * np.exp(
        1j * np.arange(20) * np.pi / 20
    )
    points = np.stack([k.real, k.imag], -1)
    maps = rk.simulate_mri(TRUTH, MASK, coils=coils).sensitivities
    blank = rk.NonCartesianScan(np.ones((coils, *k.shape)), points, TRUTH.shape, sensitivities=maps)
    samples = blank.forward(TRUTH) + np.random.default_rng(0).normal(0, 0.02, blank.data.shape)
    return rk.NonCartesianScan(samples, points, TRUTH.shape)


def blurred():
    def blur(image):
        return 5 * (image + np.roll(image, 1, 0) + np.roll(image, -1, 0))

    noise = np.random.default_rng(0).normal(0, 0.5, TRUTH.shape)
    return rk.OperatorScan(blur(TRUTH) + noise, blur, blur, 0.5)


def magnitude():
    return np.abs(rk.simulate_mri(TRUTH + 0j, np.ones(TRUTH.shape), 0.08).initial())


SCANS = {
    "real": lambda: rk.simulate_mri(TRUTH, MASK, 0.05),
    "complex": lambda: rk.simulate_mri(TRUTH + 0j, MASK, 0.05),
    "given maps": lambda: rk.simulate_mri(TRUTH + 0j, MASK, 0.05, coils=4),
    "estimated maps": lambda: rk.MRIScan(rk.simulate_mri(TRUTH, MASK, 0.05, coils=4).data),
    "spokes": lambda: spokes(4),
    "operator": blurred,
    "pet": lambda: rk.simulate_pet(TRUTH, counts=1e5, background=2, psf=1),
    "rician": lambda: rk.RicianScan(magnitude(), 0.08),
    "recipe": huber_scan,
}


@pytest.fixture(params=SCANS, scope="module")
def scan(request):
    return SCANS[request.param]()


def error(image):
    return np.linalg.norm(np.abs(np.asarray(image)) - TRUTH)


def test_forward_and_adjoint_are_adjoint(scan, rng):
    image = rng.normal(size=scan.shape)
    data = scan.forward(image) + rng.normal(size=scan.data.shape)
    left, right = np.vdot(scan.forward(image), data), np.vdot(image, scan.adjoint(data))
    assert left.real == pytest.approx(right.real, rel=1e-3)


def test_no_nearby_image_beats_the_prox(scan):
    batch, generator = stack([scan]), torch.Generator().manual_seed(0)
    anchor = batch.first_image() + 0.2
    weight = 0.5 * getattr(batch.operator, "largest", 1) ** 2

    def value(image):
        return float(batch.cost(image) + weight / 2 * (image - anchor).abs().square().sum())

    best = batch.prox(anchor, weight)
    assert value(best) < value(anchor)
    for _ in range(5):
        step = 0.02 * best.abs() * torch.randn(best.shape, generator=generator)
        assert value(best) <= min(value(best + step), value(best - step)) + 1e-5


@pytest.mark.parametrize("call", ["forward", "adjoint", "cost", "prox"])
def test_gradients_agree_with_finite_differences_in_a_batch(scan, call):
    generator = torch.Generator().manual_seed(0)
    first = torch.as_tensor(scan.initial())
    point = scan.measured if call == "adjoint" else first + 0.1
    point = torch.stack([point, 0.7 * point])
    direction = point.abs() * torch.randn(point.shape, dtype=point.dtype, generator=generator)
    function = {"prox": lambda anchor: scan.prox(anchor, 30.0)}.get(call, getattr(scan, call))

    def loss(values):
        return function(values).abs().double().square().sum()

    (gradient,) = torch.autograd.grad(loss(point.requires_grad_()), point)
    assert gradient.isfinite().all() and function(point).shape[0] == 2
    point, step = point.detach(), 3e-3 * (direction + point.detach())
    expected = (loss(point + step) - loss(point - step)) / 2
    assert (gradient.conj() * step).real.sum() == pytest.approx(expected.item(), rel=0.02)


@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_pet_gradients_are_finite_with_empty_bins_and_unseen_pixels(weight):
    scan = rk.simulate_pet(TRUTH, counts=300, angles=2, offsets=9)
    image = torch.tensor(TRUTH * (TRUTH > 0.2), requires_grad=True)
    (scan.cost(image + 0.01) + scan.prox(image, weight, passes=20).sum()).backward()
    assert image.grad.isfinite().all() and image.grad.any()


@pytest.mark.parametrize("method", ["auto", "pam", "tv"])
def test_a_results_settings_give_the_same_image_again(scan, method):
    result = rk.reconstruct(scan, method, **{} if method == "auto" else {"iterations": 3})
    chosen = {"auto": set(), "tv": {"weight"}}.get(method, {"mu", "level", "momentum"})
    assert chosen | {"peak", "solver", "network", "noise"} <= result.settings.keys()
    again = rk.reconstruct(scan, method, **result.settings)
    # Rounding moves a few coefficients across the frame's hard threshold.
    assert np.linalg.norm(again.image - result.image) < 5e-3 * np.linalg.norm(result.image)


def test_rescaling_changes_only_the_units(scan):
    batch, peak = stack([scan, scan]), torch.tensor([2.0, 0.01])[:, None, None]
    assert batch.peak().shape == batch.noise_level().shape == (2, 1, 1)
    scaled = batch.rescaled(peak)
    torch.testing.assert_close(scaled.first_image() * peak, batch.first_image(), atol=5e-3, rtol=0)
    torch.testing.assert_close(scaled.noise_level() * peak, batch.noise_level(), atol=0, rtol=1e-3)
    torch.testing.assert_close(scaled.peak() * peak, batch.peak(), atol=0, rtol=1e-2)


@pytest.mark.parametrize("method", ["auto", "pam", "ddtf", "tv"])
def test_the_general_methods_improve_on_the_first_image(scan, method):
    first, second = rk.reconstruct([scan, scan], method)
    assert first.image.shape == scan.shape and np.iscomplexobj(first.image) != scan.real
    # The recipe's first image is a median filter, which is a good method in itself.
    start = scan.data if type(scan).__name__ == "HuberScan" else scan.initial()
    assert max(error(first.image), error(second.image)) < 0.97 * error(start)


def test_it_describes_itself_and_its_key_outlasts_its_use(scan):
    assert scan.describe()["size"] == "40×32" and type(scan).__name__ in repr(scan)
    if isinstance(scan, rk.OperatorScan):
        with pytest.raises(ValueError, match="functions are code"):
            scan.arguments()
        return
    again = type(scan)(**scan.arguments())
    jobs = [(Case("", TRUTH, each), {"method": "tv"}) for each in (again, scan)]
    before = content_of(*jobs[0])
    assert (before is None) == (type(scan).__name__ == "HuberScan")  # a user's code has no name
    np.testing.assert_allclose(again.initial(), scan.initial(), atol=1e-5)
    assert before == content_of(*jobs[0]) == content_of(*jobs[1])


def test_a_scan_that_is_code_is_not_saved(tmp_path):
    with pytest.raises(ValueError, match="likelihood is code"):
        rk.save(tmp_path / "scan.npz", huber_scan())


def test_pnp_admm_takes_coils_of_any_strength():
    scan = SCANS["given maps"]()
    shading = np.linspace(1, 6, 32)
    shaded = rk.simulate_mri(TRUTH * shading + 0j, MASK, 0.05, coils=4).data
    for each in (scan, rk.MRIScan(shaded, sensitivities=scan.sensitivities * shading)):
        assert error(rk.reconstruct(each, "pnp-admm").image) < 0.9 * error(each.initial())


def test_help_lists_every_method():
    assert set(METHODS) <= set(re.findall(r"[\w-]+", rk.reconstruct.__doc__))
    assert all(getattr(rk, name).__doc__ for name in rk.__all__)
