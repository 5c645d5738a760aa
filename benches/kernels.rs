//! `cargo bench --bench kernels`. OSCILLON_BACKEND=wgpu runs the same on a GPU.

use std::time::Duration;

use clap::ValueEnum;
use criterion::{Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use oscillon::Backend;
use oscillon::benchmark::Workload;

const BATCH: usize = 256;
const STEPS: usize = 50;

fn kernels(criterion: &mut Criterion) {
    let backend = std::env::var("OSCILLON_BACKEND")
        .map_or(Ok(Backend::Flex), |name| Backend::from_str(&name, true));
    let backend = backend.expect("OSCILLON_BACKEND names a backend");
    let scratch = tempfile::tempdir().expect("a temporary folder");
    for (side, range) in [(12, 6), (28, 14), (128, 2)] {
        let workload = Workload::new(side, range, BATCH, backend).expect("the workload");
        let mut group = criterion.benchmark_group(format!("{side}x{side} range {range}"));
        group
            .sampling_mode(SamplingMode::Flat)
            .sample_size(10)
            .warm_up_time(Duration::from_secs(1));
        group.throughput(Throughput::Elements(BATCH as u64));
        group.bench_function("force", |bencher| bencher.iter(|| workload.force()));
        group.bench_function("gradient", |bencher| bencher.iter(|| workload.gradient()));
        group.throughput(Throughput::Elements((BATCH * STEPS) as u64));
        group.bench_function(format!("{STEPS} sampling steps"), |bencher| {
            bencher.iter(|| workload.sample(STEPS).expect("samples"))
        });
        group.bench_function(format!("{STEPS} training steps"), |bencher| {
            bencher.iter(|| workload.train(STEPS, scratch.path()).expect("a trained slice"));
        });
        group.finish();
    }
}

criterion_group!(benches, kernels);
criterion_main!(benches);
