//! Dates and times: finding how a column spells them, and reading and writing that spelling.

use std::fmt::Write;

use chrono::format::{Item, Parsed, StrftimeItems};
use chrono::{DateTime, Datelike, FixedOffset, Months, NaiveDate, NaiveTime};
use serde::{Deserialize, Serialize};

use crate::model::table::{Calendar, TimeUnit};

/// What comes first in a date such as 01/02/03.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum DateOrder {
    #[default]
    #[serde(rename = "auto")]
    Any,
    #[serde(rename = "day-first")]
    Day,
    #[serde(rename = "month-first")]
    Month,
    #[serde(rename = "year-first")]
    Year,
}

pub(crate) type Timestamp = DateTime<FixedOffset>;

pub(crate) struct Spelling {
    pub pattern: String,
    /// `Any` if the spelling leaves no doubt.
    pub order: DateOrder,
    items: Vec<Item<'static>>,
}

fn day_patterns() -> Vec<(String, DateOrder)> {
    const UNMISTAKABLE: [&str; 21] = [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y.%m.%d",
        "%Y%m%d",
        "%Y-%m",
        "%Y/%m",
        "%m/%Y",
        "%d %b %Y",
        "%d %B %Y",
        "%d-%b-%Y",
        "%d-%b-%y",
        "%d %b %y",
        "%d%b%Y",
        "%b %d, %Y",
        "%B %d, %Y",
        "%b %d %Y",
        "%B %d %Y",
        "%a, %d %b %Y",
        "%A, %B %d, %Y",
        "%b %Y",
        "%B %Y",
    ];
    let mut patterns: Vec<_> =
        UNMISTAKABLE.map(|pattern| (pattern.to_owned(), DateOrder::Any)).into();
    for mark in ['/', '.', '-'] {
        for year in ["%Y", "%y"] {
            patterns.push((format!("%d{mark}%m{mark}{year}"), DateOrder::Day));
            patterns.push((format!("%m{mark}%d{mark}{year}"), DateOrder::Month));
        }
        patterns.push((format!("%y{mark}%m{mark}%d"), DateOrder::Year));
    }
    patterns
}

impl Spelling {
    pub fn new(pattern: String, order: DateOrder) -> Option<Self> {
        let items = StrftimeItems::new(&pattern).parse_to_owned().ok()?;
        Some(Self { pattern, order, items })
    }

    /// Every spelling that this cell could have.
    pub fn all_of(cell: &str) -> Vec<Self> {
        const CLOCKS: [&str; 4] = ["%H:%M", "%H:%M:%S%.f", "%I:%M %p", "%I:%M:%S %p"];
        const ZONES: [&str; 5] = ["", "Z", " UTC", "%:z", " %z"];
        let mut patterns = day_patterns();
        if cell.contains(':') {
            let starts = |(day, _): &(String, DateOrder)| {
                chrono::format::parse_and_remainder(
                    &mut Parsed::new(),
                    cell,
                    StrftimeItems::new(day),
                )
                .is_ok()
            };
            let days = patterns.into_iter().filter(starts);
            let joined = days.flat_map(|(day, order)| {
                [" ", "T", ", "].map(|join| (format!("{day}{join}"), order))
            });
            let clocks =
                || CLOCKS.iter().flat_map(|clock| ZONES.map(|zone| format!("{clock}{zone}")));
            patterns = joined
                .chain([(String::new(), DateOrder::Any)])
                .flat_map(|(day, order)| {
                    clocks().map(move |clock| (format!("{day}{clock}"), order))
                })
                .collect();
        }
        let spellings =
            patterns.into_iter().filter_map(|(pattern, order)| Self::new(pattern, order));
        spellings.filter(|spelling| spelling.read(cell).is_some()).collect()
    }

    pub fn read(&self, cell: &str) -> Option<Timestamp> {
        let mut parsed = Parsed::new();
        chrono::format::parse(&mut parsed, cell, self.items.iter()).ok()?;
        if parsed.month().is_none() {
            parsed.set_year(1970).and(parsed.set_month(1)).ok()?;
        }
        if parsed.day().is_none() {
            parsed.set_day(1).ok()?;
        }
        // %Y would take 24 for the year 24.
        let day = parsed.to_naive_date().ok().filter(|day| (1000..=9999).contains(&day.year()))?;
        let time =
            if parsed.minute().is_some() { parsed.to_naive_time().ok()? } else { NaiveTime::MIN };
        day.and_time(time)
            .and_local_timezone(FixedOffset::east_opt(parsed.offset().unwrap_or(0))?)
            .single()
    }

    /// The variant, with or without leading zeros, that gives back most of these cells.
    pub fn closest_pattern(&self, cells: &[&str]) -> String {
        const CHOICES: [(&str, &[&str]); 6] = [
            ("%d", &["%-d"]),
            ("%m", &["%-m"]),
            ("%H", &["%-H"]),
            ("%I", &["%-I"]),
            ("%.f", &["%.3f", "%.6f"]),
            ("%:z", &["%z"]),
        ];
        let mut variants = vec![self.pattern.clone()];
        for (part, others) in CHOICES.into_iter().filter(|(part, _)| self.pattern.contains(part)) {
            let changed = variants
                .iter()
                .flat_map(|variant| others.iter().map(|other| variant.replace(part, other)));
            variants.extend(changed.collect::<Vec<_>>());
        }
        let misses = |pattern: &String| {
            let same = |cell: &&&str| {
                self.read(cell)
                    .and_then(|moment| write(moment, pattern))
                    .is_some_and(|text| text == **cell)
            };
            cells.len() - cells.iter().filter(same).count()
        };
        variants.into_iter().min_by_key(misses).unwrap_or_default()
    }
}

fn write(moment: Timestamp, pattern: &str) -> Option<String> {
    let mut text = String::new();
    write!(text, "{}", moment.format(pattern)).ok().map(|()| text)
}

impl Calendar {
    /// Months if every moment is on a month's first day or every one on its last.
    pub(crate) fn of(pattern: String, moments: &[Timestamp]) -> Self {
        let all_on_first = |day: fn(NaiveDate) -> Option<NaiveDate>| {
            moments.iter().all(|moment| {
                moment.time() == NaiveTime::MIN
                    && day(moment.date_naive()).is_some_and(|day| day.day() == 1)
            })
        };
        let unit = match () {
            () if !["%Y", "%y"].iter().any(|year| pattern.contains(year)) => TimeUnit::Seconds,
            () if all_on_first(Some) => TimeUnit::MonthStarts,
            () if all_on_first(|day| day.succ_opt()) => TimeUnit::MonthEnds,
            () => TimeUnit::Seconds,
        };
        Self {
            pattern,
            unit,
            zone: moments.first().map_or(0, |moment| moment.offset().local_minus_utc()),
        }
    }

    pub(crate) fn count(&self, moment: Timestamp) -> f64 {
        match self.unit {
            TimeUnit::Seconds => moment.timestamp_micros() as f64 / 1e6,
            _ => f64::from(12 * (moment.year() - 1970) + moment.month0() as i32),
        }
    }

    pub(crate) fn spell(&self, count: f64) -> Option<String> {
        let zone = FixedOffset::east_opt(self.zone)?;
        if self.unit == TimeUnit::Seconds {
            let moment = DateTime::from_timestamp_micros((count * 1e6).round() as i64)?;
            return write(moment.with_timezone(&zone), &self.pattern);
        }
        let months = Months::new((count.round() + 12.0 * 1970.0) as u32);
        let first = NaiveDate::from_ymd_opt(0, 1, 1)?.checked_add_months(months)?;
        let day = match self.unit {
            TimeUnit::MonthEnds => first.checked_add_months(Months::new(1))?.pred_opt()?,
            _ => first,
        };
        write(day.and_time(NaiveTime::MIN).and_local_timezone(zone).single()?, &self.pattern)
    }

    /// Roughly, for a plot's axis.
    pub(crate) fn year_of(&self, count: f64) -> f64 {
        1970.0 + count / if self.unit == TimeUnit::Seconds { 365.2425 * 86_400.0 } else { 12.0 }
    }
}
