"""How much fits in a device's memory."""

from ais_jax._device import device


def refuse_oversized(num_numbers: float, itemsize: int, remedy: str) -> None:
    """Raise at once if this many stored numbers, and one copy of them, cannot fit in memory."""
    needed, available = 2 * num_numbers * itemsize, device().memory
    if needed > available:
        raise ValueError(
            f"Storing the draws needs {needed / 2**30:,.1f} GiB of memory, and the device has "
            f"{available / 2**30:,.1f} GiB. {remedy}"
        )
