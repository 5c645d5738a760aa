//! What an input states is never guessed at, and what a model has lost is said.

use super::*;

const BRIEF: &str = "--set train.steps=20 --set process.slices=4";

fn lines(header: &str, count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).fold(format!("{header}\n"), |text, row| text + &line(row) + "\n")
}

impl Desk {
    /// Stderr, of a command that must succeed.
    #[track_caller]
    pub(crate) fn told(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(output.status.success(), "{stderr}");
        stderr
    }

    /// The header and the rows of a sample.
    fn drawn(&self, arguments: &str) -> Vec<Vec<String>> {
        self.ok(&format!("sample {arguments} --out drawn.csv"));
        let mut reader =
            csv::ReaderBuilder::new().has_headers(false).from_path(self.path("drawn.csv")).unwrap();
        reader.records().map(|row| row.unwrap().iter().map(str::to_owned).collect()).collect()
    }
}

#[test]
fn a_delimiter_explains_the_header_and_the_quotes_too() {
    let desk = Desk::new();
    let files = [
        (
            lines("size,toppings", 40, |i| ["big,ham;egg", "small,leek;egg"][i % 2].into()),
            &["size", "toppings"][..],
        ),
        (
            lines("a,route,b", 40, |i| format!("{},\"north|{}\",{i}", i % 7, i % 2)),
            &["a", "route", "b"],
        ),
        (
            lines("ship,tons", 40, |i| ["Blue Star,2.5", "Red Wing,", "Red Wing,"][i % 3].into()),
            &["ship", "tons"],
        ),
        (lines("gate", 40, |i| format!("Gate {}", 11 + i % 2)), &["gate"]),
    ];
    for (index, (text, header)) in files.iter().enumerate() {
        desk.write("data.csv", text);
        desk.ok(&format!("train table --data data.csv --out run{index} {BRIEF}"));
        assert_eq!(desk.drawn(&format!("run{index} -n 2"))[0], *header);
    }
}

#[test]
fn a_category_is_no_total_and_text_decides_no_decimal_mark() {
    let desk = Desk::new();
    let row = |i: usize| {
        format!(
            "{},{:.3},\"{}\"",
            ["Fine", "Average"][i / 30],
            2.003 + i as f64 / 20.0,
            ["4,5", "4,5,6"][i % 2]
        )
    };
    desk.write("data.csv", lines("grade,mass,sizes", 60, row));
    desk.ok(&format!("train table --data data.csv --out run {BRIEF}"));
    let rows = desk.drawn("run -n 400");
    assert!(rows.iter().filter(|row| row[0] == "Average").count() > 120);
    assert!(rows[1..].iter().all(|row| row[1].parse::<f64>().unwrap() < 6.0));
}

#[test]
fn given_values_go_by_name_in_the_datas_own_format_and_range() {
    let desk = Desk::new();
    desk.write("data.csv", lines("cost;items", 60, |i| format!("{},75;{i}", 60 * i)));
    desk.ok(&format!("train table --data data.csv --out run {BRIEF}"));
    let held = |given: &str, mask: &str| {
        desk.write("given.csv", given);
        desk.write("mask.csv", mask);
        desk.drawn("run -n 3 --given given.csv --mask mask.csv")
    };
    assert_eq!(held("cost;items\n1,750;\n", "1,0\n")[1][0].parse::<f64>().unwrap(), 1.75);
    let rows = held("cost;items\n120,75;9\n", "items,cost\n1,0\n");
    assert!(
        rows[1..].iter().all(|row| row[1] == "9")
            && rows[2..].iter().any(|row| row[0] != rows[1][0])
    );
    desk.write("given.csv", "cost;items\n120,75;90000\n");
    desk.fails("sample run -n 1 --given given.csv --mask mask.csv --out x.csv", 1, "items");
}

#[test]
fn an_order_or_the_hours_that_samples_lose_are_named() {
    let desk = Desk::new();
    let start = |i: usize| i * 7919 % 2000;
    desk.write(
        "spans.csv",
        lines("opened,closed", 400, |i| format!("{},{}", start(i), start(i) + 1 + i % 9)),
    );
    let told = desk.told(&format!("train table --data spans.csv --out spans {BRIEF}"));
    assert!(told.contains("`closed` is never below `opened`"), "{told}");
    let time = |i: usize| {
        format!(
            "2022-{:02}-{:02} {}:{:02}:00,{}",
            1 + i % 12,
            1 + i * 5 % 28,
            10 + i % 5,
            i % 60,
            i % 17
        )
    };
    desk.write("times.csv", lines("rang,minutes", 400, time));
    let told = desk.told(&format!("train table --data times.csv --out times {BRIEF}"));
    assert!(told.contains("`rang` fall in hours of the day"), "{told}");
}

#[test]
fn pools_name_what_they_cannot_do() {
    let desk = Desk::new();
    desk.write("data.csv", lines("a,b,c", 300, |i| format!("{},{},{}", i % 13, i % 7, i % 11)));
    let pools = "train table-pools --data data.csv --set train.steps=20";
    let told =
        desk.told(&format!("{pools} --out part --set 'pools.groups=[{{units=4,sites=[[0,1]]}}]'"));
    assert!(told.contains("no pool covers"), "{told}");
    desk.fails(&format!("{pools} --out long --set process.tau=50"), 1, "process.tau");
}

#[test]
fn drives_are_exported_within_the_devices_range() {
    let desk = Desk::new();
    desk.ok("export optimum.safetensors --out ideal.csv");
    desk.ok("train mixture --out run --set device.range=2 --set train.steps=100");
    desk.ok("export run --out drive.csv");
    let highest = |file: &str| {
        let text = desk.text(file);
        let values = text.lines().skip(1).flat_map(|line| line.split(',').skip(1));
        values.map(|value| value.parse::<f32>().unwrap()).fold(0.0, f32::max)
    };
    assert!(highest("ideal.csv") > 4.0 && highest("drive.csv") <= 4.0);
}

#[test]
#[cfg(target_os = "linux")]
fn what_would_not_fit_under_a_memory_cap_is_refused() {
    use std::io::Write;
    let desk = Desk::new();
    let capped = |arguments: &str| {
        let script = format!("ulimit -v 2000000; exec oscillon {arguments} --threads 1");
        failed(desk.program("sh").args(["-c", &script]).output().unwrap(), 1, "memory");
    };
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let block = "1,2,3,4,5,6,7,8\n".repeat(1 << 16);
    (0..200).for_each(|_| packed.write_all(block.as_bytes()).unwrap());
    desk.write("short.csv.gz", packed.finish().unwrap());
    capped("train table --data short.csv.gz --out short");
    let groups = vec!["{units=60000}"; 21].join(",");
    capped(&format!(
        "train mixture --out many --set train.estimator=denoising --set process.earliest=0.02 --set 'pools.groups=[{groups}]'"
    ));
}
