"""One made-up table, as statistical offices and researchers would lay it out.

Women aged 0, 1 and 2+ have 5, 1 and 300 deaths in 2020, and 6, 2 and 310 in 2021. Men have twice as
many. The counts at three turns of the year have the exposures as their means.
"""

import datetime

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.data.dates import Moment, split_date
from bayesmort.data.labels import Group, parse_age, parse_year

DEATHS = np.array([[5, 6], [1, 2], [300, 310]])
COUNTS = np.array([[980, 1000, 1040], [970, 990, 1010], [30000, 30200, 30100]])
EXPOSURE = (COUNTS[:, 1:] + COUNTS[:, :-1]) // 2
AGES = ["0", "1", "2+"]


def rows(pattern, values, ages=AGES, sep=";"):
    """A line for each age, with {a} for it, {v} for its figures and {w} for twice those."""
    return [
        pattern.format(a=age, v=sep.join(map(str, row)), w=sep.join(map(str, 2 * row)))
        for age, row in zip(ages, values, strict=True)
    ]


def cells(pattern, values, years=(2020, 2021), ages=AGES):
    """A line for each age and year {y}."""
    return [
        line
        for year, column in zip(years, values.T, strict=True)
        for line in rows(pattern.replace("{y}", str(year)), column[:, None], ages)
    ]


def paired(values):
    """Men beside women in each year."""
    return np.stack([2 * values, values], axis=-1).reshape(len(values), -1)


GERMAN = ["unter 1 Jahr", "1-Jährige", "2 Jahre und mehr"]
DANISH = ["0 år", "1 år", "2 år og derover"]
SPANISH = ["Menores de 1 año", "1 año", "2 y más años"]
FRENCH = ["Moins d'un an", "1 an", "2 ans ou plus"]
DUTCH = ["0 jaar", "1 tot 2 jaar", "2 jaar of ouder"]
CANADIAN = [
    f'"Age at time of death, {age}"' for age in ("under 1 year", "1 year", "2 years and over")
]
PLAIN_DEATHS = {"deaths.csv": ["Age;2020;2021", *rows("{a};{v}", DEATHS)]}
PLAIN_PEOPLE = {"population.csv": ["Age;2020;2021", *rows("{a};{v}", EXPOSURE)]}
BOTH = np.hstack([DEATHS, EXPOSURE])

FILES = {
    "German, sexes down and under dates": {
        "12613.csv": [
            *("Tabelle: 12613-0003", "Gestorbene: Deutschland, Jahre, Geschlecht, Altersjahre;;;"),
            *("Gestorbene (Anzahl);;;", ";;2020;2021"),
            *rows("männlich;{a};{w}", DEATHS, GERMAN),
            *rows("weiblich;{a};{v}", DEATHS, GERMAN),
            *("weiblich;Insgesamt;306;318", "__________", "© Ein Amt, 2024"),
        ],
        "12411.csv": [
            *("Bevölkerung: Deutschland, Stichtag;;;;;;", ";31.12.2019;;31.12.2020;;31.12.2021;"),
            ";männlich;weiblich" * 3,
            *rows("{a};{v}", paired(COUNTS), GERMAN),
        ],
    },
    "Danish, headings in their own column": {
        name: [
            *(f'"{title}"', f'" ";" ";{years}', '"I alt";" "'),
            *rows('" ";"{a}";{v}', 3 * values, DANISH),
            *('"Mænd";" "', *rows('" ";"{a}";{w}', values, DANISH)),
            *('"Kvinder";" "', *rows('" ";"{a}";{v}', values, DANISH)),
        ]
        for name, title, years, values in (
            ("a.csv", "Døde efter køn, alder og tid", "2020;2021", DEATHS),
            ("b.csv", "Folketal 1. januar efter køn, alder og tid", "2020;2021;2022", COUNTS),
        )
    },
    "Swedish, the quantity before each year": {
        name: [
            f"region;ålder;kön;{word} 2020;{word} 2021",
            *rows("00 Riket;{a} år;män;{w}", values),
            *rows("00 Riket;{a} år;kvinnor;{v}", values),
        ]
        for name, word, values in (("a.csv", "Döda", DEATHS), ("b.csv", "Medelfolkmängd", EXPOSURE))
    },
    "Norwegian, a title over the figures": {
        name: [
            f"kjønn;alder;år;statistikkvariabel;{title}",
            *cells("Kvinner;{a};{y};Personer;{v}", values),
        ]
        for name, title, values in (
            ("a.csv", "10325: Døde, etter kjønn, alder og år", DEATHS),
            ("b.csv", "Middelfolkemengde, hele landet", EXPOSURE),
        )
    },
    "Finnish, the date in the column's name": {
        "a.csv": ["Vuosi;Ikä;Sukupuoli;Kuolleet", *cells("{y};{a};Naiset;{v}", DEATHS)],
        "b.csv": [
            "Vuosi;Ikä;Naiset Väestö 31.12.",
            *cells("{y};{a};{v}", COUNTS, range(2019, 2022)),
        ],
    },
    "Spanish, dates in words": {
        "defunciones.csv": [
            "Edad;Sexo;Periodo;Total",
            *cells("{a};Mujeres;{y};{v}", DEATHS, ages=SPANISH),
        ],
        "poblacion.csv": [
            "Edad simple;Sexo;Periodo;Total",
            *cells("{a};Mujeres;1 de enero de {y};{v}", COUNTS, range(2020, 2023), SPANISH),
            *cells("{a};Mujeres;1 de julio de {y};{v}", COUNTS[:, :1], [2020], SPANISH),
        ],
    },
    "French, sexes over years": {
        "a.csv": [
            "Décès",
            ";Hommes;;Femmes;",
            "Âge;2020;2021;2020;2021",
            *rows("{a};{w};{v}", DEATHS, FRENCH),
        ],
        "b.csv": [
            "Population au 1er janvier - Femmes",
            "Âge;2020;2021;2022",
            *rows("{a};{v}", COUNTS, FRENCH),
        ],
    },
    "Italian, the measure in a column": {
        "a.csv": [
            "Tipo dato;Sesso;Età;TIME;Value",
            *cells("morti;femmine;{a} anni;{y};{v}", DEATHS),
            *cells("popolazione al 1º gennaio;femmine;{a} anni;{y};{v}", COUNTS, range(2020, 2023)),
        ]
    },
    "Dutch, units in brackets": {
        "a.csv": [
            "Geslacht;Leeftijd;Perioden;Overledenen (aantal)",
            *cells("Vrouwen;{a};{y}*;{v}", DEATHS, ages=DUTCH),
        ],
        "b.csv": [
            "Geslacht;Leeftijd;Perioden;Gemiddelde bevolking (aantal)",
            *cells("Vrouwen;{a};{y}JJ00;{v}", EXPOSURE, ages=DUTCH),
        ],
    },
    "Canadian, with statistics among the ages": {
        "1.csv": [
            "REF_DATE,GEO,Age at time of death,Sex,Characteristics,UOM_ID,VALUE",
            *cells("{y},Canada,{a},Females,Number of deaths,223,{v}", DEATHS, ages=CANADIAN),
            '2020,Canada,"Age at time of death, all ages",Females,Number of deaths,223,306',
        ],
        "population.csv": [
            "REF_DATE,GEO,Sex,Age group,VALUE",
            *cells("{y},Canada,Females,{a},{v}", EXPOSURE),
            *("2020,Canada,Females,0 to 1 years,1970", "2020,Canada,Females,Median age,41.5"),
        ],
    },
    "labels only where they change": {
        "a.csv": [
            "Sex;Year;Age;Deaths;Exposure",
            *(
                "Men;2020;0;1;100",
                ";;1;1;100",
                ";;2+;1;100",
                ";2021;0;1;100",
                ";;1;1;100",
                ";;2+;1;100",
            ),
            *("Women;2020;0;5;990", ";;1;1;980", ";;2+;300;30100"),
            *("", ";2021;0;6;1020", ";;1;2;1000", ";;2+;310;30150"),
        ]
    },
    "years centred over sexes": PLAIN_DEATHS
    | {
        "pop.csv": [
            *(";;2020;;;2021;", "Age" + ";Total;Male;Female" * 2),
            *rows("{a};{v}", np.stack([3 * EXPOSURE, 2 * EXPOSURE, EXPOSURE], -1).reshape(3, -1)),
        ],
        "deaths.csv": ["Females", *PLAIN_DEATHS["deaths.csv"]],
    },
    "three rows of header": {
        "a.csv": [
            ";Deaths;;;;Population;;;",
            ";2020;;2021;" * 2,
            "Age" + ";M;F" * 4,
            *rows("{a};{v}", paired(BOTH)),
        ]
    },
    "quantities over sexes in a long table": {
        "a.csv": [
            *("Year;Age;Deaths;;Exposure;", ";;Men;Women;Men;Women"),
            *(line for i in (0, 1) for line in rows(f"202{i};{{a}};{{v}}", paired(BOTH[:, i::2]))),
        ]
    },
    "quantities before years": {
        "a.csv": ["age;deaths_2020;deaths_2021;pop2020;pop2021", *rows("{a};{v}", BOTH)]
    },
    "years over quantities": {
        "a.csv": [
            ";2020;;2021;",
            "Age" + ";Deaths;Exposure" * 2,
            *rows("{a};{v}", BOTH[:, [0, 2, 1, 3]]),
        ]
    },
    "a file for each year": {
        f"{2020 + i}.csv": ["Age;Deaths;Exposure", *rows("{a};{v}", BOTH[:, i::2])] for i in (0, 1)
    },
    "a heading for each year": {
        "a.csv": [
            *("Age;Deaths;Exposure", "2020", *rows("{a};{v}", BOTH[:, ::2])),
            *("2021", *rows("{a};{v}", BOTH[:, 1::2])),
        ]
    },
    "a year's start and end": {
        "a.csv": [
            "Year;Age;Number of registered deaths;Population at start of year;Population 31 Dec",
            *rows("2020;{a};{v}", np.c_[DEATHS[:, 0], COUNTS[:, :2]]),
            *rows("2021;{a};{v}", np.c_[DEATHS[:, 1], COUNTS[:, 1:]]),
        ]
    },
    "the date in a line of its own": PLAIN_DEATHS
    | {
        "b.csv": [
            "Population",
            "As at 31 December",
            "Year;2019;2020;2021",
            *rows("{a};{v}", COUNTS),
        ]
    },
    "the date in the file's name": PLAIN_DEATHS
    | {"pop_1jan.csv": [";2020;2021;2022", *rows("{a};{v}", COUNTS)]},
    "a mean that is dated": PLAIN_DEATHS
    | {"b.csv": ["Average population", ";2020-01-01;2021-01-01", *rows("{a};{v}", EXPOSURE)]},
    "months for dates": PLAIN_DEATHS
    | {"pop.csv": [";Dec 2019;Dec 2020;Dec 2021", *rows("{a};{v}", COUNTS)]},
    "the date in a footnote": PLAIN_DEATHS
    | {"pop.csv": [";2019;2020;2021", *rows("{a};{v}", COUNTS), "", "Population on 31 December"]},
    "dates beside years, row numbers and letters for sexes": {
        "deaths_f.csv": PLAIN_DEATHS["deaths.csv"],
        "pop.csv": [
            "ID;Year;Reference date;Sex;Age;Lives",
            *(
                f"{n};{line}"
                for n, line in enumerate(
                    cells("{y};31.12.{y};K;{a};{v}", COUNTS, range(2019, 2022))
                )
            ),
            "9;2020;31.12.2020;M;0;1000",
        ],
    },
    "sums and changes around a wide table": PLAIN_DEATHS
    | {
        "pop.csv": [
            "Age;2020;2021p;Mean 2020-2021",
            *rows("{a};{v};7", EXPOSURE),
            *("Total;32070;32170;21", "% of last year;;100.3;"),
        ]
    },
    "a numbered title": PLAIN_DEATHS
    | {
        "b.csv": ["Table 1.1. Population, published 15 March 2024", *PLAIN_PEOPLE["population.csv"]]
    },
    "exposure beside counts": PLAIN_DEATHS
    | {
        "exposure.csv": PLAIN_PEOPLE["population.csv"],
        "population.csv": [";2020;2021;2022", *rows("{a};{v}", COUNTS)],
    },
    "sums by year under a long table": {
        "a.csv": [
            "Year;Age;Deaths;Exposure",
            *(line for i in (0, 1) for line in rows(f"202{i};{{a}};{{v}}", BOTH[:, i::2])),
            *("", "Year;Deaths", "2020;106", "2021;118", "", "1 March 2024"),
        ]
    },
    "ratios under a wide table": PLAIN_PEOPLE
    | {
        "deaths.csv": [*PLAIN_DEATHS["deaths.csv"], "", "Ratio;2020;2021", *rows("{a};{w}", DEATHS)]
    },
    "counts beside a life table": {
        "a.csv": [
            "Year;Age;Deaths;Population;qx;lx;dx;ex",
            *(
                line
                for i in (0, 1)
                for line in rows(f"202{i};{{a}};{{v}};0.1;99;9;80", BOTH[:, i::2])
            ),
        ]
    },
}


@pytest.fixture
def expected(make):
    return make(AGES, (2020, 2021), DEATHS, EXPOSURE)


@pytest.mark.parametrize("files", FILES.values(), ids=FILES)
def test_layouts(write, told, expected, files):
    paths = [write(lines, name) for name, lines in files.items()]
    assert told(*paths, sex="female")[0] == expected


def test_frames_with_dates_and_levels(told, expected):
    days = [datetime.date(year, 12, 31) for year in (2019, 2020, 2021)]
    columns = pd.MultiIndex.from_product([[2020, 2021], ["male", "female"]])
    deaths = pd.DataFrame(paired(DEATHS), AGES, columns)
    people = pd.DataFrame(paired(COUNTS), AGES, pd.MultiIndex.from_product([days, ["M", "F"]]))
    assert told({"deaths": deaths, "population": people}, sex="female")[0] == expected


@pytest.mark.parametrize(
    ("group", "labels"),
    [
        (Group(0, 1), ["unter 1 Jahr", "moins de 1 an", "Less than one year", "under 1 år"]),
        (Group(5), ["5 Jahre", "5 ans", "5 anni", "5 ára", "5-vuotiaat", "5 jaar"]),
        (Group(5, 5), ["5 bis unter 10 Jahre", "De 5 a 9 años", "5 à 9 ans", "5 tot 10 jaar"]),
        (Group(95, np.inf), ["95 anni e più", "95 år eller eldre", "95+ år", "95 -", "95 et plus"]),
        (None, ["5 Monate", "5,5 Jahre", "plus de 90 ans", "5 -", "10 bis unter 5 Jahre"]),
    ],
)
def test_ages_in_words(group, labels):
    assert [parse_age(label) for label in labels] == [group] * len(labels)


@pytest.mark.parametrize(
    ("moment", "labels"),
    [
        (Moment.START, ["1.1.2020", "2020-01-01", "January 1, 2020", "1er janvier 2020"]),
        (Moment.END, ["12/31/2020", "31. Dezember 2020", "31-Dec-2020", "Jahresende 2020"]),
        (Moment.MIDDLE, ["Mid-2020", "30.06.2020", "7/1/2020", "1 juillet 2020"]),
        (Moment.OTHER, ["1 October 2020"]),
    ],
)
def test_dates(moment, labels):
    assert {(split_date(label)[0], parse_year(label).start) for label in labels} == {(moment, 2020)}


@pytest.mark.parametrize("by_sex", ["deaths", "population"])
def test_a_total_of_sexes_where_one_file_has_no_sexes(write, told, by_sex):
    paths = []
    for name, values in (("deaths", DEATHS), ("population", EXPOSURE)):
        lines = [f"year;age;{name}", *cells("{y};{a};{v}", 3 * values)]
        if name == by_sex:
            lines = ["year;age;sex;" + name, *cells("{y};{a};F;{v}", values)]
            lines += cells("{y};{a};M;{w}", values)
        paths.append(write(lines, f"{name}.csv"))
    data, said = told(*paths, sex="total")
    assert (data.deaths == 3 * DEATHS).all() and (data.exposure == 3 * EXPOSURE).all() and not said


def test_a_place_that_the_two_files_name_differently(write, told):
    deaths = ["GEO;year;age;deaths", *cells("Canada, place of residence;{y};{a};{v}", DEATHS)]
    people = ["GEO;year;age;population", *cells("Canada;{y};{a};{v}", EXPOSURE)]
    paths = write(deaths, "a.csv"), write(people, "b.csv")
    meanings = {"Canada, place of residence": "Canada"}
    with pytest.raises(bm.DataError, match=f"meanings={meanings}"):
        bm.read(*paths)
    data, _ = told(*paths, meanings=meanings)
    assert (data.deaths == DEATHS).all() and (data.exposure == EXPOSURE).all()


def test_ages_at_the_nearest_birthday_warn(write, told):
    lines = [f"2020,{age},{deaths},5000" for age, deaths in ((70, 100), (71, 110), (72, 130))]
    path = write(["year,Age nearest birthday,deaths,exposure", *lines])
    assert 'age_type="nearest_birthday"' in told(path, age="Age nearest birthday")[1]
    data, said = told(path, age="Age nearest birthday", age_type="nearest_birthday")
    assert data.deaths.sum() == 105 + 120 and not said


@pytest.mark.parametrize(("sex", "factor"), [("female", 1), ("male", 2)])
def test_a_heading_of_sex_may_stand_over_a_total(write, told, sex, factor):
    women, men = rows(" ;{a};{v}", DEATHS), rows(" ;{a};{w}", DEATHS)
    lines = ["Døde efter køn, alder og tid", " ; ;2020;2021"]
    lines += ["Mænd", " ;Alder i alt;612;636", *men, "Kvinder", " ;Alder i alt;306;318", *women]
    people = write(["age;2020;2021", *rows("{a};{v}", EXPOSURE)], f"{sex} exposure.csv")
    data, said = told(write(lines), people, sex=sex)
    assert (data.deaths == factor * DEATHS).all() and not said


def test_duplicates_that_a_column_without_a_name_tells_apart(write, told):
    lines = [";year;age;deaths;exposure", "1;2020;70;30;1000", "1;2020;71;33;1000"]
    path = write([*lines, "2;2020;70;20;1000", "2;2020;71;22;1000"])
    with pytest.raises(bm.DataError, match="'column 1': 'sex'"):
        bm.read(path, sex="female")
    assert told(path, sex=2, meanings={"column 1": "sex"})[0].deaths.sum() == 42
    meanings = {"column 1": "sex", "sex": {1: "male", 2: "female"}}
    assert told(path, sex="female", meanings=meanings)[0].deaths.sum() == 42


def test_sdmx_with_a_code_before_each_label(write, told):
    ages = ["A0: 0", "A1: 1", "A299: 2 and over"]
    lines = ["DATAFLOW,MEASURE: Measure,SEX: Sex,AGE: Age,TIME_PERIOD: Time Period,OBS_VALUE"]
    for measure, values in (("4: Deaths", DEATHS), ("12: Population", EXPOSURE)):
        for figures in ("2: Females,{a},{y},{v}", "1: Males,{a},{y},{w}"):
            lines += cells(f"ABS:DEATHS(1.0.0),{measure},{figures}", values, ages=ages)
    data, said = told(write(lines), sex="female")
    assert (data.deaths == DEATHS).all() and (data.exposure == EXPOSURE).all() and not said


def test_a_quarter_that_stands_for_its_year_warns(write, told):
    deaths = write(["age;2020;2021", *rows("{a};{v}", DEATHS)], "deaths.csv")
    people = write(["age;2020K1;2021K1;2022K1", *rows("{a};{v}", COUNTS)], "population.csv")
    assert "'2020K1' name a part of a year" in told(deaths, people)[1]
    data, said = told(deaths, people, population_date="1 January")
    assert (data.exposure == EXPOSURE).all() and not said


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("år,ålder,kön,döda,risktid", "2020,90,kvinnor,200,900"),
        ("year,age name,sex name,deaths,exposure", "2020,90,2,200,900"),
        ("year,age,age_name,sex,sex_name,deaths,exposure", "2020,90,90 years,2,Female,200,900"),
        ("year,age,deaths,initial exposed to risk,central exposed to risk", "2020,90,200,1000,900"),
    ],
)
def test_further_names_of_columns(write, told, header, row):
    data = told(write([header, row]))[0]
    assert (data.ages.item(), data.deaths.item(), data.exposure.item()) == (90, 200, 900)


def test_the_initial_exposed_to_risk_is_not_central(write, told):
    path = write(["year,age,deaths,initial exposed to risk", "2020,90,200,1000"])
    with pytest.raises(bm.DataError, match='exposure_type="initial"'):
        bm.read(path)
    assert told(path, exposure_type="initial")[0].death_rates.item() == pytest.approx(200 / 900)


def test_exposure_type_chooses_between_two_exposures(write, told):
    header = "year,age,deaths,initial exposed to risk,central exposed to risk"
    path = write([header, "2020,90,200,1000,890"])
    assert told(path)[0].death_rates.item() == pytest.approx(200 / 890)
    assert told(path, exposure_type="initial")[0].death_rates.item() == pytest.approx(200 / 900)
