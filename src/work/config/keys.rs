//! TOML tables, and the dotted keys of their values.

use std::collections::BTreeMap;

use anyhow::Result;
use toml::{Table, Value};

use crate::ground::FailureKind;

/// The table and the name of each key that is a path.
pub(super) const PATHS: [(&str, &str); 2] = [("data", "path"), ("network", "edges_file")];

/// An error names its line.
pub(super) fn parse_toml<T: serde::de::DeserializeOwned>(toml: &str) -> Result<T> {
    toml::from_str(toml).map_err(|error| {
        let before = error.span().and_then(|span| toml.get(..span.start)).unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        FailureKind::Config.because(format!("line {line}: {}", error.message())).into()
    })
}

/// Tables are merged key by key, and any other value is replaced.
pub(super) fn overlay(base: &mut Table, top: Table) {
    for (name, value) in top {
        match (base.get_mut(&name), value) {
            (Some(Value::Table(inner)), Value::Table(value)) => overlay(inner, value),
            (_, value) => drop(base.insert(name, value)),
        }
    }
}

/// Whether the dotted key is `outer`, or lies in a table of that name.
pub(super) fn is_within(key: &str, outer: &str) -> bool {
    key.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// The value of a dotted key that the table is known to have.
pub(super) fn value_mut<'a>(table: &'a mut Table, key: &str) -> &'a mut Value {
    let mut names = key.split('.');
    let top = &mut table[names.next().unwrap_or_default()];
    names.fold(top, |value, name| &mut value[name])
}

/// Every value by its dotted key. `data.types` counts as one value.
pub(super) fn leaves(table: &Table, prefix: &str) -> BTreeMap<String, Value> {
    let of_entry = |(name, value): (&String, &Value)| match value {
        Value::Table(inner) if (prefix, &**name) != ("data.", "types") => {
            leaves(inner, &format!("{prefix}{name}."))
        }
        _ => [(format!("{prefix}{name}"), value.clone())].into(),
    };
    table.iter().flat_map(of_entry).collect()
}

/// A value as TOML, with an exponent where the toml crate would write twenty zeros.
pub(super) fn spelled(value: &Value) -> String {
    match value {
        Value::Float(number) if number.is_finite() => format!("{number:?}"),
        Value::Array(all) => format!("[{}]", Vec::from_iter(all.iter().map(spelled)).join(", ")),
        other => other.to_string(),
    }
}
