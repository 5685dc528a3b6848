"""Tables, a suite, and what the installed Great Expectations (0.18 or 1.x) makes of them with pandas.

`python expectation_cases.py DIR` writes the suite and the results there, as in fixtures/great-expectations.
"""

import json
import math
import os
import random
import sys
from datetime import datetime, timedelta
from pathlib import Path

import pyarrow as pa

os.environ |= {"GX_ANALYTICS_ENABLED": "false", "GE_USAGE_STATS": "false"}

TYPES = {"id": pa.int64(), "n": pa.int64(), "x": pa.float64(), "y": pa.float64(), "code": pa.string()}
TYPES |= {"other": pa.string(), "flag": pa.bool_(), "at": pa.timestamp("us"), "Unit Price": pa.float64()}


def tables():
    rng = random.Random(5)
    codes = ["AB-12", "ab-12", "xAB-123", "", " ", "NA", "é中😀", "aa", "a.b", "[x]", "12", None]
    pools = {
        "n": [-1, 0, 1, 2, 2, 3, 10, None],
        "x": [-0.0, 0.0, 0.1, 1.0, 2.0, 2.5, 7.25, math.nan, None],
        "y": [0.0, 1.0, 2.0, -math.inf, math.inf, math.nan, None],
        "code": codes,
        "other": codes,
        "flag": [True, False],
        "at": [datetime(2024, 1, 1) + timedelta(hours=12 * step) for step in range(40)] + [None],
        "Unit Price": [step / 4 for step in range(200)],
    }
    mixed = {"id": list(range(60))} | {name: [rng.choice(pool) for _ in range(60)] for name, pool in pools.items()}
    schema = pa.schema(TYPES)
    nulls = {name: [None, None] for name in TYPES} | {"id": [1, 2], "flag": [True, True], "x": [math.nan, None]}
    mixed = pa.table(mixed, schema)
    return {"mixed": mixed, "one": mixed.slice(3, 1), "empty": mixed.slice(0, 0), "nulls": pa.table(nulls, schema)}


def between(low, high, **more):
    return {"min_value": low, "max_value": high, **more}


def row_cases():
    for column in ["id", "n", "x", "code", "at"]:
        for name in ["not_be_null", "be_null", "be_unique"]:
            yield f"column_values_to_{name}", {"column": column}
    for mostly in [0.5, 0.8, 0.9]:
        yield "column_values_to_not_be_null", {"column": "x", "mostly": mostly}
        yield "column_values_to_be_between", between(0, 47, column="id", mostly=mostly)
        yield "column_values_to_be_unique", {"column": "Unit Price", "mostly": mostly}
    for column in ["n", "x", "y"]:
        for limits in [between(0, 2), between(0, 2, strict_min=True, strict_max=True), between(0.1, None)]:
            yield "column_values_to_be_between", {"column": column, **limits}
    times = between("2024-01-05 00:00:00", "2024-01-10 12:00:00", strict_max=True)
    yield "column_values_to_be_between", {"column": "at", **times}
    for column, values in [("n", [0, 2.0, 2.5]), ("x", [0, 0.1]), ("n", ["1"]), ("code", ["NA", "", 12])]:
        for name in ["be_in_set", "not_be_in_set"]:
            yield f"column_values_to_{name}", {"column": column, "value_set": values}
    yield "column_values_to_be_in_set", {"column": "flag", "value_set": [True]}
    yield "column_values_to_not_be_in_set", {"column": "at", "value_set": ["2024-01-03", "2024-01-09 12:00:00"]}
    for regex in [r"[A-Z]{2}-\d\d", r"^[A-Z]{2}-\d\d$", "(?i)^ab", r"^(?!AB)\w", r"(.)\1", r"^[]\[x]+\Z", r"^\s*$"]:
        yield "column_values_to_match_regex", {"column": "code", "regex": regex}
    yield "column_values_to_match_regex", {"column": "id", "regex": "^[1-3]"}
    yield "column_values_to_match_regex", {"column": "flag", "regex": "True"}
    yield "column_values_to_match_regex", {"column": "at", "regex": r"^2024-01-0\d(?! 12)"}
    yield "column_values_to_not_match_regex", {"column": "code", "regex": r"\d"}
    for more in [{}, {"match_on": "all"}]:
        yield "column_values_to_match_regex_list", {"column": "code", "regex_list": ["B", "2$"], **more}
    yield "column_values_to_not_match_regex_list", {"column": "code", "regex_list": ["B", r"\."]}
    yield "column_value_lengths_to_equal", {"column": "code", "value": 3}
    yield "column_value_lengths_to_be_between", between(1, 5, column="code", strict_max=True)
    yield "column_value_lengths_to_be_between", between(2, None, column="id")


def several_column_cases():
    for ignored in [{}, {"ignore_row_if": "either_value_is_missing"}, {"ignore_row_if": "neither"}]:
        for a, b in [("n", "x"), ("x", "y"), ("code", "other")]:
            yield "column_pair_values_to_be_equal", {"column_A": a, "column_B": b, **ignored}
        pair = {"column_A": "n", "column_B": "x", **ignored}
        yield "column_pair_values_a_to_be_greater_than_b", pair
        yield "column_pair_values_a_to_be_greater_than_b", {**pair, "or_equal": True, "mostly": 0.5}
    pairs = [[2, 0], [2, 2.5], [0, None], [10, 1]]
    yield "column_pair_values_to_be_in_set", {"column_A": "n", "column_B": "x", "value_pairs_set": pairs}
    for ignored in [{}, {"ignore_row_if": "any_value_is_missing"}, {"ignore_row_if": "never"}]:
        yield "compound_columns_to_be_unique", {"column_list": ["n", "x"], **ignored}
        yield "compound_columns_to_be_unique", {"column_list": ["code", "other"], **ignored}
        yield "select_column_values_to_be_unique_within_record", {"column_list": ["n", "x", "y"], **ignored}
        yield "multicolumn_sum_to_equal", {"column_list": ["n", "x"], "sum_total": 2, **ignored}


def whole_cases():
    for statistic in ["min", "max", "sum", "mean", "median", "stdev"]:
        for column in ["n", "x"]:
            yield f"column_{statistic}_to_be_between", between(0, 2.5, column=column)
        yield f"column_{statistic}_to_be_between", between(-1, None, column="n", strict_min=True)
    # The deviation of 0 to 59 is 17.46 as a sample's, and 17.32 as a population's.
    yield "column_stdev_to_be_between", between(17.4, 17.5, column="id")
    yield "column_median_to_be_between", between(29.5, 29.5, column="id")
    yield "column_mean_to_be_between", between(0.3, 0.7, column="flag")
    yield "column_max_to_be_between", between("2024-01-20 00:00:00", "2024-02-01 00:00:00", column="at")
    for column in ["id", "x", "code"]:
        yield "column_unique_value_count_to_be_between", between(1, 6, column=column)
        yield "column_proportion_of_unique_values_to_be_between", between(0, 0.15, column=column)
    for ranges in [[[15, 15], [30, 30]], [[14.75, 14.75], [29.5, None]], [[None, 14], [29, 29]]]:
        for method in [False, "linear", "lower"]:
            wanted = {"quantiles": [0.25, 0.5], "value_ranges": ranges}
            more = {"quantile_ranges": wanted, "allow_relative_error": method}
            yield "column_quantile_values_to_be_between", {"column": "id", **more}
    for name in ["be_in_set", "contain_set", "equal_set"]:
        for values in [[-1, 0, 1, 2, 3, 10], [1, 2.0, 99], [0, 1]]:
            yield f"column_distinct_values_to_{name}", {"column": "n", "value_set": values}
        yield f"column_distinct_values_to_{name}", {"column": "flag", "value_set": [True, False]}
        yield f"column_distinct_values_to_{name}", {"column": "code", "value_set": ["NA", "aa"]}
    for column, ties_okay in [("n", False), ("id", False), ("id", True)]:
        yield "column_most_common_value_to_be_in_set", {"column": column, "value_set": [2, 3], "ties_okay": ties_okay}
    yield "table_row_count_to_equal", {"value": 60}
    yield "table_row_count_to_be_between", between(1, 59)
    yield "table_column_count_to_equal", {"value": 9}
    yield "table_column_count_to_be_between", between(10, None)
    for names in [list(TYPES), sorted(TYPES), ["id", "n"], ["id", "gone"]]:
        yield "table_columns_to_match_ordered_list", {"column_list": names}
        for more in [{}, {"exact_match": False}, {"exact_match": None}]:
            yield "table_columns_to_match_set", {"column_set": names, **more}
    for column, index in [("x", None), ("x", 2), ("x", 1), ("x", 0), ("X", None), ("gone", None)]:
        yield "column_to_exist", {"column": column, "column_index": index}
    for column in ["id", "x", "flag"]:
        for name in ["int64", "int", "int32", "float", "str", "bool"]:
            yield "column_values_to_be_of_type", {"column": column, "type_": name}
    yield "column_values_to_be_of_type", {"column": "code", "type_": "str"}
    yield "column_values_to_be_of_type", {"column": "at", "type_": "datetime64"}
    yield "column_values_to_be_in_type_list", {"column": "id", "type_list": ["float64", "int64"]}
    yield "column_values_to_be_in_type_list", {"column": "x", "type_list": ["int64", "str"]}
    yield "column_values_to_not_be_null", {"column": "gone"}


def condition_cases():
    queries = ['code == "NA"', "n != 2", "n > 0 and x <= 2", "~(x > 1) | flag", "0 < n <= 2", "n == x"]
    queries += ["code not in ['aa', '']", "x.notnull() & (n.isin([1, 2]) or not y >= 1)", "`Unit Price` > 20"]
    queries += ["at >= '2024-01-10'"]
    for query in queries:
        condition = {"row_condition": query, "condition_parser": "pandas"}
        yield "column_values_to_be_between", between(10, 40, column="id", **condition)
    condition = {"row_condition": "n >= 2", "condition_parser": "pandas"}
    yield "column_values_to_be_unique", {"column": "code", **condition}
    yield "column_values_to_not_be_null", {"column": "x", **condition}
    yield "column_min_to_be_between", between(2, 2, column="n", **condition)


def newer_cases():
    from great_expectations.expectations.row_conditions import Column

    conditions = [Column("n") != 2, (Column("x") > 1) & Column("code").is_not_null(), Column("n").is_not_in([1, 2])]
    conditions += [Column("x").is_null() | Column("code").is_in(["aa", "NA"])]
    for condition in conditions:
        yield "column_values_to_be_between", between(10, 40, column="id", row_condition=condition)
    condition = {"row_condition": 'col("n") >= 2', "condition_parser": "great_expectations"}
    yield "table_row_count_to_be_between", between(1, 40, **condition)
    yield "column_values_to_not_be_null", {"column": "x", "severity": "warning"}
    yield "column_proportion_of_non_null_values_to_be_between", between(0.5, 0.9, column="x")
    yield "multicolumn_values_to_be_equal", {"column_list": ["n", "x"]}
    yield "column_values_to_not_be_null", {"column": "ID"}
    yield "column_type_to_be", {"column": "id", "type_": "int64"}


def suite_and_validator():
    """The suite as its version writes it, and a function from a data frame to results."""
    import great_expectations as gx
    from great_expectations.data_context.types.base import DataContextConfig, InMemoryStoreBackendDefaults

    cases = [*row_cases(), *several_column_cases(), *whole_cases(), *condition_cases()]
    config = {"store_backend_defaults": InMemoryStoreBackendDefaults()}
    config["progress_bars"] = {"globally": False}
    context = gx.get_context(project_config=DataContextConfig(**config))
    if gx.__version__.startswith("0."):
        suite = gx.core.ExpectationSuite("cases")
        for index, (name, kwargs) in enumerate(cases):
            suite.expectations.append(gx.core.ExpectationConfiguration(f"expect_{name}", kwargs, meta={"case": index}))
        asset = context.sources.add_pandas("tables").add_dataframe_asset("table")

        def validate(frame):
            request = asset.build_batch_request(dataframe=frame)
            return context.get_validator(batch_request=request, expectation_suite=suite).validate()

        return suite.to_json_dict(), validate
    from great_expectations.expectations.registry import get_expectation_impl

    cases = enumerate([*cases, *newer_cases()])
    built = [get_expectation_impl(f"expect_{name}")(**kwargs, meta={"case": index}) for index, (name, kwargs) in cases]
    suite = gx.ExpectationSuite("cases", expectations=built)
    asset = context.data_sources.add_pandas("tables").add_dataframe_asset("table")
    definition = asset.add_batch_definition_whole_dataframe("all")
    return suite.to_json_dict(), lambda frame: definition.get_batch({"dataframe": frame}).validate(suite)


def judge():
    """The suite, and for each table each expectation's verdict, its unexpected count, and how many rows it judged."""
    suite, validate = suite_and_validator()
    found = {}
    for name, table in tables().items():
        results = validate(table.to_pandas(coerce_temporal_nanoseconds=True)).results
        results.sort(key=lambda result: result.expectation_config.meta["case"])
        found[name] = [summary(result) for result in results]
    return suite, found


def summary(result):
    counts = result.result or {}
    # An expectation that raises an error fails too, which would hide a mistake in a case.
    assert "Traceback" not in str(result.exception_info) or result.expectation_config.kwargs["column"] == "gone"
    if "element_count" in counts:
        judged = counts["element_count"] - (counts.get("missing_count") or 0)
        return [bool(result.success), int(counts["unexpected_count"]), int(judged)]
    # Those about distinct values count the values that are too many and too few.
    wrong = [counts[key] for key in ["unexpected_count", "missing_count"] if key in counts]
    return [bool(result.success), *([int(sum(wrong))] if wrong else [])]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    suite, results = judge()
    (folder / "suite.json").write_text(json.dumps(suite, indent=2, sort_keys=True) + "\n")
    (folder / "results.json").write_text(json.dumps(results, separators=(",", ":")) + "\n")
