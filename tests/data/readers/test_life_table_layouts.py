"""Made-up life tables in the layouts of further offices. In each, men's q(0) or m(0) is 0.004."""

import pytest

import bayesmort as bm

LAYOUTS = {
    "definitions over symbols": [
        '"Table 2. Life table for males: Utopia, 2019",,,',
        "Age (years),Probability of dying between ages x and x + 1,Number surviving to age x,"
        "Person-years lived between ages x and x + 1",
        ",qx,lx,Lx",
        "0-1,0.004,100000,99650",
        "1-2,0.0004,99600,99580",
        "2-3,0.0003,99560,99545",
    ],
    "commutation functions": [
        "Males",
        "Year,x,q(x),l(x),d(x),L(x),e(x),D(x),M(x),N(x)",
        "2019,0,0.004,100000,400,99650,76.4,100000,19810,3677169",
        "2019,1,0.0004,99600,40,99580,75.7,97360,19420,3577169",
    ],
    "a row of units": [
        '"Life Tables, Utopia, 2019",,,,,,',
        ",Males,,,Females,,",
        ",lx,qx,ex,lx,qx,ex",
        "Age,no.,rate,years,no.,rate,years",
        "0,100000,0.004,81.3,100000,0.003,85.4",
        "1,99600,0.0002,80.6,99700,0.0002,84.7",
    ],
    "symbols with definitions in rows": [
        "Indicator,Age Group,2019,2019",
        "Indicator,Age Group,Male,Female",
        "nMx - death rate between ages x and x+n,<1 year,0.004,0.003",
        "nMx - death rate between ages x and x+n,1-4 years,0.0002,0.0001",
        "lx - people left alive at age x,<1 year,100000,100000",
        "lx - people left alive at age x,1-4 years,99600,99700",
    ],
    "survivors by year": ["Survivors of men", "Age,2019,2020", "0,1000,1000", "1,996,997"],
    "Eurostat": [
        "freq,indic_de,sex,age,geo\\TIME_PERIOD\t2019",
        "A,DEATHRATE,M,Y_LT1,DK\t0.004",
        "A,LIFEXP,M,Y_LT1,DK\t79.5",
    ],
}


@pytest.mark.parametrize("lines", LAYOUTS.values(), ids=LAYOUTS)
def test_layout(write, told, lines):
    data, _ = told(write(lines), sex="male")
    assert data.sex == "male" and not data.has_counts
    assert data.death_rates.sel(age=0, year=2019) == pytest.approx(0.004, rel=0.004)


def test_a_year_of_birth_is_not_offered_as_the_year(write):
    with pytest.raises(bm.DataError, match="it is a cohort table"):
        bm.read(write(["Year of birth,Age,qx", "1950,0,0.03", "1950,1,0.002"]))


def test_a_first_age_that_is_not_understood_is_told(write, told):
    path = write(["Year,Newborn,1-4,5-9", "2019,0.004,0.0002,0.0001"], "mx.csv")
    assert "meanings={'Newborn': ...}" in told(path)[1]
    assert bm.read(path, meanings={"Newborn": "0"}).ages.tolist() == [0, 1, 5]
