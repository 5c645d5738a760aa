use super::*;

fn check_report(desk: &Desk, folder: &str, figures: &[&str]) -> Value {
    let html = desk.text(&format!("{folder}/report.html"));
    assert_eq!(html.matches("src=\"data:image/png;base64,").count(), figures.len());
    assert_eq!(html.matches("src=").count(), figures.len());
    for figure in figures {
        assert!(
            image::load_from_memory(&desk.read(&format!("{folder}/{figure}.png"))).unwrap().width()
                > 1000
        );
    }
    serde_json::from_slice(&desk.read(&format!("{folder}/numbers.json"))).unwrap()
}

#[test]
fn the_mixture_experiment_resumes_and_agrees_with_the_paper() {
    let desk = Desk::new();
    let reproduce = "reproduce mixture --out figures --set 'data.array=<script>'";
    let mut child = desk.spawn(reproduce);
    desk.wait_for("figures/runs/mixture/loss.csv");
    child.kill().and_then(|()| child.wait()).unwrap();
    desk.ok(reproduce);
    let numbers = check_report(&desk, "figures", &["panels", "coefficients"]);
    assert!(numbers["claims"].as_array().unwrap().iter().all(|claim| claim["agrees"] == true));
    assert!(desk.text("figures/report.html").contains("&lt;script&gt;"));
}

#[test]
fn the_cd1_experiment_compares_the_rules() {
    let desk = Desk::new();
    desk.ok("reproduce cd1 --out figures --set process.slices=6");
    let errors = &check_report(&desk, "figures", &["panels", "coefficients"])["force_error"];
    assert!(
        errors["cd1"] != errors["force_matching"] && errors["cd1"].as_array().unwrap().len() == 6
    );
}

#[test]
#[ignore = "needs MNIST in OSCILLON_DATA"]
fn digits_at_12_by_12_meet_their_targets() {
    require_mnist();
    let desk = Desk::new();
    desk.ok("train mnist12 --out plain");
    let report = desk.json("eval plain");
    within(&report["recognised"], 0.42..=1.0);
    within(&report["frechet"], 0.0..=12.5);
    within(&report["escaped"], 0.0..=0.01);
    within(&report["baselines"]["real_data"]["recognised"], 0.88..=0.97);

    desk.ok("train mnist12-modes --out modes");
    let report = desk.json("eval modes");
    within(&report["recognised"], 0.92..=1.0);
    within(&report["frechet"], 0.0..=1.1);
    within(&report["baselines"]["cluster_means"]["spread"], 0.0..=0.2);
    let ink = |class: u32| {
        desk.ok(&format!("sample modes -n 100 --class {class} --out class.npy"));
        desk.rows("class.npy").concat().iter().sum::<f32>()
    };
    assert!(ink(0) > 2.0 * ink(1));
}

#[test]
#[ignore = "needs MNIST in OSCILLON_DATA"]
fn every_image_experiment_runs_in_miniature() {
    require_mnist();
    let desk = Desk::new();
    for (experiment, changes, figures) in [
        ("mnist", "--set process.slices=12", &["digits", "nearest", "trajectory"][..]),
        ("range", "", &["samples", "quality"]),
        ("modes", "--set network.modes=8", &["samples", "nearest", "inpainting"]),
        ("latent", "--set network.modes=8", &["quality", "samples"]),
        ("wiring", "", &["quality"]),
        ("hardware", "--set process.slices=6 --set train.steps=10", &["mixture", "digits"]),
    ] {
        desk.ok(&format!("reproduce {experiment} --out {experiment} --set data.side=7 --set data.holdout=55000 --set train.steps=40 {changes}"));
        assert!(check_report(&desk, experiment, figures)["overrides"][0] == "data.side=7");
    }
}

#[test]
#[ignore = "needs MNIST in OSCILLON_DATA"]
fn the_tradeoff_and_the_thermal_experiment_run_in_miniature() {
    require_mnist();
    let desk = Desk::new();
    let small = "--set data.side=6 --set data.limit=2000 --set train.steps=100";
    desk.ok(&format!("reproduce tradeoff --out tradeoff {small}"));
    for run in check_report(&desk, "tradeoff", &["mixture", "digits"])["digits"].as_array().unwrap()
    {
        assert!(run["entropy_production"].as_f64() > run["speed_limit"].as_f64(), "{run}");
    }
    desk.ok(&format!("reproduce thermal --out thermal {small}"));
    let numbers = check_report(&desk, "thermal", &["mixing", "heat", "samples"]);
    assert!(numbers["heat"][0]["hop_heat_kT"] != 0.0 && numbers["heat"][5]["hop_heat_kT"] == 0.0);
}
