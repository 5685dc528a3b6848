"""Profiles against pandas, and rules in great numbers."""

import numpy as np
import pandas as pd
import pytest


def test_each_column_of_a_wide_table_gets_its_own_figures(limno):
    rng = np.random.default_rng(3)
    makers = [lambda: rng.integers(0, 9, 30), lambda: rng.normal(size=30), lambda: rng.choice(["1", "2", "3", "x"], 30)]
    frame = pd.DataFrame({f"c{index}": makers[index % 3]() for index in range(110)}).convert_dtypes()
    frame = frame.mask(rng.random(frame.shape) < 0.1)
    frame.to_parquet(limno.folder / "a.parquet")
    limno("ingest a.parquet t")
    profiles = limno.json("profile t")
    assert [profile["column"] for profile in profiles] == list(frame)
    for profile in profiles:
        values = frame[profile["column"]].dropna()
        assert (profile["count"], profile["distinct"]) == (len(values), values.nunique())
        assert profile["commonest"][0]["value"] == values.mode()[0]
        if profile["type"] == "string":
            odd = int((values == "x").sum())
            assert profile["not_numbers"] == [{"value": "x", "count": odd}] * (0 < odd <= len(values) / 2)
        else:
            figures = [profile[name] for name in ["min", "q1", "median", "q3", "max"]]
            assert figures == pytest.approx(np.quantile(values.to_numpy(float), [0, 0.25, 0.5, 0.75, 1]))


@pytest.mark.parametrize(
    "column",
    ["value % 24", "value % 30 * 10.0", "value % 90", "value", "DATE '2024-01-01' + CAST(value % 45 AS INT)"],
)
def test_evenly_spread_whole_numbers_have_a_level_histogram(limno, column):
    limno(f'sql "SELECT {column} AS n FROM generate_series(0, 3599)" --output t')
    counts = [bar["count"] for bar in limno.json("profile t")[0]["histogram"]]
    assert len(counts) >= 10 and counts == [3600 / len(counts)] * len(counts)


def test_rules_beyond_the_first_scan_count_show_and_remove_their_own_rows(limno):
    limno.write("a.csv", "n,k\n" + "".join(f"{n},{min(n, 197)}\n" for n in range(200)))
    rules = [f'[[check]]\nexpect = "n <> {n}"\non-fail = "{"drop" if n % 2 else "warn"}"\n' for n in range(120)]
    rules.insert(3, '[[check]]\nunique = "k"\non-fail = "quarantine"\n')
    limno.write("rules.toml", "".join(rules))
    limno("ingest a.csv t")
    results = limno.json("check t --rules rules.toml", code=3)
    assert [row["n"] for row in results.pop(3)["examples"]] == [198, 199]
    assert [[row["n"] for row in result["examples"]] for result in results] == [[n] for n in range(120)]
    limno("ingest a.csv u --rules rules.toml")
    assert limno.column("u", "n") == [*range(0, 120, 2), *range(120, 198)]
