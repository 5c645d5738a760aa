//! A table's cells as text, in the spelling of the data.

use anyhow::{Context, Result};

use super::cells::{Cell, Quantity};
use super::dates::{DateOrder, Spelling, parse_duration, spell_duration};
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
            Content::Number { is_duration: true, .. } => {
                Some(spell_duration(value, self.rounding.map(|rounding| rounding.decimals)))
            }
            Content::Number { prefix, suffix, .. } => Some(match self.rounding {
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

    /// The value that a cell stands for in this column, if any. Numbers as text are the caller's.
    pub(crate) fn value_of(&self, cell: &Cell) -> Option<f64> {
        match (&self.field.content, cell) {
            (Content::Category { names }, _) => {
                let text = cell.spelled();
                let is_same_number = |name: &String| {
                    number::parse(name, '.')
                        .is_some_and(|value| number::parse(&text, '.') == Some(value))
                };
                let is_same_flag = |name: &String| {
                    ["true", "false"].iter().any(|flag| {
                        name.eq_ignore_ascii_case(flag) && text.eq_ignore_ascii_case(flag)
                    })
                };
                let exact =
                    names.iter().position(|name| *name == text || super::inert(name) == text);
                let found = exact.or_else(|| {
                    names.iter().position(|name| is_same_number(name) || is_same_flag(name))
                });
                found.map(|index| index as f64)
            }
            (Content::Date(calendar), Cell::Text(text)) => {
                let time = Spelling::new(calendar.pattern.clone(), DateOrder::Any)?.read(text);
                time.map(|time| calendar.count(time)).or_else(|| {
                    // Another spelling will do if it leaves no doubt.
                    let other = Spelling::all_of(text)
                        .into_iter()
                        .find(|spelling| spelling.order == DateOrder::Any)?;
                    let has_zone = other.pattern.ends_with(['z', 'Z', 'C']);
                    calendar
                        .count_seconds(other.read(text)?.timestamp_micros() as f64 / 1e6, has_zone)
                })
            }
            (Content::Number { is_duration: true, .. }, Cell::Text(text)) => parse_duration(text),
            (
                Content::Number { is_duration: true, .. },
                Cell::Quantity(value, Quantity::Duration | Quantity::TimeOfDay),
            )
            | (
                Content::Number { .. } | Content::Date(_),
                Cell::Quantity(value, Quantity::Number),
            ) => Some(*value),
            (Content::Date(calendar), Cell::Quantity(value, quantity)) => {
                calendar.count_seconds(*value, matches!(quantity, Quantity::Timestamp(Some(_))))
            }
            _ => None,
        }
    }
}
