import os
import warnings
from pathlib import Path

import pandas as pd
import pytest

import bayesmort as bm


@pytest.fixture(scope="session")
def hmd_dir():
    """The folder of HMD files. Its siblings are `hmd-japan`, `hmd-covid` and `formats`."""
    folder = os.environ.get("BAYESMORT_HMD_DIR")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs HMD files, which cannot be redistributed: set BAYESMORT_HMD_DIR")
    return Path(folder)


@pytest.fixture(scope="session")
def hmd(hmd_dir):
    """Reads a population: `hmd("JPN", "male", ages=(60, 89), years=(1947, 2006))`."""

    def read(code, sex, ages=None, years=None):
        files = [hmd_dir / f"{code}.{kind}_1x1.txt" for kind in ("Deaths", "Exposures")]
        with warnings.catch_warnings():
            # Every HMD population has unexposed cells at the highest ages.
            warnings.simplefilter("ignore", bm.DataWarning)
            return bm.read_hmd(*files, sex=sex).select(ages=ages, years=years)

    return read


@pytest.fixture(scope="session")
def reference():
    """Reads a table of tests/reference by its stem."""
    return lambda stem: pd.read_csv(Path(__file__).parent / "reference" / f"{stem}.csv")


@pytest.fixture(scope="session")
def small_data():
    """Danish males, 10 ages by 20 years."""
    return bm.load_denmark("male").select(ages=(70, 79), years=(1993, 2012))
