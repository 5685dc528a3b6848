"""Generated from the options of the command line; `python python/stubs.py` writes it again."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypedDict, overload

from typing_extensions import Unpack

from ._command_line import TableReference
from ._results import Record, Records
from ._rows import Diff, Rows
from ._types import Source, StrPath, TableLike, Value

__all__ = [
    "ingest",
    "apply",
    "run",
    "schedule",
    "show",
    "sql",
    "export",
    "detail",
    "history",
    "restore",
    "revert",
    "branch",
    "diff",
    "changes",
    "blame",
    "lineage",
    "replay",
    "tag",
    "snapshot",
    "check",
    "profile",
    "report",
    "rejects",
    "calendar",
    "property",
    "optimize",
    "vacuum",
    "erase",
    "catalog",
    "iceberg",
    "cluster",
    "init",
    "completions",
]

class Settings(TypedDict, total=False):
    quiet: bool
    """Print no progress and no summaries."""
    verbose: int
    """Say what was decided and how long each phase took; twice for more."""
    dialect: Literal["default", "spark"] | None
    """How to read every query and expression. One of default, spark."""
    threads: int | None
    """How many threads to use [default: one for each core]."""
    memory_limit: Value | None
    """Spill to disk past this, as in 2GiB [default: 60% of the machine's or container's memory]."""
    storage_option: Mapping[str, Value] | str | Iterable[str] | None
    """A setting for S3, GCS or Azure."""
    cluster: Value | None
    """Run on the Ballista cluster with this scheduler."""
    progress: bool | Callable[[int], object] | None
    """Whether long work shows progress, or a function to call with the rows read so far [default: in a notebook or a terminal]."""

class ApplyOptions(Settings, total=False):
    output: TableLike | None
    """Replace the contents of this table instead."""
    property: Mapping[Any, Value] | str | Iterable[str] | None
    """A Delta table property to set, as in delta.enableChangeDataFeed=true."""
    message: str | None
    """A note for the history."""
    rules: StrPath | None
    """Guard the commit with the rules of this file."""
    branch: str | None
    """Commit to this branch, and leave the table as it is."""
    dry_run: bool
    """Do all the work, say what would happen, and change nothing."""
    version_as_of: int | None
    """Read this version; the same as TABLE@v12."""
    timestamp_as_of: Value | None
    """Read the version that was the newest at this time, date or "2 hours ago"."""
    tag: str | None
    """Read the version with this tag."""

class BranchFunctions:
    """Try work on real data, with no copy, unseen by the table's readers."""

    def create(
        self,
        table: TableLike,
        name: str,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        message: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Start a branch from a version.

        Args:
            table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
            name: The name.
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            message: A note to keep with it.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def list(
        self,
        table: TableLike,
        **settings: Unpack[Settings],
    ) -> Records:
        """List a table's branches.

        Args:
            table: A folder or URL.
        """

    def publish(
        self,
        table: TableLike,
        name: str,
        *,
        keys: str | Iterable[str] | None = None,
        message: str | None = None,
        rules: StrPath | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Make a branch's work one commit on its table; exit 3 on a conflict, or if a rule fails.

        Args:
            table: A folder or URL.
            name: The branch.
            keys: The columns that identify a row; without them, a row is known by all its values.
            message: A note for the history.
            rules: Commit only if the result passes the rules of this file.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def drop(
        self,
        table: TableLike,
        name: str,
        *,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Delete a branch, and all its work that was not published.

        Args:
            table: A folder or URL.
            name: The branch.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

class TagFunctions:
    """Name versions, which keeps them from being vacuumed."""

    def add(
        self,
        table: TableLike,
        name: str,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        force: bool = False,
        message: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Name a version.

        Args:
            table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
            name: The name.
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            force: Move the tag if it names another version.
            message: A note to keep with it.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def list(
        self,
        table: TableLike,
        **settings: Unpack[Settings],
    ) -> Records:
        """List a table's tags.

        Args:
            table: A folder or URL.
        """

    def remove(
        self,
        table: TableLike,
        name: str,
        *,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Remove a tag.

        Args:
            table: A folder or URL.
            name: The name.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

class SnapshotFunctions:
    """Pin several tables for an analysis, in a lock file."""

    def create(
        self,
        file: StrPath,
        tables: Mapping[str, TableLike] | str | Iterable[str],
        *,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Records:
        """Write a lock file, and tag the versions in it.

        Args:
            file: The lock file.
            tables: Each table, and the name that queries will know it by.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def verify(
        self,
        file: StrPath,
        **settings: Unpack[Settings],
    ) -> Records:
        """Read the pinned data again; exit 3 if it is not the same.

        Args:
            file: The lock file.
        """

    def export(
        self,
        file: StrPath,
        folder: StrPath,
        *,
        with_inputs: bool = False,
        **settings: Unpack[Settings],
    ) -> Records:
        """Make a copy that needs nothing else.

        Args:
            file: The lock file.
            folder: A new or empty folder.
            with_inputs: Also copy the raw files, lookups and steps behind the tables, for `snapshot
                replay`.
        """

    def replay(
        self,
        file: StrPath,
        **settings: Unpack[Settings],
    ) -> Records:
        """Compute an archive's tables again from its inputs; exit 3 if one differs.

        Args:
            file: The lock file in a folder that `snapshot export --with-inputs` made.
        """

    def release(
        self,
        file: StrPath,
        *,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Records:
        """Remove the lock file's tags.

        Args:
            file: The lock file.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

class PropertyFunctions:
    """Set or unset a table's properties; `limno detail` lists them."""

    def set(
        self,
        table: TableLike,
        properties: Mapping[str, Value] | str | Iterable[str],
        *,
        message: str | None = None,
        branch: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Set properties, and raise the table's protocol if they need that.

        Args:
            table: A folder or URL.
            properties: The properties.
            message: A note for the history.
            branch: Commit to this branch, and leave the table as it is.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def unset(
        self,
        table: TableLike,
        keys: str | Iterable[str],
        *,
        message: str | None = None,
        branch: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Remove properties.

        Args:
            table: A folder or URL.
            keys: Their keys.
            message: A note for the history.
            branch: Commit to this branch, and leave the table as it is.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

class CatalogFunctions:
    """Name tables in AWS Glue's catalog, where Athena and Spark find them."""

    def register(
        self,
        table: TableLike,
        name: str,
        *,
        force: bool = False,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Give a table a name in Glue; its columns there then follow its schema.

        Args:
            table: A folder or URL.
            name: Its name, as glue://DATABASE/TABLE.
            force: Take the name over if another Delta table has it.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def list(
        self,
        database: Value,
        **settings: Unpack[Settings],
    ) -> Records:
        """List the tables of a database in Glue.

        Args:
            database: The database, as glue://DATABASE.
        """

class IcebergFunctions:
    """Let Iceberg's readers read a table, with no copy of its data."""

    def sync(
        self,
        table: TableLike,
        *,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Write Iceberg metadata for the newest version; the property limno.iceberg=true does so after every commit.

        Args:
            table: A folder or URL.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

class ClusterFunctions:
    """Start the parts of a Ballista cluster. It has no authentication: keep it on a private network."""

    def scheduler(
        self,
        *,
        bind: Value | None = None,
        advertise: Value | None = None,
        **settings: Unpack[Settings],
    ) -> Any:
        """Hand out the tasks of jobs.

        Args:
            bind: Where to listen.
            advertise: The name by which the other machines reach this one [default: the host of --bind].
        """

    def executor(
        self,
        scheduler: Value,
        *,
        bind: Value | None = None,
        advertise: Value | None = None,
        **settings: Unpack[Settings],
    ) -> Any:
        """Run tasks, within --threads and --memory-limit, and with this machine's own credentials.

        Args:
            scheduler: Whom to work for.
            bind: Where to listen; it takes the next port too.
            advertise: The name by which the other machines reach this one [default: the host of --bind].
        """

class BranchMethods:
    """Try work on real data, with no copy, unseen by the table's readers."""

    def create(
        self,
        name: str,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        message: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Start a branch from a version.

        Args:
            name: The name.
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            message: A note to keep with it.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def list(
        self,
        **settings: Unpack[Settings],
    ) -> Records:
        """List a table's branches."""

    def publish(
        self,
        name: str,
        *,
        keys: str | Iterable[str] | None = None,
        message: str | None = None,
        rules: StrPath | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Make a branch's work one commit on its table; exit 3 on a conflict, or if a rule fails.

        Args:
            name: The branch.
            keys: The columns that identify a row; without them, a row is known by all its values.
            message: A note for the history.
            rules: Commit only if the result passes the rules of this file.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def drop(
        self,
        name: str,
        *,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Delete a branch, and all its work that was not published.

        Args:
            name: The branch.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

class TagMethods:
    """Name versions, which keeps them from being vacuumed."""

    def add(
        self,
        name: str,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        force: bool = False,
        message: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Name a version.

        Args:
            name: The name.
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            force: Move the tag if it names another version.
            message: A note to keep with it.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def list(
        self,
        **settings: Unpack[Settings],
    ) -> Records:
        """List a table's tags."""

    def remove(
        self,
        name: str,
        *,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Remove a tag.

        Args:
            name: The name.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

class PropertyMethods:
    """Set or unset a table's properties; `limno detail` lists them."""

    def set(
        self,
        properties: Mapping[str, Value] | str | Iterable[str],
        *,
        message: str | None = None,
        branch: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Set properties, and raise the table's protocol if they need that.

        Args:
            properties: The properties.
            message: A note for the history.
            branch: Commit to this branch, and leave the table as it is.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def unset(
        self,
        keys: str | Iterable[str],
        *,
        message: str | None = None,
        branch: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Remove properties.

        Args:
            keys: Their keys.
            message: A note for the history.
            branch: Commit to this branch, and leave the table as it is.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

class CatalogMethods:
    """Name tables in AWS Glue's catalog, where Athena and Spark find them."""

    def register(
        self,
        name: str,
        *,
        force: bool = False,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Give a table a name in Glue; its columns there then follow its schema.

        Args:
            name: Its name, as glue://DATABASE/TABLE.
            force: Take the name over if another Delta table has it.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

class IcebergMethods:
    """Let Iceberg's readers read a table, with no copy of its data."""

    def sync(
        self,
        *,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Write Iceberg metadata for the newest version; the property limno.iceberg=true does so after every commit.

        Args:
            dry_run: Do all the work, say what would happen, and change nothing.
        """

def ingest(
    sources: Source | Iterable[Source],
    table: TableLike,
    *,
    mode: Literal["append", "overwrite", "upsert", "history"] | None = None,
    keys: str | Iterable[str] | None = None,
    order_by: str | Iterable[str] | None = None,
    sequence_by: str | None = None,
    delete_where: str | None = None,
    delete_missing: bool = False,
    replace_where: str | None = None,
    refresh_by: str | Iterable[str] | None = None,
    partition_by: str | Iterable[str] | None = None,
    merge_schema: bool = False,
    property: Mapping[Any, Value] | str | Iterable[str] | None = None,
    message: str | None = None,
    rules: StrPath | None = None,
    branch: str | None = None,
    dry_run: bool = False,
    input_format: Literal["csv", "json", "jsonl", "parquet", "arrow", "excel", "delta", "raw", "avro"] | None = None,
    include: Value | Iterable[Value] | None = None,
    sheet: Value | None = None,
    range: Value | None = None,
    json_path: Value | None = None,
    source_column: str | None = None,
    flatten: bool = False,
    clean_names: bool = False,
    force: bool = False,
    on_resend: Literal["keep", "replace", "fail"] | None = None,
    delimiter: Value | None = None,
    quote: Value | None = None,
    encoding: Value | None = None,
    skip_rows: int | None = None,
    skip_footer: int | None = None,
    header_rows: int | None = None,
    ragged: bool = False,
    keep_empty_rows: bool = False,
    widths: int | Iterable[int] | None = None,
    header: bool = False,
    no_header: bool = False,
    decimal: Value | None = None,
    thousands: Value | None = None,
    types: Mapping[Any, Value] | str | Iterable[str] | None = None,
    all_text: bool = False,
    nulls: Value | Iterable[Value] | None = None,
    date_format: Value | Iterable[Value] | None = None,
    day_first: bool = False,
    month_first: bool = False,
    timezone: Value | None = None,
    on_bad_row: Literal["fail", "quarantine"] | None = None,
    max_rejects: Value | None = None,
    source_table: str | None = None,
    query: str | None = None,
    cursor: str | None = None,
    cursor_from: Value | None = None,
    lookback: Value | None = None,
    http_header: Mapping[str, Value] | str | Iterable[str] | None = None,
    next_page: Value | None = None,
    kafka_option: Mapping[str, Value] | str | Iterable[str] | None = None,
    kafka_metadata: bool = False,
    schema_registry: Value | None = None,
    skip_deleted: bool = False,
    follow: bool = False,
    trigger: Value | None = None,
    timeout: Value | None = None,
    **settings: Unpack[Settings],
) -> Record:
    """Load files or other sources into a table, in one commit.

    Args:
        sources: Files, folders, globs, URLs, other tables, or - for standard input. A data frame or an
            Arrow stream will do.
        table: The table, which is created if need be.
        mode: What new rows do to those that are there [default: append; for a query, overwrite]. One of
            append, overwrite, upsert, history.
        keys: The columns that identify a row.
        order_by: In an upsert, of new rows with the same keys the greatest in these columns wins; add
            `asc` for the least.
        sequence_by: In an upsert or a history, this column orders the changes to a key, whenever they
            arrive.
        delete_where: In an upsert or a history, a source row for which this is true deletes its key.
        delete_missing: In an upsert, delete the keys that the source lacks.
        replace_where: In an overwrite, replace only the rows for which this is true.
        refresh_by: In a pipeline, compute again only the groups of this column or expression that
            changed.
        partition_by: Keep the rows of each value of these columns in a folder of their own.
        merge_schema: Admit columns that the table does not have yet.
        property: A Delta table property to set, as in delta.enableChangeDataFeed=true.
        message: A note for the history.
        rules: Guard the commit with the rules of this file.
        branch: Commit to this branch, and leave the table as it is.
        dry_run: Do all the work, say what would happen, and change nothing.
        input_format: The kind of file, if neither its content nor its name says. One of csv, json,
            jsonl, parquet, arrow, excel, delta, raw, avro.
        include: In a folder or an archive, only the files that match.
        sheet: The sheet of a workbook, by name or by number from 1, or * for every sheet [default: the
            first].
        range: The cells of a sheet that hold the table, as B3:F200.
        json_path: Where the records are in a JSON document, as data.items.
        source_column: Add a column of this name that holds each row's file or URL.
        flatten: Turn the fields of nested objects into columns named parent_field.
        clean_names: Respell column names in snake_case.
        force: Load again what was loaded before.
        on_resend: What to do when a loaded file comes again with other content; replace needs --source-
            column [default: keep]. One of keep, replace, fail.
        delimiter: One character, or tab, space or none.
        quote: One character, or none.
        encoding: Such as utf-8, utf-16le, windows-1252, windows-1251, gbk or shift_jis.
        skip_rows: Skip this many lines at the top.
        skip_footer: Leave out this many rows at the end, such as totals.
        header_rows: This many rows make the column names, joined by a space.
        ragged: Pad a short row with nulls, and give the further cells of a long one columns of their
            own.
        keep_empty_rows: Load a row whose fields are all empty as a row of nulls, rather than pass over
            it.
        widths: The text has columns of these fixed widths, in characters, as 8,10,5.
        header: The first row has the column names.
        no_header: The first row is data.
        decimal: The decimal mark: . or ,.
        thousands: The mark between thousands, or space or none.
        types: Types by their Delta names, as in fare=double,zip=string.
        all_text: Read every column that --types does not name as text.
        nulls: More spellings of null, which hold in columns of text too.
        date_format: The format of dates, as %d/%m/%Y or dd/MM/yyyy.
        day_first: 01/02/2024 is the first of February.
        month_first: 01/02/2024 is the second of January.
        timezone: The zone of times that name none, such as Europe/Paris or +05:30; they become
            instants.
        on_bad_row: What to do with a row that cannot be read [default: fail; for a stream, quarantine].
            One of fail, quarantine.
        max_rejects: Fail after all if more rows than this would be quarantined: a count, or a share
            such as 5%.
        source_table: The table of a database, as name or schema.name.
        query: A SELECT for the database to run.
        cursor: Load only what is new by this column, which must never go down.
        cursor_from: For a source that the table has no cursor for: the id of a cursor to go on from, or
            start.
        lookback: With --mode upsert, read again from this far before the cursor, to catch late rows.
        http_header: A header for the web server, which is never recorded or sent to another.
        next_page: Read every page of a web API: by its Link header, or by the URL at this path in its
            JSON.
        kafka_option: A setting of librdkafka, such as security.protocol=SASL_SSL.
        kafka_metadata: Add each message's key, time and place in its stream, in columns such as _key,
            _timestamp and _offset.
        schema_registry: The registry that has the schemas of Avro messages; a login in its URL is never
            recorded.
        skip_deleted: Go on although the stream has deleted messages that were never loaded.
        follow: Keep running, and load what arrives.
        trigger: With --follow, how often to look [default: 10s].
        timeout: Give up on a server that is silent for this long [default: 30s].
    """

@overload
def apply(
    table: TableLike,
    step: Literal["filter"],
    *,
    where: str,
    group_by: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Keep the rows where a condition is true.

    Args:
        where: A SQL condition; a row for which it is null is removed.
        group_by: Work within each group of these columns.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["delete"],
    *,
    where: str,
    group_by: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Remove the rows where a condition is true.

    Args:
        where: A SQL condition; a row for which it is null is kept.
        group_by: Work within each group of these columns.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["select"],
    *,
    columns: str | Iterable[str],
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Keep only some columns, in the order given.

    Args:
        columns: The columns to keep.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["drop"],
    *,
    columns: str | Iterable[str],
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Remove columns.

    Args:
        columns: The columns to remove.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["rename"],
    *,
    map: Mapping[Any, Value] | str | Iterable[str],
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Give columns other names.

    Args:
        map: The old and new names; all are renamed at once.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["derive"],
    *,
    name: str,
    expr: str,
    group_by: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Add or replace a column with a SQL expression.

    Args:
        name: The column to add or replace.
        expr: Its value; window functions and aggregates are allowed.
        group_by: Work within each group of these columns.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["update"],
    *,
    set: Mapping[Any, Value] | str | Iterable[str],
    where: str | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Set values in the rows where a condition is true.

    Args:
        set: A column and its new value, which must fit its type.
        where: Which rows [default: all].
    """
@overload
def apply(
    table: TableLike,
    step: Literal["cast"],
    *,
    types: Mapping[Any, Value] | str | Iterable[str],
    on_bad_row: Literal["fail", "null", "quarantine"] | None = None,
    into: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Change the types of columns, never rounding or cutting a value.

    Args:
        types: Types by their Delta names, as in fare=double,zip=string.
        on_bad_row: What to do with a row whose value does not fit [default: fail]. One of fail, null,
            quarantine.
        into: Put the results in these columns, and keep the originals.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["parse-dates", "parse_dates"],
    *,
    columns: str | Iterable[str],
    formats: Value | Iterable[Value] | None = None,
    timezone: Value | None = None,
    on_bad_row: Literal["fail", "null", "quarantine"] | None = None,
    into: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Read text as dates or timestamps.

    Args:
        columns: The columns of text.
        formats: A format, as %d/%m/%Y or dd/MM/yyyy (repeatable; tried in order) [default: ISO 8601].
        timezone: The zone of times that name none; they become instants.
        on_bad_row: What to do with a row whose value does not fit [default: fail]. One of fail, null,
            quarantine.
        into: Put the results in these columns, and keep the originals.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["date-parts", "date_parts"],
    *,
    column: str,
    parts: Literal["year", "quarter", "month", "week", "day", "dayofyear", "weekday", "dayofweek", "hour", "minute", "second"] | Iterable[Literal["year", "quarter", "month", "week", "day", "dayofyear", "weekday", "dayofweek", "hour", "minute", "second"]],
    prefix: Value | None = None,
    timezone: Value | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Add columns for the parts of a date or time, each named after its part.

    Args:
        column: The column of dates or times.
        parts: The parts to add. One of year, quarter, month, week, day, dayofyear, weekday, dayofweek,
            hour, minute, second.
        prefix: Put this before each new name.
        timezone: Read instants by the clocks of this zone [default: UTC].
    """
@overload
def apply(
    table: TableLike,
    step: Literal["replace"],
    *,
    columns: str | Iterable[str] | None = None,
    map: Mapping[Any, Value] | str | Iterable[str] | None = None,
    regex: Value | None = None,
    with_: Value | None = None,
    into: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Replace whole values, or the matches of a pattern within text.

    Args:
        columns: The columns to look in [default: all that can hold the values].
        map: A value and its replacement; all are replaced at once.
        regex: A regular expression.
        with_: What each match becomes; $1 is its first group, ${name} a named one, and $$ a dollar
            sign.
        into: Put the results in these columns, and keep the originals.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["split"],
    *,
    column: str,
    separator: Value,
    into: str | Iterable[str],
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Cut a column of text into several; the last gets all the rest.

    Args:
        column: The column of text.
        separator: The text between the pieces.
        into: The new columns; a piece that is not there is null.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["drop-nulls", "drop_nulls"],
    *,
    columns: str | Iterable[str] | None = None,
    how: Literal["any", "all"] | None = None,
    min_non_null: int | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Remove the rows with missing values, which are nulls and NaN.

    Args:
        columns: The columns to look at [default: all].
        how: How many must be missing for a row to go [default: any]. One of any, all.
        min_non_null: Instead, keep the rows with at least this many values.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["fill"],
    *,
    columns: str | Iterable[str] | None = None,
    method: Literal["forward", "backward", "linear", "midpoint", "mean", "median", "mode", "value", "nearest", "spline", "pchip", "polynomial", "seasonal"] | None = None,
    value: Value | None = None,
    values: Mapping[Any, Value] | str | Iterable[str] | None = None,
    degree: int | None = None,
    period: int | None = None,
    order_by: str | Iterable[str] | None = None,
    max_gap: Value | None = None,
    group_by: str | Iterable[str] | None = None,
    into: str | Iterable[str] | None = None,
    fit_where: str | None = None,
    fit_from: TableLike | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Fill in missing values, which are nulls and NaN.

    Args:
        columns: The columns to fill [default: all that the method suits].
        method: Where the values come from [default: value, if --value or --values is given]. One of
            forward, backward, linear, midpoint, mean, median, mode, value, nearest, spline, pchip,
            polynomial, seasonal.
        value: The value for the method `value`.
        values: Instead of --columns and --value, a value for each column, as in tip=0,city=unknown.
        degree: The degree for the method `polynomial`.
        period: The number of rows in one cycle, for the method `seasonal`.
        order_by: The order of the rows; add `desc` after a column to reverse it.
        max_gap: Leave a gap alone if it has more rows than this (3), or its neighbours are further
            apart (15m).
        group_by: Work within each group of these columns.
        into: Put the results in these columns, and keep the originals.
        fit_where: Fit on the rows where this is true, and apply to all.
        fit_from: Use the statistics that this commit recorded.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["dedupe"],
    *,
    keys: str | Iterable[str] | None = None,
    keep: Literal["first", "last"] | None = None,
    order_by: str | Iterable[str] | None = None,
    group_by: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Keep one row of each set that has the same keys.

    Args:
        keys: The columns that make a row a repeat [default: all].
        keep: Which row to keep, in the order of --order-by [default: first]. One of first, last.
        order_by: The order of the rows; add `desc` after a column to reverse it.
        group_by: Work within each group of these columns.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["outliers"],
    *,
    columns: str | Iterable[str],
    method: Literal["zscore", "iqr", "mad"] | None = None,
    threshold: float | None = None,
    ddof: int | None = None,
    action: Literal["drop", "flag", "null", "clip", "mean", "quarantine"] | None = None,
    window: Value | None = None,
    order_by: str | Iterable[str] | None = None,
    group_by: str | Iterable[str] | None = None,
    into: str | Iterable[str] | None = None,
    fit_where: str | None = None,
    fit_from: TableLike | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Find the values that are far from the rest, and deal with them.

    Args:
        columns: The columns of numbers.
        method: How far is measured [default: zscore]. One of zscore, iqr, mad.
        threshold: How far is too far [default: 3 for zscore, 1.5 for iqr, 3.5 for mad].
        ddof: 1 for the sample's standard deviation, 0 for the population's [default: 1].
        action: What to do with them [default: drop]. One of drop, flag, null, clip, mean, quarantine.
        window: Judge each value against the window centred on it: so many rows (25), or so much time
            (1d).
        order_by: The order of the rows for --window; add `desc` after a column to reverse it.
        group_by: Work within each group of these columns.
        into: Put the results in these columns, and keep the originals.
        fit_where: Fit on the rows where this is true, and apply to all.
        fit_from: Use the statistics that this commit recorded.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["scale"],
    *,
    columns: str | Iterable[str],
    method: Literal["minmax", "zscore", "log-zscore", "decimal", "robust"],
    ddof: int | None = None,
    group_by: str | Iterable[str] | None = None,
    into: str | Iterable[str] | None = None,
    fit_where: str | None = None,
    fit_from: TableLike | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Bring columns of numbers to a common scale.

    Args:
        columns: The columns of numbers.
        method: The scale. One of minmax, zscore, log-zscore, decimal, robust.
        ddof: 1 for the sample's standard deviation, 0 for the population's [default: 1].
        group_by: Work within each group of these columns.
        into: Put the results in these columns, and keep the originals.
        fit_where: Fit on the rows where this is true, and apply to all.
        fit_from: Use the statistics that this commit recorded.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["resample"],
    *,
    time: Value,
    every: Value,
    agg: Mapping[Any, Value] | str | Iterable[str],
    timezone: Value | None = None,
    group_by: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Aggregate a time series into even periods; an empty period gets a row of nulls.

    Args:
        time: The column of dates or times; it will hold the start of each period.
        every: The period, such as 15m, 1h, 1d, 1w or 1mo.
        agg: A result and its SQL aggregate, as in total=sum(fare).
        timezone: Count periods by the clocks of this zone [default: UTC].
        group_by: Work within each group of these columns.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["difference"],
    *,
    columns: str | Iterable[str],
    order_by: str | Iterable[str],
    lag: int | None = None,
    group_by: str | Iterable[str] | None = None,
    into: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Subtract from each value the one some rows before.

    Args:
        columns: The columns of numbers, dates (giving days) or times (giving seconds).
        order_by: The order of the rows; add `desc` after a column to reverse it.
        lag: How many rows before [default: 1].
        group_by: Work within each group of these columns.
        into: Put the results in these columns, and keep the originals.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["rolling"],
    *,
    columns: str | Iterable[str],
    stat: Literal["mean", "sum", "min", "max", "stddev", "median", "count", "ema"],
    order_by: str | Iterable[str],
    window: Value | None = None,
    center: bool = False,
    min_count: int | None = None,
    alpha: float | None = None,
    group_by: str | Iterable[str] | None = None,
    into: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Compute a statistic over a moving window; missing values are passed over.

    Args:
        columns: The columns of numbers.
        stat: The statistic. One of mean, sum, min, max, stddev, median, count, ema.
        order_by: The order of the rows; add `desc` after a column to reverse it.
        window: The window that ends at each row: so many rows (7), or so much time (1h).
        center: Put each row in the middle of its window.
        min_count: Give null where there are fewer values than this [default: 1].
        alpha: For ema, the weight of the newest value: above 0, and at most 1.
        group_by: Work within each group of these columns.
        into: Put the results in these columns, and keep the originals.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["decompose"],
    *,
    column: str,
    period: int,
    order_by: str | Iterable[str],
    method: Literal["stl", "classical"] | None = None,
    group_by: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Add a series' trend, season and residual, as COLUMN_trend, COLUMN_seasonal and COLUMN_residual.

    Args:
        column: The column of numbers.
        period: The number of rows in one cycle, such as 24 for the days of an hourly series.
        order_by: The order of the rows; add `desc` after a column to reverse it.
        method: The method [default: stl]. One of stl, classical.
        group_by: Work within each group of these columns.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["join"],
    *,
    with_: Source,
    on: Mapping[str, str] | str | Iterable[str] | None = None,
    how: Literal["inner", "left", "right", "full", "semi", "anti"] | None = None,
    as_of: Mapping[str, Value] | str | None = None,
    direction: Literal["backward", "forward", "nearest"] | None = None,
    tolerance: Value | None = None,
    group_by: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Join with another table or a file.

    Args:
        with_: The other table or file. A data frame or an Arrow stream will do.
        on: The keys: a name that both sides have, or ours=theirs.
        how: Which rows to keep [default: inner, or left with --as-of]. One of inner, left, right, full,
            semi, anti.
        as_of: Match each row with the one of its keys that is closest in this column of times or
            numbers.
        direction: Where --as-of looks [default: backward]. One of backward, forward, nearest.
        tolerance: How far --as-of looks: a duration, or a number for a column of numbers.
        group_by: Match only within each group of these columns, as if they were keys.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["union"],
    *,
    with_: Source | Iterable[Source],
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Add the rows of other tables or files, matching columns by name.

    Args:
        with_: Another table or file; a column that one side lacks is null there. A data frame or an
            Arrow stream will do.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["aggregate"],
    *,
    agg: Mapping[Any, Value] | str | Iterable[str],
    group_by: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Reduce each group to one row.

    Args:
        agg: A result and its SQL aggregate, as in total=sum(fare).
        group_by: The columns that make a group [default: all rows are one].
    """
@overload
def apply(
    table: TableLike,
    step: Literal["pivot"],
    *,
    on: str,
    agg: str,
    group_by: str | Iterable[str] | None = None,
    fill: Value | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Turn the values of one column into columns.

    Args:
        on: The column whose values name the new columns.
        agg: The SQL aggregate for each cell, such as sum(fare).
        group_by: The columns that make a row [default: all rows are one].
        fill: The value for a cell with nothing in it [default: null].
    """
@overload
def apply(
    table: TableLike,
    step: Literal["unpivot"],
    *,
    columns: str | Iterable[str],
    into: Value | Iterable[Value] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Turn columns into rows, each with a name and a value.

    Args:
        columns: The columns to turn; the others are repeated.
        into: The two new columns [default: variable,value].
    """
@overload
def apply(
    table: TableLike,
    step: Literal["explode"],
    *,
    column: str,
    keep_empty: bool = False,
    group_by: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Give each element of an array a row of its own.

    Args:
        column: The column of arrays, or of maps, whose elements are structs of a key and a value.
        keep_empty: Keep a row whose array is empty or null, with a null.
        group_by: Work within each group of these columns, which gives the same rows.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["sort"],
    *,
    order_by: str | Iterable[str],
    group_by: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Write the rows in order, so that reads come in that order and filters on it skip files.

    Args:
        order_by: The order of the rows; add `desc` after a column to reverse it.
        group_by: Put the groups of these columns in order first, and sort within each.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["top"],
    *,
    n: int,
    order_by: str | Iterable[str],
    group_by: str | Iterable[str] | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Keep the first rows in some order.

    Args:
        n: How many, of each group.
        order_by: The order of the rows; add `desc` after a column to reverse it.
        group_by: Work within each group of these columns.
    """
@overload
def apply(
    table: TableLike,
    step: Literal["sample"],
    *,
    keys: str | Iterable[str] | None = None,
    seed: int | None = None,
    fraction: float | None = None,
    buckets: int | None = None,
    into: str | None = None,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Keep a share of the rows, or number them into buckets, by a fixed hash of their keys.

    Args:
        keys: The columns to hash [default: all].
        seed: Another seed gives another sample [default: 0].
        fraction: The share to keep, from 0 to 1.
        buckets: Instead, give each row a bucket from 0 to N-1.
        into: The column for the bucket [default: bucket].
    """
@overload
def apply(
    table: TableLike,
    step: Literal["sql"],
    *,
    query: str,
    **settings: Unpack[ApplyOptions],
) -> Record:
    """Replace the rows by the result of a query.

    Args:
        query: A SELECT in which the rows so far are `this`; other tables and files go in quotes.
    """

def run(
    file: StrPath,
    *,
    set: Mapping[str, Value] | str | Iterable[str] | None = None,
    snapshot: StrPath | None = None,
    full_refresh: bool = False,
    only: TableLike | Iterable[TableLike] | None = None,
    branch: str | None = None,
    follow: bool = False,
    trigger: Value | None = None,
    message: str | None = None,
    dry_run: bool = False,
    **settings: Unpack[Settings],
) -> Record:
    """Bring the tables of a pipeline file up to date.

    Args:
        file: The pipeline file.
        set: The value of ${name} in the file.
        snapshot: Read the tables of this lock file at their pinned versions.
        full_refresh: Build the tables again from their sources, as new versions.
        only: Run only the entries for this table.
        branch: Run on this branch of each table, and create it where it is missing.
        follow: Keep running, and load what arrives.
        trigger: With --follow, how often to look [default: 10s].
        message: A note for the commits of the tables that have no `message`.
        dry_run: Do all the work, say what would happen, and change nothing.
    """

def schedule(
    files: StrPath | Iterable[StrPath],
    *,
    set: Mapping[str, Value] | str | Iterable[str] | None = None,
    branch: str | None = None,
    status: bool = False,
    **settings: Unpack[Settings],
) -> Records:
    """Keep running pipelines by their `schedule`.

    Args:
        files: The pipeline files.
        set: The value of ${name} in the files.
        branch: Run on this branch of each table, and create it where it is missing.
        status: Only show each one's last and next run, and its outcome.
    """

def show(
    table: TableLike,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    columns: str | Iterable[str] | None = None,
    where: str | None = None,
    order_by: str | Iterable[str] | None = None,
    limit: int | None = None,
    **settings: Unpack[Settings],
) -> Rows:
    """Print the rows of a table.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
        columns: Only these columns, in this order.
        where: Only the rows where this SQL condition is true.
        order_by: Sort by these columns; add `desc` after one to reverse it.
        limit: At most this many rows.
    """

@overload
def sql(
    select: str,
    *,
    tables: Mapping[str, Source] | str | Iterable[str] | None = None,
    snapshot: StrPath | None = None,
    mode: Literal["append", "overwrite", "upsert", "history"] | None = None,
    keys: str | Iterable[str] | None = None,
    order_by: str | Iterable[str] | None = None,
    sequence_by: str | None = None,
    delete_where: str | None = None,
    delete_missing: bool = False,
    replace_where: str | None = None,
    refresh_by: str | Iterable[str] | None = None,
    partition_by: str | Iterable[str] | None = None,
    merge_schema: bool = False,
    property: Mapping[Any, Value] | str | Iterable[str] | None = None,
    message: str | None = None,
    rules: StrPath | None = None,
    branch: str | None = None,
    dry_run: bool = False,
    input_format: Literal["csv", "json", "jsonl", "parquet", "arrow", "excel", "delta", "raw", "avro"] | None = None,
    include: Value | Iterable[Value] | None = None,
    sheet: Value | None = None,
    range: Value | None = None,
    json_path: Value | None = None,
    source_column: str | None = None,
    flatten: bool = False,
    clean_names: bool = False,
    force: bool = False,
    on_resend: Literal["keep", "replace", "fail"] | None = None,
    delimiter: Value | None = None,
    quote: Value | None = None,
    encoding: Value | None = None,
    skip_rows: int | None = None,
    skip_footer: int | None = None,
    header_rows: int | None = None,
    ragged: bool = False,
    keep_empty_rows: bool = False,
    widths: int | Iterable[int] | None = None,
    header: bool = False,
    no_header: bool = False,
    decimal: Value | None = None,
    thousands: Value | None = None,
    types: Mapping[Any, Value] | str | Iterable[str] | None = None,
    all_text: bool = False,
    nulls: Value | Iterable[Value] | None = None,
    date_format: Value | Iterable[Value] | None = None,
    day_first: bool = False,
    month_first: bool = False,
    timezone: Value | None = None,
    on_bad_row: Literal["fail", "quarantine"] | None = None,
    max_rejects: Value | None = None,
    source_table: str | None = None,
    query: str | None = None,
    cursor: str | None = None,
    cursor_from: Value | None = None,
    lookback: Value | None = None,
    http_header: Mapping[str, Value] | str | Iterable[str] | None = None,
    next_page: Value | None = None,
    kafka_option: Mapping[str, Value] | str | Iterable[str] | None = None,
    kafka_metadata: bool = False,
    schema_registry: Value | None = None,
    skip_deleted: bool = False,
    timeout: Value | None = None,
    **settings: Unpack[Settings],
) -> Rows:
    """Query tables, their versions and files.

    Args:
        select: One SELECT; a path after FROM goes in quotes.
        tables: Give a table or a file a name in the query. A data frame or an Arrow stream will do.
        snapshot: Read the tables of this lock file at their pinned versions.
        output: Commit the result to this table.
        mode: What new rows do to those that are there [default: append; for a query, overwrite]. One of
            append, overwrite, upsert, history.
        keys: The columns that identify a row.
        order_by: In an upsert, of new rows with the same keys the greatest in these columns wins; add
            `asc` for the least.
        sequence_by: In an upsert or a history, this column orders the changes to a key, whenever they
            arrive.
        delete_where: In an upsert or a history, a source row for which this is true deletes its key.
        delete_missing: In an upsert, delete the keys that the source lacks.
        replace_where: In an overwrite, replace only the rows for which this is true.
        refresh_by: In a pipeline, compute again only the groups of this column or expression that
            changed.
        partition_by: Keep the rows of each value of these columns in a folder of their own.
        merge_schema: Admit columns that the table does not have yet.
        property: A Delta table property to set, as in delta.enableChangeDataFeed=true.
        message: A note for the history.
        rules: Guard the commit with the rules of this file.
        branch: Commit to this branch, and leave the table as it is.
        dry_run: Do all the work, say what would happen, and change nothing.
        input_format: The kind of file, if neither its content nor its name says. One of csv, json,
            jsonl, parquet, arrow, excel, delta, raw, avro.
        include: In a folder or an archive, only the files that match.
        sheet: The sheet of a workbook, by name or by number from 1, or * for every sheet [default: the
            first].
        range: The cells of a sheet that hold the table, as B3:F200.
        json_path: Where the records are in a JSON document, as data.items.
        source_column: Add a column of this name that holds each row's file or URL.
        flatten: Turn the fields of nested objects into columns named parent_field.
        clean_names: Respell column names in snake_case.
        force: Load again what was loaded before.
        on_resend: What to do when a loaded file comes again with other content; replace needs --source-
            column [default: keep]. One of keep, replace, fail.
        delimiter: One character, or tab, space or none.
        quote: One character, or none.
        encoding: Such as utf-8, utf-16le, windows-1252, windows-1251, gbk or shift_jis.
        skip_rows: Skip this many lines at the top.
        skip_footer: Leave out this many rows at the end, such as totals.
        header_rows: This many rows make the column names, joined by a space.
        ragged: Pad a short row with nulls, and give the further cells of a long one columns of their
            own.
        keep_empty_rows: Load a row whose fields are all empty as a row of nulls, rather than pass over
            it.
        widths: The text has columns of these fixed widths, in characters, as 8,10,5.
        header: The first row has the column names.
        no_header: The first row is data.
        decimal: The decimal mark: . or ,.
        thousands: The mark between thousands, or space or none.
        types: Types by their Delta names, as in fare=double,zip=string.
        all_text: Read every column that --types does not name as text.
        nulls: More spellings of null, which hold in columns of text too.
        date_format: The format of dates, as %d/%m/%Y or dd/MM/yyyy.
        day_first: 01/02/2024 is the first of February.
        month_first: 01/02/2024 is the second of January.
        timezone: The zone of times that name none, such as Europe/Paris or +05:30; they become
            instants.
        on_bad_row: What to do with a row that cannot be read [default: fail; for a stream, quarantine].
            One of fail, quarantine.
        max_rejects: Fail after all if more rows than this would be quarantined: a count, or a share
            such as 5%.
        source_table: The table of a database, as name or schema.name.
        query: A SELECT for the database to run.
        cursor: Load only what is new by this column, which must never go down.
        cursor_from: For a source that the table has no cursor for: the id of a cursor to go on from, or
            start.
        lookback: With --mode upsert, read again from this far before the cursor, to catch late rows.
        http_header: A header for the web server, which is never recorded or sent to another.
        next_page: Read every page of a web API: by its Link header, or by the URL at this path in its
            JSON.
        kafka_option: A setting of librdkafka, such as security.protocol=SASL_SSL.
        kafka_metadata: Add each message's key, time and place in its stream, in columns such as _key,
            _timestamp and _offset.
        schema_registry: The registry that has the schemas of Avro messages; a login in its URL is never
            recorded.
        skip_deleted: Go on although the stream has deleted messages that were never loaded.
        timeout: Give up on a server that is silent for this long [default: 30s].
    """
@overload
def sql(
    select: str,
    *,
    output: TableLike,
    **options: Any,
) -> Record: ...

def export(
    table: TableLike,
    destination: Value,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    columns: str | Iterable[str] | None = None,
    where: str | None = None,
    order_by: str | Iterable[str] | None = None,
    limit: int | None = None,
    escape_formulas: bool = False,
    partition_by: str | Iterable[str] | None = None,
    target_table: str | None = None,
    mode: Literal["append", "overwrite"] | None = None,
    timeout: Value | None = None,
    **settings: Unpack[Settings],
) -> Record:
    """Write the rows of a table to a file, or to PostgreSQL, MySQL or SQLite.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        destination: A path or URL that ends in .csv, .tsv, .jsonl, .json (each also with .gz or .zst),
            .parquet or .xlsx; or a postgres:// or mysql:// URL, or sqlite:PATH.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
        columns: Only these columns, in this order.
        where: Only the rows where this SQL condition is true.
        order_by: Sort by these columns; add `desc` after one to reverse it.
        limit: At most this many rows.
        escape_formulas: In CSV, put a ' before text that a spreadsheet would run as a formula.
        partition_by: Write a folder of key=value folders; its files are Parquet unless its name ends as
            another format's.
        target_table: The database's table, as name or schema.name; it is created if need be.
        mode: What happens to the rows that it has [default: append]. One of append, overwrite.
        timeout: Give up on a server that is silent for this long [default: 30s].
    """

def detail(
    table: TableLike,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    **settings: Unpack[Settings],
) -> Record:
    """Describe a table: schema, rows, files, partitions, protocol and properties.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
    """

@overload
def history(
    table: TableLike,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    limit: int | None = None,
    **settings: Unpack[Settings],
) -> Records:
    """List a table's versions, newest first.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
        limit: At most this many.
        as_pipeline: Print the loads and steps as a pipeline file.
    """
@overload
def history(
    table: TableLike,
    *,
    as_pipeline: Literal[True],
    **options: Any,
) -> str: ...

def restore(
    table: TableLike,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    keep_progress: bool = False,
    message: str | None = None,
    branch: str | None = None,
    dry_run: bool = False,
    **settings: Unpack[Settings],
) -> Record:
    """Bring back an earlier version, as a new commit; history stays.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
        keep_progress: Go on counting the undone loads as loaded, so that they are not loaded again.
        message: A note for the history.
        branch: Commit to this branch, and leave the table as it is.
        dry_run: Do all the work, say what would happen, and change nothing.
    """

def revert(
    table: TableLike,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    keys: str | Iterable[str] | None = None,
    keep_progress: bool = False,
    message: str | None = None,
    branch: str | None = None,
    dry_run: bool = False,
    **settings: Unpack[Settings],
) -> Record:
    """Undo one commit, as a new commit, and keep those after it; exit 3 on a conflict.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
        keys: The columns that identify a row; without them, a row is known by all its values.
        keep_progress: Go on counting an undone load as loaded, so that it is not loaded again.
        message: A note for the history.
        branch: Commit to this branch, and leave the table as it is.
        dry_run: Do all the work, say what would happen, and change nothing.
    """

branch: BranchFunctions

@overload
def diff(
    old: TableLike,
    new: TableLike,
    *,
    keys: str | Iterable[str] | None = None,
    **settings: Unpack[Settings],
) -> Diff:
    """Compare two versions, or two tables.

    Args:
        old: The table or version before.
        new: The table or version after.
        keys: Match rows by these columns, and show old and new values side by side.
        stat: Print only the counts and the changes of schema.
    """
@overload
def diff(
    old: TableLike,
    new: TableLike,
    *,
    stat: Literal[True],
    **options: Any,
) -> Record: ...

def changes(
    table: TableLike,
    from_: Value,
    *,
    to: Value | None = None,
    **settings: Unpack[Settings],
) -> Rows:
    """Print the rows that some versions inserted, updated and deleted, from a table's change feed.

    Args:
        table: The table.
        from_: The first version: a number, a tag or a time.
        to: The last version [default: the newest].
    """

def blame(
    table: TableLike,
    keys: str | Iterable[str],
    where: str,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    **settings: Unpack[Settings],
) -> Records:
    """For each cell of some rows: the version and step that last changed it, and the value before.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        keys: The columns that identify a row from version to version.
        where: The rows to follow.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
    """

@overload
def lineage(
    table: TableLike,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    **settings: Unpack[Settings],
) -> Records:
    """Show the tables, versions, files and steps behind a version.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
        dot: Print a graph for Graphviz.
    """
@overload
def lineage(
    table: TableLike,
    *,
    dot: Literal[True],
    **options: Any,
) -> str: ...

def replay(
    table: TableLike,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    **settings: Unpack[Settings],
) -> Record:
    """Recompute a version from its recorded inputs and steps; exit 3 if the content differs.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
    """

tag: TagFunctions

snapshot: SnapshotFunctions

def check(
    tables: TableLike | Iterable[TableLike],
    rules: StrPath,
    *,
    bisect: bool = False,
    junit: StrPath | None = None,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    **settings: Unpack[Settings],
) -> Records:
    """Judge tables by the rules of a file; exit 3 if one fails.

    Args:
        tables: One or more tables, each with @v12, @TIME or @TAG for an earlier version.
        rules: The rules file: TOML, or the JSON of a Great Expectations suite.
        bisect: Find the version at which each failing rule began to fail.
        junit: Also write the results as JUnit XML.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
    """

@overload
def profile(
    table: TableLike,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    exact: bool = False,
    **settings: Unpack[Settings],
) -> Records:
    """Print statistics for each column.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
        exact: Estimate nothing, however large the table.
        suggest_rules: Print a rules file to start from, which this version passes.
    """
@overload
def profile(
    table: TableLike,
    *,
    suggest_rules: Literal[True],
    **options: Any,
) -> str: ...

def report(
    table: TableLike,
    output: Value,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    time: str | None = None,
    columns: str | Iterable[str] | None = None,
    where: str | None = None,
    compare: Value | None = None,
    **settings: Unpack[Settings],
) -> Record:
    """Write one HTML page with history, checks, profiles and plots.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        output: The page to write.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
        time: The column of dates or times to plot along [default: the first].
        columns: The columns of numbers to plot [default: up to six, those that steps named first].
        where: Plot only the rows where this is true.
        compare: Mark what was filled and removed since this version: v0, a time, a tag, or
            TABLE@VERSION.
    """

@overload
def rejects(
    table: TableLike,
    *,
    version_as_of: int | None = None,
    timestamp_as_of: Value | None = None,
    tag: str | None = None,
    where: str | None = None,
    all: bool = False,
    limit: int | None = None,
    message: str | None = None,
    branch: str | None = None,
    dry_run: bool = False,
    source_column: str | None = None,
    flatten: bool = False,
    clean_names: bool = False,
    delimiter: Value | None = None,
    quote: Value | None = None,
    encoding: Value | None = None,
    ragged: bool = False,
    keep_empty_rows: bool = False,
    decimal: Value | None = None,
    thousands: Value | None = None,
    types: Mapping[Any, Value] | str | Iterable[str] | None = None,
    all_text: bool = False,
    nulls: Value | Iterable[Value] | None = None,
    date_format: Value | Iterable[Value] | None = None,
    day_first: bool = False,
    month_first: bool = False,
    timezone: Value | None = None,
    on_bad_row: Literal["fail", "quarantine"] | None = None,
    max_rejects: Value | None = None,
    http_header: Mapping[str, Value] | str | Iterable[str] | None = None,
    next_page: Value | None = None,
    **settings: Unpack[Settings],
) -> Rows:
    """List the quarantined rows, load them after all, or dismiss them.

    Args:
        table: A folder or URL, with @v12, @TIME or @TAG for an earlier version, or with @BRANCH.
        version_as_of: Read this version; the same as TABLE@v12.
        timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
        tag: Read the version with this tag.
        where: Only the rejects where this is true, over version, source, line, reason, raw and status.
        all: Also list those that were retried, dismissed, superseded or reverted, with their status.
        limit: At most this many.
        retry: Put them through their load again, under the read options given now.
        dismiss: Mark them as dealt with.
        message: A note for the history.
        branch: Commit to this branch, and leave the table as it is.
        dry_run: Do all the work, say what would happen, and change nothing.
        source_column: Add a column of this name that holds each row's file or URL.
        flatten: Turn the fields of nested objects into columns named parent_field.
        clean_names: Respell column names in snake_case.
        delimiter: One character, or tab, space or none.
        quote: One character, or none.
        encoding: Such as utf-8, utf-16le, windows-1252, windows-1251, gbk or shift_jis.
        ragged: Pad a short row with nulls, and give the further cells of a long one columns of their
            own.
        keep_empty_rows: Load a row whose fields are all empty as a row of nulls, rather than pass over
            it.
        decimal: The decimal mark: . or ,.
        thousands: The mark between thousands, or space or none.
        types: Types by their Delta names, as in fare=double,zip=string.
        all_text: Read every column that --types does not name as text.
        nulls: More spellings of null, which hold in columns of text too.
        date_format: The format of dates, as %d/%m/%Y or dd/MM/yyyy.
        day_first: 01/02/2024 is the first of February.
        month_first: 01/02/2024 is the second of January.
        timezone: The zone of times that name none, such as Europe/Paris or +05:30; they become
            instants.
        on_bad_row: What to do with a row that cannot be read [default: fail; for a stream, quarantine].
            One of fail, quarantine.
        max_rejects: Fail after all if more rows than this would be quarantined: a count, or a share
            such as 5%.
        http_header: A header for the web server, which is never recorded or sent to another.
        next_page: Read every page of a web API: by its Link header, or by the URL at this path in its
            JSON.
    """
@overload
def rejects(
    table: TableLike,
    *,
    retry: Literal[True],
    **options: Any,
) -> Record: ...
@overload
def rejects(
    table: TableLike,
    *,
    dismiss: Literal[True],
    **options: Any,
) -> Record: ...

def calendar(
    table: TableLike,
    from_: Value,
    to: Value,
    *,
    fiscal_year_start: Value | None = None,
    holidays: Value | None = None,
    message: str | None = None,
    rules: StrPath | None = None,
    branch: str | None = None,
    dry_run: bool = False,
    **settings: Unpack[Settings],
) -> Record:
    """Build a date dimension.

    Args:
        table: The table, whose contents are replaced.
        from_: The first day, as 2020-01-01.
        to: The last day.
        fiscal_year_start: The month in which a fiscal year starts, by number or name; the year is named
            after its end [default: 1].
        holidays: A file or table with a column of dates and, if wanted, one of names; adds holiday_flag
            and holiday_name.
        message: A note for the history.
        rules: Guard the commit with the rules of this file.
        branch: Commit to this branch, and leave the table as it is.
        dry_run: Do all the work, say what would happen, and change nothing.
    """

property: PropertyFunctions

def optimize(
    table: TableLike,
    *,
    z_order: str | Iterable[str] | None = None,
    target_size: Value | None = None,
    message: str | None = None,
    branch: str | None = None,
    dry_run: bool = False,
    **settings: Unpack[Settings],
) -> Record:
    """Join small files into large ones; the rows stay as they are.

    Args:
        table: A folder or URL.
        z_order: Also bring rows with near values in these columns together, so that filters on them
            skip more.
        target_size: The size of file to aim for [default: 128MiB].
        message: A note for the history.
        branch: Commit to this branch, and leave the table as it is.
        dry_run: Do all the work, say what would happen, and change nothing.
    """

def vacuum(
    table: TableLike,
    *,
    retain: Value | None = None,
    force: bool = False,
    message: str | None = None,
    dry_run: bool = False,
    **settings: Unpack[Settings],
) -> Record:
    """Delete what no retained or tagged version needs.

    Args:
        table: A folder or URL.
        retain: Keep every version that was the newest at some time within this period [default: 7d, or
            the table's delta.deletedFileRetentionDuration if that is longer].
        force: Allow a shorter period than that.
        message: A note for the history.
        dry_run: Do all the work, say what would happen, and change nothing.
    """

def erase(
    table: TableLike,
    where: str,
    *,
    force: bool = False,
    message: str | None = None,
    dry_run: bool = False,
    **settings: Unpack[Settings],
) -> Record:
    """Remove rows for good: from the table, its old versions, its branches and its rejects.

    Args:
        table: A folder or URL.
        where: The rows for which this SQL condition is true; it is not recorded.
        force: Go on even if a tagged version becomes unreadable.
        message: A note for the history.
        dry_run: Do all the work, say what would happen, and change nothing.
    """

catalog: CatalogFunctions

iceberg: IcebergFunctions

cluster: ClusterFunctions

def init(
    folder: StrPath,
    **settings: Unpack[Settings],
) -> Record:
    """Start a project: a scheduled pipeline with checks, and an inbox with a sample file.

    Args:
        folder: The folder, which is made if need be.
    """

def completions(
    shell: Literal["bash", "elvish", "fish", "powershell", "zsh"],
    **settings: Unpack[Settings],
) -> str:
    """Print a script that completes limno commands in a shell.

    Args:
        shell: The shell. One of bash, elvish, fish, powershell, zsh.
    """

class TableCommands(TableReference):
    def ingest(
        self,
        sources: Source | Iterable[Source],
        *,
        mode: Literal["append", "overwrite", "upsert", "history"] | None = None,
        keys: str | Iterable[str] | None = None,
        order_by: str | Iterable[str] | None = None,
        sequence_by: str | None = None,
        delete_where: str | None = None,
        delete_missing: bool = False,
        replace_where: str | None = None,
        refresh_by: str | Iterable[str] | None = None,
        partition_by: str | Iterable[str] | None = None,
        merge_schema: bool = False,
        property: Mapping[Any, Value] | str | Iterable[str] | None = None,
        message: str | None = None,
        rules: StrPath | None = None,
        branch: str | None = None,
        dry_run: bool = False,
        input_format: Literal["csv", "json", "jsonl", "parquet", "arrow", "excel", "delta", "raw", "avro"] | None = None,
        include: Value | Iterable[Value] | None = None,
        sheet: Value | None = None,
        range: Value | None = None,
        json_path: Value | None = None,
        source_column: str | None = None,
        flatten: bool = False,
        clean_names: bool = False,
        force: bool = False,
        on_resend: Literal["keep", "replace", "fail"] | None = None,
        delimiter: Value | None = None,
        quote: Value | None = None,
        encoding: Value | None = None,
        skip_rows: int | None = None,
        skip_footer: int | None = None,
        header_rows: int | None = None,
        ragged: bool = False,
        keep_empty_rows: bool = False,
        widths: int | Iterable[int] | None = None,
        header: bool = False,
        no_header: bool = False,
        decimal: Value | None = None,
        thousands: Value | None = None,
        types: Mapping[Any, Value] | str | Iterable[str] | None = None,
        all_text: bool = False,
        nulls: Value | Iterable[Value] | None = None,
        date_format: Value | Iterable[Value] | None = None,
        day_first: bool = False,
        month_first: bool = False,
        timezone: Value | None = None,
        on_bad_row: Literal["fail", "quarantine"] | None = None,
        max_rejects: Value | None = None,
        source_table: str | None = None,
        query: str | None = None,
        cursor: str | None = None,
        cursor_from: Value | None = None,
        lookback: Value | None = None,
        http_header: Mapping[str, Value] | str | Iterable[str] | None = None,
        next_page: Value | None = None,
        kafka_option: Mapping[str, Value] | str | Iterable[str] | None = None,
        kafka_metadata: bool = False,
        schema_registry: Value | None = None,
        skip_deleted: bool = False,
        follow: bool = False,
        trigger: Value | None = None,
        timeout: Value | None = None,
        **settings: Unpack[Settings],
    ) -> Record:
        """Load files or other sources into a table, in one commit.

        Args:
            sources: Files, folders, globs, URLs, other tables, or - for standard input. A data frame or an
                Arrow stream will do.
            mode: What new rows do to those that are there [default: append; for a query, overwrite]. One of
                append, overwrite, upsert, history.
            keys: The columns that identify a row.
            order_by: In an upsert, of new rows with the same keys the greatest in these columns wins; add
                `asc` for the least.
            sequence_by: In an upsert or a history, this column orders the changes to a key, whenever they
                arrive.
            delete_where: In an upsert or a history, a source row for which this is true deletes its key.
            delete_missing: In an upsert, delete the keys that the source lacks.
            replace_where: In an overwrite, replace only the rows for which this is true.
            refresh_by: In a pipeline, compute again only the groups of this column or expression that
                changed.
            partition_by: Keep the rows of each value of these columns in a folder of their own.
            merge_schema: Admit columns that the table does not have yet.
            property: A Delta table property to set, as in delta.enableChangeDataFeed=true.
            message: A note for the history.
            rules: Guard the commit with the rules of this file.
            branch: Commit to this branch, and leave the table as it is.
            dry_run: Do all the work, say what would happen, and change nothing.
            input_format: The kind of file, if neither its content nor its name says. One of csv, json,
                jsonl, parquet, arrow, excel, delta, raw, avro.
            include: In a folder or an archive, only the files that match.
            sheet: The sheet of a workbook, by name or by number from 1, or * for every sheet [default: the
                first].
            range: The cells of a sheet that hold the table, as B3:F200.
            json_path: Where the records are in a JSON document, as data.items.
            source_column: Add a column of this name that holds each row's file or URL.
            flatten: Turn the fields of nested objects into columns named parent_field.
            clean_names: Respell column names in snake_case.
            force: Load again what was loaded before.
            on_resend: What to do when a loaded file comes again with other content; replace needs --source-
                column [default: keep]. One of keep, replace, fail.
            delimiter: One character, or tab, space or none.
            quote: One character, or none.
            encoding: Such as utf-8, utf-16le, windows-1252, windows-1251, gbk or shift_jis.
            skip_rows: Skip this many lines at the top.
            skip_footer: Leave out this many rows at the end, such as totals.
            header_rows: This many rows make the column names, joined by a space.
            ragged: Pad a short row with nulls, and give the further cells of a long one columns of their
                own.
            keep_empty_rows: Load a row whose fields are all empty as a row of nulls, rather than pass over
                it.
            widths: The text has columns of these fixed widths, in characters, as 8,10,5.
            header: The first row has the column names.
            no_header: The first row is data.
            decimal: The decimal mark: . or ,.
            thousands: The mark between thousands, or space or none.
            types: Types by their Delta names, as in fare=double,zip=string.
            all_text: Read every column that --types does not name as text.
            nulls: More spellings of null, which hold in columns of text too.
            date_format: The format of dates, as %d/%m/%Y or dd/MM/yyyy.
            day_first: 01/02/2024 is the first of February.
            month_first: 01/02/2024 is the second of January.
            timezone: The zone of times that name none, such as Europe/Paris or +05:30; they become
                instants.
            on_bad_row: What to do with a row that cannot be read [default: fail; for a stream, quarantine].
                One of fail, quarantine.
            max_rejects: Fail after all if more rows than this would be quarantined: a count, or a share
                such as 5%.
            source_table: The table of a database, as name or schema.name.
            query: A SELECT for the database to run.
            cursor: Load only what is new by this column, which must never go down.
            cursor_from: For a source that the table has no cursor for: the id of a cursor to go on from, or
                start.
            lookback: With --mode upsert, read again from this far before the cursor, to catch late rows.
            http_header: A header for the web server, which is never recorded or sent to another.
            next_page: Read every page of a web API: by its Link header, or by the URL at this path in its
                JSON.
            kafka_option: A setting of librdkafka, such as security.protocol=SASL_SSL.
            kafka_metadata: Add each message's key, time and place in its stream, in columns such as _key,
                _timestamp and _offset.
            schema_registry: The registry that has the schemas of Avro messages; a login in its URL is never
                recorded.
            skip_deleted: Go on although the stream has deleted messages that were never loaded.
            follow: Keep running, and load what arrives.
            trigger: With --follow, how often to look [default: 10s].
            timeout: Give up on a server that is silent for this long [default: 30s].
        """

    @overload
    def apply(
        self,
        step: Literal["filter"],
        *,
        where: str,
        group_by: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Keep the rows where a condition is true.

        Args:
            where: A SQL condition; a row for which it is null is removed.
            group_by: Work within each group of these columns.
        """
    @overload
    def apply(
        self,
        step: Literal["delete"],
        *,
        where: str,
        group_by: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Remove the rows where a condition is true.

        Args:
            where: A SQL condition; a row for which it is null is kept.
            group_by: Work within each group of these columns.
        """
    @overload
    def apply(
        self,
        step: Literal["select"],
        *,
        columns: str | Iterable[str],
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Keep only some columns, in the order given.

        Args:
            columns: The columns to keep.
        """
    @overload
    def apply(
        self,
        step: Literal["drop"],
        *,
        columns: str | Iterable[str],
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Remove columns.

        Args:
            columns: The columns to remove.
        """
    @overload
    def apply(
        self,
        step: Literal["rename"],
        *,
        map: Mapping[Any, Value] | str | Iterable[str],
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Give columns other names.

        Args:
            map: The old and new names; all are renamed at once.
        """
    @overload
    def apply(
        self,
        step: Literal["derive"],
        *,
        name: str,
        expr: str,
        group_by: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Add or replace a column with a SQL expression.

        Args:
            name: The column to add or replace.
            expr: Its value; window functions and aggregates are allowed.
            group_by: Work within each group of these columns.
        """
    @overload
    def apply(
        self,
        step: Literal["update"],
        *,
        set: Mapping[Any, Value] | str | Iterable[str],
        where: str | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Set values in the rows where a condition is true.

        Args:
            set: A column and its new value, which must fit its type.
            where: Which rows [default: all].
        """
    @overload
    def apply(
        self,
        step: Literal["cast"],
        *,
        types: Mapping[Any, Value] | str | Iterable[str],
        on_bad_row: Literal["fail", "null", "quarantine"] | None = None,
        into: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Change the types of columns, never rounding or cutting a value.

        Args:
            types: Types by their Delta names, as in fare=double,zip=string.
            on_bad_row: What to do with a row whose value does not fit [default: fail]. One of fail, null,
                quarantine.
            into: Put the results in these columns, and keep the originals.
        """
    @overload
    def apply(
        self,
        step: Literal["parse-dates", "parse_dates"],
        *,
        columns: str | Iterable[str],
        formats: Value | Iterable[Value] | None = None,
        timezone: Value | None = None,
        on_bad_row: Literal["fail", "null", "quarantine"] | None = None,
        into: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Read text as dates or timestamps.

        Args:
            columns: The columns of text.
            formats: A format, as %d/%m/%Y or dd/MM/yyyy (repeatable; tried in order) [default: ISO 8601].
            timezone: The zone of times that name none; they become instants.
            on_bad_row: What to do with a row whose value does not fit [default: fail]. One of fail, null,
                quarantine.
            into: Put the results in these columns, and keep the originals.
        """
    @overload
    def apply(
        self,
        step: Literal["date-parts", "date_parts"],
        *,
        column: str,
        parts: Literal["year", "quarter", "month", "week", "day", "dayofyear", "weekday", "dayofweek", "hour", "minute", "second"] | Iterable[Literal["year", "quarter", "month", "week", "day", "dayofyear", "weekday", "dayofweek", "hour", "minute", "second"]],
        prefix: Value | None = None,
        timezone: Value | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Add columns for the parts of a date or time, each named after its part.

        Args:
            column: The column of dates or times.
            parts: The parts to add. One of year, quarter, month, week, day, dayofyear, weekday, dayofweek,
                hour, minute, second.
            prefix: Put this before each new name.
            timezone: Read instants by the clocks of this zone [default: UTC].
        """
    @overload
    def apply(
        self,
        step: Literal["replace"],
        *,
        columns: str | Iterable[str] | None = None,
        map: Mapping[Any, Value] | str | Iterable[str] | None = None,
        regex: Value | None = None,
        with_: Value | None = None,
        into: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Replace whole values, or the matches of a pattern within text.

        Args:
            columns: The columns to look in [default: all that can hold the values].
            map: A value and its replacement; all are replaced at once.
            regex: A regular expression.
            with_: What each match becomes; $1 is its first group, ${name} a named one, and $$ a dollar
                sign.
            into: Put the results in these columns, and keep the originals.
        """
    @overload
    def apply(
        self,
        step: Literal["split"],
        *,
        column: str,
        separator: Value,
        into: str | Iterable[str],
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Cut a column of text into several; the last gets all the rest.

        Args:
            column: The column of text.
            separator: The text between the pieces.
            into: The new columns; a piece that is not there is null.
        """
    @overload
    def apply(
        self,
        step: Literal["drop-nulls", "drop_nulls"],
        *,
        columns: str | Iterable[str] | None = None,
        how: Literal["any", "all"] | None = None,
        min_non_null: int | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Remove the rows with missing values, which are nulls and NaN.

        Args:
            columns: The columns to look at [default: all].
            how: How many must be missing for a row to go [default: any]. One of any, all.
            min_non_null: Instead, keep the rows with at least this many values.
        """
    @overload
    def apply(
        self,
        step: Literal["fill"],
        *,
        columns: str | Iterable[str] | None = None,
        method: Literal["forward", "backward", "linear", "midpoint", "mean", "median", "mode", "value", "nearest", "spline", "pchip", "polynomial", "seasonal"] | None = None,
        value: Value | None = None,
        values: Mapping[Any, Value] | str | Iterable[str] | None = None,
        degree: int | None = None,
        period: int | None = None,
        order_by: str | Iterable[str] | None = None,
        max_gap: Value | None = None,
        group_by: str | Iterable[str] | None = None,
        into: str | Iterable[str] | None = None,
        fit_where: str | None = None,
        fit_from: TableLike | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Fill in missing values, which are nulls and NaN.

        Args:
            columns: The columns to fill [default: all that the method suits].
            method: Where the values come from [default: value, if --value or --values is given]. One of
                forward, backward, linear, midpoint, mean, median, mode, value, nearest, spline, pchip,
                polynomial, seasonal.
            value: The value for the method `value`.
            values: Instead of --columns and --value, a value for each column, as in tip=0,city=unknown.
            degree: The degree for the method `polynomial`.
            period: The number of rows in one cycle, for the method `seasonal`.
            order_by: The order of the rows; add `desc` after a column to reverse it.
            max_gap: Leave a gap alone if it has more rows than this (3), or its neighbours are further
                apart (15m).
            group_by: Work within each group of these columns.
            into: Put the results in these columns, and keep the originals.
            fit_where: Fit on the rows where this is true, and apply to all.
            fit_from: Use the statistics that this commit recorded.
        """
    @overload
    def apply(
        self,
        step: Literal["dedupe"],
        *,
        keys: str | Iterable[str] | None = None,
        keep: Literal["first", "last"] | None = None,
        order_by: str | Iterable[str] | None = None,
        group_by: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Keep one row of each set that has the same keys.

        Args:
            keys: The columns that make a row a repeat [default: all].
            keep: Which row to keep, in the order of --order-by [default: first]. One of first, last.
            order_by: The order of the rows; add `desc` after a column to reverse it.
            group_by: Work within each group of these columns.
        """
    @overload
    def apply(
        self,
        step: Literal["outliers"],
        *,
        columns: str | Iterable[str],
        method: Literal["zscore", "iqr", "mad"] | None = None,
        threshold: float | None = None,
        ddof: int | None = None,
        action: Literal["drop", "flag", "null", "clip", "mean", "quarantine"] | None = None,
        window: Value | None = None,
        order_by: str | Iterable[str] | None = None,
        group_by: str | Iterable[str] | None = None,
        into: str | Iterable[str] | None = None,
        fit_where: str | None = None,
        fit_from: TableLike | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Find the values that are far from the rest, and deal with them.

        Args:
            columns: The columns of numbers.
            method: How far is measured [default: zscore]. One of zscore, iqr, mad.
            threshold: How far is too far [default: 3 for zscore, 1.5 for iqr, 3.5 for mad].
            ddof: 1 for the sample's standard deviation, 0 for the population's [default: 1].
            action: What to do with them [default: drop]. One of drop, flag, null, clip, mean, quarantine.
            window: Judge each value against the window centred on it: so many rows (25), or so much time
                (1d).
            order_by: The order of the rows for --window; add `desc` after a column to reverse it.
            group_by: Work within each group of these columns.
            into: Put the results in these columns, and keep the originals.
            fit_where: Fit on the rows where this is true, and apply to all.
            fit_from: Use the statistics that this commit recorded.
        """
    @overload
    def apply(
        self,
        step: Literal["scale"],
        *,
        columns: str | Iterable[str],
        method: Literal["minmax", "zscore", "log-zscore", "decimal", "robust"],
        ddof: int | None = None,
        group_by: str | Iterable[str] | None = None,
        into: str | Iterable[str] | None = None,
        fit_where: str | None = None,
        fit_from: TableLike | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Bring columns of numbers to a common scale.

        Args:
            columns: The columns of numbers.
            method: The scale. One of minmax, zscore, log-zscore, decimal, robust.
            ddof: 1 for the sample's standard deviation, 0 for the population's [default: 1].
            group_by: Work within each group of these columns.
            into: Put the results in these columns, and keep the originals.
            fit_where: Fit on the rows where this is true, and apply to all.
            fit_from: Use the statistics that this commit recorded.
        """
    @overload
    def apply(
        self,
        step: Literal["resample"],
        *,
        time: Value,
        every: Value,
        agg: Mapping[Any, Value] | str | Iterable[str],
        timezone: Value | None = None,
        group_by: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Aggregate a time series into even periods; an empty period gets a row of nulls.

        Args:
            time: The column of dates or times; it will hold the start of each period.
            every: The period, such as 15m, 1h, 1d, 1w or 1mo.
            agg: A result and its SQL aggregate, as in total=sum(fare).
            timezone: Count periods by the clocks of this zone [default: UTC].
            group_by: Work within each group of these columns.
        """
    @overload
    def apply(
        self,
        step: Literal["difference"],
        *,
        columns: str | Iterable[str],
        order_by: str | Iterable[str],
        lag: int | None = None,
        group_by: str | Iterable[str] | None = None,
        into: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Subtract from each value the one some rows before.

        Args:
            columns: The columns of numbers, dates (giving days) or times (giving seconds).
            order_by: The order of the rows; add `desc` after a column to reverse it.
            lag: How many rows before [default: 1].
            group_by: Work within each group of these columns.
            into: Put the results in these columns, and keep the originals.
        """
    @overload
    def apply(
        self,
        step: Literal["rolling"],
        *,
        columns: str | Iterable[str],
        stat: Literal["mean", "sum", "min", "max", "stddev", "median", "count", "ema"],
        order_by: str | Iterable[str],
        window: Value | None = None,
        center: bool = False,
        min_count: int | None = None,
        alpha: float | None = None,
        group_by: str | Iterable[str] | None = None,
        into: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Compute a statistic over a moving window; missing values are passed over.

        Args:
            columns: The columns of numbers.
            stat: The statistic. One of mean, sum, min, max, stddev, median, count, ema.
            order_by: The order of the rows; add `desc` after a column to reverse it.
            window: The window that ends at each row: so many rows (7), or so much time (1h).
            center: Put each row in the middle of its window.
            min_count: Give null where there are fewer values than this [default: 1].
            alpha: For ema, the weight of the newest value: above 0, and at most 1.
            group_by: Work within each group of these columns.
            into: Put the results in these columns, and keep the originals.
        """
    @overload
    def apply(
        self,
        step: Literal["decompose"],
        *,
        column: str,
        period: int,
        order_by: str | Iterable[str],
        method: Literal["stl", "classical"] | None = None,
        group_by: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Add a series' trend, season and residual, as COLUMN_trend, COLUMN_seasonal and COLUMN_residual.

        Args:
            column: The column of numbers.
            period: The number of rows in one cycle, such as 24 for the days of an hourly series.
            order_by: The order of the rows; add `desc` after a column to reverse it.
            method: The method [default: stl]. One of stl, classical.
            group_by: Work within each group of these columns.
        """
    @overload
    def apply(
        self,
        step: Literal["join"],
        *,
        with_: Source,
        on: Mapping[str, str] | str | Iterable[str] | None = None,
        how: Literal["inner", "left", "right", "full", "semi", "anti"] | None = None,
        as_of: Mapping[str, Value] | str | None = None,
        direction: Literal["backward", "forward", "nearest"] | None = None,
        tolerance: Value | None = None,
        group_by: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Join with another table or a file.

        Args:
            with_: The other table or file. A data frame or an Arrow stream will do.
            on: The keys: a name that both sides have, or ours=theirs.
            how: Which rows to keep [default: inner, or left with --as-of]. One of inner, left, right, full,
                semi, anti.
            as_of: Match each row with the one of its keys that is closest in this column of times or
                numbers.
            direction: Where --as-of looks [default: backward]. One of backward, forward, nearest.
            tolerance: How far --as-of looks: a duration, or a number for a column of numbers.
            group_by: Match only within each group of these columns, as if they were keys.
        """
    @overload
    def apply(
        self,
        step: Literal["union"],
        *,
        with_: Source | Iterable[Source],
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Add the rows of other tables or files, matching columns by name.

        Args:
            with_: Another table or file; a column that one side lacks is null there. A data frame or an
                Arrow stream will do.
        """
    @overload
    def apply(
        self,
        step: Literal["aggregate"],
        *,
        agg: Mapping[Any, Value] | str | Iterable[str],
        group_by: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Reduce each group to one row.

        Args:
            agg: A result and its SQL aggregate, as in total=sum(fare).
            group_by: The columns that make a group [default: all rows are one].
        """
    @overload
    def apply(
        self,
        step: Literal["pivot"],
        *,
        on: str,
        agg: str,
        group_by: str | Iterable[str] | None = None,
        fill: Value | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Turn the values of one column into columns.

        Args:
            on: The column whose values name the new columns.
            agg: The SQL aggregate for each cell, such as sum(fare).
            group_by: The columns that make a row [default: all rows are one].
            fill: The value for a cell with nothing in it [default: null].
        """
    @overload
    def apply(
        self,
        step: Literal["unpivot"],
        *,
        columns: str | Iterable[str],
        into: Value | Iterable[Value] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Turn columns into rows, each with a name and a value.

        Args:
            columns: The columns to turn; the others are repeated.
            into: The two new columns [default: variable,value].
        """
    @overload
    def apply(
        self,
        step: Literal["explode"],
        *,
        column: str,
        keep_empty: bool = False,
        group_by: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Give each element of an array a row of its own.

        Args:
            column: The column of arrays, or of maps, whose elements are structs of a key and a value.
            keep_empty: Keep a row whose array is empty or null, with a null.
            group_by: Work within each group of these columns, which gives the same rows.
        """
    @overload
    def apply(
        self,
        step: Literal["sort"],
        *,
        order_by: str | Iterable[str],
        group_by: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Write the rows in order, so that reads come in that order and filters on it skip files.

        Args:
            order_by: The order of the rows; add `desc` after a column to reverse it.
            group_by: Put the groups of these columns in order first, and sort within each.
        """
    @overload
    def apply(
        self,
        step: Literal["top"],
        *,
        n: int,
        order_by: str | Iterable[str],
        group_by: str | Iterable[str] | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Keep the first rows in some order.

        Args:
            n: How many, of each group.
            order_by: The order of the rows; add `desc` after a column to reverse it.
            group_by: Work within each group of these columns.
        """
    @overload
    def apply(
        self,
        step: Literal["sample"],
        *,
        keys: str | Iterable[str] | None = None,
        seed: int | None = None,
        fraction: float | None = None,
        buckets: int | None = None,
        into: str | None = None,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Keep a share of the rows, or number them into buckets, by a fixed hash of their keys.

        Args:
            keys: The columns to hash [default: all].
            seed: Another seed gives another sample [default: 0].
            fraction: The share to keep, from 0 to 1.
            buckets: Instead, give each row a bucket from 0 to N-1.
            into: The column for the bucket [default: bucket].
        """
    @overload
    def apply(
        self,
        step: Literal["sql"],
        *,
        query: str,
        **settings: Unpack[ApplyOptions],
    ) -> Record:
        """Replace the rows by the result of a query.

        Args:
            query: A SELECT in which the rows so far are `this`; other tables and files go in quotes.
        """

    def show(
        self,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        columns: str | Iterable[str] | None = None,
        where: str | None = None,
        order_by: str | Iterable[str] | None = None,
        limit: int | None = None,
        **settings: Unpack[Settings],
    ) -> Rows:
        """Print the rows of a table.

        Args:
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            columns: Only these columns, in this order.
            where: Only the rows where this SQL condition is true.
            order_by: Sort by these columns; add `desc` after one to reverse it.
            limit: At most this many rows.
        """

    def export(
        self,
        destination: Value,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        columns: str | Iterable[str] | None = None,
        where: str | None = None,
        order_by: str | Iterable[str] | None = None,
        limit: int | None = None,
        escape_formulas: bool = False,
        partition_by: str | Iterable[str] | None = None,
        target_table: str | None = None,
        mode: Literal["append", "overwrite"] | None = None,
        timeout: Value | None = None,
        **settings: Unpack[Settings],
    ) -> Record:
        """Write the rows of a table to a file, or to PostgreSQL, MySQL or SQLite.

        Args:
            destination: A path or URL that ends in .csv, .tsv, .jsonl, .json (each also with .gz or .zst),
                .parquet or .xlsx; or a postgres:// or mysql:// URL, or sqlite:PATH.
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            columns: Only these columns, in this order.
            where: Only the rows where this SQL condition is true.
            order_by: Sort by these columns; add `desc` after one to reverse it.
            limit: At most this many rows.
            escape_formulas: In CSV, put a ' before text that a spreadsheet would run as a formula.
            partition_by: Write a folder of key=value folders; its files are Parquet unless its name ends as
                another format's.
            target_table: The database's table, as name or schema.name; it is created if need be.
            mode: What happens to the rows that it has [default: append]. One of append, overwrite.
            timeout: Give up on a server that is silent for this long [default: 30s].
        """

    def detail(
        self,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        **settings: Unpack[Settings],
    ) -> Record:
        """Describe a table: schema, rows, files, partitions, protocol and properties.

        Args:
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
        """

    @overload
    def history(
        self,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        limit: int | None = None,
        **settings: Unpack[Settings],
    ) -> Records:
        """List a table's versions, newest first.

        Args:
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            limit: At most this many.
            as_pipeline: Print the loads and steps as a pipeline file.
        """
    @overload
    def history(
        self,
        *,
        as_pipeline: Literal[True],
        **options: Any,
    ) -> str: ...

    def restore(
        self,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        keep_progress: bool = False,
        message: str | None = None,
        branch: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Bring back an earlier version, as a new commit; history stays.

        Args:
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            keep_progress: Go on counting the undone loads as loaded, so that they are not loaded again.
            message: A note for the history.
            branch: Commit to this branch, and leave the table as it is.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def revert(
        self,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        keys: str | Iterable[str] | None = None,
        keep_progress: bool = False,
        message: str | None = None,
        branch: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Undo one commit, as a new commit, and keep those after it; exit 3 on a conflict.

        Args:
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            keys: The columns that identify a row; without them, a row is known by all its values.
            keep_progress: Go on counting an undone load as loaded, so that it is not loaded again.
            message: A note for the history.
            branch: Commit to this branch, and leave the table as it is.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    branch: BranchMethods

    @overload
    def diff(
        self,
        new: TableLike,
        *,
        keys: str | Iterable[str] | None = None,
        **settings: Unpack[Settings],
    ) -> Diff:
        """Compare two versions, or two tables.

        Args:
            new: The table or version after.
            keys: Match rows by these columns, and show old and new values side by side.
            stat: Print only the counts and the changes of schema.
        """
    @overload
    def diff(
        self,
        new: TableLike,
        *,
        stat: Literal[True],
        **options: Any,
    ) -> Record: ...

    def changes(
        self,
        from_: Value,
        *,
        to: Value | None = None,
        **settings: Unpack[Settings],
    ) -> Rows:
        """Print the rows that some versions inserted, updated and deleted, from a table's change feed.

        Args:
            from_: The first version: a number, a tag or a time.
            to: The last version [default: the newest].
        """

    def blame(
        self,
        keys: str | Iterable[str],
        where: str,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        **settings: Unpack[Settings],
    ) -> Records:
        """For each cell of some rows: the version and step that last changed it, and the value before.

        Args:
            keys: The columns that identify a row from version to version.
            where: The rows to follow.
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
        """

    @overload
    def lineage(
        self,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        **settings: Unpack[Settings],
    ) -> Records:
        """Show the tables, versions, files and steps behind a version.

        Args:
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            dot: Print a graph for Graphviz.
        """
    @overload
    def lineage(
        self,
        *,
        dot: Literal[True],
        **options: Any,
    ) -> str: ...

    def replay(
        self,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        **settings: Unpack[Settings],
    ) -> Record:
        """Recompute a version from its recorded inputs and steps; exit 3 if the content differs.

        Args:
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
        """

    tag: TagMethods

    def check(
        self,
        rules: StrPath,
        *,
        bisect: bool = False,
        junit: StrPath | None = None,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        **settings: Unpack[Settings],
    ) -> Records:
        """Judge tables by the rules of a file; exit 3 if one fails.

        Args:
            rules: The rules file: TOML, or the JSON of a Great Expectations suite.
            bisect: Find the version at which each failing rule began to fail.
            junit: Also write the results as JUnit XML.
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
        """

    @overload
    def profile(
        self,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        exact: bool = False,
        **settings: Unpack[Settings],
    ) -> Records:
        """Print statistics for each column.

        Args:
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            exact: Estimate nothing, however large the table.
            suggest_rules: Print a rules file to start from, which this version passes.
        """
    @overload
    def profile(
        self,
        *,
        suggest_rules: Literal[True],
        **options: Any,
    ) -> str: ...

    def report(
        self,
        output: Value,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        time: str | None = None,
        columns: str | Iterable[str] | None = None,
        where: str | None = None,
        compare: Value | None = None,
        **settings: Unpack[Settings],
    ) -> Record:
        """Write one HTML page with history, checks, profiles and plots.

        Args:
            output: The page to write.
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            time: The column of dates or times to plot along [default: the first].
            columns: The columns of numbers to plot [default: up to six, those that steps named first].
            where: Plot only the rows where this is true.
            compare: Mark what was filled and removed since this version: v0, a time, a tag, or
                TABLE@VERSION.
        """

    @overload
    def rejects(
        self,
        *,
        version_as_of: int | None = None,
        timestamp_as_of: Value | None = None,
        tag: str | None = None,
        where: str | None = None,
        all: bool = False,
        limit: int | None = None,
        message: str | None = None,
        branch: str | None = None,
        dry_run: bool = False,
        source_column: str | None = None,
        flatten: bool = False,
        clean_names: bool = False,
        delimiter: Value | None = None,
        quote: Value | None = None,
        encoding: Value | None = None,
        ragged: bool = False,
        keep_empty_rows: bool = False,
        decimal: Value | None = None,
        thousands: Value | None = None,
        types: Mapping[Any, Value] | str | Iterable[str] | None = None,
        all_text: bool = False,
        nulls: Value | Iterable[Value] | None = None,
        date_format: Value | Iterable[Value] | None = None,
        day_first: bool = False,
        month_first: bool = False,
        timezone: Value | None = None,
        on_bad_row: Literal["fail", "quarantine"] | None = None,
        max_rejects: Value | None = None,
        http_header: Mapping[str, Value] | str | Iterable[str] | None = None,
        next_page: Value | None = None,
        **settings: Unpack[Settings],
    ) -> Rows:
        """List the quarantined rows, load them after all, or dismiss them.

        Args:
            version_as_of: Read this version; the same as TABLE@v12.
            timestamp_as_of: Read the version that was the newest at this time, date or "2 hours ago".
            tag: Read the version with this tag.
            where: Only the rejects where this is true, over version, source, line, reason, raw and status.
            all: Also list those that were retried, dismissed, superseded or reverted, with their status.
            limit: At most this many.
            retry: Put them through their load again, under the read options given now.
            dismiss: Mark them as dealt with.
            message: A note for the history.
            branch: Commit to this branch, and leave the table as it is.
            dry_run: Do all the work, say what would happen, and change nothing.
            source_column: Add a column of this name that holds each row's file or URL.
            flatten: Turn the fields of nested objects into columns named parent_field.
            clean_names: Respell column names in snake_case.
            delimiter: One character, or tab, space or none.
            quote: One character, or none.
            encoding: Such as utf-8, utf-16le, windows-1252, windows-1251, gbk or shift_jis.
            ragged: Pad a short row with nulls, and give the further cells of a long one columns of their
                own.
            keep_empty_rows: Load a row whose fields are all empty as a row of nulls, rather than pass over
                it.
            decimal: The decimal mark: . or ,.
            thousands: The mark between thousands, or space or none.
            types: Types by their Delta names, as in fare=double,zip=string.
            all_text: Read every column that --types does not name as text.
            nulls: More spellings of null, which hold in columns of text too.
            date_format: The format of dates, as %d/%m/%Y or dd/MM/yyyy.
            day_first: 01/02/2024 is the first of February.
            month_first: 01/02/2024 is the second of January.
            timezone: The zone of times that name none, such as Europe/Paris or +05:30; they become
                instants.
            on_bad_row: What to do with a row that cannot be read [default: fail; for a stream, quarantine].
                One of fail, quarantine.
            max_rejects: Fail after all if more rows than this would be quarantined: a count, or a share
                such as 5%.
            http_header: A header for the web server, which is never recorded or sent to another.
            next_page: Read every page of a web API: by its Link header, or by the URL at this path in its
                JSON.
        """
    @overload
    def rejects(
        self,
        *,
        retry: Literal[True],
        **options: Any,
    ) -> Record: ...
    @overload
    def rejects(
        self,
        *,
        dismiss: Literal[True],
        **options: Any,
    ) -> Record: ...

    def calendar(
        self,
        from_: Value,
        to: Value,
        *,
        fiscal_year_start: Value | None = None,
        holidays: Value | None = None,
        message: str | None = None,
        rules: StrPath | None = None,
        branch: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Build a date dimension.

        Args:
            from_: The first day, as 2020-01-01.
            to: The last day.
            fiscal_year_start: The month in which a fiscal year starts, by number or name; the year is named
                after its end [default: 1].
            holidays: A file or table with a column of dates and, if wanted, one of names; adds holiday_flag
                and holiday_name.
            message: A note for the history.
            rules: Guard the commit with the rules of this file.
            branch: Commit to this branch, and leave the table as it is.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    property: PropertyMethods

    def optimize(
        self,
        *,
        z_order: str | Iterable[str] | None = None,
        target_size: Value | None = None,
        message: str | None = None,
        branch: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Join small files into large ones; the rows stay as they are.

        Args:
            z_order: Also bring rows with near values in these columns together, so that filters on them
                skip more.
            target_size: The size of file to aim for [default: 128MiB].
            message: A note for the history.
            branch: Commit to this branch, and leave the table as it is.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def vacuum(
        self,
        *,
        retain: Value | None = None,
        force: bool = False,
        message: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Delete what no retained or tagged version needs.

        Args:
            retain: Keep every version that was the newest at some time within this period [default: 7d, or
                the table's delta.deletedFileRetentionDuration if that is longer].
            force: Allow a shorter period than that.
            message: A note for the history.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    def erase(
        self,
        where: str,
        *,
        force: bool = False,
        message: str | None = None,
        dry_run: bool = False,
        **settings: Unpack[Settings],
    ) -> Record:
        """Remove rows for good: from the table, its old versions, its branches and its rejects.

        Args:
            where: The rows for which this SQL condition is true; it is not recorded.
            force: Go on even if a tagged version becomes unreadable.
            message: A note for the history.
            dry_run: Do all the work, say what would happen, and change nothing.
        """

    catalog: CatalogMethods

    iceberg: IcebergMethods
