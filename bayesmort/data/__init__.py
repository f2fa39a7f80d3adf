"""The container, its checks and the readers."""

from bayesmort.data.container import MortalityData
from bayesmort.data.denmark import load_denmark
from bayesmort.data.pooling import combine
from bayesmort.data.readers.any_format import read, read_table
from bayesmort.data.readers.eurostat import read_eurostat
from bayesmort.data.readers.hmd import read_hmd, read_hmd_pool
from bayesmort.data.readers.wpp import read_wpp
from bayesmort.data.records.reader import read_records

__all__ = [
    "MortalityData",
    "combine",
    "load_denmark",
    "read",
    "read_eurostat",
    "read_hmd",
    "read_hmd_pool",
    "read_records",
    "read_table",
    "read_wpp",
]
