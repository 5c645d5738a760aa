//! A table's cells as text, in the spelling of the data.

use anyhow::{Context, Result};

use super::dates::{DateOrder, Spelling};
use super::number;
use crate::model::table::{ColumnReadout, Content};

impl ColumnReadout {
    /// A missing cell is empty.
    pub(crate) fn spell(&self, value: f64) -> Result<String> {
        let text = match &self.field.content {
            _ if value.is_nan() => Some(String::new()),
            Content::Empty => Some(String::new()),
            Content::Category { names } => names.get(value as usize).cloned(),
            Content::Date(calendar) => calendar.spell(value),
            Content::Number { prefix, suffix } => Some(match self.rounding {
                Some(rounding) => {
                    format!("{prefix}{value:.*}{suffix}", usize::from(rounding.decimals))
                }
                None => format!("{prefix}{value:?}{suffix}"),
            }),
        };
        text.with_context(|| {
            format!("the column `{}` has no spelling for {value}", self.field.name)
        })
    }

    pub(crate) fn parse(&self, cell: &str) -> Option<f64> {
        match &self.field.content {
            Content::Empty => None,
            Content::Category { names } => {
                names.iter().position(|name| name == cell).map(|index| index as f64)
            }
            Content::Date(calendar) => {
                let moment = Spelling::new(calendar.pattern.clone(), DateOrder::Any)?.read(cell)?;
                Some(calendar.count(moment))
            }
            Content::Number { .. } => {
                let (_, bare, _) = number::without_signs(cell);
                number::parse(&bare, '.').or_else(|| number::parse(&bare, ','))
            }
        }
    }
}
