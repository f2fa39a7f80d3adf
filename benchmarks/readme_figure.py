"""Draw docs/images/fan-chart.png."""

from __future__ import annotations

from pathlib import Path

import bayesmort as bm

TARGET = Path(__file__).parents[1] / "docs" / "images" / "fan-chart.png"

if __name__ == "__main__":
    data = bm.load_denmark("male").select(ages=(55, 89))
    forecast = bm.recommended().fit(data, "laplace", seed=1).forecast(20, seed=1)
    TARGET.parent.mkdir(exist_ok=True)
    figure = bm.plots.fan_chart({"recommended()": forecast}, ages=[65, 75, 85])
    figure.set_size_inches(7.5, 3.8)
    figure.savefig(TARGET, dpi=110)
