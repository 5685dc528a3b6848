"""A URL, variables and files lead limno to the connection that they lead psql to. MariaDB's settings are here too."""

import getpass
import shlex
import socket
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import quote

import pytest
from databases import PASSWORD, running_mariadb, running_pgbouncer, running_postgres
from harness import Limno, free_port, wait_until

ODD_PASSWORD = "a+b:c\\d@e/f?g é"
RULES = """\
local all all scram-sha-256
hostssl all certified all cert
hostnossl all plain all trust
hostssl all secure all trust
host all plain,secure,certified all reject
host all all all scram-sha-256
"""
# A row of `seen` tells about the connection that inserted it.
SETUP = f"""
CREATE FUNCTION connection() RETURNS text LANGUAGE sql AS $$
    SELECT concat_ws(' ', session_user, inet_client_addr(), ssl, client_dn, current_setting('work_mem'))
    FROM pg_stat_ssl WHERE pid = pg_backend_pid() $$;
CREATE TABLE seen (n int, connection text DEFAULT connection());
GRANT INSERT ON seen TO PUBLIC;
CREATE ROLE plain LOGIN; CREATE ROLE secure LOGIN; CREATE ROLE certified LOGIN;
CREATE ROLE "te:am" LOGIN PASSWORD '{ODD_PASSWORD}';
CREATE ROLE "{getpass.getuser()}" LOGIN PASSWORD '{PASSWORD}';
"""


@pytest.fixture(scope="module")
def certificates():
    """A folder of NAME.crt and NAME.key, which the servers may read."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)

        def openssl(line):
            subprocess.run(["openssl", *shlex.split(line)], cwd=folder, check=True, capture_output=True)

        def make(name, subject, issuer=None, extensions=None, days=2):
            request = f"req -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout {name}.key -subj /CN={subject}"
            if not issuer:
                return openssl(f"{request} -x509 -out {name}.crt")
            (folder / "extensions").write_text(extensions or "")
            openssl(f"{request} -out request")
            signing = f"-CA {issuer}.crt -CAkey {issuer}.key -days {days} {'-extfile extensions' * bool(extensions)}"
            openssl(f"x509 -req -in request {signing} -out {name}.crt")

        make("ca", "authority")
        make("namesake", "authority")
        make("own", "localhost")
        make("named", "db.example", "ca", "subjectAltName=DNS:*.db.example,IP:127.0.0.1")
        make("elsewhere", "localhost", "ca", "subjectAltName=DNS:db.example")
        make("common", "localhost", "ca", "basicConstraints=CA:FALSE")
        make("version1", "localhost", "ca")
        make("expired", "localhost", "ca", days=-1)
        make("for-clients", "localhost", "ca", "extendedKeyUsage=clientAuth")
        make("client", "certified", "ca")
        (folder / "index").touch()
        (folder / "number").write_text("01")
        (folder / "ca.cnf").write_text(
            "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256"
        )
        authority = "ca -config ca.cnf -cert ca.crt -keyfile ca.key"
        openssl(f"{authority} -revoke elsewhere.crt")
        openssl(f"{authority} -gencrl -crldays 2 -out ca.crl")
        yield folder


@pytest.fixture(scope="module")
def one_row(tmp_path_factory):
    limno = Limno(tmp_path_factory.mktemp("rows"))
    limno("ingest - t", stdin="n\n1\n")
    return limno.folder / "t"


@pytest.fixture(scope="module")
def server(certificates):
    with running_postgres() as server, server.connect() as admin:
        admin.execute(SETUP)
        server.write("data/pg_hba.conf", RULES)
        server.write("data/ca.crt", (certificates / "ca.crt").read_text())
        admin.execute("ALTER SYSTEM SET ssl_ca_file = 'ca.crt'")
        yield server, admin


class Clients:
    """psql and limno, with the same home folder."""

    def __init__(self, limno, server, certificates, one_row):
        self.limno, (self.server, self.admin), self.certificates, self.table = limno, server, certificates, one_row
        self.limno.env["HOME"] = str(limno.folder)
        self.serve("named")

    def serve(self, name):
        for ending in ["crt", "key"]:
            self.server.write(f"data/server.{ending}", (self.certificates / f"{name}.{ending}").read_text())
        loaded = "SELECT pg_conf_load_time()"
        before = self.admin.execute(loaded).fetchone()
        self.admin.execute("SELECT pg_reload_conf()")
        wait_until(lambda: self.admin.execute(loaded).fetchone() != before)

    def spell(self, text):
        folder = str(self.server.folder)
        places = {"port": self.server.port, "closed": free_port(), "certs": self.certificates, "folder": folder}
        places |= {"at": f"127.0.0.1:{self.server.port}", "encoded_folder": quote(folder, safe="")}
        return text.format(ann=f"ann:{PASSWORD}", password=PASSWORD, **places)

    def seen(self):
        rows = self.admin.execute("DELETE FROM seen RETURNING connection").fetchall()
        return rows[0][0] if rows else None

    def export(self, url, **env):
        env = {name: self.spell(value) for name, value in env.items()}
        return self.limno(f"export {self.table} '{self.spell(url)}' --target-table seen", code=None, **env)

    def agree(self, url, connects=True, **env):
        """Both connect in the same way, or both fail. Gives what limno said."""
        command = ["psql", "-Xwc", "INSERT INTO seen VALUES (1)", self.spell(url)]
        psql_env = self.limno.env | {name: self.spell(value) for name, value in env.items()}
        psql = subprocess.run(command, env=psql_env, capture_output=True, text=True)
        expected = self.seen()
        assert (expected is not None) == connects, f"psql on {url}: {psql.stderr}"
        ran = self.export(url, **env)
        assert (self.seen(), ran.returncode == 0) == (expected, connects), f"{url} {env}: {ran.stderr}"
        assert PASSWORD not in ran.stderr
        return ran.stderr

    def private(self, name, content):
        self.limno.write(name, self.spell(content)).chmod(0o600)


@pytest.fixture
def clients(limno, server, certificates, one_row):
    return Clients(limno, server, certificates, one_row)


def test_urls_have_the_forms_of_libpq(clients):
    odd = quote(ODD_PASSWORD, safe="+")
    for url in [
        "postgresql://{ann}@{at}/postgres",
        "postgres://{ann}@127.0.0.1:{closed},{at}/postgres",
        "postgres://{ann}@/postgres?host={folder}&port={port}&sslmode=verify-full",
        "postgres://{ann}@{encoded_folder}:{port}/postgres",
        "postgres://{ann}@[::ffff:127.0.0.1]:{port},{at}/postgres",
        "postgres://?host=127.0.0.1,{folder}&port={closed},{port}&user=ann&password={password}&dbname=postgres",
        "postgres://{ann}@nowhere.invalid:{port}/postgres?hostaddr=127.0.0.1",
        f"postgres://te%3Aam:{odd}@{{at}}/postgres",
        f"postgres://{{at}}/postgres?user=te:am&password={odd}",
        "postgres://{ann}@{at}/postgres?options=-c%20work_mem%3D7MB&target_session_attrs=read-write",
        "postgres://{ann}@{at}/postgres?target_session_attrs=prefer-standby&channel_binding=require&gssencmode=disable",
        "postgres://{ann}@{at}/postgres?keepalives_idle=30&keepalives_count=2&client_encoding=utf8&ssl=true",
    ]:
        clients.agree(url)
    for url, said in [
        ("postgres://{ann}@{at}/postgres?target_session_attrs=standby", "it is not standby"),
        ("postgres://{ann}@{at}/postgres?sslmod=require", "did you mean `sslmode`"),
        ("postgres://{ann}@{at}/postgres?sslmode=always", "`sslmode` cannot be `always`"),
        ("postgres://{ann}@{at}/postgres?gssencmode=require", "`gssencmode` cannot be `require`"),
        ("postgres://{ann}@{at}/postgres?connect_timeout=soon", "`connect_timeout`"),
        ("postgres://{ann}@{at}/postgres?sslmode=disable&channel_binding=require", "channel binding"),
        ("postgres://{ann}@{at}/postgres?port=1,2", "different numbers"),
        ("postgres://{ann}x@{at}/postgres", "password authentication failed"),
        ("postgres://ann:x {password}@{at}/postgres", "password authentication failed"),
        ("postgres://ann@azure:{password}@{at}/postgres", "ann@azure:***@"),
    ]:
        assert said in clients.agree(url, connects=False)


def test_a_parameter_that_would_have_no_effect_is_refused_by_name(clients):
    ran = clients.export("postgres://{ann}@{at}/postgres?sslpassword=hunter2")
    assert (ran.returncode, "`sslpassword`" in ran.stderr, "hunter2" in ran.stderr) == (2, True, False)
    assert "`require_auth`" in clients.export("postgres://{ann}@{at}/postgres", PGREQUIREAUTH="scram-sha-256").stderr
    assert clients.seen() is None


def test_a_silent_host_is_passed_over(clients):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgres://{{ann}}@127.0.0.1:{silent.getsockname()[1]},{{at}}/postgres?connect_timeout=2"
        assert clients.export(url).returncode == 0
    assert clients.seen()


def test_the_url_overrules_a_service_which_overrules_variables(clients):
    variables = {"PGHOST": "127.0.0.1", "PGPORT": "{port}", "PGDATABASE": "postgres", "PGPASSWORD": "{password}"}
    clients.agree("postgres://", **variables, USER="ann")
    clients.agree("postgres://", **variables, PGUSER="ann", PGSSLMODE="disable", PGOPTIONS="-c work_mem=9MB")
    clients.private(
        ".pg_service.conf", "[other]\nuser=secure\n[shop]\n# a note\nuser=ann\nsslmode=disable\n[last]\nport=1"
    )
    clients.agree("postgres://?service=shop", **variables, PGUSER="plain")
    clients.agree("postgres://?sslmode=require", **variables, PGSERVICE="shop")
    assert "no service `none`" in clients.agree("postgres://?service=none", connects=False, **variables)


def test_the_password_file_is_read_as_psql_reads_it(clients):
    escaped = ODD_PASSWORD.replace("\\", "\\\\").replace(":", "\\:")
    lines = [
        "#*:*:*:*:wrong",
        "\\*:*:*:*:wrong",
        "*:*:other:*:wrong",
        "*:{closed}:*:*:wrong",
        "localhost:*:*:ann:wrong",
    ]
    lines += [
        f"127.0.0.1:{{port}}:postgres:te\\:am:{escaped}:ignored",
        "{folder}:*:*:ann:{password}\r",
        "*:*:*:*:wrong",
    ]
    clients.private(".pgpass", "\n".join(lines))
    clients.agree("postgres://te%3Aam@{at}/postgres", PGPASSWORD="")
    clients.agree("postgres://ann@{encoded_folder}:{port}/postgres")
    clients.agree("postgres://ann@{at}/postgres", connects=False)
    clients.private("other", "*:*:*:*:{password}")
    other = clients.limno.folder / "other"
    clients.agree("postgres://ann@{at}/postgres", PGPASSFILE=str(other))
    other.chmod(0o640)
    assert "chmod 600" in clients.agree(f"postgres://ann@{{at}}/postgres?passfile={other}", connects=False)


def test_without_a_host_the_usual_socket_is_used_and_is_localhost(limno, one_row):
    with running_postgres("-k", "/tmp") as server, server.connect() as admin:
        admin.execute("CREATE TABLE seen (n int, client inet DEFAULT inet_client_addr())")
        limno.write(".pgpass", f"localhost:*:*:ann:{PASSWORD}").chmod(0o600)
        limno(f"export {one_row} postgres://ann@:{server.port}/postgres --target-table seen", HOME=str(limno.folder))
        assert admin.execute("TABLE seen").fetchall() == [(1, None)]


def test_each_sslmode_falls_back_as_in_psql(clients):
    for mode in ["disable", "allow", "prefer", "require"]:
        clients.agree(f"postgres://{{ann}}@{{at}}/postgres?sslmode={mode}")
        clients.agree(f"postgres://plain@{{at}}/postgres?sslmode={mode}", connects=mode != "require")
        clients.agree(f"postgres://secure@{{at}}/postgres?sslmode={mode}", connects=mode != "disable")


@pytest.mark.parametrize(
    ("served", "root", "host", "is_trusted", "is_named"),
    [
        ("named", "ca", "127.0.0.1", True, True),
        ("named", "ca", "a.db.example", True, True),
        ("named", "ca", "a.b.db.example", True, False),
        ("named", "namesake", "127.0.0.1", False, False),
        ("elsewhere", "ca", "localhost", True, False),
        ("common", "ca", "localhost", True, True),
        ("version1", "ca", "localhost", True, True),
        ("version1", "ca", "127.0.0.1", True, False),
        ("version1", "namesake", "localhost", False, False),
        ("expired", "ca", "localhost", False, False),
        ("for-clients", "ca", "localhost", False, False),
        ("own", "own", "localhost", True, True),
        ("own", "ca", "localhost", False, False),
    ],
)
def test_a_certificate_is_verified_as_in_psql(clients, served, root, host, is_trusted, is_named):
    clients.serve(served)
    url = f"postgres://secure@{host}:{{port}}/postgres?hostaddr=127.0.0.1"
    clients.agree(f"{url}&sslmode=require")
    clients.agree(f"{url}&sslmode=verify-ca&sslrootcert={{certs}}/{root}.crt", connects=is_trusted)
    clients.agree(f"{url}&sslmode=verify-full&sslrootcert={{certs}}/{root}.crt", connects=is_named)


def test_roots_and_revocations_come_from_the_home_folder_or_the_system(clients):
    url, authority = "postgres://secure@{at}/postgres", str(clients.certificates / "ca.crt")
    assert clients.export(f"{url}?sslrootcert=system", SSL_CERT_FILE=authority).returncode == 0
    assert clients.seen()
    assert "certificate" in clients.export(f"{url}?sslrootcert=system").stderr
    assert "too weak" in clients.export(f"{url}?sslrootcert=system&sslmode=require").stderr
    clients.private(".postgresql/root.crt", (clients.certificates / "ca.crt").read_text())
    clients.agree(f"{url}?sslmode=verify-full&sslcrl={{certs}}/ca.crl")
    clients.serve("elsewhere")
    clients.agree(f"{url}?sslmode=require&sslcrl={{certs}}/ca.crl", connects=False)
    clients.serve("own")
    clients.agree(f"{url}?sslmode=require", connects=False)


def test_a_client_certificate_logs_in(clients):
    url = "postgres://certified@{at}/postgres?sslmode=require"
    clients.agree(url, connects=False)
    clients.agree(f"{url}&sslcert={{certs}}/client.crt&sslkey={{certs}}/client.key")
    for ending in ["crt", "key"]:
        clients.private(f".postgresql/postgresql.{ending}", (clients.certificates / f"client.{ending}").read_text())
    clients.agree(url)
    (clients.limno.folder / ".postgresql/postgresql.key").chmod(0o644)
    assert "chmod 600" in clients.agree(url, connects=False)


def test_an_export_leaves_a_pooled_connection_as_it_was(limno, postgres):
    state = """SELECT pg_backend_pid(), (SELECT count(*) FROM pg_prepared_statements),
        (SELECT array_agg(name || setting ORDER BY name) FROM pg_settings WHERE name <> 'application_name')"""
    limno("ingest - t", stdin="n,mood\n1.5,glad\n")
    with running_pgbouncer(postgres.port) as pool, pool.connect() as other:
        other.execute(
            "CREATE SCHEMA pooled; CREATE TYPE pooled.mood AS ENUM ('glad'); CREATE TYPE pooled.sad AS ENUM ()"
        )
        other.execute(
            "CREATE TABLE pooled.fits (n real, mood pooled.mood); CREATE TABLE pooled.cuts (n int, mood text)"
        )
        other.execute("CREATE TABLE pooled.refuses (n real, mood pooled.sad)")
        before = other.execute(state).fetchone()
        for table, code in [("fits", 0), ("cuts", 1), ("refuses", 1), ("new", 0), ("fits", 0)]:
            limno(f"export t {pool.url} --target-table pooled.{table}", code=code)
            assert other.execute(state).fetchone() == before
        assert other.execute("SELECT count(*) FROM pooled.fits").fetchone() == (2,)
        other.execute("DROP SCHEMA pooled CASCADE")


def test_mysql_settings_come_from_the_url_or_variables(limno, mariadb, one_row):
    def export(url, code=0, **env):
        said = limno(f"export {one_row} '{url}' --target-table reached", code=code, **env).stderr
        assert PASSWORD not in said
        return said

    path = mariadb.folder / "mysql.sock"
    export(mariadb.url.replace("mysql:", "mariadb:"))
    export("mysql://ann@/shop", MYSQL_HOST="127.0.0.1", MYSQL_TCP_PORT=str(mariadb.port), MYSQL_PWD=PASSWORD)
    export(f"mysql://ann:{PASSWORD}@localhost/shop?socket={path}")
    export("mysql://ann@/shop", MYSQL_UNIX_PORT=str(path), MYSQL_PWD=PASSWORD)
    assert "Access denied" in export(mariadb.url.replace(PASSWORD, PASSWORD + "x"), code=1)
    assert "does not offer TLS" in export(f"{mariadb.url}?ssl-mode=REQUIRED", code=1)
    assert "did you mean `ssl-mode`" in export(f"{mariadb.url}?sslmode=REQUIRED", code=2)
    assert "cannot connect" in export(f"mysql://ann:{PASSWORD}@127.0.0.1:{free_port()}/shop", code=1)
    with mariadb.connect() as admin, admin.cursor() as cursor:
        assert cursor.execute("SELECT * FROM reached") == 4
        cursor.execute("DROP TABLE reached")


def test_mysql_tls_follows_ssl_mode(limno, certificates, one_row):
    def serve(name):
        served.write_text("".join((certificates / f"{name}.{ending}").read_text() for ending in ["crt", "key"]))
        served.chmod(0o644)

    served = certificates / "mariadb.pem"
    serve("elsewhere")
    tls = f"--ssl-cert={served}", f"--ssl-key={served}", f"--ssl-ca={certificates}/ca.crt"
    with running_mariadb(*tls) as server, server.connect() as admin, admin.cursor() as cursor:
        cursor.execute("CREATE USER secure REQUIRE SSL")
        cursor.execute("CREATE USER certified REQUIRE X509")
        cursor.execute("GRANT ALL ON shop.* TO secure, certified")
        for user, parameters, code in [
            ("secure", "", 0),
            ("secure", "ssl-mode=required", 0),
            ("secure", "ssl-mode=DISABLED", 1),
            ("secure", f"ssl-mode=VERIFY_CA&ssl-ca={certificates}/ca.crt", 0),
            ("secure", f"ssl-ca={certificates}/namesake.crt", 1),
            ("secure", f"ssl-mode=VERIFY_IDENTITY&ssl-ca={certificates}/ca.crt", 1),
            ("certified", "", 1),
            ("certified", f"ssl-cert={certificates}/common.crt&ssl-key={certificates}/common.key", 0),
        ]:
            limno(f"export {one_row} 'mysql://{user}@127.0.0.1:{server.port}/shop?{parameters}' --target-table t", code)
        serve("named")
        cursor.execute("FLUSH SSL")
        limno(f"export {one_row} '{server.url}?ssl-mode=VERIFY_IDENTITY&ssl-ca={certificates}/ca.crt' --target-table t")
        assert cursor.execute("SELECT * FROM t") == 5
