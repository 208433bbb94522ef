"""The training loop, its losses, its data and its presets."""
