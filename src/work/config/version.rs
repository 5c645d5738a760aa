//! The versions of a config, and how an older one becomes the current one.

use anyhow::Result;
use toml::{Table, Value};

use super::Config;
use crate::ground::require;

/// The version of the configs that this release stores.
pub(super) const VERSION: i64 = 4;

/// Takes the version out of a config's keys, and refuses one that is not known.
pub(super) fn take_version(keys: &mut Table) -> Result<()> {
    let version = keys.remove("version").unwrap_or(VERSION.into());
    let is_known = version.as_integer().is_some_and(|version| (1..=VERSION).contains(&version));
    require!(
        Config,
        is_known,
        "the config has version {version}, and this oscillon reads versions 1 to {VERSION}"
    );
    Ok(())
}

/// Makes the keys that a run or a protocol stored mean what they meant then. A user's file is
/// taken as it stands.
pub(super) fn migrate(keys: &mut Table, resolve: fn(Table) -> Result<Config>) -> Result<()> {
    // Until version 4, which has this key, a simulated device applied its flaws to Ê.
    if let Some(Value::Table(device)) = keys.get_mut("device")
        && !device.contains_key("flaws_before_conversion")
    {
        let keys = Table::from_iter([("device".to_owned(), device.clone().into())]);
        let has_flaws = resolve(keys)?.device.has_flaws_in_knob_units();
        device.insert("flaws_before_conversion".to_owned(), has_flaws.into());
    }
    Ok(())
}
