//! Oscillators that differ in friction, mass and bath.

use oscillon::Protocol;

use super::*;

const FRICTIONS: &str = "--set device.friction=[0.5,2] --set process.tau=8";

/// Noised at its own rate, a Gaussian of variance v has α = kT/(v s² + kT (1 − s²)), with s = exp(−t/ζ).
#[test]
fn every_rule_learns_the_score_of_each_oscillators_own_noising() {
    let desk = Desk::new();
    let data = "[data]\nweights = [1]\nmeans = [[0, 0]]\nvariances = [0.02]\n";
    let rest =
        "[network]\ntopology = 'none'\n[process]\nslices = 4\nspacing = 3\nearliest = 0.01\n";
    let knobs = "[knobs]\nbeta.absent = true\ngamma.absent = true\nalpha.start = 1\n";
    desk.write("gaussian.toml", [data, rest, knobs, "[train]\nrate = 0.05\nsteps = 400"].concat());
    let rules = [
        "rule=exact",
        "rule=autodiff",
        "estimator=laplacian",
        "estimator=denoising",
        "rule=cd1 --set train.paired=true --set train.repeats=2 --set train.delta=0.001",
    ];
    for (run, rule) in rules.into_iter().enumerate() {
        desk.ok(&format!("train gaussian.toml {FRICTIONS} --set train.{rule} --out {run}"));
        let protocol = Protocol::load(desk.path(&run.to_string())).unwrap();
        for (slice, time) in protocol.slices().iter().zip(protocol.times()) {
            let alphas = slice.coefficients()[&oscillon::Kind::Alpha].to_data();
            for (alpha, friction) in alphas.iter::<f64>().zip([0.5, 2.0]) {
                let kept = (-2.0 * time.max(0.01) / friction).exp();
                let ratio = alpha * (0.02 * kept + 0.1 * (1.0 - kept)) / 0.1;
                assert!((ratio - 1.0).abs() < 0.05, "{rule}: {ratio} at {time}, {friction}");
            }
        }
    }
}

#[test]
fn known_frictions_need_no_tuning_and_the_first_law_holds() {
    let desk = Desk::new();
    let exact = "mixture --set train.rule=exact --set process.spacing=2 --set train.steps=40";
    desk.ok(&format!("train {exact} {FRICTIONS} --out known"));
    desk.ok(&format!("train {exact} --set process.tau=8 --out unknown"));
    let [known, unknown] =
        ["known", "unknown --set device.friction=[0.5,2]"].map(|run| desk.ks(run));
    within(&known, 0.0..=0.8 * unknown.as_f64().unwrap());
    let moving = "--set device.mass=[0.1,0.5] --set device.temperature_error=[-0.2,0.3]";
    let report = desk.json(&format!("energetics known -n 500 {moving} --duration 40"));
    let work = report["work_kT"].as_f64().unwrap().abs();
    within(&report["first_law_residual_kT"], -0.01 * work..=0.01 * work);
}

#[test]
#[ignore = "needs ngspice"]
fn a_circuit_learns_and_runs_with_the_frictions_that_are_stated_for_it() {
    let desk = Desk::new();
    let told = desk.told(&format!("train mixture {SHORT} {FRICTIONS} --ngspice ideal --out run"));
    assert!(desk.path("run/samples.png").exists(), "{told}");
    desk.ok("export run/protocol.safetensors --out net.cir");
    let deck = desk.text("net.cir");
    assert!(deck.contains("x0 oscillator c=5e-10") && deck.contains("x1 oscillator c=2e-9"));
}

#[test]
fn what_cannot_go_with_unequal_oscillators_is_refused_by_name() {
    let desk = Desk::new();
    for (set, expected) in [
        ("device.friction=[1,2,3]", "device.friction lists 3 values, but the network has 2"),
        ("device.mass=[1]", "device.mass lists 1 values, but the network has 2"),
        ("device.temperature_error=[0,0,0]", "device.temperature_error lists 3 values"),
        ("device.mass=[1,2] --set device.friction=[1,2,3]", "device.mass lists 2 values, but"),
        ("device.mass=[]", "device.mass is an empty list"),
        ("device.mass=[0,1]", "device.mass must be from"),
        ("device.friction=0", "device.friction must be from"),
        ("device.friction=[1,nan]", "device.friction must be from"),
    ] {
        desk.fails(&format!("train mixture --set {set} --out run"), 1, expected);
        assert!(!desk.path("run").exists());
        desk.fails(
            &format!("sample optimum.safetensors --set {set} -n 1 --out x.npy"),
            1,
            expected,
        );
    }
    desk.fails("export optimum.safetensors --set device.mass=[1] --out x.cir", 1, "lists 1 values");
    desk.fails("train mnist12-pools --set device.friction=2 --out run", 1, "device.friction");

    let told = desk.told(&format!("train mixture {SHORT} --set device.friction=[1,3] --out run"));
    assert!(told.contains("keeps 19 % of the data. A tau of 15 would do"), "{told}");
    let stored = desk.json("eval run/protocol.safetensors -n 100").to_string();
    assert!(stored.contains("nll_left_out") && stored.contains("device.friction"), "{stored}");
    desk.write("rows.csv", "0.5,0.5\n");
    desk.write("mask.csv", "1,0\n");
    let (given, noisy) = ("--given rows.csv --mask mask.csv", "--noisy rows.csv --noise 0.1");
    for flags in [given, noisy, "--integrator exponential"] {
        for model in ["run", "optimum.safetensors --set device.friction=2"] {
            desk.fails(&format!("sample {model} {flags} -n 1 --out x.npy"), 1, "device.friction");
        }
    }
}

#[test]
fn an_advised_duration_is_never_refused() {
    let desk = Desk::new();
    let sample = "sample optimum.safetensors -n 2 --out x.npy";
    for (device, duration) in [
        ("mass=1e4", 800_000),
        ("mass=1e6", 80_000_000),
        ("mass=[3,2] --set device.friction=[2,0.3]", 534),
    ] {
        let told = desk.told(&format!("{sample} --set device.{device}"));
        let advice = format!("A duration of {duration} would do");
        assert!(told.contains(&advice) && told.contains("moments.rounds"), "{told}");
        let told = desk.told(&format!("{sample} --set device.{device} --duration {duration}"));
        assert!(!told.contains("too fast"), "{told}");
    }
    desk.write("rows.csv", "0.5,0.5\n");
    for flags in [
        "--set device.mass=1e6 --set device.friction=0.1",
        "--set device.lag=1 --set device.compensate_lag=false --noisy rows.csv --noise 0.1",
    ] {
        let told = desk.told(&format!("{sample} {flags}"));
        assert!(told.contains("No duration that this run can take"), "{told}");
    }
    desk.fails(&format!("{sample} --duration 1e8"), 1, "Choose a shorter duration");
}

/// The run lasts 800,000 relaxation times, but only 8,000 radians at unit stiffness.
#[test]
fn with_mass_the_steps_follow_the_oscillation() {
    let desk = Desk::new();
    let heavy = "--set train.rule=exact --set device.mass=1e4 --set process.duration=8e5";
    desk.ok(&format!("train mixture {heavy} --out run"));
    within(&desk.json("inspect run")["default_steps"], 4e4..=1e5);
}
