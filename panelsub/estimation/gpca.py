"""Generalised principal component analysis with voting (Section 3.2 of the paper).

A union of k subspaces is the zero set of polynomials of degree k. Their gradients at a point
are normal to the subspace through it, so every point proposes a normal basis, and the
proposals that most points agree with win.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from ..exceptions import StructureError

MAX_MONOMIALS = 2000
_MAX_VOTERS = 600


def n_monomials(ambient: int, degree: int) -> int:
    return comb(degree + ambient - 1, ambient - 1)


def n_vanishing(ambient: int, dims: Sequence[int]) -> int:
    """How many polynomials of degree k vanish on k generic subspaces (their Hilbert function)."""
    signed = Counter({0: 1})  # summed codimension -> signed count of the subsets that have it
    for dim in dims:
        signed.subtract({total + ambient - dim: count for total, count in signed.items()})
    return sum(
        count * n_monomials(ambient - total, len(dims))
        for total, count in signed.items()
        if total < ambient
    )


def find_normals(
    points: np.ndarray, dims: Sequence[int], angle_tolerance: float = 0.4
) -> list[np.ndarray]:
    """An orthonormal basis ``(r, r - d_j)`` of each subspace's orthogonal complement."""
    ambient = points.shape[1]
    proper = [dim for dim in dims if dim > 0]
    if n_monomials(ambient, len(proper)) > MAX_MONOMIALS:
        raise StructureError(
            f"GPCA of {len(proper)} subspaces in {ambient} dimensions needs "
            f"{n_monomials(ambient, len(proper)):,} monomials, above the limit of "
            f"{MAX_MONOMIALS:,}. Use fewer groups or factors, or method='multistart'."
        )
    normals = [np.eye(ambient)] * len(dims)
    lengths = np.linalg.norm(points, axis=1)
    usable = np.flatnonzero(lengths > 1e-12 * lengths.max(initial=0.0))
    if not proper or not len(usable):
        return [normal[:, dim:] for normal, dim in zip(normals, dims, strict=True)]
    unit = points[usable] / lengths[usable, None]
    monomials = np.array(list(combinations_with_replacement(range(ambient), len(proper))))
    polynomials = _vanishing_polynomials(unit, monomials, max(n_vanishing(ambient, proper), 1))

    voters = unit[np.linspace(0, len(unit) - 1, min(len(unit), _MAX_VOTERS)).astype(int)]
    gradients = _gradients(voters, monomials, polynomials)
    proposals = np.linalg.eigh(gradients @ gradients.swapaxes(1, 2))[1][:, :, ::-1]

    # Small subspaces go first: their points also propose normals of every lower codimension.
    unclaimed = np.ones(len(voters), dtype=bool)
    for j in np.argsort(dims, kind="stable"):
        if dims[j] > 0:
            if not unclaimed.any():
                unclaimed[:] = True
            candidates = proposals[unclaimed][:, :, : ambient - dims[j]]
            normals[j], backers = _most_voted(candidates, voters[unclaimed], angle_tolerance)
            unclaimed[np.flatnonzero(unclaimed)[backers]] = False
    return normals


def assign(points: np.ndarray, normals: Sequence[np.ndarray]) -> np.ndarray:
    """The subspace nearest each point."""
    return np.argmin([((points @ normal) ** 2).sum(axis=1) for normal in normals], axis=0)


def _vanishing_polynomials(unit: np.ndarray, monomials: np.ndarray, count: int) -> np.ndarray:
    """Coefficients of the smallest singular vectors of the Veronese embedding."""
    # Root multinomial weights make the embedding commute with rotations of the points.
    weights = np.sqrt([_orderings(monomial) for monomial in monomials])
    gram = np.zeros((len(monomials), len(monomials)))
    for start in range(0, len(unit), 2000):
        embedded = unit[start : start + 2000, monomials].prod(axis=2) * weights
        gram += embedded.T @ embedded
    return np.linalg.eigh(gram)[1][:, :count] * weights[:, None]


def _orderings(monomial: np.ndarray) -> int:
    total, left = 1, len(monomial)
    for power in Counter(monomial.tolist()).values():
        total, left = total * comb(left, power), left - power
    return total


def _gradients(unit: np.ndarray, monomials: np.ndarray, polynomials: np.ndarray) -> np.ndarray:
    """Every polynomial's gradient at every point, ``(n, r, polynomials)``."""
    gradients = np.zeros((*unit.shape, polynomials.shape[1]))
    for slot in range(monomials.shape[1]):
        others = unit[:, np.delete(monomials, slot, axis=1)].prod(axis=2)
        for variable in range(unit.shape[1]):
            terms = monomials[:, slot] == variable
            gradients[:, variable] += others[:, terms] @ polynomials[terms]
    return gradients


def _most_voted(
    candidates: np.ndarray, voters: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The normal basis with the most support within the tolerance, and who backs it."""
    codim = candidates.shape[2]
    projectors = (candidates @ candidates.swapaxes(1, 2)).reshape(len(candidates), -1)
    limit = np.sin(tolerance) ** 2

    def support(squared_sines: np.ndarray) -> np.ndarray:
        return np.maximum(1 - squared_sines / limit, 0.0)

    # Closer agreement counts for more, so a proposal between two subspaces cannot win.
    winner = support(codim - projectors @ projectors.T).sum(axis=1).argmax()
    apart = codim - projectors @ projectors[winner]
    # Averaging only the closer half keeps a neighbouring subspace out of the winner.
    close = apart <= max(np.median(apart[apart < limit]), 1e-12)
    mean = projectors[close].mean(axis=0).reshape(voters.shape[1], -1)
    normal = np.linalg.eigh(mean)[1][:, ::-1][:, :codim]
    # A point that lies far from the winner, next to its backers, keeps its vote for another.
    offset = ((voters @ normal) ** 2).sum(axis=1)
    return normal, (apart < limit) & (offset <= 50 * np.median(offset[close]) + 1e-12)
