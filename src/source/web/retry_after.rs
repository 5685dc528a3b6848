//! The header `Retry-After` (RFC 9110, 10.2.3).

use std::time::Duration;

use chrono::{NaiveDateTime, Utc};
use reqwest::header::{DATE, HeaderMap, HeaderName, RETRY_AFTER};

/// How long a server asks to be left alone. A date is taken by the server's own clock, if it sends that.
pub(super) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name: HeaderName| Some(headers.get(name)?.to_str().ok()?.trim());
    let asked = text(RETRY_AFTER)?;
    if let Ok(seconds) = asked.parse::<f64>() {
        return Duration::try_from_secs_f64(seconds).ok();
    }
    let now = text(DATE).and_then(http_date).unwrap_or_else(|| Utc::now().naive_utc());
    Some((http_date(asked)? - now).to_std().unwrap_or_default())
}

fn http_date(text: &str) -> Option<NaiveDateTime> {
    let obsolete = ["%A, %d-%b-%y %H:%M:%S GMT", "%a %b %e %H:%M:%S %Y"];
    match chrono::DateTime::parse_from_rfc2822(text) {
        Ok(time) => Some(time.naive_utc()),
        Err(_) => obsolete
            .iter()
            .find_map(|format| NaiveDateTime::parse_from_str(text, format).ok()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seconds_and_the_three_forms_of_date_are_read() {
        let wait = |asked: &str| {
            let sent = [(RETRY_AFTER, asked), (DATE, "Sun, 06 Nov 1994 08:49:30 GMT")];
            retry_after(
                &sent
                    .into_iter()
                    .map(|(name, text)| (name, text.parse().unwrap()))
                    .collect(),
            )
        };
        for asked in [
            "7",
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
        ] {
            assert_eq!(wait(asked), Some(Duration::from_secs(7)), "{asked}");
        }
        assert_eq!(wait("Sun, 06 Nov 1994 08:00:00 GMT"), Some(Duration::ZERO));
        assert_eq!([wait("-1"), wait("soon")], [None, None]);
    }
}
