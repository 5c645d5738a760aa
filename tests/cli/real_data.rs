//! Tables and pictures as people have them.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::*;

/// The kind sets the weight, and the weight the price. A tenth of the prices is missing.
fn orders() -> String {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    let row = |index: usize| {
        let (kind, usual) = [("=crate", 50.0), ("bag, small", 2.0), ("bag, small", 2.0)][index % 3];
        let weight: f64 = usual * (0.2 * rng.sample::<f64, _>(StandardNormal)).exp();
        let price = format!("{:.2}", weight * rng.random_range(2.9..3.1));
        let price = if rng.random_bool(0.1) { "n/a" } else { &price };
        let (day, clock) = (rng.random_range(1..=28), 1_700_000_000 + rng.random_range(0..40));
        format!("A-{index},\"{kind}\",{weight:.1},{price},{day:02}.03.2024,{clock}\n")
    };
    format!("order,kind,weight,price,day,clock\n{}", (0..600).map(row).collect::<String>())
}

fn records(desk: &Desk, name: &str) -> Vec<csv::StringRecord> {
    csv::Reader::from_path(desk.path(name)).unwrap().into_records().map(Result::unwrap).collect()
}

#[test]
fn a_mixed_table_comes_back_with_its_types_and_its_relations() {
    let desk = Desk::new();
    desk.write("data.csv", orders());
    let train = desk.command("train table --data data.csv --out run").output().unwrap();
    failed(train.clone(), 0, "column 1 (order) is left out");
    failed(train, 0, "01.03.2024 to 28.03.2024");
    desk.ok("sample run -n 2000 --out made.csv");
    assert!(desk.text("made.csv").starts_with("kind,weight,price,day,clock\n"));
    let rows = records(&desk, "made.csv");
    let share = |test: &dyn Fn(&csv::StringRecord) -> bool| {
        Value::from(rows.iter().filter(|row| test(row)).count() as f64 / 2000.0)
    };
    let number = |cell: &str| cell.parse::<f64>().unwrap_or(f64::NAN);
    within(&share(&|row| &row[0] == "'=crate"), 0.29..=0.38);
    within(&share(&|row| (&row[0] == "bag, small") == (number(&row[1]) < 10.0)), 0.93..=1.0);
    within(&share(&|row| row[2].is_empty()), 0.06..=0.14);
    within(&share(&|row| (2.5..3.5).contains(&(number(&row[2]) / number(&row[1])))), 0.75..=1.0);
    within(&share(&|row| row[3].ends_with(".03.2024") && row[3].len() == 10), 1.0..=1.0);
    within(&share(&|row| (1.7e9..1.7e9 + 20.0).contains(&number(&row[4]))), 0.44..=0.56);

    desk.ok("sample run -n 50 --out made.npy");
    let values: Vec<f64> =
        npyz::NpyFile::new(&desk.read("made.npy")[..]).unwrap().into_vec().unwrap();
    assert!(values.chunks(5).any(|row| row[4] % 2.0 == 1.0));

    desk.write("given.csv", "kind,weight,price,day,clock\n=crate,,,05.03.2024,\n");
    desk.write("mask.csv", "1,0,0,1,0\n");
    desk.ok("sample run -n 40 --given given.csv --mask mask.csv --out crates.csv");
    let crates = records(&desk, "crates.csv");
    assert!(
        crates.iter().all(|row| &row[3] == "05.03.2024")
            && crates.iter().filter(|row| number(&row[1]) > 10.0).count() >= 36
    );

    let report = desk.json("eval run -n 2000 --plot both.png");
    within(&report["shapes"], 0.94..=1.0);
    within(&report["baselines"]["gaussian_mixture"]["pairs"], 0.85..=1.0);
    assert!(image::open(desk.path("both.png")).unwrap().width() > 1000);
}

#[test]
fn the_label_comes_back_in_its_place() {
    let desk = Desk::new();
    desk.write("data.csv", orders());
    desk.ok("train table --data data.csv --out run --set data.label=kind --set data.types.day=skip --set train.steps=100");
    desk.ok("sample run -n 300 --out all.csv");
    assert!(desk.text("all.csv").starts_with("kind,weight,price,clock\n"));
    let fitting = |row: &&csv::StringRecord| {
        (&row[0] == "bag, small") == (row[1].parse::<f64>().unwrap() < 10.0)
    };
    assert!(records(&desk, "all.csv").iter().filter(fitting).count() >= 280);
    desk.ok("sample run -n 50 --class 'bag, small' --out bags.csv");
    assert!(records(&desk, "bags.csv").iter().all(|row| &row[0] == "bag, small"));
}

#[test]
fn eval_tells_a_strong_relation_from_none() {
    let desk = Desk::new();
    for (name, rho) in [("related.csv", 0.9_f64), ("unrelated.csv", 0.01)] {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let row = |_| {
            let [a, b] = [(); 2].map(|()| rng.sample::<f64, _>(StandardNormal));
            format!("{a:.3},{:.3}\n", rho * a + (1.0 - rho * rho).sqrt() * b)
        };
        desk.write(name, format!("a,b\n{}", (0..1500).map(row).collect::<String>()));
    }
    desk.ok("train table --data related.csv --out run --set data.holdout=500");
    let [right, wrong] = ["related", "unrelated"]
        .map(|name| desk.json(&format!("eval run -n 2000 --data {name}.csv")));
    within(&right["detection"], 0.42..=0.58);
    within(&right["column_pairs"][0]["correlation"], 0.85..=0.92);
    within(&right["pairs"], 0.9..=1.0);
    within(&wrong["shapes"], 0.9..=1.0);
    within(&wrong["detection"], 0.7..=1.0);
    within(&wrong["pairs"], 0.5..=0.72);
}

#[test]
fn a_workbook_a_parquet_file_and_a_packed_csv_give_the_same_samples() {
    let desk = Desk::new();
    // One table, saved by pandas in three ways.
    let samples = ["csv.gz", "xlsx", "parquet"].map(|kind| {
        let data = repository(&format!("tests/fixtures/tables/visits.{kind}"));
        desk.ok(&format!("train table --data '{}' --out {kind} {SHORT}", data.display()));
        desk.ok(&format!("sample {kind} -n 30 --out made.csv"));
        desk.text("made.csv").to_lowercase()
    });
    assert!(
        samples[0].starts_with("ward,arrived,age,dose,insured\n") && samples[0].contains(",2024-"),
        "{}",
        samples[0]
    );
    assert_eq!([&samples[1], &samples[2]], [&samples[0]; 2]);
}

#[test]
fn a_stored_table_model_gives_the_same_rows() {
    let (desk, folder) = (Desk::new(), repository("tests/fixtures/format-4"));
    desk.ok(&format!(
        "sample '{}' -n 40 --steps 400 --out now.csv",
        folder.join("visits.safetensors").display()
    ));
    let (now, then) =
        (desk.text("now.csv"), std::fs::read_to_string(folder.join("samples.csv")).unwrap());
    // Other processors round differently, which may tip a cell.
    assert!(now.lines().zip(then.lines()).filter(|(a, b)| a == b).count() >= 36, "{now}");
}

#[test]
fn a_table_run_from_before_the_fitted_read_out_resumes_under_its_own_command() {
    let desk = Desk::new();
    desk.write("data.csv", "a,b\n1.5,2\n3,4.5\n2,2\n");
    let train = format!("train table --data data.csv --out run {SHORT}");
    desk.ok(&format!("{train} --set data.readout=plain"));
    desk.fails(&format!("{train} --resume"), 1, "`data.readout` was");
    let first = desk.read("run/protocol.safetensors");
    std::fs::remove_file(desk.path("run/protocol.safetensors")).unwrap();
    desk.write(
        "run/config.toml",
        desk.text("run/config.toml").replace("readout = \"plain\"\n", ""),
    );
    desk.ok(&format!("{train} --resume"));
    assert!(desk.read("run/protocol.safetensors") == first);
}

#[test]
fn colour_pictures_keep_their_shape_and_are_no_negatives() {
    let desk = Desk::new();
    for (class, colour) in [("red", [220, 20, 20]), ("blue", [20, 20, 220])] {
        std::fs::create_dir_all(desk.path(&format!("flags/{class}"))).unwrap();
        for index in 0..6 {
            let flag = image::RgbImage::from_fn(12, 8, |x, _| {
                image::Rgb(if x < 6 { colour } else { [240 + index; 3] })
            });
            flag.save(desk.path(&format!("flags/{class}/{index}.bmp"))).unwrap();
        }
    }
    for (run, more) in [
        ("modes", ""),
        (
            "pools",
            "--set 'pools.groups=[{units=4},{size=2,units=4,parent=0}]' --set network.topology=none",
        ),
    ] {
        desk.ok(&format!(
            "train images --data flags --out {run} --set data.side=6 --set train.steps=150 {more}"
        ));
        assert_eq!(
            desk.json(&format!("inspect {run}"))["image_shape"],
            serde_json::json!([4, 6, 3])
        );
        desk.ok(&format!("sample {run} -n 1 --class red --out red.png"));
        let sheet = image::open(desk.path("red.png")).unwrap().into_rgb8();
        let [left, right] = [10, 45].map(|x| sheet.get_pixel(x, 15).0);
        assert!(
            sheet.dimensions() == (52, 36) && left[0] > 170 && left[2] < 80 && right[2] > 190,
            "{run}: {left:?} {right:?}"
        );
    }
}
