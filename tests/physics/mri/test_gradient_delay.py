import numpy as np
import pytest

import recon_kit as rk
from recon_kit.physics.mri.corrections import gradient_shifts


def radial(image, rng, delay, count=60, start=-48):
    """Exact Fourier sums on spokes that are shifted by ``delay`` cycles per image."""
    angles = 1.9416 * np.arange(count)
    normals = np.stack([np.cos(angles), np.sin(angles)], -1)[:, None]
    nominal, shifts = np.arange(start, 48)[:, None] / 96 * normals, normals @ delay / 64
    phases = np.moveaxis(nominal + shifts, -1, 0)[..., None] * (np.arange(64) - 32)
    down, across = np.exp(-2j * np.pi * phases)
    samples = ((down @ image) * across).sum(-1) / 64
    return samples + rng.normal(0, 0.003, (*samples.shape, 2)) @ [1, 1j], nominal, shifts


@pytest.mark.parametrize("seed", range(6))
def test_the_delay_is_found_however_the_spokes_are_stored(head, seed):
    rng = np.random.default_rng(seed)
    delay = rng.uniform(-2, 2) * np.eye(2) + np.diag([rng.normal(0, 0.2), 0]) + rng.normal(0, 0.05)
    samples, nominal, shifts = radial(head, rng, delay, count=int(rng.integers(15, 100)))
    order = [lambda x: x, lambda x: x.swapaxes(0, 1), np.concatenate][seed % 3]
    found = gradient_shifts(order(samples), order(nominal), head.shape)
    np.testing.assert_allclose(64 * found, 64 * order(shifts + 0 * nominal), atol=0.02)


@pytest.mark.parametrize(("count", "start", "side"), [(9, -48, 64), (60, 0, 64), (60, -48, 32)])
def test_spokes_without_a_delay_are_left_alone(head, rng, count, start, side):
    samples, nominal, _ = radial(head, rng, np.zeros((2, 2)), count, start)
    assert not gradient_shifts(samples, nominal, (side, side)).any()


def test_the_image_is_as_good_as_without_a_delay(head, rng):
    scans = [
        rk.NonCartesianScan(*radial(head, rng, np.diag(delay))[:2], head.shape)
        for delay in ([0, 0], [0.6, 0.4])
    ]
    exact, late = (rk.psnr(abs(scan.initial()), head) for scan in scans)
    assert late > exact - 0.5 and "0.60 cycles" in scans[1].describe()["delay"]
