"""What the answers of several labs use.

Each `labNN.py` lists answers that a student might give. `WRONG` has rows of (exercise, answer,
words that must be in the advice), and `RIGHT` has rows of (exercise, answer).
"""

from numpy import fft


def inverse(k):
    axes = (-2, -1)
    return fft.fftshift(fft.ifft2(fft.ifftshift(k, axes), norm="ortho"), axes)


def fourier(x):
    axes = (-2, -1)
    return fft.fftshift(fft.fft2(fft.ifftshift(x, axes), norm="ortho"), axes)
