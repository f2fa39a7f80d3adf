"""Figures for less or more than a year, and units that stand apart from their figures."""

import pytest

import bayesmort as bm
from bayesmort.data.labels import Group, parse_year

HEADER = "year,age,deaths,population"


@pytest.mark.parametrize("label", ["2019-01", "2019/12", "1985-03", "2019M01", "2019-W01"])
def test_a_month_is_no_period(write, told, label):
    path = write([HEADER, f"{label},60,10,1000", f"{label},61,11,1000"])
    with pytest.raises(bm.DataError, match="add the deaths up to years"):
        bm.read(path)
    assert told(path, meanings={label: "2019"})[0].year_widths.tolist() == [1]


def test_a_period_may_span_the_turn_of_a_century():
    assert parse_year("1998-02") == Group(1998, 5)
    assert parse_year("1999/00") == Group(1999, 2)
    assert parse_year("1950-00") == Group(1950, 51)
