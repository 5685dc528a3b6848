//! The settings of a cloud's client, from the environment and from `--storage-option`.

use std::str::FromStr;

/// A key of `object_store` for one of the clouds.
pub(super) trait SettingKey: FromStr + AsRef<str> + Copy + PartialEq {}

impl<K: FromStr + AsRef<str> + Copy + PartialEq> SettingKey for K {}

/// Keys and values from one place. Of several values for a key, the last counts.
pub(super) struct StoreSettings<K>(pub Vec<(K, String)>);

impl<K: SettingKey> StoreSettings<K> {
    /// One run may reach several clouds, and each takes the keys that are its own.
    pub fn of_options(options: &[(String, String)]) -> Self {
        let known = |(name, value): &(String, String)| Some((name.to_lowercase().parse().ok()?, value.clone()));
        Self(options.iter().filter_map(known).collect())
    }

    /// The variables whose names start with one of `prefixes`. An empty one counts as unset.
    pub fn of_environment(prefixes: &[&str]) -> Self {
        let mut variables: Vec<(String, String)> = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .filter(|(name, value)| !value.is_empty() && prefixes.iter().any(|prefix| name.starts_with(prefix)))
            .collect();
        // So that a more exact name, such as AWS_ENDPOINT_URL beside AWS_ENDPOINT, comes later on every machine.
        variables.sort_by_key(|(name, _)| (name.len(), name.clone()));
        Self::of_options(&variables)
    }

    pub fn has_any(&self, keys: &[K]) -> bool {
        self.0.iter().any(|(key, _)| keys.contains(key))
    }

    pub fn get(&self, wanted: K) -> Option<&str> {
        let found = self.0.iter().rfind(|(key, _)| *key == wanted);
        found.map(|(_, value)| value.as_str())
    }

    pub fn remove(&mut self, keys: &[K]) {
        self.0.retain(|(key, _)| !keys.contains(key));
    }

    pub fn replace(&mut self, key: K, value: Option<String>) {
        self.remove(&[key]);
        self.0.extend(value.map(|value| (key, value)));
    }

    /// `alternatives` are ways to say one thing. If `stronger` takes one of them, this gives up the others.
    pub fn yield_to(&mut self, stronger: &Self, alternatives: &[&[K]]) {
        if alternatives.iter().any(|keys| stronger.has_any(keys)) {
            for keys in alternatives.iter().filter(|keys| !stronger.has_any(keys)) {
                self.remove(keys);
            }
        }
    }

    /// The pairs of all the `layers`, weakest first.
    pub fn merge(layers: impl IntoIterator<Item = Self>) -> Vec<(K, String)> {
        let mut merged = Vec::new();
        for Self(pairs) in layers {
            // An endpoint that the user spelt with http:// is consent to use it.
            let is_plain = |(key, value): &(K, String)| {
                key.as_ref().contains("endpoint") && value.to_lowercase().starts_with("http://")
            };
            if pairs.iter().any(is_plain) {
                merged.extend("allow_http".parse().map(|key| (key, "true".to_string())));
            }
            merged.extend(pairs);
        }
        merged
    }
}
