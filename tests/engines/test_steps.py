"""Every step against pandas and DuckDB on a year of weather, on one thread and on several."""

import random

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xxhash
from deltalake import write_deltalake
from harness import WEATHER, same_frames

HOURLY = "--order-by time_hour --group-by origin"
WINDOW = "PARTITION BY origin ORDER BY time_hour"
SAME = "SELECT * FROM w"


@pytest.fixture(scope="module")
def weather(tmp_path_factory):
    """A folder with the table `w`, and a database with the same. Noise makes it large enough for several lanes."""
    folder, rng = tmp_path_factory.mktemp("weather"), random.Random(1)
    rows = pl.read_csv(WEATHER, null_values="NA", infer_schema_length=None, try_parse_dates=True)
    rows = rows.select("origin", "time_hour", "temp", "pressure", "wind_dir").with_columns(
        stamp=pl.col("time_hour").dt.strftime("%d/%m/%Y %H:%M"),
        noise=pl.Series([rng.randbytes(60).hex() for _ in range(len(rows))]),
        nested=pl.struct("origin", readings=pl.concat_list("temp", "pressure")),
    )
    for part in rows.sample(fraction=1, shuffle=True, seed=1).iter_slices(7000):
        write_deltalake(folder / "w", part, mode="append")
    (folder / "cities.csv").write_text("code,city\nJFK,New York\nEWR,Newark\nBOS,Boston\n")
    database = duckdb.connect()
    database.execute(f"SET TimeZone = 'UTC'; CREATE TABLE w AS FROM rows; CREATE TABLE c AS FROM '{folder}/cities.csv'")
    return folder, database


def replaced(column, value):
    return f"SELECT * REPLACE ({value} AS {column}) FROM w"


def fenced(low, high, value):
    """`value` may use the fences `low` and `high` of each airport's pressure."""
    fences = f"SELECT origin, {low} AS low, {high} AS high, avg(pressure) AS mean FROM w GROUP BY origin"
    return f"SELECT w.* REPLACE ({value} AS pressure) FROM w JOIN ({fences}) USING (origin)"


def scaled(value):
    return f"SELECT *, {value} AS scaled FROM w WINDOW g AS (PARTITION BY origin)"


ZSCORE = ["avg(pressure) - 2 * stddev_pop(pressure)", "avg(pressure) + 2 * stddev_pop(pressure)"]
Q1, Q3 = "quantile_cont(pressure, 0.25)", "quantile_cont(pressure, 0.75)"
MAD = [f"median(pressure) {sign} 2 * mad(pressure) / 0.6745" for sign in "-+"]
BEFORE = f"last_value(pressure IGNORE NULLS) OVER ({WINDOW})"
AFTER = f"last_value(pressure IGNORE NULLS) OVER ({WINDOW} DESC)"
OUTLIERS = "outliers --columns pressure --group-by origin"
SCALE = "scale --columns pressure --group-by origin --into scaled --method"
JOIN = "join --with cities.csv --on origin=code --how"
JOINED = "SELECT w.* REPLACE (coalesce(origin, code) AS origin), city"

BY_DUCKDB = {
    "filter --where 'pressure > 1020'": f"{SAME} WHERE pressure > 1020",
    "select --columns TEMP,origin": "SELECT temp, origin FROM w",
    "drop --columns noise": "SELECT * EXCLUDE noise FROM w",
    "rename --map temp=f": "SELECT * RENAME (temp AS f) FROM w",
    "derive --name d --expr 'temp - avg(temp) OVER ()' --group-by origin": (
        "SELECT *, temp - avg(temp) OVER (PARTITION BY origin) AS d FROM w"
    ),
    "update --set temp=temp+1 --where 'wind_dir = 0'": replaced("temp", "if(wind_dir = 0, temp + 1, temp)"),
    "cast --types wind_dir=byte --on-bad-row null": replaced("wind_dir", "try_cast(wind_dir AS TINYINT)"),
    "parse-dates --columns stamp --formats 'dd/MM/yyyy HH:mm'": replaced("stamp", "strptime(stamp, '%d/%m/%Y %H:%M')"),
    "date-parts --column time_hour --parts quarter,week,weekday,dayofweek,hour --timezone America/New_York": """
        SELECT * EXCLUDE t, quarter(t) AS quarter, week(t) AS week, isodow(t) AS weekday, dayofweek(t) + 1 AS dayofweek,
            hour(t) AS hour FROM (SELECT *, time_hour AT TIME ZONE 'America/New_York' AS t FROM w)""",
    "replace --columns wind_dir --map 360=0": replaced("wind_dir", "if(wind_dir = 360, 0, wind_dir)"),
    "replace --columns stamp --regex '/(\\d+)/' --with '<$1>'": (
        replaced("stamp", r"regexp_replace(stamp, '/(\d+)/', '<\1>')")
    ),
    "split --column stamp --separator ' ' --into d,t": "SELECT *, stamp[:10] AS d, stamp[12:] AS t FROM w",
    "drop-nulls": f"{SAME} WHERE COLUMNS(*) IS NOT NULL",
    "drop-nulls --columns pressure,wind_dir --how all": f"{SAME} WHERE coalesce(pressure, wind_dir) IS NOT NULL",
    f"fill --columns pressure --method forward {HOURLY}": replaced("pressure", BEFORE),
    f"fill --columns pressure --method backward {HOURLY}": replaced("pressure", AFTER),
    f"fill --columns pressure --method midpoint {HOURLY}": replaced("pressure", f"({BEFORE} + {AFTER}) / 2"),
    "fill --columns wind_dir --method mean": replaced("wind_dir", "coalesce(wind_dir, avg(wind_dir) OVER ())"),
    "fill --columns pressure --method median --group-by origin": (
        replaced("pressure", "coalesce(pressure, median(pressure) OVER (PARTITION BY origin))")
    ),
    "fill --columns wind_dir --method mode": replaced("wind_dir", "coalesce(wind_dir, (SELECT mode(wind_dir) FROM w))"),
    "fill --columns pressure --value -1": replaced("pressure", "coalesce(pressure, -1)"),
    "dedupe --keys origin,wind_dir --keep last --order-by time_hour": (
        f"{SAME} QUALIFY row_number() OVER (PARTITION BY origin, wind_dir ORDER BY time_hour DESC) = 1"
    ),
    "outliers --columns temp --threshold 2": (
        f"{SAME} QUALIFY (abs(temp - avg(temp) OVER ()) > 2 * stddev(temp) OVER ()) IS NOT TRUE"
    ),
    f"{OUTLIERS} --threshold 2 --ddof 0 --action mean": (
        fenced(*ZSCORE, "if(pressure NOT BETWEEN low AND high, mean, pressure)")
    ),
    f"{OUTLIERS} --method iqr --action clip": fenced(
        f"{Q1} - 1.5 * ({Q3} - {Q1})",
        f"{Q3} + 1.5 * ({Q3} - {Q1})",
        "CASE WHEN pressure < low THEN low WHEN pressure > high THEN high ELSE pressure END",
    ),
    f"{OUTLIERS} --method mad --threshold 2 --action null": (
        fenced(*MAD, "if(pressure BETWEEN low AND high, pressure, NULL)")
    ),
    f"{SCALE} minmax": scaled("(pressure - min(pressure) OVER g) / (max(pressure) OVER g - min(pressure) OVER g)"),
    f"{SCALE} log-zscore": scaled("(ln(pressure) - avg(ln(pressure)) OVER g) / stddev(ln(pressure)) OVER g"),
    f"{SCALE} decimal": scaled("pressure / 10000"),
    f"{SCALE} robust": scaled(f"(pressure - median(pressure) OVER g) / ({Q3} OVER g - {Q1} OVER g)"),
    f"{SCALE} zscore --fit-where 'temp > 60'": scaled(
        "(pressure - avg(pressure) FILTER (temp > 60) OVER g) / stddev(pressure) FILTER (temp > 60) OVER g"
    ),
    f"difference --columns temp --lag 24 {HOURLY}": replaced("temp", f"temp - lag(temp, 24) OVER ({WINDOW})"),
    **{f"{JOIN} {how}": f"{JOINED} FROM w {how} JOIN c ON origin = code" for how in ["inner", "left", "right", "full"]},
    **{f"{JOIN} {how}": f"{SAME} {how} JOIN c ON origin = code" for how in ["semi", "anti"]},
    "union --with cities.csv": f"{SAME} UNION ALL BY NAME FROM c",
    "aggregate --group-by wind_dir --agg 'n=count(*)' --agg 'p=percentile(temp, 0.9)' --agg 's=sum(pressure)'": (
        "SELECT wind_dir, count(*) AS n, quantile_cont(temp, 0.9) AS p, sum(pressure) AS s FROM w GROUP BY ALL"
    ),
    "pivot --group-by wind_dir --on origin --agg 'avg(temp)'": "PIVOT w ON origin USING avg(temp) GROUP BY wind_dir",
    "unpivot --columns temp,pressure": "FROM w UNPIVOT INCLUDE NULLS (value FOR variable IN (temp, pressure))",
    "top --n 3 --order-by 'temp desc,time_hour' --group-by origin": (
        f"{SAME} QUALIFY row_number() OVER (PARTITION BY origin ORDER BY temp DESC, time_hour) <= 3"
    ),
    "sql --query 'SELECT origin, year(time_hour) AS y, max(temp) AS t FROM this GROUP BY 1, 2'": (
        "SELECT origin, year(time_hour) AS y, max(temp) AS t FROM w GROUP BY ALL"
    ),
}


def each_airport(rows, work):
    return pd.concat(work(group.set_index("time_hour").sort_index()) for _, group in rows.groupby("origin"))


def linear(rows):
    def fill(group):
        return group.assign(pressure=group.pressure.interpolate("time", limit_area="inside")).reset_index()

    return each_airport(rows, fill)


def resampled(rows):
    def resample(group):
        return group.temp.resample("2h").mean().reset_index().assign(origin=group.origin.iloc[0])

    return each_airport(rows, resample)


def key_hashes(rows):
    """As docs/steps.md specifies them."""
    directions = ["\0" if pd.isna(direction) else str(int(direction)) for direction in rows.wind_dir]
    keys = (f"{stamp}\x1f{direction}".encode() for stamp, direction in zip(rows.stamp, directions, strict=True))
    return np.array([xxhash.xxh64_intdigest(key, 7) for key in keys], dtype=np.uint64)


BY_PANDAS = {
    f"fill --columns pressure --method linear {HOURLY}": linear,
    "resample --time time_hour --every 2h --group-by origin --agg 'temp=avg(temp)'": resampled,
    "sample --keys stamp,wind_dir --seed 7 --fraction 0.25": lambda rows: rows[key_hashes(rows) < 2**62],
    "sample --keys stamp,wind_dir --seed 7 --buckets 10": lambda rows: rows.assign(bucket=key_hashes(rows) % 10),
}


@pytest.mark.parametrize("step", [*BY_DUCKDB, *BY_PANDAS])
def test_a_step_agrees_on_one_thread_and_on_several(limno, weather, step):
    folder, database = weather
    (limno.folder / "cities.csv").symlink_to(folder / "cities.csv")
    if step in BY_DUCKDB:
        expected = database.execute(BY_DUCKDB[step]).pl()
    else:
        expected = pl.from_pandas(BY_PANDAS[step](database.execute(SAME).pl().to_pandas()))
    for threads in [1, 4]:
        limno(f"apply {folder}/w {step} --output out{threads} --threads {threads}")
        found = pl.read_delta(str(limno.folder / f"out{threads}"))
        assert sorted(found.columns) == sorted(expected.columns)
        keys = [name for name in ["origin", "time_hour", "variable", "code"] if name in found.columns]
        # The logarithms of pressures hardly differ, and dividing by their spread magnifies the rounding of a mean.
        near_zero = 1e-10 if "log-zscore" in step else 1e-12
        same_frames(found, expected.select(found.columns), keys if "time_hour" in keys else None, near_zero)


def test_the_calendar_agrees_with_pandas(limno):
    limno("calendar days --from 1999-12-01 --to 2005-02-01 --fiscal-year-start 10")
    days = pd.Series(pd.date_range("1999-12-01", "2005-02-01"))
    fiscal = days.dt.to_period("Q-SEP")
    expected = {
        "date_key": days.dt.strftime("%Y%m%d").astype(int),
        "day_of_week": days.dt.day_of_week + 1,
        "day_name": days.dt.day_name(),
        "week_num_in_year": days.dt.isocalendar().week,
        "week_begin_date": days.dt.to_period("W").dt.start_time.dt.date,
        "quarter": days.dt.quarter,
        "fiscal_quarter": fiscal.dt.quarter,
        "fiscal_year": fiscal.dt.qyear,
        "last_day_in_month_flag": days.dt.is_month_end,
        "same_day_year_ago": (days - pd.DateOffset(years=1)).dt.date,
    }
    same_frames(limno.frame("days").select(list(expected)), pl.from_pandas(pd.DataFrame(expected)))
