//! The `[moments]` table.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct MomentsConfig {
    /// 0 leaves the stage out.
    pub rounds: usize,
}
