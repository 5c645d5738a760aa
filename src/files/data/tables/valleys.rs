//! Columns whose values fall into clusters. One set of quantiles would close the valleys between
//! them, so that a little noise in a score gives another cluster's value, and rows that never occur.

use crate::ground::statistics::normal_score;
use crate::model::table::Knots;

/// A valley is this many times sparser than the peaks on both of its sides.
const DEPTH: f64 = 8.0;
/// Each cluster's own normal scores are cut here.
const TAIL: f64 = 3.2;
/// All clusters together span ± this.
const REACH: f64 = 3.5;

/// The places in sorted values at which a new cluster begins.
fn starts(values: &[f64], [narrow, wide]: [usize; 2]) -> Vec<usize> {
    let Some(last) = values.len().checked_sub(wide).filter(|&last| last > wide) else {
        return Vec::new();
    };
    // The room that a value takes, at each cluster's densest place so far from either end.
    let tightest = |order: &mut dyn Iterator<Item = usize>| {
        let room = order.map(|at| (values[at + wide - 1] - values[at]) / (wide - 1) as f64);
        Vec::from_iter(room.scan(f64::INFINITY, |least, room| {
            *least = least.min(room);
            Some(*least)
        }))
    };
    let (before, after) = (tightest(&mut (0..=last)), tightest(&mut (0..=last).rev()));
    let room = |at: usize| (values[at + narrow / 2] - values[at - narrow / 2]) / narrow as f64;
    // A peak of no width is one repeated value, which keeps its share anyway.
    let is_valley = |&at: &usize| {
        let peaks = [before[at - wide], after[last - at]];
        values[at] > values[at - 1]
            && peaks.iter().all(|&peak| peak > 0.0 && room(at) > DEPTH * peak)
    };
    let widest = (wide..=last).filter(is_valley).max_by(|&a, &b| room(a).total_cmp(&room(b)));
    let Some(near) = widest else { return Vec::new() };
    let gap = |at: usize| values[at] - values[at - 1];
    let cut = (near + 1 - narrow / 2..=near + narrow / 2)
        .max_by(|&a, &b| gap(a).total_cmp(&gap(b)))
        .unwrap_or(near);
    let above = starts(&values[cut..], [narrow, wide]).into_iter().map(|at| cut + at);
    starts(&values[..cut], [narrow, wide]).into_iter().chain([cut]).chain(above).collect()
}

/// If sorted values have valleys, knots that give each cluster a stretch of the scores, and normal
/// scores within it. `of_one` fits a single cluster.
pub(super) fn side_by_side(values: &[f64], of_one: impl Fn(&[f64]) -> Knots) -> Option<Knots> {
    let count = values.len();
    let starts = starts(values, [(count / 1000).max(5) * 2, (count / 25).max(25)]);
    let ends = [&[0], &starts[..], &[count]].concat();
    let (half, mut all) = (REACH / (starts.len() + 1) as f64, Knots::default());
    for (index, cluster) in ends.windows(2).enumerate().filter(|_| !starts.is_empty()) {
        let Knots { scores, values } = of_one(&values[cluster[0]..cluster[1]]);
        // A small cluster's last value keeps the tail beyond it.
        let tail = TAIL.max(1.2 * normal_score(1.0 - 1.0 / (cluster[1] - cluster[0]) as f64));
        let place = |score: f64| {
            half * (2.0 * index as f64 + 1.0 + (score / tail).clamp(-1.0, 1.0)) - REACH
        };
        for score in scores {
            all.scores.push(all.scores.last().map_or(place(score), |last| last.max(place(score))));
        }
        all.values.extend(values);
    }
    (!starts.is_empty()).then_some(all)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ground::random::Key;
    use crate::ground::statistics::sorted;
    use crate::kernels::simd::Instructions;

    #[test]
    fn valleys_are_found_between_clusters_and_not_in_noise_or_tails() {
        for count in [300, 10_000] {
            let normal = Instructions::best().normal(Key::new(4), 1, 0..count);
            let clusters = |shape: &dyn Fn(usize, f64) -> f64| {
                let values =
                    sorted(normal.iter().enumerate().map(|(index, &z)| shape(index, z.into())));
                let knots = side_by_side(&values, |cluster| Knots {
                    scores: vec![-6.0, 6.0],
                    values: vec![cluster[0], cluster[cluster.len() - 1]],
                });
                knots.map_or(1, |knots| knots.values.len() / 2)
            };
            assert_eq!(clusters(&|index, z| z + [0.0, 8.0, 30.0][index % 3]), 3);
            assert_eq!([clusters(&|_, z| z), clusters(&|_, z| (2.0 * z).exp())], [1, 1]);
        }
    }
}
