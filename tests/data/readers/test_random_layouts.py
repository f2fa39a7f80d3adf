"""One table in random combinations of layouts gives the same data or a refusal, never others."""

import io
import itertools
import random

import numpy as np
import pytest

import bayesmort as bm

# Age, year, sex, deaths, population; women, men; the first age, the open one; 1 January, year end.
LANGUAGES = [
    "Age|Year|Sex|Deaths|Population|Females|Males|Under 1|{} and over|1 January|31 December",
    "Alter|Jahr|Geschlecht|Gestorbene|Bevölkerung|weiblich|männlich|unter 1 Jahr|{} Jahre und mehr"
    "|1. Januar|31.12.",
    "Âge|Année|Sexe|Décès|Population|Femmes|Hommes|0 an|{} ans ou plus|1er janvier|31 décembre",
    "Edad|Año|Sexo|Defunciones|Población|Mujeres|Hombres|0 años|{} y más"
    "|1 de enero|31 de diciembre",
    "Età|Anno|Sesso|Decessi|Popolazione|femmine|maschi|0 anni|{} anni e più|1° gennaio|31 dicembre",
    "Leeftijd|Jaar|Geslacht|Sterfte|Bevolking|Vrouwen|Mannen|0 jaar|{} of ouder"
    "|1 januari|31 december",
    "ålder|år|kön|Döda|Folkmängd|kvinnor|män|0 år|{}+ år|1 januari|31 december",
    "x|t|Gender|Dx|Pop|F|M|Y_LT1|Y_OPEN|1 Jan|31 Dec",
]
YEARS = [2018, 2019, 2020]


def draw(rng):
    """Files of deaths and people, the options to read them, and the women's figures."""
    age, year, sex, died, people, *sexes, first, last, start, end = rng.choice(LANGUAGES).split("|")
    numbers = np.random.default_rng(rng.getrandbits(32))
    # Counts near 2000 look like years, and deaths below 100 like ages.
    counts = 2 * numbers.integers(980, 1020, (2, 5, 4))
    deaths, exposure = numbers.integers(1, 90, (2, 5, 3)), (counts[..., 1:] + counts[..., :-1]) // 2
    ages = [first, "1", "2", "3", last.format(4)]
    expected = {"deaths": deaths[0], "exposure": exposure[0]}
    options = {"sex": "female"}

    def lay_out(word, values, years, own_ages, day="", segments=("",)):
        keys = {"sex": sexes, "age": own_ages, "year": years}
        if day and rng.random() < 0.5:
            keys["year"] = [f"{day} {one}" for one in years]
        elif day:
            word = f"{word} {day}"
        across = rng.choice([[], ["sex"], ["year"], ["age"], ["year", "sex"], ["sex", "year"]])
        down = rng.sample([name for name in keys if name not in across], 3 - len(across))
        where = rng.choice(["title", "name"] + ["header"] * (across in ([], ["year"])))
        columns = list(itertools.product(*(enumerate(keys[name]) for name in across)))
        head = [[label for _, label in level] for level in zip(*columns, strict=True)]
        if not across:
            head = [[word if where == "header" else rng.choice(["Total", "VALUE", "OBS"])]]
        elif across == ["year"] and (where == "header" or rng.random() < 0.3):
            head = [[f"{word if where == 'header' else 'Total'} {one}" for one in head[0]]]
        elif len(across) == 2 and rng.random() < 0.3:
            head = [[f"{a} {b}" for a, b in zip(*head, strict=True)]]
        elif len(across) == 2 and rng.random() < 0.7:
            head[0] = sparse(head[0])
        names = ["Plan"] * (len(segments) > 1) + [
            {"sex": sex, "age": age, "year": year}[n] for n in down
        ]
        lines = [[""] * len(names) + row for row in head[:-1]] + [names + head[-1]]
        body = []
        for segment, *row in itertools.product(segments, *(enumerate(keys[n]) for n in down)):
            line = [segment] * bool(segment) + [label for _, label in row]
            for column in columns:
                at = dict(zip(down + across, [i for i, _ in (*row, *column)], strict=True))
                value = values[at["sex"], at["age"], at["year"]]
                line.append({"": value, "A": value // 3, "B": value - value // 3}[segment])
            body.append(line)
        if len(names) > 1 and rng.random() < 0.3:
            for line, label in zip(body, sparse([line[0] for line in body]), strict=True):
                line[0] = label
        else:
            rng.shuffle(body)
        below = rng.choice(
            [
                [],
                [[], ["Source: us"]],
                [[], ["Checked", *[""] * (len(names) - 1), *[77] * len(columns)]],
            ]
        )
        separator = rng.choice(",;\t")
        lines = [[word]] * (where == "title") + lines + body + below
        text = "\n".join(separator.join(map(str, line)) for line in lines)
        file = io.BytesIO(text.encode(rng.choice(["utf-8", "cp1252", "utf-16"])))
        file.name = f"{word}.csv" if where == "name" else "download.csv"
        return file

    segments, death_ages = ("",), ages
    if rng.random() < 0.25:
        segments, options["add_over"] = ("A", "B"), "Plan"
    if rng.random() < 0.25:
        death_ages, deaths = [first, "1-3", ages[-1]], np.add.reduceat(deaths, [0, 1, 4], axis=1)
        expected = {name: np.add.reduceat(one, [0, 1, 4]) for name, one in expected.items()}
    values, years, day = rng.choice(
        [(exposure, YEARS, ""), (counts, [*YEARS, 2021], start), (counts, [2017, *YEARS], end)]
    )
    if rng.random() < 0.25:
        values, options["counts_in"] = values / 8, {"exposure": 8}
        options["decimal"] = "."
    files = [
        lay_out(died, deaths, YEARS, death_ages, "", segments),
        lay_out(people, values, years, ages, day),
    ]
    return rng.sample(files, 2), options, expected


def sparse(labels):
    """Each label only where it changes."""
    return [
        one if one != before else "" for one, before in zip(labels, [None, *labels], strict=False)
    ]


# Age, the words for m, q and l, women, men, and "per".
LIFE_TABLE_WORDS = [
    "Age|Central death rate|Probability of dying|Survivors|Females|Males|per",
    "x|mx|qx|lx|Women|Men|per",
    "Age x|m(x)|Q(x, x+1)|l(x)|Female|Male|per",
    "Alter|Sterbeziffer|Sterbewahrscheinlichkeit [q(x)]|Überlebende|weiblich|männlich|je",
    "Âge|Taux de mortalité|Quotient de mortalité|Survivants|Femmes|Hommes|pour",
]


def draw_life_table(rng):
    """A file of life tables, the options to read it, and the women's central rates."""
    age, *words, women, men, per = rng.choice(LIFE_TABLE_WORDS).split("|")
    rates = np.random.default_rng(rng.getrandbits(32)).uniform(0.01, 0.03, (2, 3, 5))
    unit, stated_in = rng.choice([1, 100, 1000, 100_000]), rng.choice(["name", "title", "call"])
    survivors = 100_000 * np.exp(rates - rates.cumsum(axis=-1))
    figures = [unit * rates, -unit * np.expm1(-rates), survivors]
    chosen = rng.sample(range(3), rng.randint(1, 3))
    options, titles = {"sex": "female"}, ["Life table"] * rng.randint(0, 1)
    if unit > 1 and chosen != [2]:
        if stated_in == "call":
            options["rates_per"] = unit
        elif stated_in == "title":
            titles.append(f"{words[min(chosen)]} {per} {unit}")
        else:
            words[:2] = [f"{word} ({per} {unit})" for word in words[:2]]
    columns = {words[index]: figures[index] for index in chosen}
    if rng.random() < 0.5:
        columns |= {"dx": survivors * rates, "Lx": 0.99 * survivors, "ex": np.full_like(rates, 20)}
    periods = rng.choice([YEARS, [f"{year - 1}-{year + 1}" for year in YEARS]])
    sexes, ages = list(enumerate([women, men])), list(enumerate(range(60, 65)))

    def row(sex, period, x):
        return [f"{values[sex, period, x]:.12g}" for values in columns.values()]

    layout = rng.choice(["long", "sexes across", "a block each"])
    lines = [[title] for title in titles]
    if layout == "long":
        lines.append(["Year", "Sex", age, *columns])
        for (s, sex), (p, period), (x, label) in itertools.product(sexes, enumerate(periods), ages):
            lines.append([period, sex, label, *row(s, p, x)])
    elif layout == "sexes across":
        lines.append(["", *sparse([sex for _, sex in sexes for _ in columns])])
        lines.append([age, *columns, *columns])
        for p, period in enumerate(periods):
            lines += [[period], *([label, *row(0, p, x), *row(1, p, x)] for x, label in ages)]
    else:
        for (s, sex), (p, period) in itertools.product(sexes, enumerate(periods)):
            lines += [[], [f"{sex} {period}"], [age, *columns]]
            lines += [[label, *row(s, p, x)] for x, label in ages]
    text = "\n".join("\t".join(map(str, line)) for line in lines)
    return io.BytesIO(text.encode()), options, rates[0].T[: 4 if chosen == [2] else 5]


@pytest.mark.filterwarnings("ignore::bayesmort.errors.DataWarning")
def test_life_tables_in_any_unit_give_the_same_rates():
    for seed in range(120):
        file, options, rates = draw_life_table(random.Random(seed))
        data = bm.read(file, **options)
        assert data.years.tolist() == YEARS and not data.has_counts, seed
        np.testing.assert_allclose(data.death_rates, rates, rtol=1e-8, err_msg=f"seed {seed}")


@pytest.mark.filterwarnings("ignore::bayesmort.errors.DataWarning")
def test_the_same_data_or_a_refusal():
    runs, refused = 120, 0
    for seed in range(runs):
        files, options, expected = draw(random.Random(seed))
        try:
            data = bm.read(*files, **options)
        except bm.BayesmortError:
            refused += 1
            continue
        assert data.years.tolist() == YEARS and data.open_age, seed
        for name, values in expected.items():
            np.testing.assert_array_equal(getattr(data, name), values, err_msg=f"seed {seed}")
    assert refused < runs / 20
