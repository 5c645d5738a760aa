//! Knobs that differ, and runs that collapse.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::*;

/// Two independent Gaussians, whose force is linear. At t = 0 each has α = kT/variance = 2, and
/// f_ext = −α · mean.
const GAUSSIANS: &str = "extends = 'mixture'
data = { weights = [1], means = [[0.3, -0.2]], variances = [0.05] }
network.topology = 'none'
process.slices = 2
knobs.beta.absent = true
knobs.gamma.absent = true
";
const POOLS: &str = "--set train.estimator=denoising --set process.earliest=0.02 --set 'pools.groups=[{units=4}]' --set train.rate=0.03";

fn desk_with_gaussians(keys: &str) -> Desk {
    let desk = Desk::new();
    desk.write("config.toml", format!("{GAUSSIANS}{keys}"));
    desk
}

#[track_caller]
fn assert_near(found: impl IntoIterator<Item = impl Into<f64>>, wanted: &[f64], tolerance: f64) {
    let found = Vec::from_iter(found.into_iter().map(Into::into).take(wanted.len()));
    let is_near = found.iter().zip(wanted).all(|(a, b)| (a - b).abs() <= tolerance);
    assert!(is_near && found.len() == wanted.len(), "{found:?} is not {wanted:?}");
}

/// The exported values of a kind's two knobs at the end of a run, which is t = 0.
fn last_drives(desk: &Desk, run: &str, kind: &str) -> [f64; 2] {
    desk.ok(&format!("export {run} --out drive.csv"));
    let drive = desk.columns("drive.csv");
    [0, 1].map(|site| *drive[&format!("{kind}_{site}")].last().unwrap())
}

#[test]
fn every_rule_stops_each_knob_at_its_own_limit_and_refits_the_others() {
    let desk = desk_with_gaussians("knobs.alpha.max = [2, 5]");
    for rule in ["exact", "force-matching", "autodiff", "cd1"] {
        let told = desk.told(&format!("train config.toml --out {rule} --set train.rule={rule}"));
        assert!(told.contains("in 1 of 2 knobs (alpha_0)"), "{told}");
        // The physical 2α − 1 would be 3. The first stops at 2, so its α is 1.5.
        let tolerance = if rule == "exact" { 1e-4 } else { 0.1 };
        assert_near(desk.knob(rule, "alpha"), &[1.5], 0.2 * tolerance);
        assert_near(desk.knob(rule, "alpha"), &[1.5, 2.0], 2.0 * tolerance);
        assert_near(desk.knob(rule, "f_ext"), &[-0.45, 0.4], tolerance);
    }
    let limit = &desk.json("inspect exact")["at_limits"][0];
    assert_eq!((&limit["value"], &limit["examples"][0]), (&2.0.into(), &"alpha_0".into()));
    // A faster run needs a stiffer trap, and only the first knob lacks the room.
    desk.fails("export exact --duration 4 --out fast.csv", 1, "alpha_0 reaches");
    desk.ok("train config.toml --from exact --out warm --set 'knobs.alpha.max=[5,1]'");
    assert_near(desk.knob("warm", "alpha"), &[2.0, 1.0], 0.1);
}

#[test]
fn each_knob_keeps_its_own_start_in_a_formula_too() {
    let desk = desk_with_gaussians(
        "knobs.f_ext = { start = [0.25, -0.5], rate = 0 }
terms.well = { on = 'oscillators', energy = 'x^n / 100' }
knobs.n = { start = [2, 4], rate = 0 }",
    );
    desk.ok(&format!("train config.toml {SHORT} --out run"));
    assert_eq!(desk.knob("run", "f_ext"), [0.25, -0.5].repeat(4));
    assert_eq!(desk.knob("run", "n"), [2.0, 4.0].repeat(4));
    desk.fails("train config.toml --out odd --set 'knobs.n.start=[2,2.5]'", 1, "no finite number");
}

#[test]
fn lists_hold_with_modes_pools_and_drives_that_run_ahead() {
    let desk = Desk::new();
    let limits = "--set 'knobs.alpha.max=[-0.5,-0.2]' --set 'knobs.f_ext.min=[-0.05,-0.2]'";
    for (run, keys, export) in [
        ("modes", "--set network.modes=2".to_owned(), "--mode 0"),
        ("pools", format!("{POOLS} --set pools.coupling_steps=30"), ""),
        ("lag", "--set device.lag=0.3".to_owned(), ""),
    ] {
        desk.ok(&format!("train mixture {SHORT} {limits} {keys} --out {run}"));
        desk.ok(&format!("export {run} --out drive.csv {export}"));
        let drive = desk.columns("drive.csv");
        let most = |name: &str, sign: f64| {
            sign * drive[name].iter().map(|value| sign * value).fold(f64::MIN, f64::max)
        };
        assert_near([most("alpha_0", 1.0), most("alpha_1", 1.0)], &[-0.5, -0.2], 1e-5);
        assert!(most("f_ext_0", -1.0) >= -0.050001 && most("f_ext_1", -1.0) >= -0.200001, "{run}");
    }
}

#[test]
fn lists_and_measurements_that_do_not_fit_are_refused_before_a_run_begins() {
    let desk = Desk::new();
    let pruned = "--set 'data.means=[[1,1,0],[-1,0,1]]' --set network.budget=1";
    for (keys, others, expected) in [
        (
            "knobs.alpha.max=[1,2,3]",
            "",
            "knobs.alpha.max lists 3 values, and the network has 2 oscillators",
        ),
        ("knobs.kappa.start=[1,2]", "", "the network has 1 couplings"),
        ("knobs.alpha={min=[0,0,0],max=[1,2]}", "", "max lists 2 values, and another key 3"),
        ("knobs.alpha={min=[0,3],max=2}", "", "min is above max"),
        ("knobs.alpha.min=[]", "", "min is an empty list"),
        ("knobs.alpha.min=[0,nan]", "", "min must be from"),
        ("knobs.alpha.slew=[1,0]", "", "slew must be above 0"),
        ("knobs.alpha={min=[1,2],lines=1}", "", "with lines, limits can be lists only if"),
        ("knobs.gamma={min=0,max=[1,2],lines=1}", "", "above its floor"),
        ("knobs.kappa.max=[1,2,3]", pruned, "network.budget prunes"),
        ("knobs.alpha.max=[1,2]", POOLS, "one line for it"),
        ("knobs.pool0_gain.max=[1]", POOLS, "must be one number"),
        ("device.gains.kapa=1.1", "", "device.gains.kapa: the network has no knob `kapa`"),
        ("device.gains.alpha=[1]", "", "device.gains.alpha lists 1 values"),
        ("device.gains.alpha=-1", "", "device.gains.alpha must be from 0"),
        ("device.offsets.alpha=[0,inf]", "", "device.offsets.alpha must be from"),
        ("device.offsets.kappa=[0,0,1]", pruned, "network.budget prunes"),
        ("device.offsets.chi=0.1", "--set knobs.chi.absent=true", "absent"),
        ("device.gains.alpha=2", "--set device.flaws_before_conversion=true", "physical knob"),
        ("device.gains.alpha=2", "--set train.rule=exact", "only a local train.rule"),
    ] {
        desk.fails(&format!("train mixture --out run --set '{keys}' {others}"), 1, expected);
        assert!(!desk.path("run").exists(), "{keys}");
    }
    let sample = "sample optimum.safetensors -n 1 --out x.npy --set";
    desk.fails(&format!("{sample} device.gains.kapa=2"), 1, "no knob `kapa`");
    desk.fails(&format!("{sample} 'device.offsets.alpha=[1,2,3]'"), 1, "lists 3 values");
}

#[test]
fn training_learns_measured_flaws_of_the_physical_knobs_away() {
    let desk = desk_with_gaussians(
        "device.gains = { alpha = [1.5, 0.8], f_ext = 2 }
device.offsets = { alpha = 0.4, f_ext = [0.2, -0.1] }",
    );
    for (run, stretch) in [("paper", 1.0), ("slow", 4.0)] {
        desk.ok(&format!("train config.toml --out {run} --set process.duration={}", 5.0 * stretch));
        // The drive P must give gain · P + offset = the ideal physical value.
        let strength = 1.0 + 1.0 / stretch;
        let alpha = 2.0 * strength - 1.0 / stretch;
        let wanted = [(alpha - 0.4) / 1.5, (alpha - 0.4) / 0.8];
        assert_near(last_drives(&desk, run, "alpha"), &wanted, 0.06);
        let wanted = [(-0.6 * strength - 0.2) / 2.0, (0.4 * strength + 0.1) / 2.0];
        assert_near(last_drives(&desk, run, "f_ext"), &wanted, 0.02);
    }
}

#[test]
fn a_measurement_replaces_the_draw_for_a_formulas_knob_and_for_each_mode() {
    let desk = Desk::new();
    let formula = oscillon::Formula::on_oscillators("pull", "-g * x").unwrap();
    let network = oscillon::Topology::from_edges(2, Vec::new()).unwrap();
    let network = network.with_modes(1, &[oscillon::Kind::ModeFExt]).unwrap();
    let network = network.with_term(std::sync::Arc::new(formula)).unwrap();
    let arrays = [("alpha", vec![1.0; 2]), ("mode_f_ext", vec![0.25; 2]), ("g", vec![0.5; 2])];
    let trap = oscillon::Energy::from_arrays(network, arrays).unwrap();
    let protocol = oscillon::Protocol::new(1e-8, vec![0.0, 20.0], vec![trap.clone(), trap]);
    protocol.unwrap().save(desk.path("trap.safetensors")).unwrap();
    desk.write(
        "chip.toml",
        "[device]
gain_mismatch = 0.5
gains = { alpha = [2, 1], f_ext = [1, 3], g = [1.5, 1] }
offsets = { f_ext = 0.1, g = [0, 0.4], gamma = 0 }",
    );
    desk.ok("sample trap.safetensors --device chip.toml -n 1 --out x.npy");
    // With so cold a bath x = (g − f_ext)/α, in physical values, which are set to 1, 0.5 and 1.
    let wanted = [(1.5 - 0.6) / 2.0, (1.4 - 1.6) / 1.0];
    assert_near(desk.rows("x.npy").remove(0), &wanted, 2e-3);
}

/// Six oscillators in a ring, which learn three patterns of signs.
const RING: &str = "process.kT = 0.1
data = { source = 'file', path = 'ring.csv', amplitude = 1 }
[network]
modes = 1
topology = 'edges'
edges = [[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [0, 5]]
[knobs]
beta.min = 0
gamma.absent = true
lambda.absent = true
chi.absent = true
omega.absent = true
[train]
steps = 400
";

#[test]
fn a_slow_run_that_collapses_is_named_by_train_and_eval() {
    let desk = Desk::new();
    desk.write("ring.toml", RING);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    let row = |index: usize| {
        let raised = [6, 0, 6, 0, 3][index % 5];
        let cells = (0..6).map(|site| {
            let sign = if site < raised { 1.0 } else { -1.0 };
            (sign + 0.2 * rng.sample::<f64, _>(StandardNormal)).to_string()
        });
        Vec::from_iter(cells).join(",") + "\n"
    };
    desk.write("ring.csv", String::from_iter((0..1000).map(row)));
    let slow = "--set process.duration=400";
    let told = desk.told(&format!("train ring.toml --out run {slow}"));
    let advice = "process.duration = 400 and moments.rounds = 200";
    assert!(told.contains("far from the data") && told.contains(advice), "{told}");
    let report = desk.json("eval run -n 200");
    assert!(report["collapse"].as_str().unwrap().contains(advice), "{report}");
    let advised = format!("train ring.toml --out cured --from run {slow} --set moments.rounds=200");
    assert!(!desk.told(&advised).contains("far from the data"));
    let at_tau = desk.told("eval run -n 1000 --duration 5");
    assert!(at_tau.contains("where the data never") && !at_tau.contains("slow run"), "{at_tau}");
}

#[test]
fn shares_and_spreads_are_named_only_if_they_are_far_off_and_beyond_chance() {
    let desk = Desk::new();
    let finding =
        |flags: &str| desk.json(&format!("eval optimum.safetensors {flags}"))["collapse"].clone();
    // The model has the shares 0.35 and 0.65.
    assert!(finding("-n 2000 --set 'data.weights=[0.42,0.58]'").is_null());
    let found = finding("-n 2000 --set 'data.weights=[0.6,0.4]'");
    let share = found.as_str().unwrap().split("against ").nth(1).unwrap();
    within(&share[..2].parse::<f64>().unwrap().into(), 38.0..=42.0);
    let found = finding("-n 2000 --set 'data.means=[[-2,2],[2,-2]]' --set 'data.variances=[2]'");
    assert!(found.as_str().unwrap().contains("times as widely"), "{found}");
    for seed in 0..8 {
        assert!(finding(&format!("-n 12 --seed {seed}")).is_null());
    }
}

#[test]
#[ignore = "needs MNIST"]
fn digits_collapse_in_a_slow_run_and_not_at_tau() {
    require_mnist();
    let desk = Desk::new();
    let told = desk.told("train mnist12 --out run") + &desk.told("eval run -n 300");
    assert!(!told.contains("far from the data"), "{told}");
    let told = desk.told("eval run -n 200 --duration 80");
    assert!(told.contains("nearest to class `1`") && told.contains("slow run"), "{told}");
}
