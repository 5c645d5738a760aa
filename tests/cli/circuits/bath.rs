//! The noise of a deck runs to the end, or the deck says that it did not.

use super::*;

const KT: f64 = 0.3;

/// Traps whose stiffness in Ê zigzags about 2, so that the drives have a corner at every slice.
fn save_zigzag(desk: &Desk, slices: usize, tau: f64) {
    let network = std::sync::Arc::new(Topology::from_edges(40, Vec::new()).unwrap());
    let trap = |slice: usize| {
        let alpha = vec![2.0 + 1e-3 * (slice % 2) as f32; 40];
        Energy::from_arrays(network.clone(), [("alpha", alpha)]).unwrap()
    };
    let times = (0..slices).map(|slice| tau * slice as f64 / (slices - 1) as f64).collect();
    let protocol = Protocol::new(KT, times, (0..slices).map(trap).collect()).unwrap();
    protocol.save(desk.path("traps.safetensors")).unwrap();
}

#[test]
#[ignore = "needs ngspice"]
fn a_linear_node_keeps_its_variance_at_any_slices_steps_duration_and_rc() {
    let desk = Desk::new();
    let circuits = ["", "--set circuit.capacitance=3e-12", "--set circuit.resistance=7e5"];
    let mut ratios = Vec::new();
    for (slices, tau) in [(3, 4.0), (4, 3.0), (7, 6.0), (15, 5.0), (31, 5.0)] {
        save_zigzag(&desk, slices, tau);
        for (steps, duration) in [(120, tau), (168, 8.0), (240, 7.0), (336, 2.0 * tau)] {
            let circuit = circuits[ratios.len() % 3];
            let flags = format!("--steps {steps} --duration {duration} {circuit}");
            let told = desk.told(&format!(
                "sample traps.safetensors -n 5 --ngspice ideal {flags} --seed {} --out x.npy",
                ratios.len()
            ));
            let all = desk.rows("x.npy").concat();
            let variance = all.iter().map(|&x| f64::from(x * x)).sum::<f64>() / 200.0;
            // The stiffness of E is 2 (1 + 1/η) − 1/η. Noise that has stopped gives 10 times as much.
            let ratio = variance * (2.0 + tau / duration) / KT;
            assert!(
                (0.65..1.4).contains(&ratio) && !told.contains("lost"),
                "{slices} {flags}: {ratio} {told}"
            );
            ratios.push(ratio);
        }
    }
    within(&(ratios.iter().sum::<f64>() / ratios.len() as f64).into(), 0.93..=1.07);
}

#[test]
#[ignore = "needs ngspice"]
fn a_trajectory_whose_noise_stops_is_lost() {
    let desk = Desk::new();
    assert_eq!(desk.spice("two-gaussians -n 2 --duration 8").len(), 2);
    let deck = desk.text("net.cir");
    let hold = deck.split("trrandom(2 ").nth(1).unwrap().split(' ').next().unwrap();
    // A corner some hundred roundings before a tick takes the place of the tick's breakpoint.
    let corner = 500.0 * hold.parse::<f64>().unwrap() * (1.0 - 1e-13);
    desk.write(
        "net.cir",
        deck.replace(".control", &format!("Vtrip trip 0 PWL(0 0 {corner:e} 1)\n.control")),
    );
    let output = succeeded(desk.program("ngspice").args(["-b", "net.cir"]).output().unwrap());
    let ends = output.lines().filter(|line| *line == "lost" || line.starts_with("sample "));
    assert_eq!(Vec::from_iter(ends), ["lost", "lost"]);
}
