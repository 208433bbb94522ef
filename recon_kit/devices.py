"""Which device does the arithmetic, and in what precision."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

NO_MEMORY = "There is not enough memory. Close other programs, or try fewer or smaller slices."
_GPU_IS_FULL = re.compile(r"(CUDA|HIP|MPS).*out of memory|_ALLOC_FAILED")
_MEMORY_IS_FULL = re.compile(r"DefaultCPUAllocator|bad_alloc|FINUFFT.*(malloc|allocat)")


def keep_freed_memory() -> None:
    """Let glibc reuse large tensors, since fresh pages can take a tenth of a network's time.

    It keeps freed memory up to twice the largest block that it has ever freed, if that block is
    below 32 MB. The block here is never written, so it uses no memory.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def choose_device(name: str | torch.device | None = None) -> torch.device:
    """The named device; by default CUDA when present, else MPS from macOS 14 on, else the CPU."""
    present = {
        "cuda": torch.cuda.is_available(),
        # Before macOS 14, the GPU has no Fourier transform.
        "mps": torch.backends.mps.is_available() and torch.backends.mps.is_macos_or_newer(14, 0),
        "cpu": True,
    }
    choices = [kind for kind, available in present.items() if available]
    if name is None:
        return torch.device(choices[0])
    kind, _, index = str(name).partition(":")
    if kind not in choices or (index and not index.isdecimal()):
        raise ValueError(f"Device {str(name)!r} is not available. Choose from: {choices}.")
    return torch.device(name)


def network_precision(device: torch.device) -> torch.dtype:
    """A 16-bit type where the hardware has one, unless ``RECON_KIT_FLOAT32`` is set."""
    if os.environ.get("RECON_KIT_FLOAT32", "0") not in ("", "0"):
        return torch.float32
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if native else torch.float16
    # Emulated bfloat16 is slower than float32, so ask for the instructions themselves.
    has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return torch.bfloat16 if device.type == "cpu" and has_instructions() else torch.float32


@contextmanager
def mixed_precision(device: torch.device) -> Iterator[torch.dtype]:
    """Run the enclosed layers in :func:`network_precision`, which it yields."""
    precision = network_precision(device)
    if precision == torch.float32:
        yield precision
    else:
        with torch.autocast(device.type, dtype=precision):
            yield precision


def in_network_precision(layers: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """``layers(x)`` in :func:`network_precision`, or in float32 if that overflows.

    Float16 ends at 65504, which a nearly clean image exceeds in units of its noise.
    """
    with mixed_precision(x.device) as precision:
        output = layers(x.to(precision))
    if precision == torch.float16 and not output.isfinite().all():
        return layers(x.float())
    return output


@contextmanager
def memory_advice() -> Iterator[None]:
    """Turn each of the ways in which torch reports a lack of memory into one line of advice."""
    try:
        yield
    except RuntimeError as error:
        if _MEMORY_IS_FULL.search(str(error)):
            raise MemoryError(NO_MEMORY) from None
        if not (isinstance(error, torch.OutOfMemoryError) or _GPU_IS_FULL.search(str(error))):
            raise
        raise torch.OutOfMemoryError(
            "The GPU is out of memory. Close other notebooks, try fewer slices or a smaller batch,"
            ' or use the CPU with --device cpu (in Python, device="cpu").'
        ) from None
