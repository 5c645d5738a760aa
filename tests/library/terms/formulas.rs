//! Formulas against differences in f64, and what training says of their knobs and their defects.

use std::process::Command;

use burn::tensor::{Device, TensorData};
use oscillon::{Formula, Kernels, Positions, forces};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;

type Operator = (&'static str, fn(f64, f64) -> f64);

/// A, B and the result are of order 1, but many have parts far outside the range of f32.
const OPERATORS: [Operator; 30] = [
    ("(A + B)", |a, b| a + b),
    ("(A - 0.7 * B)", |a, b| a - 0.7 * b),
    ("(A * B)", |a, b| a * b),
    ("(A / (2 + B^2))", |a, b| a / (2.0 + b * b)),
    ("sin(A + 2 * B)", |a, b| (a + 2.0 * b).sin()),
    ("atan(3 * A)", |a, _| (3.0 * a).atan()),
    ("ln(1 + A^2)", |a, _| (a * a).ln_1p()),
    ("max(A, B + 0.1)", |a, b| a.max(b + 0.1)),
    ("min(A, B + 0.1, 1)", |a, b| a.min(b + 0.1).min(1.0)),
    ("(A^n / 9)", |a, _| a.powi(3) / 9.0),
    ("(max(A, 0)^1.5)", |a, _| a.max(0.0).powf(1.5)),
    ("(A * sqrt(max(A, 0)))", |a, _| a * a.max(0.0).sqrt()),
    ("(A^2 * log(A^2))", |a, _| if a == 0.0 { 0.0 } else { a * a * (a * a).ln() }),
    ("(B / (1 + exp(60 * A)))", |a, b| b / (1.0 + (60.0 * a).exp())),
    ("(1 / cosh(30 * A)^2)", |a, _| (30.0 * a).cosh().powi(-2)),
    ("(log(2 + exp(60 * A)) / 60)", |a, _| (2.0 + (60.0 * a).exp()).ln() / 60.0),
    ("(sinh(60 * A) / cosh(60 * A))", |a, _| (60.0 * a).tanh()),
    ("(exp(60 * A) / (exp(60 * A) + exp(50 * B)))", |a, b| {
        1.0 / (1.0 + (50.0 * b - 60.0 * a).exp())
    }),
    ("(log(exp(-40 * A^2) + 3 * exp(-40 * B^2)) / 80)", |a, b| {
        ((-40.0 * a * a).exp() + 3.0 * (-40.0 * b * b).exp()).ln() / 80.0
    }),
    ("exp(-exp(60 * A))", |a, _| (-(60.0 * a).exp()).exp()),
    ("tanh(exp(60 * A))", |a, _| (60.0 * a).exp().tanh()),
    ("atan(exp(60 * A))", |a, _| (60.0 * a).exp().atan()),
    ("(log(sigmoid(60 * A)) / 60)", |a, _| -(-60.0 * a).exp().ln_1p() / 60.0),
    ("(log(1 - sigmoid(60 * A)) / 60)", |a, _| -(60.0 * a).exp().ln_1p() / 60.0),
    ("(log(1 - tanh(30 * A)^2) / 60)", |a, _| -(30.0 * a).cosh().ln() / 30.0),
    ("(log(softplus(60 * A)) / 60)", |a, _| (60.0 * a).exp().ln_1p().ln() / 60.0),
    ("(softplus(20 * A)^1.5 / 90)", |a, _| (20.0 * a).exp().ln_1p().powf(1.5) / 90.0),
    ("min(exp(60 * A), 2)", |a, _| (60.0 * a).exp().min(2.0)),
    ("(1 / (1 + (5 * A)^30))", |a, _| 1.0 / (1.0 + (5.0 * a).powi(30))),
    ("(sqrt(1 + exp(120 * A)) * exp(-60 * abs(A)))", |a, _| {
        (1.0 + (120.0 * a).exp()).sqrt() * (-60.0 * a.abs()).exp()
    }),
];

/// A text, and the function of x and y that it means.
fn random(rng: &mut Xoshiro256PlusPlus, depth: usize) -> (String, Box<dyn Fn(f64, f64) -> f64>) {
    const LEAVES: [Operator; 4] = [
        ("x", |x, _| x),
        ("y", |_, y| y),
        ("(x - y / 2)", |x, y| x - y / 2.0),
        ("(κ * x)", |x, _| 0.75 * x),
    ];
    if depth == 0 {
        let (text, leaf) = *LEAVES.choose(rng).unwrap();
        return (text.to_owned(), Box::new(leaf));
    }
    let (text, operator) = *OPERATORS.choose(rng).unwrap();
    let (a, b) = (random(rng, depth - 1), random(rng, 0));
    let text = text.replace('A', &a.0).replace('B', &b.0);
    (text, Box::new(move |x, y| operator(a.1(x, y), b.1(x, y))))
}

fn values<const RANK: usize>(tensor: Tensor<RANK>) -> Vec<f32> {
    tensor.into_data().try_to_vec().unwrap()
}

#[test]
fn random_formulas_have_the_forces_of_their_differences_in_tensors_and_in_kernels() {
    const POINTS: usize = 32;
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    let (mut compared, mut wrong) = (0, Vec::new());
    for case in 0..600 {
        let (text, function) = random(&mut rng, 1 + usize::from(case % 4 != 0));
        // The last part makes each knob count, and adds no force on x.
        let formula = Formula::on_couplings("t", &format!("{text} + sin(κ * y + n)")).expect(&text);
        let network = Topology::complete(2).unwrap().with_term(Arc::new(formula)).unwrap();
        let energy = Energy::from_arrays(network, [("κ", vec![0.75]), ("n", vec![3.0])]).unwrap();
        let mut x = Vec::from_iter((0..2 * POINTS).map(|_| rng.random_range(-2.0..2.0f32)));
        x[0] = 0.0;
        let at = Positions::new(Tensor::from_data(
            TensorData::new(x.clone(), [2, POINTS]),
            &Device::flex(),
        ));
        let kernels = Kernels::new(energy.topology().clone(), Backend::Flex).unwrap();
        let paths = [energy.force(&at), forces(&kernels, &energy, &at).unwrap()].map(values);
        let laplacians = values(energy.laplacian(&at));
        for point in 0..POINTS {
            let [x, y] = [x[point], x[POINTS + point]].map(f64::from);
            let force =
                |from: f64, to: f64| (function(x + from, y) - function(x + to, y)) / (to - from);
            let exact = force(-1e-6, 1e-6);
            // Two steep operators multiply the rounding of f32 by thousands.
            let tolerance = 1e-2 + 3e-3 * exact.abs();
            // At a kink, or beyond the range of f64, the differences say nothing.
            if (force(-1e-6, 0.0) - force(0.0, 1e-6)).abs() < tolerance / 2.0 {
                compared += 1;
                let ours = paths.each_ref().map(|path| f64::from(path[point]));
                let is_right = ours.iter().all(|ours| (ours - exact).abs() < tolerance);
                if !is_right || x != 0.0 && !laplacians[point].is_finite() {
                    wrong.push(format!(
                        "{text} at {x}, {y}: {ours:?} for {exact}, {}",
                        laplacians[point]
                    ));
                    break;
                }
            }
        }
    }
    assert!(wrong.is_empty() && compared > 17_000, "{compared} {wrong:#?}");
}

/// Whether the command succeeded, and its stderr.
fn run(folder: &Path, arguments: &str) -> (bool, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_oscillon"));
    let output =
        command.current_dir(folder).args(shell_words::split(arguments).unwrap()).output().unwrap();
    (output.status.success(), String::from_utf8(output.stderr).unwrap())
}

fn train(energy: &str, changes: &str) -> (bool, String) {
    let on = if energy.contains('y') { "couplings" } else { "oscillators" };
    let changes = format!(
        "process.slices=2 train.steps=3 train.batch=32 terms.t={{on='{on}',energy='{energy}'}} {changes}"
    );
    let flags =
        String::from_iter(changes.split_whitespace().map(|change| format!(" --set \"{change}\"")));
    run(tempfile::tempdir().unwrap().path(), &format!("train mixture --out run{flags}"))
}

#[test]
fn kinks_and_singular_points_are_refused_however_they_are_spelled() {
    let kinks = "a*sqrt((x-y)^2) a*((x-y)^4)^0.25 a*exp(log(x^2)/2) a*sqrt(x^2-2*x*y+y^2) a*sqrt(1-cos(x-y)) \
                 a*abs(x)*(x-0.83) a*max(x,y) a*min(x^2,1) a*abs(x^2+c)*x a*abs(x)^n a*abs(y-0.31)*(x-0.83) \
                 a*abs(x^2+y^2-0.01)";
    let singular = "a*sin(3*x)/x a*(1-cos(x))/x^2 a*x/(exp(x)-1) a*log(sinh(x)/x) a/(x-y)^2 a*abs(x)^0.5 \
                    a*atan(1/x) a*log(x^2+y^2) a*x^2*(x-1)/abs(x-1)";
    for (energies, expected) in [
        (kinks, "the force of term `t` jumps"),
        (singular, "singular point at x = "),
        ("a*sqrt(x+1) a*x^1.5", "no finite number at x = "),
        ("a*x^n", "whole exponent"),
        ("a*e^(-x^2) a*(E)**x", "write exp(u)"),
        ("a*max(x,c)", "at a kink"),
    ] {
        for energy in energies.split_whitespace() {
            let (is_trained, told) = train(energy, "");
            assert!(!is_trained && told.contains(expected), "{energy}: {told}");
        }
    }
    assert!(train("a*sin(3*x-1.5)/(x-0.5)", "").1.contains("at x = 0.5,"));
}

#[test]
fn smooth_formulas_train_without_a_warning() {
    for (energies, changes) in [
        (
            "a*abs(x)^3 a*x*abs(x) a*abs(cos(x)-2) a*max(x-c,0)^2 a*abs(x-y)^1.5 a*x^2*log(x^2) a*exp(-1/x^2)",
            "",
        ),
        (
            "a*sqrt(x^2+y^2) a*sqrt((x-y)^2+0.0001) a*(x^2)^n a*abs(sin(9*x))^3 max*x^2+ln*atan(x)",
            "",
        ),
        ("a/(1+exp(60*x)) a/cosh(30*x)^2 a*log(2+exp(60*x)) a*log(sigmoid(9*x))", ""),
        ("a*x^n a*abs(x)^n", "knobs.n.start=4 knobs.n.rate=0"),
        ("a*e^(-x^2)", "knobs.e.start=2"),
        ("κ*cos(π*x-θ_0)", "knobs.θ_0.start=0.5"),
        ("a*sqrt((x-y)^2)", "train.estimator=denoising process.earliest=0.05"),
    ] {
        for energy in energies.split_whitespace() {
            let (is_trained, told) = train(energy, changes);
            assert!(
                is_trained && !told.contains("term `t` is") && !told.contains("singular"),
                "{energy}: {told}"
            );
        }
    }
}

#[test]
fn training_lists_the_knobs_and_names_what_is_doubtful() {
    for (energy, expected) in [
        ("g*cos(w*x)", "term `t` has the knobs g (linear, from 0), w (nonlinear, from 1)"),
        ("g*cos(Pi*x)", "`Pi` is a knob"),
        ("g*x^2/kT", "`kT` is a knob"),
        ("e*x^2", "`e` is a knob"),
        ("g/(x-9)", "warning: term `t` has a singular point at x = 9,"),
    ] {
        let (is_trained, told) = train(energy, "");
        assert!(is_trained && told.contains(expected), "{energy}: {told}");
    }
}

/// A protocol on one oscillator whose only term is this one, with each knob at `value`.
fn save(folder: &Path, energy: &str, value: f32) {
    let formula = Formula::on_oscillators("t", energy).unwrap();
    let knobs = formula.parameters();
    let network = Topology::from_edges(1, Vec::new()).unwrap().with_term(Arc::new(formula));
    let arrays = knobs.iter().map(|knob| (knob.name(), vec![value]));
    let slice = Energy::from_arrays(network.unwrap(), arrays).unwrap();
    let protocol = Protocol::new(0.1, vec![0.0, 1.0], vec![slice.clone(), slice]).unwrap();
    protocol.save(folder.join("model.safetensors")).unwrap();
}

#[test]
fn a_part_without_a_knob_is_found_even_where_it_has_no_force() {
    let folder = tempfile::tempdir().unwrap();
    for (energy, is_fixed) in [
        ("g*x^2 + max(abs(x)-1, 0)^2", true),
        ("(abs(x)-1+abs(abs(x)-1))^2", true),
        ("g*(x-c)^2", false),
    ] {
        save(folder.path(), energy, 1.0);
        let (is_written, told) = run(folder.path(), "export model.safetensors --out drive.csv");
        assert!(is_written && told.contains("no linear knob") == is_fixed, "{energy}: {told}");
    }
}

#[test]
#[ignore = "needs ngspice"]
fn the_netlist_has_the_simulators_forces() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("rows.csv"), "-2.5\n-0.4\n0\n0.02\n1.7\n4.5\n").unwrap();
    for energy in [
        "a/(1+exp(60*x)) + a/cosh(30*x)^2 + log(2+exp(60*x))/60",
        "κ*x*atan(x) + max(x,0)^1.5 + min(exp(60*x),2)",
        "x^n/30 + log(softplus(20*x))/20",
    ] {
        save(folder.path(), energy, 3.0);
        let [simulated, wired] = ["", "--ngspice ideal"].map(|device| {
            let flags = format!("--noisy rows.csv --noise 0.1 --estimate --out x.csv {device}");
            let (is_done, told) = run(folder.path(), &format!("sample model.safetensors {flags}"));
            assert!(is_done, "{energy}: {told}");
            let text = std::fs::read_to_string(folder.path().join("x.csv")).unwrap();
            Vec::from_iter(text.lines().filter_map(|line| line.parse::<f64>().ok()))
        });
        assert_eq!((simulated.len(), wired.len()), (6, 6));
        simulated.iter().zip(wired).for_each(|(ours, theirs)| assert_near(theirs, *ours, 2e-3));
    }
}
