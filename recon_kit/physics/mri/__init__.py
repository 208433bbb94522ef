"""MRI: k-space on a grid or on a trajectory, receive coils and their calibration."""

from recon_kit.physics.mri.corrections import centre_kspace

__all__ = ["centre_kspace"]  # Error messages tell users to import it from here.
