"""Pictures that move without Python: an animation, and a slider's frames for the book."""

import base64
import io
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
from IPython.display import display
from PIL import Image, ImageChops

from recon_kit.viz.picture import Picture, inline_image

Controls = Mapping[str, tuple[Sequence[Any], Any]]  # name → (choices, default)
MAX_FRAMES = 15


def animate(pictures: Iterable[Picture], alt: str, seconds: float = 0.35) -> None:
    """Show pictures of one size in a loop, each for so many ``seconds``, but the last longer."""
    images = [Image.open(io.BytesIO(picture.png())).convert("RGB") for picture in pictures]
    # One palette for all, or the colours would flicker. It must hold the colour bar's rare ones.
    palette = images[-1].quantize(255, Image.Quantize.MAXCOVERAGE)
    first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in images)
    buffer, pauses = io.BytesIO(), [1000 * seconds] * len(rest) + [2000]
    first.save(buffer, "gif", save_all=True, append_images=rest, duration=pauses, loop=0)
    display({"text/html": inline_image(buffer.getvalue(), "gif", alt), "text/plain": alt}, raw=True)


def slider_frames(draw: Callable[..., Picture], controls: Controls) -> dict[str, Any]:
    """A WebP picture for each combination of the controls, of which the last varies fastest.

    A control with many choices keeps only some, among them its default, its first and its last.
    """
    counts = {name: len(choices) for name, (choices, _) in controls.items()}
    while math.prod(counts.values()) > MAX_FRAMES and max(counts.values()) > 3:
        counts[max(counts, key=lambda name: counts[name])] -= 1
    kept = {name: _thinned(*controls[name], count) for name, count in counts.items()}
    pngs, seconds = [], []
    for values in product(*kept.values()):
        started = time.perf_counter()
        pngs.append(draw(**dict(zip(kept, values, strict=True))).png())
        seconds.append(time.perf_counter() - started)
    shown = [
        {"name": name, "labels": list(map(str, choices)), "start": choices.index(controls[name][1])}
        for name, choices in kept.items()
    ]
    frames = [base64.b64encode(as_webp(png)).decode() for png in pngs]
    return {"controls": shown, "frames": frames, "seconds": seconds, "changes": _changes(pngs)}


def _changes(pngs: Sequence[bytes]) -> tuple[int, int] | None:
    """The left and right edge of the part in which the pictures differ, which a phone must show."""
    first, *others = (Image.open(io.BytesIO(png)) for png in pngs)
    boxes = [box for other in others if (box := ImageChops.difference(first, other).getbbox())]
    return (min(box[0] for box in boxes), max(box[2] for box in boxes)) if boxes else None


def as_webp(png: bytes) -> bytes:
    buffer = io.BytesIO()
    Image.open(io.BytesIO(png)).convert("RGB").save(buffer, "webp", quality=85, method=1)
    return buffer.getvalue()


def _thinned(choices: Sequence[Any], default: Any, count: int) -> list[Any]:
    """
    >>> _thinned(range(11), 6, 3)
    [0, 6, 10]
    """
    positions, wanted = np.linspace(0, len(choices) - 1, count).round(), choices.index(default)
    if wanted not in positions:
        positions[1 + np.abs(positions[1:-1] - wanted).argmin()] = wanted
    return [choices[int(position)] for position in positions]
