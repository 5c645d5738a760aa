//! Reading a protocol file, whoever wrote it. docs/formats.md defines it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use burn::tensor::Device;
use nalgebra::{DMatrix, DVector};
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};

use super::{PROTOCOL_FORMAT, transposed};
use crate::config::MAX_SLICES;
use crate::data::Meaning;
use crate::kernels::transfer::upload;
use crate::network::{Energy, Kind, Modes, Protocol, Readout, Setting, Topology};
use crate::progress::notice;

struct Reader<'a> {
    tensors: SafeTensors<'a>,
    metadata: HashMap<String, String>,
    unread: RefCell<BTreeSet<String>>,
}

impl Protocol {
    /// Reads a protocol file, or the protocol of a finished run directory.
    pub fn load(file_or_run: impl AsRef<Path>) -> Result<Self> {
        let path = file_or_run.as_ref();
        let path =
            if path.is_dir() { crate::training::finished_protocol(path)? } else { path.to_owned() };
        Self::from_bytes(&super::read(&path, 2.0)?).with_context(|| path.display().to_string())
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let damaged = |error| {
            anyhow!(
                "this is not a whole safetensors file; it is cut short or of another kind ({error})"
            )
        };
        let metadata = SafeTensors::read_metadata(bytes)
            .map_err(damaged)?
            .1
            .metadata()
            .clone()
            .unwrap_or_default();
        let tensors = SafeTensors::deserialize(bytes).map_err(damaged)?;
        let unread = RefCell::new(tensors.names().into_iter().map(str::to_owned).collect());
        let reader = Reader { tensors, metadata, unread };
        let protocol = reader.protocol()?;
        for name in reader.unread.take() {
            notice(format!(
                "warning: the tensor {name:?} is not part of the format, and is ignored"
            ));
        }
        Ok(protocol)
    }
}

impl Reader<'_> {
    fn protocol(&self) -> Result<Protocol> {
        let format = self.text("format")?;
        ensure!(
            format == PROTOCOL_FORMAT,
            "the metadata's `format` is {format:?}, not {PROTOCOL_FORMAT:?}"
        );
        let version = self.text("version")?;
        ensure!(
            ["1", "2"].contains(&version),
            "the file has format version {version}, and this oscillon reads versions 1 and 2; a newer one may read it"
        );
        let kt = self.text("kT")?;
        let kt = kt
            .trim()
            .parse()
            .ok()
            .filter(|&kt: &f64| (kt as f32).is_normal() && kt > 0.0)
            .with_context(|| {
                format!("the metadata's `kT` must be a positive number, not {kt:?}")
            })?;

        let times = self.times()?;
        let sites = self.length("alpha", 1)?;
        let edges = self.integers("edges", &[self.length("edges", 0)?, 2])?;
        let topology =
            Topology::from_edges(sites, edges.as_chunks().0.to_vec()).context("`edges`")?;
        let modes = self.modes(sites)?;
        let offsets: Vec<Kind> =
            Kind::MODE.into_iter().filter(|kind| self.has(kind.name())).collect();
        if let Some(kind) = offsets.first() {
            ensure!(
                self.has("mode_weights"),
                "the file has `{}` but no `mode_weights`",
                kind.name()
            );
        }
        let topology = Arc::new(topology.with_modes(modes.weights.len(), &offsets));
        let slices = self.slices(&topology, times.len())?;
        let readout = self.readout(sites, version)?;
        let meaning = self.meaning(readout.width())?;
        let config = self.metadata.get("config").cloned();
        Ok(Protocol::new(slices, Setting { kt, times, readout, modes, meaning, config }))
    }

    fn times(&self) -> Result<Vec<f64>> {
        let count = self.length("times", 0)?;
        ensure!(
            (2..=MAX_SLICES).contains(&count),
            "`times` must have 2 to {MAX_SLICES} entries, not {count} (a constant protocol repeats its slice at 0 and τ)"
        );
        let times = self.floats("times", &[count])?;
        ensure!(times[0] >= 0.0, "`times` must start at 0, not {}", times[0]);
        if let Some(pair) = times.windows(2).find(|pair| pair[0] >= pair[1]) {
            bail!("`times` must ascend, but {} is followed by {}", pair[0], pair[1]);
        }
        Ok(times.into_iter().map(f64::from).collect())
    }

    fn slices(&self, topology: &Arc<Topology>, count: usize) -> Result<Vec<Energy>> {
        let mut views = BTreeMap::new();
        for kind in
            Kind::LOCAL.into_iter().chain(Kind::PAIR).chain(topology.offsets().iter().copied())
        {
            let by_mode = [count, topology.modes(), topology.oscillators()];
            let shape: &[usize] =
                if kind.is_mode() { &by_mode } else { &[count, topology.count(kind)] };
            views.insert(kind, self.view(kind.name(), shape)?);
        }
        let slice = |index: usize| {
            let of_kind = |kind: Kind| {
                let (view, length) = (&views[&kind], topology.count(kind));
                let bytes = view.data().len() / count;
                let mut values =
                    floats(kind.name(), view.dtype(), &view.data()[index * bytes..][..bytes])
                        .with_context(|| format!("slice {index}"))?;
                if kind.is_mode() {
                    values = transposed(&values, topology.modes());
                }
                Ok((kind, upload(values, [length], &Device::flex())))
            };
            let values = topology.kinds().into_iter().map(of_kind).collect::<Result<_>>()?;
            Energy::new(topology.clone(), values, &Device::flex())
        };
        (0..count).map(slice).collect()
    }

    fn modes(&self, sites: usize) -> Result<Modes> {
        if !self.has("mode_weights") {
            return Ok(Modes::single());
        }
        let count = self.length("mode_weights", 0)?;
        let weights = self.floats("mode_weights", &[count])?;
        ensure!(
            weights.iter().all(|&weight| weight >= 0.0) && weights.iter().sum::<f32>().is_normal(),
            "`mode_weights` must be probabilities: none negative, and not all zero"
        );
        let classes = self
            .has("mode_classes")
            .then(|| self.integers("mode_classes", &[count]))
            .transpose()?;
        let centres = self.has("mode_centres").then(|| {
            let centres =
                DMatrix::from_vec(sites, count, self.floats("mode_centres", &[count, sites])?);
            anyhow::Ok((centres, self.floats("mode_variance", &[1])?[0]))
        });
        Ok(Modes { weights, classes, centres: centres.transpose()? })
    }

    fn readout(&self, sites: usize, version: &str) -> Result<Readout> {
        if !self.has("readout_matrix") {
            return Ok(Readout::Direct {
                shift: self.floats("shift", &[sites])?,
                scale: self.floats("scale", &[sites])?,
            });
        }
        ensure!(version == "2", "a file with `readout_matrix` must have version 2");
        let width = self.length("readout_offset", 0)?;
        ensure!(width > 0, "`readout_offset` is empty");
        Ok(Readout::Linear {
            offset: DVector::from_vec(self.floats("readout_offset", &[width])?),
            matrix: DMatrix::from_vec(
                width,
                sites,
                self.floats("readout_matrix", &[sites, width])?,
            ),
        })
    }

    fn meaning(&self, width: usize) -> Result<Meaning> {
        const SMALLEST_LIKELY_IMAGE: usize = 8;
        let names = |key: &str| match self.metadata.get(key) {
            Some(text) => serde_json::from_str::<Vec<String>>(text)
                .with_context(|| format!("the metadata's `{key}` is no JSON list of names")),
            None => Ok(Vec::new()),
        };
        let (columns, classes) = (names("columns")?, names("classes")?);
        ensure!(
            [0, width].contains(&columns.len()),
            "the metadata names {} `columns`, but a sample has {width}",
            columns.len()
        );
        let side = Some(width.isqrt()).filter(|side| side * side == width);
        let image_side = match self.metadata.get("image_side") {
            Some(text) => {
                Some(side.filter(|side| side.to_string() == *text).with_context(|| {
                    format!(
                        "the metadata's `image_side` is {text}, but a sample has {width} values"
                    )
                })?)
            }
            // Another program's file says nothing, so its size has to.
            None => side.filter(|&side| {
                side >= SMALLEST_LIKELY_IMAGE
                    && columns.is_empty()
                    && !self.metadata.contains_key("config")
            }),
        };
        Ok(Meaning { image_side, columns, classes })
    }

    fn text(&self, key: &str) -> Result<&str> {
        self.metadata
            .get(key)
            .map(String::as_str)
            .with_context(|| format!("this is not a protocol file: its metadata has no `{key}`"))
    }

    fn has(&self, name: &str) -> bool {
        self.tensors.tensor(name).is_ok()
    }

    fn tensor(&self, name: &str) -> Result<TensorView<'_>> {
        self.unread.borrow_mut().remove(name);
        self.tensors.tensor(name).map_err(|_| anyhow!("the tensor `{name}` is missing"))
    }

    fn length(&self, name: &str, axis: usize) -> Result<usize> {
        let view = self.tensor(name)?;
        view.shape().get(axis).copied().with_context(|| {
            format!("`{name}` has too few dimensions: its shape is {:?}", view.shape())
        })
    }

    fn view(&self, name: &str, shape: &[usize]) -> Result<TensorView<'_>> {
        let view = self.tensor(name)?;
        ensure!(
            view.shape() == shape,
            "`{name}` has shape {:?}, but the other tensors call for {shape:?}",
            view.shape()
        );
        Ok(view)
    }

    fn floats(&self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        let view = self.view(name, shape)?;
        floats(name, view.dtype(), view.data())
    }

    fn integers(&self, name: &str, shape: &[usize]) -> Result<Vec<u32>> {
        let view = self.view(name, shape)?;
        let values = integers(view.dtype(), view.data())
            .with_context(|| format!("`{name}` must be i32 or i64, not {}", view.dtype()))?;
        let narrow = |value: i64| {
            u32::try_from(value)
                .map_err(|_| anyhow!("`{name}` holds {value}, which is out of range"))
        };
        values.into_iter().map(narrow).collect()
    }
}

fn integers(dtype: Dtype, bytes: &[u8]) -> Option<Vec<i64>> {
    match dtype {
        Dtype::I32 => {
            Some(bytes.as_chunks().0.iter().map(|&item| i32::from_le_bytes(item).into()).collect())
        }
        Dtype::I64 => {
            Some(bytes.as_chunks().0.iter().map(|&item| i64::from_le_bytes(item)).collect())
        }
        _ => bytes.is_empty().then(Vec::new),
    }
}

fn floats(name: &str, dtype: Dtype, bytes: &[u8]) -> Result<Vec<f32>> {
    let values: Vec<f32> = match dtype {
        Dtype::F32 => bytes.as_chunks().0.iter().map(|&item| f32::from_le_bytes(item)).collect(),
        Dtype::F64 => {
            bytes.as_chunks().0.iter().map(|&item| f64::from_le_bytes(item) as f32).collect()
        }
        // numpy makes integers of a list like [0, 5].
        _ => integers(dtype, bytes)
            .with_context(|| format!("`{name}` must be f32 or f64, not {dtype}"))?
            .into_iter()
            .map(|value| value as f32)
            .collect(),
    };
    match values.iter().find(|value| !value.is_finite()) {
        Some(value) => bail!("`{name}` holds {value}; every value must be finite in f32"),
        None => Ok(values),
    }
}
