import recon_kit as rk
from recon_kit.study import measured_pet_scan


def test_the_gaps_hold_no_counts_and_the_geometry_explains_the_rest(public_data):
    scan = measured_pet_scan()
    assert scan.data.sum() == scan.data[scan.factors > 0].sum() == 218_881
    assert 0.95 < rk.reconstruct(scan, "osem").misfit < 1.05
