"""Parquet and Stata files, as the frames that they hold."""

from __future__ import annotations

import io
import warnings

import numpy as np
import pandas as pd

from bayesmort.data.limits import check_table_size
from bayesmort.data.readers.sources import Source, opening
from bayesmort.errors import FileError

_ROWS_AT_ONCE = 100_000


def stored_frame(source: Source) -> pd.DataFrame | None:
    """The frame in a file, or None if it is of another kind."""
    if source.is_parquet:
        return _parquet(source)
    return _stata(source) if source.is_stata else None


def _parquet(source: Source) -> pd.DataFrame:
    try:
        from pyarrow.parquet import ParquetFile
    except ImportError as error:
        raise FileError(
            f"{source.origin} is a Parquet file, which needs pyarrow. Install it with "
            "`pip install pyarrow`."
        ) from error
    with opening(source.origin, "Parquet"):
        file = ParquetFile(io.BytesIO(source.content()))
        check_table_size(source.origin, file.metadata.num_rows * file.metadata.num_columns)
        return file.read(use_threads=False).to_pandas()


def _stata(source: Source) -> pd.DataFrame:
    parts, cells = [], 0
    with opening(source.origin, "a Stata file"), warnings.catch_warnings():
        # Codes without a label, as beside "100 and over", stay the numbers that they are.
        warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
        content = source.content()
        with pd.read_stata(io.BytesIO(content), chunksize=_ROWS_AT_ONCE) as reader:
            for part in reader:
                check_table_size(source.origin, cells := cells + part.size)
                parts.append(part)
        frame = pd.concat(parts) if parts else pd.DataFrame()
        # pandas turns Stata's yearly format into 1 January, which would date a population.
        for name in frame.select_dtypes("datetime"):
            stored = pd.read_stata(io.BytesIO(content), convert_dates=False, columns=[name])[name]
            if np.array_equal(stored, frame[name].dt.year, equal_nan=True):
                frame[name] = stored.to_numpy()
        return frame
