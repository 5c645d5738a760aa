//! Tables as pandas, polars and office programs save them. Each fixture has 24 rows but for
//! `mondays.parquet`, which has the Mondays of two years at 9:00 in Berlin.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

const QUICK: &str = "--set process.slices=6 --set train.steps=30";

fn fixture(name: &str) -> String {
    shell_words::quote(repository("tests/fixtures/tables").join(name).to_str().unwrap()).into()
}

/// What training says, and the different cells that each column's samples have.
fn learned(desk: &Desk, data: &str) -> (String, BTreeMap<String, BTreeSet<String>>) {
    let _ = std::fs::remove_dir_all(desk.path("run"));
    let told = desk.told(&format!("train table --data {data} --out run {QUICK}"));
    desk.ok("sample run -n 300 --out new.csv");
    let mut reader = csv::Reader::from_path(desk.path("new.csv")).unwrap();
    let mut columns = BTreeMap::<String, BTreeSet<String>>::new();
    for row in reader.deserialize::<BTreeMap<String, String>>() {
        for (name, cell) in row.unwrap() {
            columns.entry(name).or_default().insert(cell);
        }
    }
    (told, columns)
}

#[test]
fn pandas_flags_periods_and_ranges_keep_their_meaning() {
    let (told, columns) = learned(&Desk::new(), &fixture("pandas.parquet"));
    assert_eq!(Vec::from_iter(&columns["ok"]), ["false", "true"]);
    for expected in [
        "1969-07-01 to 1971-06-01",
        "2000-01-01 to 2005-10-01",
        "1900 to 1946",
        "(week) is left out",
    ] {
        assert!(told.contains(expected), "{expected}: {told}");
    }
    assert!(columns["year"].iter().all(|year| year.parse::<u32>().unwrap() % 2 == 0));
}

#[test]
fn far_dates_and_long_durations_are_read_as_they_are() {
    let desk = Desk::new();
    let (_, columns) = learned(&desk, &fixture("int96.parquet"));
    let days = Vec::from_iter(columns["until"].iter().map(|time| &time[..10]));
    assert_eq!(days, ["1600-01-01", "9999-12-31"]);
    let (told, _) = learned(&desk, &fixture("durations.ods"));
    assert!(told.contains("01:30:00 to 49:00:00"), "{told}");
}

/// The second part has its columns in another order, floats for integers, and a stored index. The
/// first has no `kind` at all.
#[test]
fn the_parts_of_a_folder_are_one_table_unless_a_column_differs() {
    let desk = Desk::new();
    let (told, columns) = learned(&desk, &fixture("parts"));
    assert_eq!(Vec::from_iter(&columns["kind"]), ["", "a", "b"]);
    assert!(columns.len() == 2 && told.contains("0 to 123"), "{told}");
    std::fs::create_dir(desk.path("mixed")).unwrap();
    for name in ["int96.parquet", "mondays.parquet"] {
        let from = repository("tests/fixtures/tables").join(name);
        std::fs::copy(from, desk.path("mixed").join(name)).unwrap();
    }
    desk.fails("train table --data mixed --out other", 1, "only one of them has `until`");
}

#[test]
fn a_file_that_cannot_be_read_gets_its_true_cause() {
    for (name, cause) in [("table.arrow", "an Arrow (Feather) file"), ("int128.parquet", "`huge`")]
    {
        Desk::new().fails(&format!("train table --data {} --out run", fixture(name)), 1, cause);
    }
}

#[test]
fn times_at_one_local_hour_keep_it_through_daylight_saving() {
    let desk = Desk::new();
    let offset = |month: usize| if (3..=10).contains(&month) { 4 } else { 5 };
    let days = (1..=12).flat_map(|month| (15..25).map(move |day| (month, day)));
    let rows =
        days.map(|(month, day)| format!("2023-{month:02}-{day}T09:00:00-0{}:00\n", offset(month)));
    desk.write("days.csv", format!("at\n{}", String::from_iter(rows)));
    for data in [fixture("mondays.parquet"), "days.csv".to_owned()] {
        let (told, columns) = learned(&desk, &data);
        let clocks = BTreeSet::from_iter(columns["at"].iter().map(|time| &time[11..]));
        assert!(
            clocks.len() == 2 && clocks.iter().all(|clock| clock.starts_with("09:00:00")),
            "{clocks:?}"
        );
        assert!(!told.contains("that the data never has"), "{told}");
    }
}

/// The rare values carry the deviation, and so little training does not learn them.
#[test]
fn a_deviation_that_is_off_in_the_tails_alone_gets_its_warning() {
    let desk = Desk::new();
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    let mut normal = || rng.sample::<f64, _>(StandardNormal);
    let rows = (0..2000).map(|row| [normal() + if row % 25 == 0 { 30.0 } else { 0.0 }, normal()]);
    let rows = Vec::from_iter(rows);
    desk.write("data.csv", String::from_iter(rows.iter().map(|[a, b]| format!("{a},{b}\n"))));
    let untrained = "--set process.slices=3 --set train.steps=1";
    let told = desk.told(&format!("train table --data data.csv --out run {untrained}"));
    desk.ok("sample run -n 4000 --out new.csv");
    let text = desk.text("new.csv");
    let firsts = text.lines().filter_map(|line| line.split(',').next()?.parse::<f64>().ok());
    let squares: f64 = firsts.map(|x| x * x).sum();
    let ratio = (squares / 2.0 / rows.iter().map(|[a, _]| a * a).sum::<f64>()).sqrt();
    assert!((ratio - 1.0).abs() > 0.2, "{ratio} {told}");
    assert!(told.contains("samples of `x0` have a deviation"), "{told}");
}
