"""Replace the images in an .npz file by STIR's sinograms of them. It runs in STIR's environment.

Each is (bins, angles), with a bin for each pixel and 128 angles over half a turn.
"""

import sys

import numpy as np
import stir
import stirextra

given = dict(np.load(sys.argv[1]))
pixel, side, views = float(given["pixel_size"]), len(given["mu"]), 128
stir.Verbosity.set(0)
scanner = stir.Scanner.get_scanner_from_name("ECAT 931")
scanner.set_num_rings(1)
scanner.set_default_bin_size(pixel)
scanner.set_intrinsic_azimuthal_tilt(0)
geometry = stir.ProjDataInfo.construct_proj_data_info(scanner, 1, 0, 256, side, True)
exam = stir.ExamInfo()


def line_integrals(values):
    """In pixels."""
    sizes = stir.IntCartesianCoordinate3D(1, side, side)
    image = stir.FloatVoxelsOnCartesianGrid(
        geometry, 1, stir.FloatCartesianCoordinate3D(0, 0, 0), sizes
    )
    image.fill(values[None].astype(float).flat)
    matrix = stir.ProjMatrixByBinUsingRayTracing()
    matrix.set_restrict_to_cylindrical_FOV(False)
    projector = stir.ForwardProjectorByBinUsingProjMatrixByBin(matrix)
    projector.set_up(geometry, image)
    sinograms = stir.ProjDataInMemory(exam, geometry)
    projector.forward_project(sinograms, image)
    # STIR's planes are half as thick as a ring, and this image has one.
    return 2 * stirextra.to_numpy(sinograms).reshape(256, side)[:: 256 // views].T


# STIR's y points down the rows, and ours up.
activity, mu = (line_integrals(given[name][::-1]) for name in ("activity", "mu"))
np.savez(sys.argv[1], activity=activity, mu=np.exp(-mu * pixel / 10))
