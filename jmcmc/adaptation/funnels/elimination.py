"""From measured precisions to layers, by block elimination.

Each scale claims the values whose prior it sets. A layer is their normal law given the values that
remain, and is then integrated out of those.
"""

import numpy as np

from jmcmc.adaptation.funnels.probing import NOISE, Curvature, Term
from jmcmc.adaptation.noncentring import Layer

# A basis costs its size squared at every step. So few values can afford one for any gain.
FEW_VALUES, _LARGEST_BASIS = 48, 1024


class Elimination:
    """Terms are held whole, in units in which each value has precision 1 given the others."""

    def __init__(self, curvature: Curvature) -> None:
        constant, size = curvature.terms[0], len(curvature.terms[0].columns)
        self._columns, self._origin = constant.columns, curvature.origin[constant.columns]
        diagonal, terms = np.zeros(size), []
        for term in curvature.terms:
            places = np.searchsorted(self._columns, term.columns)
            diagonal[places] += np.maximum(np.diag(term.precision), 0)
            terms.append(term._replace(columns=places))
        self._sds = np.where(diagonal > 0, diagonal, 1) ** -0.5
        self._terms = [
            Term(own, precision * np.outer(self._sds[own], self._sds[own]), pull * self._sds[own])
            for own, precision, pull in terms
        ]
        self._remains = np.ones(size, bool)

    def claims(self, order: list[int]) -> dict[int, np.ndarray]:
        """The children of each term that has some of its own. Earlier terms choose first."""
        found = {term: _children(self._terms[term], self._terms[0]) for term in order}
        taken, claims = np.zeros(len(self._columns), bool), {}
        for term in sorted(order, key=lambda term: not found[term][1]):
            own = found[term][0][~taken[found[term][0]]]
            if 2 * len(own) > len(found[term][0]):
                claims[term], taken[own] = own, True
        return {term: claims[term] for term in order if term in claims}

    def layers(self, claims: dict[int, np.ndarray], *, absorbs: bool) -> list[Layer]:
        """In the order of the claims, but for much larger families: those are the leaves.

        The last one ``absorbs`` all values that remain, and so follows their spread too.
        """
        claims, layers = dict(claims), []
        while claims:
            largest = max(map(len, claims.values()))
            term = next(term for term in claims if 1.5 * len(claims[term]) > largest)
            children = claims.pop(term)
            if absorbs and not claims:
                children = np.flatnonzero(self._remains)
            self._remains[children] = False
            layers.append(self._layer(term, children))
            if claims:
                self._integrate_out(term, children)
        return layers[::-1]

    def _layer(self, own: int, children: np.ndarray) -> Layer:
        others = np.flatnonzero(self._remains)
        blocks = [_block(term, children, children) for term in self._terms]
        basis = _basis(blocks, own)
        rotated = (lambda rows: rows) if basis is None else (lambda rows: basis.T @ rows)
        if basis is None:
            precisions = np.array([np.diag(block) for block in blocks])
        else:
            precisions = np.array([(basis * (block @ basis)).sum(0) for block in blocks])
        # What is left of a term that should vanish would grow exponentially with its scale.
        floors = np.maximum(NOISE, -3 * precisions.min(1, keepdims=True).clip(-10 * NOISE, 0))
        counts = precisions > floors * precisions.clip(0).sum(0)
        precisions = np.where(counts, precisions, 0)
        precisions[0, ~counts.any(0)] = 1
        terms = [term for term in range(len(blocks)) if precisions[term].any()]
        pulls, responses = [], []
        for term in terms:
            pulls.append(counts[term] * rotated(_pull(self._terms[term], children)))
            response = -rotated(_block(self._terms[term], children, others))
            responses.append(counts[term][:, None] * response)
        matters = np.array([abs(response).max(0, initial=0) > NOISE for response in responses])
        is_parent = matters.any(0)
        parents, sds = others[is_parent], self._sds[children]
        # Without a basis, the children's own units go into the terms.
        units = sds if basis is None else np.ones(len(children))
        return Layer(
            tuple(self._columns[children].tolist()),
            tuple(self._columns[parents].tolist()),
            tuple(terms),
            self._origin[children],
            self._origin[parents],
            precisions[terms] / units**2,
            np.array(pulls) / units,
            [
                response[:, is_parent] / np.outer(units, self._sds[parents]) if row.any() else None
                for response, row in zip(responses, matters, strict=True)
            ],
            None if basis is None else sds[:, None] * basis,
            None if basis is None else np.linalg.inv(basis) / sds,
        )

    def _integrate_out(self, own: int, children: np.ndarray) -> None:
        """Each term follows the children's mean. Their own scale's term then levels off as that
        narrows, and so joins the constant one."""
        others = np.flatnonzero(self._remains)
        inner = sum(_block(term, children, children) for term in self._terms)
        outer = sum(_block(term, children, others) for term in self._terms)
        pull = sum(_pull(term, children) for term in self._terms)
        solved = np.linalg.solve(inner, np.column_stack([-outer, pull]))
        slope, offset = solved[:, :-1], solved[:, -1]
        for number, term in enumerate(self._terms):
            if np.isin(term.columns, children).any():
                inner, outer = _block(term, children, children), _block(term, children, others)
                residual = inner @ slope + outer
                precision = _block(term, others, others) + outer.T @ slope + slope.T @ residual
                pull = _pull(term, others) + slope.T @ _pull(term, children) - residual.T @ offset
                self._terms[number] = Term(others, precision, pull)
        both = self._terms[0], self._terms[own]
        self._terms[0] = Term(
            others,
            _block(both[0], others, others) + _block(both[1], others, others),
            _pull(both[0], others) + _pull(both[1], others),
        )
        self._terms[own] = Term(others[:0], np.zeros((0, 0)), np.zeros(0))


def _children(term: Term, constant: Term) -> tuple[np.ndarray, bool]:
    """The values whose prior a scale sets, and whether that makes them independent.

    Independent ones are those with the fewest neighbours, and account for all of the term.
    """
    own = np.flatnonzero(np.diag(term.precision) > NOISE)
    precision = term.precision[np.ix_(own, own)]
    sizes = np.sqrt(np.diag(precision))
    linked = abs(precision) > 3 * NOISE * np.outer(sizes, sizes)
    places = term.columns[own]
    in_likelihood = np.diag(constant.precision)[places]
    is_child = np.zeros(len(own), bool)
    for index in np.lexsort([-in_likelihood, linked.sum(1)]):
        is_child[index] = not (linked[index] & is_child).any()
    links = precision[np.ix_(is_child, ~is_child)]
    explained = (links**2 / np.diag(precision)[is_child, None]).sum(0)
    if (explained > 0.95 * np.diag(precision)[~is_child]).all():
        return places[is_child], True
    return places, False


def _basis(blocks: list[np.ndarray], own: int) -> np.ndarray | None:
    """Columns in which both the scale's own term and the sum of all are diagonal."""
    total, size = sum(blocks[1:], blocks[0]), len(blocks[0])
    sizes = np.sqrt(abs(np.diag(total)))
    correlations = total / np.outer(sizes, sizes) - np.eye(size)
    coupling = np.linalg.norm(correlations, axis=1).max()
    if coupling < (0.02 if size <= FEW_VALUES else 0.3) or size > _LARGEST_BASIS:
        return None
    values, vectors = np.linalg.eigh((total + total.T) / 2)
    # Not by SciPy, whose own BLAS may load too late to be held to one thread.
    whitening = vectors * np.maximum(abs(values), 1e-9 * values[-1]) ** -0.5
    white = whitening.T @ (blocks[own] + blocks[own].T) @ whitening
    return np.asarray(whitening @ np.linalg.eigh(white)[1])


def _block(term: Term, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    block = np.zeros((len(rows), len(columns)))
    (row, own_row), (column, own_column) = _shared(term, rows), _shared(term, columns)
    block[np.ix_(row, column)] = term.precision[np.ix_(own_row, own_column)]
    return block


def _pull(term: Term, rows: np.ndarray) -> np.ndarray:
    pull, (row, own_row) = np.zeros(len(rows)), _shared(term, rows)
    pull[row] = term.pull[own_row]
    return pull


def _shared(term: Term, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the values that the term has lie among ``places``, and among its own."""
    return np.intersect1d(places, term.columns, assume_unique=True, return_indices=True)[1:]
