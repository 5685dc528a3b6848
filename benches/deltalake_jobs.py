"""The jobs that change a table's rows, in delta-rs."""

import pyarrow.parquet
from deltalake import DeltaTable
from jobs import RARE_ROWS
from peers import Paths


def run(job: str, paths: Paths) -> None:
    table = DeltaTable(paths.target)
    if job == "delete":
        table.delete(RARE_ROWS)
        return
    changes = pyarrow.parquet.read_table(f"{paths.files}/changes.parquet")
    same_key = "old.l_orderkey = new.l_orderkey AND old.l_linenumber = new.l_linenumber"
    merge = table.merge(changes, same_key, source_alias="new", target_alias="old")
    merge.when_matched_update_all().when_not_matched_insert_all().execute()
