"""Any order and any batching of the same changes gives the table that a model computes from all of them at once."""

import random
from itertools import groupby

import pytest

DELETE = "D"
OPTIONS = """--keys id --sequence-by at --delete-where "op = 'D'" --types id=long,at=long,v=string"""


def as_csv(changes):
    lines = [",".join("" if cell is None else str(cell) for cell in change) for change in changes]
    return "\n".join(["id,at,op,v", *lines, ""])


def rows_of(limno, table):
    return sorted((tuple(row.values()) for row in limno.json(f"show {table}")), key=repr)


def random_changes(rng):
    """Few keys, moments and values, so that there are ties, repeats and changes that change nothing."""

    def change():
        return (rng.choice([1, 2, 3, None]), rng.randrange(6), rng.choice("UUUD"), rng.choice(["x", "x", "y", None]))

    return [change() for _ in range(24)]


def winners(changes):
    """For each key, its changes in order: at one moment a delete wins, and then the greatest row."""
    ranked = sorted(changes, key=lambda c: (c[0] or 0, c[1], c[2] == DELETE, c[3] or ""))
    for key, own in groupby(ranked, key=lambda change: change[0]):
        yield key, [list(tied)[-1] for _, tied in groupby(own, key=lambda change: change[1])]


def upserted(changes):
    return [own[-1] for _, own in winners(changes) if own[-1][2] != DELETE]


def history(changes):
    states = []
    for _, own in winners(changes):
        current = None
        for key, moment, op, value in own:
            if current and (op == DELETE or value != current[3]):
                states.append((*current, moment))
                current = None
            if not current and op != DELETE:
                current = (key, moment, op, value, moment)
        if current:
            states.append((*current, None))
    return states


@pytest.mark.parametrize(("mode", "model"), [("upsert", upserted), ("history", history)])
@pytest.mark.parametrize("seed", range(3))
def test_order_and_batching_do_not_matter(limno, mode, model, seed):
    rng = random.Random(seed)
    changes = random_changes(rng)
    for table, size in [("whole", 100), ("batched", rng.randrange(3, 7))]:
        arriving, arrived = rng.sample(changes + changes[:4], len(changes) + 4), []
        while batch := arriving[len(arrived) :][:size]:
            arrived += batch
            limno(f"ingest - {table} --mode {mode} {OPTIONS}", stdin=as_csv(batch))
            assert rows_of(limno, table) == sorted(model(arrived), key=repr)
            if rng.random() < 0.3:
                limno(f"vacuum {table} --retain 0s --force")


def test_remembered_deletes_outlast_their_compaction_and_follow_a_restore(limno):
    options = """--mode upsert --keys id --sequence-by at --delete-where "op = 'D'" """
    limno(f"ingest - t {options}", stdin="id,at,op\n0,1,U\n")
    for key in range(1, 19):
        limno(f"ingest - t {options}", stdin=f"id,at,op\n{key},5,D\n")
    late = "id,at,op\n" + "".join(f"{key},4,U\n" for key in range(1, 19))
    limno(f"ingest - t {options}", stdin=late)
    assert limno.column("t", "id") == [0]
    limno("restore t@v16")
    limno(f"ingest - t {options}", stdin=late)
    assert limno.column("t", "id") == [0, 17, 18]


@pytest.mark.parametrize(("mode", "model"), [("upsert", upserted), ("history", history)])
def test_racing_writers_give_the_same_table(limno, mode, model):
    changes = random_changes(random.Random(7))
    for index in range(4):
        limno.write(f"{index}.csv", as_csv(changes[index::4]))
    writers = [limno.start(f"ingest {index}.csv t --mode {mode} {OPTIONS}") for index in range(4)]
    assert [writer.wait() for writer in writers] == [0] * 4
    assert rows_of(limno, "t") == sorted(model(changes), key=repr)
