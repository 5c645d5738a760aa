//! What an experiment found, and its files: figures, numbers.json and report.html.

use std::fmt;
use std::path::Path;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;
use serde_json::{Value, json};

use crate::files::formats::atomic;
use crate::ground::cells::{aligned, row};
use crate::work::config::Override;

/// What an experiment found. It prints its claims and tables; the rest is in the study's folder.
#[derive(Default)]
pub struct Findings {
    pub(super) title: String,
    pub(super) summary: String,
    pub(super) claims: Vec<Claim>,
    pub(super) figures: Vec<Figure>,
    /// A caption and rows, of which the first is the header.
    pub(super) tables: Vec<(String, Vec<Vec<String>>)>,
    /// A JSON object.
    pub(super) numbers: Value,
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for claim in &self.claims {
            writeln!(f, "{}: {}\n  {}", claim.paper, claim.verdict(), claim.measured)?;
        }
        self.tables
            .iter()
            .try_for_each(|(caption, rows)| writeln!(f, "\n{caption}\n{}", aligned(rows.clone())))
    }
}

#[derive(Serialize)]
pub(crate) struct Claim {
    pub paper: &'static str,
    pub measured: String,
    /// What `agrees` requires. The paper gives no numbers, so the bar is ours.
    pub criterion: &'static str,
    pub agrees: bool,
}

impl Claim {
    pub fn verdict(&self) -> &'static str {
        if self.agrees { "agrees" } else { "DISAGREES" }
    }
}

pub(crate) struct Figure {
    /// The file's name without `.png`.
    pub name: &'static str,
    pub caption: String,
    pub png: Vec<u8>,
}

impl Figure {
    pub fn new(name: &'static str, caption: impl Into<String>, png: Vec<u8>) -> Self {
        Self { name, caption: caption.into(), png }
    }
}

const STYLE: &str = "
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; color: #1a1a1a; background: #fff }
img { max-width: 100% }
figure { margin: 2rem 0; overflow-x: auto }
figcaption { color: #444 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3rem 1.2rem .3rem 0; border-bottom: 1px solid #ddd }
";

pub(super) fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn table(caption: &str, rows: &[Vec<String>]) -> String {
    let of_row = |(index, row): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        let cells: String =
            row.iter().map(|cell| format!("<{tag}>{}</{tag}>", escaped(cell))).collect();
        format!("<tr>{cells}</tr>\n")
    };
    let rows: String = rows.iter().enumerate().map(of_row).collect();
    format!(
        "<figure><figcaption>{}</figcaption><table>\n{rows}</table></figure>\n",
        escaped(caption)
    )
}

impl Findings {
    fn claim_rows(&self) -> Vec<Vec<String>> {
        let of_claim =
            |claim: &Claim| row![claim.paper, claim.measured, claim.criterion, claim.verdict()];
        let header = row!["The paper", "This run", "Our criterion", "Verdict"];
        [header].into_iter().chain(self.claims.iter().map(of_claim)).collect()
    }

    pub(super) fn write(&self, folder: &Path, overrides: &[Override]) -> Result<()> {
        for figure in &self.figures {
            atomic::write(&folder.join(format!("{}.png", figure.name)), &figure.png)?;
        }
        let changes: Vec<String> = overrides.iter().map(Override::to_string).collect();
        let mut numbers = self.numbers.clone();
        numbers["claims"] = json!(self.claims);
        numbers["overrides"] = json!(changes);
        atomic::write_json(&folder.join("numbers.json"), &numbers)?;
        atomic::write(&folder.join("report.html"), self.html(&changes))
    }

    fn html(&self, changes: &[String]) -> String {
        let (title, summary) = (escaped(&self.title), escaped(&self.summary));
        let mut body = format!("<h1>{title}</h1>\n<p>{summary}</p>\n");
        if !changes.is_empty() {
            body += &format!(
                "<p>Changed from the shipped settings: {}</p>\n",
                escaped(&changes.join(", "))
            );
        }
        if !self.claims.is_empty() {
            let source = "Against Bösch, Roeder, Serra-Garcia and Adams, Local Learning Rules for Out-of-Equilibrium \
                          Physical Generative Models, arXiv:2506.19136.";
            body += &table(source, &self.claim_rows());
        }
        for figure in &self.figures {
            let (caption, png) = (escaped(&figure.caption), STANDARD.encode(&figure.png));
            body += &format!(
                "<figure><img alt=\"{caption}\" src=\"data:image/png;base64,{png}\"><figcaption>{caption}</figcaption></figure>\n"
            );
        }
        body.extend(self.tables.iter().map(|(caption, rows)| table(caption, rows)));
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>{STYLE}</style>\n{body}<p>Made by oscillon {}.</p>\n</html>\n",
            env!("CARGO_PKG_VERSION")
        )
    }
}
