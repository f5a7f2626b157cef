"""A formula means what a user of R or statsmodels meant, whatever the columns' names and types, or it is refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import cvxbmal as bm

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.integers(1, 100, 200), "z": RNG.uniform(1, 9, 200), "g": RNG.choice(list("abc"), 200)})
TABLE = TABLE.assign(p=RNG.random(200) < 0.5, q=RNG.random(200) < 0.5, y=RNG.standard_normal(200))


def slopes(table, formula):
    return bm.Study(table, formula).fit().coefficients.to_numpy()


def least_squares(*columns):
    return np.linalg.lstsq(np.column_stack([np.ones(200), *columns]).astype(float), TABLE["y"])[0]


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "Int8", "int8[pyarrow]", "float16", "float32"])
@pytest.mark.parametrize("form", ["frame", "parquet", "dask"])
def test_small_types_do_not_overflow(dtype, form, tmp_path):
    age = np.arange(18, 91)
    table = pd.DataFrame({"age": pd.Series(age).astype(dtype), "y": 1 + 0.5 * age - 0.004 * age**2})
    if form == "parquet":
        table.to_parquet(tmp_path / "t")
        table = tmp_path / "t"
    elif form == "dask":
        table = pytest.importorskip("dask.dataframe").from_pandas(table, 3)
    assert slopes(table, "y ~ age + I(age**2)") == pytest.approx([1, 0.5, -0.004])


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I(x^2)", lambda t: t.x**2),
        ("I(z + x^2/2)", lambda t: t.z + t.x**2 / 2),
        ("log(x^2 + 1)", lambda t: np.log(t.x**2 + 1)),
        ("I((x - 50)^2)", lambda t: (t.x - 50) ** 2),
        ("I(x^(1/2))", lambda t: t.x**0.5),
        ("{(-z)^2}", lambda t: t.z**2),
        ("I(z^z)", lambda t: t.z**t.z),
        ("I(p^q)", lambda t: t.p != t.q),
        ("I(-x^-1)", lambda t: -1 / t.x),
        ("I((x > 50) ^ (z > 5))", lambda t: (t.x > 50) != (t.z > 5)),
        ("I(p + q)", lambda t: 1 * t.p + t.q),
        ("I((x > 50) + (z > 5))", lambda t: 1 * (t.x > 50) + (t.z > 5)),
        ("I(p & ~q)", lambda t: t.p & ~t.q),
        ("I(x & 4 > 0)", lambda t: t.x // 4 % 2),
        ("exp10(z / 9)", lambda t: 10 ** (t.z / 9)),
        ("I(x - x.mean())", lambda t: t.x - t.x.mean()),
        ("np.where(g == 'a', 'u', 'v')", lambda t: t.g != "a"),
    ],
)
def test_code_is_read_as_it_was_meant(term, meant):
    assert slopes(TABLE, f"y ~ {term}") == pytest.approx(least_squares(meant(TABLE)))


@pytest.mark.parametrize(
    "terms",
    [
        "x * g",
        "(x + z + g)**2",
        "g / z",
        "0 + g + x:g",
        "C(x > 50) * g - 1",
        "C(g, Sum) + center(z)",
        "x:g + bs(z, df=4)",
    ],
)
def test_terms_are_those_of_statsmodels(terms):
    theirs = smf.ols(f"y ~ {terms}", TABLE).fit().params
    assert sorted(slopes(TABLE, f"y ~ {terms}")) == pytest.approx(sorted(theirs))


@pytest.mark.parametrize(
    ("terms", "note"),
    [
        *((terms, r"write I\(x\*\*2\)") for terms in ("x + x*x", "x:x", "log(x)^2", "(x)**2", "z * x * z", "x/x")),
        ("x - z", r"I\(a - b\)"),
        ("-z + x", r"I\(a - b\)"),
        ("p:x", "where it is false"),
        (". - gg", "Did you mean 'g'"),
    ],
)
def test_no_term_vanishes_unnoticed(terms, note):
    with pytest.warns(bm.StudyWarning, match=note):
        bm.Study(TABLE, f"y ~ {terms}")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("1/x", r"I\(1 / x\)"),
        ("2*x", r"I\(2 \* x\)"),
        ("x^0.5", r"I\(x\*\*0.5\)"),
        ("log(x, 2)", "another base"),
        ("log(x, z)", "another base"),
        ("I(x > 1 & z > 2)", "bracket each one"),
        ("I(x > 1 | p)", "bracket each one"),
        ("as.factor(g)", r"C\("),
        ("x + exposure(z)", "offset"),
        ("poly(x, 2, raw=TRUE)", "Write True"),
        ("x + (1 | g)", "Random effects"),
        ("C(g, levels=['a', 'b'])", "is 'c', but its levels are 'a' and 'b'"),
    ],
)
def test_what_would_be_misread_is_refused_with_its_spelling(terms, message):
    with pytest.raises(ValueError, match=message):
        bm.Study(TABLE, f"y ~ {terms}")


@pytest.mark.parametrize(
    "names",
    [
        ("CD4+", "CD4-", "class"),
        ("C", "I", "np"),
        ("m²", "m2", "log"),
        ("1", "0", "a:b"),
        ("it's", 'a "b"', "x ~ (y"),
        ("Sepal.Length", "Sepal", "Sum"),
        ("scale", "_number", "lambda"),
    ],
)
def test_no_name_changes_a_result(names):
    formula = "y ~ scale({0}) + scale({1}) + I(np.sin({0}) - {1}):C({2}, Sum) + log({1}) + poly({0}, 2):{1} + C({2})"
    renamed = TABLE.rename(columns=dict(zip("xzg", names, strict=True)))
    expected = slopes(TABLE, formula.format(*"xzg"))
    fit = bm.Study(renamed, formula.format(*(f"`{name}`" for name in names))).fit()
    assert fit.coefficients.to_numpy() == pytest.approx(expected)
    assert fit.coefficients.index[1] == f"scale(`{names[0]}`)"
    if names[0] in ("C", "m²", "Sepal.Length"):
        assert slopes(renamed, formula.format(*names)) == pytest.approx(expected)


def test_levels_keep_their_spelling_and_are_counted_as_they_are():
    table = pd.DataFrame({"x": RNG.standard_normal(60_000), "k": RNG.integers(0, 3, 60_000, dtype=np.int8)})
    names = bm.Study(table, "C(x > 1) + C(k)").select(9).standard_errors.index
    assert list(names) == ["Intercept", "C(x > 1)[T.True]", "C(k)[T.1]", "C(k)[T.2]"]


@pytest.mark.parametrize(("power", "message"), [(6, "cannot identify 1486"), (11, "limit is 2,000"), (99, "limit is")])
def test_a_huge_expansion_is_refused_before_it_is_built(power, message):
    with pytest.raises(ValueError, match=message):
        bm.Study(RNG.standard_normal((100, 11)), f"(.)**{power}")
