//! `--from` takes the whole model, and limits do not make training diverge.

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::*;

const POOLS: &str = "mixture --set network.topology=none --set train.estimator=denoising --set process.earliest=0.02 --set 'pools.groups=[{units=6}]' --set train.batch=64 --set train.rate=0.03";
const FROZEN: &str = "--set train.steps=1 --set train.rate=1e-9";

impl Desk {
    /// Clusters of width 0.1 at (−1, 10) and at (1, 14), with this share in the first.
    fn write_clusters(&self, name: &str, rows: usize, share: f64, is_swapped: bool) {
        let mut rng = rand::rngs::Xoshiro256PlusPlus::seed_from_u64(rows as u64);
        let mut text = if is_swapped { "b,a\n" } else { "a,b\n" }.to_owned();
        for _ in 0..rows {
            let side = if rng.random_bool(share) { -1.0 } else { 1.0 };
            let [a, b] = [side, 12.0 + 2.0 * side]
                .map(|centre: f64| centre + 0.1 * rng.sample::<f64, _>(StandardNormal));
            text +=
                &if is_swapped { format!("{b:.4},{a:.4}\n") } else { format!("{a:.4},{b:.4}\n") };
        }
        self.write(name, text);
    }

    fn thousand(&self, arguments: &str) -> Vec<Vec<f32>> {
        self.ok(&format!("sample {arguments} -n 1000 --out x.npy"));
        self.rows("x.npy")
    }

    /// The shares of the samples that lie near each cluster.
    fn shares(&self, model: &str) -> [f64; 2] {
        let rows = self.thousand(model);
        let near = |side: f32| {
            rows.iter().filter(|x| (x[0] - side).hypot(x[1] - 12.0 - 2.0 * side) < 0.5).count()
        };
        [-1.0, 1.0].map(|side| near(side) as f64 / 1000.0)
    }
}

#[test]
fn a_start_keeps_its_read_out_and_its_pools_under_new_data() {
    let desk = Desk::new();
    desk.write_clusters("even.csv", 300, 0.35, false);
    desk.ok("train points --data even.csv --set train.steps=300 --out even");
    desk.write_clusters("uneven.csv", 200, 0.9, true);
    let train = "train points --data uneven.csv --from even --set pools.wire_rate=0 --set train.steps=400 --set data.holdout=20 --out uneven --resume";
    assert!(!desk.told(train).contains("read-out"));
    let [left, right] = desk.shares("uneven");
    assert!(left > 0.78 && left + right > 0.97, "{left} {right}");
    // The model has its start's order of columns, and the run's own file has another.
    let rows = desk.text("uneven.csv");
    let held_out = Vec::from_iter(rows.lines().skip(181)).join("\n");
    desk.write("held.csv", format!("b,a\n{held_out}\n"));
    assert_eq!(desk.ok("likelihood uneven"), desk.ok("likelihood uneven --data held.csv"));
    let column = &desk.json("eval uneven -n 500")["columns"][0];
    assert_eq!(column["name"], "a");
    within(&column["data_mean"], -1.1..=0.0);
    let whole = desk.read("uneven/protocol.safetensors");
    for lost in ["protocol.safetensors", "checkpoints/pools-0003.bpk"] {
        std::fs::remove_file(desk.path("uneven").join(lost)).unwrap();
    }
    desk.ok(&train.replace("--from even", ""));
    assert!(whole == desk.read("uneven/protocol.safetensors"));

    desk.write(
        "far.csv",
        format!("a,b\n{}", String::from_iter((0..99).map(|row| format!("{row}00,12\n")))),
    );
    let told = desk.told(&format!("train points --data far.csv --from even {FROZEN} --out far"));
    assert!(told.contains("read-out is for data of another size in `a`"), "{told}");
}

#[test]
fn a_read_out_that_cannot_make_the_data_is_fitted_anew() {
    let desk = Desk::new();
    let plain = "table --set data.readout=plain --set network.modes=1 --set process.slices=4 --set train.steps=20";
    for (latent, rows, mean) in [
        (0, [|x: f32| [x, 5.0], |x| [x, 7.0]], 7.0),
        (1, [|x: f32| [x, x], |x| [x + 2.0, x - 2.0]], -2.0),
    ] {
        for (name, row) in ["old.csv", "new.csv"].into_iter().zip(rows) {
            let cells = (0..200).map(|at| row((at as f32).sin()));
            desk.write(name, String::from_iter(cells.map(|[a, b]| format!("{a},{b}\n"))));
        }
        let train = format!("train {plain} --set network.latent={latent}");
        desk.ok(&format!("{train} --data old.csv --out old{latent}"));
        let told =
            desk.told(&format!("{train} --data new.csv --from old{latent} --out new{latent}"));
        assert!(told.contains("read-out cannot make the values"), "{told}");
        let sum: f32 = desk.thousand(&format!("new{latent}")).iter().map(|x| x[1]).sum();
        assert!((sum / 1000.0 - mean).abs() < 0.3, "{sum}");
    }
}

#[test]
fn a_fitted_or_a_latent_read_out_is_kept_too() {
    let desk = Desk::new();
    desk.write_clusters("even.csv", 2000, 0.35, false);
    desk.write_clusters("uneven.csv", 300, 0.9, true);
    for (run, flags) in
        [("fitted", ""), ("latent", "--set data.readout=plain --set network.latent=2")]
    {
        let train = format!("train table {flags} --set network.modes=1 --set process.slices=6");
        desk.ok(&format!("{train} --data even.csv --set train.steps=30 --out {run}"));
        let told =
            desk.told(&format!("{train} --data uneven.csv --from {run} {FROZEN} --out {run}-on"));
        assert!(!told.contains("fitted anew"), "{told}");
        let [before, after] =
            [run, &format!("{run}-on")].map(|model| desk.thousand(model).concat());
        let same = before.iter().zip(&after).filter(|(a, b)| (*a - *b).abs() < 0.01).count();
        assert!(same > 1980, "{run}: {same}");
    }
    desk.write(
        "wider.csv",
        format!("a,b\n{}", String::from_iter((0..99).map(|row| format!("{row}.5,12.1{row}\n")))),
    );
    let told = desk.told(&format!(
        "train table --set network.modes=1 --data wider.csv --from fitted {FROZEN} --out wider"
    ));
    assert!(told.contains("% of the values of `a`"), "{told}");
}

#[test]
fn a_start_is_converted_to_another_temperature_or_refused_by_name() {
    let desk = Desk::new();
    let fine = "--set process.slices=40 --set process.spacing=2";
    for (run, config) in [("pairs", "mixture --set train.rule=exact"), ("pools", POOLS)] {
        desk.ok(&format!("train {config} {fine} --out {run}"));
        let ks = desk.ks(run).as_f64().unwrap() + 0.01;
        for kt in [0.03, 0.3] {
            let config = config.replace("exact", "force-matching");
            desk.ok(&format!(
                "train {config} {fine} --from {run} {FROZEN} --set process.kT={kt} --out {run}{kt}"
            ));
            within(&desk.ks(&format!("{run}{kt}")), 0.0..=ks);
        }
    }
    desk.fails(
        &format!("train {POOLS} --from pools --set pools.thermal=true --out thermal"),
        1,
        "they are analogue",
    );
    let wall = r#"--set 'terms.wall={on="oscillators",energy="h*softplus(x)"}'"#;
    desk.ok(&format!("train mixture {SHORT} {wall} --out wall"));
    desk.fails(
        &format!("train mixture {wall} --from wall --set process.kT=0.2 --out warm"),
        1,
        "term `wall` cannot be converted",
    );
}

#[test]
fn a_start_of_pools_keeps_its_loss_at_other_times_and_its_way_of_fitting() {
    let desk = Desk::new();
    let train = format!("train {POOLS} --set network.topology=complete --set knobs.kappa.lines=1");
    desk.ok(&format!("{train} --set process.slices=5 --set train.steps=200 --out few"));
    desk.ok(&format!("{train} --set process.slices=7 --set train.steps=200 --out cold"));
    desk.ok(&format!("{train} --set process.slices=7 --from few {FROZEN} --out warm"));
    let [warm, cold] = ["warm/pools.csv", "cold/pools.csv"].map(|log| desk.last_loss(log));
    assert!(warm < 1.25 * cold, "{warm} {cold}");

    let train = format!("train {POOLS} --set network.topology=complete --set process.slices=4");
    desk.ok(&format!("{train} --set train.steps=30 --set pools.coupling_steps=20 --out staged"));
    let again = format!("{train} --from staged {FROZEN} --out again --resume");
    assert!(!desk.told(&again).contains("left out"));
    desk.ok(&again);
    desk.assert_alike(["again", "staged"], &["alpha", "beta", "chi"], 1e-4);
}

#[test]
fn a_knob_with_no_rate_keeps_its_start() {
    let desk = Desk::new();
    desk.ok(&format!("train mixture {SHORT} --out start"));
    let scaled = "--set process.earliest=0.02 --set train.rescale=true --set train.confinement=5";
    for (index, flags) in
        ["--from start", scaled, "--from start --set knobs.alpha.lines=1"].into_iter().enumerate()
    {
        let held = "--set 'knobs.beta={start=3,rate=0}' --set 'knobs.gamma={start=0.25,rate=0}'";
        desk.ok(&format!("train mixture {SHORT} {held} {flags} --out run{index}"));
        for (name, start) in [("beta", 3.0), ("gamma", 0.25)] {
            assert_eq!(desk.knob(&format!("run{index}"), name), [start; 8], "{flags}");
        }
    }
    let told = desk
        .told(&format!("train mixture {SHORT} --from start --set knobs.beta.start=3 --out moved"));
    assert!(told.contains("knobs.beta.start has no effect"), "{told}");
}

#[test]
fn limits_on_the_trap_do_not_make_pools_diverge_and_a_bad_fit_names_them() {
    let desk = Desk::new();
    desk.write_clusters("data.csv", 400, 0.5, false);
    for (run, limit) in [("slew", "slew=1000"), ("slow", "slew=30"), ("max", "max=20")] {
        desk.ok(&format!("train points --data data.csv --set train.steps=300 --set knobs.alpha.{limit} --out {run}"));
        let sizes = desk.thousand(&format!("{run} --steps 4000")).into_iter().map(|x| x[0].abs());
        let size = sizes.sum::<f32>() / 1000.0;
        assert!((size - 1.0).abs() < 0.1, "{limit}: {size}");
    }
    let told = desk.told(&format!(
        "train {POOLS} --set train.steps=100 --set knobs.f_ext.min=50 --out tilted"
    ));
    assert!(told.contains("loosen knobs.f_ext.min"), "{told}");
    let told =
        desk.told(&format!("train mixture {SHORT} --set device.ranges.alpha=0.5 --out narrow"));
    assert!(told.contains("device.ranges, which may spoil the samples: alpha"), "{told}");
}

#[test]
fn work_that_would_never_end_or_fit_is_refused_at_once() {
    let desk = Desk::new();
    let hops = "--set pools.thermal=true --set device.hop_rate=1e6 --set device.clamp_time=1000 --set pools.nudge=0.4";
    desk.fails(&format!("train {POOLS} {hops} --out run"), 1, "device.clamp_time");
    #[cfg(target_os = "linux")]
    for batch in [60_000, 1_048_576] {
        let train = format!(
            "oscillon train mixture --out run --set knobs.alpha.lines=1 --set train.batch={batch} --set process.slices=40"
        );
        let limited =
            desk.program("sh").args(["-c", &format!("ulimit -v 700000; {train}")]).output();
        failed(limited.unwrap(), 1, "a batch at every slice");
    }
    assert!(!desk.path("run").exists());
}
