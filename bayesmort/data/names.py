"""What the names of columns and sheets, and the titles of tables, say."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from bayesmort.data.dates import Moment, split_date
from bayesmort.data.vocabulary import key, tag_of, tagged, tags_in, words
from bayesmort.errors import ArgumentError, check_choice

SEXES = ("female", "male", "total")
COUNTS = ("deaths", "exposure", "people")
RATES = ("death_rates", "death_probabilities")
LIFE_TABLE = ("survivors", "life_table_column", "life_expectancy")
QUANTITIES = (*COUNTS, *RATES, *LIFE_TABLE)
PARTS_IN_A_YEAR = {"quarter": 4, "month": 12, "week": 52}

PER_THOUSAND = re.compile(r"\b(per|je|auf|pour|por|pr\.?|op) 10{0,3}[,. ]?000|‰", re.IGNORECASE)
# The unit of a rate, as in "per 100,000", "pour mille", "%" or "1000 qx".
RATE_UNIT = re.compile(
    r"\b(?:per|je|auf|pour|por|pr\.?|op) (?P<number>1(?:[,. \xa0\u202f]?0){2,6})(?!\d)"
    r"|(?P<thousand>\b(?:per|pour|por|pro) ?(?:mille|mil|thousand)\b|‰"
    r"|\b1,?000 ?[*\xd7]? ?(?=n?[qm]\(?x))"
    r"|(?P<hundred>\bper ?cent\b|(?<![\d ])\s*%|\bin %)",
    re.IGNORECASE,
)
# How the columns of a life table speak of their ages: "between ages x and x + 1".
_INTERVAL_WORDS = {"x", "n", "1", "between", "and", "to", "exact", "within", "age", "ages", "one"}
# A symbol with its definition, as in "lx - number of people left alive at age x".
_DEFINED_SYMBOL = re.compile(r"n?([mMql]x) ?[-:=] .* ages? x")
# Case and brackets tell these symbols from others: Lx is person-years, and S(x) survivors.
_SYMBOLS = {"life_table_column": r"\bn?L(\(x\)|_?x\b|$)", "survivors": r"(?i)\bs ?\(x\)"}

_KEYS = ("age", "year", "sex", "place", "age_width", "year_width", "open_age")
_PLAIN_REMARKS = r"years?|xt?|count|number|persons|central|midyear|lastbirthday|note\d+"
_SEX_OF_TAG = {"female": "female", "male": "male", "both_sexes": "total", "total": "total"}
_SEX_LETTERS = {
    "f": "female",
    "w": "female",
    "m": "male",
    "man": "male",
    "t": "total",
    "b": "total",
}
_QUALIFIERS = {
    "filler",
    "year",
    "start",
    "middle",
    "end",
    "scaled",
    "per",
    "life_table",
    "probability",
}
_ENDS = {"start": Moment.START, "begin": Moment.START, "end": Moment.END}


class Meaning(NamedTuple):
    """What the name of a column of figures says. `rest` holds the words that are not understood."""

    quantity: str | None = None
    sex: str | None = None
    moment: Moment = Moment.UNDATED
    rest: str = ""


def folded(name: str) -> str:
    """A name as it is compared: the same whatever its case and however its accents are stored."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def role_of(name: Any) -> str | None:
    """What a column of this name holds, if that is plain."""
    role = tag_of(name)
    # A remark in brackets may repeat the meaning or give a plain unit, but not change it.
    if role is None and (match := re.fullmatch(r"(.+)[(\[](.+)[)\]]", str(name)[:200].strip())):
        role = tag_of(match[1])
        if tag_of(match[2]) != role and not re.fullmatch(_PLAIN_REMARKS, key(match[2])):
            return None
    return role if role in (*_KEYS, *QUANTITIES, "weights", "value") else None


def key_in(name: Any) -> str | None:
    """The "age" or "year" of a longer name, such as "Age at time of death", but not "of birth"."""
    tags = tags_in(name) - {"filler", "deaths"}
    if tags & {"age", "age_reached"} and tags <= {"age", "age_reached", "year"}:
        return "age"
    return "year" if tags and tags <= {"year", "date"} else None


@lru_cache(maxsize=4096)
def meaning_of(name: str) -> Meaning:
    """Read a name such as "Deaths", "Ex.Female", "pop_f" or "Population on 1 January, men"."""
    for quantity, symbol in _SYMBOLS.items():
        if re.search(symbol, unicodedata.normalize("NFKC", name)):
            return Meaning(quantity, _only(sexes_in(name, with_total=True)))
    if defined := _DEFINED_SYMBOL.match(name):
        return _meaning_of(defined[1].lower())
    meaning = _meaning_of(name)
    if meaning.rest and meaning.quantity in (*RATES, *LIFE_TABLE):
        rest = _meaning_of(RATE_UNIT.sub(" ", name)).rest
        return meaning._replace(rest="") if {*rest.split()} <= _INTERVAL_WORDS else meaning
    return meaning


def _meaning_of(name: str) -> Meaning:
    moment, text = split_date(name)
    if (role := role_of(name)) in (*QUANTITIES, "value"):
        return Meaning(None if role == "value" else role, None, moment)
    # The m of m(x) is no sex.
    parts = words(re.sub(r"\bm ?\(x", "mx(", text))
    for sex, others in ((parts[:1], parts[1:]), (parts[-1:], parts[:-1])):
        if (role := tag_of("".join(others))) in QUANTITIES and sex_of("".join(sex)):
            return Meaning(role, sex_of("".join(sex)), moment)
    quantities = quantities_in(text)
    sexes = sexes_in(name, with_total=True) or {sex_of(text)} - {None}
    known = _QUALIFIERS | {*(QUANTITIES if len(quantities) == 1 else ())}
    known |= {*(("sex", *_SEX_OF_TAG) if len(sexes) == 1 else ())}
    rest = [phrase for tag, phrase in tagged(text) if tag not in known and not sex_of(phrase)]
    rest += ["%"] * ("%" in name)
    if len(sexes) > 1:
        rest += sorted(map(str, sexes))
    elif not sexes and (letters := {sex_of(part) for part in parts if len(part) == 1} - {None}):
        sexes = letters
    if not moment and len(rest) == 1 and rest[0] in _ENDS:
        moment = _ENDS[rest.pop()]
    return Meaning(_only(quantities), _only(sexes), moment, " ".join(rest))


def _only(found: set[Any]) -> str | None:
    return min(found) if len(found) == 1 else None


def sex_of(label: Any) -> str | None:
    """One of `SEXES` for a label such as "F", "Males" or "Both sexes", or else None."""
    return _SEX_LETTERS.get(key(label)) or _SEX_OF_TAG.get(str(tag_of(label)))


def sexes_in(text: Any, with_total: bool = False) -> set[str]:
    """The sexes that a title names. The word "total" is mostly about something else."""
    tags = tags_in(text) - (set() if with_total else {"total"})
    sexes = {sex for tag, sex in _SEX_OF_TAG.items() if tag in tags}
    return sexes - {"total"} or sexes


def names_causes(name: str) -> bool:
    """Whether a column of this name, such as "ICD Chapter", holds causes of death."""
    return "cause" in tags_in(name)


def sex_in_name(name: str) -> str | None:
    """The sex of a population called "female" or "DK men"."""
    return _only(sexes_in(name))


def other_words(name: str) -> str:
    """What is left of a name such as "DK male deaths" without its sex and quantity."""
    known = {*_SEX_OF_TAG, *QUANTITIES}
    parts = re.split(r"[\W_]+", name)
    return " ".join(word for word in parts if len(tags_in(word)) > 1 or tags_in(word) - known)


def quantities_in(text: Any) -> set[str]:
    """The quantities that a title names. In "rates of death (qx)" that is the narrowest alone."""
    phrases = tagged(str(text))
    quantities = {str(tag) for tag, _ in phrases if tag in QUANTITIES}
    if "probability" in tags_in(text):
        is_survival = re.search("surviv|survie|sopravviv|uberleb", key(text))
        quantities.add("life_table_column" if is_survival else "death_probabilities")
    if "death_probabilities" in quantities and {"mx", "nmx"} & {phrase for _, phrase in phrases}:
        return set(RATES)
    for narrowest in (*reversed(RATES), *LIFE_TABLE):
        if narrowest in quantities:
            return {narrowest}
    if "deaths" in quantities and PER_THOUSAND.search(str(text)):
        return {"death_rates"}
    if len(quantities) == 1 and "life_table" in tags_in(text):
        return {"life_table_column"}
    return quantities - {"people"} if "exposure" in quantities else quantities


def check_sex(sex: Any) -> str:
    """Return "female", "male" or "total", or refuse the argument."""
    known = sex_of(sex) if isinstance(sex, str) else None
    if known is None:
        check_choice("sex", sex, SEXES)
    return str(known)


def check_sexes(sex: Any) -> str | tuple[str, ...]:
    """One sex, or a tuple of them if a list was given."""
    if isinstance(sex, str) or not isinstance(sex, Iterable):
        return check_sex(sex)
    sexes = tuple(map(check_sex, sex))
    if not sexes or len(set(sexes)) < len(sexes):
        raise ArgumentError(f"sex must list one or more sexes, once each; got {sex!r}.")
    return sexes
