"""Web APIs that answer in pages."""

import json
import random
from urllib.parse import parse_qs, urlsplit

import pytest
from web_site import web_site

BY_BODY = "--next-page links.next --json-path data"


def page_number(request):
    return int(parse_qs(urlsplit(request.path).query).get("page", [0])[0])


@pytest.fixture
def api():
    """Serves `api.records`, `api.size` on a page, in the form that the path names."""

    def answer(request):
        number, form = page_number(request), urlsplit(request.path).path
        if number == api.broken_page:
            return 404, {}, b""
        records = api.records[number * api.size : (number + 1) * api.size]
        following = f"?page={number + 1}" if (number + 1) * api.size < len(api.records) else None
        link = {"Link": f'<?page=0>; rel="first", <{following}>; rel="next"'} if following else {}
        if form == "/link":
            return 200, link, json.dumps(records, indent=1).encode()
        if form == "/csv":
            return 200, link, ("id,text\r\n" + "\r\n".join(f'{row["id"]},"a\n""b"' for row in records)).encode()
        return 200, {}, json.dumps({"total": len(api.records), "data": records, "links": {"next": following}}).encode()

    with web_site(answer) as api:
        api.records, api.size, api.broken_page = [{"id": row} for row in range(7)], 3, None
        yield api


def pages_of(bodies):
    texts = [b"" if body is None else json.dumps(body).encode() for body in bodies]
    return web_site(lambda request: (200, {}, texts[page_number(request)]))


@pytest.mark.parametrize("source", [f"body {BY_BODY}", "link --next-page link", "csv --next-page link"])
def test_every_record_is_loaded_once_however_the_pages_shift(limno, api, source):
    rng, (form, options) = random.Random(5), source.split(" ", 1)
    expected = [row["id"] for row in api.records]
    for version in range(6):
        assert limno.json(f"ingest {api.url}/{form} t {options}")["version"] == version
        assert limno.column("t", "id") == sorted(expected)
        # An old record drops out, and one of the new ones equals another.
        api.records.remove({"id": version})
        for row in [6, 100 + version]:
            api.records.insert(rng.randrange(len(api.records) + 1), {"id": row})
            expected.append(row)
        api.size = rng.randrange(4, 7)
    limno(f"ingest {api.url}/{form} t {options}")
    api.records.reverse()
    assert not limno.json(f"ingest {api.url}/{form} t {options}")["committed"]


def test_a_failing_page_commits_nothing(limno, api):
    api.broken_page = 2
    assert "page 3" in limno(f"ingest {api.url}/body t {BY_BODY}", code=1).stderr
    assert limno.count("t") == 0


def test_an_upsert_and_an_overwrite_follow_a_record_that_changes_back(limno, api):
    for state in ["open", "closed", "open"]:
        api.records = [{"id": row, "state": state} for row in range(4)]
        for table, mode in [("u", "upsert --keys id"), ("o", "overwrite")]:
            limno(f"ingest {api.url}/body {table} {BY_BODY} --mode {mode}")
            assert limno.column(table, "state") == [state] * 4


def test_a_rotated_key_loads_nothing_twice(limno, api):
    for key in ["hunter1", "hunter2", "hunter1"]:
        api.records.append({"id": len(api.records)})
        limno(f"ingest {api.url}/body?api_key={key} t {BY_BODY}")
    assert limno.column("t", "id") == list(range(10))
    assert b"hunter" not in limno.stored_bytes("t")


def test_a_large_api_may_grow_at_both_ends_and_is_refused_if_it_changes_within(limno, api):
    load = f"ingest {api.url}/body t {BY_BODY}"
    api.records, api.size = [{"id": row} for row in range(100_001)], 30_000
    limno(load)
    api.records = [{"id": -1}, *api.records, {"id": -2}]
    assert limno.json(load)["rows_written"] == 2
    api.records[500] = {"id": -3}
    assert "--mode upsert" in limno(load, code=1).stderr
    assert limno.count("t") == 100_003
    assert len(limno.stored_bytes("t/_limno")) < 10_000


def test_an_empty_page_is_not_the_end(limno):
    bodies = [{"data": []}, {"data": [{"id": 1}]}, {"data": None}, {}, {"data": []}, {"data": [{"id": 2.5, "new": 1}]}]
    with pages_of([body | {"links": {"next": f"/?page={at + 1}"}} for at, body in enumerate(bodies)] + [{}]) as api:
        limno(f"ingest {api.url}/ t {BY_BODY}")
    assert limno.column("t", "id") == [1, 2.5]


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"data": [{"id": 2}], "links": {"next": "?page=0"}}, "repeats"),
        ({"data": [{"id": 1}], "links": {"next": "?page=2"}}, "repeats"),
        ({"data": [{"id": 2}], "links": {"next": 2}}, "is no URL"),
        ({"data": [{"id": 2}], "links": {"next": "file:///a.json"}}, "not one of HTTP"),
        ({"data": None, "errors": ["rate limited"]}, "neither records"),
        (None, "neither records"),
        ({"error": "quota"}, "nothing at the --json-path"),
    ],
)
def test_a_bad_page_is_an_error_that_names_it(limno, second, words):
    with pages_of([{"data": [{"id": 1}], "links": {"next": "?page=1"}}, second]) as api:
        said = limno(f"ingest {api.url}/?page=0 t {BY_BODY}", code=1).stderr
    assert words in said and "page 2" in said
    assert limno.count("t") == 0


def test_a_path_that_leads_nowhere_gets_a_warning(limno, api):
    assert "only its first page" in limno(f"ingest {api.url}/body t --next-page links.nxet --json-path data").stderr


def test_headers_stay_with_their_server_and_are_never_recorded(limno, api):
    pages = [
        {"data": [{"id": -2}], "links": {"next": "?page=1"}},
        {"data": [{"id": -1}], "links": {"next": f"{api.url}/body"}},
    ]
    with pages_of(pages) as own:
        keys = "next-page = 'links.next'\njson-path = 'data'\nhttp-header = ['Authorization: Bearer ${TOKEN}']"
        limno.write("p.toml", f"[[table]]\npath = 't'\nfrom = '{own.url}/'\n{keys}\n")
        ran = limno("run p.toml -vv", TOKEN="hunter2")
    assert limno.column("t", "id") == list(range(-2, 7))
    assert [sent["Authorization"] for sent in own.headers + api.headers] == ["Bearer hunter2"] * 2 + [None] * 3
    assert b"hunter2" not in (ran.stdout + ran.stderr).encode() + limno.stored_bytes("t")


@pytest.mark.parametrize(
    "line", ["{url} t --http-header 'Bearer hunter2'", "a.csv t --http-header 'A: hunter2'", "a.csv t --next-page link"]
)
def test_options_that_cannot_have_their_effect_are_refused(limno, api, line):
    said = limno(f"ingest {line.format(url=api.url)}", code=2).stderr
    assert "--http-header" in said and "hunter2" not in said


def test_a_load_of_only_the_first_page_says_so(limno, api):
    said = limno(f"ingest {api.url}/link?mail=ann@example t").stderr
    assert f"{api.url}/link?mail=ann@example has more pages, which were not read; --next-page link" in said
    assert limno.count("t") == 3
    assert "more pages" not in limno(f"ingest {api.url}/link?page=2 t").stderr
