//! The sums of the pools' rule. Each piece of a batch adds its own.

use burn_cubecl::cubecl::{self, prelude::*};

use super::dual::{
    Dual, EMPHASIS_ROW, GAIN, LINE_ROW, Piece, THRESHOLD, WEIGHT, drive, label, last, logarithm,
    read, times, write,
};
use super::forest::{Map, above, group_of, word};
use super::product::{LANES, Product};
use super::settle::Settling;
use crate::kernels::gpu::device::{Buffer, column, entry, grid, line, row};

/// A thread takes a square of this side of a pool's wires or links.
const SIDE: usize = 2;

impl Settling<'_> {
    pub fn add_sums(&self, sums: &Buffer) {
        let kernels = self.driven.kernels;
        let (gpu, client, forest, values) =
            (&kernels.gpu, &kernels.gpu.client, &kernels.forest, &self.driven.values);
        let by_state = gpu.empty(3 * forest.groups * self.states);
        self.descend(self.rise(true), |index, risen, activity, linked| {
            let (wires, links) = forest.matrices[index];
            let Some((overlap, incoming)) = &risen.inputs else { return };
            let ((count, dim), by_pool) =
                (grid(wires.pools, self.states), gpu.empty(3 * wires.pools * self.states));
            let (added, has_children) =
                (incoming.as_ref().unwrap_or(overlap).arg(), incoming.is_some());
            of_drives::launch(
                client,
                count,
                dim,
                self.piece(),
                forest.map(),
                index,
                values.arg(),
                activity.arg(),
                overlap.arg(),
                added,
                by_pool.arg(),
                has_children,
            );
            let (count, dim) = grid(wires.pools, self.states);
            let [parent, message] = linked
                .zip(risen.message.as_ref())
                .map_or([activity; 2], |([parent, _], message)| [parent, message]);
            of_weight::launch(
                client,
                count,
                dim,
                self.piece(),
                forest.map(),
                index,
                risen.totals.arg(),
                parent.arg(),
                message.arg(),
                by_pool.arg(),
            );
            let (count, dim) = grid(3, self.states);
            over_pools::launch(
                client,
                count,
                dim,
                self.piece(),
                index,
                wires.pools,
                by_pool.arg(),
                by_state.arg(),
            );
            let (count, dim) = line(wires.pools * wires.units);
            of_units::launch(
                client,
                count,
                dim,
                self.piece(),
                forest.map(),
                index,
                activity.arg(),
                sums.arg(),
            );
            self.add_products(index, wires, [activity, &self.positions], sums);
            if let Some((links, [_, wanted])) = links.zip(linked) {
                self.add_products(index, links, [&risen.share, wanted], sums);
            }
        });
        let (count, dim) = line(3 * forest.groups * forest.layout.lines);
        of_lines::launch(
            client,
            count,
            dim,
            self.piece(),
            forest.map(),
            by_state.arg(),
            sums.arg(),
        );
    }

    /// The products of the values at the two ends of each wire or link.
    fn add_products(
        &self,
        index: usize,
        matrix: Product,
        [units, others]: [&Buffer; 2],
        sums: &Buffer,
    ) {
        let (kernels, rows) = (self.driven.kernels, matrix.pools * matrix.units);
        let (client, left, (count, dim)) =
            (&kernels.gpu.client, self.rows(rows), grid(rows, self.states));
        scale::launch(
            client,
            count,
            dim,
            self.piece(),
            index,
            units.arg(),
            left.arg(),
            rows,
            matrix.gathered.is_some(),
        );
        let Product { start, pools, units, depth, gathered, .. } = matrix;
        let (count, dim) = line(pools * units.div_ceil(SIDE) * depth.div_ceil(SIDE));
        let shape = ShapeLaunch::new(
            start,
            pools,
            units,
            depth,
            gathered.unwrap_or(0),
            self.columns() / LANES,
        );
        of_ends::launch(
            client,
            count,
            dim,
            LANES,
            shape,
            kernels.forest.map(),
            self.driven.values.arg(),
            left.arg(),
            others.arg(),
            sums.arg(),
        );
    }
}

/// The factor that a unit's activity has in every sum.
#[cube]
fn weighted(piece: &Piece, group: usize, state: usize) -> f32 {
    -label(piece, EMPHASIS_ROW, state) * drive(piece, WEIGHT, group, state)
}

/// With a value and its derivative swapped, a dot product is the product rule.
#[cube(launch)]
fn scale(
    piece: &Piece,
    index: usize,
    units: &[f32],
    left: &mut [f32],
    rows: usize,
    #[comptime] are_wires: bool,
) {
    let (unit, state) = (row(), column());
    if unit < rows && state < piece.states {
        let mut factor = weighted(piece, index, state);
        if are_wires {
            factor *= drive(piece, GAIN, index, state);
        }
        let swapped = Dual {
            value: factor * last(piece, read(piece, units, unit, state)),
            derivative: factor * read(piece, units, unit, state).value,
        };
        write(piece, left, unit, state, swapped);
    }
}

#[derive(CubeType, CubeLaunch)]
struct Shape {
    start: usize,
    pools: usize,
    units: usize,
    depth: usize,
    /// Where the table lists the wires' sites, and 0 for links.
    listed: usize,
    vectors: usize,
}

#[cube(launch)]
#[allow(clippy::needless_range_loop, reason = "CubeCL unrolls ranges")]
fn of_ends<N: Size>(
    shape: &Shape,
    map: &Map,
    values: &[f32],
    left: &[Vector<f32, N>],
    right: &[Vector<f32, N>],
    sums: &mut [f32],
) {
    let (across, down) = (shape.depth.div_ceil(SIDE), shape.units.div_ceil(SIDE));
    let (pool, unit, place) =
        (entry() / (across * down), entry() / across % down * SIDE, entry() % across * SIDE);
    if pool < shape.pools {
        let mut starts = Array::<usize>::new(comptime![2 * SIDE]);
        let mut totals = Array::<Vector<f32, N>>::new(comptime![SIDE * SIDE]);
        #[unroll]
        for own in 0..SIDE {
            let mut other = pool * shape.depth + min(place + own, shape.depth - 1);
            if shape.listed > 0 {
                other = word(map, shape.listed + other);
            }
            starts[own] = (pool * shape.units + min(unit + own, shape.units - 1)) * shape.vectors;
            starts[SIDE + own] = other * shape.vectors;
        }
        #[unroll]
        for own in 0..SIDE * SIDE {
            totals[own] = Vector::new(0.0f32);
        }
        for vector in 0..shape.vectors {
            let mut ends = Array::<Vector<f32, N>>::new(comptime![2 * SIDE]);
            #[unroll]
            for own in 0..SIDE {
                ends[own] = left[starts[own] + vector];
                ends[SIDE + own] = right[starts[SIDE + own] + vector];
            }
            #[unroll]
            for own in 0..SIDE * SIDE {
                totals[own] += ends[own / SIDE] * ends[SIDE + own % SIDE];
            }
        }
        #[unroll]
        for own in 0..SIDE * SIDE {
            if unit + own / SIDE < shape.units && place + own % SIDE < shape.depth {
                let at = shape.start
                    + (pool * shape.units + unit + own / SIDE) * shape.depth
                    + place
                    + own % SIDE;
                let mut total = 0.0f32;
                #[unroll]
                for lane in 0..N::value() {
                    total += totals[own].extract(lane);
                }
                // A link's sum has the factor exp V.
                sums[at] += select(shape.listed > 0, 1.0f32, values[at]) * total;
            }
        }
    }
}

/// Each unit's level and bias.
#[cube(launch)]
fn of_units(piece: &Piece, map: &Map, index: usize, activities: &[f32], sums: &mut [f32]) {
    let (group, unit) = (group_of(map, index), entry());
    if unit < group.pools * group.units {
        let mut level = 0.0f32;
        let mut bias = 0.0f32;
        for state in 0..piece.states {
            let term =
                weighted(piece, index, state) * last(piece, read(piece, activities, unit, state));
            level += drive(piece, THRESHOLD, index, state) * term;
            bias += term;
        }
        sums[group.level + unit] += level;
        sums[group.bias + unit] += bias;
    }
}

/// Three rows for each pool. The weight's is finished by [`of_weight`].
#[cube(launch)]
fn of_drives(
    piece: &Piece,
    map: &Map,
    index: usize,
    values: &[f32],
    activities: &[f32],
    overlaps: &[f32],
    incoming: &[f32],
    by_pool: &mut [f32],
    #[comptime] has_children: bool,
) {
    let (group, pool, state) = (group_of(map, index), row(), column());
    if pool < group.pools && state < piece.states {
        let mut of_gain = 0.0f32;
        let mut of_threshold = 0.0f32;
        let mut total = 0.0f32;
        for unit in pool * group.units..(pool + 1) * group.units {
            of_gain += last(
                piece,
                times(read(piece, activities, unit, state), read(piece, overlaps, unit, state)),
            );
            of_threshold +=
                values[group.level + unit] * last(piece, read(piece, activities, unit, state));
            if has_children {
                total -= last(
                    piece,
                    times(read(piece, activities, unit, state), read(piece, incoming, unit, state)),
                );
            }
        }
        let (at, factor) = (3 * pool * piece.states + state, weighted(piece, index, state));
        by_pool[at] = factor * of_gain;
        by_pool[at + piece.states] = factor * of_threshold;
        by_pool[at + 2 * piece.states] = total;
    }
}

#[cube(launch)]
fn of_weight(
    piece: &Piece,
    map: &Map,
    index: usize,
    totals: &[f32],
    parents: &[f32],
    messages: &[f32],
    by_pool: &mut [f32],
) {
    let (group, pool, state) = (group_of(map, index), row(), column());
    if pool < group.pools && state < piece.states {
        let at = (3 * pool + WEIGHT) * piece.states + state;
        let mut total = by_pool[at] + last(piece, read(piece, totals, pool, state));
        for link in 0..group.links {
            let parent = read(piece, parents, above(map, &group, pool) + link, state);
            total += last(
                piece,
                times(parent, logarithm(read(piece, messages, pool * group.links + link, state))),
            );
        }
        by_pool[at] = -label(piece, EMPHASIS_ROW, state) * total;
    }
}

#[cube(launch)]
fn over_pools(piece: &Piece, index: usize, pools: usize, by_pool: &[f32], by_state: &mut [f32]) {
    let (which, state) = (row(), column());
    if which < 3 && state < piece.states {
        let mut sum = 0.0f32;
        for pool in 0..pools {
            sum += by_pool[(3 * pool + which) * piece.states + state];
        }
        by_state[(which * piece.groups + index) * piece.states + state] = sum;
    }
}

#[cube(launch)]
fn of_lines(piece: &Piece, map: &Map, by_state: &[f32], sums: &mut [f32]) {
    let (own, line) = (entry() / map.lines, entry() % map.lines);
    if own < 3 * map.groups {
        let mut sum = 0.0f32;
        for state in 0..piece.states {
            if usize::cast_from(label(piece, LINE_ROW, state)) == line {
                sum += by_state[own * piece.states + state];
            }
        }
        sums[map.drives + own * map.stride + line] += sum;
    }
}

#[cube(launch)]
pub(super) fn clear(sums: &mut [f32], length: usize) {
    if entry() < length {
        sums[entry()] = 0.0f32;
    }
}
