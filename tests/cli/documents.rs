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
fn the_guide_takes_its_bench_from_limits_to_drives() {
    let desk = Desk::new();
    desk.write("bench.toml", blocks("docs/own-hardware.md", "toml").concat());
    let script = blocks("docs/own-hardware.md", "sh").concat();
    script
        .lines()
        .filter_map(|line| line.strip_prefix("oscillon "))
        .for_each(|arguments| drop(desk.ok(arguments)));
    within(&desk.ks("runs/bench"), 0.0..=0.12);
    assert_eq!(desk.text("drive.csv").lines().next().unwrap().split(',').count(), 1 + 8);
}
