//! Buffers on a GPU, their exchange with burn's tensors, and the grid of threads.

use std::any::Any;

use burn::backend::Cube;
use burn::tensor::{DType, Device, Shape, Tensor};
use burn_cubecl::CubeDevice;
use burn_cubecl::cubecl::{self, prelude::*};
use burn_cubecl::kernel::into_contiguous;
use burn_cubecl::tensor::CubeTensor;

use crate::ground::transfer::{count_upload, upload, view};

/// WebGPU guarantees bindings of 128 MB.
pub(super) const LARGEST_BUFFER: usize = 1 << 25;
/// Mesa's software driver ends a thread's loops after 65,535 rounds in all, without a word.
pub(super) const LONGEST_LOOP: usize = 1 << 14;
/// A binding must start at a multiple of 256 bytes.
pub(super) const ALIGNMENT: usize = 64;
const COLUMNS_PER_CUBE: usize = 64;
const THREADS_PER_TILE: usize = 32;
const CUBES_PER_AXIS: usize = 1 << 15;

pub(super) struct Card {
    pub client: Client,
    device: CubeDevice,
}

/// 32-bit words, contiguous.
#[derive(Clone)]
pub(super) struct Buffer(CubeTensor);

/// If another crate turns on burn's `fusion`, the primitive is of another type.
fn recast<From: Any, To: Any>(value: From) -> Option<To> {
    (&mut Some(value) as &mut dyn Any).downcast_mut::<Option<To>>()?.take()
}

fn primitive<const D: usize>(tensor: Tensor<D>) -> Option<CubeTensor> {
    recast(tensor.without_autodiff().try_into_primitive::<Cube>().ok()?)
}

impl Card {
    pub fn of(device: &Device) -> Option<Self> {
        let CubeTensor { client, device, .. } = primitive(upload(vec![0.0], [1], device))?;
        Some(Self { client, device })
    }

    pub fn empty(&self, length: usize) -> Buffer {
        self.holding(self.client.empty(4 * length.max(1)), length.max(1))
    }

    pub fn words<T: bytemuck::Pod>(&self, words: &[T]) -> Buffer {
        if words.is_empty() {
            return self.empty(1);
        }
        count_upload();
        self.holding(self.client.create_from_slice(bytemuck::cast_slice(words)), words.len())
    }

    /// A tensor's values, which are copied here if they are elsewhere.
    pub fn adopt(&self, tensor: Tensor<1>) -> Buffer {
        let is_here = primitive(tensor.clone())
            .is_some_and(|own| own.device == self.device && own.dtype == DType::F32);
        if is_here { Buffer::of(tensor) } else { self.words(&view(tensor)) }
    }

    fn holding(&self, handle: cubecl::server::Handle, length: usize) -> Buffer {
        let (client, device) = (self.client.clone(), self.device.clone());
        Buffer(CubeTensor::new_contiguous(client, device, Shape::new([length]), handle, DType::F32))
    }
}

impl Buffer {
    pub fn of<const D: usize>(tensor: Tensor<D>) -> Self {
        let shape = Shape::new([tensor.dims().iter().product()]);
        let CubeTensor { client, device, handle, dtype, .. } =
            into_contiguous(primitive(tensor).expect("the kernels get their own card's tensors"));
        Self(CubeTensor::new_contiguous(client, device, shape, handle, dtype))
    }

    pub fn arg(&self) -> BufferArg {
        self.0.clone().into_buffer_arg()
    }

    pub fn tensor<const D: usize>(&self, shape: [usize; D]) -> Tensor<D> {
        self.part(0, shape)
    }

    /// A tensor in the buffer's own memory. `start` is a multiple of [`ALIGNMENT`].
    pub fn part<const D: usize>(&self, start: usize, shape: [usize; D]) -> Tensor<D> {
        let after = self.0.meta.shape()[0] - start - shape.iter().product::<usize>();
        let CubeTensor { client, device, handle, dtype, .. } = self.0.clone();
        let handle = handle.offset_start(4 * start as u64).offset_end(4 * after as u64);
        let part = CubeTensor::new_contiguous(client, device, Shape::new(shape), handle, dtype);
        Tensor::from_primitive::<Cube>(recast(part).expect("a card exists only if this holds"))
    }
}

/// At least one thread for each entry of a matrix, which it finds by [`row`] and [`column`].
pub(super) fn grid(rows: usize, columns: usize) -> (CubeCount, CubeDim) {
    let across = columns.div_ceil(COLUMNS_PER_CUBE) as u32;
    let layers = rows.div_ceil(CUBES_PER_AXIS);
    let count = CubeCount::Static(across, rows.div_ceil(layers) as u32, layers as u32);
    (count, CubeDim::new_1d(COLUMNS_PER_CUBE as u32))
}

/// How many columns one thread takes, where they share what it loads.
pub(super) fn tile_width(columns: usize) -> usize {
    columns.div_ceil(THREADS_PER_TILE).next_power_of_two().min(4)
}

/// Like [`grid`], for threads that take [`tile_width`] columns each and find them by [`tile_column`].
pub(super) fn tiled_grid(rows: usize, columns: usize) -> (CubeCount, CubeDim) {
    let cubes = columns.div_ceil(THREADS_PER_TILE * tile_width(columns));
    (grid(rows, cubes * COLUMNS_PER_CUBE).0, CubeDim::new_1d(THREADS_PER_TILE as u32))
}

#[cube]
pub(super) fn tile_column(#[comptime] width: usize, index: usize) -> usize {
    (CUBE_POS_X as usize * width + index) * THREADS_PER_TILE + UNIT_POS_X as usize
}

/// At least one thread for each entry of an array, which it finds by [`entry`].
pub(super) fn line(length: usize) -> (CubeCount, CubeDim) {
    grid(length.div_ceil(COLUMNS_PER_CUBE), COLUMNS_PER_CUBE)
}

#[cube]
pub(super) fn row() -> usize {
    (CUBE_POS_Z * CUBE_COUNT_Y + CUBE_POS_Y) as usize
}

#[cube]
pub(super) fn column() -> usize {
    ABSOLUTE_POS_X as usize
}

#[cube]
pub(super) fn entry() -> usize {
    row() * COLUMNS_PER_CUBE + column()
}
