//! Files from a released version, which every later one must open. Never regenerate them.

use super::*;

fn with_stored_runs() -> Desk {
    let desk = Desk::new();
    for folder in ["", "finished", "interrupted", "finished/checkpoints", "interrupted/checkpoints"]
    {
        std::fs::create_dir_all(desk.path(folder)).unwrap();
        for file in
            std::fs::read_dir(repository("tests/fixtures/format-1").join(folder)).unwrap().flatten()
        {
            if file.path().is_file() {
                std::fs::copy(file.path(), desk.path(folder).join(file.file_name())).unwrap();
            }
        }
    }
    desk
}

/// Other processors round differently, so this cannot be exact.
#[track_caller]
fn check_samples(desk: &Desk, model: &str, expected: &str) {
    desk.ok(&format!("sample {model} -n 8 --steps 400 --out now.npy"));
    let (now, then) = (desk.rows("now.npy").concat(), desk.rows(expected).concat());
    assert!(
        now.len() == then.len() && now.iter().zip(&then).all(|(a, b)| (a - b).abs() < 0.01),
        "{now:?} {then:?}"
    );
}

#[test]
fn stored_runs_and_protocols_open_resume_and_sample() {
    let desk = with_stored_runs();
    check_samples(&desk, "finished", "samples.npy");
    check_samples(&desk, "finished/protocol.safetensors", "samples.npy");
    check_samples(&desk, "latent.safetensors", "latent-samples.npy");
    let resume =
        desk.command("train interrupted/config.toml --out interrupted --resume").output().unwrap();
    failed(resume, 0, "resuming after 2 of 4 slices");
    check_samples(&desk, "interrupted", "samples.npy");
}

#[test]
fn a_run_of_a_newer_format_is_refused() {
    let desk = with_stored_runs();
    desk.write(
        "finished/run.json",
        desk.text("finished/run.json").replace("\"version\": 1", "\"version\": 2"),
    );
    desk.fails("inspect finished", 1, "format version 2");
    desk.fails("train finished/config.toml --out finished --resume", 1, "format version 2");
}
