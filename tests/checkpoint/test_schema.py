"""Every name in a stored state is one that docs/formats.md describes, and the other way round."""

import io
import json
import re
import tarfile
from pathlib import Path

import numpy as np

from jmcmc.checkpoint.codec import FORMAT
from tests.sampler.runs import HARD, SLOW, TUNED, crash, is_continuing

HERE = Path(__file__).parent


def expanded(pattern):
    """Braces, from the innermost out, as a shell expands them."""
    found = re.search(r"\{([^{}]*)\}", pattern)
    if not found:
        return {pattern}
    choices = (
        pattern[: found.start()] + one + pattern[found.end() :] for one in found[1].split(",")
    )
    return set().union(*map(expanded, choices))


def documented():
    page = (HERE.parents[1] / "docs" / "formats.md").read_text(encoding="utf-8")
    rows = re.findall(
        r"^\| `([^`]+)` \|", page.partition("## The names in a state")[2], re.MULTILINE
    )
    as_regex = lambda name: (
        name.replace("**/", "(?:members/[0-9]+/){0,9}").replace("*", "[^/]+").replace("...", ".+")
    )
    return {name: re.compile(as_regex(name)) for row in rows for name in expanded(row)}


def leaves(node, path=""):
    """Each leaf's path, and whether it holds anything."""
    if isinstance(node, dict) and "$array" in node:
        return {path: True}
    if not isinstance(node, dict | list) or not node:
        return {path: node not in (None, [], {})}
    items = node.items() if isinstance(node, dict) else enumerate(node)
    inner = (leaves(item, f"{path}/{key}".lstrip("/")) for key, item in items)
    return {name: is_held for part in inner for name, is_held in part.items()}


def names_in(data):
    with np.load(io.BytesIO(data)) as state:
        return leaves(json.loads(state["index"].tobytes()))


def test_the_names_are_those_of_the_docs(tmp_path):
    crash(TUNED, tmp_path / "plain", lambda sampler: sampler.batch.steps[0] > 30, steps=2)
    for name, step in (("funnel", 70), ("bounded", 90), ("ladder", 50)):
        crash(
            HARD[name],
            tmp_path / name,
            lambda sampler, step=step: sampler.batch.steps[0] > step,
            steps=4,
        )
    crash(SLOW, tmp_path / "slow", is_continuing)
    states = [path.read_bytes() for path in tmp_path.rglob("state-*")]
    for path in HERE.glob(f"stored/format-{FORMAT}/cases/*.tar.xz"):
        with tarfile.open(path) as archive:
            states += [archive.extractfile(one).read() for one in archive if "state-" in one.name]
    stored = {pair for data in states for pair in names_in(data).items()}
    patterns = documented()
    is_documented = lambda name: any(pattern.fullmatch(name) for pattern in patterns.values())
    assert sorted(name for name, is_held in stored if is_held and not is_documented(name)) == []
    last_words = {word for name, _ in stored for word in name.split("/")[-2:]}
    unused = {name for name in patterns if name.rstrip("/*.").rpartition("/")[2] not in last_words}
    # No stored run is long enough to have added its waiting draws to the moments.
    assert unused == expanded("sampler/summary/moments/{seen,batch_means,batch_squares}")
