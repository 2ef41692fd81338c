"""Refuse, before sampling, draws that cannot fit."""

import psutil

# Below this nobody needs to ask the operating system.
_SURELY_FITS = 2**27


def fits(size: int) -> bool:
    return size < _SURELY_FITS or size < 0.9 * psutil.virtual_memory().available


def require_room(size: int) -> None:
    if not fits(size):
        raise ValueError(
            f"The draws need {size / 1e9:,.1f} GB of memory, and "
            f"{psutil.virtual_memory().available / 1e9:,.1f} GB is free. Ask for fewer chains or "
            'draws (thin keeps the run as long), drop log_likelihood, use keep="summary", or give '
            "checkpoint= to keep them on disk."
        )
