mod sources;

use npyz::WriterBuilder;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::*;

/// Two clusters, 30 % and 70 %, in columns whose scales differ by 10⁵, and a constant column.
fn measurements() -> Vec<[f32; 3]> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    let row = |index: usize| {
        let [a, b] = [(); 2].map(|()| if index % 10 < 3 { -1.0 } else { 1.0 } + 0.15 * rng.sample::<f32, _>(StandardNormal));
        [0.02 + 0.01 * a, 5000.0 + 1000.0 * b, 7.25]
    };
    (0..2000).map(row).collect()
}

fn as_csv(header: &str) -> String {
    measurements()
        .iter()
        .fold(format!("{header}\n"), |text, [a, b, c]| text + &format!("{a},{b},{c}\n"))
}

#[test]
fn a_table_trains_untuned_and_comes_back_in_its_units() {
    let desk = Desk::new();
    desk.write("data.csv", as_csv("strain,=load,constant"));
    desk.ok("train table --data data.csv --out run");
    desk.ok("sample run -n 4000 --out samples.npy");
    let rows = desk.rows("samples.npy");
    let share = |test: &dyn Fn(f32, f32) -> bool| {
        Value::from(
            rows.iter().filter(|x| test((x[0] - 0.02) / 0.01, (x[1] - 5000.0) / 1000.0)).count()
                as f64
                / 4000.0,
        )
    };
    within(&share(&|a, b| a < -0.4 && b < -0.4), 0.27..=0.33);
    within(&share(&|a, b| a > 0.4 && b > 0.4), 0.67..=0.73);
    within(&share(&|a, b| a.abs() < 0.3 || b.abs() < 0.3), 0.0..=0.002);
    assert!(rows.iter().all(|x| x[2] == 7.25));
    for column in &desk.json("eval run")["columns"].as_array().unwrap()[..2] {
        within(&column["ks"], 0.0..=0.05);
    }
    desk.ok("sample run -n 1 --out samples.csv");
    assert!(desk.text("samples.csv").starts_with("strain,'=load,constant\n"));
}

#[test]
fn csv_in_any_form_and_npy_give_the_same_samples() {
    let desk = Desk::new();
    let clean = as_csv("a,b,c");
    let european = format!(
        "\u{feff}Messung\r\n\r\n{};;\r\n",
        clean.replace(',', ";").replace('.', ",").replace('\n', "\r\n")
    );
    desk.write("clean.csv", clean);
    desk.write(
        "european.csv",
        european.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>(),
    );
    let mut array = Vec::new();
    let options = npyz::WriteOptions::<f32>::new().default_dtype().shape(&[2000, 3]);
    let mut npy = options.writer(&mut array).begin_nd().unwrap();
    npy.extend(measurements().concat()).and_then(|()| npy.finish()).unwrap();
    desk.write("array.npy", array);
    let samples = ["clean.csv", "european.csv", "array.npy"].map(|file| {
        desk.ok(&format!("train table --data {file} --out {file}.run --set train.steps=20"));
        desk.ok(&format!("sample {file}.run -n 50 --out samples.npy"));
        desk.rows("samples.npy")
    });
    assert!(samples[0] == samples[1] && samples[0] == samples[2]);
    desk.write("clean.csv", as_csv("a,b,c") + "1,2,3\n");
    desk.fails(
        "train table --data clean.csv --out clean.csv.run --set train.steps=20 --resume",
        1,
        "the data",
    );
}

#[test]
fn labels_edge_lists_and_known_values_work_together() {
    let desk = Desk::new();
    let labelled = measurements()
        .into_iter()
        .map(|[a, b, c]| format!("{a},{b},{c},{}\n", if a < 0.02 { "low" } else { "high" }));
    desk.write("data.csv", format!("a,b,c,kind\n{}", labelled.collect::<String>()));
    desk.write("edges.csv", "from,to\n1,0\n");
    desk.fails(
        "train table --data data.csv --out run --set data.readout=plain",
        1,
        "line 2, column 4 (kind)",
    );
    desk.ok("train table --data data.csv --out run --set data.label=kind --set network.topology=edges --set network.edges_file=edges.csv --set train.steps=100");
    assert_eq!(desk.json("inspect run")["couplings"], 1);
    desk.ok("sample run -n 200 --class low --out low.npy");
    assert!(desk.rows("low.npy").iter().all(|x| x[1] < 5000.0));
    desk.write("given.csv", "0.01,0,0\n0.03,0,0\n");
    desk.write("mask.csv", "1,0,0\n");
    desk.ok("sample run -n 100 --given given.csv --mask mask.csv --out completed.npy");
    assert!(
        desk.rows("completed.npy")
            .iter()
            .enumerate()
            .all(|(index, x)| (x[1] < 5000.0) == (index % 2 == 0))
    );
}
