use std::fmt;

/// Training diverged, or most trajectories escaped: a finding about the settings rather than a
/// fault of the machine or the files.
#[derive(Debug)]
pub(crate) struct Unstable(pub String);

impl fmt::Display for Unstable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unstable {}
