//! Numbers as spreadsheets write them.

/// A finite number with `decimal` as its decimal mark. The other mark, a space or an apostrophe
/// may separate groups of three digits.
pub(super) fn parse(cell: &str, decimal: char) -> Option<f64> {
    let plain = if decimal == '.' { cell.parse::<f64>().ok() } else { None };
    plain.or_else(|| spelled(cell, decimal)).filter(|value| value.is_finite())
}

fn spelled(cell: &str, decimal: char) -> Option<f64> {
    let separators = [if decimal == '.' { ',' } else { '.' }, ' ', '\u{a0}', '\u{202f}', '\'', '’'];
    let cell = cell.replace('−', "-");
    let (whole, fraction) =
        cell.split_once(decimal).map_or((&*cell, None), |(whole, rest)| (whole, Some(rest)));
    let groups: Vec<&str> = whole.trim_start_matches(['+', '-']).split(separators).collect();
    if let [first, rest @ ..] = &groups[..]
        && !rest.is_empty()
    {
        let digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
        let leads = (1..=3).contains(&first.len()) && digits(first) && !first.starts_with('0');
        if !leads || !rest.iter().all(|group| group.len() == 3 && digits(group)) {
            return None;
        }
    }
    let whole = whole.replace(separators, "");
    fraction.map_or(whole.clone(), |fraction| format!("{whole}.{fraction}")).parse().ok()
}

pub(super) fn is_number(cell: &str) -> bool {
    parse(cell, '.').or_else(|| parse(cell, ',')).is_some()
}

pub(super) fn is_missing(cell: &str) -> bool {
    const MARKS: [&str; 9] = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?"];
    MARKS.iter().any(|mark| cell.eq_ignore_ascii_case(mark))
}
