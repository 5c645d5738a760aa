//! The examples in the README and the manual, run as written.

use super::*;

fn blocks(document: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(repository(document)).unwrap();
    text.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(|block| block.strip_prefix(language).map(str::to_owned))
        .collect()
}

#[test]
fn the_readmes_commands_run() {
    let desk = Desk::new();
    for (folder, file) in [("artifacts", "mnist12-modes.safetensors"), ("configs", "mixture.toml")]
    {
        std::fs::create_dir(desk.path(folder)).unwrap();
        std::fs::copy(repository(folder).join(file), desk.path(folder).join(file)).unwrap();
    }
    let script = blocks("README.md", "sh").concat();
    let lines = script.lines().filter_map(|line| {
        line.strip_prefix("oscillon ").or(line.strip_prefix("cargo run --release -- "))
    });
    lines.for_each(|arguments| drop(desk.ok(arguments)));
    assert!(desk.path("runs/mixture/samples.png").exists() && desk.path("digits.png").exists());
}

#[test]
#[ignore = "needs Python with numpy and safetensors"]
fn the_manuals_python_reader_draws_the_mixture() {
    let desk = Desk::new();
    desk.ok("train mixture --out run --set train.rule=exact");
    desk.ok("export run --out model.safetensors");
    let reader = blocks("docs/formats.md", "python").concat();
    assert!(reader.trim().lines().count() <= 10);
    let check = "assert kT == 0.1 and len(times) == 15\nprint(*slope(0, np.array([0.7, -0.7])), *slope(14, np.array([0.3, -0.2])))";
    let output = succeeded(
        desk.program("python3").args(["-c", &format!("{reader}\n{check}")]).output().unwrap(),
    );
    // The data's mode is near a minimum at t = 0, and at τ the energy is nearly x²/2.
    for ((value, expected), slack) in
        output.split_whitespace().zip([0.0, 0.0, 0.3, -0.2]).zip([0.2, 0.2, 0.01, 0.01])
    {
        within(&value.parse::<f64>().unwrap().into(), expected - slack..=expected + slack);
    }
}

#[test]
fn the_command_for_moment_matching_runs() {
    let (desk, script) = (Desk::new(), blocks("docs/moments.md", "sh").concat());
    desk.ok(script.trim().strip_prefix("oscillon ").unwrap());
    assert!(desk.path("runs/warm/before-moments.safetensors").exists());
}

#[test]
fn the_guide_takes_its_bench_from_limits_to_drives() {
    let desk = Desk::new();
    let configs = blocks("docs/own-hardware.md", "toml");
    desk.write("measured.toml", &configs[0]);
    let script = blocks("docs/own-hardware.md", "sh").concat();
    script
        .lines()
        .filter_map(|line| line.strip_prefix("oscillon "))
        .for_each(|arguments| drop(desk.ok(arguments)));
    within(&desk.ks("runs/measured -n 1000"), 0.0..=0.09);
    let drive = desk.columns("drive.csv");
    assert_eq!((drive.len(), drive["time [s]"][1]), (1 + 24, 1e-6));
    assert!(drive.contains_key("alpha_0 [N/m]"));

    desk.write("formula.toml", format!("extends = \"bench\"\n{}", configs[1]));
    desk.ok("verify formula.toml");
}

#[test]
fn a_bench_with_a_formula_limits_lines_mass_and_lag_learns_and_exports() {
    let desk = Desk::new();
    let config = r#"
        [process]
        duration = 20             # four times τ, for the mass

        [train]
        steps = 600

        [device]
        mass = 0.2
        lag = 0.1

        [terms.saturating]
        on = "couplings"
        energy = "g * log(cosh(3 * (x - y)))"

        [knobs]
        g = { min = -1, max = 1 }
        alpha = { min = -12, max = 12, slew = 10, lines = 2 }
        beta = { min = 0, max = 20 }
        kappa = { min = -1.5, max = 1.5 }
        gamma.absent = true
        lambda.absent = true
        chi.absent = true
        omega.absent = true
    "#;
    desk.write("bench.toml", config);
    desk.ok("verify bench.toml");
    desk.ok("train bench.toml --out bench");
    within(&desk.ks("bench"), 0.0..=0.12);
    desk.ok("inspect bench");
    let chip = "--set device.gain_mismatch=0.1 --set train.steps=120";
    desk.ok(&format!("train bench.toml --out chip --from bench {chip}"));
    desk.ok("export chip --out drive.csv");
    assert_eq!(desk.columns("drive.csv").len(), 1 + 8);
}
