//! Keeps the secrets in URLs out of messages and records.

use std::sync::LazyLock;

use regex::Regex;

/// Hides the passwords and signatures in any URLs within `text`.
pub(crate) fn redact(text: &str) -> String {
    // After the port of a web server, and in a query, an `@` ends no password.
    static PAST_LOGIN: LazyLock<Result<Regex, regex::Error>> =
        LazyLock::new(|| Regex::new(r"https?://(?:(?:\[[0-9a-fA-F:.]+\]|[^/?#:@\s]+):\d+/|[^?\s]*\?[\w.%$\[\]-]+=)"));
    if !text.contains("://") {
        return text.into();
    }
    let matches = PAST_LOGIN.iter().flat_map(|pattern| pattern.find_iter(text));
    let mut shown = String::new();
    let mut start = 0;
    for end in matches.map(|found| found.end()).chain([text.len()]) {
        shown += &hide(&text[start..end], &SECRETS[..2]);
        start = end;
    }
    hide(&shown, &SECRETS[2..])
}

/// As the first release stored a URL, with all between a port and a later `@` hidden too.
pub(crate) fn redact_to_last_at(url: &str) -> String {
    hide(url, SECRETS.as_slice())
}

/// Two patterns for passwords, and one for parameters. The secret is between their two groups.
static SECRETS: LazyLock<[Result<Regex, regex::Error>; 3]> = LazyLock::new(|| {
    [
        r"(://[^/:@\s]*:)\S*(@)",
        // In a database's URL, the user may have an `@` and the password a space.
        r"((?:postgres|postgresql|mysql|mariadb)://[^/:\s]*:)[^/\n]*(@)",
        r"(?i)([?&][\w.-]*(?:password|pwd|secret|token|signature|credential|sig|key)=)[^&\s]*()",
    ]
    .map(Regex::new)
});

fn hide(text: &str, secrets: &[Result<Regex, regex::Error>]) -> String {
    secrets.iter().flatten().fold(text.into(), |text: String, secret| {
        secret.replace_all(&text, "${1}***${2}").into()
    })
}

#[cfg(test)]
mod tests {
    use super::redact;

    #[test]
    fn passwords_and_signatures_are_hidden() {
        assert_eq!(
            redact("postgres://ann:p@ss/word@db:5432/x"),
            "postgres://ann:***@db:5432/x"
        );
        assert_eq!(
            redact("postgres://db/x?user=ann&password=abc&sslmode=require"),
            "postgres://db/x?user=ann&password=***&sslmode=require"
        );
        assert_eq!(
            redact("https://host/a.csv?X-Amz-Signature=abc"),
            "https://host/a.csv?X-Amz-Signature=***"
        );
        assert_eq!(redact("lake/trips@v1"), "lake/trips@v1");
    }

    #[test]
    fn an_at_sign_in_a_query_or_after_a_port_ends_no_password() {
        for url in [
            "http://host:8080/x?e=a@b",
            "https://host:8443/data@1.2/a.csv",
            "http://[::1]:80?e=a@b",
        ] {
            assert_eq!(redact(url), url);
        }
        assert_eq!(
            redact("https://ann:p@ss/word@host/x?e=a@b&key=k"),
            "https://ann:***@host/x?e=a@b&key=***"
        );
        assert_eq!(
            redact("http://host:80/x?from=ftp://ann:pw@other"),
            "http://host:80/x?from=ftp://ann:***@other"
        );
    }
}
