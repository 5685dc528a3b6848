//! Holds the code to the structure that `docs/architecture.md` describes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use regex::Regex;

use crate::folder::ROOT;

/// The top-level modules, from the ground floor up.
const FLOORS: &[&[&str]] = &[
    &["document", "error", "options", "sync", "text", "timing"],
    &["storage", "types"],
    &["exec"],
    &["parquet"],
    &["sql"],
    &["table"],
    &["export", "quality", "source", "step", "versions"],
    &["cluster", "pipeline", "report"],
    &["cli"],
];

/// A module or an item, from the crate's root.
type ItemPath = Vec<String>;

/// The code of each module, without its comments and tests.
struct Modules(BTreeMap<ItemPath, String>);

impl Modules {
    fn of_crate() -> Self {
        let mut modules = Self(BTreeMap::new());
        modules.read(&Path::new(ROOT).join("src"), &[]);
        modules
    }

    fn read(&mut self, folder: &Path, parent: &[String]) {
        for entry in folder.read_dir().unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_stem().unwrap().to_string_lossy().to_string();
            let module = match name.as_str() {
                "tests" | "lib" | "main" | "absent" => continue,
                "mod" => parent.to_vec(),
                _ => [parent, &[name]].concat(),
            };
            if path.is_dir() {
                self.read(&path, &module);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let text = std::fs::read_to_string(path).unwrap();
                let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
                let code = code.filter(|line| !line.trim_start().starts_with("//"));
                self.0.insert(module, code.collect::<Vec<_>>().join("\n"));
            }
        }
    }

    /// For each module, the modules that define what it names. Passing an item on with `pub use` does not count.
    fn imports(&self) -> BTreeMap<&ItemPath, BTreeSet<ItemPath>> {
        let re_export = Regex::new(r"pub(\(\w+\))? use [^;]+;").unwrap();
        let path = Regex::new(r"\b(crate|super|self)(::\w+)*::(\{[^;]*\}|\w+)").unwrap();
        let paths_in = |module: &ItemPath, code: &str| -> Vec<ItemPath> {
            path.find_iter(code)
                .flat_map(|found| expand(found.as_str()))
                .map(|path| absolute(module, &path))
                .collect()
        };
        let mut origins = BTreeMap::new();
        for (module, code) in &self.0 {
            for item in re_export
                .find_iter(code)
                .flat_map(|line| paths_in(module, line.as_str()))
            {
                origins.insert([&module[..], &item[item.len() - 1..]].concat(), item);
            }
        }
        let defining_module = |mut item: ItemPath| {
            while !item.is_empty() && !self.0.contains_key(&item) {
                match origins.get(&item) {
                    Some(origin) if *origin != item => item.clone_from(origin),
                    _ => _ = item.pop(),
                }
            }
            item
        };
        let mut imports = BTreeMap::new();
        for (module, code) in &self.0 {
            let named = paths_in(module, &re_export.replace_all(code, ""));
            let others = named
                .into_iter()
                .map(defining_module)
                .filter(|other| other != module && !other.is_empty());
            imports.insert(module, others.collect());
        }
        imports
    }
}

/// `a::{b, c}` is `a::b` and `a::c`.
fn expand(path: &str) -> Vec<String> {
    let Some((prefix, names)) = path.split_once('{') else {
        return vec![path.into()];
    };
    assert!(
        !names.contains('{'),
        "nested braces in {path}: write one `use` for each module"
    );
    let names = names.trim_end_matches('}').split(',');
    names
        .filter_map(|name| name.split_whitespace().next())
        .map(|name| format!("{prefix}{name}"))
        .collect()
}

fn absolute(module: &[String], path: &str) -> ItemPath {
    let mut item = module.to_vec();
    for part in path.split("::") {
        match part {
            "crate" => item.clear(),
            "super" => _ = item.pop(),
            "self" => {}
            name => item.push(name.into()),
        }
    }
    item
}

fn floor_of(module: &[String]) -> usize {
    let floor = FLOORS.iter().position(|floor| floor.contains(&module[0].as_str()));
    floor.unwrap_or_else(|| panic!("`{}` is on no floor", module[0]))
}

fn upward_imports(modules: &Modules) -> Vec<String> {
    let mut found = Vec::new();
    for (module, imports) in modules.imports() {
        for import in imports.iter().filter(|import| floor_of(import) > floor_of(module)) {
            found.push(format!("{} imports {}", module.join("::"), import.join("::")));
        }
    }
    found
}

/// Every import that lies on a circle.
fn circular_imports(modules: &Modules) -> Vec<String> {
    let imports = modules.imports();
    let leads_to = |start: &ItemPath, goal: &ItemPath| {
        let mut seen = BTreeSet::from([start]);
        let mut waiting = vec![start];
        while let Some(module) = waiting.pop() {
            waiting.extend(imports[module].iter().filter(|next| seen.insert(next)));
        }
        seen.contains(goal)
    };
    let mut found = Vec::new();
    for (module, imported) in &imports {
        for import in imported.iter().filter(|import| leads_to(import, module)) {
            found.push(format!("{} imports {}", module.join("::"), import.join("::")));
        }
    }
    found
}

#[test]
fn no_module_imports_from_a_floor_above_it() {
    let found = upward_imports(&Modules::of_crate());
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let found = circular_imports(&Modules::of_crate());
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn an_upward_import_is_found_through_a_re_export() {
    let files = [
        ("text", "use crate::table::{Table, log};"),
        ("table", "pub use self::open::Table;"),
        ("table::open", "fn f() { crate::text::counted() }"),
    ];
    let modules = Modules(files.map(|(path, code)| (absolute(&[], path), code.to_string())).into());
    assert_eq!(
        upward_imports(&modules),
        ["text imports table", "text imports table::open"]
    );
    assert_eq!(
        circular_imports(&modules),
        ["table::open imports text", "text imports table::open"]
    );
}

#[test]
fn no_two_types_have_one_name() {
    let definition =
        Regex::new(r"(?m)^\s*(?:pub\S* )?(?:struct|enum|trait) ([A-Z]\w*)|^(?:pub\S* )?type (\w+)").unwrap();
    let mut places: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for (module, code) in &Modules::of_crate().0 {
        for (_, [name]) in definition.captures_iter(code).map(|found| found.extract()) {
            places.entry(name.into()).or_default().push(module.join("::"));
        }
    }
    places.retain(|_, modules| modules.len() > 1);
    assert!(places.is_empty(), "{places:#?}");
}
