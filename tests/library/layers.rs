//! Imports go one way, and each layer keeps to its own words.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// Lowest first. A module may name only those before it, and itself.
const MODULES: &str = "ground model kernels \
    physics::dynamics physics::substrate physics::rules physics::observables physics::sampling \
    physics::energetics physics::likelihood physics::verify \
    files::formats files::data files::lab files::circuit \
    work::config work::figures work::likelihood work::samples work::training work::pretrained work::model work::circuit work::description \
    work::verification work::evaluation \
    studies::reproduce studies::sweep benchmark cli python";

fn rank(path: &str) -> Option<usize> {
    MODULES
        .split_whitespace()
        .position(|module| format!("{path}::").starts_with(&format!("{module}::")))
}

/// Each file's module path and its code, without comments and tests.
fn sources() -> Vec<(String, String)> {
    fn files(folder: &Path) -> Vec<PathBuf> {
        let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
    }
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let source = |path: PathBuf| {
        let relative = path.strip_prefix(&root).unwrap().with_extension("");
        let parts: Vec<&str> = relative.iter().map(|part| part.to_str().unwrap()).collect();
        let text = std::fs::read_to_string(&path).unwrap();
        let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        let code: Vec<&str> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
        (parts.join("::").trim_end_matches("::mod").to_owned(), code.join("\n"))
    };
    let is_product = |(module, _): &(String, String)| {
        !["lib", "main", "testing"].contains(&module.as_str()) && !module.ends_with("::tests")
    };
    files(&root).into_iter().map(source).filter(is_product).collect()
}

/// The paths that start with `crate::` or `super::`, from the root, up to any brace.
fn named_paths(module: &str, code: &str) -> Vec<String> {
    let words = code.split(|letter: char| !(letter.is_alphanumeric() || "_:".contains(letter)));
    let from_root = |word: &str| {
        let (mut base, mut rest) = (module, word);
        while let Some(after) = rest.strip_prefix("super::") {
            (base, rest) = (base.rsplit_once("::").map_or("", |(parent, _)| parent), after);
        }
        let relative = (rest != word).then(|| format!("{base}::{rest}"));
        word.strip_prefix("crate::").map(str::to_owned).or(relative)
    };
    words.filter_map(from_root).collect()
}

fn wrong_imports(module: &str, code: &str) -> Vec<String> {
    let is_wrong =
        |path: &String| rank(path).zip(rank(module)).is_none_or(|(theirs, ours)| theirs > ours);
    named_paths(module, code)
        .into_iter()
        .filter(is_wrong)
        .map(|path| format!("{module} names {path}"))
        .collect()
}

#[test]
fn no_module_imports_from_one_above_it() {
    let sources = sources();
    let wrong: Vec<String> =
        sources.iter().flat_map(|(module, code)| wrong_imports(module, code)).collect();
    assert!(sources.len() > 100 && wrong.is_empty(), "{wrong:#?}");
    for planted in [
        "use crate::work::config::Config;",
        "crate::Config::load()",
        "use super::super::sampling::Rig;",
        "use crate::{cli, model};",
    ] {
        assert_eq!(wrong_imports("physics::rules::cd1", planted).len(), 1, "{planted}");
    }
}

/// The modules that reach themselves by way of their siblings' imports.
fn in_circles(sources: &[(String, String)]) -> Vec<String> {
    let mut imports = BTreeMap::<String, BTreeSet<String>>::new();
    for (module, code) in sources {
        let Some((parent, name)) = module.rsplit_once("::") else { continue };
        // A list in braces names a module with each of its items.
        let lists = code.split("super::{").skip(1).filter_map(|rest| rest.split(';').next());
        let listed = lists.flat_map(|list| list.split([',', '}'])).map(str::trim);
        let code = listed.fold(code.clone(), |code, item| format!("{code} super::{item}"));
        for path in named_paths(module, &code) {
            let within = path.strip_prefix(&format!("{parent}::"));
            let sibling = within.and_then(|rest| rest.split("::").next());
            if let Some(sibling) = sibling.filter(|sibling| *sibling != name) {
                imports.entry(module.clone()).or_default().insert(format!("{parent}::{sibling}"));
            }
        }
    }
    let reaches_itself = |start: &&String| {
        let mut seen = BTreeSet::new();
        let mut pending = vec![*start];
        while let Some(module) = pending.pop() {
            let next = imports.get(module).into_iter().flatten();
            pending.extend(next.filter(|other| seen.insert(*other)));
        }
        seen.contains(start)
    };
    imports.keys().filter(reaches_itself).cloned().collect()
}

#[test]
fn no_siblings_import_one_another_in_a_circle() {
    assert_eq!(in_circles(&sources()), [""; 0]);
    let planted = [
        ("model::a", "use super::b::B;"),
        ("model::b", "use super::{Other, c};"),
        ("model::c", "crate::model::a::call()"),
        ("model::d", "use super::a::A;"),
    ];
    let planted = planted.map(|(module, code)| (module.to_owned(), code.to_owned()));
    assert_eq!(in_circles(&planted), ["model::a", "model::b", "model::c"]);
}

#[test]
fn the_library_names_no_flag_and_the_physics_no_file_key_or_progress_bar() {
    let is_flag = |word: &str| {
        word.strip_prefix("--").is_some_and(|name| name.starts_with(char::is_alphabetic))
    };
    for (module, code) in sources() {
        // Slurm's module writes command lines for other programs.
        if rank(&module) < rank("cli") && module != "studies::sweep::slurm" {
            assert!(
                !code.split([' ', '"', '(', '`']).any(is_flag) && !code.contains("clap"),
                "{module}"
            );
        }
        if (rank("model")..rank("files::formats")).contains(&rank(&module)) {
            for word in [
                "std::fs",
                "std::path",
                "Progress",
                " train.",
                "\"train.",
                " network.",
                " process.",
            ] {
                let in_text = |line: &str| {
                    line.contains(word) && (line.contains('"') || !word.ends_with('.'))
                };
                assert!(!code.lines().any(in_text), "{module} has {word:?}");
            }
        }
    }
}
