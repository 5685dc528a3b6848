"""From a raw file to a pinned training set in pandas: `python examples/training_set.py [FOLDER]`.

The task is to predict the temperature at New York's airports an hour ahead, learning from the months before October.
"""

import sys
from pathlib import Path

import limno

RAW_FILE = Path(__file__).parent.parent / "fixtures" / "weather.csv.gz"
FEATURES = ["temp", "humid", "pressure", "wind_speed"]
TRAINING_MONTHS = "time_hour < TIMESTAMP '2013-10-01 00:00:00'"


def build(folder: Path) -> Path:
    """Makes the training set, a commit for each step, and gives the lock file that pins it."""
    limno.ingest(RAW_FILE, folder / "raw", mode="overwrite")
    limno.sql(
        """
        SELECT now.origin, now.time_hour, now.temp, now.humid, now.pressure, now.wind_speed, next.temp AS label
        FROM raw AS now
        JOIN raw AS next ON next.origin = now.origin AND next.time_hour = now.time_hour + INTERVAL '1 hour'
        """,
        tables={"raw": folder / "raw"},
        output=folder / "features",
    )
    features = limno.Table(folder / "features")
    features.apply("update", set={"wind_speed": "NULL"}, where="wind_speed > 150", message="a fault of the gauge")
    # Gaps are filled from the past alone, and the scale is fitted on the training months alone, so nothing leaks.
    features.apply("fill", columns=FEATURES, method="forward", order_by="time_hour", group_by="origin")
    features.apply("drop-nulls")
    features.apply("scale", columns=FEATURES, method="zscore", fit_where=TRAINING_MONTHS)

    lock = folder / "training.lock"
    limno.snapshot.create(lock, {"features": features})
    return lock


def main(folder: Path) -> None:
    lock = folder / "training.lock"
    if not lock.exists():
        build(folder)
    # Whatever is done to the table later, the lock file gives these very rows.
    limno.snapshot.verify(lock)
    query = f"SELECT * FROM features WHERE {TRAINING_MONTHS} ORDER BY origin, time_hour"
    training = limno.sql(query, snapshot=lock).to_pandas()
    print(f"{len(training):,} rows to learn from. Each feature's correlation with the label:")
    print(training[FEATURES].corrwith(training["label"]).round(2).to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "lake"))
