"""The migration of a format-1 state to the names of format 2.

Format 1 tagged every value with its Python type, and every record with the name of its class.
"""

from typing import Any

import numpy as np

_NEW_NAMES = {"whole": "integer", "pace": "step_factor", "target": "target_acceptance"}


def migrated(part: str, node: Any, members: Any) -> Any:
    value = _plain(node, members)
    match part:
        case "identity":
            probes = [probe | {"points": _renamed(probe["points"])} for probe in value["probes"]]
            return {"exact_data": False} | value | {"probes": probes}
        case "run":
            return value | {"cost": dict(zip(("burn_in", "sampling"), value["cost"], strict=True))}
        case "sampler":
            return _sampler(value)
    return value


def _plain(node: Any, members: Any) -> Any:
    match node:
        case list(items) | {"tuple": items}:
            return [_plain(item, members) for item in items]
        case {"float": text}:
            return float(text)
        case {"dict": pairs}:
            return dict(_plain(pairs, members))
        case {"array": name} | {"scalar": name}:
            return members[name].view(node.get("dtype", members[name].dtype))[()]
        case {"record": _, "fields": fields}:
            return {name: _plain(item, members) for name, item in fields.items()}
    return node


def _renamed(table: dict[str, Any]) -> dict[str, Any]:
    return {_NEW_NAMES.get(name, name): value for name, value in table.items()}


def _sampler(old: dict[str, Any]) -> dict[str, Any]:
    draws, min_ess = old["goal"]
    goal = {"draws": draws, "min_ess": min_ess, "is_seeking": old["min_ess"] is not None}
    return {
        "step": old["step"],
        "counts": old["tally"],
        "tuning_counts": old["tuning_tally"],
        "burn_in_counts": old["burn_in_tally"],
        "chains": _chains(old["chains"]),
        "window": old["window"] and _window(_renamed(old["window"])),
        "schedule": old["schedule"] | {"judged": old["schedule"]["looks"]},
        "tuner": old["tuner"] | {"stage": old["tuner"]["phase"]},
        "learners": [_memory(_renamed(memory)) for memory in old["tuner"]["memories"]],
        "monitor": old["evidence"],
        "goal": goal | {"wanted": old["wanted"], "shortfall": old["shortfall"]},
        "summary": old["summary"],
    }


def _chains(by_path: dict[str, np.ndarray]) -> dict[str, Any]:
    """Paths such as ``cache.0.gradient`` become nested tables. Arrays that a kernel has no use
    for are ignored when it is restored, so each level gains all that it might now need."""
    ones = np.ones_like(by_path["logdensity"])
    new = {"step_factor": ones, "chosen": -ones.astype(np.int32)}
    chains: dict[str, Any] = {"position": {}, "stats": {}, "cache": dict(new)}
    for path, array in by_path.items():
        group, _, name = path.partition(".")
        if group == "cache":
            *members, name = name.split(".")
            table = chains["cache"]
            for member in members:
                table = table.setdefault("members", {}).setdefault(int(member), dict(new))
            table["steps" if name == "count" else _NEW_NAMES.get(name, name)] = array
        elif group == "logdensity":
            chains[group] = array
        else:
            chains[group][_NEW_NAMES.get(name, name) if group == "position" else name] = array
    return chains


def _window(window: dict[str, Any]) -> dict[str, Any]:
    """Every step counted as taken, and a given step size had no factor."""
    ones = np.ones_like(window["logdensity"])
    observed = [
        {"feedback": {"step_factor": ones} | _renamed(part), "taken": ones.astype(bool)}
        for part in window["observed"]
    ]
    return window | {"observed": observed}


def _memory(old: dict[str, Any]) -> dict[str, Any] | None:
    if "metric" not in old:
        return old.get("step")
    windows = old["history"]
    history = {
        name: [window[name] for window in windows if window[name] is not None]
        for name in ("real", "gradient", "steps")
    }
    return old | {"history": history | {"chains": windows[-1]["chains"] if windows else 0}}
