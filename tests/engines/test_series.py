"""The steps for time series against pandas, SciPy and statsmodels, on a year of weather with its gaps."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zstandard
from deltalake import write_deltalake
from harness import WEATHER
from statsmodels.tsa.seasonal import STL, seasonal_decompose

KEYS = ["origin", "time_hour"]
HOURLY = "--order-by time_hour --group-by origin"


@pytest.fixture(scope="module")
def weather():
    rows = pd.read_csv(WEATHER, usecols=[*KEYS, "temp", "pressure"], parse_dates=["time_hour"])
    rows["time_hour"] = rows["time_hour"].dt.as_unit("us")
    return rows.sort_values(KEYS, ignore_index=True)


def write_shuffled(path, rows):
    shuffled = pa.Table.from_pandas(rows.sample(frac=1, random_state=1), preserve_index=False)
    for batch in shuffled.to_batches(7000):
        write_deltalake(path, pa.Table.from_batches([batch]), mode="append")
    return path


@pytest.fixture(scope="module")
def table(weather, tmp_path_factory):
    return write_shuffled(tmp_path_factory.mktemp("series") / "weather", weather)


def applied(limno, table, step):
    """The result in order of airport and time. It must be exactly the same on one thread and on four."""
    results = []
    for threads in [1, 4]:
        limno(f"apply {table} {step} --output out{threads} --threads {threads}")
        results.append(limno.arrow(f"out{threads}").to_pandas().sort_values(KEYS, ignore_index=True))
    pd.testing.assert_frame_equal(*results, check_exact=True)
    return results[0]


def per_airport(weather, column, compute):
    """Applies `compute` to each airport's series, which has its times as its index."""
    series = (rows.set_index("time_hour")[column] for _, rows in weather.groupby("origin"))
    return np.concatenate([np.asarray(compute(one), dtype=float) for one in series])


def assert_close(found, expected, atol=1e-9):
    np.testing.assert_allclose(np.asarray(found, dtype=float), expected, rtol=1e-9, atol=atol)


ROLLING = {
    "mean --window 24": lambda s: s.rolling(24, min_periods=1).mean(),
    "sum --window 6h --min-count 3": lambda s: s.rolling("6h", min_periods=3).sum(),
    "min --window 4 --center": lambda s: s.rolling(4, min_periods=1, center=True).min(),
    "max --window 1d --center": lambda s: s.rolling("24h", center=True).max(),
    "stddev --window 30d": lambda s: s.rolling("720h").std(),
    "median --window 25 --center --min-count 20": lambda s: s.rolling(25, min_periods=20, center=True).median(),
    "count --window 3h": lambda s: s.rolling("3h").count(),
    "ema --alpha 0.2 --min-count 5": lambda s: s.ewm(alpha=0.2, adjust=False, min_periods=5).mean(),
}


@pytest.mark.parametrize("options", ROLLING)
def test_rolling_agrees_with_pandas(limno, weather, table, options):
    found = applied(limno, table, f"rolling --columns pressure --into moving --stat {options} {HOURLY}")
    assert_close(found["moving"], per_airport(weather, "pressure", ROLLING[options]))


def interpolated(method, **options):
    def compute(series):
        hours = (series.index - series.index[0]) / pd.Timedelta("1h")
        return series.set_axis(hours).interpolate(method, limit_area="inside", **options)

    return compute


def by_season(series):
    phases = series.reset_index(drop=True).groupby(np.arange(len(series)) % 24)
    return phases.transform(lambda phase: phase.interpolate(limit_direction="both"))


def short_gaps_by_pchip(series):
    gap_rows = series.isna().groupby(series.notna().cumsum()).transform("sum")
    return np.where(gap_rows <= 2, interpolated("pchip")(series), series)


FILLS = {
    "nearest": interpolated("nearest"),
    "spline": interpolated("cubicspline"),
    "pchip": interpolated("pchip"),
    "pchip --max-gap 2": short_gaps_by_pchip,
    "polynomial --degree 2": interpolated("polynomial", order=2),
    "polynomial --degree 5": interpolated("polynomial", order=5),
    "seasonal --period 24": by_season,
}


@pytest.mark.parametrize("method", FILLS)
def test_fill_agrees_with_pandas_and_scipy(limno, weather, table, method):
    found = applied(limno, table, f"fill --columns pressure --method {method} {HOURLY}")
    assert_close(found["pressure"], per_airport(weather, "pressure", FILLS[method]))


@pytest.mark.parametrize("period", [7, 24])
@pytest.mark.parametrize("method", ["stl", "classical"])
def test_decompose_agrees_with_statsmodels(limno, weather, table, method, period):
    def fit(series):
        whole = series.interpolate(limit_direction="both").to_numpy()
        parts = STL(whole, period=period).fit() if method == "stl" else seasonal_decompose(whole, period=period)
        return np.column_stack([parts.trend, parts.seasonal, np.where(series.isna(), np.nan, parts.resid)])

    found = applied(limno, table, f"decompose --column temp --period {period} --method {method} {HOURLY}")
    assert_close(found[["temp_trend", "temp_seasonal", "temp_residual"]], per_airport(weather, "temp", fit))


def beyond_deviations(series, window):
    return (series - window.mean()).abs() > 2.345 * window.std()


def beyond_quartiles(series, window):
    low, high = window.quantile(0.25), window.quantile(0.75)
    return (series < low - 2.345 * (high - low)) | (series > high + 2.345 * (high - low))


def beyond_median_distance(series, window):
    spread = window.apply(lambda values: np.nanmedian(np.abs(values - np.nanmedian(values))), raw=True)
    return 0.6745 * (series - window.median()).abs() / spread > 2.345


@pytest.mark.parametrize(
    ("method", "judge"), [("zscore", beyond_deviations), ("iqr", beyond_quartiles), ("mad", beyond_median_distance)]
)
def test_outliers_in_a_window_agree_with_pandas(limno, weather, table, method, judge):
    step = f"outliers --columns pressure --method {method} --threshold 2.345 --window 25 --action flag {HOURLY}"
    expected = per_airport(weather, "pressure", lambda s: judge(s, s.rolling(25, min_periods=1, center=True)))
    assert expected.sum() > 0
    assert_close(applied(limno, table, step)["pressure_outlier"], expected)


@pytest.mark.parametrize("direction", ["backward", "forward", "nearest"])
def test_the_as_of_join_agrees_with_pandas(limno, weather, table, direction):
    readings = weather.dropna().sample(frac=0.2, random_state=2).query("origin != 'LGA'")
    readings = readings.rename(columns={"time_hour": "taken"}).drop(columns="temp").sort_values("taken")
    write_shuffled(limno.folder / "readings", readings)
    step = f"join --with readings --on origin --as-of time_hour=taken --direction {direction} --tolerance 3h"
    expected = pd.merge_asof(
        weather.sort_values("time_hour"),
        readings,
        left_on="time_hour",
        right_on="taken",
        by="origin",
        direction=direction,
        tolerance=pd.Timedelta("3h"),
        suffixes=["", "_right"],
    )
    found = applied(limno, table, step)
    pd.testing.assert_frame_equal(found, expected.sort_values(KEYS, ignore_index=True), check_dtype=False)


@pytest.mark.parametrize(
    ("every", "rule", "zone"),
    [("1d", "D", "America/New_York"), ("1mo", "MS", "Australia/Sydney"), ("1h", "h", "America/St_Johns")],
)
def test_resample_in_local_time_agrees_with_pandas(limno, weather, table, every, rule, zone):
    step = f"resample --time time_hour --every {every} --timezone {zone} --agg 'temp=avg(temp)' --group-by origin"
    local = weather.set_index("time_hour").tz_convert(zone)
    expected = local.groupby("origin")["temp"].resample(rule).mean().reset_index()
    found = applied(limno, table, step)
    assert list(found["time_hour"]) == list(expected["time_hour"])
    assert_close(found["temp"], expected["temp"])


def test_results_that_crowd_the_memory_are_the_same(limno):
    rows = pd.DataFrame({"t": np.arange(400_000), "v": np.arange(400_000) % 7})
    write_deltalake(limno.folder / "long", rows)
    limno("apply long decompose --column v --period 7 --method classical --order-by t --memory-limit 48MiB --threads 2")
    found = limno.arrow("long").to_pandas().sort_values("t")
    assert_close(found["v_seasonal"], rows["v"] - 3)


def test_sort_writes_the_rows_in_order(limno, weather, table):
    limno(f"apply {table} sort --order-by 'pressure desc,time_hour' --group-by origin --output out --threads 4")
    expected = weather.sort_values(["origin", "pressure", "time_hour"], ascending=[True, False, True])
    found = limno.arrow("out").to_pandas()
    pd.testing.assert_frame_equal(found, expected.reset_index(drop=True), check_dtype=False)


def test_explode_agrees_with_pandas(limno, weather):
    lists = weather[KEYS].assign(pressure=[[] if np.isnan(value) else [value] * 2 for value in weather["pressure"]])
    table = write_shuffled(limno.folder / "lists", lists)
    found = applied(limno, table, "explode --column pressure --keep-empty")
    assert_close(found["pressure"], lists.explode("pressure")["pressure"].astype(float))


@pytest.mark.parametrize(("folder", "reader"), [("out", "read_parquet"), ("out.csv.zst", "read_csv")])
def test_duckdb_reads_a_partitioned_export(limno, weather, table, folder, reader):
    limno(f"export {table} {folder} --partition-by origin")
    files = f"{reader}('{limno.folder}/{folder}/*/*', hive_partitioning = true)"
    found = duckdb.sql(f"SELECT origin, pressure FROM {files} ORDER BY origin, time_hour").df()
    pd.testing.assert_frame_equal(found, weather[["origin", "pressure"]], check_dtype=False)


def test_a_zst_export_is_one_frame_of_the_plain_text(limno, table):
    limno(f"export {table} rows.csv")
    limno(f"export {table} rows.csv.zst")
    first_frame = zstandard.ZstdDecompressor().decompressobj().decompress((limno.folder / "rows.csv.zst").read_bytes())
    assert first_frame == (limno.folder / "rows.csv").read_bytes()
