"""A scheme's list of members, checked row by row."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayesmort.actuarial.interest import LONGEST_TERM, warn_of_percent
from bayesmort.actuarial.payments import (
    MOST_PAYMENTS_A_YEAR,
    TIMINGS,
    Schedule,
    is_whole,
    warn_of_months,
)
from bayesmort.data.limits import MAX_AGE, MAX_VALUE
from bayesmort.data.names import key, role_of, sex_of
from bayesmort.errors import ArgumentError, DataError, DataWarning, warn
from bayesmort.results.scales import HIGHEST_FACTOR

MemberList: TypeAlias = pd.DataFrame | Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]

COLUMNS = (
    *("age", "sex", "amount", "deferral", "retirement_age", "term", "guarantee", "frequency"),
    *("timing", "escalation", "rating", "duration"),
    *("spouse_age", "spouse_sex", "spouse_share", "spouse_rating"),
)
UNKNOWN_SEX = ""
OTHER_SEX = {"female": "male", "male": "female", UNKNOWN_SEX: UNKNOWN_SEX}
# The ages between which pensions start.
_EARLIEST_PENSION, _LATEST_PENSION = 55, 90
_SYNONYMS = {"deferment": "deferral"}
# Such columns say who a member is, and nothing about the pension. A bare "number" may count lives.
_IDENTIFIERS = re.compile(
    r"(member|policy|person|first|last|sur|full)?(id|name|ref|reference)"
    r"|(member|policy|person|ref|reference)(number|no)|member"
)


@dataclass(frozen=True, eq=False)
class Members:
    """One value for each row of the list.

    A member without a spouse has a `spouse_share` of 0, and a pension for life an infinite `term`.
    """

    rows: pd.Index
    age: np.ndarray
    amount: np.ndarray
    deferral: np.ndarray
    term: np.ndarray
    guarantee: np.ndarray
    frequency: np.ndarray
    in_arrears: np.ndarray
    escalation: np.ndarray
    spouse_age: np.ndarray
    spouse_share: np.ndarray

    @classmethod
    def from_table(
        cls, table: MemberTable, schedule: Schedule, spouse_share: float | None
    ) -> Members:
        """Check the pensions. `schedule` and `spouse_share` serve rows that have none."""
        age, amount = table.numbers("age"), table.numbers("amount")
        for name, values in (("age", age), ("amount", amount)):
            table.refuse(np.isnan(values), name, "is missing. Fill it in, or drop the row")
        table.refuse(amount < 0, "amount", "is negative. Give the pension for a year")
        frequency = table.numbers("frequency", schedule.frequency)
        table.refuse(
            (frequency % 1 != 0) | (frequency < 1) | (frequency > MOST_PAYMENTS_A_YEAR),
            "frequency",
            f"is not a number of payments in a year, from 1 to {MOST_PAYMENTS_A_YEAR}",
        )
        escalation = table.numbers("escalation", schedule.escalation)
        table.refuse(abs(escalation) >= 1, "escalation", "is not a yearly rate such as 0.02 for 2%")
        warn_of_percent("escalation", escalation)
        timing = table.column("timing").astype(object).mask(pd.isna, schedule.timing).map(key)
        table.refuse(~timing.isin(TIMINGS).to_numpy(), "timing", "is neither due nor immediate")
        term, guarantee = (_periods(table, name, frequency) for name in ("term", "guarantee"))
        table.refuse(term == 0, "term", "leaves nothing to pay. Leave it blank for life")
        table.refuse(guarantee > term, "guarantee", "is longer than the term")
        warn_of_months(np.nan_to_num(guarantee))
        spouse_age = table.numbers("spouse_age")
        return cls(
            rows=table.rows,
            age=age,
            amount=amount,
            deferral=_deferrals(table, age),
            term=np.where(np.isnan(term), np.inf, term),
            guarantee=np.nan_to_num(guarantee),
            frequency=frequency.astype(int),
            in_arrears=(timing == "immediate").to_numpy(),
            escalation=escalation,
            spouse_age=spouse_age,
            spouse_share=_spouse_shares(table, ~np.isnan(spouse_age), spouse_share),
        )

    @property
    def married(self) -> np.ndarray:
        """Whether a spouse stands to receive anything."""
        return self.spouse_share > 0


def _years(table: MemberTable, name: str) -> np.ndarray:
    years = table.numbers(name)
    outside = (years < 0) | (years > LONGEST_TERM)
    table.refuse(outside, name, f"is not a number of years from 0 to {LONGEST_TERM}")
    return years


def _periods(table: MemberTable, name: str, frequency: np.ndarray) -> np.ndarray:
    years = _years(table, name)
    is_broken = ~np.isnan(years) & ~is_whole(years * frequency)
    table.refuse(is_broken, name, "years is not a whole number of the row's periods of payment")
    return years


def _deferrals(table: MemberTable, age: np.ndarray) -> np.ndarray:
    deferral, retirement = _years(table, "deferral"), table.numbers("retirement_age")
    table.refuse((retirement <= 0) | (retirement > MAX_AGE), "retirement_age", "is not an age")
    until_retirement = np.maximum(retirement - age, 0)
    table.refuse(
        abs(deferral - until_retirement) > 1e-6,
        "deferral",
        "is not the time until retirement_age. Give one of the two",
    )
    if (is_age := (deferral >= _EARLIEST_PENSION) & (age + deferral > _LATEST_PENSION)).any():
        warn(
            f"With its deferral, a pension starts at age {(age + deferral)[is_age].max():g}. If "
            "that column holds the ages at which pensions start, name it retirement_age.",
            DataWarning,
        )
    return np.nan_to_num(np.where(np.isnan(deferral), until_retirement, deferral))


def _spouse_shares(table: MemberTable, married: np.ndarray, default: float | None) -> np.ndarray:
    share = table.numbers("spouse_share")
    table.refuse((share < 0) | (share > 1), "spouse_share", "is not from 0 to 1, such as 0.5")
    table.refuse(
        ~married & (share > 0),
        "spouse_age",
        "is missing, though there is a spouse_share. Give the age, or a share of 0",
    )
    if default and not table.has("spouse_age"):
        warn(
            f"spouse_share={default:g} is not used, since members has no column spouse_age.",
            DataWarning,
        )
    if default is not None:
        share = np.where(np.isnan(share), default, share)
    table.refuse(
        married & np.isnan(share),
        "spouse_share",
        "is missing, though there is a spouse_age. Give it, or pass spouse_share= for all",
    )
    if count := int(((table.numbers("spouse_age") == 0) & (share > 0)).sum()):
        warn(
            f"spouse_age is 0 in {count:,} of the rows, which is valued as a newborn dependant. "
            "Leave it blank where there is no spouse.",
            DataWarning,
        )
    return np.where(married, share, 0.0)


def refuse_rows(rows: pd.Index, bad: np.ndarray, cause: Callable[[int], str]) -> None:
    """Name the first bad row by its label, with the cause at that position."""
    if bad.any():
        first, count = int(bad.argmax()), int(bad.sum())
        others = f" The same holds in {count - 1:,} more row{'s' * (count > 2)}." * (count > 1)
        raise DataError(f"Row {rows[first]} of members: {cause(first)}.{others}")


def _column_key(label: Any) -> str:
    name = "sex" if role_of(label) == "sex" else key(label)
    return _SYNONYMS.get(name, name)


class MemberTable:
    """The columns of a list, whatever the case and punctuation of their names.

    It remembers which were read, so that it can warn of the others.
    """

    def __init__(self, members: MemberList) -> None:
        try:
            self._frame = frame = pd.DataFrame(members)
        except (TypeError, ValueError) as error:
            raise ArgumentError(
                "members must be a DataFrame with the columns age and amount, or what makes one; "
                f"got {type(members).__name__} ({error}). Read a file with pandas.read_csv."
            ) from error
        self.rows, self._keys = frame.index, [_column_key(label) for label in frame]
        self._read: set[str] = set()
        for name in ("age", "amount"):
            if not self.has(name):
                raise DataError(
                    f"members has no column {name!r}; it has {list(frame.columns)}. The columns "
                    f"that count are {', '.join(COLUMNS)}."
                )
        if frame.empty:
            raise DataError("members has no rows. Give one for each member.")

    def has(self, name: str) -> bool:
        return _column_key(name) in self._keys

    def column(self, name: str) -> pd.Series:
        """The column, with blank text as missing."""
        if not self.has(name):
            return pd.Series(np.nan, self.rows)
        if self._keys.count(_column_key(name)) > 1:
            raise DataError(f"members has two columns for {name}. Drop one.")
        self._read.add(_column_key(name))
        column = self._frame.iloc[:, self._keys.index(_column_key(name))]
        if column.dtype.kind in "iuf":
            return column
        column = column.astype(object)
        if not (is_plain := column.map(pd.api.types.is_scalar).to_numpy(bool)).all():
            refuse_rows(
                self.rows, ~is_plain, lambda row: f"{name} {column.iloc[row]} is not one value"
            )
        return column.mask((column.astype(str).str.strip() == "").to_numpy())

    def numbers(self, name: str, default: float = np.nan) -> np.ndarray:
        cells = self.column(name)
        # As text, True and dates do not pass for numbers.
        text = cells if cells.dtype.kind in "iuf" else cells.astype(str)
        values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
        self.refuse(cells.notna().to_numpy() & ~(abs(values) < MAX_VALUE), name, "is not a number")
        return np.where(np.isnan(values), default, values)

    def ratings(self, name: str) -> np.ndarray:
        """Factors on the force of mortality."""
        ratings = self.numbers(name, 1.0)
        self.refuse(
            (ratings <= 0) | (ratings > HIGHEST_FACTOR),
            name,
            f"is not a factor above 0 and up to {HIGHEST_FACTOR}, such as 1.2 for 120%",
        )
        return ratings

    def sexes(self, name: str) -> np.ndarray:
        codes, labels = pd.factorize(self.column(name))
        # Missing cells have the code -1.
        sexes = np.array([*(sex_of(label) for label in labels), UNKNOWN_SEX], dtype=object)
        is_known = np.array([each in OTHER_SEX for each in sexes])
        self.refuse(~is_known[codes], name, "is not known. Write female or male, or F or M")
        return sexes[codes]

    def refuse(self, bad: np.ndarray, name: str, cause: str) -> None:
        def described(row: int) -> str:
            value = self.column(name).iloc[row]
            shown = repr(value) if isinstance(value, str) else value
            return f"{name} {cause}" if pd.isna(value) else f"{name} {shown} {cause}"

        refuse_rows(self.rows, bad, described)

    def warn_of_unused(self) -> None:
        """Name the columns that nothing has read, other than names and reference numbers."""
        unused = [
            (label, name)
            for label, name in zip(self._frame, self._keys, strict=True)
            if name not in self._read and not _IDENTIFIERS.fullmatch(name)
        ]
        if not unused:
            return
        absent = [name for name in COLUMNS if not self.has(name)]
        described = []
        for label, name in unused:
            is_known = name in map(key, COLUMNS)
            near = [] if is_known else difflib.get_close_matches(name, absent, n=1, cutoff=0.7)
            if re.search("spouse|partner", name) and "spouse_age" in absent:
                near = ["spouse_age"]
            described.append(f"{label!r}" + "".join(f" (is it {each}?)" for each in near))
        warn(
            f"These columns of members are not used: {', '.join(described)}. Rename or drop them. "
            f"Those that count are {', '.join(name for name in COLUMNS if name != 'duration')}, "
            "the strata of a pool, and duration with a select table.",
            DataWarning,
        )
