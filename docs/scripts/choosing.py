"""How often each way of choosing the structure is right.

    python docs/scripts/choosing.py [tables] [criteria] [noise] [factors] [grouped] [democracy]

With no part named, it runs them all.
"""

from itertools import product

import numpy as np
from common import DEMOCRACY, as_arrays, header, quietly, row, run_parts
from joblib import Parallel, delayed

import panelsub as ps

# The paper's Tables 7 and 8: its percentages right, for each (N, T) in turn.
SHAPES = {
    3: [(600, 300), (600, 600), (1500, 300), (1500, 600)],
    4: [(800, 300), (800, 800), (2000, 300), (2000, 800)],
}
PUBLISHED = {
    (1, 1, 1): (97.1, 100, 96.7, 100),
    (2, 2, 2): (100, 100, 100, 100),
    (2, 2, 1): (79.2, 80.4, 87, 93.7),
    (2, 1, 1): (90.2, 80.1, 96.7, 100),
    (1, 1, 1, 1): (95, 100, 92.5, 100),
    (2, 2, 2, 2): (99, 99.9, 99.4, 100),
    (3, 3, 3, 3): (100, 100, 100, 100),
    (2, 2, 2, 1): (85.6, 84.1, 85.4, 84.4),
}
TABLE_DRAWS = 34
# Groups, periods, and whether the loadings have heavy tails.
CELLS = list(product([1, 2, 3, 4], [6, 10, 20, 50], [False, True]))


def shares(trial, cases):
    def run(case):
        with quietly():
            return trial(*case)

    return np.array(Parallel(n_jobs=-1)(delayed(run)(case) for case in cases), dtype=float)


def table_trial(dims, shape, seed):
    k = len(dims)
    panel = ps.simulation.setting1(
        dims, group_size=shape[0] // k, n_periods=shape[1], n_factors=k, loading_sd=0, rng=seed
    )
    y, x = as_arrays(panel)
    y -= x @ panel.params.to_numpy()
    return [select(y, n_groups=k).dims == dims for select in (ps.select_structure, ps.select_dims)]


def tables():
    header("dims", *(f"shape {n}" for n in (1, 2, 3, 4)))
    for dims, published in PUBLISHED.items():
        cells = []
        for number, (shape, theirs) in enumerate(zip(SHAPES[len(dims)], published, strict=True)):
            cases = [(dims, shape, [*dims, number, seed]) for seed in range(TABLE_DRAWS)]
            default, theorem = 100 * shares(table_trial, cases).mean(axis=0)
            cells.append(f"{theirs:g} / {default:g} / {theorem:g}")
        row(dims, *cells)


def separated(n_groups, n_periods, heavy, error_sd, seed):
    """Groups of 100 with orthonormal factors of their own, which the regressors share."""
    rng = np.random.default_rng([n_groups, n_periods, heavy, seed])
    dims = tuple(sorted(rng.integers(1, 4, n_groups).tolist(), reverse=True))
    blocks = []
    for dim in dims:
        factors = np.linalg.qr(rng.standard_normal((n_periods, dim)))[0] * np.sqrt(n_periods)
        loadings = rng.standard_t(3, (100, dim)) if heavy else rng.normal(1, 1, (100, dim))
        blocks.append(loadings @ factors.T)
    common = np.concatenate(blocks)
    x = 1 + 0.5 * common[..., None] + rng.standard_normal((*common.shape, 2))
    return x @ [1, 2] + common + error_sd * rng.standard_normal(common.shape), x, dims


def structure_trial(method, *design):
    y, x, dims = separated(*design)
    if method == "paper":
        n_groups = min(ps.select_n_groups(y, x).n_groups, 6)
        found = ps.select_dims(y, x, n_groups=n_groups).dims
    else:
        found = ps.select_structure(y, x, criterion=method).dims
    return len(found) == len(dims), found == dims


def accuracy(name, method, error_sd, repeats):
    cases = [(method, *cell, error_sd, seed) for cell in CELLS for seed in range(repeats)]
    groups, both = shares(structure_trial, cases).T
    n_groups, n_periods, heavy = np.repeat(CELLS, repeats, axis=0).T
    parts = [groups, both, both[n_groups == 1], both[heavy == 1], both[n_periods == 6]]
    row(name, len(cases), *(f"{part.mean():.0%}" for part in parts))


def accuracy_header(first):
    header(first, "panels", "groups right", "both right", "one group", "heavy tails", "T = 6")


def criteria():
    accuracy_header("method")
    for method in ("mixture", "cv", "theorem5", "paper"):
        accuracy(method, method, 0.3, 4 if method == "mixture" else 1)


def noise():
    accuracy_header("error deviation")
    for error_sd in (0.1, 0.7, 1.0, 1.5, 2.5):
        accuracy(error_sd, "mixture", error_sd, 1)


def factor_trial(*design):
    y, x, dims = separated(*design)
    table = ps.select_n_factors(y, x).table
    picks = [table[name].idxmax() if "ratio" in name else table[name].idxmin() for name in table]
    picks.append(ps.select_structure(y, x, n_groups=1).dims[0])
    return np.equal(picks, dims[0])


def factors():
    header("T", "regularized", "ICp1", "ICp2", "ICp3", "eigenvalue ratio", "growth ratio", "auto")
    for n_periods in (8, 20, 50):
        right = shares(factor_trial, [(1, n_periods, False, 1.0, seed) for seed in range(50)])
        row(n_periods, *(f"{share:.0%}" for share in right.mean(axis=0)))


def grouped_trial(n_entities, n_periods, seed):
    rng = np.random.default_rng([n_entities, n_periods, seed])
    n_groups = 1 + seed % 4
    paths = rng.standard_normal((n_groups, n_periods))[np.arange(n_entities) % n_groups]
    x = 0.5 * paths + rng.standard_normal(paths.shape)
    y = x + paths + 0.3 * rng.standard_normal(paths.shape)
    res = ps.GroupedEffectsModel(y, x).fit()
    mixture = ps.select_structure(y, x, dims=0, group_time_effects=True)
    warned = any("splitting noise" in message for message in res.warnings)
    return res.n_groups == n_groups, warned, mixture.n_groups == n_groups


def grouped():
    header("N", "T", "BIC right", "wrong ones that warn", "right ones that warn", "mixture right")
    for shape in [(300, 7), (120, 10), (120, 20), (60, 30)]:
        right, warned, mixture = shares(grouped_trial, [(*shape, s) for s in range(16)]).T == 1
        parts = right, warned[~right], warned[right], mixture
        row(*shape, *(f"{part.sum()} of {len(part)}" for part in parts))


def democracy():
    print(
        ps.select_n_factors(*DEMOCRACY).notes, ps.select_n_factors(*DEMOCRACY, max_factors=5).notes
    )
    print("low-rank representation:", ps.select_n_groups(*DEMOCRACY).n_groups)
    print("Theorem 5, three groups:", ps.select_dims(*DEMOCRACY, n_groups=3).dims)
    for criterion in ("mixture", "cv", "theorem5"):
        found = [ps.select_structure(*DEMOCRACY, criterion=criterion, rng=s).dims for s in range(5)]
        print(f"{criterion}, seeds 0 to 4:", *found)
    print("Bai:", ps.InteractiveEffectsModel.from_formula(*DEMOCRACY).fit().n_factors)
    print("grouped effects:", ps.GroupedEffectsModel.from_formula(*DEMOCRACY).fit().n_groups)


if __name__ == "__main__":
    run_parts(tables, criteria, noise, factors, grouped, democracy)
