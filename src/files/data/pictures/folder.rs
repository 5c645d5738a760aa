//! Pictures in a folder, or in sub-folders that name their classes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

use super::picture::Picture;
use super::survey::Survey;
use super::{EXTENSIONS, gather};
use crate::files::data::{DataSettings, Examples};
use crate::files::formats::extension;

/// A folder's files and sub-folders, sorted by name, without hidden ones.
fn entries(folder: &Path) -> Result<(Vec<PathBuf>, Vec<PathBuf>)> {
    let list =
        std::fs::read_dir(folder).and_then(|list| list.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = list.with_context(|| folder.display().to_string())?;
    let hidden = |name: &str| name.starts_with('.') || name == "__MACOSX";
    paths.retain(|path| !hidden(&path.file_name().unwrap_or_default().to_string_lossy()));
    paths.sort();
    Ok(paths.into_iter().partition(|path| !path.is_dir()))
}

/// The names of what is not used, by the reason.
struct LeftOut<'a> {
    root: &'a Path,
    names: BTreeMap<String, Vec<String>>,
}

impl LeftOut<'_> {
    fn add(&mut self, path: &Path, why: impl ToString) {
        let name = path.strip_prefix(self.root).unwrap_or(path).display().to_string();
        self.names.entry(why.to_string()).or_default().push(name.replace(char::is_control, " "));
    }

    fn notes(&self) -> Vec<String> {
        let note = |(why, names): (&String, &Vec<String>)| {
            format!("warning: {} left out ({why}): {}", names.len(), names.join(", "))
        };
        self.names.iter().map(note).collect()
    }

    /// The pictures among these files that can be read, which join the survey.
    fn readable(
        &mut self,
        files: Vec<PathBuf>,
        is_plain: bool,
        survey: &mut Survey,
    ) -> Vec<PathBuf> {
        let look = |path: &PathBuf| {
            let place = EXTENSIONS.iter().position(|known| *known == extension(path));
            let place = place.context("not PNG, JPEG, TIFF, BMP, WebP or GIF")?;
            ensure!(place < 3 || !is_plain, "this format needs data.readout = \"fitted\"");
            Picture::read(path, is_plain, None)
                .map(|picture| (Survey::of(&picture), picture.has_more_frames))
        };
        let (looks, mut kept): (Vec<_>, _) = (files.par_iter().map(look).collect(), Vec::new());
        for (path, look) in files.into_iter().zip(looks) {
            match look {
                Err(error) => self.add(&path, error.root_cause()),
                Ok((found, has_more_frames)) => {
                    if has_more_frames {
                        self.add(&path, "all but the first frame or page");
                    }
                    survey.add(&found);
                    kept.push(path);
                }
            }
        }
        kept
    }
}

pub(in crate::files::data) fn load_folder(data: &DataSettings) -> Result<Examples> {
    let (loose, folders) = entries(&data.path)?;
    let (is_plain, mut survey) = (!data.is_fitted(), Survey::default());
    let mut left_out = LeftOut { root: &data.path, names: BTreeMap::new() };
    let loose = left_out.readable(loose, is_plain, &mut survey);
    // Classes take turns, so that the examples held out at the end are not all of one.
    let mut files: BTreeSet<(usize, u32, PathBuf)> = BTreeSet::new();
    let mut classes = Vec::new();
    for folder in folders {
        let (of_class, deeper) = entries(&folder)?;
        deeper.iter().for_each(|path| left_out.add(path, "a folder inside a class"));
        let (pictures, class) =
            (left_out.readable(of_class, is_plain, &mut survey), classes.len() as u32);
        if pictures.is_empty() {
            left_out.add(&folder, "a class with no picture that can be read");
            continue;
        }
        files.extend(pictures.into_iter().enumerate().map(|(rank, path)| (rank, class, path)));
        classes.push(folder.file_name().unwrap_or_default().to_string_lossy().into_owned());
    }
    let folder = data.path.display();
    ensure!(
        loose.is_empty() || files.is_empty(),
        "{folder} has pictures both in itself and in sub-folders; keep one kind"
    );
    files.extend(loose.into_iter().map(|path| (0, 0, path)));
    ensure!(
        !files.is_empty(),
        "{folder} holds no pictures that can be read, and no IDX files. {}",
        left_out.notes().join("; ")
    );

    let files: Vec<_> = files.into_iter().collect();
    let read = |index: usize| {
        let (.., path) = &files[index];
        Picture::read(path, is_plain, survey.range()).with_context(|| path.display().to_string())
    };
    let mut examples = gather(files.len(), read, &survey, data)?;
    examples.labels =
        (!classes.is_empty()).then(|| files.iter().map(|(_, class, _)| *class).collect());
    examples.layout.classes = classes;
    examples.notes.extend(left_out.notes());
    Ok(examples)
}
