"""Protocol B for `recommended()` when it is given each population alone, and not the pool.

python benchmarks/recommended_alone.py
"""

from __future__ import annotations

from protocols import SEXES, pool_b

import bayesmort as bm


def main() -> None:
    for sex in SEXES:
        pool = pool_b(sex)
        apart = {name: pool.select(population=name) for name in pool.populations}
        result = bm.backtest(
            bm.recommended(), apart, origins=2002, horizon=8, method="ml", n_paths=200, seed=1
        )
        scores = result.scores("population")[["sse", "coverage"]].mean(skipna=False)
        print(f"{sex}: SSE of log m {scores['sse']:.2f}, 95% coverage {scores['coverage']:.3f}")


if __name__ == "__main__":
    main()
