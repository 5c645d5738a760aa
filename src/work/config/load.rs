//! From TOML text and overrides to a [`Config`], and back.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail};
use toml::{Table, Value};

use super::{Config, Source, shipped};
use crate::files::formats::text;
use crate::ground::{Classify, FailureKind, require};

/// One `KEY=VALUE`. The value is TOML, or else a bare string.
#[derive(Clone, Debug)]
pub(crate) struct Override {
    pub key: String,
    value: Value,
}

impl FromStr for Override {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.split_once('=').filter(|(key, _)| !key.trim().is_empty());
        let (key, value) = parts.ok_or("expected KEY=VALUE, such as train.steps=50")?;
        Ok(Self::new(key, value))
    }
}

impl std::fmt::Display for Override {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}={}", self.key, self.value)
    }
}

impl Override {
    pub fn new(key: &str, value: &str) -> Self {
        let value = value.trim();
        let value = value.parse().unwrap_or_else(|_| Value::String(value.to_owned()));
        Self { key: key.trim().to_owned(), value }
    }

    fn apply(&self, table: &mut Table) -> Result<()> {
        // A column's name may have dots.
        let column =
            self.key.strip_prefix("data.types.").map(|name| ("data.types", name.trim_matches('"')));
        let (parents, leaf) = column.or(self.key.rsplit_once('.')).unwrap_or(("", &self.key));
        let mut table = table;
        for part in parents.split('.').filter(|part| !part.is_empty()) {
            let inner = table.entry(part).or_insert_with(|| Table::new().into());
            table = inner.as_table_mut().with_context(|| format!("unknown key `{}`", self.key))?;
        }
        table.insert(leaf.to_owned(), self.value.clone());
        Ok(())
    }
}

impl Config {
    /// Reads a TOML file or, if there is no such file, the built-in config of that name.
    pub fn load(file_or_name: impl AsRef<Path>) -> Result<Self> {
        Self::load_with(file_or_name.as_ref(), &[])
    }

    /// Parses TOML. Keys that are left out get their defaults.
    pub fn parse(toml: &str) -> Result<Self> {
        Self::resolve(toml, &[])
    }

    /// A copy with one key changed. The value is TOML, or else a bare string. Other keys keep their values.
    ///
    /// ```
    /// let config = oscillon::Config::load("mixture")?.with("train.steps", 50)?;
    /// assert!(config.to_toml().contains("steps = 50"));
    /// # Ok::<(), oscillon::Error>(())
    /// ```
    pub fn with(&self, key: &str, value: impl ToString) -> Result<Self> {
        self.overridden(&[Override::new(key, &value.to_string())])
    }

    /// Every key with its value.
    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("a config is made from TOML values")
    }

    pub(crate) fn overridden(&self, overrides: &[Override]) -> Result<Self> {
        Self::resolve(&self.to_toml(), overrides)
    }

    pub(crate) fn load_with(path: &Path, overrides: &[Override]) -> Result<Self> {
        let is_name =
            !path.is_file() && path.extension().is_none() && path.components().count() == 1;
        let toml = if is_name {
            shipped(&path.to_string_lossy()).classify(FailureKind::Config)?.to_owned()
        } else {
            text::read(path, "").classify(FailureKind::Config)?
        };
        let mut config =
            Self::resolve(&toml, overrides).with_context(|| path.display().to_string())?;
        // A path in a file is relative to that file, and one in an override to the working folder.
        let paths = [
            ("data.path", &mut config.data.path),
            ("network.edges_file", &mut config.network.edges_file),
        ];
        for (key, value) in paths.into_iter().filter(|(_, value)| !value.as_os_str().is_empty()) {
            let overridden = overrides.iter().any(|set| set.key == key);
            *value = anchored(
                &path.parent().filter(|_| !overridden).unwrap_or(Path::new("")).join(&value),
            )?;
        }
        Ok(config)
    }

    /// The same config with its data in this file or folder. `None` changes nothing.
    pub fn with_data(mut self, path: Option<&Path>) -> Result<Self> {
        if let Some(path) = path {
            require!(
                Config,
                self.data.source != Source::Mixture,
                "data was given, but data.source is \"mixture\", which reads no file. For your \
                 own data use the `table` config"
            );
            self.data.path = anchored(path)?;
        }
        Ok(self)
    }

    /// Without the paths, which belong to a machine rather than to the experiment.
    pub(crate) fn portable(&self) -> Self {
        let mut config = self.clone();
        config.data.path = PathBuf::new();
        config.network.edges_file =
            config.network.edges_file.file_name().unwrap_or_default().into();
        config
    }

    /// The first key that differs, other than in the folder of a file, and its two values.
    pub(crate) fn difference(&self, other: &Self) -> Option<(String, Value, Value)> {
        let [ours, theirs] = [self, other].map(|config| leaves(&config.portable().table(), ""));
        let find = |all: &[(String, Value)], key: &str| {
            all.iter()
                .find(|(own, _)| own == key)
                .map_or("unset".into(), |(_, value)| value.clone())
        };
        let mut all = ours
            .iter()
            .chain(&theirs)
            .map(|(key, _)| (key.clone(), find(&ours, key), find(&theirs, key)));
        all.find(|(_, ours, theirs)| ours != theirs)
    }

    /// The config with which to resume a run that began before `data.readout` existed. The built-in
    /// `table` and `images` then had other values for these keys.
    pub(crate) fn as_formerly(&self, stored: &Self) -> Self {
        let mut config = self.clone();
        if self.data.is_fitted() {
            config.data.readout = stored.data.readout;
            if self.data.digits.is_empty() {
                config.data.digits.clone_from(&stored.data.digits);
            }
        }
        config
    }

    /// The same for a run that began before `data.flatten` existed, and before `data.side` could be 0.
    pub(crate) fn before_flatten(mut self, stored: &Self) -> Self {
        self.data.flatten = stored.data.flatten;
        if self.data.side == 0 {
            self.data.side = stored.data.side;
        }
        self
    }

    /// The same for a run that began before `data.valleys` existed. The built-in `table` then had these times.
    pub(crate) fn before_valleys(mut self, stored: &Self) -> Self {
        let times = |config: &Self| [config.process.earliest, config.process.spacing];
        let built_in = shipped("table").and_then(Self::parse);
        if std::mem::take(&mut self.data.valleys)
            && built_in.is_ok_and(|table| times(&table) == times(&self))
        {
            (self.process.earliest, self.process.spacing) =
                (stored.process.earliest, stored.process.spacing);
        }
        self
    }

    pub(super) fn table(&self) -> Table {
        Table::try_from(self).expect("a config is made from TOML values")
    }

    fn resolve(toml: &str, overrides: &[Override]) -> Result<Self> {
        Self::merged(toml, overrides).classify(FailureKind::Config)
    }

    fn merged(toml: &str, overrides: &[Override]) -> Result<Self> {
        let mut given: Table = toml.parse().map_err(|error: toml::de::Error| {
            let before = error.span().and_then(|span| toml.get(..span.start)).unwrap_or_default();
            anyhow!("line {}: {}", before.matches('\n').count() + 1, error.message())
        })?;
        overrides.iter().try_for_each(|set| set.apply(&mut given))?;
        let source = match given.get("data").and_then(|data| data.get("source")) {
            Some(source) => {
                source.clone().try_into().map_err(|e| anyhow!("data.source: {}", e.message()))?
            }
            None => Source::default(),
        };
        let mut table = Self::defaults_for(source).table();
        merge(&mut table, given, "")?;
        let config: Self = serde_path_to_error::deserialize(table)
            .map_err(|error| anyhow!("{}: {}", error.path(), error.inner().message()))?;
        config.validate()?;
        Ok(config)
    }
}

/// An absolute path that TOML can hold, so that a run finds its data from any folder.
fn anchored(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path).with_context(|| format!("bad path {path:?}"))?;
    require!(Config, path.to_str().is_some(), "the path {path:?} is not valid Unicode");
    Ok(path)
}

fn merge(defaults: &mut Table, given: Table, prefix: &str) -> Result<()> {
    for (name, value) in given {
        match (defaults.get_mut(&name), value) {
            (Some(columns), value) if prefix == "data." && name == "types" => *columns = value,
            // Their entries have the user's names.
            (None, value) if prefix.is_empty() && ["terms", "knobs"].contains(&&*name) => {
                drop(defaults.insert(name, value))
            }
            (Some(Value::Table(inner)), Value::Table(value)) => {
                merge(inner, value, &format!("{prefix}{name}."))?
            }
            (Some(Value::Table(_)), _) => bail!("`{prefix}{name}` is a table of keys, not a value"),
            (Some(default), value) => *default = value,
            (None, value) => {
                let inner =
                    value.as_table().and_then(|table| leaves(table, ".").into_iter().next());
                let key =
                    format!("{prefix}{name}{}", inner.map(|(key, _)| key).unwrap_or_default());
                bail!("unknown key `{key}`{}", suggestion(&key));
            }
        }
    }
    Ok(())
}

pub(super) fn leaves(table: &Table, prefix: &str) -> Vec<(String, Value)> {
    let of_entry = |(name, value): (&String, &Value)| match value {
        Value::Table(inner) if (prefix, &**name) != ("data.", "types") => {
            leaves(inner, &format!("{prefix}{name}."))
        }
        _ => vec![(format!("{prefix}{name}"), value.clone())],
    };
    table.iter().flat_map(of_entry).collect()
}

/// The known key that is spelled most alike, which may be the same name in another table.
fn suggestion(unknown: &str) -> String {
    let leaf = |key: &str| key.rsplit('.').next().unwrap_or_default().to_lowercase();
    let known = leaves(&Config::default().table(), "").into_iter().map(|(key, _)| key);
    let scored = known.map(|key| {
        let names = strsim::damerau_levenshtein(&leaf(unknown), &leaf(&key));
        (names, strsim::damerau_levenshtein(unknown, &key), key)
    });
    let close = scored.filter(|(names, ..)| *names <= leaf(unknown).len().div_ceil(3));
    close
        .min_by_key(|(names, whole, _)| names + whole)
        .map_or(String::new(), |(.., key)| format!("; did you mean `{key}`?"))
}
