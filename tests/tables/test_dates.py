import datetime

import numpy as np
import pandas as pd
import pytest

import cvxbmal as bm
from cvxbmal.tables.dates import as_seconds

pytestmark = pytest.mark.filterwarnings("ignore::cvxbmal.StudyWarning")

RNG = np.random.default_rng(0)
DAYS = np.sort(RNG.integers(0, 900, 1500))
WHEN = pd.Series(np.datetime64("2021-01-01", "s") + DAYS * np.timedelta64(1, "D"))
Y = DAYS / 100 + RNG.normal(size=len(DAYS))


def assisted_fit(source):
    study = bm.Study(source, "y ~ 1", assist="when")
    batch = study.pilot(80, seed=1)
    fit = study.label(batch, Y[batch.indices]).fit()
    return np.array([fit.coefficients.iloc[0], fit.standard_errors.iloc[0]])


@pytest.fixture(scope="module")
def from_a_frame():
    found = assisted_fit(pd.DataFrame({"when": WHEN}))
    assert found[1] < 0.6 * Y.std() / np.sqrt(80)
    return found


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H:%M:%S",
        "%d%b%Y:%H:%M:%S",
        "%A, %B %d, %Y %H:%M",
    ],
)
def test_text_has_the_seconds_of_the_date_that_it_spells(spelling):
    minutes = np.random.default_rng(1).integers(0, 25_000_000, 200)
    texts = pd.Series(pd.to_datetime(60 * minutes, unit="s")).dt.strftime(spelling)
    np.testing.assert_array_equal(as_seconds(texts, day_first=spelling.startswith("%d")), 60 * minutes)


def test_zones_times_durations_and_far_dates():
    expected = {
        "1970-01-01 02:00:00+01:00": 3600,
        "1/1/1970 02:00 -0130": 12_600,
        "1970-02": 31 * 86_400,
        "12:30": 45_000,
        datetime.time(0, 1): 60,
        "2 days 01:00:00": 176_400,
        datetime.timedelta(days=-1, hours=1): -82_800,
        datetime.date(9999, 12, 31): 253_402_214_400,
        "1500-01-01": -14_831_769_600,
        "March 3rd, 1970": 61 * 86_400,
        **dict.fromkeys(["2023-02-30", "today", "2024", None], np.nan),
    }
    np.testing.assert_array_equal(as_seconds(pd.Series(list(expected), dtype=object)), list(expected.values()))


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %B %Y"])
def test_dates_in_a_file_assist_as_those_in_a_frame_do(tmp_path, from_a_frame, spelling):
    pd.DataFrame({"x": DAYS % 7, "when": WHEN.dt.strftime(spelling)}).to_csv(tmp_path / "t.csv", index=False)
    np.testing.assert_allclose(assisted_fit(tmp_path / "t.csv"), from_a_frame, rtol=1e-6)


def test_typed_dates_assist_alike(tmp_path, from_a_frame):
    pd.DataFrame({"when": WHEN.dt.date}).to_parquet(tmp_path / "t.parquet")
    zoned = pd.DataFrame({"when": WHEN.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")})
    for source in (tmp_path / "t.parquet", zoned):
        np.testing.assert_allclose(assisted_fit(source), from_a_frame, rtol=1e-6)


@pytest.mark.parametrize("far", ["9999-12-31", "0001-01-01"])
def test_a_date_that_stands_for_never_assists_as_a_blank_does(tmp_path, far):
    dates, marked = WHEN.to_numpy(), np.arange(len(WHEN)) % 20 == 0
    expected = assisted_fit(pd.DataFrame({"when": WHEN.mask(marked)}))
    dates = np.where(marked, np.datetime64(far, "s"), dates)
    pd.DataFrame({"x": DAYS % 7, "when": np.datetime_as_string(dates, "D")}).to_csv(tmp_path / "t.csv", index=False)
    for source in (pd.DataFrame({"when": dates}), tmp_path / "t.csv"):
        np.testing.assert_allclose(assisted_fit(source), expected, rtol=1e-6)
