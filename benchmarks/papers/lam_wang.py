"""Lam and Wang: the mixed-effects model against CBD with a cohort effect, at ages 60-89."""

from __future__ import annotations

import pandas as pd
from common import read_population
from protocols import A_COUNTRIES, A_HORIZONS, A_PAPER, SEXES, protocol_a

import bayesmort as bm
from papers.study import Study, by_rows

COUNTRIES = A_COUNTRIES
MODELS = {
    "CBD": bm.M6(likelihood="poisson", cohort=bm.RandomWalk()),
    # StMoMo, which the paper ran, pairs Poisson deaths with the log link.
    "CBD, log link": bm.M6(link="log", likelihood="poisson", cohort=bm.RandomWalk()),
    "mixed effects": bm.MixedEffectsGP(),
}
# Table 4.1, as means over the two sexes: the four horizons of CBD, then of the mixed effects.
TABLE_4_1 = {
    "AUS": (0.1388, 0.1957, 0.2526, 0.3137, 0.1251, 0.1648, 0.2469, 0.3330),
    "BEL": (0.1293, 0.1625, 0.1769, 0.2057, 0.0670, 0.1310, 0.1330, 0.1757),
    "CAN": (0.1272, 0.1902, 0.2302, 0.2465, 0.0514, 0.1108, 0.1002, 0.1836),
    "FRATNP": (0.2271, 0.3815, 0.4326, 0.4147, 0.0680, 0.0817, 0.1340, 0.1582),
    "ITA": (0.1310, 0.1821, 0.2336, 0.3109, 0.0866, 0.0963, 0.1672, 0.2039),
    "JPN": (0.1444, 0.1925, 0.2270, 0.2536, 0.0721, 0.1078, 0.1292, 0.1904),
    "NLD": (0.1494, 0.2076, 0.2567, 0.3190, 0.1236, 0.1635, 0.2123, 0.2420),
    "ESP": (0.1338, 0.1899, 0.2470, 0.3091, 0.0792, 0.1115, 0.1448, 0.1880),
    "GBR_NP": (0.1330, 0.1864, 0.2499, 0.3331, 0.0911, 0.1426, 0.1835, 0.2702),
    "USA": (0.1397, 0.2344, 0.2637, 0.2539, 0.0579, 0.1025, 0.0838, 0.1119),
}
# The captions of Figures 4.4 and 4.8. For males, the text has 0.0590.
JAPAN_2016 = {"male": 0.0793, "female": 0.0842}


def rolling_errors(name: str, code: str) -> list[float]:
    table = protocol_a(MODELS[name], countries=[code], store=None, n_paths=40, cores=1)
    return table["rmse"].iloc[0].tolist()


def rolling(study: Study) -> None:
    codes = study.among(COUNTRIES)
    for name in MODELS:
        source = name.removesuffix(", log link")
        columns = slice(0, 4) if source == "CBD" else slice(4, 8)
        ours = by_rows({code: study.kept(rolling_errors, name, code) for code in codes}, A_HORIZONS)
        paper = by_rows({code: TABLE_4_1[code][columns] for code in codes}, A_HORIZONS)
        ours.loc["mean"] = ours.mean(skipna=False)
        is_whole = codes == COUNTRIES
        paper.loc["mean"] = A_PAPER[f"Lam and Wang: {source}"] if is_whole else paper.mean()
        title = f"Table 4.1, {name}: RMSE of logit q by horizon"
        study.table(
            f"table-4.1-{name.replace(',', '').replace(' ', '-')}", title, ours, paper, digits=4
        )


def japan(study: Study) -> None:
    if not study.among(["JPN"]):
        return
    model, errors = MODELS["mixed effects"], {}
    for sex in SEXES:
        data = read_population("JPN", sex, (60, 89), (1947, 2016))
        result = bm.backtest(model, data, origins=2006, horizon=(10,), method="ml", seed=1, cores=1)
        errors[sex] = result.scores(scale="logit_q")["rmse"].item()

        fit = model.fit(data.select(years=(1947, 2006)), "ml")
        forecast, shown = fit.forecast(10, seed=1), {"scale": "logit_q", "observed": data}
        drawn = (
            bm.plots.rainbow(data, scale="logit_q"),
            bm.plots.effects(fit, horizon=10, seed=1),
            bm.plots.fan_chart(forecast, list(range(60, 90, 5)), **shown),
            bm.plots.age_curve(forecast, 2016, **shown),
        )
        for number, figure in enumerate(drawn, start=1 if sex == "male" else 5):
            study.figure(f"figure-4.{number}", figure)
    title = "Japan, fitted to 1947-2006: RMSE of logit q in 2016"
    study.table("japan", title, pd.DataFrame([errors]), pd.DataFrame([JAPAN_2016]), digits=4)


PARTS = (japan, rolling)
