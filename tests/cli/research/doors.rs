//! Every command that reads rows takes what `train` took.

use std::f64::consts::TAU;

use npyz::WriterBuilder;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::*;

/// Fits a Gaussian in a fraction of a second.
const GAUSSIAN: &str = "table --set network.modes=1 --set train.steps=150 --set process.slices=12";
const PLAIN: &str = "--set data.readout=plain";

fn normals(count: usize, seed: u64) -> Vec<f64> {
    let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(seed);
    (0..count).map(|_| rng.sample(StandardNormal)).collect()
}

impl Desk {
    fn write_npy(&self, name: &str, shape: &[u64], values: impl IntoIterator<Item = f64>) {
        let file = std::fs::File::create(self.path(name)).unwrap();
        let options = npyz::WriteOptions::new().default_dtype().shape(shape);
        let mut npy = options.writer(file).begin_nd().unwrap();
        npy.extend(values).unwrap();
        npy.finish().unwrap();
    }

    fn doubles(&self, name: &str) -> Vec<f64> {
        npyz::NpyFile::new(&self.read(name)[..]).unwrap().into_vec().unwrap()
    }

    fn mean_log(&self, arguments: &str) -> f64 {
        self.ok(&format!("likelihood {arguments} --out logs.npy"));
        mean(self.doubles("logs.npy"))
    }

    #[track_caller]
    pub(crate) fn says(&self, arguments: &str, expected: &str) {
        self.fails(arguments, 0, expected);
    }
}

fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let values = Vec::from_iter(values);
    values.iter().sum::<f64>() / values.len() as f64
}

#[track_caller]
fn near(value: f64, wanted: f64, tolerance: f64) {
    assert!((value - wanted).abs() <= tolerance, "{value} is not within {tolerance} of {wanted}");
}

/// The mean log-density of a standard normal variable.
fn normal_log() -> f64 {
    -0.5 * (TAU.ln() + 1.0)
}

#[test]
fn every_door_works_at_any_scale_and_offset() {
    for (centre, size) in [(1e7, 0.1), (-3e15, 400.0), (0.0, 1e-60), (5e200, 1e199)] {
        let desk = Desk::new();
        let scaled = |(at, z): (usize, f64)| if at % 2 == 0 { centre + size * z } else { z };
        desk.write_npy(
            "data.npy",
            &[1000, 2],
            normals(2000, 0).into_iter().enumerate().map(scaled),
        );
        desk.ok(&format!("train {GAUSSIAN} {PLAIN} --data data.npy --out run"));
        desk.ok("export run --out model.safetensors");
        let standard = |name: &str| {
            Vec::from_iter(desk.doubles(name).iter().step_by(2).map(|x| (x - centre) / size))
        };
        desk.ok("sample model.safetensors -n 2000 --out x.npy");
        near(mean(standard("x.npy")), 0.0, 0.15);
        near(mean(standard("x.npy").iter().map(|z| z * z)), 1.0, 0.2);
        desk.ok("sample model.safetensors -n 2000 --out x.csv");
        let first = desk.text("x.csv").split(',').next().unwrap().parse::<f64>().unwrap();
        assert_eq!(first, desk.doubles("x.npy")[0]);
        near(desk.mean_log("run --data data.npy"), 2.0 * normal_log() - size.ln(), 0.15);
        near(
            desk.json("eval run -n 500")["columns"][0]["deviation"].as_f64().unwrap() / size,
            1.0,
            0.2,
        );

        desk.write_npy("row.npy", &[2], [centre + 1.25 * size, 0.0]);
        desk.write("mask.csv", "1,0");
        desk.ok("sample run -n 2 --given row.npy --mask mask.csv --out x.npy");
        assert_eq!(desk.doubles("x.npy")[0], centre + 1.25 * size);
        desk.write_npy("far.npy", &[2], [centre + 100.0 * size, 0.0]);
        desk.fails("sample run -n 2 --given far.npy --mask mask.csv --out x.npy", 1, "runs from");
    }
}

#[test]
fn a_flat_array_of_any_size_is_weighed_and_denoised() {
    for (centre, size) in [(0.0, 1e-19), (1e9, 0.5)] {
        let desk = Desk::new();
        desk.write_npy("flat.npy", &[1000], normals(1000, 1).iter().map(|z| centre + size * z));
        desk.ok(&format!("train {GAUSSIAN} {PLAIN} --data flat.npy --out run"));
        near(desk.mean_log("run --data flat.npy"), normal_log() - size.ln(), 0.1);
        desk.says("likelihood run", "no rows were held out");
        // With as much noise as signal, the clean value is expected halfway to the centre.
        desk.write_npy("two.npy", &[2], [centre + size, centre - size]);
        desk.ok(&format!("sample run --noisy two.npy --noise {size:e} --estimate --out x.csv"));
        for (line, wanted) in desk.text("x.csv").lines().zip([0.5, -0.5]) {
            near((line.parse::<f64>().unwrap() - centre) / size, wanted, 0.12);
        }
    }
}

#[test]
fn labels_and_columns_that_training_left_out_are_left_out_again() {
    let desk = Desk::new();
    let z = normals(1200, 2);
    // Two classes, far apart in `a`.
    let row = |at: usize| {
        let kind = at % 2;
        format!("{at},{},{},{}\n", z[2 * at] + 8.0 * kind as f64, ["p", "q"][kind], z[2 * at + 1])
    };
    let rows = String::from_iter((0..600).map(row));
    desk.write("named.csv", format!("id,a,kind,b\n{rows}"));
    desk.write("bare.csv", &rows);
    let few = String::from_iter((0..40).map(row));
    desk.write("few-named.csv", format!("id,a,kind,b\n{few}"));
    desk.write("few-bare.csv", &few);
    let exact = -0.5 * mean(z[..80].iter().map(|z| z * z)) * 2.0 - TAU.ln() - 2f64.ln();
    let by_name = "--set data.label=kind --set 'data.columns=[\"a\",\"b\"]'";
    for (run, data, keys) in [
        ("plain", "named.csv", &*format!("{PLAIN} {by_name}")),
        ("bare", "bare.csv", &format!("{PLAIN} --set data.label=3 --set data.columns=[2,4]")),
    ] {
        desk.ok(&format!("train table --set network.modes=2 {keys} --data {data} --out {run}"));
        near(desk.mean_log(&format!("{run} --data few-{data}")), exact, 0.25);
    }
    // A fitted table's quantiles favour its own rows, so it is held against one without the label.
    let fitted = |run: &str, keys: &str| {
        desk.ok(&format!("train table --set network.modes=2 {keys} --data named.csv --out {run}"));
        desk.mean_log(&format!("{run} --data few-named.csv"))
    };
    near(fitted("labelled", by_name), fitted("unlabelled", "--set data.columns=[2,4]"), 0.15);
    desk.ok("sample plain --noisy few-named.csv --noise 0.1 --estimate --out x.npy");
    near(desk.rows("x.npy")[1][1].into(), z[3], 0.1);
    desk.write("mask.csv", "0,1,0,0");
    desk.ok("sample plain -n 1 --given few-named.csv --mask mask.csv --out x.npy");
    near(desk.rows("x.npy")[0][0].into(), z[0], 1e-5);
    desk.write("misspelt.csv", "a,bb\n0,0\n");
    desk.fails("likelihood plain --data misspelt.csv", 1, "no column `bb`");
    desk.write("far.csv", "b,a\n0,500\n");
    desk.says("likelihood plain --data far.csv", "warning: the value 500 given for the column `a`");
    desk.fails("sample plain --noisy far.csv --noise 0.1 --out x.npy", 1, "the data runs from");
}

#[test]
fn pictures_are_read_as_in_training_or_their_range_is_named() {
    let desk = Desk::new();
    desk.ok("sample zeros-and-ones -n 3 --out x.npy");
    let ink = Vec::from_iter(desk.rows("x.npy").concat().iter().map(|&x| f64::from(x > 0.5)));
    desk.write_npy("ink.npy", &[3, 144], ink.clone());
    desk.write_npy("bytes.npy", &[3, 12, 12], ink.iter().map(|ink| 255.0 * ink));
    let noisy = "sample zeros-and-ones --noise 0.25 --estimate --out x.npy --noisy";
    desk.fails(&format!("{noisy} bytes.npy"), 1, "runs from 0 to 1");
    assert_eq!(
        desk.mean_log("zeros-and-ones --data bytes.npy"),
        desk.mean_log("zeros-and-ones --data ink.npy")
    );
    desk.ok("sample zeros-and-ones -n 3 --out folder/");
    desk.ok(&format!("{noisy} folder"));
    near(
        mean(
            desk.rows("x.npy")
                .concat()
                .iter()
                .zip(&ink)
                .map(|(&x, ink)| (f64::from(x) - ink).abs()),
        ),
        0.0,
        0.05,
    );
}

#[cfg(target_os = "linux")]
#[test]
fn a_folder_is_whole_or_absent_and_what_cannot_fit_is_refused() {
    let desk = Desk::new();
    let shell = |script: &str| desk.program("sh").args(["-c", script]).output().unwrap();
    let folder = "sample zeros-and-ones -n 3 --out made/";
    failed(shell(&format!("trap '' XFSZ; ulimit -f 0; oscillon {folder}")), 1, "cannot write");
    assert!(!desk.path("made").exists());
    // Without the trap, the limit kills the process.
    assert!(!shell(&format!("ulimit -f 0; oscillon {folder}")).status.success());
    desk.ok(folder);
    assert_eq!(desk.path("made").read_dir().unwrap().count(), 3);

    desk.write_npy("row.npy", &[2], [0.7, -0.7]);
    desk.write_npy("digit.npy", &[784], [0.0; 784]);
    let noisy = "sample two-gaussians --noisy row.npy --noise 0.1 --estimate -n 1000000000";
    let given = "sample digits -n 1 --given digit.npy --mask digit.npy --particles 65536";
    // Only this integrator lays out all of its steps at once.
    let long = "sample two-gaussians -n 1 --steps 10000000 --integrator exponential";
    for (limit, arguments, expected) in [
        ("-v", noisy, "would only repeat"),
        ("-v", given, "65536 particles needs"),
        ("-v", long, "steps needs"),
        ("-d", long, "steps needs"),
    ] {
        let script = format!("ulimit {limit} 700000; oscillon {arguments} --threads 2 --out x.npy");
        failed(shell(&script), 1, expected);
    }
}

#[test]
fn the_data_flag_of_eval_follows_the_overrides() {
    let desk = Desk::new();
    desk.ok("train mixture --set train.rule=exact --out run");
    desk.ok("sample run -n 500 --seed 5 --out own.csv");
    desk.write("far.csv", "9,9\n8,9\n9,7\n");
    let eval = "eval run -n 500 --set data.source=file --data own.csv";
    assert_eq!(desk.json(&format!("{eval} --set data.path=far.csv")), desk.json(eval));
}
