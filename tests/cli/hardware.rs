//! A user's own terms, limits, lines, mass and lag, from the command.

mod stored;
mod together;

use std::collections::BTreeMap;

use super::*;

const TANH: &str = r#"--set 'terms.spring={on="couplings",energy="g*log(cosh(3*(x-y)))"}'"#;
const POOLS: &str = "mixture --set network.topology=none --set train.estimator=denoising --set process.earliest=0.02 --set 'pools.groups=[{units=6}]' --set train.batch=64";

impl Desk {
    /// The mixture's largest KS distance.
    pub(crate) fn ks(&self, arguments: &str) -> Value {
        let report = self.json(&format!("eval {arguments}"));
        report["ks"].as_array().unwrap().iter().filter_map(Value::as_f64).reduce(f64::max).into()
    }

    pub(crate) fn columns(&self, name: &str) -> BTreeMap<String, Vec<f64>> {
        let text = self.text(name);
        let rows = Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split(','))));
        let column = |(index, name): (usize, &&str)| {
            (name.to_string(), rows[1..].iter().map(|row| row[index].parse().unwrap()).collect())
        };
        rows[0].iter().enumerate().map(column).collect()
    }
}

#[track_caller]
fn assert_limits(drive: &BTreeMap<String, Vec<f64>>, prefix: &str, [min, max, slew]: [f64; 3]) {
    let own = Vec::from_iter(drive.iter().filter(|(name, _)| name.starts_with(prefix)));
    assert!(!own.is_empty());
    for (name, values) in own {
        assert!(values.iter().all(|value| (min..=max).contains(value)), "{name}: {values:?}");
        for (ends, times) in values.windows(2).zip(drive["time"].windows(2)) {
            assert!((ends[1] - ends[0]).abs() <= slew * (times[1] - times[0]), "{name}: {ends:?}");
        }
    }
}

#[test]
fn the_mixture_is_learned_with_positive_springs_and_with_a_tanh_alone() {
    let desk = Desk::new();
    let told =
        desk.told("train mixture --out positive --set knobs.kappa.min=0 --set knobs.lambda.min=0");
    assert!(told.contains("is at its min of 0 for a time of"), "{told}");
    within(&desk.ks("positive"), 0.0..=0.085);
    let absent = ["beta", "gamma", "lambda", "chi", "omega"]
        .map(|name| format!("--set knobs.{name}.absent=true"));
    desk.ok(&format!("train mixture --out tanh {TANH} {}", absent.join(" ")));
    desk.ok("export tanh --out alone.safetensors");
    within(&desk.ks("alone.safetensors"), 0.0..=0.12);
    desk.ok("verify alone.safetensors");
    desk.ok("export tanh --out drive.csv");
    assert!(
        desk.text("drive.csv")
            .starts_with("time,alpha_0,alpha_1,f_ext_0,f_ext_1,kappa_0_1,g_0_1\n")
    );
}

#[test]
fn limits_hold_in_the_drives_by_every_rule_with_modes_and_with_pools() {
    let desk = Desk::new();
    let limits = "--set 'knobs.alpha={min=1.4,max=2.1,slew=0.1}' --set process.duration=7";
    let mixture = |more: &str| format!("mixture {SHORT} {more}");
    let runs = [
        mixture(TANH),
        mixture(&format!("{TANH} --set train.rule=cd1")),
        mixture(&format!("{TANH} --set train.rule=autodiff")),
        mixture("--set train.rule=exact"),
        mixture("--set network.modes=2"),
        mixture("--set knobs.kappa.lines=0"),
        format!("{POOLS} --set train.steps=30"),
    ];
    for (index, run) in runs.iter().enumerate() {
        desk.ok(&format!("train {run} {limits} --out run{index}"));
        desk.ok(&format!("export run{index} --out drive.csv --mode 0"));
        assert_limits(&desk.columns("drive.csv"), "alpha", [1.4, 2.1, 0.1]);
        assert!(
            !desk.json(&format!("inspect run{index}"))["at_limits"].as_array().unwrap().is_empty()
        );
    }
    desk.fails("export run0 --out drive.csv --duration 1", 1, "beyond its");
    assert!(desk.told("sample run0 -n 1 --out x.npy --duration 1").contains("beyond its"));
}

#[test]
fn the_exported_lines_and_their_mix_keep_the_limits_and_give_the_knobs() {
    let desk = Desk::new();
    let knobs = "--set 'knobs.kappa={lines=2,min=0,max=3}' --set 'knobs.alpha={lines=2,min=-4,max=4,slew=2}' --set knobs.gamma.lines=2 --set knobs.f_ext.lines=0";
    desk.ok(&format!("train mixture --out run --set 'data.means=[[1,0,-1,0],[0,1,1,-1]]' --set train.steps=40 --set process.slices=6 {knobs}"));
    assert_eq!(desk.json("inspect run")["drive_lines"], 6 + 4 + 3 * 6);
    desk.ok("export run --out drive.csv --rate 1");
    let (lines, mut knobs) = (desk.columns("drive.csv"), BTreeMap::<String, Vec<f64>>::new());
    for row in desk.text("drive.mix.csv").lines().skip(1) {
        let [knob, line, weight] = Vec::from_iter(row.split(','))[..] else { panic!("{row}") };
        for (tick, sum) in knobs.entry(knob.into()).or_insert(vec![0.0; 6]).iter_mut().enumerate() {
            *sum += weight.parse::<f64>().unwrap()
                * if line == "constant" { 1.0 } else { lines[line][tick] };
        }
    }
    knobs.insert("time".into(), lines["time"].clone());
    assert_limits(&knobs, "kappa", [-1e-5, 3.0001, f64::INFINITY]);
    assert_limits(&knobs, "alpha", [-4.0001, 4.0001, 2.0]);
    let protocol = oscillon::Protocol::load(desk.path("run")).unwrap();
    for (name, label, bare) in [
        ("alpha", "alpha_0", 1.0),
        ("kappa", "kappa_0_1", 0.0),
        ("gamma", "gamma_0", 0.0),
        ("f_ext", "f_ext_0", 0.0),
    ] {
        for (slice, mixed) in protocol.slices().iter().rev().zip(&knobs[label]) {
            let own = slice.values()[name].clone().narrow(0, 0, 1).into_scalar::<f32>();
            assert!((2.0 * f64::from(own) - bare - mixed).abs() < 1e-4, "{name}: {own}, {mixed}");
        }
    }
}

#[test]
fn the_advised_duration_cures_mass_and_leading_drives_cure_lag() {
    let desk = Desk::new();
    desk.ok("train mixture --out run");
    let told = desk.told("sample run -n 1 --out x.npy --set device.mass=1");
    assert!(told.contains("A duration of 80 would do"), "{told}");
    let ks = |flags: &str| desk.ks(&format!("run {flags}"));
    within(&ks("--set device.mass=1"), 0.3..=0.45);
    within(&ks("--set device.mass=1 --duration 80"), 0.0..=0.06);
    within(&ks("--set device.lag=0.3 --set device.compensate_lag=false"), 0.2..=0.3);
    within(&ks("--set device.lag=0.3"), 0.0..=0.07);
}

#[test]
fn a_warm_start_adapts_to_a_chip_in_a_fifth_of_the_steps_and_resumes() {
    let desk = Desk::new();
    let adapt = "train mixture --out chip --set device.gain_mismatch=0.2 --set train.steps=120";
    desk.ok("train mixture --out ideal");
    desk.ok(&format!("{adapt} --from ideal"));
    within(&desk.ks("chip"), 0.0..=0.075);
    // At this rate, only a start that is near already gets there.
    let gentle = format!("{adapt} --set train.rate=0.015");
    desk.ok(&gentle.replace("--out chip", "--out warm --from ideal"));
    desk.ok(&gentle.replace("--out chip", "--out cold"));
    within(&desk.ks("warm"), 0.0..=0.1);
    within(&desk.ks("cold"), 0.11..=1.0);
    let whole = desk.read("chip/protocol.safetensors");
    for lost in ["protocol.safetensors", "checkpoints/slice-0012.bpk"] {
        std::fs::remove_file(desk.path("chip").join(lost)).unwrap();
    }
    desk.fails(
        &format!("{adapt} --resume --from optimum.safetensors"),
        1,
        "not the one that it began with",
    );
    desk.ok(&format!("{adapt} --resume"));
    assert!(whole == desk.read("chip/protocol.safetensors"));
    desk.fails("train mixture --out other --from digits", 1, "784 oscillators");
}

#[test]
fn pools_go_on_from_where_they_were_even_if_unfinished() {
    let desk = Desk::new();
    let mut child = desk.spawn(&format!("train {POOLS} --out run --set train.steps=1000000"));
    desk.wait_for("run/pools.csv");
    child.kill().and_then(|()| child.wait()).unwrap();
    assert!(desk.told("sample run -n 4 --out x.npy").contains("last checkpoint"));
    desk.ok("export run --out early.safetensors");
    desk.ok(&format!("train {POOLS} --out more --from early.safetensors --set train.steps=1 --set train.rate=1e-9"));
    let [before, after] = ["early.safetensors", "more"].map(|model| {
        desk.ok(&format!("sample {model} -n 20 --out x.npy"));
        desk.rows("x.npy").concat()
    });
    assert!(before.iter().zip(&after).all(|(a, b)| (a - b).abs() < 1e-2));
    assert!(!desk.path("more/unfinished.safetensors").exists());
}

#[test]
fn what_cannot_be_obeyed_is_named() {
    let desk = Desk::new();
    let term = |energy: &str| format!(r#"--set 'terms.t={{on="oscillators",energy="{energy}"}}'"#);
    for (flags, expected) in [
        (term("g*(x"), "character 5"),
        (term("g*log(x)"), "no finite number"),
        (term("g*abs(x)"), "jumps"),
        (term("alpha*x"), "cannot call a parameter `alpha`"),
        ("--set knobs.kapa.min=0".into(), "no knob `kapa`"),
        ("--set knobs.kappa.mim=0".into(), "mim"),
        ("--set 'knobs.kappa={min=1,max=0}'".into(), "min is above max"),
        ("--set knobs.kappa.lines=1 --set train.rule=exact".into(), "not by the exact rule"),
        ("--set device.mass=1 --set train.rule=cd1".into(), "CD1"),
    ] {
        desk.fails(&format!("train mixture --out run {SHORT} {flags}"), 1, expected);
        assert!(!desk.path("run").exists());
    }
    let told = desk.told(&format!("train mixture --out run {SHORT} {}", term("-0.01*x^8")));
    assert!(told.contains("term `t` does not confine"), "{told}");
}

#[test]
fn a_stored_bench_opens_with_its_formula_lines_and_duration() {
    let desk = Desk::new();
    let model = repository("tests/fixtures/format-5/bench.safetensors").display().to_string();
    let about = desk.json(&format!("inspect {model}"));
    assert_eq!(about["formulas"]["saturating"]["on"], "couplings");
    assert_eq!([&about["duration"], &about["drive_lines"]], [&Value::from(20.0), &8.into()]);
    within(&desk.ks(&model), 0.0..=0.12);
}
