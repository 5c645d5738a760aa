//! Results that would be wrong, or stale, with exit 0.

use super::*;

fn stderr_of(desk: &Desk, arguments: &str) -> String {
    let output = desk.command(arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn failed_training_and_idle_keys_are_reported_and_sound_runs_stay_quiet() {
    let desk = Desk::new();
    let rash =
        stderr_of(&desk, "train mixture --out rash --set train.rate=10 --set train.steps=50");
    assert!(rash.contains("has not converged") && rash.contains("train.rate"), "{rash}");
    let idle =
        stderr_of(&desk, "train mixture --out idle --set train.rule=exact --set train.delta=0.1");
    assert!(idle.contains("train.delta has no effect, because the rule is not CD1"), "{idle}");
    for config in ["mixture", "mixture-cd1"] {
        assert!(!stderr_of(&desk, &format!("train {config} --out {config}")).contains("warning"));
    }
}

#[test]
fn settings_that_cannot_be_obeyed_are_refused() {
    let desk = Desk::new();
    let on_lab = "optimum.safetensors --device-command true --set device.lag=0.1";
    desk.fails(&format!("sample {on_lab} -n 1 --out x.npy"), 1, "cannot go with --device-command");
    desk.fails(&format!("eval {on_lab}"), 1, "cannot go with --device-command");
    desk.fails("reproduce mixture --out figures --set network.latent=1", 1, "network.latent = 0");
    desk.fails("reproduce range --out figures --set data.source=mixture", 1, "draws images");
    assert!(!desk.path("figures").exists());
}

#[test]
fn a_run_from_a_lab_is_not_simulated_in_silence() {
    let desk = Desk::new();
    desk.ok("train mixture --out run --set train.rule=exact");
    let identity = desk.text("run/run.json");
    desk.write(
        "run/run.json",
        identity.replace("\"external_device\": false", "\"external_device\": true"),
    );
    desk.ok("export run --out model.safetensors");
    for model in ["run", "model.safetensors"] {
        assert!(
            stderr_of(&desk, &format!("sample {model} -n 1 --out x.npy"))
                .contains("learned on an external device")
        );
    }
}

#[test]
fn a_sweep_does_not_return_the_scores_of_data_that_has_changed() {
    let desk = Desk::new();
    let rows =
        |last: u32| format!("a\n{}{last}\n", (0..60).map(|x| format!("{x}\n")).collect::<String>());
    let sweep =
        format!("sweep table --data data.csv --out study {SHORT} --set data.holdout=10 --seeds 0");
    desk.write("data.csv", rows(60));
    desk.ok(&sweep);
    let first = desk.text("study/results.csv");
    // A held-out row changes the scores only, and a training row the run itself.
    desk.write("data.csv", rows(1));
    assert!(
        stderr_of(&desk, &sweep).contains("0 of 1 runs are finished")
            && desk.text("study/results.csv") != first
    );
    desk.write("data.csv", rows(1).replace("\n7\n", "\n8\n"));
    desk.fails(&sweep, 1, "is not what it started with");
}

#[cfg(unix)]
#[test]
fn an_ignored_hangup_stays_ignored() {
    use nix::sys::signal::{SIGHUP, kill};
    let desk = Desk::new();
    let script = "trap '' HUP; exec oscillon train mixture --out run --set process.slices=200 --set train.steps=30";
    let child = desk
        .program("sh")
        .args(["-c", script])
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    desk.wait_for("run/loss.csv");
    kill(nix::unistd::Pid::from_raw(child.id().cast_signed()), SIGHUP).unwrap();
    assert!(!desk.path("run/protocol.safetensors").exists());
    succeeded(child.wait_with_output().unwrap());
}

#[cfg(feature = "wgpu")]
#[test]
#[ignore = "needs Mesa's software Vulkan driver"]
fn wgpu_names_its_adapter_and_warns_of_a_software_one() {
    let desk = Desk::new();
    let sample = "sample optimum.safetensors -n 1 --steps 200 --out x.npy --backend wgpu";
    let adapters = desk.ok("devices");
    let software = adapters.split([';', '\n']).find(|part| part.contains("(software)")).unwrap();
    let number = software.split(':').next().unwrap().split_whitespace().last().unwrap();
    let with =
        |choice: &str| desk.command(sample).env("OSCILLON_ADAPTER", choice).output().unwrap();
    failed(with(number), 0, "that is a software driver");
    failed(with("99"), 1, "OSCILLON_ADAPTER");
}

#[test]
#[ignore = "needs Slurm: run it under scripts/with-slurm"]
fn slurm_splits_a_large_array_attaches_to_live_jobs_and_keeps_its_reasons() {
    std::env::var_os("OSCILLON_TEST_SLURM")
        .expect("this test cancels jobs, so it runs only under scripts/with-slurm");
    let desk = Desk::new();
    let shell = |script: &str| succeeded(desk.program("sh").args(["-c", script]).output().unwrap());
    // The test cluster's MaxArraySize is 8.
    let sweep = "sweep mixture --out '100%j' --set train.rule=exact --seeds 0,1,2,3,4,5,6,7,8,9 --slurm --threads 1 --sbatch=--quiet";
    let mut first = desk.spawn(&format!("{sweep} --sbatch=--hold"));
    wait_until("both arrays", || {
        std::fs::read_to_string(desk.path("100%j/slurm/jobs.json"))
            .is_ok_and(|jobs| jobs.matches("\"id\"").count() == 2)
    });
    first.kill().unwrap();
    assert_eq!(
        String::from_utf8(first.wait_with_output().unwrap().stderr)
            .unwrap()
            .matches("submitted Slurm job")
            .count(),
        2
    );

    let mut second = desk.spawn(sweep);
    let mut lines = std::io::BufRead::lines(std::io::BufReader::new(second.stderr.take().unwrap()))
        .map(Result::unwrap);
    assert!(lines.any(|line| line.contains("is still alive")));
    shell("for job in $(squeue --noheader --format=%F); do scontrol release $job; done");
    assert!(!lines.any(|line| line.contains("submitted")) && second.wait().unwrap().success());
    assert_eq!(desk.text("100%j/results.csv").matches(",ok,").count(), 10);

    let endless = desk.spawn(
        "sweep mixture --out '100%j' --set process.slices=9000 --seeds 77 --slurm --threads 1",
    );
    desk.wait_for("100%j/runs/train.seed=77/loss.csv");
    shell("scancel --me");
    failed(endless.wait_with_output().unwrap(), 1, "1 of 1 runs did not finish");
    assert!(desk.text("100%j/results.csv").contains("CANCELLED"));
}

/// With this seed one trajectory falls into a stray well, which left 84 ± 69 kT.
#[test]
fn the_first_law_closes_although_a_trajectory_strays() {
    let desk = Desk::new();
    desk.write(
        "mnist12.safetensors",
        std::fs::read(repository("artifacts/mnist12.safetensors")).unwrap(),
    );
    let report = desk.json("energetics mnist12.safetensors -n 1000 --seed 1");
    within(&report["first_law_residual_kT"], -10.0..=10.0);
    within(&report["first_law_residual_kT_stderr"], 0.0..=3.0);
}
