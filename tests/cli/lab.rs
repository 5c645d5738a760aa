//! The lab link. Misbehaving programs are shell scripts, so these need no Python.

#![cfg(unix)]

use super::*;

const HELLO: &str = "read line; echo '{\"version\": 1}'; read line; echo '{}'; read line";

fn is_running(desk: &Desk, pid_file: &str) -> bool {
    let state = desk
        .program("ps")
        .args(["-o", "stat=", "-p", desk.text(pid_file).trim()])
        .output()
        .unwrap()
        .stdout;
    !state.is_empty() && !state.contains(&b'Z')
}

#[test]
fn a_misbehaving_program_is_reported_and_not_left_running() {
    for (misdeed, expected) in [
        ("exit 3", "ended without answering (exit status: 3)"),
        ("sleep 600", "no answer within 1 s"),
        ("echo '{\"force\": [[NaN, 0]]}'", "holds NaN"),
        ("echo '{\"force\": [[1, 2]]}'", "1 rows instead of 64"),
        ("echo '{\"error\": \"laser off\"}'", "it reports: laser off"),
        ("echo Calibrating...", "it starts \"Calibrating...\""),
    ] {
        let desk = Desk::new();
        desk.write("lab.sh", format!("sleep 600 >/dev/null 2>&1 & echo $! >helper; echo $$ >pid; {HELLO}; echo last words >&2; {misdeed}; read line"));
        let output = desk
            .command(&format!(
                "train mixture --out run {SHORT} --device-command 'sh lab.sh' --device-timeout 1"
            ))
            .output()
            .unwrap();
        failed(output.clone(), 1, expected);
        failed(output, 1, "The end of its stderr:\nlast words");
        wait_until("the program and its helper to end", || {
            !is_running(&desk, "pid") && !is_running(&desk, "helper")
        });
    }
}

#[test]
fn a_command_is_no_shell_and_comes_from_no_file() {
    let desk = Desk::new();
    desk.fails(
        "train mixture --out run --device-command 'echo $(touch a) ; touch b'",
        1,
        "failed at `hello`",
    );
    desk.fails(
        "train mixture --out run --device-command no-such-lab",
        1,
        "cannot start the device program `no-such-lab`",
    );
    desk.write("config.toml", "[device]\ncommand = \"touch c\"");
    desk.fails("train config.toml --out run", 1, "unknown key `device.command`");
    assert!(["a", "b", "c", "run"].iter().all(|name| !desk.path(name).exists()));
}

fn desk_with_example() -> Desk {
    let desk = Desk::new();
    desk.write("lab.py", std::fs::read(repository("examples/lab.py")).unwrap());
    desk
}

#[test]
#[ignore = "needs Python with numpy"]
fn the_numpy_example_meets_the_simulators_targets_by_each_rule() {
    let desk = desk_with_example();
    for (config, weight, ks) in [("mixture", 0.31..=0.39, 0.07), ("mixture-cd1", 0.30..=0.40, 0.13)]
    {
        desk.ok(&format!("train {config} --out {config} --device-command 'python3 lab.py'"));
        assert!(desk.path(&format!("{config}/samples.png")).exists());
        let report = desk.json(&format!("eval {config} --device-command 'python3 lab.py'"));
        within(&report["mode_weights"][0], weight);
        (0..2).for_each(|axis| within(&report["ks"][axis], 0.0..=ks));
    }
}

#[test]
#[ignore = "needs Python with numpy"]
fn a_killed_program_costs_no_finished_slice() {
    let desk = desk_with_example();
    desk.write("lab.sh", "echo $$ >pid; exec python3 lab.py");
    let train = |run: &str| {
        format!(
            "train mixture --out {run} --set train.steps=100 --set network.modes=2 --device-command 'sh lab.sh' --resume"
        )
    };
    desk.ok(&train("whole"));
    let child = desk.spawn(&train("run"));
    desk.wait_for("run/checkpoints/slice-0003.bpk");
    succeeded(desk.program("sh").args(["-c", "kill -9 $(cat pid)"]).output().unwrap());
    failed(child.wait_with_output().unwrap(), 1, "ended without answering");
    let finished = desk.text("run/loss.csv").lines().count() - 1;
    desk.fails("train run/config.toml --out run --resume", 1, "it started with --device-command");
    failed(
        desk.command(&train("run")).output().unwrap(),
        0,
        &format!("resuming after {finished} of 15 slices"),
    );
    assert!(
        finished >= 4
            && desk.read("run/protocol.safetensors") == desk.read("whole/protocol.safetensors")
    );
}
