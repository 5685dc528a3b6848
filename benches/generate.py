"""Write the benchmark inputs: generate.py DIR [ROWS [meter|taxi]]. The same ROWS gives the same bytes."""

import sys
from pathlib import Path

import numpy as np
import polars as pl

CHUNK = 1_000_000
METERS = 20


def meter_chunk(start: int, rows: int) -> pl.DataFrame:
    """Minute readings in arrival order: 1.25% of rows are '?', 1% repeat an earlier reading."""
    rng = np.random.default_rng(start)
    index = np.arange(start, start + rows)
    power = rng.lognormal(0.0, 0.8, rows)
    values = {
        "Global_active_power": np.round(power * 500) / 500,
        "Global_reactive_power": np.round(rng.exponential(0.12, rows) * 500) / 500,
        "Voltage": np.round(rng.normal(240.8, 3.2, rows), 2),
        "Global_intensity": np.round(power * 21) / 5,
        "Sub_metering_1": rng.poisson(0.3, rows).astype(float),
        "Sub_metering_2": rng.poisson(1.2, rows).astype(float),
        "Sub_metering_3": rng.integers(0, 20, rows).astype(float),
    }
    missing = rng.random(rows) < 0.0125
    time = pl.Series(np.datetime64("2006-12-16", "ms") + (index // METERS) * 60_000)
    frame = pl.DataFrame(
        {
            "Meter": "M" + pl.Series(index % METERS + 100).cast(pl.String),
            "Date": time.dt.strftime("%-d/%-m/%Y"),
            "Time": time.dt.strftime("%H:%M:%S"),
            **{name: pl.Series(np.where(missing, np.nan, v)).fill_nan(None) for name, v in values.items()},
        }
    )
    position = np.arange(rows)
    resent = np.maximum(position - rng.integers(1, 5_000, rows), 0)
    return frame[np.where(rng.random(rows) < 0.01, resent, position)]


def taxi_chunk(start: int, rows: int) -> pl.DataFrame:
    """Trips in no order, with missing coordinates and times, 'NULL' fares and impossible fares."""
    rng = np.random.default_rng(start + 1)

    def blank(series: pl.Series, share: float) -> pl.Series:
        return series.scatter(np.flatnonzero(rng.random(rows) < share), None)

    def block(centre: float) -> pl.Series:
        return pl.Series(np.round(centre + np.round(rng.normal(0, 700, rows)) * 0.000037, 6))

    fare = np.round(
        np.where(rng.random(rows) < 0.005, rng.normal(0, 900, rows), 3.25 + rng.lognormal(1.8, 0.7, rows)), 2
    )
    time = pl.Series(np.datetime64("2015-01-01", "ms") + rng.integers(0, 5 * 525_600, rows) * 60_000)
    return pl.DataFrame(
        {
            "fareamount": blank(pl.Series(fare).cast(pl.String), 0.005).fill_null("NULL"),
            "origindatetime": blank(time.dt.strftime("%m/%d/%Y %H:%M"), 0.2),
            "origin_latitude": blank(block(38.9), 0.07),
            "origin_longitude": blank(block(-77.03), 0.07),
            "destination_latitude": blank(block(38.9), 0.07),
            "destination_longitude": blank(block(-77.03), 0.07),
            "mileage": np.round(rng.lognormal(0.7, 0.8, rows), 2),
        }
    )


def main() -> None:
    folder, rows = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 10_000_000
    folder.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[3:] or ["meter", "taxi"]:
        with open(folder / f"{name}.csv", "wb") as file:
            for start in range(0, rows, CHUNK):
                count, first = min(CHUNK, rows - start), start == 0
                if name == "meter":
                    meter_chunk(start, count).write_csv(
                        file, include_header=first, separator=";", null_value="?", float_precision=3
                    )
                else:
                    taxi_chunk(start, count).write_csv(file, include_header=first)


if __name__ == "__main__":
    main()
