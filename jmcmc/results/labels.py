"""The labels of an axis in a netCDF file, which holds only numbers, times and text.

Other labels are stored in the nearest of those forms. An attribute describes the originals in
JSON, so that jmcmc can restore them; reading builds only the types that are listed here.
"""

import datetime as dt
import json
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np

from jmcmc.model.labels import as_text, objects

ORIGINAL_LABELS = "original_labels"
# Every xarray reads times in nanoseconds, which reach only these years and 292 years apart.
_YEARS, _MOST_YEARS = range(1678, 2262), 290
_FROM_TEXT: dict[str, Any] = {kind.__name__: kind for kind in (Decimal, Fraction, UUID, complex)}


def stored_labels(labels: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    """Labels that netCDF takes, and the attributes that ``restored_labels`` needs."""
    kind = labels.dtype.kind
    if kind in "biu" or labels.dtype in (np.float32, np.float64):
        return labels, {}
    if not labels.size or labels.dtype == np.float16:
        return labels.astype(np.float32), {}
    items = list(labels) if kind in "mM" else labels.tolist()
    if all(type(item) is str and item == as_text(item) for item in items):
        return np.array(items), {}
    plain = _as_times(items)
    if plain is not None and kind in "mM":
        return plain, {}
    if plain is None:
        plain = _as_numbers(items)
    if plain is None:
        plain = np.array([as_text(item) for item in items])
        if len(set(plain)) < len(plain):
            # 1 and "1" must stay apart.
            shown = [as_text(repr(item)) for item in items]
            plain = np.array(shown) if len(set(shown)) > len(set(plain)) else plain
    originals = [_described(item, str(text)) for item, text in zip(items, plain, strict=True)]
    return plain, {ORIGINAL_LABELS: json.dumps(originals)}


def restored_labels(description: str, stored: np.ndarray) -> np.ndarray | None:
    """The original labels; None if they cannot be built, or another program changed the axis."""
    import pandas as pd

    try:
        labels = objects([_built(node) for node in json.loads(description)])
    except (ArithmeticError, KeyError, TypeError, ValueError):
        return None
    return labels if pd.Index(stored_labels(labels)[0]).equals(pd.Index(stored)) else None


def described(labels: np.ndarray) -> Any:
    """As a checkpoint holds them: an array, or JSON text."""
    return (
        labels
        if labels.dtype.kind in "biufmM"
        else json.dumps([_described(x) for x in labels.tolist()])
    )


def from_described(stored: Any) -> np.ndarray:
    if not isinstance(stored, str):
        return np.asarray(stored)
    items = [_built(node) for node in json.loads(stored)]
    return np.array(items) if all(isinstance(item, str) for item in items) else objects(items)


def _as_numbers(items: list[Any]) -> np.ndarray | None:
    if not all(isinstance(item, int | float | np.integer | np.floating) for item in items):
        return None
    numbers = np.array(items)
    held = numbers.dtype.kind in "biu" or numbers.dtype in (np.float32, np.float64)
    return numbers if held and len(set(numbers.tolist())) == len(set(items)) else None


def _as_times(items: list[Any]) -> np.ndarray | None:
    """Dates and times, in UTC if they have a zone, or durations."""
    import pandas as pd

    known = [item for item in items if item is not None and item is not pd.NaT]
    try:
        if known and all(isinstance(item, dt.date | np.datetime64) for item in known):
            times = [pd.Timestamp(item) for item in items]
            known = [time for time in times if time is not pd.NaT]
            years = [time.year for time in known]
            first = min(years, default=0)
            fit = all(year in _YEARS and year - first <= _MOST_YEARS for year in years)
            if fit and len({time.tz is None for time in known}) == 1:
                return np.array([time.to_datetime64() for time in times], "datetime64[ns]")
        elif known and all(isinstance(item, dt.timedelta | np.timedelta64) for item in known):
            spans = [pd.Timedelta(item) for item in items]
            if all(span is pd.NaT or abs(span.days) < 365 * _MOST_YEARS for span in spans):
                return pd.to_timedelta(spans).to_numpy("timedelta64[ns]")
    except (OverflowError, ValueError):
        pass
    return None


def _described(item: Any, text: str | None = None) -> Any:
    """JSON's own types stand for themselves, and unknown types are replaced by their text."""
    import pandas as pd

    if isinstance(item, np.datetime64):
        return {"datetime64": str(item)}
    if isinstance(item, np.generic) and item.dtype.kind in "biufcSU":
        item = item.item()
    if item is None or type(item) in (bool, int, float, str):
        return item
    if item is pd.NaT or item is pd.NA:
        return {"missing": "NaT" if item is pd.NaT else "NA"}
    if type(item) in _FROM_TEXT.values():
        return {"type": type(item).__name__, "text": str(item)}
    match item:
        case tuple():
            return [_described(part) for part in item]
        case bytes():
            return {"bytes": item.hex()}
        case dt.datetime():
            zone = getattr(item.tzinfo, "key", None) or getattr(item.tzinfo, "zone", None)
            return {"timestamp": item.isoformat(), "zone": zone}
        case dt.date():
            return {"date": item.isoformat()}
        case dt.time():
            return {"time": item.isoformat()}
        case pd.Timedelta():
            return {"duration": item.isoformat()}
        case dt.timedelta():
            return {"timedelta": [item.days, item.seconds, item.microseconds]}
        case pd.Period():
            return {"period": item.ordinal, "frequency": item.freqstr}
        case pd.Interval():
            return {"interval": _described((item.left, item.right)), "closed": item.closed}
    return as_text(item) if text is None else text


def _built(node: Any) -> Any:
    import pandas as pd

    match node:
        case list():
            return tuple(map(_built, node))
        case {"datetime64": text}:
            return np.datetime64(text)
        case {"missing": name}:
            return pd.NaT if name == "NaT" else pd.NA
        case {"type": name, "text": text}:
            return _FROM_TEXT[name](text)
        case {"bytes": digits}:
            return bytes.fromhex(digits)
        case {"timestamp": text, "zone": zone}:
            return pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
        case {"date": text}:
            return dt.date.fromisoformat(text)
        case {"time": text}:
            return dt.time.fromisoformat(text)
        case {"duration": text}:
            return pd.Timedelta(text)
        case {"timedelta": parts}:
            return dt.timedelta(*parts)
        case {"period": ordinal, "frequency": frequency}:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case {"interval": ends, "closed": closed}:
            return pd.Interval(*_built(ends), closed=closed)
        case dict():
            raise ValueError(f"unknown label {node}")
    return node
