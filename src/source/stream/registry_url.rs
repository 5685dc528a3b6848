//! The address of a schema registry, which may hold a login.

use url::Url;

use crate::error::{Error, Result};

pub(in crate::source) struct RegistryUrl {
    /// With the login, in a form that any parser of URLs takes.
    pub whole: String,
    /// Without the user and the password, since the user is often half of an API key.
    pub shown: String,
}

impl RegistryUrl {
    /// The login reaches to the last `@`, so a secret may have slashes in it, as those of Confluent Cloud do.
    pub fn parse(text: &str) -> Result<Self> {
        let wrong =
            || Error::usage("--schema-registry takes a URL such as https://USER:PASSWORD@HOST:PORT, with no query");
        let (scheme, rest) = text.split_once("://").ok_or_else(wrong)?;
        let (login, address) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let shown = format!("{scheme}://{address}");
        let url = Url::parse(&shown).map_err(|_| wrong())?;
        if !["http", "https"].contains(&url.scheme()) || url.query().is_some() || url.fragment().is_some() {
            return Err(wrong());
        }
        let escape = |login: String, mark: char| login.replace(mark, &format!("%{:02X}", u32::from(mark)));
        let login = ['/', '\\', '?', '#'].into_iter().fold(login.to_string(), escape);
        Ok(Self {
            whole: format!("{scheme}://{login}{address}"),
            shown,
        })
    }
}
