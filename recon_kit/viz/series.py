"""A series as a film, with a profile through time and one pixel's curve."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.viz.images import as_stack
from recon_kit.viz.picture import COLOURS, Picture, tidy
from recon_kit.viz.widgets import animate

PANEL, GAP = 2.2, 0.08  # in inches


def show_series(series: Any, pixel: tuple[int, int] | None = None) -> None:
    """Play a stack (frames, rows, cols) or a list of results; or several, given by their titles.

    Under each film is the row through ``pixel`` at all times, and beside them that pixel's curves.
    By default it is the pixel that changes most. The first series sets the grey scale.
    """
    titled = series if isinstance(series, Mapping) else {"series": series}
    films = {title: _magnitudes(each) for title, each in titled.items()}
    first = next(iter(films.values()))
    if any(film.shape != first.shape for film in films.values()):
        raise ValueError(f"The series differ in shape: {[film.shape for film in films.values()]}.")
    if pixel is None:
        change = ndimage.gaussian_filter(first.std(0), 1)
        pixel = divmod(int(change.argmax()), change.shape[1])
    if len(pixel) != 2 or not all(
        0 <= at < n for at, n in zip(pixel, first.shape[1:], strict=True)
    ):
        raise ValueError(f"pixel must be a (row, column) within {first.shape[1:]}, not {pixel!r}.")
    alt = f"Films of {', '.join(films)}, with one row through time and one pixel's curve."
    animate(_pictures(films, *pixel), alt, seconds=0.12, pause=0.12)


def _magnitudes(series: Any) -> Array:
    values = as_stack(series, "series")
    return np.abs(values) if np.iscomplexobj(values) else values


def _pictures(films: Mapping[str, Array], row: int, col: int) -> Iterator[Picture]:
    """One picture, whose images and time marker move from frame to frame."""
    first, side = next(iter(films.values())), min(PANEL, 7.5 / len(films))
    scale = {"cmap": "gray", "vmin": 0, "vmax": np.percentile(first, 99.9) or 1}
    right = 0.35 + len(films) * (side + GAP)
    picture = Picture(right + 3.2, 1.5 * side + 0.95, fixed=True)
    curves = tidy(picture.place(right + 0.7, 0.35, 2.4, 1.5 * side + GAP))
    curves.set(xlabel="frame", ylabel=f"intensity at row {row}, column {col}")
    drawn = []
    for number, (title, film) in enumerate(films.items()):
        left, colour = 0.35 + number * (side + GAP), COLOURS[number % len(COLOURS)]
        frame = picture.place(left, 0.35, side, side)
        frame.set_title(title, fontsize=11, parse_math=False, color=colour, y=1)
        drawn.append(frame.imshow(film[0], **scale))
        frame.axhline(row, color="gold", linewidth=0.6, linestyle=":")
        frame.plot(col, row, "o", color="gold", fillstyle="none")
        frame.set_axis_off()
        profile = picture.place(left, 0.35 + side + GAP, side, side / 2)
        profile.imshow(film[:, row], aspect="auto", **scale)
        profile.set(xticks=[], yticks=[], xlabel=f"row {row}", ylabel="" if number else "← time")
        curves.plot(film[:, row, col], color=colour)
    now = curves.axvline(0, color="0.5", linewidth=1)
    for time in range(len(first)):
        now.set_xdata([time, time])
        for image, film in zip(drawn, films.values(), strict=True):
            image.set_data(film[time])
        yield picture
