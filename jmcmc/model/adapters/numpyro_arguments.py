"""The arguments of a NumPyro model, and what becomes of edits to the user's arrays."""

from typing import Any

import numpy as np


class Arguments:
    """They are copied when the model is made, so that one buffer can serve to make many models.

    Once the model has been sampled, an edit to the user's arrays is meant for its next run.
    """

    def __init__(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._given = args, kwargs
        self.copied = _copied(self._given)
        self._last_seen: Any = None
        self.doubt = ""

    def follow_edits(self) -> None:
        """Call it as each run begins."""
        if self._last_seen is None:
            if _equal(self._given, self.copied):
                self._last_seen = self.copied
                return
            self._last_seen = _copied(self._given)
            self.doubt = (
                "An argument of the NumPyro model was edited between from_numpyro and its first "
                "run. These draws are for the values that from_numpyro was given. Call it again to "
                "use the new ones, or pass it a copy to keep the old."
            )
        elif not _equal(self._given, self._last_seen):
            self.copied = self._last_seen = _copied(self._given)
            self.doubt = ""


def _copied(value: Any) -> Any:
    """``jax.tree.map`` would sort a dict's keys, and a model may rely on their order."""
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def _equal(one: Any, other: Any) -> bool:
    if type(one) is not type(other):
        return False
    if type(one) is dict:
        return _equal(list(one.items()), list(other.items()))
    if type(one) in (list, tuple):
        return len(one) == len(other) and all(map(_equal, one, other))
    if isinstance(one, np.ndarray):
        same_kind = (one.shape, one.dtype) == (other.shape, other.dtype)
        return same_kind and one.tobytes() == other.tobytes()
    return one is other or (isinstance(one, int | float | str) and one == other)
