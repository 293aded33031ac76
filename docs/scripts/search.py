"""How reliably the default search reaches the lowest known objective on the democracy panel.

python docs/scripts/search.py
"""

import numpy as np
from common import DEMOCRACY, header, quietly, row, run_parts
from joblib import Parallel, delayed

import panelsub as ps

SEEDS = 20


def attempt(kind, structure, seed):
    model = kind.from_formula(*DEMOCRACY, **structure)
    with quietly():
        return model.fit(rng=seed).ssr


def reliability():
    cases = {f"Bai, {r} factors": (ps.InteractiveEffectsModel, {"n_factors": r}) for r in (1, 2, 5)}
    for dims in [(1, 1), (1, 1, 1), (4, 4, 4), (2, 2, 2), (3, 2, 1), (1,) * 5, (3,) * 4, (2,) * 5]:
        cases[f"dims {dims}"] = ps.PanelSubspaceModel, {"dims": dims}
    for n_groups in range(2, 13):
        cases[f"{n_groups} grouped effects"] = ps.GroupedEffectsModel, {"n_groups": n_groups}
    header("model", "lowest SSR", f"seeds of {SEEDS} that reach it", "highest SSR")
    for name, case in cases.items():
        runs = Parallel(n_jobs=-1)(delayed(attempt)(*case, seed) for seed in range(SEEDS))
        ssr = np.array(runs)
        reached = np.sum(ssr < ssr.min() * (1 + 1e-6))
        row(name, f"{ssr.min():.4f}", reached, f"{ssr.max():.4f}")


if __name__ == "__main__":
    run_parts(reliability)
