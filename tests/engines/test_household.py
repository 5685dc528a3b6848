"""A month of meter readings, against what Spark recorded of them."""

import shutil

import polars as pl
import pytest
from harness import Limno, reference_data, same_frames

POWER = "Global_active_power"
GAP = "ts BETWEEN TIMESTAMP '2008-11-10 18:00:00' AND TIMESTAMP '2008-11-10 18:15:00'"


def spark(name):
    frame = pl.read_csv(reference_data("household") / f"spark/{name}.csv", try_parse_dates=True)
    if "timestamp" in frame.columns:
        frame = frame.with_columns(pl.col("timestamp").dt.replace_time_zone(None)).rename({"timestamp": "ts"})
    return frame


def agrees(found, expected):
    same_frames(found.join(expected.select("ts"), on="ts").select(expected.columns), expected)


@pytest.fixture(scope="module")
def landed(tmp_path_factory):
    limno = Limno(tmp_path_factory.mktemp("household"))
    assert limno.json(f"ingest {reference_data('household')}/power.csv t")["rows_written"] == 42_779
    limno("apply t drop-nulls")
    limno("""apply t derive --name ts --expr "to_timestamp(concat(Date, ' ', Time))" """)
    return limno.folder / "t"


@pytest.fixture
def limno(limno, landed):
    shutil.copytree(landed, limno.folder / "t")
    return limno


def test_rows_and_rows_for_each_date(limno):
    assert limno.count("t") == 42_776
    limno("""apply t aggregate --group-by Date --agg "count=count(*)" --output days""")
    same_frames(limno.frame("days"), spark("rows_per_date"))


def test_readings_outside_0_to_10(limno):
    limno(f"""apply t filter --where "{POWER} < 0 OR {POWER} > 10" """)
    same_frames(limno.frame("t").select("ts", POWER), spark("outside_0_to_10"))


@pytest.mark.parametrize("method", ["forward", "backward", "midpoint"])
def test_filling_a_gap(limno, method):
    nulled = limno.json(f"""apply t update --set {POWER}=NULL --where "{GAP}" """)
    assert nulled["commits"][0]["steps"][0]["rows_changed"] == 16
    limno(f"apply t fill --columns {POWER} --method {method} --order-by ts --into filled_{POWER}")
    agrees(limno.frame("t"), spark(f"fill_{method}"))


def test_duplicates_after_a_restore(limno):
    limno(f"""apply t update --set {POWER}=NULL --where "{GAP}" """)
    limno("restore t --version-as-of 2")
    limno(f"""sql "SELECT * FROM 't' WHERE {GAP}" --output t --mode append""")
    first = f"SELECT * REPLACE (0.0 AS {POWER}) FROM 't@v2' WHERE ts = TIMESTAMP '2008-11-10 18:00:00'"
    limno(f"""sql "{first}" --output t --mode append""")
    assert limno.count("t") == 42_793
    limno("apply t dedupe")
    assert limno.count("t") == 42_777
    limno("apply t dedupe --keys ts")
    assert limno.count("t") == 42_776


def test_outliers(limno):
    limno(f"apply t scale --columns {POWER} --method zscore --into z_score")
    (step,) = limno.json(f"apply t outliers --columns {POWER} --threshold 5")["commits"][0]["steps"]
    assert step["fitted"][0]["mean"] == pytest.approx(1.454234430521762, rel=1e-9)
    assert step["fitted"][0]["std"] == pytest.approx(1.1780282540019587, rel=1e-9)
    assert (step["rows_in"], step["rows_out"]) == (42_776, 42_715)
    removed = limno.frame("t@v3").join(limno.frame("t"), on="ts", how="anti")
    same_frames(removed.select("ts", POWER, "z_score"), spark("outliers"))


def test_scales(limno):
    limno(f"apply t scale --columns {POWER} --method minmax --into normalized_{POWER}")
    limno(f"apply t scale --columns {POWER} --method log-zscore --into standardized_{POWER}")
    agrees(limno.frame("t"), spark("scaled"))


def test_rules_find_what_spark_found(limno):
    rules = f"""
        [[check]]
        column = "{POWER}"
        range = "[0, 10]"
        [[check]]
        group-by = ["Date"]
        count = "[1440, 1440]"
    """
    limno.write("rules.toml", rules)
    readings, days = limno.json("check t --rules rules.toml", code=3)
    short = spark("rows_per_date").filter(pl.col("count") < 1440)
    assert (readings["failing_rows"], days["failing_rows"]) == (2, len(short))
    assert sorted(row[POWER] for row in readings["examples"]) == sorted(spark("outside_0_to_10")[POWER])
    assert {row["Date"] for row in days["examples"]} == {str(day) for day in short["Date"]}


def test_headerless_deliveries_are_read_as_the_first_file_was(limno):
    daily = reference_data("household") / "daily"
    limno("restore t@v0")
    limno(f"ingest {daily} t")
    before, options = limno.frame("t@v0"), {"has_header": False, "separator": ";", "null_values": "?"}
    files = [pl.read_csv(file, schema=before.schema | {"Date": pl.String}, **options) for file in daily.iterdir()]
    added = pl.concat(files).with_columns(pl.col("Date").str.to_date("%d/%m/%Y"))
    same_frames(limno.frame("t"), pl.concat([before, added]))
