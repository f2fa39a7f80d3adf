"""Writes this format's archive of saved fits, for the installed major version of PyMC.

Run it only for a new format version. Released archives are never rewritten: they are the proof that
old files still open.
"""

import tempfile
import warnings
import zipfile
from importlib.metadata import version
from pathlib import Path

import bayesmort as bm
from bayesmort.results.storage import FORMAT_VERSION

POOLED = {"CommonAgeEffect", "LiLee", "PopulationGroups", "PopulationSearch"}
POOLED |= {"TimeShift", "TimeShiftEnsemble"}
PYMC = version("pymc").partition(".")[0]
DEFLATED = zipfile.ZIP_DEFLATED


def data_for(name):
    if name in ("HeligmanPollard", "Siler"):
        return bm.load_denmark("male").select(ages=(0, 79), years=(2009, 2012))
    sexes = {sex: bm.load_denmark(sex).select(ages=(65, 84)) for sex in ("male", "female")}
    return bm.combine(sexes) if name in POOLED else sexes["male"]


def main():
    warnings.simplefilter("ignore", bm.BayesmortWarning)
    public = {name: getattr(bm, name) for name in bm.__all__}
    options = {bm.Relative: {"reference": bm.LeeCarter().fit(data_for("LeeCarter"), "ml")}}
    models = [
        found(**options.get(found, {}))
        for found in public.values()
        if isinstance(found, type) and issubclass(found, bm.Model)
        if found not in (bm.Model, bm.Law, bm.Edited)
    ]
    path = Path(__file__).with_name(f"format-{FORMAT_VERSION}-pymc-{PYMC}.zip")
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(path, "x", DEFLATED) as archive:
        for number, model in enumerate(models):
            # Between them, the two versions hold each model by both kinds of method.
            method = ("ml", "laplace")[(number + int(PYMC)) % 2]
            fit = model.fit(data_for(model.name), method, draws=8, seed=1)
            name = f"{model.name}-{method}.nc"
            fit.save(Path(folder, name))
            archive.write(Path(folder, name), name)


if __name__ == "__main__":
    main()
