"""Writes this format's archive of fits with options, on Danish data moved to end in a pandemic.

As with `write.py`, a released archive is never rewritten.
"""

import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmort as bm
from bayesmort.results.storage import FORMAT_VERSION

YEARS = np.arange(1993, 2023)
PANDEMIC = (2020, 2021, 2022)


def struck(sex):
    data = bm.load_denmark(sex).select(ages=(60, 79), years=(1983, 2012))
    deaths = data.deaths.values * np.where(np.isin(YEARS, PANDEMIC), 1.2, 1.0)
    return bm.MortalityData.from_arrays(deaths, data.exposure.values, ages=data.ages, years=YEARS)


def main():
    warnings.simplefilter("ignore", bm.BayesmortWarning)
    one, pool = struck("male"), bm.combine({sex: struck(sex) for sex in ("male", "female")})
    windowed = bm.RandomWalk(window=15)
    winter = pd.Series(YEARS % 7 == 0, pd.Index(YEARS, name="year"), float)
    cases = {
        "marked": (bm.LeeCarter(shocks=PANDEMIC, likelihood="negative_binomial"), one),
        "found": (bm.M7(shocks="auto"), one),
        "processes": (bm.APC(period=windowed, cohort=bm.AutoARIMA()), one),
        "regression": (bm.CBD(period=bm.DynamicLinearRegression()), one),
        "recommended": (bm.recommended(cohort_trend_weight=1 / 3), one),
        "recommended-pool": (bm.recommended(), pool),
        "structural": (bm.StructuralGP(shocks=PANDEMIC), one),
        "ensemble-pool": (bm.Ensemble(members=[bm.LeeCarter(), bm.LiLee()]), pool),
        "covariates": (bm.APC(covariates={"winter": winter}, offset=0.1 * winter), one),
        "period-effect": (bm.MixedEffectsGP(period_effect=True, shocks="pandemic"), one),
        "lasting": (bm.LiLee(shocks="pandemic", shock_fade=0.5, shock_lasting=0.2), pool),
        "relative": (bm.Relative(reference=bm.recommended().fit(one, "ml")), struck("female")),
        "recommended-nuts": (bm.recommended(), one),
        "smooth-nuts": (bm.LiLee(loadings="smooth"), pool),
    }
    path = Path(__file__).with_name(f"format-{FORMAT_VERSION}-options.zip")
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name, (model, data) in cases.items():
            method = "nuts" if name.endswith("nuts") else "ml"
            model.fit(data, method, draws=8, chains=2, seed=1).save(Path(folder, f"{name}.nc"))
            archive.write(Path(folder, f"{name}.nc"), f"{name}.nc")


if __name__ == "__main__":
    main()
