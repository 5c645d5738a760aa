use proptest::prelude::*;

use super::*;
use crate::files::data::from_text;
use crate::files::formats::sheet::Source;
use crate::ground::random::Key;
use crate::ground::statistics::{normal_score, normal_share};
use crate::testing::*;
use crate::work::config::Config;

fn read(text: &str, keys: &str) -> Result<Examples> {
    let config = Config::parse(&format!("[data]\nsource = 'file'\nreadout = 'fitted'\n{keys}"))?;
    from_text(Source { text: text.to_owned(), header: None, notes: Vec::new() }, &config.data)
}

/// Beside a column of numbers.
fn beside(cells: &[impl AsRef<str>]) -> String {
    let rows =
        cells.iter().enumerate().map(|(row, cell)| format!("{row}.5;\"{}\"\n", cell.as_ref()));
    format!("x;y\n{}", rows.collect::<String>())
}

/// The second column's type, and its cells after the way to the oscillators and back.
fn round_trip(text: &str, keys: &str) -> (&'static str, Vec<String>) {
    let table = read(text, keys).unwrap().table.unwrap();
    let scores = fit(&table, Key::new(0));
    let (back, column) = (scores.readout.read(&scores.values), &scores.readout.columns[1]);
    let cells =
        back.column(1).into_iter().take(table.len()).map(|cell| column.spell(cell).unwrap());
    (column.type_name(), cells.collect())
}

#[test]
fn normal_scores_match_the_tables() {
    assert_all_near(&[0.5, 0.975, 0.001].map(normal_score), &[0.0, 1.959964, -3.090232], 1e-6);
    assert_near(normal_share(-1.0), 0.158655, 1e-6);
}

#[test]
fn every_kind_of_column_comes_back_as_it_was_written() {
    for (kind, cells) in [
        ("whole numbers", "3|31|7|7|-2"),
        ("numbers", "0.00|0.00|12.50|0.07|"),
        ("numbers", "1700000012.3|1699999990.1|1700000000.0"),
        ("numbers", "$12.50|$3.99|$0.05"),
        ("whole numbers", "12 %|-5 %|100 %"),
        ("a flag", "yes|no|yes"),
        ("categories", "NA|US||None|US"),
        ("categories", "01234|98000|01234|00501"),
        ("categories", "1|2|4+|2|3"),
        ("dates", "2024-02-29|2023-12-31|"),
        ("dates", "31/01/2024|02/03/2024|25/12/1999"),
        ("dates", "1/31/2024|2/3/2024|12/25/1999"),
        ("dates", "31.12.1965|28.02.1966|31.01.1970"),
        ("dates", "Mar 5, 2021|Dec 25, 2020"),
        ("dates", "1914-12|2001-07|1969-01"),
        ("dates", "20240105|19991231|20200229"),
        ("times", "2024-01-05T10:00:07+02:00|2024-03-01T23:59:59+02:00"),
        ("times", "2024-01-05 10:00:07.250|2024-03-01 23:59:59.000"),
        ("times", "9:05 PM|12:30 AM|10:00 AM"),
        ("empty", "||"),
    ] {
        let cells: Vec<String> = cells.split('|').map(str::to_owned).collect();
        assert_eq!(round_trip(&beside(&cells), ""), (kind, cells));
    }
    assert_eq!(
        round_trip(&beside(&["1", "?", "N/A", "-999", "2"]), "missing = ['-999']").1,
        ["1", "", "", "", "2"]
    );
    assert_eq!(round_trip("x;y\n1,5;1.234\n2,25;17\n", "").1, ["1234", "17"]);
    assert_eq!(round_trip(&beside(&["4", "6"]), "types = { y = 'category' }").0, "a flag");
}

#[test]
fn a_doubt_is_an_error_that_names_its_line_and_its_cure() {
    let with = |stray: &str| {
        let mut cells: Vec<String> = (0..30).map(|row| row.to_string()).collect();
        cells[7] = stray.to_owned();
        beside(&cells)
    };
    let dates = beside(&["01/02/2024", "03/04/2024"]);
    for (text, expected) in [
        (with("<0.1"), "line 9, column 2 (y): \"<0.1\" is not a number"),
        (with("inf"), "line 9, column 2 (y)"),
        (
            dates.clone(),
            "line 2, column 2 (y): \"01/02/2024\" could be 1 February 2024 or 2 January 2024",
        ),
        (beside(&["2024-01-05", "2024-02-30", "2024-03-01"]), "line 3, column 2 (y)"),
        (beside(&["$5", "6 €"]), "line 3, column 2 (y): \"6 €\" is in another unit"),
        ("a;b\n1.234;2\n5.678;3\n".to_owned(), "could be 1234 or 1.234"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8".to_owned(), "line 4 has fewer cells"),
        (format!("land,2019\n{}", "uk,1.5\nus,2.5\n".repeat(20)), "could be a header or data"),
    ] {
        let error = message(read(&text, ""));
        assert!(error.contains(expected), "{error}");
    }
    let [day, month] = ["day", "month"].map(|first| {
        read(&dates, &format!("dates = '{first}-first'")).unwrap().table.unwrap().cells[(1, 0)]
    });
    assert_eq!(day - month, 30.0 * 86_400.0);
    assert!(message(read(&dates, "types = { z = 'skip' }")).contains("no column `z`"));
}

#[test]
fn what_is_left_out_or_far_out_is_named() {
    let rows =
        (0..60).map(|row| format!("{row},S-{row},{}\n", if row == 40 { -999 } else { row % 20 }));
    let text =
        format!("id,serial,mass\n-,-,kg\n{}Total,,77\nSource: us\n", rows.collect::<String>());
    let examples = read(&text, "").unwrap();
    assert_eq!((examples.len(), &examples.layout.columns[..]), (60, &["mass".to_owned()][..]));
    let notes = examples.notes.concat();
    for expected in [
        "line 2 is left out",
        "line 63",
        "line 64",
        "(id) is left out",
        "(serial) is left out",
        "line 43, column 3",
    ] {
        assert!(notes.contains(expected), "{expected}: {notes}");
    }
    let readout = fit(&examples.table.unwrap(), Key::new(0)).readout;
    let values =
        (-400..400).map(|score| readout.columns[0].knots.value_at(f64::from(score) / 100.0));
    assert!(values.into_iter().all(|value| value == -999.0 || value >= 0.0));
}

#[test]
fn normal_scores_are_read_as_the_datas_own_distribution() {
    // 70 % zeros, and an exponential tail with more values than there are knots.
    let value =
        |row: u32| if row < 14_000 { 0.0 } else { -(f64::from(row - 13_999) / 6001.0).ln() };
    let knots = quantiles::of_numbers(&(0..20_000).map(value).collect::<Vec<_>>());
    assert!(knots.values.len() < 500);
    assert_eq!(knots.value_at(normal_score(0.699)), 0.0);
    for share in [0.71, 0.9, 0.99, 0.999] {
        assert_near(knots.value_at(normal_score(share)), -((1.0 - share) / 0.3).ln(), 0.04);
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn any_text_is_refused_or_gives_finite_scores(text in "([0-9]{1,3}|[,;\t\n\n\n \"./:$%-]|NA|x|1e308|2024-01-05){0,60}") {
        if let Ok(Examples { table: Some(table), .. }) = read(&text, "") {
            let scores = fit(&table, Key::new(0));
            prop_assert!(scores.values.iter().all(|score| score.is_finite()));
            let back = scores.readout.read(&scores.values.columns(0, 5).into_owned());
            for (column, cells) in scores.readout.columns.iter().zip(back.cells.row_iter()) {
                prop_assert!(cells.iter().all(|&cell| !cell.is_infinite() && column.spell(cell).is_ok()));
            }
        }
    }
}

#[test]
fn respelled_categories_and_a_row_of_dashes_are_named() {
    for respelled in ["Süd", "süd.", "su\u{308}d", "ｓüｄ"] {
        let notes = read(&beside(&["süd", "nord", "süd", respelled]), "").unwrap().notes;
        assert!(notes.concat().starts_with("warning: line 5, column 2"), "{notes:?}");
    }
    assert!(read(&beside(&["A+", "A-", "A", "A+"]), "").unwrap().notes.is_empty());
    let examples = read("kind,x,y\n,-,-\na,1,2\nb,3,5\na,4,1\n", "").unwrap();
    assert_eq!(examples.notes, ["note: line 2 is left out as a row of units"]);
}
