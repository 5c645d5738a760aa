//! Writing the protocol file. docs/formats.md defines it.
//!
//! The safetensors crate orders metadata at random and wants each tensor in one piece. Here equal
//! protocols give equal bytes, and slices go to disk one by one.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use anyhow::Result;
use safetensors::Dtype;
use safetensors::tensor::TensorInfo;
use serde_json::json;

use super::{PROTOCOL_FORMAT, atomic, transposed};
use crate::kernels::transfer::download;
use crate::network::{Kind, Protocol, Readout};

enum Content {
    Floats(Vec<f32>),
    Integers(Vec<u32>),
    Slices(Kind),
}

impl Protocol {
    /// Writes the safetensors protocol file, whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        atomic::write_with(path.as_ref(), |file| self.write(file))
    }

    pub(super) fn write(&self, file: &mut dyn Write) -> Result<()> {
        let tensors = self.tensors();
        let mut header = BTreeMap::from([("__metadata__", json!(self.metadata()))]);
        let mut end = 0;
        for (name, shape, content) in &tensors {
            let dtype =
                if matches!(content, Content::Integers(_)) { Dtype::I32 } else { Dtype::F32 };
            let data_offsets = (end, end + 4 * shape.iter().product::<usize>());
            header.insert(name, json!(TensorInfo { dtype, shape: shape.clone(), data_offsets }));
            end = data_offsets.1;
        }
        let mut header = serde_json::to_vec(&header)?;
        header.resize(header.len().next_multiple_of(8), b' ');
        file.write_all(&(header.len() as u64).to_le_bytes())?;
        file.write_all(&header)?;

        let floats = |values: &[f32]| {
            values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<u8>>()
        };
        for (.., content) in tensors {
            match content {
                Content::Floats(values) => file.write_all(&floats(&values))?,
                Content::Integers(values) => {
                    values.iter().try_for_each(|value| file.write_all(&value.to_le_bytes()))?
                }
                Content::Slices(kind) => {
                    for values in
                        self.slices().iter().filter_map(|slice| slice.coefficients().remove(&kind))
                    {
                        let rows = if kind.is_mode() { self.topology().oscillators() } else { 1 };
                        file.write_all(&floats(&transposed(&download(values), rows)))?;
                    }
                }
            }
        }
        Ok(())
    }

    fn metadata(&self) -> BTreeMap<&'static str, String> {
        let setting = self.setting();
        let version = if matches!(setting.readout, Readout::Linear { .. }) { "2" } else { "1" };
        let names = |names: &[String]| (!names.is_empty()).then(|| json!(names).to_string());
        let entries = [
            ("format", Some(PROTOCOL_FORMAT.to_owned())),
            ("version", Some(version.to_owned())),
            ("kT", Some(setting.kt.to_string())),
            ("image_side", setting.meaning.image_side.map(|side| side.to_string())),
            ("columns", names(&setting.meaning.columns)),
            ("classes", names(&setting.meaning.classes)),
            ("config", setting.config.clone()),
        ];
        entries.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    }

    fn tensors(&self) -> Vec<(&'static str, Vec<usize>, Content)> {
        let (setting, topology) = (self.setting(), self.topology());
        let (slices, sites, modes) =
            (self.slices().len(), topology.oscillators(), topology.modes());
        let list =
            |name, values: &[f32]| (name, vec![values.len()], Content::Floats(values.to_vec()));
        let mut tensors = vec![
            list("times", &setting.times.iter().map(|&time| time as f32).collect::<Vec<_>>()),
            (
                "edges",
                vec![topology.edges().len(), 2],
                Content::Integers(topology.edges().concat()),
            ),
        ];
        for kind in Kind::LOCAL.into_iter().chain(Kind::PAIR) {
            tensors.push((kind.name(), vec![slices, topology.count(kind)], Content::Slices(kind)));
        }
        for &kind in topology.offsets() {
            tensors.push((kind.name(), vec![slices, modes, sites], Content::Slices(kind)));
        }
        match &setting.readout {
            Readout::Direct { shift, scale } => {
                tensors.extend([list("shift", shift), list("scale", scale)])
            }
            // Without `shift` and `scale`, even a reader that ignores the version cannot misread it.
            Readout::Linear { offset, matrix } => tensors.extend([
                list("readout_offset", offset.as_slice()),
                (
                    "readout_matrix",
                    vec![sites, offset.len()],
                    Content::Floats(matrix.as_slice().to_vec()),
                ),
            ]),
        }
        if modes > 1 || setting.modes.classes.is_some() {
            tensors.push(list("mode_weights", &setting.modes.weights));
        }
        if let Some(classes) = &setting.modes.classes {
            tensors.push(("mode_classes", vec![modes], Content::Integers(classes.clone())));
        }
        if let Some((centres, variance)) = &setting.modes.centres {
            tensors.push((
                "mode_centres",
                vec![modes, sites],
                Content::Floats(centres.as_slice().to_vec()),
            ));
            tensors.push(list("mode_variance", &[*variance]));
        }
        tensors
    }
}
