//! Options that have no reason to refuse each other.

use super::*;

#[test]
fn what_no_clamp_feels_changes_nothing_in_the_exact_rule_or_in_pools() {
    let desk = Desk::new();
    let learned = |index: usize, train: &str| {
        desk.ok(&format!("train {train} --out run{index}"));
        let protocol = oscillon::Protocol::load(desk.path(&format!("run{index}"))).unwrap();
        protocol.slices()[1].values()["alpha"].to_data()
    };
    let moving = "--set device.mass=0.05 --set device.lag=0.05 --set device.temperature_error=0.1 --set device.position_noise=0.01";
    let exact = format!("mixture {SHORT} --set train.rule=exact");
    let pools = format!("{POOLS} --set train.steps=20 --set process.slices=4");
    assert_eq!(learned(0, &exact), learned(1, &format!("{exact} {moving}")));
    assert_eq!(
        learned(2, &pools),
        learned(3, &format!("{pools} {moving} --set device.hidden_lag=0.01"))
    );
    // Thermal pools do feel the bath while they are clamped.
    desk.fails(
        &format!("train {pools} {moving} --set pools.thermal=true --out warm"),
        1,
        "pools.nudge",
    );
}

#[test]
fn the_exact_rule_finds_a_gaussians_stiffness_in_a_formula_beside_a_fixed_part() {
    let desk = Desk::new();
    let fixed = ["alpha", "beta", "gamma"]
        .map(|name| format!("--set knobs.{name}.rate=0 --set knobs.{name}.start=0"));
    let train = format!(
        r#"train mixture --set train.rule=exact --set 'data.weights=[1]' --set 'data.means=[[0.4]]' --set 'data.variances=[0.025]' --set process.slices=2 --set train.steps=40 --set train.batch=1024 {} --set 'terms.well={{on="oscillators",energy="k*(w*x)^2/2+x^2/2"}}'"#,
        fixed.join(" ")
    );
    desk.fails(&format!("{train} --out free"), 1, "knobs.w.rate = 0");
    desk.ok(&format!("{train} --out run --set knobs.w.rate=0 --set knobs.w.start=2"));
    let values = oscillon::Protocol::load(desk.path("run")).unwrap().slices()[0].values();
    // The stiffness kT/variance is 4, which is 4k + 1.
    within(&values["k"].clone().into_scalar::<f32>().into(), 0.72..=0.78);
    within(&values["f_ext"].clone().into_scalar::<f32>().into(), -1.65..=-1.55);
}

#[test]
fn shared_lines_take_the_devices_bits() {
    let desk = Desk::new();
    desk.ok("train mixture --out run --set knobs.alpha.lines=1 --set train.steps=150 --set device.range=20 --set device.bits=10");
    within(&desk.ks("run"), 0.0..=0.1);
    // The slices lie 5/14 apart, so each row is one of them.
    desk.ok("export run --out drive.csv --rate 2.8 --set device.bits=4");
    let line = &desk.columns("drive.csv")["alpha_line_0"];
    let step = line.iter().fold(0.0, |peak: f64, value| peak.max(value.abs())) / 7.0;
    assert!(
        line.iter().all(|value| (value / step - (value / step).round()).abs() < 1e-3),
        "{line:?}"
    );
}

#[test]
fn an_exported_class_is_the_one_that_sampling_draws() {
    let desk = Desk::new();
    let row =
        |index: usize| format!("{},{}\n", index % 2 * 10 + index % 7, ["low", "high"][index % 2]);
    desk.write("data.csv", format!("size,kind\n{}", String::from_iter((0..200).map(row))));
    let data = "--data data.csv --set data.label=kind --set train.steps=20 --set process.slices=4";
    desk.ok(&format!("train table {data} --set network.modes=2 --out modes"));
    desk.ok(&format!("train table-pools {data} --out pools"));
    for run in ["modes", "pools"] {
        desk.ok(&format!("export {run} --class high --out high.safetensors"));
        desk.ok("sample high.safetensors -n 20 --out exported.npy");
        desk.ok(&format!("sample {run} --class high -n 20 --out chosen.npy"));
        assert_eq!(desk.rows("exported.npy"), desk.rows("chosen.npy"));
        let [high, low] = ["high", "low"].map(|class| {
            desk.ok(&format!("export {run} --class {class} --out net.cir"));
            desk.ok(&format!("export {run} --class {class} --out drive.csv"));
            desk.text("net.cir")
        });
        assert_ne!(high, low);
        desk.fails(&format!("export {run} --class middle --out drive.csv"), 1, "no class middle");
    }
    let other =
        ["0", "1"].map(|mode| format!("export modes --class high --mode {mode} --out d.csv"));
    assert_eq!(
        other
            .iter()
            .filter(|export| desk.command(export).output().unwrap().status.success())
            .count(),
        1
    );
}
