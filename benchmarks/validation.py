"""The validation data, which the package holds."""

from recon_kit.data.validation import (
    in_view,
    magnified,
    measured_coils,
    middle,
    mri_images,
    pet_images,
)

__all__ = ["in_view", "magnified", "measured_coils", "middle", "mri_images", "pet_images"]
