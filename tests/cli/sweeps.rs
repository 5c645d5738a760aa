use super::*;

const GRID: &str = "sweep mixture --set train.steps=150 --grid process.kT=0.05,0.1 --grid train.direction=forward,backward --seeds 0,1";

#[test]
fn a_sweep_survives_a_failed_run_and_skips_finished_ones() {
    let desk = Desk::new();
    let sweep = format!(
        "sweep mixture --out study {SHORT} --grid train.rate=0.1,1e6 --grid data.weights=[1,1],[1,2]"
    );
    desk.fails(&sweep, 1, "2 of 4 runs did not finish");
    let table = desk.text("study/results.csv");
    assert!(table.starts_with("train.rate,data.weights,train.seed,status,ks,"));
    assert_eq!(
        [",ok,", ",failed,", "training diverged"].map(|word| table.matches(word).count()),
        [2; 3]
    );
    assert!(desk.path("study/results.png").exists());
    desk.fails(&sweep, 1, "2 of 4 runs are finished already");
    assert_eq!(desk.text("study/results.csv"), table);
    desk.fails("sweep mixture --out other --grid train.rat=1,2", 1, "did you mean `train.rate`");
    assert!(!desk.path("other").exists());
}

#[test]
#[ignore = "needs Slurm: run it under scripts/with-slurm"]
fn slurm_gives_the_local_table_through_a_requeue_and_a_cancellation() {
    std::env::var_os("OSCILLON_TEST_SLURM")
        .expect("this test cancels jobs, so it runs only under scripts/with-slurm");
    let desk = Desk::new();
    desk.ok(&format!("{GRID} --out local"));
    // Neither the shell nor Slurm may read anything into this name.
    let folder = "it's 100%j $(touch injected)";
    let sweep = format!("{GRID} --out \"{folder}\" --slurm --threads 1");
    let slurm = |script: &str| succeeded(desk.program("sh").args(["-c", script]).output().unwrap());
    let child = desk.spawn(&sweep);
    desk.wait_for(&format!(
        "{folder}/runs/process.kT=0.05,train.direction=forward,train.seed=0/loss.csv"
    ));
    let job = slurm("squeue --noheader --format=%F | head -n 1");
    let job = job.trim();
    slurm(&format!("scontrol requeue {job}_0 && scancel {job}_5"));
    // Slurm would keep a requeued job waiting for minutes.
    wait_until("the requeued job to finish", || {
        slurm(&format!("scontrol update job={job}_0 starttime=now 2>/dev/null; squeue --noheader"))
            .is_empty()
    });
    failed(child.wait_with_output().unwrap(), 1, "1 of 8 runs did not finish");
    assert!(desk.text(&format!("{folder}/slurm/task-0.log")).contains("resuming after"));

    failed(desk.command(&sweep).output().unwrap(), 0, "7 of 8 runs are finished already");
    assert_eq!(desk.text(&format!("{folder}/results.csv")), desk.text("local/results.csv"));
    assert!(!desk.path("injected").exists());
}

#[test]
fn a_sweep_file_gives_the_tables_of_the_same_flags() {
    let desk = Desk::new();
    std::fs::create_dir(desk.path("plans")).unwrap();
    desk.write("plans/warm.toml", "extends = \"mixture\"\nprocess.kT = 0.2\n");
    desk.write("plans/both.toml", std::fs::read(repository("tests/fixtures/sweep.toml")).unwrap());
    let flags = format!("{SHORT} -n 200 --seeds 3");
    desk.ok(&format!("sweep --file plans/both.toml --out both {flags}"));
    desk.ok(&format!("sweep mixture --out rates --grid train.rate=0.03,0.1 {flags}"));
    let warm = "--set process.kT=0.2 --set train.rule=exact --grid process.tau=2,4";
    desk.ok(&format!("sweep mixture --out warm {warm} {flags}"));
    for series in ["rates", "warm"] {
        let table = desk.text(&format!("{series}/results.csv"));
        assert_eq!(table.matches(",3,ok,").count(), 2);
        assert_eq!(desk.text(&format!("both/{series}/results.csv")), table);
    }

    let series = "[[series]]\nconfig = \"mixture\"\n";
    desk.write("rates.toml", format!("{series}grid = [\"train.rate=0.03,0.1\"]"));
    desk.ok(&format!("sweep --file rates.toml --out set {flags} --set train.rate=0.05"));
    assert_eq!(desk.text("set/results.csv").matches(",ok,").count(), 1);
    for (text, expected) in [
        (format!("{series}gird = []"), "line 3: unknown field `gird`"),
        (format!("{series}grid = [\"train.rate\"]"), "expected KEY=A,B,C"),
        (format!("{series}name = \"../up\""), "may hold only letters"),
        (series.repeat(2), "two series have the name"),
        (format!("{series}{series}name = \"b\"\nset = [\"train.rat=1\"]"), "did you mean"),
        ("series = []".to_owned(), "has no [[series]]"),
    ] {
        desk.write("bad.toml", text);
        desk.fails("sweep --file bad.toml --out bad", 1, expected);
    }
    assert!(!desk.path("bad").exists());
}

#[test]
fn a_grid_may_complete_the_config_and_each_run_is_the_one_that_train_gives() {
    let desk = Desk::new();
    desk.write("edges.toml", "network.topology = \"edges\"\n");
    desk.write("edges.csv", "0,1\n");
    desk.write("data.csv", "a,b\n1.5,2\n3,4.5\n2,2\n2.5,1\n");
    let cases = [
        ("mixture --set terms.t.on=couplings", "terms.t.energy", "j*cos(x-y),", "j*(x-y)^2"),
        ("mixture --set device.bits=6", "device.range", "", "8"),
        ("mixture", "knobs.beta", "{min=0,max=9},", "{min=0,max=1}"),
        ("edges.toml", "network.edges_file", "", "edges.csv"),
        ("mixture --data data.csv", "data.source", "", "file"),
        // The pools are chosen from the data, so the stored config is not the given one.
        ("points --data data.csv", "train.rate", "", "0.01"),
    ];
    for (index, (base, key, others, value)) in cases.into_iter().enumerate() {
        desk.ok(&format!(
            "sweep {base} {SHORT} --grid '{key}={others}{value}' -n 50 --out sweep{index}"
        ));
        desk.ok(&format!("train {base} {SHORT} --set '{key}={value}' --out run{index}"));
        let expected = desk.read(&format!("run{index}/protocol.safetensors"));
        let runs = std::fs::read_dir(desk.path(&format!("sweep{index}/runs"))).unwrap();
        let protocols =
            runs.map(|run| std::fs::read(run.unwrap().path().join("protocol.safetensors")));
        assert_eq!(protocols.filter(|run| *run.as_ref().unwrap() == expected).count(), 1, "{key}");
    }
    desk.fails("sweep table --data data.csv --grid data.path=a,b", 1, "the grid has data.path");
    desk.fails("sweep mixture --set terms.t.on=couplings --seeds 0", 1, "missing field `energy`");
}

#[test]
fn a_sweep_names_the_runs_that_began_with_other_built_in_values() {
    let desk = Desk::new();
    let sweep = format!("sweep mixture {SHORT} -n 200 --out grown");
    desk.ok(&format!("{sweep} --seeds 0"));
    let run = std::fs::read_dir(desk.path("grown/runs")).unwrap().next().unwrap().unwrap().path();
    let stored = std::fs::read_to_string(run.join("config.toml")).unwrap();
    std::fs::write(run.join("config.toml"), stored.replace("tau = 5.0", "tau = 4.0")).unwrap();
    let told = desk.told(&format!("{sweep} --seeds 0,1"));
    assert!(told.contains("began with other built-in values of process.tau"), "{told}");
}
