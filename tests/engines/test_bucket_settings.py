"""Which endpoint a bucket is reached at, and with whose keys. One loopback server stands for the store, and for the
service that gives a machine its identity."""

import base64
import json
import re
import sys

import pytest
from web_site import web_site

KEYS = "aws_access_key_id = {0}\naws_secret_access_key = hunter2\n"


def answer(request):
    request.server.paths.append(request.path)
    return 200, {"ETag": '"1"'}, b""


@pytest.fixture
def store(limno):
    with web_site(answer) as store:
        store.paths = []
        limno.env |= {"AWS_METADATA_ENDPOINT": store.url, "IDENTITY_ENDPOINT": store.url, "AWS_ENDPOINT_URL": store.url}
        limno.env |= {"AWS_CONFIG_FILE": "config", "AWS_SHARED_CREDENTIALS_FILE": "credentials"}
        limno("ingest - t", stdin="id\n1\n")
        yield store


def signer(limno, store, options="", **env):
    """The key, the region and the session token with which an export is signed."""
    limno(f"export t s3://lake/a.csv {options}", **env)
    assert set(store.paths) == {"/lake/a.csv"}
    sent = store.headers[-1]
    return *re.search(r"Credential=(\w+)/\d+/([\w-]+)/", sent["Authorization"]).groups(), sent["x-amz-security-token"]


def test_options_overrule_variables_and_those_a_profile(limno, store):
    limno.write(
        "credentials", f"[default]\n{KEYS.format('usual')}[staging]\n{KEYS.format('staging')}aws_session_token=t"
    )
    limno.write("config", "[default]\nregion = eu-west-1\n[profile staging]\nregion = eu-north-1\n")
    assert signer(limno, store) == ("usual", "eu-west-1", None)
    assert signer(limno, store, AWS_PROFILE="staging") == ("staging", "eu-north-1", "t")
    limno.env |= {"AWS_ACCESS_KEY_ID": "variable", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_SESSION_TOKEN": "v"}
    assert signer(limno, store, AWS_PROFILE="staging", AWS_DEFAULT_REGION="me-1") == ("variable", "me-1", "v")
    assert signer(limno, store, "--storage-option aws_profile=default") == ("usual", "eu-west-1", None)
    options = " ".join(f"--storage-option aws_{key}=option" for key in ["access_key_id", "default_region"])
    assert signer(limno, store, options, AWS_REGION="me-1") == ("option", "option", None)


@pytest.mark.parametrize("setting", ["endpoint_url = {}", "s3 =\n  endpoint_url = {}"])
def test_a_profile_names_its_endpoint(limno, store, setting):
    limno.write("config", f"[profile own]\n{KEYS.format('own')}{setting.format(store.url + '/own')}\n")
    # If the profile were passed over, the request would still stay on this machine.
    limno("export t s3://lake/a.csv", AWS_PROFILE="own", AWS_ENDPOINT_URL="", AWS_PROXY_URL=store.url)
    assert store.paths == [f"{store.url}/own/lake/a.csv"]


def test_a_credential_process_is_run(limno, store):
    printed = {"Version": 1, "AccessKeyId": "process", "SecretAccessKey": "dummy", "SessionToken": "p"}
    limno.write("keys.py", f"print({json.dumps(printed)!r})")
    limno.write("config", f"[profile own]\ncredential_process = {sys.executable} keys.py\n")
    assert signer(limno, store, AWS_PROFILE="own") == ("process", "us-east-1", "p")


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        ("[profile other]\nregion = a", "is not in the credentials or config file"),
        ("[profile own]\nregion = a", "has no credentials"),
        ("[profile own]\naws_secret_access_key = hunter2", "needs both"),
        (f"[profile own]\n{KEYS}role_arn = a\nsource_profile = own", "`source_profile`"),
        ("[profile own]\nsso_session = a", "`sso_session`"),
        ("[profile own]\ncredential_process = false", "credential_process"),
        ("[profile own\naws_secret_access_key = hunter2", "cannot be read"),
    ],
)
def test_a_profile_that_cannot_be_used_is_refused_before_any_request(limno, store, profile, words):
    limno.write("config", profile)
    ran = limno("export t s3://lake/a.csv", code=None, AWS_PROFILE="own")
    assert ran.returncode and words in ran.stderr and "`own`" in ran.stderr and "hunter2" not in ran.stderr
    assert store.paths == []


def test_an_endpoint_option_overrules_every_variable(limno, store):
    limno.env |= {
        "AWS_ACCESS_KEY_ID": "a",
        "AWS_SECRET_ACCESS_KEY": "b",
        "AWS_ENDPOINT_URL_S3": f"{store.url}/variable",
    }
    limno("export t s3://lake/a.csv")
    limno(f"export t s3://lake/a.csv --storage-option aws_endpoint_url={store.url}/option")
    limno("export t s3://lake/a.csv", code=1, AWS_ALLOW_HTTP="false")
    assert store.paths == ["/variable/lake/a.csv", "/option/lake/a.csv"]


def test_azure_takes_a_signature_from_an_option_over_a_key_in_a_variable(limno, store):
    limno.env |= {"AZURE_STORAGE_ENDPOINT": store.url, "AZURE_STORAGE_ACCOUNT_NAME": "dummy"}
    key = base64.b64encode(b"dummy").decode()
    limno(
        "export t 'az://lake/a #1.csv' --storage-option azure_storage_sas_key=sig=option", AZURE_STORAGE_ACCOUNT_KEY=key
    )
    assert store.paths == ["/lake/a%20%231.csv?sig=option"]
    assert store.headers[0]["Authorization"] is None


def test_gcs_takes_an_account_from_an_option_over_one_in_a_variable(limno, store):
    def account(name):
        keys = {"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": True}
        return json.dumps(keys | {"gcs_base_url": f"{store.url}/{name}"})

    limno.write("account.json", account("variable"))
    limno.env["GOOGLE_SERVICE_ACCOUNT"] = "account.json"
    limno(f"export t 'gs://lake/%41?.csv' --storage-option 'google_service_account_key={account('option')}'")
    assert store.paths == ["/option/lake/%2541%3F%2Ecsv"]
