use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use clap::builder::PossibleValuesParser;

use super::output::{print, print_table};
use crate::files::formats::atomic;
use crate::ground::cells::row;
use crate::work::config::{Config, SHIPPED, shipped};

/// Write out a built-in config to edit, or list them
#[derive(Args)]
#[command(after_help = "Examples:\n  oscillon init\n  oscillon init table --out mine.toml")]
pub(super) struct Init {
    /// Which config; leave it out for a list
    #[arg(value_parser = PossibleValuesParser::new(SHIPPED.iter().map(|(name, _)| *name)))]
    name: Option<String>,
    /// Where to write it [default: NAME.toml]
    #[arg(long, value_name = "FILE", requires = "name")]
    out: Option<PathBuf>,
    /// Write every key, with the defaults filled in
    #[arg(long, requires = "name")]
    full: bool,
}

impl Init {
    pub fn run(self) -> Result<()> {
        let Some(name) = self.name else {
            let summary = |text: &'static str| {
                text.lines().next().unwrap_or_default().trim_start_matches("# ")
            };
            return print_table(SHIPPED.iter().map(|(name, text)| row![name, summary(text)]));
        };
        let text = shipped(&name)?;
        let path = self.out.unwrap_or_else(|| format!("{name}.toml").into());
        ensure!(
            !path.exists(),
            "{} exists already; choose another name with --out",
            path.display()
        );
        atomic::write(&path, if self.full { Config::parse(&text)?.to_toml() } else { text })?;
        print(format!("wrote {}", path.display()))
    }
}
