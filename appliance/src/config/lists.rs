//! The rules that every list of a configuration keeps.

use std::collections::HashMap;
use std::fmt::Debug;
use std::hash::Hash;

use super::mistake::Mistake;
use super::yaml::At;
use crate::name;

/// Refuses the second of two equal values.
pub(super) fn unique<'a, T: Eq + Hash + Debug + 'a>(
    what: &str,
    values: impl IntoIterator<Item = &'a At<T>>,
) -> Result<(), Mistake> {
    let mut lines = HashMap::new();
    values.into_iter().try_for_each(|item| match lines.insert(&item.value, item.line) {
        None => Ok(()),
        Some(first) => Err(item.mistake(format!(
            "{what} {:?} is listed twice, first on line {first}: remove or change one",
            item.value
        ))),
    })
}

pub(super) fn names<'a>(
    what: &str,
    names: impl Iterator<Item = &'a At<String>> + Clone,
) -> Result<(), Mistake> {
    names.clone().try_for_each(|name| name::check(name).map_err(|why| name.mistake(why)))?;
    unique(what, names)
}
