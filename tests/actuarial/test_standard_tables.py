import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmort as bm

Q = {97: 0.3, 98: 0.4, 99: 0.5, 100: 1.0}
CSV = "age,qx\n" + "".join(f"{age},{q}\n" for age, q in Q.items())


def read(text, **options):
    if isinstance(options.get("improvement"), str):
        options["improvement"] = io.StringIO(options["improvement"])
    return bm.read_standard_table(io.StringIO(text), **{"year": 2020} | options)


def probabilities(rates, year):
    return -np.expm1(-rates.sel(year=year).to_numpy())


def xml_table(name, figures, axes=("Age",), scaling=0):
    def cells(values):
        return "".join(f'<Y t="{label}">{figure}</Y>' for label, figure in values.items())

    definitions = "".join(f"<AxisDef><AxisName>{axis}</AxisName></AxisDef>" for axis in axes)
    values = f"<Axis>{cells(figures)}</Axis>"
    if len(axes) == 2:
        values = "".join(
            f'<Axis t="{t}"><Axis>{cells(r)}</Axis></Axis>' for t, r in figures.items()
        )
    return (
        f"<Table><MetaData><ScalingFactor>{scaling}</ScalingFactor><TableDescription>{name}"
        f"</TableDescription>{definitions}</MetaData><Values>{values}</Values></Table>"
    )


def xtbml(*tables, content='tc="78">Annuitant Mortality'):
    return (
        '\ufeff<?xml version="1.0" encoding="utf-8"?><XTbML><ContentClassification><ContentType '
        f"{content}</ContentType></ContentClassification>{''.join(tables)}</XTbML>"
    )


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (CSV, {}),
        (CSV + "101,1\n102,1\n", {}),
        ("A table of 2020\n\nAlter;q(x)\n100;1\n99;0,5\n98;0,4\n97;0,3\n", {}),
        ("x,lx,qx\n97,100,.3\n98,70,.4\n99,42,.5\n100,21,1\n", {}),
        ("age,Male,Female\n97,.6,.3\n98,.7,.4\n99,.8,.5\n100,1,1\n", {"sex": "female"}),
        ("age,qx_m,qx_f\n97,.3,.1\n98,.4,.2\n99,.5,.3\n100,1,1\n", {"sex": "male"}),
        ("sex,age,qx\nM,97,.9\nF,97,.3\nF,98,.4\nF,99,.5\nF,100,1\n", {"sex": "female"}),
        ("age,light,heavy\n97,.1,.3\n98,.2,.4\n99,.3,.5\n100,1,1\n", {"table": "heavy"}),
        (xtbml(xml_table("Annuitants", Q)), {}),
        (xtbml(xml_table("Staff", {20: 0.1}), xml_table("Old annuitants", Q)), {"table": "old"}),
        (xtbml(xml_table("Staff", {20: 0.1}), xml_table("Annuitants", Q)), {"table": 2}),
    ],
)
def test_every_layout_gives_the_textbook_annuity(text, options):
    price = bm.annuity(read(text, **options), 97, interest=0.05)
    expected = 1 + 0.7 / 1.05 + 0.7 * 0.6 / 1.05**2 + 0.7 * 0.6 * 0.5 / 1.05**3
    assert price.item() == pytest.approx(expected, rel=1e-10) and price["year"] == 2020
    assert "with no improvement" in price.assumptions


def test_frames_and_workbooks(tmp_path):
    frame = pd.read_csv(io.StringIO(CSV))
    frame.to_excel(tmp_path / "table.xlsx", index=False)
    for source in (frame, frame.set_index("age")["qx"], tmp_path / "table.xlsx"):
        assert bm.read_standard_table(source, year=2020).equals(read(CSV))


SCALE = {98: {2020: 0.05, 2021: 0.01, 2022: -0.02}, 99: {2020: 0.04, 2021: 0.03, 2022: 0.02}}


@pytest.mark.parametrize(
    "scale",
    [
        "age,2020,2021,2022\n98,0.05,0.01,-0.02\n99,0.04,0.03,0.02\n",
        xtbml(xml_table("Scale", SCALE, ("Age", "Year")), content='tc="22">Projection Scale'),
        pd.DataFrame(SCALE).T.rename_axis("age"),
    ],
    ids=["text", "XTbML", "frame"],
)
def test_a_scale_by_age_and_year_runs_both_ways_and_keeps_its_edges(scale):
    rates, young = read(CSV, improvement=scale), 0.99 * 1.02**3
    later = [0.3 * young, 0.4 * young, 0.5 * 0.97 * 0.98**3, 1]
    np.testing.assert_allclose(probabilities(rates, 2024), later)
    earlier = [0.3 / 0.95**2, 0.4 / 0.95**2, 0.5 / 0.96**2, 1]
    np.testing.assert_allclose(probabilities(rates, 2018), earlier)


def test_a_scale_by_age_or_for_all():
    own = "age,qx,improvement\n97,.3,.01\n98,.4,.01\n99,.5,.01\n100,1,.01\n"
    for rates in (
        read(CSV, improvement=0.01),
        read(own),
        read(CSV, improvement="age,AA\n90,.01\n"),
    ):
        np.testing.assert_allclose(probabilities(rates, 2030)[:3], np.r_[0.3:0.55:0.1] * 0.99**10)


def test_a_table_by_year_keeps_its_years():
    rates = read("age,2020,2021\n98,.4,.3\n99,.5,.45\n")
    assert bm.pure_endowment(rates, 98, interest=0, term=2).item() == pytest.approx(0.6 * 0.55)


def test_the_q_of_an_open_group_is_no_sudden_death():
    rows = "age,qx\n" + "".join(f"{age},{0.01 * 1.1 ** (age - 60):.6f}\n" for age in range(60, 85))
    assert 4 < bm.life_expectancy(read(rows + "85+,1\n"), 85, year=2020) < 8
    with pytest.warns(bm.DataWarning, match=r"label it 85\+"):
        read(rows + "85,1\n")


def test_select_rates_are_not_dropped_in_silence():
    select = xml_table("Select", {97: {1: 0.1}}, ("Age", "Duration"))
    with pytest.warns(bm.DataWarning, match=r"select rates.*table=2"):
        assert read(xtbml(select, xml_table("Ultimate", Q))).equals(read(CSV))
    with pytest.raises(bm.DataError, match="age and duration"):
        read(xtbml(select, xml_table("Ultimate", Q)), table=1)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("age,qx\n60,8.5\n61,9.25\n", {}, "per 1,000"),
        ("age,qx\n60,0.01\n65,0.02\n", {}, "from the age 60 to 65"),
        ("age,qx\n60,0.01\n60,0.02\n", {}, "age 60 twice"),
        ("age,qx\n60-64,0.01\n", {}, "line 2: '60-64' is not a single age"),
        ("age,qx\n60,0.01\n61,low\n", {}, "line 3"),
        ("age,ex\n60,20\n", {}, "no tables of death probabilities. It holds: 1. ex"),
        ("year,qx\n2020,0.01\n", {}, "no table by age"),
        ("age,male,female\n60,0.02,0.01\n", {}, "2 tables.*sex="),
        (CSV, {"table": 7}, "no tables"),
        (CSV, {"improvement": 1.5}, "improvement must be from"),
        (CSV, {"improvement": "age,rate\n60,1.5\n"}, "as fractions"),
        (CSV, {"improvement": CSV}, "no tables of improvement"),
        (CSV, {"improvement": {2020: 0.01}}, "labelled by age, and has the label 2020"),
        (CSV, {"year": 65}, "year must be from"),
        (xtbml(xml_table("Male", Q)), {"sex": "female"}, "for the sex female"),
        (xtbml(xml_table("G", Q), content='tc="22">Scale'), {}, "no tables of death"),
        (xtbml(xml_table("L", Q), content='tc="5">Lapse'), {}, "'Lapse', not of mortality"),
        (xtbml(xml_table("T", Q, scaling=3)), {}, "ScalingFactor 3"),
        (xtbml(xml_table("T", {97: "low"})), {}, "no number"),
        (xtbml(xml_table("T", {10**9: 0.1})), {}, "within 0-150"),
        (xtbml(xml_table("T", Q))[:-30], {}, "not well-formed"),
        ("<html><body>Log in</body></html>", {}, "not XTbML"),
        ('<!DOCTYPE XTbML [<!ENTITY q "0.1">]><XTbML>&q;</XTbML>', {}, "entities"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(bm.BayesmortError, match=message):
        read(text, **options)


AGES = np.arange(55, 111)
BASE = pd.DataFrame({"age": AGES, "qx": 0.004 * 1.1 ** (AGES - 55)})
V = 1 / 1.05
SELECT = {96: {1: 0.1, 2: 0.2}, 97: {1: 0.15, 2: 0.25}, 98: {1: 0.22, 2: 0.33}}
BY_ENTRY = ("Age", "Duration")


@pytest.fixture(scope="module")
def select():
    ultimate = {age: Q[age] for age in (98, 99, 100)}
    return read(xtbml(xml_table("S", SELECT, BY_ENTRY), xml_table("U", ultimate)), select=True)


def annuity_due(*probabilities):
    alive = np.cumprod([1, *(1 - np.array(probabilities))])
    return alive @ V ** np.arange(len(alive))


@pytest.mark.parametrize(
    ("age", "duration", "met"),
    [
        (96, None, [0.1, 0.2, 0.4, 0.5]),
        (97, 0, [0.15, 0.25, 0.5]),
        (97, 1, [0.2, 0.4, 0.5]),
        (98, 1, [0.25, 0.5]),
        (98, 7, [0.4, 0.5]),
        (99, 0, [0.5]),
    ],
)
def test_select_prices_match_a_hand_calculation(select, age, duration, met):
    terms = {"interest": 0.05, "duration": duration}
    price = bm.annuity(select, age, **terms)
    assert price.item() == pytest.approx(annuity_due(*met), rel=1e-12)
    assert f"entered {duration or 0} years before" in price.assumptions
    assert ("have ultimate ones" in price.assumptions) == (age == 99)
    assert bm.insurance(select, age, **terms).item() == pytest.approx(1 - 0.05 * V * price.item())
    assert bm.pure_endowment(select, age, term=1, **terms).item() == pytest.approx(V * (1 - met[0]))
    table = bm.life_table(select, year=2020, age=age, duration=duration)
    np.testing.assert_allclose(table["death_probabilities"], [*met, 1])
    members = {"age": [age], "amount": [1], "duration": [duration or 0]}
    assert bm.value_members(select, members, interest=0.05).expected_liability == pytest.approx(
        price.item(), rel=1e-10
    )


def test_half_a_year_after_entry_a_life_stays_on_its_own_row(select):
    alive = bm.pure_endowment(select, 96.5, duration=0.5, term=1, interest=0)
    assert alive.item() == pytest.approx(np.sqrt(0.9 * 0.8))


def test_durations_that_cannot_be_used_are_refused(select):
    with pytest.raises(bm.ArgumentError, match="no rate at age 96"):
        bm.annuity(select, 96, duration=2, interest=0)
    with pytest.raises(bm.ArgumentError, match=r"select=True.*term="):
        bm.annuity(read(CSV), 97, duration=2, interest=0)
    with pytest.raises(bm.DataError, match=r"Row 0 .* duration is missing"):
        bm.value_members(select, {"age": [97], "amount": [1]}, interest=0)
    with pytest.raises(bm.DataError, match="no select rates"):
        read(CSV, select=True)


def test_an_ultimate_table_by_age_at_entry_is_moved_to_the_attained_age():
    def q(age):
        return round(0.001 * 1.09 ** (age - 40), 6)

    entries = range(40, 80)
    rows = {age: {n: q(age + n - 1) * (0.5 + n / 25) for n in range(1, 11)} for age in entries}
    by_entry = xml_table("U", {age: q(age + 10) for age in entries})
    with pytest.warns(bm.DataWarning, match="by the age at entry"):
        table = read(xtbml(xml_table("S", rows, BY_ENTRY), by_entry), table=2)
    assert -np.expm1(-table.sel(age=65, year=2020)) == pytest.approx(q(65))
    attained = xml_table("U", {age: q(age) for age in entries})
    assert read(xtbml(xml_table("S", rows, BY_ENTRY), attained), table=2)["age"][0] == 40


def test_a_final_q_of_one_gives_half_a_year():
    table = read(CSV)
    for source in (table, 0.8 * table):
        years = bm.life_expectancy(source, [100, 100.5], year=2020)
        np.testing.assert_allclose(years, [0.5, 0.25])
    daily = bm.annuity(table, [99, 100], interest=0, frequency=365)
    np.testing.assert_allclose(daily, bm.life_expectancy(table, [99, 100], year=2020), atol=0.002)
    assert bm.insurance(table, 99.5, interest=0, frequency=12).item() == pytest.approx(1)
    assert "Mortality follows" in bm.life_table(table, year=2020).assumptions


@pytest.mark.parametrize("sex", ["female", "male", None])
def test_a_tables_infant_probability_comes_back(sex):
    table = read("age,qx\n0,0.18\n1,0.05\n2,0.02\n", sex=sex)
    assert 1 - bm.pure_endowment(table, 0, term=1, interest=0).item() == pytest.approx(0.18)


def test_a_table_keeps_its_sex_through_arithmetic():
    both = pd.DataFrame({"age": AGES, "male": BASE.qx, "female": 0.7 * BASE.qx})
    men, women = (bm.read_standard_table(both, year=2012, sex=sex) for sex in ("male", "female"))
    woman, terms = {"age": [65], "amount": [1], "sex": ["F"]}, {"interest": 0.03, "year": 2012}
    assert bm.value_members(women, woman, **terms).expected_liability == pytest.approx(16.74, 1e-3)
    for source in (men, 0.9 * men, bm.close_old_ages(bm.load_denmark("male"))):
        with pytest.raises(bm.DataError, match="member is female"):
            bm.value_members(source, woman, **terms)
    with pytest.warns(bm.DataWarning, match="swapped"):
        bm.value_members({"female": men}, woman, **terms)


def test_a_name_and_a_description_of_different_sexes_warn():
    text = xtbml(xml_table("Life table, Male", Q))
    text = text.replace("<ContentType", "<TableName>ELT Female</TableName><ContentType")
    with pytest.warns(bm.DataWarning, match="sex is in doubt"):
        read(text, sex="male")


@pytest.mark.parametrize(
    ("figures", "message"),
    [(np.linspace(0.78, 0.49, 50), "q is about 0.6"), (0.11 * 0.92 ** np.arange(50), "falls")],
)
def test_factors_and_remarriage_rates_are_no_life_table(figures, message):
    with pytest.warns(bm.DataWarning, match=f"no human life table.*{message}"):
        read(xtbml(xml_table("T", dict(enumerate(figures, 25)))))


def test_a_scale_with_no_positive_figure_warns():
    with pytest.warns(bm.DataWarning, match="reverse its signs"):
        read(CSV, improvement="age,scale\n97,-0.02\n98,-0.01\n99,0\n")


def test_a_scale_without_labels_is_for_the_tables_ages():
    falls = np.linspace(0.03, 0, len(AGES))
    for scale in (pd.Series(falls), falls, list(falls), dict(zip(AGES, falls, strict=True))):
        table = bm.read_standard_table(BASE, year=2012, improvement=scale)
        assert bm.annuity(table, 65, year=2025, interest=0.03) == pytest.approx(16.98, abs=0.005)
    with pytest.raises(bm.ArgumentError, match="each of the table's 56 ages"):
        bm.read_standard_table(BASE, year=2012, improvement=pd.Series(falls[:30]))
    with pytest.raises(bm.ArgumentError, match="which ages"):
        bm.read_standard_table(BASE.qx, year=2012)


def test_a_forecasts_improvement_gives_the_forecast_back(long_forecast):
    base = -np.expm1(-long_forecast.fitted_central.sel(year=2012)).rename("qx")
    falls = bm.improvement_rates(long_forecast)
    for options in (
        {"improvement": long_forecast},
        {"improvement": falls},
        {"improvement": falls.to_pandas(), "on": "m"},
    ):
        table = bm.read_standard_table(base, year=2012, **options)
        np.testing.assert_allclose(table.sel(year=long_forecast.years), long_forecast.central)
    with pytest.warns(bm.DataWarning, match="falls in m"):
        bm.read_standard_table(base, year=2012, improvement=falls.to_pandas())
    with pytest.warns(bm.DataWarning, match="improvement is male"):
        bm.read_standard_table(base, year=2012, improvement=falls, sex="female")


def test_a_percentage_of_a_table():
    on_q = read(CSV, factor=0.8)
    assert bm.annuity(on_q, 97, interest=0.05).item() == pytest.approx(annuity_due(0.24, 0.32, 0.4))
    assert "q times 0.8" in on_q.assumptions
    xr.testing.assert_allclose(read(CSV, factor=0.8, on="m")[:-1], 0.8 * read(CSV)[:-1])
    with pytest.raises(bm.ArgumentError, match=r"0.85 for 85%"):
        bm.read_standard_table(io.StringIO(CSV), year=2020, factor=80)


def test_select_rates_of_the_92_series_run_by_attained_age():
    rows = {age: {1: 0.9 * Q[age], 2: 0.95 * Q[age]} for age in (97, 98, 99)}
    text = xtbml(xml_table("S", rows, BY_ENTRY), xml_table("U", Q))
    with pytest.warns(bm.DataWarning, match="by attained age"):
        table = read(
            text.replace("<ContentType", "<TableName>AM92</TableName><ContentType"), select=True
        )
    assert bm.annuity(table, 97, interest=0.05).item() == pytest.approx(
        annuity_due(0.27, 0.38, 0.5)
    )


def test_a_table_follows_a_stressed_forecast_with_a_warning():
    fit = bm.LeeCarter().fit(bm.load_denmark("male").select(ages=(90, 98)), "ml")
    stressed = fit.forecast(5, n_paths=20, seed=1).scale(0.7)
    with pytest.warns(bm.DataWarning, match="in 2013, as with a shock"):
        rates = read(CSV, year=2012, improvement=stressed).sel(age=97)
    due = stressed.central.sel(age=97, year=2015) / fit.central.sel(age=97, year=2012)
    assert float(rates.sel(year=2015) / rates.sel(year=2012)) == pytest.approx(float(due))
    falls = bm.improvement_rates(stressed)
    later = read(CSV, year=2012, improvement=falls.sel(year=slice(2014, None))).sel(age=97)
    assert float(later.sel(year=2013) / later.sel(year=2012)) == pytest.approx(1, abs=0.02)
    with pytest.raises(bm.DataError, match="as fractions"):
        read(CSV, improvement=100 * falls)


def test_the_years_that_periods_are_put_at_are_told():
    text = "period,age,qx\n2017-2019,97,0.3\n2017-2019,98,0.4\n2018-2020,97,0.28\n2018-2020,98,0.38"
    with pytest.warns(bm.DataWarning, match="2017-2019 at 2017"):
        rates = read(text, year=2018)
    assert probabilities(rates, 2018) == pytest.approx([0.28, 0.38])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,px\n98,0.7\n99,0.65\n", {"table": "px"}),
        ("age,male,female\n60,0.99,0.995\n61,0.98,0.99\n", {"sex": "male"}),
    ],
)
def test_chances_of_surviving_do_not_pass_for_q(text, options):
    with pytest.warns(bm.DataWarning, match="may hold those of surviving"):
        read(text, **options)


@pytest.mark.parametrize("name", ["improvment", "Annual improvements"])
def test_a_column_of_improvement_under_another_name_warns(name):
    text = f"age,qx,{name}\n98,0.4,0.01\n99,0.5,0.01\n"
    with pytest.warns(bm.DataWarning, match="is not used, so there is no improvement"):
        read(text)
    assert probabilities(read(text, improvement=0), 2021)[0] == pytest.approx(0.4)


def test_a_stacked_scale_needs_names_for_its_levels():
    scale = pd.DataFrame(0.1, list(Q), [2020, 2021]).stack()
    with pytest.raises(bm.ArgumentError, match="must be by age"):
        read(CSV, improvement=scale)
    rates = read(CSV, improvement=scale.rename_axis(["age", "year"]))
    assert probabilities(rates, 2021)[0] == pytest.approx(0.27)
