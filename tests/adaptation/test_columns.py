"""Editing columns in a compiled program, against plain indexing."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jmcmc.adaptation.columns import editor_of

SIZE = 40
RANGES = st.tuples(st.integers(0, SIZE), st.integers(0, SIZE)).map(lambda ends: range(*ends))
SCATTERED = st.tuples(st.permutations(range(SIZE)), st.integers(1, SIZE)).map(
    lambda pair: pair[0][: pair[1]]
)
COLUMNS = (RANGES | SCATTERED).map(tuple)
EDITS = st.lists(st.tuples(st.sampled_from(["put", "add"]), COLUMNS), max_size=4)


@settings(max_examples=25)
@given(EDITS, COLUMNS)
def test_edits_are_those_of_plain_indexing(edits, read):
    vectors = np.arange(2 * SIZE, dtype=np.float32).reshape(2, SIZE)
    values = lambda number, columns: 100 * (number + 1) * (vectors[:, : len(columns)] + 1)

    def edited(vectors):
        editor = editor_of(vectors, None)
        before = editor.picked(read)
        for number, (method, columns) in enumerate(edits):
            getattr(editor, method)(columns, values(number, columns))
        return before, editor.picked(read), editor.whole()

    whole = vectors.copy()
    for number, (method, columns) in enumerate(edits):
        kept = whole[:, list(columns)] * (method == "add")
        whole[:, list(columns)] = kept + values(number, columns)
    expected = vectors[:, list(read)], whole[:, list(read)], whole
    for results in (edited(vectors), jax.jit(edited)(vectors)):
        jax.tree.map(assert_array_equal, results, expected)
    assert_array_equal(vectors.ravel(), np.arange(2 * SIZE))
